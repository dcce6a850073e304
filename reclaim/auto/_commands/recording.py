"""The rarer handlers that learn what commands can reach. `_native/recording.pxi` has the rest."""

from functools import partial
from typing import Any

from reclaim._kinds import Kind
from reclaim.auto._intercept.registry import struct_steps
from reclaim.auto._native.compiled import Call, devices, handle_begin
from reclaim.auto._state.device import device_behind


def _adopt(call: Call) -> Any:
    """A command buffer that other code allocated."""
    device = device_behind(call.first)
    if device is None:
        return None
    commands = device.find(call, Kind.COMMAND_BUFFER, call.first)
    device.remember_foreign(commands)
    return commands


begin = partial(handle_begin, _adopt, struct_steps("VkCommandBufferInheritanceInfo"))


def get_address(call: Call) -> Any:
    """A query whose answer lets shaders reach an object that no command names."""
    if device := devices.get(call.first):
        for each in call.objects(device, call.command.steps):
            each.note_address_taken()
            if each.create_site is None:
                device.remember_foreign(each)
    return call.run()
