"""Work that really uses the everyday kinds.

Each function makes its objects, submits to `queue`, and returns at once. What it makes apart from
`result` must last until `done`, and is the caller's to retire.
"""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from reclaim import Point, Queue, Resource
from reclaim._workloads.compute import expected, shader_code
from reclaim._workloads.objects import Buffer, Objects
from reclaim.testing._binding import vk

RESULT_SIZE = 256
_PATTERN = bytes(range(RESULT_SIZE))


class Work(NamedTuple):
    done: Point
    is_correct: Callable[[bytes], bool]  # Takes the contents of `result`.


Workload = Callable[[Objects, Queue, Buffer], Work]


def new_result(objects: Objects) -> Buffer:
    return objects.buffer(bytes(RESULT_SIZE), vk.VK_BUFFER_USAGE_STORAGE_BUFFER_BIT)


def record_copy(commands: Any, source: Buffer, result: Buffer) -> None:
    region = vk.VkBufferCopy(size=source.size)
    vk.vkCmdCopyBuffer(commands, source.resource.handle, result.resource.handle, 1, [region])
    _make_visible_to_host(commands)


def copy_buffer(objects: Objects, queue: Queue, result: Buffer, **submit_options: Any) -> Work:
    source = objects.buffer(_PATTERN)
    with queue.commands() as cmd:
        record_copy(cmd.handle, source, result)
        return Work(cmd.submit(**submit_options), _PATTERN.__eq__)


def submit_no_commands(objects: Objects, queue: Queue, result: Buffer) -> Work:
    """For a queue that cannot copy."""
    source = objects.buffer(_PATTERN)
    return Work(queue.submit([], uses=[source.resource]), lambda contents: not any(contents))


def copy_with_fence(objects: Objects, queue: Queue, result: Buffer) -> Work:
    fence = objects.create("Fence")
    device, handle = objects.gpu.device, fence.handle
    objects.audit.note_used(fence, lambda: vk.lib.vkGetFenceStatus(device, handle) == 0)
    return copy_buffer(objects, queue, result, fence=fence)


def copy_with_semaphores(objects: Objects, queue: Queue, result: Buffer) -> Work:
    """Waits on a timeline semaphore, and signals a binary one.

    A wait on the binary one would be invalid while its signal is behind a gate.
    """
    binary = objects.create("Semaphore")
    reached = vk.VkSemaphoreTypeCreateInfo(
        semaphoreType=vk.VK_SEMAPHORE_TYPE_TIMELINE, initialValue=1
    )
    timeline = objects.reclaimer.timeline(objects.create("Semaphore", pNext=reached))
    return copy_buffer(objects, queue, result, after=timeline.at(1), signal=[binary])


def copy_behind_event(objects: Objects, queue: Queue, result: Buffer) -> Work:
    event, source = objects.create("Event"), objects.buffer(_PATTERN)
    stage = vk.VK_PIPELINE_STAGE_TRANSFER_BIT
    with queue.commands() as cmd:
        vk.vkCmdSetEvent(cmd.handle, event.handle, stage)
        vk.vkCmdWaitEvents(cmd.handle, 1, [event.handle], stage, stage, 0, None, 0, None, 0, None)
        record_copy(cmd.handle, source, result)
        return Work(cmd.submit(), _PATTERN.__eq__)


def copy_from_own_pool(objects: Objects, queue: Queue, result: Buffer) -> Work:
    pool = objects.create("CommandPool", queueFamilyIndex=objects.gpu.queue_family)
    source = objects.buffer(_PATTERN)
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool.handle, commandBufferCount=1)
    commands = objects.allocate(vk.vkAllocateCommandBuffers, info, pool, holds=[source.resource])
    vk.vkBeginCommandBuffer(commands.handle, vk.VkCommandBufferBeginInfo())
    record_copy(commands.handle, source, result)
    vk.vkEndCommandBuffer(commands.handle)
    return Work(queue.submit([commands], uses=[result.resource]), _PATTERN.__eq__)


def query_timestamp(objects: Objects, queue: Queue, result: Buffer) -> Work:
    pool = objects.create("QueryPool", queryType=vk.VK_QUERY_TYPE_TIMESTAMP, queryCount=1)
    flags = vk.VK_QUERY_RESULT_WAIT_BIT | vk.VK_QUERY_RESULT_WITH_AVAILABILITY_BIT
    with queue.commands() as cmd:
        vk.vkCmdResetQueryPool(cmd.handle, pool.handle, 0, 1)
        vk.vkCmdWriteTimestamp(cmd.handle, vk.VK_PIPELINE_STAGE_TOP_OF_PIPE_BIT, pool.handle, 0)
        vk.vkCmdCopyQueryPoolResults(
            cmd.handle, pool.handle, 0, 1, result.resource.handle, 0, 8, flags
        )
        _make_visible_to_host(cmd.handle)
        return Work(cmd.submit(), lambda contents: any(contents[4:8]))  # The query's availability.


def dispatch_with_set(objects: Objects, queue: Queue, result: Buffer) -> Work:
    with queue.commands() as cmd:
        _record_dispatch(objects, cmd.handle, "accumulate", result, [], [])
        return Work(cmd.submit(), struct.pack("64I", *expected(1)).__eq__)


