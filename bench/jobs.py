"""One job from its recording to the end of its wait, and a retire beside many blocks."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import vulkan as vk

import reclaim
from bench import names, peers
from bench.results import BenchError, Section
from bench.rig import Rig, clock, expect_destroyed, host_memory_type

_Job = Callable[[], None]
_SIZE = 256
_FOREVER = 2**64 - 1
_ONE_TIME = vk.VK_COMMAND_BUFFER_USAGE_ONE_TIME_SUBMIT_BIT


async def jobs(rig: Rig) -> Section:
    count, notes = rig.settings.auto_calls // 4, []
    with reclaim.Reclaimer(rig.gpu.device) as reclaimer, contextlib.ExitStack() as stack:
        scene = _Scene(rig, reclaimer)
        ways = {
            names.BLOCK_JOB: scene.in_a_block,
            names.MANAGED_JOB: scene.with_uses,
            names.BARE_JOB: scene.by_hand,
            names.RAW_JOB: scene.on_raw_cffi(),
        }
        others = peers.attach(rig, "wgpu", _on_wgpu, stack, notes)
        section = Section({name: {} for name in ways | others}, notes)
        for keep_sample, (name, job) in rig.interleave(
            3 * rig.settings.rounds, (ways | others).items()
        ):
            scene.write(0)
            start, start_of_thread = clock(), time.thread_time()
            for _ in range(count):
                job()
            caller, elapsed = time.thread_time() - start_of_thread, clock() - start
            if name in ways and scene.read() != 7:
                raise BenchError(f"{name} did not fill its buffer")
            if keep_sample:
                section.add(name, caller=caller / count, elapsed=elapsed / count)
    return section


class _Scene:
    """Each job fills one small buffer with sevens, and waits for that."""

    def __init__(self, rig: Rig, reclaimer: reclaim.Reclaimer) -> None:
        self.gpu, create = rig.gpu, reclaimer.create
        self.queue = reclaimer.queue(rig.gpu.queue, family=rig.gpu.queue_family)
        info = vk.VkBufferCreateInfo(size=_SIZE, usage=vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT)
        self.buffer = create(vk.vkCreateBuffer, info)
        self.memory = create(vk.vkAllocateMemory, self._allocation())
        vk.vkBindBufferMemory(rig.gpu.device, self.buffer.handle, self.memory.handle, 0)
        info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=rig.gpu.queue_family)
        self.pool = create(vk.vkCreateCommandPool, info).handle
        info = vk.VkCommandBufferAllocateInfo(commandPool=self.pool, commandBufferCount=1)
        self.commands = vk.vkAllocateCommandBuffers(rig.gpu.device, info)[0]
        self.fence = create(vk.vkCreateFence, vk.VkFenceCreateInfo()).handle

    def _allocation(self) -> Any:
        needs = vk.vkGetBufferMemoryRequirements(self.gpu.device, self.buffer.handle)
        offered = vk.vkGetPhysicalDeviceMemoryProperties(self.gpu.physical_device)
        index = host_memory_type(offered, needs.memoryTypeBits)
        return vk.VkMemoryAllocateInfo(allocationSize=needs.size, memoryTypeIndex=index)

    def write(self, value: int) -> None:
        self.memory.map().cast("I")[0] = value

    def read(self) -> int:
        return self.memory.map().cast("I")[0]

    def in_a_block(self) -> None:
        with self.queue.commands() as cmd:
            vk.vkCmdFillBuffer(cmd.handle, self.buffer.handle, 0, _SIZE, 7)
            done = cmd.submit()
        done.wait_sync()

    def with_uses(self) -> None:
        vk.vkResetCommandPool(self.gpu.device, self.pool, 0)
        self._record(self.commands)
        self.queue.submit([self.commands], uses=[self.buffer]).wait_sync()

    def by_hand(self) -> None:
        device, fence = self.gpu.device, self.fence
        vk.vkResetCommandPool(device, self.pool, 0)
        self._record(self.commands)
        vk.vkQueueSubmit(self.gpu.queue, 1, vk.VkSubmitInfo(pCommandBuffers=[self.commands]), fence)
        vk.vkWaitForFences(device, 1, [fence], True, _FOREVER)
        vk.vkResetFences(device, 1, [fence])

    def _record(self, commands: Any) -> None:
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo(flags=_ONE_TIME))
        vk.vkCmdFillBuffer(commands, self.buffer.handle, 0, _SIZE, 7)
        vk.vkEndCommandBuffer(commands)

    def on_raw_cffi(self) -> _Job:
        lib, device, queue = vk.lib, self.gpu.device, self.gpu.queue
        pool, commands, buffer, fence = self.pool, self.commands, self.buffer.handle, self.fence
        self.structs = (
            vk.VkCommandBufferBeginInfo(flags=_ONE_TIME),
            vk.VkSubmitInfo(pCommandBuffers=[commands]),
        )
        begin, batch = map(vk.ffi.addressof, self.structs)
        fences = vk.ffi.new("VkFence[]", [fence])

        def job() -> None:
            lib.vkResetCommandPool(device, pool, 0)
            lib.vkBeginCommandBuffer(commands, begin)
            lib.vkCmdFillBuffer(commands, buffer, 0, _SIZE, 7)
            lib.vkEndCommandBuffer(commands)
            lib.vkQueueSubmit(queue, 1, batch, fence)
            lib.vkWaitForFences(device, 1, fences, True, _FOREVER)
            lib.vkResetFences(device, 1, fences)

        return job


def _on_wgpu(wgpu: Any, identity: peers.Identity, stack: contextlib.ExitStack) -> dict[str, _Job]:
    device = peers.wgpu_device(wgpu, identity, stack)
    buffer = device.create_buffer(size=_SIZE, usage=wgpu.BufferUsage.COPY_DST)

    def job() -> None:
        encoder = device.create_command_encoder()
        encoder.clear_buffer(buffer)
        device.queue.submit([encoder.finish()])
        device._poll_wait()  # Its cheapest wait: the public ones go through a polling thread.

    return {"wgpu": job}


async def blocks(rig: Rig) -> Section:
    cases = {
        names.beside_blocks(number, state): functools.partial(_retire_beside, rig, number, state)
        for state in names.BLOCK_STATES
        for number in names.BLOCK_COUNTS
    }
    section = Section({name: {} for name in cases})
    for keep_sample, name in rig.interleave(rig.settings.rounds, cases):
        seconds = cases[name]()
        if keep_sample:
            section.add(name, each=seconds)
    return section


def _retire_beside(rig: Rig, number: int, state: str) -> float:
    count = rig.settings.objects // 10
    with reclaim.Reclaimer(rig.gpu.device) as reclaimer:
        queue = reclaimer.queue(rig.gpu.queue, family=rig.gpu.queue_family)
        gate = reclaimer.timeline().at(1)
        with contextlib.ExitStack() as open_blocks:
            for _ in range(number):
                open_blocks.enter_context(queue.commands()).submit(after=gate)
                if state == names.IN_FLIGHT:
                    open_blocks.close()
            resources = list(map(reclaimer.track, rig.buffers(count).handles))
            start = clock()
            for resource in resources:
                resource.retire()
            seconds = clock() - start
        expect_destroyed("a retire beside blocks", reclaimer.statistics().destroyed, 0)
        gate.timeline.signal(1)
        reclaimer.drain_sync()
        expect_destroyed("the waiters", reclaimer.statistics().destroyed, count)
    return seconds / count
