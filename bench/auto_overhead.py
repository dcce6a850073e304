"""What calls cost through `reclaim.auto`, against the plain binding."""

import contextlib
import statistics
import time
from collections.abc import Callable
from typing import Any

import vulkan

from bench import names
from bench.auto_scene import Scene
from reclaim import auto
from reclaim.testing import HeadlessDevice

_BATCH = 50  # Calls in one timed run.
_DRAWS = 1000
_FOREVER = 2**64 - 1
_GRAPHICS = vulkan.VK_PIPELINE_BIND_POINT_GRAPHICS
_VERTEX = vulkan.VK_SHADER_STAGE_VERTEX_BIT


def _time(command: Callable[..., None], calls: list[tuple[Any, ...]]) -> float:
    start = time.perf_counter_ns()
    for arguments in calls:
        command(*arguments)
    return (time.perf_counter_ns() - start) / len(calls)


class _Program:
    """A device of its own, used through one binding. Each method gives ns for one call."""

    def __init__(self, vk: Any, gpu: HeadlessDevice) -> None:
        self.vk = vk
        family = gpu.queue_family
        queue = vk.VkDeviceQueueCreateInfo(queueFamilyIndex=family, pQueuePriorities=[1.0])
        timelines = vk.VkPhysicalDeviceTimelineSemaphoreFeatures(timelineSemaphore=True)
        info = vk.VkDeviceCreateInfo(pNext=timelines, pQueueCreateInfos=[queue])
        self.device = device = vk.vkCreateDevice(gpu.physical_device, info, None)
        self.queue = vk.vkGetDeviceQueue(device, family, 0)
        self.fence = vk.vkCreateFence(device, vk.VkFenceCreateInfo(), None)
        timeline = vk.VkSemaphoreTypeCreateInfo(semaphoreType=vk.VK_SEMAPHORE_TYPE_TIMELINE)
        self.gate = vk.vkCreateSemaphore(device, vk.VkSemaphoreCreateInfo(pNext=timeline), None)
        self.gate_value = 0
        resettable = vk.VK_COMMAND_POOL_CREATE_RESET_COMMAND_BUFFER_BIT
        info = vk.VkCommandPoolCreateInfo(flags=resettable, queueFamilyIndex=family)
        self.pool = vk.vkCreateCommandPool(device, info, None)
        info = vk.VkCommandBufferAllocateInfo(commandPool=self.pool, commandBufferCount=1)
        self.commands = vk.vkAllocateCommandBuffers(device, info)[0]
        vk.vkBeginCommandBuffer(self.commands, vk.VkCommandBufferBeginInfo())
        vk.vkEndCommandBuffer(self.commands)
        self.recorded = vk.vkAllocateCommandBuffers(device, info)[0]
        self.scene = Scene(vk, device, _BATCH)

    def close(self) -> None:
        vk, device = self.vk, self.device
        vk.vkDeviceWaitIdle(device)
        vk.vkDestroyCommandPool(device, self.pool, None)
        self.scene.close()
        vk.vkDestroySemaphore(device, self.gate, None)
        vk.vkDestroyFence(device, self.fence, None)
        vk.vkDestroyDevice(device, None)

    def _record(self, command: Callable[..., None], calls: list[tuple[Any, ...]]) -> float:
        """Each call names an object that is new to the recording, which costs the most."""
        vk, commands = self.vk, self.recorded
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
        time_each = _time(command, [(commands, *arguments) for arguments in calls])
        vk.vkEndCommandBuffer(commands)
        return time_each

    def bind_pipeline(self) -> float:
        calls = [(_GRAPHICS, pipeline) for pipeline in self.scene.pipelines]
        return self._record(self.vk.vkCmdBindPipeline, calls)

    def bind_vertex_buffers(self) -> float:
        calls = [(0, 1, [buffer], [0]) for buffer in self.scene.buffers]
        return self._record(self.vk.vkCmdBindVertexBuffers, calls)

    def bind_descriptor_sets(self) -> float:
        layout = self.scene.layout
        calls = [(_GRAPHICS, layout, 0, 1, [each], 0, None) for each in self.scene.sets]
        return self._record(self.vk.vkCmdBindDescriptorSets, calls)

    def barrier(self) -> float:
        vk = self.vk
        stages = vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
        barriers = [vk.VkBufferMemoryBarrier(buffer=each, size=16) for each in self.scene.buffers]
        calls = [(stages, stages, 0, 0, None, 1, [each], 0, None) for each in barriers]
        return self._record(vk.vkCmdPipelineBarrier, calls)

    def update_descriptors(self) -> float:
        calls = [(self.device, 1, [write], 0, None) for write in self.scene.next_writes()]
        return _time(self.vk.vkUpdateDescriptorSets, calls)

    def frame(self) -> float:
        vk, scene, commands = self.vk, self.scene, self.recorded
        begin, constants = vk.VkCommandBufferBeginInfo(), vk.ffi.new("float[4]")
        draws = list(zip(scene.sets, scene.buffers, strict=True)) * (_DRAWS // _BATCH)
        start = time.perf_counter_ns()
        vk.vkBeginCommandBuffer(commands, begin)
        vk.vkCmdBeginRenderPass(commands, scene.pass_begin, vk.VK_SUBPASS_CONTENTS_INLINE)
        vk.vkCmdBindPipeline(commands, _GRAPHICS, scene.pipelines[0])
        for each, buffer in draws:
            vk.vkCmdBindDescriptorSets(commands, _GRAPHICS, scene.layout, 0, 1, [each], 0, None)
            vk.vkCmdBindVertexBuffers(commands, 0, 1, [buffer], [0])
            vk.vkCmdPushConstants(commands, scene.layout, _VERTEX, 0, 16, constants)
            vk.vkCmdDraw(commands, 4, 1, 0, 0)
        vk.vkCmdEndRenderPass(commands)
        vk.vkEndCommandBuffer(commands)
        return time.perf_counter_ns() - start

    def create_and_destroy(self) -> float:
        vk, device = self.vk, self.device
        info = vk.VkBufferCreateInfo(size=256, usage=vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT)
        start = time.perf_counter_ns()
        for _ in range(_BATCH):
            vk.vkDestroyBuffer(device, vk.vkCreateBuffer(device, info, None), None)
        return (time.perf_counter_ns() - start) / _BATCH

    def destroy(self) -> float:
        vk, device = self.vk, self.device
        info = vk.VkBufferCreateInfo(size=256, usage=vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT)
        buffers = [vk.vkCreateBuffer(device, info, None) for _ in range(_BATCH)]
        start = time.perf_counter_ns()
        for buffer in buffers:
            vk.vkDestroyBuffer(device, buffer, None)
        return (time.perf_counter_ns() - start) / _BATCH

    def destroy_in_flight(self) -> float:
        vk = self.vk
        self.gate_value += 1
        values = vk.VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[self.gate_value])
        held = vk.VkSubmitInfo(
            pNext=values,
            pWaitSemaphores=[self.gate],
            pWaitDstStageMask=[vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT],
        )
        vk.vkQueueSubmit(self.queue, 1, [held], None)
        try:
            return self.destroy()
        finally:
            signal = vk.VkSemaphoreSignalInfo(semaphore=self.gate, value=self.gate_value)
            vk.vkSignalSemaphore(self.device, signal)
            vk.vkQueueWaitIdle(self.queue)

    def submit(self) -> float:
        vk, fence = self.vk, self.fence
        info = vk.VkSubmitInfo(pCommandBuffers=[self.commands])
        times = []
        for _ in range(_BATCH):
            start = time.perf_counter_ns()
            vk.vkQueueSubmit(self.queue, 1, [info], fence)
            times.append(time.perf_counter_ns() - start)
            vk.vkWaitForFences(self.device, 1, [fence], True, _FOREVER)
            vk.vkResetFences(self.device, 1, [fence])
        return statistics.median(times)


def measure(device: HeadlessDevice | int | str | None, count: int) -> dict[str, dict[str, float]]:
    """Median ns for one call, as `result[case][binding]`, from about `count` calls of each.

    The cases are those of `names.AUTO_CASES`; the bindings "plain" and "auto".
    `device` is a HeadlessDevice without validation, or the `device` argument of one.
    """
    with contextlib.ExitStack() as cleanup:
        if not isinstance(device, HeadlessDevice):
            device = cleanup.enter_context(HeadlessDevice(validation=False, device=device))
        programs = {
            name: cleanup.enter_context(contextlib.closing(_Program(vk, device)))
            for name, vk in (("plain", vulkan), ("auto", auto))
        }
        result = {}
        for case in names.AUTO_CASES:
            samples: dict[str, list[float]] = {name: [] for name in programs}
            for _ in range(1 + max(1, count // (_DRAWS // 4 if case == "frame" else _BATCH))):
                for name, program in programs.items():
                    samples[name].append(getattr(program, case)())
            # The first run of each only warms up.
            result[case] = {n: statistics.median(s[1:]) for n, s in samples.items()}
        return result
