"""Finds the Vulkan loader, for the core and for the `vulkan` package, and says what is missing.

On Linux and Windows both ask for the same file name, and the system gives both the same library.
macOS does not search the folders that the Vulkan SDK and Homebrew install into, and a Mac may have
a loader from each. So there we search those folders, and prefer a loader that is already in use.
"""

import ctypes
import importlib
import os
import sys
import threading
from types import ModuleType, SimpleNamespace
from typing import Any

from reclaim._errors import ReclaimError
from reclaim._remedies import NO_DRIVER, NO_LOADER

PORTABILITY = "VK_KHR_portability_enumeration"

_MACOS = sys.platform == "darwin"
_MACOS_NAMES = ("libvulkan.dylib", "libvulkan.1.dylib")  # The binding asks for the first only.
_PREFIX_VARIABLES = ("VULKAN_SDK", "HOMEBREW_PREFIX")
# Homebrew's on Apple silicon; then Homebrew's on Intel, which is also the SDK's system-wide one.
_PREFIXES = ("/opt/homebrew", "/usr/local")

_redirecting = threading.Lock()


def open_loader() -> ctypes.CDLL | None:
    """The loader, or None if there is none. ctypes never unloads it, not even at exit."""
    if not _MACOS:
        return _open_first(["vulkan-1.dll" if sys.platform == "win32" else "libvulkan.so.1"])
    prefixes = [*filter(None, map(os.environ.get, _PREFIX_VARIABLES)), *_PREFIXES]
    paths = [*_bindings_loader(), *_MACOS_NAMES]
    paths += [os.path.join(prefix, "lib", name) for prefix in prefixes for name in _MACOS_NAMES]
    return _open_first(paths, os.RTLD_LOCAL | os.RTLD_NOLOAD) or _open_first(paths)


def import_binding() -> ModuleType:
    """Import `vulkan`. Like a plain import, this raises OSError if there is no loader."""
    try:
        return importlib.import_module("vulkan")
    except OSError:
        # The failed import leaves this submodule behind, and the next import uses it again.
        cache = sys.modules.get("vulkan._vulkancache")
        if not _MACOS or cache is None or (loader := open_loader()) is None:
            raise
    with _redirecting:
        return _import_with(loader._name, cache)


def require_binding() -> ModuleType:
    """Import `vulkan`, or raise a ReclaimError that says how to get a loader."""
    try:
        return import_binding()
    except OSError as error:
        raise ReclaimError(NO_LOADER) from error


def require_driver(vk: Any) -> None:
    """Raise a ReclaimError with the remedy, unless the binding `vk` finds a device."""
    offered = {each.extensionName for each in vk.vkEnumerateInstanceExtensionProperties(None)}
    portability = vk.VK_INSTANCE_CREATE_ENUMERATE_PORTABILITY_BIT_KHR
    info = vk.VkInstanceCreateInfo(
        flags=portability if PORTABILITY in offered else 0,
        ppEnabledExtensionNames=[*offered & {PORTABILITY}],
    )
    instance = create_instance(vk, info)
    try:
        physical_devices(vk, instance)
    finally:
        vk.vkDestroyInstance(instance, None)


def create_instance(vk: Any, info: Any) -> Any:
    try:
        return vk.vkCreateInstance(info, None)
    except vk.VkErrorIncompatibleDriver as error:
        raise ReclaimError(NO_DRIVER) from error
    except vk.VkError as error:
        raise ReclaimError(
            f"vkCreateInstance failed with {type(error).__name__}; "
            "set VK_LOADER_DEBUG=error to see which driver or layer is at fault"
        ) from error


def physical_devices(vk: Any, instance: Any) -> list[Any]:
    """It is a ReclaimError if there is none."""
    try:
        devices = list(vk.vkEnumeratePhysicalDevices(instance))
    except vk.VkErrorInitializationFailed:
        devices = []
    if not devices:
        raise ReclaimError(NO_DRIVER)
    return devices


def _import_with(path: str, cache: Any) -> ModuleType:
    """Import `vulkan`, and make its one call of `cache.ffi.dlopen` open `path`.

    The binding takes no path. Nor does it help to load the file first, since that does not make
    it known by the name that the binding asks for, or to set DYLD_*, which is read only at launch.
    """
    ffi = cache.ffi

    def dlopen(_name: str) -> Any:
        vars(sys.modules["vulkan._vulkan"]).update(ffi=ffi)  # Its later calls need the real one.
        return ffi.dlopen(path)

    try:
        cache.ffi = SimpleNamespace(dlopen=dlopen)
        binding = importlib.import_module("vulkan")
    finally:
        cache.ffi = ffi
    vars(binding).update(_vulkancache=cache)  # Python sets this only when it loads the submodule.
    return binding


def _bindings_loader() -> list[str]:
    """The path of the library that `vulkan` has opened; empty if it is not imported."""
    binding: Any = sys.modules.get("vulkan._vulkan")
    if not hasattr(binding, "lib"):
        return []
    function = int(binding.ffi.cast("uintptr_t", binding.lib.vkGetDeviceProcAddr))
    info = (ctypes.c_char_p * 4)()  # A Dl_info is four pointers, and the first is the path.
    ctypes.CDLL(None).dladdr(ctypes.c_void_p(function), info)
    return [os.fsdecode(info[0])] if info[0] else []


def _open_first(paths: list[str], mode: int = ctypes.DEFAULT_MODE) -> ctypes.CDLL | None:
    for path in paths:
        try:
            return ctypes.CDLL(path, mode)
        except OSError:  # It is missing, or built for another processor.
            continue
    return None
