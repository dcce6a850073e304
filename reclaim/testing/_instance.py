"""A VkInstance that collects validation messages, and the choice of its physical device."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from reclaim._errors import ReclaimError
from reclaim._loader import PORTABILITY, create_instance, physical_devices
from reclaim._remedies import GET_LAYER
from reclaim.testing._binding import address, vk

VALIDATION_LAYER = "VK_LAYER_KHRONOS_validation"
HEADLESS_SURFACE = "VK_EXT_headless_surface"

_DEBUG_UTILS = "VK_EXT_debug_utils"
_PROPERTIES_2 = "VK_KHR_get_physical_device_properties2"
_SURFACE_EXTENSIONS = {
    "VK_KHR_surface",
    HEADLESS_SURFACE,
    "VK_KHR_get_surface_capabilities2",
    "VK_EXT_surface_maintenance1",
}

on_message: list[Callable[[str], object]] = []
"""These get each message of every instance as it comes, before the driver can crash."""
_message_lists: dict[int, list[str]] = {}
_message_list_keys = itertools.count(1)


def api_version(packed: int) -> tuple[int, int]:
    return (packed >> 22) & 0x7F, (packed >> 12) & 0x3FF


def has_validation_layer() -> bool:
    return validation_layer_revision() is not None


def validation_layer_revision() -> int | None:
    """The last part of its version, which counts Vulkan's revisions: 309 for 1.4.309."""
    for layer in vk.vkEnumerateInstanceLayerProperties():
        if layer.layerName == VALIDATION_LAYER:
            return int(layer.specVersion) & 0xFFF
    return None


@functools.cache
def false_alarms() -> tuple[str, ...]:
    """What a 1.3 layer reports once a signal has skipped a value that a thread waited for."""
    for layer in vk.vkEnumerateInstanceLayerProperties():
        if layer.layerName == VALIDATION_LAYER and api_version(layer.specVersion) <= (1, 3):
            return "VUID-VkSemaphoreSignalInfo-value-03259", "VkSemaphore-state-timeout"
    return ()


def without_false_alarms(messages: Iterable[str]) -> list[str]:
    """The validation messages that are not among this layer version's `false_alarms`."""
    return [text for text in messages if not any(rule in text for rule in false_alarms())]


@functools.cache
def _message_callback() -> Any:
    # The binding's own trampoline serves one messenger only. This one finds the instance's list of
    # messages through the user pointer, and is never freed.
    def receive(severity: int, types: int, data: Any, key: Any) -> int:
        text = vk.ffi.string(data.pMessage).decode(errors="replace")
        rule = vk.ffi.string(data.pMessageIdName).decode() if data.pMessageIdName else ""
        message = text if rule in text else f"[ {rule} ] {text}"
        _message_lists[address(key)].append(message)
        for listener in on_message:
            listener(message)
        return 0

    return vk.ffi.callback("PFN_vkDebugUtilsMessengerCallbackEXT", receive)


class Instance:
    def __init__(self, *, validation: bool, version: tuple[int, int], presentation: bool) -> None:
        self.messages: list[str] = []
        self.version = min(version, _loader_version())
        self.layers = [VALIDATION_LAYER] if validation else []
        if validation and not has_validation_layer():
            raise ReclaimError(
                f"the layer {VALIDATION_LAYER} was not found; install it ({GET_LAYER})"
            )
        offered = {
            extension.extensionName
            for layer in (None, *self.layers)
            for extension in vk.vkEnumerateInstanceExtensionProperties(layer)
        }
        wanted = {_DEBUG_UTILS, PORTABILITY, _PROPERTIES_2}
        if presentation and HEADLESS_SURFACE in offered:
            wanted |= _SURFACE_EXTENSIONS
        self.extensions = wanted & offered

        self._message_list_key = next(_message_list_keys)
        _message_lists[self._message_list_key] = self.messages
        messenger_info = self._messenger_info() if validation else None
        try:
            self.handle = self._create(messenger_info)
        except BaseException:
            del _message_lists[self._message_list_key]
            raise
        self._messenger = None
        if validation:
            create = self.command("vkCreateDebugUtilsMessengerEXT")
            self._messenger = create(self.handle, messenger_info, None)

    def command(self, name: str) -> Any:
        return vk.vkGetInstanceProcAddr(self.handle, name)

    def pick_device(self, choice: int | str | None) -> Any:
        devices = physical_devices(vk, self.handle)
        names = [vk.vkGetPhysicalDeviceProperties(device).deviceName for device in devices]
        for index, name in enumerate(names):
            if choice in (None, index):
                return devices[index]
            if isinstance(choice, str) and choice.casefold() in name.casefold():
                return devices[index]
        listing = ", ".join(f"{index}: {name}" for index, name in enumerate(names))
        raise ReclaimError(
            f"no Vulkan device matches {choice!r}; give an index or part of a name from {listing}"
        )

    def destroy(self) -> None:
        if self._messenger is not None:
            self.command("vkDestroyDebugUtilsMessengerEXT")(self.handle, self._messenger, None)
        vk.vkDestroyInstance(self.handle, None)
        del _message_lists[self._message_list_key]

    def _messenger_info(self) -> Any:
        info = vk.VkDebugUtilsMessengerCreateInfoEXT(
            messageSeverity=vk.VK_DEBUG_UTILS_MESSAGE_SEVERITY_WARNING_BIT_EXT
            | vk.VK_DEBUG_UTILS_MESSAGE_SEVERITY_ERROR_BIT_EXT,
            messageType=vk.VK_DEBUG_UTILS_MESSAGE_TYPE_VALIDATION_BIT_EXT,
        )
        info.pfnUserCallback = _message_callback()
        info.pUserData = vk.ffi.cast("void *", self._message_list_key)
        return info

    def _create(self, messenger_info: Any) -> Any:
        application = vk.VkApplicationInfo(apiVersion=vk.VK_MAKE_VERSION(*self.version, 0))
        portability = vk.VK_INSTANCE_CREATE_ENUMERATE_PORTABILITY_BIT_KHR
        info = vk.VkInstanceCreateInfo(
            pNext=messenger_info,  # Hears what vkCreateInstance and vkDestroyInstance report.
            flags=portability if PORTABILITY in self.extensions else 0,
            pApplicationInfo=application,
            ppEnabledLayerNames=self.layers,
            ppEnabledExtensionNames=sorted(self.extensions),
        )
        return create_instance(vk, info)


def _loader_version() -> tuple[int, int]:
    packed = vk.ffi.new("uint32_t *")
    try:
        vk.lib.vkEnumerateInstanceVersion(packed)
    except AttributeError:  # The command came with Vulkan 1.1.
        return 1, 0
    return api_version(packed[0])
