"""The handlers that learn which objects each descriptor set refers to."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

from reclaim._core import Call, Node, SetBase, Step, update_sets
from reclaim._kinds import Kind
from reclaim.auto._binding import elements, ffi, find_in_chain, vk
from reclaim.auto._graph import Uses
from reclaim.auto._objects import Device, Object, devices
from reclaim.auto._pools import NOTHING, Child, command_buffers
from reclaim.auto._recording import record
from reclaim.auto._registry import DESCRIPTOR_STEPS, Steps, handle_step, written_descriptors

_FLAGS = vk.VK_STRUCTURE_TYPE_DESCRIPTOR_SET_LAYOUT_BINDING_FLAGS_CREATE_INFO
_VARIABLE_COUNT = 8
_NO_STARTS: dict[int, int] = {}  # For a layout that other code made.


def _place(struct: str, prefix: str) -> Steps:
    """To a set, a binding and an array element."""
    numbers = (Step(ffi.offsetof(struct, prefix + name)) for name in ("Binding", "ArrayElement"))
    return *handle_step(Kind.DESCRIPTOR_SET, ffi.offsetof(struct, prefix + "Set")), *numbers


def _argument(position: int, struct: str, inner: Steps) -> Steps:
    """To a list for each struct of an array argument, whose count comes just before it."""
    size, at = ffi.sizeof(struct), 8 * position
    return (Step(at, inner=inner, pointers=1, stride=size, count_at=at - 8, grouped=True),)


_WRITE, _COPY = "VkWriteDescriptorSet", "VkCopyDescriptorSet"
_WRITES = _argument(2, _WRITE, (*_place(_WRITE, "dst"), *written_descriptors(grouped=True)))
_COPIES = _argument(
    4,
    _COPY,
    (*_place(_COPY, "src"), *_place(_COPY, "dst"), Step(ffi.offsetof(_COPY, "descriptorCount"))),
)


class SetLayout(Object, kinds=[Kind.DESCRIPTOR_SET_LAYOUT]):
    """Numbers a set's descriptors through all its bindings, since an update runs into the next."""

    starts = _NO_STARTS
    needs: Mapping[int, int] = NOTHING
    bindless_slots: tuple[range, ...] | None = None  # None if other code made it.

    def describe(self, info: Any) -> None:
        self.loose = True  # No shader need use its immutable samplers.
        bindings = elements(info.pBindings, info.bindingCount)
        flags = [0] * len(bindings)
        chained = find_in_chain(info, _FLAGS, "VkDescriptorSetLayoutBindingFlagsCreateInfo")
        if chained and chained.bindingCount:
            flags = elements(chained.pBindingFlags, len(bindings))
        starts, needs, start = {}, Counter[int](), 0
        bindless = []
        for each, flag in sorted(zip(bindings, flags, strict=True), key=lambda x: x[0].binding):
            starts[each.binding] = start
            start += each.descriptorCount
            if flag & ~_VARIABLE_COUNT:
                bindless.append(range(start - each.descriptorCount, start))
            if not flag & _VARIABLE_COUNT:
                needs[each.descriptorType] += each.descriptorCount
        self.starts, self.needs, self.bindless_slots = starts, needs, tuple(bindless)


class DescriptorSet(Child, SetBase, kinds=[Kind.DESCRIPTOR_SET]):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.loose = True

    def describe(self, info: SetLayout) -> None:
        self.starts, self.needs = info.starts, info.needs
        self.loose = info.bindless_slots is None
        if info.bindless_slots:
            self.bindless_slots, self.bindless = info.bindless_slots, Node()
            self.bindless.loose = True
            self.link([self.bindless])

    def read(self, binding: int, element: int, count: int) -> list[list[Object]]:
        first = self.slot(binding, element)
        return [
            [each for each in self.slots.get(slot, ()) if each in self.user_at(slot).uses]
            for slot in range(first, first + count)
        ]

    def unlink(self, in_flight: Uses) -> None:
        self.slots.clear()
        if self.bindless is not None:
            self.bindless.unlink(in_flight)
        super().unlink(in_flight)


class Template(Object, kinds=[Kind.DESCRIPTOR_UPDATE_TEMPLATE]):
    places: tuple[tuple[int, int], ...] = ()  # The binding and element at which each entry begins.
    steps: Steps = ()  # To a list of descriptors for each entry.

    def describe(self, info: Any) -> None:
        entries = elements(info.pDescriptorUpdateEntries, info.descriptorUpdateEntryCount)
        entries = [each for each in entries if each.descriptorType in DESCRIPTOR_STEPS]
        self.places = tuple((each.dstBinding, each.dstArrayElement) for each in entries)
        self.steps = tuple(Step(0, inner=(_entry_step(each),), grouped=True) for each in entries)


def _entry_step(entry: Any) -> Step:
    inner = DESCRIPTOR_STEPS[entry.descriptorType]
    count, stride = entry.descriptorCount, entry.stride
    return Step(entry.offset, inner=inner, count=count, stride=stride, grouped=True)


def _copy(device: Device, call: Call) -> None:
    for source, binding, element, target, *place, count in call.objects(device, _COPIES):
        if source.stale:
            device.graph.refresh(source)
        target.write(*place, source.read(binding, element, count))


update = partial(update_sets, devices, _WRITES, _copy)


def update_with_template(call: Call) -> Any:
    if device := devices.get(call.first):
        target, template = call.objects(device, call.command.steps)
        entries = call.objects_at(device, template.steps, call.args[3])
        for (binding, element), descriptors in zip(template.places, entries, strict=False):
            target.write(binding, element, descriptors)
    return call.run()


def push_with_template(call: Call) -> Any:
    commands = command_buffers.get(call.first)
    if commands is not None and (recording := commands.recording) is not None:
        device, args = commands.device, call.args
        template = call.objects(device, call.command.steps)[0]
        data = args[1][0].pData if len(args) == 2 else args[4]
        for descriptors in call.objects_at(device, template.steps, data):
            for objects in descriptors:
                recording.note(objects)
    return record(call)
