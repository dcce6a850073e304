"""Instances and devices: turns timeline semaphores on, and attaches and closes the reclaimer."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

from reclaim import UnsupportedKindError
from reclaim.auto._allocators import Allocator, check_match, identify
from reclaim.auto._binding import Command, Function, address, as_pointer, ffi, find_in_chain, vk
from reclaim.auto._device import Device, devices, find_device
from reclaim.auto._summary import caller, leaked

_TIMELINE = "VK_KHR_timeline_semaphore"
_NEEDED_BY_TIMELINE = "VK_KHR_get_physical_device_properties2"
# With it, an exhausted descriptor pool gives an error that we can answer, not undefined behaviour.
_POOL_ERRORS = "VK_KHR_maintenance1"
_EXCLUDES_POOL_ERRORS = "VK_AMD_negative_viewport_height"
_FEATURE_STRUCTS = {
    vk.VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_2_FEATURES: "VkPhysicalDeviceVulkan12Features",
    vk.VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_TIMELINE_SEMAPHORE_FEATURES: (
        "VkPhysicalDeviceTimelineSemaphoreFeatures"
    ),
}


class _Instance(NamedTuple):
    handle: Any
    version: tuple[int, int]
    allocator: Allocator | None


_instances: dict[Any, _Instance] = {}
_UNSEEN_INSTANCE = _Instance(None, (1, 0), None)
_borrowing_features = threading.RLock()


def create_instance(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given, allocator, out = command.bind(args, kwargs)
        info = ffi.new(command.types[0], as_pointer(given, command.types[0])[0])
        version = _version(info.pApplicationInfo.apiVersion if info.pApplicationInfo else 0)
        added = []
        if version < (1, 1):
            offered = _names(vk.vkEnumerateInstanceExtensionProperties(None))
            added = [_NEEDED_BY_TIMELINE] if _NEEDED_BY_TIMELINE in offered else []
        with _extensions_added(info, added):
            result = command.function(info, allocator, out)
        handle = result[0] if out else result
        _instances[handle] = _Instance(handle, version, identify(allocator))
        return result

    return wrapper


def destroy_instance(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        given, allocator = command.bind(args, kwargs)
        handle = as_pointer(given, command.types[0])
        for device in list(devices.values()):
            # Its waiter threads must not outlive the driver, which may now be unloaded.
            if handle and device.instance == handle:
                device.destroy(caller())
                leaked[device.created, "VkDevice"] += 1
        _instances.pop(handle, None)
        command.function(given, allocator)

    return wrapper


def create_device(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given_physical, given, allocator, out = command.bind(args, kwargs)
        physical = as_pointer(given_physical, command.types[0])
        with _own_copy(as_pointer(given, command.types[1])) as info:
            instance = _instance_of(physical)
            added = _device_extensions(physical, instance, _enabled(info))
            with _extensions_added(info, added), _timeline_feature_on(info):
                result = command.function(physical, info, allocator, out)
        handle = result[0] if out else result
        try:
            queues = _queues(handle, as_pointer(given, command.types[1]))
            own = identify(allocator)
            Device(handle, instance.handle, own, instance.allocator, queues, caller())
        except BaseException:
            vk.vkDestroyDevice(handle, allocator)
            raise
        return result

    return wrapper


def destroy_device(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        given, allocator = command.bind(args, kwargs)
        device = find_device(given)
        if device is None:
            command.function(given, allocator)
            return
        what = f"{command.name}: VkDevice {address(device.handle):#x}"
        check_match(device.own_allocator, identify(allocator), what, device.created.text)
        device.destroy(caller())

    return wrapper


def _version(packed: int) -> tuple[int, int]:
    return max((1, 0), (packed >> 22 & 0x7F, packed >> 12 & 0x3FF))


def _names(properties: Any) -> set[str]:
    return {each.extensionName for each in properties}


def _enabled(info: Any) -> list[str]:
    names = info.ppEnabledExtensionNames
    return [ffi.string(names[index]).decode() for index in range(info.enabledExtensionCount)]


def _instance_of(physical: Any) -> _Instance:
    for instance in list(_instances.values()):
        with contextlib.suppress(vk.VkError):
            if physical in list(vk.vkEnumeratePhysicalDevices(instance.handle)):
                return instance
    return _UNSEEN_INSTANCE


def _device_extensions(physical: Any, instance: _Instance, enabled: list[str]) -> list[str]:
    properties = vk.vkGetPhysicalDeviceProperties(physical)
    version = min(instance.version, _version(properties.apiVersion))
    if version >= (1, 2):
        return []
    offered = _names(vk.vkEnumerateDeviceExtensionProperties(physical, None))
    if _TIMELINE not in offered:
        raise UnsupportedKindError(
            f"reclaim.auto needs timeline semaphores, but {properties.deviceName} has no "
            f"{_TIMELINE} and runs here as Vulkan {version[0]}.{version[1]}; update its driver, "
            "choose another device, or use the `vulkan` package directly"
        )
    if version < (1, 1) and _POOL_ERRORS in offered and _EXCLUDES_POOL_ERRORS not in enabled:
        return [_TIMELINE, _POOL_ERRORS]
    return [_TIMELINE]


@contextlib.contextmanager
def _own_copy(given: Any) -> Iterator[Any]:
    """A copy of a VkDeviceCreateInfo, and of its queue priorities.

    The binding has already freed the priorities of a queue info that was built inline. Such
    programs work because nothing has reused that memory yet, so read it before we allocate any.
    """
    requests = [given.pQueueCreateInfos[index] for index in range(given.queueCreateInfoCount)]
    values = [
        list(each.pQueuePriorities[0 : each.queueCount]) if each.pQueuePriorities else None
        for each in requests
    ]
    priorities = [ffi.new("float[]", each) if each else ffi.NULL for each in values]
    copies = ffi.new("VkDeviceQueueCreateInfo[]", requests)
    for copy, array in zip(copies, priorities, strict=True):
        copy.pQueuePriorities = array
    info = ffi.new("VkDeviceCreateInfo *", given[0])
    info.pQueueCreateInfos = copies
    yield info


@contextlib.contextmanager
def _extensions_added(info: Any, added: list[str]) -> Iterator[None]:
    enabled = _enabled(info)
    names = enabled + [name for name in added if name not in enabled]
    strings = [ffi.new("char[]", name.encode()) for name in names]
    array = ffi.new("char *[]", strings)
    info.enabledExtensionCount = len(names)
    info.ppEnabledExtensionNames = array
    yield


@contextlib.contextmanager
def _timeline_feature_on(info: Any) -> Iterator[None]:
    for structure_type, name in _FEATURE_STRUCTS.items():
        if features := find_in_chain(info, structure_type, name):
            # A second struct is forbidden, and a chain with unknown structs cannot be copied.
            with _borrowing_features:
                before, features.timelineSemaphore = features.timelineSemaphore, True
                try:
                    yield
                finally:
                    features.timelineSemaphore = before
            return
    features = vk.VkPhysicalDeviceTimelineSemaphoreFeatures(timelineSemaphore=True)
    features.pNext = info.pNext
    info.pNext = ffi.addressof(features)
    yield


def _queues(device: Any, info: Any) -> list[Any]:
    handles = []
    for each in range(info.queueCreateInfoCount):
        request = info.pQueueCreateInfos[each]
        family, flags = request.queueFamilyIndex, request.flags
        for index in range(request.queueCount):
            if flags:
                which = vk.VkDeviceQueueInfo2(
                    flags=flags, queueFamilyIndex=family, queueIndex=index
                )
                handles.append(vk.vkGetDeviceQueue2(device, which))
            else:
                handles.append(vk.vkGetDeviceQueue(device, family, index))
    return list(dict.fromkeys(handles))
