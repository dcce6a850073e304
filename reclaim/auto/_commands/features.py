"""Turns timeline semaphores on in a copy of the program's create info."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from reclaim._errors import UnsupportedKindError
from reclaim._internal_api import call_locked
from reclaim.auto._intercept.binding import elements, ffi, find_in_chain, vk

Version = tuple[int, int]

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
_GROUP = vk.VK_STRUCTURE_TYPE_DEVICE_GROUP_DEVICE_CREATE_INFO

_borrowing_features = threading.RLock()


def version_of(packed: int) -> Version:
    return max((1, 0), (packed >> 22 & 0x7F, packed >> 12 & 0x3FF))


@contextlib.contextmanager
def instance_info(given: Any, version: Version) -> Iterator[Any]:
    if version >= (1, 1):
        yield given
        return
    info = ffi.new("VkInstanceCreateInfo *", given[0])
    offered = _names(vk.vkEnumerateInstanceExtensionProperties(None))
    added = [_NEEDED_BY_TIMELINE] if _NEEDED_BY_TIMELINE in offered else []
    with _extensions(info, _enabled(info), added):
        yield info


def create_with_timelines(
    create: Callable[[], int], info: Any, physical: Any, instance_version: Version
) -> int:
    """Call `create` while `info`, which is from `own_copy`, asks for timeline semaphores."""
    group = find_in_chain(info, _GROUP, "VkDeviceGroupDeviceCreateInfo")
    if group and group.physicalDeviceCount > 1:
        raise UnsupportedKindError(
            f"reclaim.auto cannot cover a device group of {group.physicalDeviceCount} physical "
            "devices, since a timeline signal covers only one; use the `vulkan` package directly"
        )
    enabled = _enabled(info)
    added = _device_extensions(physical, instance_version, enabled)
    with _extensions(info, enabled, added):
        return _create_with_feature(create, info)


@contextlib.contextmanager
def own_copy(given: Any) -> Iterator[Any]:
    """A copy of a VkDeviceCreateInfo, and of its queue priorities.

    The binding has already freed the priorities of a queue info that was built inline. Such
    programs work because nothing has reused that memory yet, so read it before we allocate any.
    """
    requests = elements(given[0].pQueueCreateInfos, given[0].queueCreateInfoCount)
    values = [
        elements(each.pQueuePriorities, each.queueCount) if each.pQueuePriorities else None
        for each in requests
    ]
    priorities = [ffi.new("float[]", each) if each else ffi.NULL for each in values]
    copies = ffi.new("VkDeviceQueueCreateInfo[]", requests)
    for copy, array in zip(copies, priorities, strict=True):
        copy.pQueuePriorities = array
    info = ffi.new("VkDeviceCreateInfo *", given[0])
    info.pQueueCreateInfos = copies
    yield info


def _names(properties: Any) -> set[str]:
    return {each.extensionName for each in properties}


def _enabled(info: Any) -> list[bytes]:
    return [*map(ffi.string, elements(info.ppEnabledExtensionNames, info.enabledExtensionCount))]


def _device_extensions(physical: Any, instance_version: Version, enabled: list[bytes]) -> list[str]:
    properties = vk.vkGetPhysicalDeviceProperties(physical)
    version = min(instance_version, version_of(properties.apiVersion))
    if version >= (1, 2):
        return []
    offered = _names(vk.vkEnumerateDeviceExtensionProperties(physical, None))
    if _TIMELINE not in offered:
        raise UnsupportedKindError(
            f"reclaim.auto needs timeline semaphores, but {properties.deviceName} has no "
            f"{_TIMELINE} and runs here as Vulkan {version[0]}.{version[1]}; update its driver, "
            "choose another device, or use the `vulkan` package directly"
        )
    excluded = _EXCLUDES_POOL_ERRORS.encode() in enabled
    if version < (1, 1) and _POOL_ERRORS in offered and not excluded:
        return [_TIMELINE, _POOL_ERRORS]
    return [_TIMELINE]


@contextlib.contextmanager
def _extensions(info: Any, enabled: list[bytes], added: list[str]) -> Iterator[None]:
    names = enabled + [name.encode() for name in added if name.encode() not in enabled]
    strings = [ffi.new("char[]", name) for name in names]
    array = ffi.new("char *[]", strings)
    info.enabledExtensionCount = len(names)
    info.ppEnabledExtensionNames = array
    yield


def _create_with_feature(create: Callable[[], int], info: Any) -> int:
    for structure_type, name in _FEATURE_STRUCTS.items():
        if features := find_in_chain(info, structure_type, name):
            # A second struct is forbidden, and a chain with unknown structs cannot be copied.
            return call_locked(_borrowing_features, _create_with_programs_struct, create, features)
    features = vk.VkPhysicalDeviceTimelineSemaphoreFeatures(timelineSemaphore=True)
    features.pNext = info.pNext
    info.pNext = ffi.addressof(features)
    return create()


def _create_with_programs_struct(create: Callable[[], int], features: Any) -> int:
    before = features.timelineSemaphore
    try:
        features.timelineSemaphore = True
        return create()
    finally:
        features.timelineSemaphore = before
