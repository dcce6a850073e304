"""One-shot uploads that each wait for idle, beside other GPU work."""

import contextlib
import statistics
import time
from typing import Any

import vulkan

from bench import names
from bench.results import BenchError, Section
from bench.rig import Rig, clock, host_memory_type
from reclaim import auto

_SCRATCH_BYTES = 4 << 20
_TRIAL_FILLS = 8
_TRANSFER = vulkan.VK_PIPELINE_STAGE_TRANSFER_BIT


class _Uploader:
    """A device of its own, used through one binding."""

    def __init__(self, vk: Any, rig: Rig) -> None:
        self.vk, self.settings = vk, rig.settings
        family, physical = rig.gpu.queue_family, rig.gpu.physical_device
        queue = vk.VkDeviceQueueCreateInfo(queueFamilyIndex=family, pQueuePriorities=[1.0])
        info = vk.VkDeviceCreateInfo(pQueueCreateInfos=[queue])
        self.device = vk.vkCreateDevice(physical, info, None)
        self.queue = vk.vkGetDeviceQueue(self.device, family, 0)
        self.memory_properties = vk.vkGetPhysicalDeviceMemoryProperties(physical)
        info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=family)
        self.pool = vk.vkCreateCommandPool(self.device, info, None)
        self.scratch = self._buffer(_SCRATCH_BYTES)

    def close(self) -> None:
        self._destroy(*self.scratch)
        self.vk.vkDestroyCommandPool(self.device, self.pool, None)
        self.vk.vkDestroyDevice(self.device, None)

    def time_work(self, fills: int) -> float:
        """Only for the plain binding, whose wait is real."""
        times = []
        for _ in range(5):
            commands = self._record_work(fills)
            start = clock()
            self._submit(commands)
            self.vk.vkQueueWaitIdle(self.queue)
            times.append(clock() - start)
            self._free(commands)
        return statistics.median(times)

    def run(self, fills: int) -> dict[str, float]:
        vk, size = self.vk, self.settings.object_bytes
        contents = [bytes([index % 256]) * size for index in range(self.settings.uploads)]
        work = [self._record_work(fills) for _ in contents]
        targets = []
        start, start_running = clock(), time.thread_time()
        for commands, data in zip(work, contents, strict=True):
            self._submit(commands)
            targets.append(self._upload(data))
        running, issued = time.thread_time() - start_running, clock() - start
        for (_, memory), data in zip(targets, contents, strict=True):
            if vk.vkMapMemory(self.device, memory, 0, size, 0)[:] != data:
                raise BenchError("an upload was read before it had arrived")
            vk.vkUnmapMemory(self.device, memory)
        read = clock() - start
        self._free(*work)
        for target in targets:
            self._destroy(*target)
        return {"blocked": max(issued - running, 0.0), "issued": issued, "read": read}

    def _upload(self, data: bytes) -> tuple[Any, Any]:
        vk = self.vk
        staging, target = self._buffer(len(data)), self._buffer(len(data))
        vk.vkMapMemory(self.device, staging[1], 0, len(data), 0)[:] = data
        vk.vkUnmapMemory(self.device, staging[1])
        commands = self._begin()
        vk.vkCmdCopyBuffer(commands, staging[0], target[0], 1, [vk.VkBufferCopy(size=len(data))])
        self._barrier(commands, vk.VK_PIPELINE_STAGE_HOST_BIT, vk.VK_ACCESS_HOST_READ_BIT)
        vk.vkEndCommandBuffer(commands)
        self._submit(commands)
        vk.vkQueueWaitIdle(self.queue)
        self._free(commands)
        self._destroy(*staging)
        return target

    def _record_work(self, fills: int) -> Any:
        commands = self._begin()
        for value in range(fills):
            self.vk.vkCmdFillBuffer(commands, self.scratch[0], 0, _SCRATCH_BYTES, value)
            self._barrier(commands, _TRANSFER, self.vk.VK_ACCESS_TRANSFER_WRITE_BIT)
        self.vk.vkEndCommandBuffer(commands)
        return commands

    def _barrier(self, commands: Any, stage: int, access: int) -> None:
        written = self.vk.VK_ACCESS_TRANSFER_WRITE_BIT
        barrier = self.vk.VkMemoryBarrier(srcAccessMask=written, dstAccessMask=access)
        self.vk.vkCmdPipelineBarrier(commands, _TRANSFER, stage, 0, 1, [barrier], 0, None, 0, None)

    def _begin(self) -> Any:
        vk = self.vk
        info = vk.VkCommandBufferAllocateInfo(commandPool=self.pool, commandBufferCount=1)
        commands = vk.vkAllocateCommandBuffers(self.device, info)[0]
        once = vk.VK_COMMAND_BUFFER_USAGE_ONE_TIME_SUBMIT_BIT
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo(flags=once))
        return commands

    def _submit(self, commands: Any) -> None:
        info = self.vk.VkSubmitInfo(pCommandBuffers=[commands])
        self.vk.vkQueueSubmit(self.queue, 1, [info], None)

    def _free(self, *commands: Any) -> None:
        self.vk.vkFreeCommandBuffers(self.device, self.pool, len(commands), commands)

    def _buffer(self, size: int) -> tuple[Any, Any]:
        vk, offered = self.vk, self.memory_properties
        usage = vk.VK_BUFFER_USAGE_TRANSFER_SRC_BIT | vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT
        buffer = vk.vkCreateBuffer(self.device, vk.VkBufferCreateInfo(size=size, usage=usage), None)
        needs = vk.vkGetBufferMemoryRequirements(self.device, buffer)
        index = host_memory_type(offered, needs.memoryTypeBits)
        info = vk.VkMemoryAllocateInfo(allocationSize=needs.size, memoryTypeIndex=index)
        memory = vk.vkAllocateMemory(self.device, info, None)
        vk.vkBindBufferMemory(self.device, buffer, memory, 0)
        return buffer, memory

    def _destroy(self, buffer: Any, memory: Any) -> None:
        self.vk.vkDestroyBuffer(self.device, buffer, None)
        self.vk.vkFreeMemory(self.device, memory, None)


def _open(row: str, rig: Rig) -> contextlib.closing[_Uploader]:
    """One at a time: while any device skips idle waits, `auto` checks every device's calls."""
    auto.configure(skip_idle_waits=row == names.SKIPPING_UPLOADS)
    try:
        return contextlib.closing(_Uploader(vulkan if row == names.PLAIN_UPLOADS else auto, rig))
    finally:
        auto.configure()


async def uploads(rig: Rig) -> Section:
    section = Section()
    with _open(names.PLAIN_UPLOADS, rig) as plain:
        each_fill = plain.time_work(_TRIAL_FILLS) / _TRIAL_FILLS
        fills = max(1, round(rig.settings.upload_work / each_fill))
        work = plain.time_work(fills)
    rows = names.PLAIN_UPLOADS, names.AUTO_UPLOADS, names.SKIPPING_UPLOADS
    for keep_sample, row in rig.interleave(rig.settings.long_rounds, rows):
        with _open(row, rig) as uploader:
            samples = uploader.run(fills)
        section.add(row, **({**samples, "work": work} if keep_sample else {}))
    return section
