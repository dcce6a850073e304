"""Helpers that several test modules share."""

import ctypes
import os
import sys
from pathlib import Path

import pytest
import vulkan as vk

from reclaim.testing._instance import false_alarms as false_alarms
from reclaim.testing._instance import without_false_alarms as without_false_alarms
from reclaim.testing.fixtures import _preferred_device

import win32

preferred_device = _preferred_device

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")

# The only reasons for which a test may skip on Windows, apart from a missing Vulkan extension.
needs_fork = pytest.mark.skipif(WINDOWS, reason="POSIX only: fork")
needs_dlopen = pytest.mark.skipif(WINDOWS, reason="POSIX only: dlopen")
needs_dev_zero = pytest.mark.skipif(WINDOWS, reason="POSIX only: /dev/zero")
needs_exported_descriptors = pytest.mark.skipif(WINDOWS, reason="POSIX only: memory as an fd")
needs_bench_shim = pytest.mark.skipif(WINDOWS, reason="POSIX only: the benchmark's C shim")
needs_allocator_calls = pytest.mark.skipif(WINE, reason="Wine ignores pAllocator")
needs_numpy = pytest.mark.skipif(WINE, reason="Wine lacks crealf, which NumPy needs")
needs_loader_variables = pytest.mark.skipif(WINE, reason="Wine ignores the loader's VK_* variables")

windows_only = pytest.mark.skipif(not WINDOWS, reason="Windows only")

# What the advice for each missing part of Vulkan must mention on this system.
REMEDIES = (
    {"loader": "vulkan-1.dll", "driver": "the GPU's maker", "layer": "Vulkan SDK"}
    if WINDOWS
    else {
        "loader": "libvulkan1",
        "driver": "mesa-vulkan-drivers",
        "layer": "vulkan-validationlayers",
    }
)


def thread_count():
    """This process's threads, with those that Python does not know of."""
    return win32.thread_count() if WINDOWS else len(os.listdir("/proc/self/task"))


def open_files():
    """This process's descriptors, or on Windows its sockets, which are what reclaim opens there."""
    return win32.socket_count() if WINDOWS else len(os.listdir("/dev/fd"))


def resident_bytes():
    if WINDOWS:
        return win32.resident_bytes()
    return int(Path("/proc/self/statm").read_bytes().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def address(handle):
    """A cffi handle or an int, as an int."""
    return int(vk.ffi.cast("uintptr_t", handle))


def host_memory_type(gpu):
    """The index of the first memory type that is host-visible and coherent."""
    offered = vk.vkGetPhysicalDeviceMemoryProperties(gpu.physical_device)
    host = vk.VK_MEMORY_PROPERTY_HOST_VISIBLE_BIT | vk.VK_MEMORY_PROPERTY_HOST_COHERENT_BIT
    types = offered.memoryTypes[0 : offered.memoryTypeCount]
    return [each.propertyFlags & host for each in types].index(host)


def require(gpu, *kinds):
    """Skip the test unless the device can make these kinds."""
    for kind in kinds:
        if reason := gpu.missing(kind):
            pytest.skip(f"{kind.type_name} {reason}")


def require_host_import(physical_device):
    """Skip the test unless a buffer can be in imported host memory."""
    host = vk.VK_EXTERNAL_MEMORY_HANDLE_TYPE_HOST_ALLOCATION_BIT_EXT
    info = vk.VkPhysicalDeviceExternalBufferInfo(usage=3, handleType=host)
    found = vk.VkExternalBufferProperties()
    vk.vkGetPhysicalDeviceExternalBufferProperties(physical_device, info, found)
    importable = vk.VK_EXTERNAL_MEMORY_FEATURE_IMPORTABLE_BIT
    if not found.externalMemoryProperties.externalMemoryFeatures & importable:
        pytest.skip("needs buffers that can import by VK_EXT_external_memory_host")


def take_messages(gpu, rule):
    """Remove and return the expected validation messages: those that mention `rule`."""
    taken = [message for message in gpu.messages if rule in message]
    for message in taken:
        gpu.messages.remove(message)
    return taken


def require_bindless(gpu):
    features = vk.VkPhysicalDeviceVulkan12Features()
    vk.vkGetPhysicalDeviceFeatures2(
        gpu.physical_device, vk.VkPhysicalDeviceFeatures2(pNext=features)
    )
    if not features.descriptorBindingStorageBufferUpdateAfterBind:
        pytest.skip("needs descriptor indexing")
