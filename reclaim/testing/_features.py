"""Which extensions and features a headless device enables."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import cffi

from reclaim._errors import ReclaimError
from reclaim._kinds import Kind
from reclaim.testing._binding import vk
from reclaim.testing._instance import HEADLESS_SURFACE, Instance, api_version

TIMELINE = "VK_KHR_timeline_semaphore"

_SWAPCHAIN = "VK_KHR_swapchain"
_SWAPCHAIN_MAINTENANCE = "VK_EXT_swapchain_maintenance1"
_ADDRESSES = "VK_KHR_buffer_device_address"
_DYNAMIC_RENDERING = "VK_KHR_dynamic_rendering"
_MAINTENANCE_5 = "VK_KHR_maintenance5"

# The binding lacks some feature structs. All have this shape, with fewer flags.
_ffi = cffi.FFI()
_ffi.cdef("typedef struct { int32_t sType; void *pNext; uint32_t flags[16]; } Features;")


class _Extension(NamedTuple):
    core: tuple[int, int] | None = None  # The version that took it in.
    structure_type: int | None = None  # Of its feature struct, whose first flag is the main one.
    needs: tuple[str, ...] = ()


# An extension comes after those that it needs.
_ALWAYS = {
    "VK_EXT_validation_cache": _Extension(),
    "VK_KHR_portability_subset": _Extension(),  # A device that offers it requires it.
}
_MODERN = {
    TIMELINE: _Extension((1, 2), 1000207000),
    "VK_KHR_descriptor_update_template": _Extension((1, 1)),
    "VK_KHR_sampler_ycbcr_conversion": _Extension((1, 1), 1000156004),
    _ADDRESSES: _Extension((1, 2), 1000257000),
    "VK_EXT_private_data": _Extension((1, 3), 1000295000),
    "VK_KHR_synchronization2": _Extension((1, 3), 1000314007),
    _DYNAMIC_RENDERING: _Extension((1, 3), 1000044003),
    _MAINTENANCE_5: _Extension(None, 1000470000, (_DYNAMIC_RENDERING,)),
    "VK_EXT_shader_object": _Extension(None, 1000482000, (_DYNAMIC_RENDERING,)),
    "VK_EXT_device_generated_commands": _Extension(None, 1000572000, (_MAINTENANCE_5, _ADDRESSES)),
}
_PRESENTATION = {
    _SWAPCHAIN: _Extension(needs=(HEADLESS_SURFACE,)),
    _SWAPCHAIN_MAINTENANCE: _Extension(
        None, 1000275000, (_SWAPCHAIN, "VK_EXT_surface_maintenance1")
    ),
}
_ON_REQUEST = {
    "VK_KHR_acceleration_structure": _Extension(None, 1000150013),
    "VK_KHR_pipeline_binary": _Extension(None, 1000483000),
    "VK_NV_device_generated_commands": _Extension(None, 1000277007),
}
_KNOWN = _ALWAYS | _MODERN | _PRESENTATION | _ON_REQUEST


class Features:
    """`extensions` and `chain` are what to give vkCreateDevice."""

    def __init__(
        self,
        instance: Instance,
        physical_device: Any,
        *,
        modern: bool,
        requested: Iterable[str],
    ) -> None:
        self._instance = instance
        self._physical_device = physical_device
        self._structs: list[Any] = []
        self._flagged: set[str] = set()
        self.extensions: set[str] = set()
        self.usable = set(instance.extensions)  # Enabled by name, or part of the core.
        self.chain = vk.ffi.NULL

        properties = vk.vkGetPhysicalDeviceProperties(physical_device)
        version = min(instance.version, api_version(properties.apiVersion))
        self._offered = {
            extension.extensionName
            for layer in (None, *instance.layers)
            for extension in vk.vkEnumerateDeviceExtensionProperties(physical_device, layer)
        }
        for name, extension in (_ALWAYS | (_MODERN if modern else {}) | _PRESENTATION).items():
            in_core = extension.core is not None and version >= extension.core
            # Older devices get timelines alone: the other extensions have more prerequisites there.
            by_name = name in self._offered and (extension.core is None or name == TIMELINE)
            possible = (in_core or by_name) and self.usable.issuperset(extension.needs)
            if possible and self._enable(name) and not in_core:
                self.extensions.add(name)
        for name in requested:
            if name not in self._offered:
                raise ReclaimError(
                    f"{properties.deviceName} lacks the extension {name!r}; "
                    "leave it out or choose another device"
                )
            self._enable(name)
            self.extensions.add(name)

    def missing(self, kind: Kind) -> str | None:
        if kind.extension is None:
            return None
        if kind.extension in self.usable:
            if kind.feature is None or kind.extension in self._flagged:
                return None
            return f"needs the {kind.feature} feature of {kind.extension}"
        if kind is Kind.SWAPCHAIN_KHR and HEADLESS_SURFACE not in self.usable:
            return f"needs {HEADLESS_SURFACE}"
        return f"needs {kind.extension}"

    def _enable(self, name: str) -> bool:
        """Add the extension's main feature to the chain; False if the device lacks that."""
        structure_type = _KNOWN.get(name, _Extension()).structure_type
        if structure_type is not None and name not in self._flagged:
            if not self._supports(structure_type):
                return False
            struct = _feature_struct(structure_type)
            struct.pNext = self.chain
            struct.flags[0] = True
            self._structs.append(struct)
            self._flagged.add(name)
            self.chain = vk.ffi.cast("void *", struct)
        self.usable.add(name)
        return True

    def _supports(self, structure_type: int) -> bool:
        struct = _feature_struct(structure_type)
        features = vk.VkPhysicalDeviceFeatures2(pNext=vk.ffi.cast("void *", struct))
        query = self._instance.command("vkGetPhysicalDeviceFeatures2KHR")
        query(self._physical_device, vk.ffi.addressof(features))
        return bool(struct.flags[0])


def _feature_struct(structure_type: int) -> Any:
    return _ffi.new("Features *", {"sType": structure_type})
