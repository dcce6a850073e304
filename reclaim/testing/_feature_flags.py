"""The flags of Vulkan's feature structs: finding one by name, asking for it, and chaining them."""

import collections
import functools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import cffi

from reclaim._kinds import Kind
from reclaim.testing._binding import vk
from reclaim.testing._instance import Instance
from reclaim.testing._spelling import nearest

VULKAN_12 = 51  # The structure type of VkPhysicalDeviceVulkan12Features.
_FEATURES_2 = 1000059000
_FEATURE_STRUCT = re.compile(r"VkPhysicalDevice\w+Features[A-Z]*")
# Each flag of these two is also in a struct of its own, which older devices know as well.
_NOT_NEEDED = "VkPhysicalDeviceVulkan11Features", "VkPhysicalDeviceVulkan13Features"

# The binding lacks some feature structs. Each is sType, pNext and fewer than 64 flags, so this one
# stands in for any of them.
_ffi = cffi.FFI()
_ffi.cdef("typedef struct { int32_t sType; void *pNext; uint32_t flags[64]; } Features;")


class Flag(NamedTuple):
    structure_type: int
    position: int = 0


# Where each `Kind.feature` is, by the kind's extension. The name would not do: the binding lacks
# some of these structs, and two of them have a flag of the same name.
KIND_FLAGS = {
    "VK_AMD_gpa_interface": Flag(1000133000),
    "VK_ARM_data_graph": Flag(1000507006),
    "VK_ARM_shader_instrumentation": Flag(1000607000),
    "VK_ARM_tensors": Flag(1000460009, position=5),
    "VK_EXT_device_generated_commands": Flag(1000572000),
    "VK_EXT_opacity_micromap": Flag(1000396005),
    "VK_EXT_private_data": Flag(1000295000),
    "VK_EXT_shader_object": Flag(1000482000),
    "VK_KHR_acceleration_structure": Flag(1000150013),
    "VK_KHR_pipeline_binary": Flag(1000483000),
    "VK_KHR_sampler_ycbcr_conversion": Flag(1000156004),
    "VK_NV_cuda_kernel_launch": Flag(1000307003),
    "VK_NV_device_generated_commands": Flag(1000277007),
    "VK_NV_optical_flow": Flag(1000464000),
}

# VkPhysicalDevicePortabilitySubsetFeaturesKHR, which the binding lacks too.
PORTABILITY_FLAGS = [Flag(1000163000, position) for position in range(15)]
EVENTS_FLAG = PORTABILITY_FLAGS[1]


def flags_named(feature: str) -> list[Flag]:
    """Those of the core first, then those of KHR, EXT and other extensions."""
    flags = _flags_by_name()
    if feature not in flags:
        meant = nearest(str(feature), flags)
        advice = f"; did you mean {meant!r}?" if meant else ""
        raise ValueError(f"{feature!r} is no member of a VkPhysicalDevice*Features struct{advice}")
    return flags[feature]


def is_supported(instance: Instance, physical_device: Any, flag: Flag) -> bool:
    head = struct = _new_struct(flag.structure_type)
    if flag.structure_type != _FEATURES_2:
        head = _new_struct(_FEATURES_2)
        head.pNext = struct
    query = instance.command("vkGetPhysicalDeviceFeatures2KHR")
    query(physical_device, vk.ffi.cast("VkPhysicalDeviceFeatures2 *", head))
    return bool(struct.flags[flag.position])


def chain_of(flags: Iterable[Flag]) -> list[Any]:
    """Structs with these flags set, each of which points to the one before it."""
    structs: dict[int, Any] = {}
    last = _ffi.NULL
    for flag in flags:
        if flag.structure_type not in structs:
            struct = structs[flag.structure_type] = _new_struct(flag.structure_type)
            struct.pNext, last = last, struct
        structs[flag.structure_type].flags[flag.position] = True
    return list(structs.values())


def _new_struct(structure_type: int) -> Any:
    return _ffi.new("Features *", {"sType": structure_type})


@functools.cache
def _flags_by_name() -> dict[str, list[Flag]]:
    flags = collections.defaultdict(list)
    for position, (name, _) in enumerate(vk.ffi.typeof("VkPhysicalDeviceFeatures").fields):
        flags[name].append(Flag(_FEATURES_2, position))
    names = filter(_FEATURE_STRUCT.fullmatch, vk.ffi.list_types()[1])
    for struct in sorted(set(names) - set(_NOT_NEEDED), key=_preference):
        structure_type = getattr(vk, struct)().sType
        for position, (name, _) in enumerate(vk.ffi.typeof(struct).fields[2:]):
            flags[name].append(Flag(structure_type, position))
    for kind in Kind:
        if kind.extension and kind.feature:
            flag = KIND_FLAGS[kind.extension]
            if flag not in flags[kind.feature]:
                flags[kind.feature].append(flag)
    return dict(flags)


def _preference(struct: str) -> tuple[int, str]:
    endings = "Vulkan12Features", "Features", "KHR", "EXT", ""
    return [struct.endswith(ending) for ending in endings].index(True), struct
