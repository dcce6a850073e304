"""Which of the binding's functions are wrapped, and by what."""

import functools
import re
from collections.abc import Callable
from typing import Any

from reclaim import Kind
from reclaim.auto import _descriptors, _lifetimes, _pools, _queues, _recording, _setup, _swapchains
from reclaim.auto._binding import Command, Function, ffi, kind_of

_VENDOR = re.compile(r"[A-Z]{2,}$")
_CREATES = "vkCreate", "vkAllocate", "vkRegister", "vkAcquirePerformanceConfiguration"
_DESTROYS = {name: kind for kind in Kind for name in kind.commands}


def _get_proc_addr(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> Function:
        parent, name = command.bind(args, kwargs)
        return wrap(name, command.function(parent, name))

    return wrapper


# By name, without the vendor's suffix.
_BY_NAME: dict[str, Callable[[Command], Function]] = {
    "vkAcquireNextImage": _swapchains.acquire,
    "vkAcquireNextImage2": _swapchains.acquire,
    "vkBeginCommandBuffer": _recording.begin,
    "vkCmdPushDescriptorSetWithTemplate": _descriptors.push_set_with_template,
    "vkCreateDevice": _setup.create_device,
    "vkCreateInstance": _setup.create_instance,
    "vkDestroyDevice": _setup.destroy_device,
    "vkDestroyInstance": _setup.destroy_instance,
    "vkDestroySurface": _swapchains.destroy_surface,
    "vkDeviceWaitIdle": _queues.device_wait_idle,
    "vkEndCommandBuffer": _recording.end,
    "vkGetAccelerationStructureDeviceAddress": _recording.get_address,
    "vkGetBufferDeviceAddress": _recording.get_address,
    "vkGetDeviceProcAddr": _get_proc_addr,
    "vkGetFenceStatus": _queues.wait_for_fences,
    "vkGetInstanceProcAddr": _get_proc_addr,
    "vkQueueBindSparse": _queues.bind_sparse,
    "vkQueuePresent": _swapchains.present,
    "vkQueueSubmit": _queues.submit,
    "vkQueueSubmit2": _queues.submit,
    "vkQueueWaitIdle": _queues.queue_wait_idle,
    "vkResetCommandBuffer": _recording.reset,
    "vkResetCommandPool": _pools.reset_pool,
    "vkResetDescriptorPool": _pools.reset_pool,
    "vkUpdateDescriptorSets": _descriptors.update_sets,
    "vkUpdateDescriptorSetWithTemplate": _descriptors.update_set_with_template,
    "vkWaitForFences": _queues.wait_for_fences,
}


def wrap(name: str, function: Function) -> Function:
    """The wrapper of the binding's `function`, or itself if it needs none."""
    try:
        command = Command(name, function)
    except ffi.error:  # A command of another platform, which cannot be called.
        return function
    wrapper = _wrapper_of(command)
    return function if wrapper is None else functools.update_wrapper(wrapper, function)


def _wrapper_of(command: Command) -> Function | None:
    name = command.name
    if special := _BY_NAME.get(_VENDOR.sub("", name)):
        return special(command)
    if kind := _DESTROYS.get(name):
        return (_pools.free if kind.pool else _lifetimes.destroy)(command, kind)
    if name.startswith(_CREATES) and (kind := kind_of(command.types[-1].item)):
        return (_pools.allocate if kind.pool else _lifetimes.create)(command, kind)
    if name.startswith("vkCmd"):
        return _recording.recorded_command(command)
    if name.startswith("vkBind") and "Memory" in name:
        return _recording.bind_memory(command)
    if name.startswith("vkQueue"):
        return _queues.locked(command)
    return None