def sample_image(objects: Objects, queue: Queue, result: Buffer) -> Work:
    texel_format = vk.VK_FORMAT_R32G32B32A32_UINT
    texels = objects.buffer(
        struct.pack("4I", 1, 2, 3, 4), vk.VK_BUFFER_USAGE_UNIFORM_TEXEL_BUFFER_BIT
    ).resource
    buffer_view = objects.create(
        "BufferView", [texels], buffer=texels.handle, format=texel_format, range=16
    )
    image = _create_image(objects, texel_format)
    whole = vk.VkImageSubresourceRange(vk.VK_IMAGE_ASPECT_COLOR_BIT, 0, 1, 0, 1)
    image_view = objects.create(
        "ImageView",
        [image],
        image=image.handle,
        viewType=vk.VK_IMAGE_VIEW_TYPE_2D,
        format=texel_format,
        subresourceRange=whole,
    )
    sampler = objects.create("Sampler")
    general = vk.VK_IMAGE_LAYOUT_GENERAL
    sampled = vk.VkDescriptorImageInfo(sampler.handle, image_view.handle, general)
    descriptors = [
        (vk.VK_DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER, {"pTexelBufferView": [buffer_view.handle]}),
        (vk.VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER, {"pImageInfo": [sampled]}),
    ]
    with queue.commands() as cmd:
        to_general = vk.VkImageMemoryBarrier(
            dstAccessMask=vk.VK_ACCESS_TRANSFER_WRITE_BIT,
            newLayout=general,
            image=image.handle,
            subresourceRange=whole,
        )
        stages = vk.VK_PIPELINE_STAGE_TOP_OF_PIPE_BIT, vk.VK_PIPELINE_STAGE_TRANSFER_BIT
        vk.vkCmdPipelineBarrier(cmd.handle, *stages, 0, 0, None, 0, None, 1, [to_general])
        colour = vk.ffi.new("VkClearColorValue *", {"uint32": [10, 20, 30, 40]})
        vk.vkCmdClearColorImage(cmd.handle, image.handle, general, colour, 1, [whole])
        _make_visible(
            cmd.handle, vk.VK_PIPELINE_STAGE_COMPUTE_SHADER_BIT, vk.VK_ACCESS_SHADER_READ_BIT
        )
        held = [buffer_view, image_view, sampler]
        _record_dispatch(objects, cmd.handle, "sample", result, descriptors, held)
        sums = struct.pack("4I", 11, 22, 33, 44)
        return Work(cmd.submit(), lambda contents: contents.startswith(sums))


def _create_image(objects: Objects, image_format: int) -> Resource:
    image = objects.create(
        "Image",
        imageType=vk.VK_IMAGE_TYPE_2D,
        format=image_format,
        extent=vk.VkExtent3D(4, 4, 1),
        mipLevels=1,
        arrayLayers=1,
        samples=vk.VK_SAMPLE_COUNT_1_BIT,
        usage=vk.VK_IMAGE_USAGE_SAMPLED_BIT | vk.VK_IMAGE_USAGE_TRANSFER_DST_BIT,
    )
    device = objects.gpu.device
    memory = objects.memory_for(image, vk.vkGetImageMemoryRequirements(device, image.handle))
    vk.vkBindImageMemory(device, image.handle, memory.handle, 0)
    return image


def _record_dispatch(
    objects: Objects,
    commands: Any,
    shader: str,
    result: Buffer,
    inputs: list[tuple[int, dict[str, Any]]],
    held: list[Resource],
) -> None:
    """`result` is binding 0. Each of `inputs` is a descriptor type, and the fields of its write."""
    output = vk.VkDescriptorBufferInfo(result.resource.handle, 0, result.size)
    descriptors = [(vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, {"pBufferInfo": [output]}), *inputs]
    bindings = [
        vk.VkDescriptorSetLayoutBinding(number, each, 1, vk.VK_SHADER_STAGE_COMPUTE_BIT)
        for number, (each, _) in enumerate(descriptors)
    ]
    set_layout = objects.create("DescriptorSetLayout", pBindings=bindings)
    layout = objects.create("PipelineLayout", pSetLayouts=[set_layout.handle])
    pipeline = objects.compute_pipeline(shader_code(shader), layout)
    pool = objects.create(
        "DescriptorPool",
        flags=vk.VK_DESCRIPTOR_POOL_CREATE_FREE_DESCRIPTOR_SET_BIT,
        maxSets=1,
        pPoolSizes=[vk.VkDescriptorPoolSize(each, 1) for each, _ in descriptors],
    )
    info = vk.VkDescriptorSetAllocateInfo(
        descriptorPool=pool.handle, pSetLayouts=[set_layout.handle]
    )
    bound = objects.allocate(vk.vkAllocateDescriptorSets, info, pool, holds=held).handle
    writes = [
        vk.VkWriteDescriptorSet(
            dstSet=bound, dstBinding=number, descriptorCount=1, descriptorType=each, **fields
        )
        for number, (each, fields) in enumerate(descriptors)
    ]
    vk.vkUpdateDescriptorSets(objects.gpu.device, len(writes), writes, 0, None)
    compute = vk.VK_PIPELINE_BIND_POINT_COMPUTE
    vk.vkCmdBindPipeline(commands, compute, pipeline.handle)
    vk.vkCmdBindDescriptorSets(commands, compute, layout.handle, 0, 1, [bound], 0, None)
    vk.vkCmdDispatch(commands, 1, 1, 1)
    _make_visible_to_host(commands)


def _make_visible_to_host(commands: Any) -> None:
    _make_visible(commands, vk.VK_PIPELINE_STAGE_HOST_BIT, vk.VK_ACCESS_HOST_READ_BIT)


def _make_visible(commands: Any, stage: int, access: int) -> None:
    barrier = vk.VkMemoryBarrier(srcAccessMask=vk.VK_ACCESS_MEMORY_WRITE_BIT, dstAccessMask=access)
    everything = vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
    vk.vkCmdPipelineBarrier(commands, everything, stage, 0, 1, [barrier], 0, None, 0, None)
