"""The handlers that learn which objects each descriptor set refers to."""

from collections import Counter
from functools import partial
from typing import Any

from reclaim._kinds import Kind
from reclaim.auto._commands.pools import Child
from reclaim.auto._intercept.binding import elements, ffi, find_in_chain, vk
from reclaim.auto._intercept.registry import (
    DESCRIPTOR_STEPS,
    Steps,
    handle_step,
    written_descriptors,
)
from reclaim.auto._native.compiled import (
    Call,
    SetBase,
    Step,
    devices,
    handle_command,
    handle_update,
    note_pushed_descriptors,
)
from reclaim.auto._state.device import Device
from reclaim.auto._state.objects import Object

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
    needs: tuple[tuple[int, int], ...] = ()  # Descriptor types, each with a count.
    bindless: tuple[range, ...] | None = None  # Ranges of slots. None if other code made it.

    def describe(self, info: Any) -> None:
        bindings = elements(info.pBindings, info.bindingCount)
        # No shader need use its immutable samplers.
        self.uses_are_optional = any(each.pImmutableSamplers for each in bindings)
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
        self.starts, self.needs, self.bindless = starts, tuple(needs.items()), tuple(bindless)


class DescriptorSet(Child, SetBase, kinds=[Kind.DESCRIPTOR_SET]):
    __slots__ = ()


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


update = partial(handle_update, _WRITES, _COPIES)


def update_with_template(call: Call) -> Any:
    if device := devices.get(call.first):
        target, template = call.objects(device, call.command.steps)
        entries = call.objects_at(device, template.steps, call.args[3])
        for (binding, element), descriptors in zip(template.places, entries, strict=False):
            target.write(binding, element, descriptors)
    return call.run()


def push_with_template(call: Call) -> Any:
    note_pushed_descriptors(_pushed_descriptors, call)
    return handle_command(call)


def _pushed_descriptors(device: Device, call: Call) -> list[Object]:
    template, args = call.objects(device, call.command.steps)[0], call.args
    data = args[1][0].pData if len(args) == 2 else args[4]
    entries = call.objects_at(device, template.steps, data)
    return [each for descriptors in entries for objects in descriptors for each in objects]
