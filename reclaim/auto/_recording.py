"""The wrappers that learn what a command buffer or an object refers to."""

from typing import Any

from reclaim import Kind
from reclaim.auto._binding import Command, Function, as_pointer, ffi, vk
from reclaim.auto._device import Device, command_buffers, find_device
from reclaim.auto._graph import clock
from reclaim.auto._objects import Object
from reclaim.auto._pools import CommandBuffer
from reclaim.auto._scan import ArgumentScanner, Handles, scan_struct

_COMMAND_BUFFER = ffi.typeof("VkCommandBuffer")
_RUN_SHADERS = frozenset(
    {Kind.PIPELINE, Kind.SHADER_EXT, Kind.ACCELERATION_STRUCTURE_KHR, Kind.MICROMAP_EXT}
)


def find_command_buffer(given: Any) -> CommandBuffer | None:
    return command_buffers.get(given) or command_buffers.get(as_pointer(given, _COMMAND_BUFFER))


def record(commands: CommandBuffer, handles: Handles) -> None:
    """Note that the recording in `commands` uses these objects."""
    recording = commands.recording
    if recording is None:
        return
    used = commands.device.objects(handles)
    recording.link(used)
    for each in used:
        if each.kind in _RUN_SHADERS:
            recording.runs_shaders = True
        elif type(each) is CommandBuffer and each.recording is not None:
            commands.secondaries += [each.recording, *each.secondaries]
            recording.lost = recording.lost or each.recording.lost


def begin(command: Command) -> Function:
    info_type = command.types[1]

    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        command.function(*args)
        if commands := find_command_buffer(args[0]):
            commands.reset()
            info = as_pointer(args[1], info_type)
            once = info.flags & vk.VK_COMMAND_BUFFER_USAGE_ONE_TIME_SUBMIT_BIT
            commands.recording = commands.device.graph.begin(reusable=not once)
            commands.link([commands.recording])
            if commands.secondary:  # A primary's pInheritanceInfo is ignored, and may dangle.
                handles: Handles = []
                scan_struct(info[0], info_type.item, handles)
                record(commands, handles)

    return wrapper


def end(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        command.function(*args)
        if (commands := find_command_buffer(args[0])) and commands.recording is not None:
            commands.recording.ended = next(clock)

    return wrapper


def reset(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        command.function(*args)
        if commands := find_command_buffer(args[0]):
            commands.reset()

    return wrapper


def recorded_command(command: Command) -> Function | None:
    """The wrapper of a vkCmd*, or None if it names no object."""
    scanner = ArgumentScanner(command)
    if not scanner.steps:
        return None
    function, count = command.function, len(command.names)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if kwargs or len(args) != count:
            args = command.bind(args, kwargs)
        args = scanner.prepare(args)
        result = function(*args)
        if commands := find_command_buffer(args[0]):
            record(commands, scanner.scan(args))
        return result

    return wrapper


def link_to_memory(device: Device, handles: Handles) -> None:
    """Note that the objects among `handles` are bound to the memory among them."""
    memory: list[Object] = []
    bound: list[Object] = []
    for each in device.objects(handles):
        if each.kind is Kind.DEVICE_MEMORY:
            memory.append(each)
        elif each.kind is not Kind.SEMAPHORE:
            bound.append(each)
    for each in bound:
        each.link(memory)


def bind_memory(command: Command) -> Function:
    scanner = ArgumentScanner(command)
    last = command.types[-1]
    many = command.names[-2].endswith("Count") and len(scanner.steps) == 1

    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        command.function(*args)
        device = find_device(args[0])
        if device is None:
            return
        if not many:
            link_to_memory(device, scanner.scan(args))
            return
        infos = as_pointer(args[-1], last)
        for index in range(args[-2]):
            handles: Handles = []
            scan_struct(infos[index], last.item, handles)
            link_to_memory(device, handles)

    return wrapper


def get_address(command: Command) -> Function:
    scanner = ArgumentScanner(command)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        args = command.bind(args, kwargs)
        if device := find_device(args[0]):
            for each in device.objects(scanner.scan(args)):
                each.addressed = each.addressed or next(clock)
        return command.function(*args)

    return wrapper
