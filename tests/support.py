"""Helpers that several test modules share."""

import pytest
import vulkan as vk

from reclaim.testing._instance import false_alarms as false_alarms
from reclaim.testing.fixtures import _preferred_device

preferred_device = _preferred_device


def address(handle):
    """A cffi handle or an int, as an int."""
    return int(vk.ffi.cast("uintptr_t", handle))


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
