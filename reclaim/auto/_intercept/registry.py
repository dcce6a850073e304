"""Where each command has its handles, from Khronos' registry and the binding's struct layouts.

`registry.json` is generated. A member or parameter has `at` (its name or position), `type`, its
number of `pointers`, where its `length` is, and whether it is `conditional`: ignored in some cases.
A union has a `selector` beside it, and each of its members a `selection` of values. A command has
`addresses` if it is given a device address; `address_types` are structs that give one in a chain.
"""

import functools
import json
import os
import re
from collections.abc import Callable
from typing import Any

from reclaim._kinds import KINDS_BY_TYPE_NAME, Kind
from reclaim.auto._intercept.binding import ffi, vk
from reclaim.auto._native.compiled import Step

Steps = tuple[Step, ...]
_Member = dict[str, Any]

with open(os.path.join(os.path.dirname(__file__), "registry.json"), "rb") as _file:
    TABLE = json.load(_file)
_WORD = 8
_VENDOR = re.compile(r"[A-Z]{2,}$")
_IMAGELESS = 1  # A flag that the binding lacks.
_DESTROYS = {name: kind for kind in Kind for name in kind.commands}
_SAMPLING = {vk.VK_DESCRIPTOR_TYPE_SAMPLER, vk.VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER}

# An ignored pointer may dangle, and the registry does not say when it is ignored. So a conditional
# pointer is followed only by a rule here: the member that decides, and a test of its value.
FOLLOWED_IF: dict[tuple[str, object], tuple[str, Callable[[int], object]] | None] = {
    ("VkDescriptorSetLayoutBinding", "pImmutableSamplers"): (
        "descriptorType",
        _SAMPLING.__contains__,
    ),
    ("VkFramebufferCreateInfo", "pAttachments"): (
        "flags",
        lambda flags: not flags & _IMAGELESS,
    ),
    # These are null or valid.
    ("VkShaderCreateInfoEXT", "pSetLayouts"): None,
    ("vkCmdBeginTransformFeedbackEXT", 3): None,
    ("vkCmdEndTransformFeedbackEXT", 3): None,
}

# A new object names these, but does not use them.
_ANCESTORS = "oldSwapchain", "basePipelineHandle"


class Command:
    """What the handlers need to know of one command."""

    def __init__(self, name: str) -> None:
        self._entry = entry = TABLE["commands"].get(name, {"inputs": []})
        self.name = name
        self.plain_name = _VENDOR.sub("", name)  # Without the vendor's suffix.
        self.destroys = _DESTROYS.get(name)
        made = entry.get("makes", {})
        self.makes = KINDS_BY_TYPE_NAME.get(made.get("type"))
        self.count_at: int | None = made.get("length")  # Of what it makes, if that may be several.
        self.acts: bool = entry.get("action", False)
        self.takes_addresses: bool = entry.get("addresses", False)

    @functools.cached_property
    def steps(self) -> Steps:
        """To all the handles in the arguments after the first."""
        return self._steps(self._entry["inputs"])

    @functools.cached_property
    def groups(self) -> Steps:
        """To a list of handles for each struct that an argument points to."""
        structs = [each for each in self._entry["inputs"] if each["type"] in TABLE["structs"]]
        return self._steps(structs, grouped=True)

    @functools.cached_property
    def allocator_at(self) -> int | None:
        callbacks = ffi.typeof("VkAllocationCallbacks *")
        types = ffi.typeof("PFN_" + self.name).args
        return types.index(callbacks) if callbacks in types else None

    def _steps(self, inputs: list[_Member], *, grouped: bool = False) -> Steps:
        found = (_step(self.name, each, _WORD.__mul__, grouped=grouped) for each in inputs)
        return tuple(filter(None, found))


command_named = functools.cache(Command)


def handle_step(kind: Kind, offset: int = 0) -> Steps:
    return (Step(offset, kind=kind),)


@functools.cache
def struct_type(name: str) -> Any:
    """The binding's type for a struct, by whichever of its names; None if it lacks the struct."""
    for spelling in name, *TABLE["structs"][name].get("aliases", ()):
        try:
            ffi.sizeof(spelling)  # To ask an opaque struct for its fields can abort the process.
        except (ValueError, ffi.error):
            continue
        return ffi.typeof(spelling)
    return None


@functools.cache
def struct_steps(name: str, *, with_chain: bool = True) -> Steps:
    ctype, entry = struct_type(name), TABLE["structs"][name]
    if ctype is None:
        return ()
    if name == "VkWriteDescriptorSet":  # Only a push comes this way, and it ignores dstSet.
        return written_descriptors(grouped=False)
    offset = functools.partial(ffi.offsetof, ctype)
    steps: list[Step | None] = []
    for member in entry["members"]:
        if "selector" in member:
            steps += _union_steps(member, offset)
        elif member["at"] not in _ANCESTORS:
            steps.append(_step(name, member, offset))
    if with_chain and entry.get("chain"):
        steps.append(Step(offset("pNext"), chain=_CHAINED))
    return tuple(filter(None, steps))


def _union_steps(union: _Member, offset: Callable[[Any], int]) -> list[Step]:
    return [
        Step(
            offset(union["at"]),
            inner=(step,),
            when=frozenset(member["selection"]).__contains__,
            when_at=offset(union["selector"]),
        )
        for member in TABLE["structs"][union["type"]]["members"]
        if (step := _step(union["type"], member, lambda _: 0))
    ]


