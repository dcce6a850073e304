"""The wrappers that learn which objects each descriptor set refers to."""

from collections.abc import Iterator
from typing import Any, cast

from reclaim import Kind
from reclaim.auto._binding import Command, Function, as_pointer, ffi
from reclaim.auto._device import Device, find_device
from reclaim.auto._objects import Object
from reclaim.auto._pools import DescriptorSet
from reclaim.auto._recording import find_command_buffer, record
from reclaim.auto._scan import DESCRIPTORS, Handles, scan_element, written_descriptors

_Slot = tuple[int, int]  # A binding and an array element.
_DATA = ffi.typeof("void *")


class Template(Object):
    """A descriptor update template."""

    __slots__ = ("_entries",)

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._entries: list[tuple[_Slot, Any, int]] = []

    def describe(self, info: Any) -> None:
        self.track()
        for entry in info.pDescriptorUpdateEntries[0 : info.descriptorUpdateEntryCount]:
            if entry.descriptorType in DESCRIPTORS:
                _, ctype = DESCRIPTORS[entry.descriptorType]
                for index in range(entry.descriptorCount):
                    slot = entry.dstBinding, entry.dstArrayElement + index
                    self._entries.append((slot, ctype, entry.offset + index * entry.stride))

    def descriptors(self, data: Any) -> Iterator[tuple[_Slot, Handles]]:
        start = ffi.cast("char *", data)
        for slot, ctype, offset in self._entries:
            handles: Handles = []
            scan_element(ffi.cast(ctype, start + offset)[0], ctype.item, handles)
            yield slot, handles


def _find_set(device: Device, handle: Any) -> DescriptorSet | None:
    return cast(DescriptorSet | None, device.tables[Kind.DESCRIPTOR_SET].live.get(handle))


def _find_template(device: Device, handle: Any) -> Template | None:
    return cast(Template | None, device.tables[Kind.DESCRIPTOR_UPDATE_TEMPLATE].live.get(handle))


def _write(target: DescriptorSet, slot: _Slot, objects: list[Object]) -> None:
    replaced = target.slots.get(slot)
    if objects == replaced:
        return
    target.slots[slot] = objects
    target.link(objects)
    if replaced:
        target.device.graph.drop_uses(target, replaced)


def _copy(device: Device, copy: Any) -> None:
    source, target = _find_set(device, copy.srcSet), _find_set(device, copy.dstSet)
    if source and target:
        for index in range(copy.descriptorCount):
            objects = source.slots.get((copy.srcBinding, copy.srcArrayElement + index), [])
            remaining = [each for each in objects if each in source.uses]
            _write(target, (copy.dstBinding, copy.dstArrayElement + index), remaining)


def update_sets(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        command.function(*args)
        device = find_device(args[0])
        if device is None:
            return
        writes = as_pointer(args[2], command.types[2])
        for write in (writes[index] for index in range(args[1])):
            if target := _find_set(device, write.dstSet):
                for element, handles in enumerate(
                    written_descriptors(write), write.dstArrayElement
                ):
                    _write(target, (write.dstBinding, element), device.objects(handles))
        for index in range(args[3]):
            _copy(device, as_pointer(args[4], command.types[4])[index])

    return wrapper


def update_set_with_template(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        command.function(*args)
        device = find_device(args[0])
        if device is None:
            return
        target = _find_set(device, as_pointer(args[1], command.types[1]))
        template = _find_template(device, as_pointer(args[2], command.types[2]))
        if target and template:
            for slot, handles in template.descriptors(as_pointer(args[3], _DATA)):
                _write(target, slot, device.objects(handles))

    return wrapper


def push_set_with_template(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        command.function(*args)
        commands = find_command_buffer(args[0])
        if commands is None:
            return
        handle = as_pointer(args[1], command.types[1])
        used: Handles = [
            (Kind.DESCRIPTOR_UPDATE_TEMPLATE, handle),
            (Kind.PIPELINE_LAYOUT, as_pointer(args[2], command.types[2])),
        ]
        if template := _find_template(commands.device, handle):
            for _, handles in template.descriptors(as_pointer(args[4], _DATA)):
                used += handles
        record(commands, used)

    return wrapper
