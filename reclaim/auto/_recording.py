"""The handlers that learn what a command buffer or an object refers to."""

from typing import Any

from reclaim._core import Call, tick
from reclaim._kinds import Kind
from reclaim.auto._binding import vk
from reclaim.auto._objects import device_behind, devices
from reclaim.auto._pools import CommandBuffer, command_buffers
from reclaim.auto._registry import struct_steps


def record(call: Call) -> Any:
    """Any vkCmd* that names an object or does work."""
    commands = command_buffers.get(call.first)
    if commands is not None and (recording := commands.recording) is not None:
        command = call.command
        if command.takes_addresses:
            recording.follows_addresses = True
        recording.note(call.objects(commands.device, command.steps))
    return call.run()


def end(call: Call) -> Any:
    commands = command_buffers.get(call.first)
    if commands is not None and (recording := commands.recording) is not None:
        recording.note([])
        recording.is_ended = True
    return call.run()


def execute(call: Call) -> Any:
    commands = command_buffers.get(call.first)
    if commands is not None and (recording := commands.recording) is not None:
        for each in call.objects(commands.device, call.command.steps):
            if each.recording is None:
                recording.is_opaque = True
                continue
            recording.secondaries.append(each.recording)
            recording.lost = recording.lost or each.recording.lost
    return record(call)


def begin(call: Call) -> Any:
    commands = command_buffers.get(call.first) or _adopt(call)
    if commands is None or not call.args[1]:
        return call.run()
    device, info = commands.device, call.args[1][0]
    once = info.flags & vk.VK_COMMAND_BUFFER_USAGE_ONE_TIME_SUBMIT_BIT
    inherited = []
    if commands.secondary:  # A primary's pInheritanceInfo is ignored, and may dangle.
        steps = struct_steps("VkCommandBufferInheritanceInfo")
        inherited = call.objects_at(device, steps, info.pInheritanceInfo)
    result = call.run()
    commands.reset()
    if result == vk.VK_SUCCESS:
        commands.recording = device.graph.begin(f"unsubmitted {commands}", reusable=not once)
        commands.link([commands.recording])
        commands.recording.note(inherited)
    return result


def _adopt(call: Call) -> CommandBuffer | None:
    """A command buffer that other code allocated."""
    device = device_behind(call.first)
    if device is None:
        return None
    commands: CommandBuffer = device.find(call, Kind.COMMAND_BUFFER, call.first)
    device.pin(commands)
    command_buffers[call.first] = commands
    return commands


def reset(call: Call) -> Any:
    result = call.run()
    if commands := command_buffers.get(call.first):
        commands.reset()
    return result


def bind(call: Call) -> Any:
    """vkBind*: the first object, or the first in each struct, is bound to the others."""
    device, command = devices.get(call.first), call.command
    if device is None:
        return call.run()
    if command.steps[0].kind is None:
        groups = call.objects(device, command.groups)
    else:
        groups = [call.objects(device, command.steps)]
    result = call.run()
    for group in filter(None, groups):  # Also after a failure, which may have bound some.
        group[0].link(group[1:])
    return result


def get_address(call: Call) -> Any:
    """A query whose answer lets shaders reach an object that no command names."""
    if device := devices.get(call.first):
        for each in call.objects(device, call.command.steps):
            each.addressed = each.addressed or tick()
            if each.created is None:
                device.pin(each)
    return call.run()