def _step(
    owner: str, member: _Member, offset: Callable[[Any], int], *, grouped: bool = False
) -> Step | None:
    name, conditional = member["type"], member.get("conditional", False)
    pointers = member.get("pointers", 0)
    if pointers and conditional and (owner, member["at"]) not in FOLLOWED_IF:
        return None
    if name in TABLE["structs"]:
        inner = struct_steps(name)
        if not inner:
            return None
        stride = ffi.sizeof(struct_type(name))
    else:
        kind = KINDS_BY_TYPE_NAME.get(name)
        if kind is None or not kind.used_by_gpu:
            return None
        if not pointers:
            return Step(offset(member["at"]), kind=kind, certain=not conditional)
        inner, stride = handle_step(kind), _WORD
    decider, when = FOLLOWED_IF.get((owner, member["at"])) or (None, None)
    return Step(
        offset(member["at"]),
        inner=inner,
        pointers=pointers,
        stride=stride,
        count_at=offset(member["length"]) if "length" in member else -1,
        grouped=grouped,
        when=when,
        when_at=offset(decider) if decider else 0,
    )


# Descriptors: which array holds them, and which of its handles count, depends on their type.

_IMAGE_INFO, _BUFFER_INFO = "VkDescriptorImageInfo", "VkDescriptorBufferInfo"
_VIEW = handle_step(Kind.IMAGE_VIEW, ffi.offsetof(_IMAGE_INFO, "imageView"))
_STRUCTURES = {
    vk.VK_STRUCTURE_TYPE_WRITE_DESCRIPTOR_SET_ACCELERATION_STRUCTURE_KHR: (
        Kind.ACCELERATION_STRUCTURE_KHR
    ),
    vk.VK_STRUCTURE_TYPE_WRITE_DESCRIPTOR_SET_ACCELERATION_STRUCTURE_NV: (
        Kind.ACCELERATION_STRUCTURE_NV
    ),
}
# The member of VkWriteDescriptorSet, the type of its elements, their steps, and descriptor types.
_DESCRIPTOR_ARRAYS: list[tuple[str, str, Steps, set[int]]] = [
    ("pImageInfo", _IMAGE_INFO, handle_step(Kind.SAMPLER), {vk.VK_DESCRIPTOR_TYPE_SAMPLER}),
    (
        "pImageInfo",
        _IMAGE_INFO,
        (Step(0, kind=Kind.SAMPLER, certain=False), *_VIEW),  # An immutable one overrides it.
        {vk.VK_DESCRIPTOR_TYPE_COMBINED_IMAGE_SAMPLER},
    ),
    (
        "pImageInfo",
        _IMAGE_INFO,
        _VIEW,
        {
            vk.VK_DESCRIPTOR_TYPE_SAMPLED_IMAGE,
            vk.VK_DESCRIPTOR_TYPE_STORAGE_IMAGE,
            vk.VK_DESCRIPTOR_TYPE_INPUT_ATTACHMENT,
            vk.VK_DESCRIPTOR_TYPE_SAMPLE_WEIGHT_IMAGE_QCOM,
            vk.VK_DESCRIPTOR_TYPE_BLOCK_MATCH_IMAGE_QCOM,
        },
    ),
    (
        "pBufferInfo",
        _BUFFER_INFO,
        handle_step(Kind.BUFFER),
        {
            vk.VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER,
            vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER,
            vk.VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER_DYNAMIC,
            vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER_DYNAMIC,
        },
    ),
    (
        "pTexelBufferView",
        "VkBufferView",
        handle_step(Kind.BUFFER_VIEW),
        {vk.VK_DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER, vk.VK_DESCRIPTOR_TYPE_STORAGE_TEXEL_BUFFER},
    ),
]
DESCRIPTOR_STEPS: dict[int, Steps] = {
    **{each: steps for _, _, steps, types in _DESCRIPTOR_ARRAYS for each in types},
    vk.VK_DESCRIPTOR_TYPE_ACCELERATION_STRUCTURE_KHR: handle_step(Kind.ACCELERATION_STRUCTURE_KHR),
    vk.VK_DESCRIPTOR_TYPE_ACCELERATION_STRUCTURE_NV: handle_step(Kind.ACCELERATION_STRUCTURE_NV),
}


def array_step(
    struct: str, array: str, count: str, element: str, inner: Steps, **more: Any
) -> Step:
    """To the elements of type `element` that the member `array` of `struct` points to."""
    return Step(
        ffi.offsetof(struct, array),
        inner=inner,
        pointers=1,
        stride=ffi.sizeof(element),
        count_at=ffi.offsetof(struct, count),
        **more,
    )


def written_descriptors(*, grouped: bool) -> Steps:
    """From a VkWriteDescriptorSet to the handles in its descriptors."""
    write = "VkWriteDescriptorSet"
    arrays = [
        array_step(
            write, array, "descriptorCount", element, steps, grouped=grouped,
            when=types.__contains__, when_at=ffi.offsetof(write, "descriptorType"),
        )
        for array, element, steps, types in _DESCRIPTOR_ARRAYS
    ]  # fmt: skip
    chained: dict[int, Steps] = {
        structure_type: (
            array_step(
                kind.type_name.replace("Vk", write), "pAccelerationStructures",
                "accelerationStructureCount", kind.type_name, handle_step(kind), grouped=grouped,
            ),
        )
        for structure_type, kind in _STRUCTURES.items()
    }  # fmt: skip
    return *arrays, Step(ffi.offsetof(write, "pNext"), chain=chained)


_CHAINED: dict[int, Steps] = {}
_CHAINED.update(
    (entry["sType"], steps)
    for name, entry in TABLE["structs"].items()
    if "sType" in entry and (steps := struct_steps(name, with_chain=False))
)
for _type in TABLE["address_types"].values():
    _CHAINED[_type] = *_CHAINED.get(_type, ()), Step(0, is_address=True)
