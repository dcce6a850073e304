"""Helpers that several test modules share."""

import functools
import os

import pytest
import vulkan as vk

from reclaim import ReclaimError
from reclaim.cli import _devices
from reclaim.testing import HeadlessDevice


def address(handle):
    """A cffi handle or an int, as an int."""
    return int(vk.ffi.cast("uintptr_t", handle))


@functools.cache
def preferred_device():
    """The `device` for tests: RECLAIM_TEST_DEVICE, else lavapipe, else the first one."""
    if choice := os.environ.get("RECLAIM_TEST_DEVICE"):
        return int(choice) if choice.isdecimal() else choice
    try:
        HeadlessDevice(validation=False, device="llvmpipe").close()
    except ReclaimError:
        return 0
    return "llvmpipe"


@functools.cache
def false_alarms():
    """What an old layer reports once a signal has skipped a value that a thread waited for."""
    for layer in _devices.layers():
        if layer.name.endswith("KHRONOS_validation") and layer.api_version.startswith("1.3."):
            return "VUID-VkSemaphoreSignalInfo-value-03259", "VkSemaphore-state-timeout"
    return ()


def require(gpu, *kinds):
    """Skip the test unless the device can make these kinds."""
    for kind in kinds:
        if reason := gpu.missing(kind):
            pytest.skip(f"{kind.type_name} {reason}")


def take_messages(gpu, rule):
    """Remove and return the expected validation messages: those that mention `rule`."""
    taken = [message for message in gpu.messages if rule in message]
    for message in taken:
        gpu.messages.remove(message)
    return taken
