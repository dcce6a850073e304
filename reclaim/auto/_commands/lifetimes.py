"""The handlers of the commands that create and destroy objects outside pools."""

from functools import partial
from typing import Any

from reclaim._internal_api import end_in_time
from reclaim._kinds import Kind
from reclaim.auto._commands import memory_pressure
from reclaim.auto._intercept.binding import chain, elements, ffi, vk
from reclaim.auto._native.compiled import (
    Call,
    address,
    create_one,
    current_site,
    devices,
    handle_create,
    handle_destroy,
    new_object,
)
from reclaim.auto._report.call_sites import Site
from reclaim.auto._state.allocators import Allocator, check_match, identify
from reclaim.auto._state.device import Device
from reclaim.auto._state.objects import Object

# Any other struct in the chain of an allocation is taken to import or export it.
_PRIVATE_MEMORY = {
    vk.VK_STRUCTURE_TYPE_DEDICATED_ALLOCATION_MEMORY_ALLOCATE_INFO_NV,
    vk.VK_STRUCTURE_TYPE_MEMORY_ALLOCATE_FLAGS_INFO,
    vk.VK_STRUCTURE_TYPE_MEMORY_DEDICATED_ALLOCATE_INFO,
    vk.VK_STRUCTURE_TYPE_MEMORY_OPAQUE_CAPTURE_ADDRESS_ALLOCATE_INFO,
    vk.VK_STRUCTURE_TYPE_MEMORY_PRIORITY_ALLOCATE_INFO_EXT,
}
_IMPORTED_FROM_HOST = vk.VK_STRUCTURE_TYPE_IMPORT_MEMORY_HOST_POINTER_INFO_EXT
_CUSTOM_BORDERS = vk.VK_BORDER_COLOR_FLOAT_CUSTOM_EXT, vk.VK_BORDER_COLOR_INT_CUSTOM_EXT


class Memory(Object, kinds=[Kind.DEVICE_MEMORY]):
    __slots__ = ()

    def describe(self, info: Any) -> None:
        self.size = info.allocationSize
        if not info.pNext:
            return
        types = {link.sType for link in chain(info)}
        if types <= _PRIVATE_MEMORY:
            return
        self.destroy_promptly = True  # It ties up something of the system's, such as a file.
        if _IMPORTED_FROM_HOST in types:
            self.__class__ = HostMemory
        if self.device.deferred_waits:
            self.set_real_wait_reason(
                f"memory that was imported or exported at {current_site().text}"
            )


class HostMemory(Memory):
    """Imported from a host pointer, which the program may release as soon as its free returns."""

    __slots__ = ()

    def retain_or_schedule(self, site: Site) -> None:
        super().retain_or_schedule(site)
        if not self.is_retained and self.is_pending():
            end_in_time(self.unfinished_uses(True), self.device.timeout)
            self.device.poll_queues()
            self.try_destroy_now(self.allocator or self.device.allocator, ignore_possible_uses=True)


class Sampler(Object, kinds=[Kind.SAMPLER]):
    __slots__ = ()

    def describe(self, info: Any) -> None:
        self.destroy_promptly = info.borderColor in _CUSTOM_BORDERS  # A device may allow only 32.


class Micromap(Object, kinds=[Kind.MICROMAP_EXT]):
    __slots__ = ()

    def describe(self, info: Any) -> None:
        self.note_address_taken()  # An acceleration structure refers to it from its build on.


def create_generally(call: Call, *, may_repeat: bool = True) -> Any:
    device = devices.get(call.first)
    if device is None:
        return call.run()
    command, site = call.command, current_site()
    allocator = None if command.allocator_at is None else identify(call, command.allocator_at)
    if in_effect := allocator or device.allocator:
        in_effect.run(device)
    if command.count_at is not None:
        return _create_several(device, call, site, allocator, may_repeat)
    if command.makes in device.limits and device.garbage_by_kind[command.makes]:
        memory_pressure.stay_within_limit(device, command.makes, in_effect)
    return create_one(call, device, site, allocator, _retry if may_repeat else None)


def _retry(device: Device, call: Call, result: int, allocator: Allocator | None) -> int:
    in_effect = allocator or device.allocator
    return memory_pressure.try_again(device, call, result, in_effect, lambda: True)


create = partial(handle_create, create_generally, _retry)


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

    in_effect = allocator or device.allocator
    result = memory_pressure.try_again(device, call, call.run(), in_effect, made_none)
    if result != vk.VK_OPERATION_DEFERRED_KHR:
        for index, new in enumerate(made):
            if out[index]:
                new.enter(out[index], site, allocator)
                new.link(references[index] if references else ())
    return result


def find_to_destroy(device: Device, call: Call, kind: Kind, handle: Any) -> Any:
    """The object that a destroy means. Raises if that destroy is a mistake for certain."""
    value = address(handle)
    found = device.live[kind].get(value)
    while found is not None and found.is_retired_by_program:
        found.leave_table(current_site())
        found = device.live[kind].get(value)
    if found is not None:
        return found
    for other in list(devices.values()):
        if (found := other.live[kind].get(value)) and found.create_site:
            name = call.command.name
            parameter = "p" + kind.type_name[2:] + "s" if kind.pool else _parameter(name)
            raise ValueError(
                f"{name}: {found}, created at {found.create_site.text}, belongs to another "
                "device; an object must be destroyed on the device that created it "
                f"(VUID-{name}-{parameter}-parent)"
            )
    return device.find(call, kind, handle)


def _parameter(command: str) -> str:
    function = getattr(vk, command, None) or getattr(vk, "_wrap_" + command)(None)
    name: str = function.__code__.co_varnames[1]
    return name


def _destroy_generally(call: Call) -> Any:
    device, args = devices.get(call.first), call.args
    if device is None or not args[1]:
        return call.run()
    found = find_to_destroy(device, call, call.command.destroys, args[1])
    allocator = identify(call, 2) if len(args) > 2 and args[2] else None
    if found.allocator is not allocator:
        if found.create_site:
            what = f"{call.command.name}: {found}"
            check_match(found.allocator, allocator, what, found.create_site.text)
        found.allocator = allocator
    found.on_program_destroy(call.given[1], current_site())
    if in_effect := allocator or device.allocator:
        in_effect.run(device)
    elif device.needs_collect and device.retired:
        device.collect()
    return None if len(args) > 2 else vk.VK_SUCCESS  # The one without pAllocator has a result.


destroy = partial(handle_destroy, _destroy_generally)
