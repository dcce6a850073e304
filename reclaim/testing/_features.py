"""Which extensions and features a headless device enables."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from reclaim._errors import ReclaimError
from reclaim._kinds import Kind
from reclaim.testing._binding import vk
from reclaim.testing._feature_flags import (
    EVENTS_FLAG,
    KIND_FLAGS,
    PORTABILITY_FLAGS,
    VULKAN_12,
    Flag,
    chain_of,
    flags_named,
    is_supported,
)
from reclaim.testing._instance import (
    HEADLESS_SURFACE,
    Instance,
    api_version,
    validation_layer_revision,
)

TIMELINE = "VK_KHR_timeline_semaphore"

_SWAPCHAIN = "VK_KHR_swapchain"
_SWAPCHAIN_MAINTENANCE = "VK_EXT_swapchain_maintenance1"
_ADDRESSES = "VK_KHR_buffer_device_address"
_DYNAMIC_RENDERING = "VK_KHR_dynamic_rendering"
_MAINTENANCE_5 = "VK_KHR_maintenance5"
_PORTABILITY = "VK_KHR_portability_subset"
# Our own features that must move into VkPhysicalDeviceVulkan12Features, if that is in the chain.
_IN_VULKAN_12 = {TIMELINE: "timelineSemaphore", _ADDRESSES: "bufferDeviceAddress"}


class _Extension(NamedTuple):
    core: tuple[int, int] | None = None  # The Vulkan version that promoted it to core.
    # The sType of its feature struct, whose first flag is the extension's main feature. For an
    # extension that provides a kind, see KIND_FLAGS.
    structure_type: int | None = None
    needs: tuple[str, ...] = ()
    # The Vulkan header revision that added it. An older validation layer rejects or breaks it.
    revision: int = 0


# An extension comes after those that it needs.
_ALWAYS = {
    "VK_EXT_validation_cache": _Extension(),
    _PORTABILITY: _Extension(),  # A device that offers it requires it.
}
_MODERN = {
    TIMELINE: _Extension((1, 2), 1000207000),
    "VK_KHR_descriptor_update_template": _Extension((1, 1)),
    "VK_KHR_sampler_ycbcr_conversion": _Extension((1, 1)),
    _ADDRESSES: _Extension((1, 2), 1000257000),
    "VK_EXT_private_data": _Extension((1, 3)),
    "VK_KHR_synchronization2": _Extension((1, 3), 1000314007),
    _DYNAMIC_RENDERING: _Extension((1, 3), 1000044003),
    _MAINTENANCE_5: _Extension(None, 1000470000, (_DYNAMIC_RENDERING,), revision=260),
    "VK_EXT_shader_object": _Extension(needs=(_DYNAMIC_RENDERING,), revision=246),
    "VK_EXT_device_generated_commands": _Extension(
        needs=(_MAINTENANCE_5, _ADDRESSES), revision=296
    ),
}
_PRESENTATION = {
    _SWAPCHAIN: _Extension(needs=(HEADLESS_SURFACE,)),
    _SWAPCHAIN_MAINTENANCE: _Extension(
        None, 1000275000, (_SWAPCHAIN, "VK_EXT_surface_maintenance1"), revision=237
    ),
}
_MAIN_FLAGS = KIND_FLAGS | {
    name: Flag(extension.structure_type)
    for name, extension in (_MODERN | _PRESENTATION).items()
    if extension.structure_type is not None
}


class Features:
    """`extensions` and `chain` are what to give vkCreateDevice."""

    def __init__(
        self,
        instance: Instance,
        physical_device: Any,
        *,
        modern: bool,
        requested: Iterable[str],
        features: Iterable[str] = (),
    ) -> None:
        self._instance = instance
        self._physical_device = physical_device
        self._flagged: dict[str, Flag] = {}  # The main feature of each extension.
        self._without_feature: set[str] = set()  # Extensions whose main feature the device lacks.
        self._newer_than_layer: set[str] = set()
        self.extensions: set[str] = set()
        self.usable = set(instance.extensions)  # Enabled by name, or part of the core.

        properties = vk.vkGetPhysicalDeviceProperties(physical_device)
        version = min(instance.version, api_version(properties.apiVersion))
        self._offered = {
            extension.extensionName
            for layer in (None, *instance.layers)
            for extension in vk.vkEnumerateDeviceExtensionProperties(physical_device, layer)
        }
        layer_revision = validation_layer_revision() if instance.layers else None
        for name, extension in (_ALWAYS | (_MODERN if modern else {}) | _PRESENTATION).items():
            if layer_revision is not None and layer_revision < extension.revision:
                self._newer_than_layer |= {name} & self._offered
                continue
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

        wanted = [self._find_flag(name, version, properties.deviceName) for name in features]
        if any(flag.structure_type == VULKAN_12 for flag in wanted):
            for name in _IN_VULKAN_12.keys() & self._flagged.keys():
                self._flagged[name] = flags_named(_IN_VULKAN_12[name])[0]
        # What an ordinary device always allows is off on a portability device until it is enabled.
        subset = PORTABILITY_FLAGS if _PORTABILITY in self.extensions else []
        self._portable = [flag for flag in subset if is_supported(instance, physical_device, flag)]
        self._structs = chain_of([*self._flagged.values(), *wanted, *self._portable])
        self.chain = vk.ffi.cast("void *", self._structs[-1] if self._structs else 0)

    def missing(self, kind: Kind) -> str | None:
        if feature := self.missing_feature(kind):
            return f"needs {feature}"
        if kind.extension is None or kind.extension in self.usable:
            return None
        if kind is Kind.SWAPCHAIN_KHR and HEADLESS_SURFACE not in self.usable:
            return f"needs {HEADLESS_SURFACE}"
        if kind.extension in self._newer_than_layer:
            return f"needs a validation layer that knows {kind.extension}"
        return f"needs {kind.extension}"

    def missing_feature(self, kind: Kind) -> str | None:
        """The feature that `kind` needs, if the device has its extension but reports it as off."""
        is_subset = _PORTABILITY in self.extensions
        if kind is Kind.EVENT and is_subset and EVENTS_FLAG not in self._portable:
            return f"the events feature of {_PORTABILITY}"
        if kind.extension in self._without_feature:
            return f"the {kind.feature} feature of {kind.extension}"
        return None

    def _enable(self, name: str) -> bool:
        """Add the extension's main feature to the chain; False if the device lacks that."""
        if flag := _MAIN_FLAGS.get(name):
            if not is_supported(self._instance, self._physical_device, flag):
                self._without_feature.add(name)
                return False
            self._flagged[name] = flag
        self.usable.add(name)
        return True

    def _find_flag(self, feature: str, version: tuple[int, int], device_name: str) -> Flag:
        for flag in flags_named(feature):
            is_known = version >= (1, 2) or flag.structure_type != VULKAN_12
            if is_known and is_supported(self._instance, self._physical_device, flag):
                return flag
        raise ReclaimError(
            f"{device_name} lacks the feature {feature!r}; leave it out or choose another device"
        )
