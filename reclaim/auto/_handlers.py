"""Which commands have a handler, and which."""

from collections.abc import Callable
from typing import Any

from reclaim._core import Call
from reclaim.auto import (
    _descriptors,
    _lifetimes,
    _pools,
    _queues,
    _recording,
    _setup,
    _sparse,
    _swapchains,
)
from reclaim.auto._registry import Command

Handler = Callable[[Call], Any]

# By name, without the vendor's suffix.
_BY_NAME: dict[str, Handler] = {
    "vkAcquireNextImage": _swapchains.acquire,
    "vkAcquireNextImage2": _swapchains.acquire,
    "vkBeginCommandBuffer": _recording.begin,
    "vkCmdExecuteCommands": _recording.execute,
    "vkCmdPushDescriptorSetWithTemplate": _descriptors.push_with_template,
    "vkCmdPushDescriptorSetWithTemplate2": _descriptors.push_with_template,
    "vkCreateDevice": _setup.create_device,
    "vkCreateInstance": _setup.create_instance,
    "vkCreateSharedSwapchains": _swapchains.create,
    "vkCreateSwapchain": _swapchains.create,
    "vkDestroyDevice": _setup.destroy_device,
    "vkDestroyInstance": _setup.destroy_instance,
    "vkDestroySurface": _swapchains.destroy_surface,
    "vkDeviceWaitIdle": _queues.device_wait_idle,
    "vkEndCommandBuffer": _recording.end,
    "vkGetAccelerationStructureDeviceAddress": _recording.get_address,
    "vkGetAccelerationStructureHandle": _recording.get_address,
    "vkGetBufferDeviceAddress": _recording.get_address,
    "vkGetDescriptor": _recording.get_address,
    "vkGetFenceStatus": _queues.wait_for_fences,
    "vkGetImageViewAddress": _recording.get_address,
    "vkGetImageViewHandle": _recording.get_address,
    "vkGetPipelineIndirectDeviceAddress": _recording.get_address,
    "vkGetSwapchainImages": _swapchains.get_images,
    "vkQueueBindSparse": _sparse.bind,
    "vkQueuePresent": _swapchains.present,
    "vkQueueSubmit": _queues.submit,
    "vkQueueSubmit2": _queues.submit,
    "vkQueueWaitIdle": _queues.queue_wait_idle,
    "vkResetCommandBuffer": _recording.reset,
    "vkResetCommandPool": _pools.reset_command_pool,
    "vkResetDescriptorPool": _pools.reset_descriptor_pool,
    "vkUpdateDescriptorSets": _descriptors.update,
    "vkUpdateDescriptorSetWithTemplate": _descriptors.update_with_template,
    "vkWaitForFences": _queues.wait_for_fences,
}


def handler_of(command: Command) -> Handler | None:
    name = command.name
    if special := _BY_NAME.get(command.plain_name):
        return special
    if command.destroys:
        return _pools.free if command.destroys.pool else _lifetimes.destroy
    if command.makes:
        if command.makes.pool:
            return _pools.allocate
        return _lifetimes.create if command.count_at is None else _lifetimes.create_generally
    if name.startswith("vkCmd") and (command.steps or command.acts or command.takes_addresses):
        return _recording.record
    if name.startswith("vkBind") and command.steps:
        return _recording.bind
    if name.startswith("vkQueue"):
        return _queues.locked
    return None
