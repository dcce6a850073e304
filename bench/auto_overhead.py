"""What `reclaim.auto` adds to a destroy and to a submit, against the plain binding."""

import contextlib
import statistics
import time
from collections.abc import Callable
from typing import Any

import vulkan

from reclaim import auto
from reclaim.testing import HeadlessDevice

_BATCH = 50  # Calls in one timed run.
_FOREVER = 2**64 - 1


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
        info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=family)
        self.pool = vk.vkCreateCommandPool(device, info, None)
        info = vk.VkCommandBufferAllocateInfo(commandPool=self.pool, commandBufferCount=1)
        self.commands = vk.vkAllocateCommandBuffers(device, info)[0]
        vk.vkBeginCommandBuffer(self.commands, vk.VkCommandBufferBeginInfo())
        vk.vkEndCommandBuffer(self.commands)

    def close(self) -> None:
        vk, device = self.vk, self.device
        vk.vkDeviceWaitIdle(device)
        vk.vkDestroyCommandPool(device, self.pool, None)
        vk.vkDestroySemaphore(device, self.gate, None)
        vk.vkDestroyFence(device, self.fence, None)
        vk.vkDestroyDevice(device, None)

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

    The cases are "destroy", "destroy_in_flight" and "submit"; the bindings "plain" and "auto".
    `device` is a HeadlessDevice without validation, or the `device` argument of one.
    """
    cases: list[Callable[[_Program], float]]
    cases = [_Program.destroy, _Program.destroy_in_flight, _Program.submit]
    with contextlib.ExitStack() as cleanup:
        if not isinstance(device, HeadlessDevice):
            device = cleanup.enter_context(HeadlessDevice(validation=False, device=device))
        programs = {
            name: cleanup.enter_context(contextlib.closing(_Program(vk, device)))
            for name, vk in (("plain", vulkan), ("auto", auto))
        }
        result = {}
        for case in cases:
            samples: dict[str, list[float]] = {name: [] for name in programs}
            for _ in range(1 + max(1, count // _BATCH)):
                for name, program in programs.items():
                    samples[name].append(case(program))
            # The first run of each only warms up.
            result[case.__name__] = {n: statistics.median(s[1:]) for n, s in samples.items()}
        return result
