"""Resolves every Vulkan command that the reclaimer issues, once, when it attaches."""

import ctypes
from typing import Any

from reclaim._errors import ReclaimError
from reclaim._foreign import address
from reclaim._kinds import Kind
from reclaim._loader import open_loader
from reclaim._remedies import NO_LOADER

TIMELINE_COMMANDS = ("vkGetSemaphoreCounterValue", "vkWaitSemaphores", "vkSignalSemaphore")
_CORE_COMMANDS = (
    "vkCreateSemaphore",
    "vkQueueSubmit",
    "vkGetFenceStatus",
    "vkWaitForFences",
    "vkCreateCommandPool",
    "vkAllocateCommandBuffers",
    "vkResetCommandPool",
    "vkBeginCommandBuffer",
    "vkEndCommandBuffer",
    "vkMapMemory",
    "vkUnmapMemory",
)
_GetDeviceProcAddr = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)


def resolve_commands(device: int, get_device_proc_addr: Any) -> dict[str, int]:
    """The address of each command by its core name; 0 where the device lacks it."""
    if get_device_proc_addr is None:
        if (loader := open_loader()) is None:
            raise ReclaimError(f"{NO_LOADER}, or pass get_device_proc_addr")
        get_device_proc_addr = loader.vkGetDeviceProcAddr
    entry_point = address(get_device_proc_addr, "get_device_proc_addr")
    if entry_point < 4096:
        raise ValueError(f"get_device_proc_addr {entry_point} is not the address of a function")
    look_up = _GetDeviceProcAddr(entry_point)

    spellings = [kind.commands for kind in Kind]
    spellings += [(name, name + "KHR") for name in (*TIMELINE_COMMANDS, "vkQueueSubmit2")]
    spellings += [(name,) for name in (*_CORE_COMMANDS, "vkSetDebugUtilsObjectNameEXT")]
    commands = {}
    for names in spellings:
        # Try the extension's name first: layers offer the core name even if the device lacks it.
        found = (look_up(device, name.encode()) for name in reversed(names))
        commands[names[0]] = next(filter(None, found), 0)
    for name in _CORE_COMMANDS:
        if not commands[name]:
            raise ReclaimError(
                f"the device has no {name}, which every device has; "
                "check the device and get_device_proc_addr"
            )
    return commands
