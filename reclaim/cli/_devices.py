"""Asks the loader what this machine's Vulkan offers."""

import dataclasses
from typing import Any

from reclaim._kinds import Kind
from reclaim.testing._binding import vk
from reclaim.testing._features import TIMELINE, Features
from reclaim.testing._instance import Instance, has_validation_layer

_DEVICE_TYPES = {1: "integrated GPU", 2: "discrete GPU", 3: "virtual GPU", 4: "CPU"}


@dataclasses.dataclass(frozen=True)
class Layer:
    name: str
    api_version: str


@dataclasses.dataclass(frozen=True)
class Device:
    index: int
    name: str
    type: str
    api_version: str
    driver: str | None
    timeline_semaphores: bool
    supported_kinds: list[str]
    missing_kinds: dict[str, str]  # From type name to what it needs.


def loader_version() -> str:
    packed = vk.ffi.new("uint32_t *")
    if not hasattr(vk.lib, "vkEnumerateInstanceVersion"):  # It came with Vulkan 1.1.
        return "1.0.0"
    vk.lib.vkEnumerateInstanceVersion(packed)
    return _version(packed[0])


def layers() -> list[Layer]:
    return [
        Layer(layer.layerName, _version(layer.specVersion))
        for layer in vk.vkEnumerateInstanceLayerProperties()
    ]


def devices(choice: int | str | None) -> list[Device]:
    """All devices, or the chosen one. It is a ReclaimError if there is none."""
    # VK_EXT_validation_cache comes from the validation layer, and not from the driver.
    instance = Instance(validation=has_validation_layer(), version=(1, 3), presentation=False)
    try:
        chosen = instance.pick_device(choice)
        return [
            _describe(instance, index, handle)
            for index, handle in enumerate(vk.vkEnumeratePhysicalDevices(instance.handle))
            if choice is None or handle == chosen
        ]
    finally:
        instance.destroy()


def _describe(instance: Instance, index: int, handle: Any) -> Device:
    properties = vk.vkGetPhysicalDeviceProperties(handle)
    offered = {
        extension.extensionName
        for layer in (None, *instance.layers)
        for extension in vk.vkEnumerateDeviceExtensionProperties(handle, layer)
    }
    requested = offered.intersection(kind.extension for kind in Kind)
    features = Features(instance, handle, modern=True, requested=requested)
    missing = {kind.type_name: needs for kind in Kind if (needs := _needs(features, kind))}
    return Device(
        index=index,
        name=properties.deviceName,
        type=_DEVICE_TYPES.get(properties.deviceType, "other"),
        api_version=_version(properties.apiVersion),
        driver=_driver(instance, handle) if "VK_KHR_driver_properties" in offered else None,
        timeline_semaphores=TIMELINE in features.usable,
        supported_kinds=[kind.type_name for kind in Kind if kind.type_name not in missing],
        missing_kinds=missing,
    )


def _needs(features: Features, kind: Kind) -> str | None:
    if feature := features.missing_feature(kind):
        return feature
    if kind.extension is None or kind.extension in features.usable:
        return None
    return kind.extension + (f" with {kind.feature}" if kind.feature else "")


def _driver(instance: Instance, handle: Any) -> str:
    driver = vk.ffi.new(
        "VkPhysicalDeviceDriverProperties *",
        {"sType": vk.VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_DRIVER_PROPERTIES},
    )
    properties = vk.VkPhysicalDeviceProperties2(pNext=driver)
    instance.command("vkGetPhysicalDeviceProperties2KHR")(handle, vk.ffi.addressof(properties))
    parts = (driver.driverName, driver.driverInfo)
    return " ".join(vk.ffi.string(part).decode(errors="replace") for part in parts).strip()


def _version(packed: int) -> str:
    return f"{(packed >> 22) & 0x7F}.{(packed >> 12) & 0x3FF}.{packed & 0xFFF}"
