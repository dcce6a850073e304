"""The handlers of the commands that create and destroy objects outside pools."""

from typing import Any

from reclaim._core.door import Call, address
from reclaim._kinds import Kind
from reclaim.auto import _room
from reclaim.auto._allocators import check_match, identify
from reclaim.auto._backlog import wait
from reclaim.auto._binding import elements, ffi, find_in_chain, vk
from reclaim.auto._graph import clock
from reclaim.auto._objects import Device, Object, devices
from reclaim.auto._sites import Site, caller
from reclaim.auto._spent import mark_spent

_IMPORT = vk.VK_STRUCTURE_TYPE_IMPORT_MEMORY_HOST_POINTER_INFO_EXT
_CUSTOM_BORDERS = vk.VK_BORDER_COLOR_FLOAT_CUSTOM_EXT, vk.VK_BORDER_COLOR_INT_CUSTOM_EXT


class Memory(Object, kinds=[Kind.DEVICE_MEMORY]):
    def describe(self, info: Any) -> None:
        self.size = info.allocationSize
        if info.pNext and find_in_chain(info, _IMPORT, "VkImportMemoryHostPointerInfoEXT"):
            self.scarce = True

    def destroy(self, site: Site) -> None:
        super().destroy(site)
        # The program may release imported host memory as soon as its free returns.
        if self.scarce and not self.keepers and self.is_pending():
            wait(self.last_uses.values(), self.device.timeout)
            self.hurry(self.allocator or self.device.allocator)


class Sampler(Object, kinds=[Kind.SAMPLER]):
    def describe(self, info: Any) -> None:
        self.scarce = info.borderColor in _CUSTOM_BORDERS  # A device may allow only 32.


class Micromap(Object, kinds=[Kind.MICROMAP_EXT]):
    def describe(self, info: Any) -> None:
        self.addressed = next(clock)  # An acceleration structure refers to it from its build on.


def create(call: Call, *, may_repeat: bool = True) -> Any:
    device = devices.get(call.first)
    if device is None:
        return call.run()
    command, args, site = call.command, call.args, caller()
    kind, count_at = command.makes, command.count_at
    allocator = None if command.allocator_at is None else identify(call, command.allocator_at)
    if in_effect := allocator or device.allocator:
        in_effect.run(device)

    # All is read first: the binding may have freed a nested array that the driver then overwrites.
    make = Object.classes.get(kind, Object)
    made = [make(device, kind) for _ in range(1 if count_at is None else args[count_at])]
    references = device.objects_in(call, command.groups) if command.groups else ()
    if make is not Object and (infos := args[1 if count_at is None else count_at + 1]):
        for index, new in enumerate(made):
            new.describe(infos[index])

    out = args[-1]
    if count_at is None:
        result = _room.create(device, call, in_effect, lambda: may_repeat)
        handles = [out[0]] if result == vk.VK_SUCCESS else []
    else:
        # A call that fails may have made some, and must not then be repeated.
        out[0 : len(made)] = [ffi.NULL] * len(made)
        result = _room.create(
            device, call, in_effect, lambda: may_repeat and not any(elements(out, len(made)))
        )
        handles = elements(out, len(made)) if result != vk.VK_OPERATION_DEFERRED_KHR else []
    if site.in_reclaimer:
        return result
    for index, handle in enumerate(handles):
        if handle:
            new = made[index]
            new.allocator = allocator
            new.enter(handle, site)
            if references:
                new.link(references[index])
    return result


def find_to_destroy(device: Device, call: Call, kind: Kind, handle: Any) -> Any:
    """The object that a destroy means. Raises if that destroy is a mistake for certain."""
    value = address(handle)
    found = device.live[kind].get(value)
    while found is not None and found.resource is not None and found.resource.retired:
        found.leave_table(caller())  # The program gave it to the reclaimer itself.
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


def end(found: Object, given: Any, site: Site) -> None:
    """The program destroys `found`, by the Python object `given`."""
    ending = found.leave_table(site)
    if found.twin is None:  # A program may well keep one Python object for equal handles.
        mark_spent(given, ending)
    if found.created is None:
        site.foreign[ending.type_name] += 1
    found.destroy(site)


def destroy(call: Call) -> Any:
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
    end(found, call.given[1], caller())
    if in_effect := allocator or device.allocator:
        in_effect.run(device)
    elif device.retired and not device.config.background:
        device.collect()
    return None if len(args) > 2 else vk.VK_SUCCESS  # The one without pAllocator has a result.
