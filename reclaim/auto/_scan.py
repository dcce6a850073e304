"""Finds the handles in a command's arguments, from the binding's C types."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from reclaim import Kind
from reclaim.auto._binding import Arguments, Command, as_pointer, chain, ffi, kind_of, vk

Handles = list[tuple[Kind, Any]]

_WRITE = ffi.typeof("VkWriteDescriptorSet")
_IMAGE = "pImageInfo", ffi.typeof("VkDescriptorImageInfo *")
_BUFFER = "pBufferInfo", ffi.typeof("VkDescriptorBufferInfo *")
_TEXELS = "pTexelBufferView", ffi.typeof("VkBufferView *")

# For each descriptor type, its array in VkWriteDescriptorSet (None: in the chain) and C type.
DESCRIPTORS: dict[int, tuple[str | None, Any]] = {
    vk.VK_DESCRIPTOR_TYPE_SAMPLER: _IMAGE,
    vk.VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER: _IMAGE,
    vk.VK_DESCRIPTOR_TYPE_SAMPLED_IMAGE: _IMAGE,
    vk.VK_DESCRIPTOR_TYPE_STORAGE_IMAGE: _IMAGE,
    vk.VK_DESCRIPTOR_TYPE_INPUT_ATTACHMENT: _IMAGE,
    vk.VK_DESCRIPTOR_TYPE_SAMPLE_WEIGHT_IMAGE_QCOM: _IMAGE,
    vk.VK_DESCRIPTOR_TYPE_BLOCK_MATCH_IMAGE_QCOM: _IMAGE,
    vk.VK_DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER: _TEXELS,
    vk.VK_DESCRIPTOR_TYPE_STORAGE_TEXEL_BUFFER: _TEXELS,
    vk.VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER: _BUFFER,
    vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER: _BUFFER,
    vk.VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER_DYNAMIC: _BUFFER,
    vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER_DYNAMIC: _BUFFER,
    vk.VK_DESCRIPTOR_TYPE_ACCELERATION_STRUCTURE_KHR: (
        None,
        ffi.typeof("VkAccelerationStructureKHR *"),
    ),
    vk.VK_DESCRIPTOR_TYPE_ACCELERATION_STRUCTURE_NV: (
        None,
        ffi.typeof("VkAccelerationStructureNV *"),
    ),
}


class Step(NamedTuple):
    """A field or parameter that leads to handles."""

    name: str
    ctype: Any
    kind: Kind | None
    """The kind of the handles, or None if it leads to structs."""
    pointer: bool
    length: str | None
    """The field or parameter that gives a pointer's length. Without one, the length is 1."""


def _steps(members: Iterable[tuple[str, Any]], *, all_structs: bool = False) -> tuple[Step, ...]:
    steps = []
    count = None
    for name, ctype in members:
        if name.endswith("Count"):
            count = name
        pointer = ctype.kind == "pointer" and not ctype.cname.endswith("_T *")
        target = ctype.item if pointer else ctype
        kind = kind_of(target)
        if kind is None:
            if target.kind != "struct" or name == "pNext":
                continue
            if not (struct_steps(target) or (all_structs and _is_extensible(target))):
                continue
        elif not kind.used_by_gpu or kind is Kind.SWAPCHAIN_KHR:  # Nothing can keep these.
            continue
        # The C types do not say which pointers are arrays, but Vulkan names those in the plural.
        plural = pointer and (name.endswith("s") or name == "pBindInfo")
        steps.append(Step(name, ctype, kind, pointer, count if plural else None))
    return tuple(steps)


def _fields(struct: Any) -> list[tuple[str, Any]]:
    try:
        ffi.sizeof(struct)
    except (ValueError, ffi.error):  # Opaque. To ask for its fields can abort the process.
        return []
    return [(name, field.type) for name, field in struct.fields]


@functools.cache
def struct_steps(ctype: Any) -> tuple[Step, ...]:
    return _steps(_fields(ctype))


@functools.cache
def _is_extensible(ctype: Any) -> bool:
    return any(name == "pNext" for name, _ in _fields(ctype))


@functools.cache
def _struct_names() -> dict[int, str]:
    return {
        function.__defaults__[0]: name
        for name, function in vars(vk).items()
        if name.startswith("Vk")
        and hasattr(function, "__code__")
        and function.__code__.co_varnames[:1] == ("sType",)
    }


@functools.cache
def _chained_type(structure_type: int) -> Any:
    try:
        return ffi.typeof(_struct_names()[structure_type] + " *")
    except (KeyError, ffi.error):  # Newer than the binding, or of another platform.
        return None


def scan_element(element: Any, ctype: Any, found: Handles) -> None:
    """Add the handles in `element`, a handle or struct of type `ctype`, but not in its chain."""
    if ctype is _WRITE:
        for descriptor in written_descriptors(element):
            found += descriptor
    elif ctype.kind == "pointer":
        if (kind := kind_of(ctype)) is not None:
            found.append((kind, element))
    else:
        for name, field_type, kind, pointer, count in struct_steps(ctype):
            value = getattr(element, name)
            if not pointer:
                if kind is None:
                    scan_element(value, field_type, found)
                else:
                    found.append((kind, value))
            elif value:
                for index in range(getattr(element, count) if count else 1):
                    scan_element(value[index], field_type.item, found)


def scan_struct(struct: Any, ctype: Any, found: Handles) -> None:
    """Add the handles in `struct` and in its pNext chain."""
    scan_element(struct, ctype, found)
    if _is_extensible(ctype) and struct.pNext:
        for link in chain(struct):
            if (link_type := _chained_type(link.sType)) is not None:
                scan_element(ffi.cast(link_type, link), link_type.item, found)


def written_descriptors(write: Any) -> Iterator[Handles]:
    """The handles in each descriptor of a VkWriteDescriptorSet."""
    field, ctype = DESCRIPTORS.get(write.descriptorType, (None, None))
    if field is not None:
        array = getattr(write, field)
        for index in range(write.descriptorCount if array else 0):
            found: Handles = []
            scan_element(array[index], ctype.item, found)
            yield found
        return
    for link in chain(write):
        if (link_type := _chained_type(link.sType)) is not None:
            found = []
            scan_element(ffi.cast(link_type, link), link_type.item, found)
            yield from ([each] for each in found)


class ArgumentScanner:
    """Finds the handles in the arguments of one command, after the first."""

    def __init__(self, command: Command) -> None:
        names = command.names
        members = list(zip(names, command.types, strict=False))[1:]
        self.steps = _steps(members)
        self._plan = [
            (names.index(step.name), step, names.index(step.length) if step.length else None)
            for step in _steps(members, all_structs=True)
        ]

    def prepare(self, args: Arguments) -> Arguments:
        """`args`, with iterators made into lists so that both we and the binding can read them."""
        for index, step, _ in self._plan:
            if step.pointer and hasattr(args[index], "__next__"):
                args = (*args[:index], list(args[index]), *args[index + 1 :])
        return args

    def scan(self, args: Arguments) -> Handles:
        found: Handles = []
        for index, (_, ctype, kind, pointer, _), count_index in self._plan:
            value = as_pointer(args[index], ctype)
            if not value:
                continue
            if kind is not None and not pointer:
                found.append((kind, value))
                continue
            for each in range(1 if count_index is None else args[count_index]):
                if kind is None:
                    scan_struct(value[each], ctype.item, found)
                else:
                    found.append((kind, value[each]))
        return found
