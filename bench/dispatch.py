"""A dispatch that allocates its set and its command buffer, is waited for, and frees both."""

import contextlib
import itertools
import time
from pathlib import Path
from typing import Any

import vulkan

from bench import names
from bench.results import BenchError, Section
from bench.rig import Rig, host_memory_type
from reclaim import auto
from reclaim.testing import HeadlessDevice

_SHADER = Path(__file__).parent.parent / "examples/shaders/square_plus_one.comp.spv"
_BEFORE, _AFTER = 3, 10
_SLICE = 256  # One work group's numbers, and an offset that every device accepts.
_FOREVER = 2**64 - 1
_COMPUTE = vulkan.VK_PIPELINE_BIND_POINT_COMPUTE
_STORAGE = vulkan.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER
_ONE_TIME = vulkan.VK_COMMAND_BUFFER_USAGE_ONE_TIME_SUBMIT_BIT


async def dispatch(rig: Rig) -> Section:
    count = max(2, rig.settings.auto_calls // 10)
    section = Section({name: {} for name in names.DISPATCH_WAITS})
    with contextlib.ExitStack() as stack:
        programs = {
            metric: _Program(vk, rig.gpu, count, stack)
            for metric, vk in (("binding", vulkan), ("auto", auto))
        }
        turns = itertools.product(names.DISPATCH_WAITS, programs)
        for keep_sample, (wait, metric) in rig.interleave(3 * rig.settings.rounds, turns):
            seconds = programs[metric].time_each(with_fence=wait == names.FENCE_WAIT)
            if keep_sample:
                section.add(wait, **{metric: seconds})
    return section


class _Program:
    """A device of its own. Each dispatch has a slice of the buffer, so that each can be checked."""

    def __init__(
        self, vk: Any, gpu: HeadlessDevice, count: int, stack: contextlib.ExitStack
    ) -> None:
        self.vk, self.count, self._stack = vk, count, stack
        family = gpu.queue_family
        queue = vk.VkDeviceQueueCreateInfo(queueFamilyIndex=family, pQueuePriorities=[1.0])
        timelines = vk.VkPhysicalDeviceTimelineSemaphoreFeatures(timelineSemaphore=True)
        info = vk.VkDeviceCreateInfo(pNext=timelines, pQueueCreateInfos=[queue])
        self.device = vk.vkCreateDevice(gpu.physical_device, info, None)
        stack.callback(vk.vkDestroyDevice, self.device, None)
        self.queue = vk.vkGetDeviceQueue(self.device, family, 0)
        self.fence = self._make("Fence")
        self.command_pool = self._make("CommandPool", queueFamilyIndex=family)
        self.set_pool = self._make(
            "DescriptorPool",
            flags=vk.VK_DESCRIPTOR_POOL_CREATE_FREE_DESCRIPTOR_SET_BIT,
            maxSets=1,
            pPoolSizes=[vk.VkDescriptorPoolSize(_STORAGE, 1)],
        )
        self._make_buffer(gpu)
        self._make_pipeline()
        stack.callback(vk.vkDeviceWaitIdle, self.device)

    def _make(self, kind: str, **fields: Any) -> Any:
        info = getattr(self.vk, f"Vk{kind}CreateInfo")(**fields)
        handle = getattr(self.vk, "vkCreate" + kind)(self.device, info, None)
        self._stack.callback(getattr(self.vk, "vkDestroy" + kind), self.device, handle, None)
        return handle

    def _make_buffer(self, gpu: HeadlessDevice) -> None:
        vk, device, size = self.vk, self.device, self.count * _SLICE
        self.buffer = self._make("Buffer", size=size, usage=vk.VK_BUFFER_USAGE_STORAGE_BUFFER_BIT)
        needs = vk.vkGetBufferMemoryRequirements(device, self.buffer)
        offered = vk.vkGetPhysicalDeviceMemoryProperties(gpu.physical_device)
        index = host_memory_type(offered, needs.memoryTypeBits)
        info = vk.VkMemoryAllocateInfo(allocationSize=needs.size, memoryTypeIndex=index)
        memory = vk.vkAllocateMemory(device, info, None)
        self._stack.callback(vk.vkFreeMemory, device, memory, None)
        vk.vkBindBufferMemory(device, self.buffer, memory, 0)
        mapped = memoryview(vk.vkMapMemory(device, memory, 0, size, 0))
        self.first_numbers = mapped.cast("I")[:: _SLICE // 4]

    def _make_pipeline(self) -> None:
        vk, compute = self.vk, self.vk.VK_SHADER_STAGE_COMPUTE_BIT
        binding = vk.VkDescriptorSetLayoutBinding(0, _STORAGE, 1, compute)
        self.set_layout = self._make("DescriptorSetLayout", pBindings=[binding])
        self.layout = self._make("PipelineLayout", pSetLayouts=[self.set_layout])
        code = _SHADER.read_bytes()
        module = self._make("ShaderModule", codeSize=len(code), pCode=code)
        stage = vk.VkPipelineShaderStageCreateInfo(stage=compute, module=module, pName="main")
        info = vk.VkComputePipelineCreateInfo(stage=stage, layout=self.layout)
        self.pipeline = vk.vkCreateComputePipelines(self.device, None, 1, [info], None)[0]
        self._stack.callback(vk.vkDestroyPipeline, self.device, self.pipeline, None)

    def time_each(self, *, with_fence: bool) -> float:
        """The caller's CPU time for one dispatch."""
        for index in range(self.count):
            self.first_numbers[index] = _BEFORE
        start = time.thread_time()
        for index in range(self.count):
            self.dispatch(index, with_fence)
        seconds = time.thread_time() - start
        self._show_to_host()
        if set(self.first_numbers) != {_AFTER}:
            raise BenchError("a one-shot dispatch gave a wrong result")
        return seconds / self.count

    def dispatch(self, index: int, with_fence: bool) -> None:
        vk, device = self.vk, self.device
        info = vk.VkDescriptorSetAllocateInfo(
            descriptorPool=self.set_pool, pSetLayouts=[self.set_layout]
        )
        target = vk.vkAllocateDescriptorSets(device, info)[0]
        write = vk.VkWriteDescriptorSet(
            dstSet=target,
            descriptorCount=1,
            descriptorType=_STORAGE,
            pBufferInfo=[vk.VkDescriptorBufferInfo(self.buffer, index * _SLICE, _SLICE)],
        )
        vk.vkUpdateDescriptorSets(device, 1, [write], 0, None)
        commands = self._begin()
        vk.vkCmdBindPipeline(commands, _COMPUTE, self.pipeline)
        vk.vkCmdBindDescriptorSets(commands, _COMPUTE, self.layout, 0, 1, [target], 0, None)
        vk.vkCmdDispatch(commands, 1, 1, 1)
        self._run_and_free(commands, with_fence)
        vk.vkFreeDescriptorSets(device, self.set_pool, 1, [target])

    def _show_to_host(self) -> None:
        vk, commands = self.vk, self._begin()
        barrier = vk.VkMemoryBarrier(
            srcAccessMask=vk.VK_ACCESS_SHADER_WRITE_BIT, dstAccessMask=vk.VK_ACCESS_HOST_READ_BIT
        )
        stages = vk.VK_PIPELINE_STAGE_COMPUTE_SHADER_BIT, vk.VK_PIPELINE_STAGE_HOST_BIT
        vk.vkCmdPipelineBarrier(commands, *stages, 0, 1, [barrier], 0, None, 0, None)
        self._run_and_free(commands, with_fence=False)

    def _begin(self) -> Any:
        vk = self.vk
        info = vk.VkCommandBufferAllocateInfo(commandPool=self.command_pool, commandBufferCount=1)
        commands = vk.vkAllocateCommandBuffers(self.device, info)[0]
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo(flags=_ONE_TIME))
        return commands

    def _run_and_free(self, commands: Any, with_fence: bool) -> None:
        vk, device = self.vk, self.device
        vk.vkEndCommandBuffer(commands)
        info = vk.VkSubmitInfo(pCommandBuffers=[commands])
        vk.vkQueueSubmit(self.queue, 1, [info], self.fence if with_fence else None)
        if with_fence:
            vk.vkWaitForFences(device, 1, [self.fence], True, _FOREVER)
            vk.vkResetFences(device, 1, [self.fence])
        else:
            vk.vkQueueWaitIdle(self.queue)
        vk.vkFreeCommandBuffers(device, self.command_pool, 1, [commands])
