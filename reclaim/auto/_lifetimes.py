"""The handlers of the commands that create and destroy objects outside pools."""

from typing import Any

from reclaim._core import (
    Call,
    address,
    create_one,
    create_plainly,
    destroy_plainly,
    new_object,
    tick,
)
from reclaim._kinds import Kind
from reclaim._scheduling import end_in_time
from reclaim.auto import _room
from reclaim.auto._allocators import Allocator, check_match, identify
from reclaim.auto._binding import chain, elements, ffi, vk
from reclaim.auto._objects import Device, Object, devices
from reclaim.auto._sites import Site, caller, stacks

_IMPORTED_FROM_HOST = vk.VK_STRUCTURE_TYPE_IMPORT_MEMORY_HOST_POINTER_INFO_EXT
# Such memory ties up something of the system's, such as a file descriptor.
_EXTERNAL = {
    _IMPORTED_FROM_HOST,
    vk.VK_STRUCTURE_TYPE_EXPORT_MEMORY_ALLOCATE_INFO,
    vk.VK_STRUCTURE_TYPE_IMPORT_MEMORY_FD_INFO_KHR,
}
_CUSTOM_BORDERS = vk.VK_BORDER_COLOR_FLOAT_CUSTOM_EXT, vk.VK_BORDER_COLOR_INT_CUSTOM_EXT


class Memory(Object, kinds=[Kind.DEVICE_MEMORY]):
    __slots__ = ("_borrowed",)

    def describe(self, info: Any) -> None:
        self.size = info.allocationSize
        if info.pNext:
            types = {link.sType for link in chain(info)}
            self.scarce = bool(types & _EXTERNAL)
            self._borrowed = _IMPORTED_FROM_HOST in types

    def destroy(self, site: Site) -> None:
        super().destroy(site)
        # The program may release imported host memory as soon as its free returns.
        if self.scarce and self._borrowed and not self.keepers and self.is_pending():
            end_in_time(self.last_uses.values(), self.device.timeout)
            self.hurry(self.allocator or self.device.allocator)


class Sampler(Object, kinds=[Kind.SAMPLER]):
    __slots__ = ()

    def describe(self, info: Any) -> None:
        self.scarce = info.borderColor in _CUSTOM_BORDERS  # A device may allow only 32.


class Micromap(Object, kinds=[Kind.MICROMAP_EXT]):
    __slots__ = ()

    def describe(self, info: Any) -> None:
        self.addressed = tick()  # An acceleration structure refers to it from its build on.


def create(call: Call) -> Any:
    result = create_plainly(call, devices, stacks, _retry)
    return create_generally(call) if result is None else result


def create_generally(call: Call, *, may_repeat: bool = True) -> Any:
    device = devices.get(call.first)
    if device is None:
        return call.run()
    command, site = call.command, caller()
    allocator = None if command.allocator_at is None else identify(call, command.allocator_at)
    if in_effect := allocator or device.allocator:
        in_effect.run(device)
    if command.count_at is not None:
        return _create_several(device, call, site, allocator, may_repeat)
    if command.makes in device.limits and device.dying[command.makes]:
        _room.stay_within_limit(device, command.makes, in_effect)
    return create_one(call, device, site, allocator, _retry if may_repeat else None)


def _retry(device: Device, call: Call, result: int, allocator: Allocator | None) -> int:
    return _room.try_again(device, call, result, allocator or device.allocator, lambda: True)


def _create_several(
    device: Device, call: Call, site: Site, allocator: Allocator | None, may_repeat: bool
) -> Any:
    command, args = call.command, call.args
    kind, count, infos, out = command.makes, *args[command.count_at :][:2], args[-1]
    references = call.objects(device, command.groups)
    made = [new_object(device, kind) for _ in range(count)]
    for index, new in enumerate(made):
        new.describe(infos[index])
    out[0:count] = [ffi.NULL] * count

    def made_none() -> bool:  # A call that fails may have made some, and is then not repeated.
        return may_repeat and not any(elements(out, count))

    result = _room.try_again(device, call, call.run(), allocator or device.allocator, made_none)
    if result != vk.VK_OPERATION_DEFERRED_KHR and not site.in_reclaimer:
        for index, new in enumerate(made):
            if out[index]:
                new.enter(out[index], site, allocator)
                new.link(references[index] if references else ())
    return result


def find_to_destroy(device: Device, call: Call, kind: Kind, handle: Any) -> Any:
    """The object that a destroy means. Raises if that destroy is a mistake for certain."""
    value = address(handle)
    found = device.live[kind].get(value)
    while found is not None and found.is_handed_over():
        found.leave_table(caller())
        found = device.live[kind].get(value)
    if found is not None:
        return found
    for other in list(devices.values()):
        if (found := other.live[kind].get(value)) and found.created:
            name = call.command.name
            parameter = "p" + kind.type_name[2:] + "s" if kind.pool else _parameter(name)
            raise ValueError(
                f"{name}: {found}, created at {found.created.text}, belongs to another device; an "
                "object must be destroyed on the device that created it "
                f"(VUID-{name}-{parameter}-parent)"
            )
    return device.find(call, kind, handle)


def _parameter(command: str) -> str:
    function = getattr(vk, command, None) or getattr(vk, "_wrap_" + command)(None)
    name: str = function.__code__.co_varnames[1]
    return name


def destroy(call: Call) -> Any:
    if destroy_plainly(call, devices, stacks):
        return None
    device, args = devices.get(call.first), call.args
    if device is None or not args[1]:
        return call.run()
    found = find_to_destroy(device, call, call.command.destroys, args[1])
    allocator = identify(call, 2) if len(args) > 2 and args[2] else None
    if found.allocator is not allocator:
        if found.created:
            what = f"{call.command.name}: {found}"
            check_match(found.allocator, allocator, what, found.created.text)
        found.allocator = allocator
    found.end(call.given[1], caller())
    if in_effect := allocator or device.allocator:
        in_effect.run(device)
    elif device.polled and device.retired:
        device.collect()
    return None if len(args) > 2 else vk.VK_SUCCESS  # The one without pAllocator has a result.
