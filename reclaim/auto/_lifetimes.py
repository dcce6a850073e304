"""The wrappers of every command that creates or destroys one of the kinds."""

from collections.abc import Callable
from typing import Any

from reclaim import Kind, Point
from reclaim.auto._allocators import Allocator, check_match, identify
from reclaim.auto._backlog import wait
from reclaim.auto._binding import Arguments, Command, Function, as_pointer, ffi, find_in_chain, vk
from reclaim.auto._descriptors import Template
from reclaim.auto._device import Device, devices, find_device
from reclaim.auto._objects import Object
from reclaim.auto._pools import Pool
from reclaim.auto._queues import Fence
from reclaim.auto._scan import Handles, scan_struct
from reclaim.auto._summary import Site, caller
from reclaim.auto._swapchains import Swapchain, finish_late_swapchains

_EXHAUSTED = vk.VkErrorOutOfDeviceMemory, vk.VkErrorOutOfHostMemory, vk.VkErrorTooManyObjects


class Memory(Object):
    __slots__ = ("_borrowed",)

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._borrowed = False

    def describe(self, info: Any) -> None:
        self.track(info.allocationSize)
        imported = vk.VK_STRUCTURE_TYPE_IMPORT_MEMORY_HOST_POINTER_INFO_EXT
        self._borrowed = bool(find_in_chain(info, imported, "VkImportMemoryHostPointerInfoEXT"))

    def finish(self) -> None:
        self._borrowed = False  # Its free has returned, so a wait would only block another call.
        super().finish()

    def retire(self, points: list[Point]) -> None:
        # The program may release the host memory behind it as soon as its free returns.
        if self._borrowed and wait(points, self.device.timeout):
            self.unlink()
            if self.resource is not None:
                self.resource.detach()
            self.destroy_now()
        else:
            super().retire(points)


_CLASSES: dict[Kind, type[Object]] = {
    Kind.COMMAND_POOL: Pool,
    Kind.DESCRIPTOR_POOL: Pool,
    Kind.DESCRIPTOR_UPDATE_TEMPLATE: Template,
    Kind.DEVICE_MEMORY: Memory,
    Kind.FENCE: Fence,
    Kind.SWAPCHAIN_KHR: Swapchain,
}


def create(command: Command, kind: Kind) -> Function:
    names = command.names
    make = _CLASSES.get(kind, Object)
    allocator_index = names.index("pAllocator") if "pAllocator" in names else None
    count_index = next((i for i, name in enumerate(names) if name.endswith("Count")), None)
    info_index = next((i for i, name in enumerate(names) if "Info" in name and name[0] == "p"), 0)
    info_type, out_type = command.types[info_index], command.types[-1]

    def made(args: Arguments, result: Any) -> list[Any]:
        out = args[-1] or result
        if not isinstance(out, ffi.CData):
            return []
        if not args[-1] and count_index is None:
            return [out]
        array = as_pointer(out, out_type)
        return [array[i] for i in range(1 if count_index is None else args[count_index])]

    def record(device: Device, args: Arguments, result: Any, *rest: Any) -> None:
        infos = as_pointer(args[info_index], info_type) if info_index else None
        for index, handle in enumerate(made(args, result)):
            if not handle:
                continue
            new = make(device, kind, handle, *rest)
            new.describe(infos and infos[index])
            device.tables[kind].add(new)
            if infos:
                handles: Handles = []
                scan_struct(infos[index], info_type.item, handles)
                new.link(device.objects(handles))

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        args = command.bind(args, kwargs)
        device = find_device(args[0])
        if device is None:
            return command.function(*args)
        site = caller()
        allocator = None if allocator_index is None else identify(args[allocator_index])
        if in_effect := allocator or device.allocator:
            in_effect.run(device)
        if kind is Kind.DEVICE_MEMORY:
            device.collect()  # What was just freed goes first, as the program expects.
        elif kind is Kind.SWAPCHAIN_KHR:
            finish_late_swapchains(device)
        result = None
        seen = False
        try:
            result = _with_room(device, in_effect, lambda: command.function(*args))
            # `Reclaimer.create` tracks the object itself.
            if seen := not site.in_reclaimer:
                record(device, args, result, allocator, site)
            return result
        finally:
            if not seen:  # A call that fails may still have made some of its pipelines.
                for handle in made(args, result):
                    device.tables[kind].forget(handle)

    return wrapper


def _with_room(device: Device, allocator: Allocator | None, allocate: Callable[[], Any]) -> Any:
    """`allocate()`, again after each step that returns what the program has already freed."""
    for relieve in (Device.collect, _wait_for_garbage, _give_up_kept_memory):
        try:
            return allocate()
        except _EXHAUSTED:
            pass
        relieve(device)
        if allocator:
            allocator.run(device)
        device.attend()
    return allocate()


def _wait_for_garbage(device: Device) -> None:
    if device.has_allocator_backlog() and not wait(device.in_flight(), device.timeout):
        return
    device.drain()


def _give_up_kept_memory(device: Device) -> None:
    graph = device.graph
    kept = {node for each in list(graph.active) for node in list(each.kept) if type(node) is Memory}
    for memory in kept:
        graph.abandon(memory, f"{memory}, which was freed and then needed for an allocation")
    if kept:
        _wait_for_garbage(device)


def destroy(command: Command, kind: Kind) -> Function:
    make = _CLASSES.get(kind, Object)
    handle_type = command.types[1]

    def find(device: Device, handle: Any, allocator: Allocator | None, site: Site) -> Object:
        found = device.tables[kind].live.get(handle)
        if found is None:
            device.check_unseen(command, 1, kind, handle)
            found = make(device, kind, handle, allocator, site)
            device.tables[kind].add(found)
        return found

    def wrapper(*args: Any, **kwargs: Any) -> None:
        if kwargs or len(args) != 3:
            args = (*command.bind(args, kwargs), None)[:3]  # One command has no pAllocator.
        given_device, handle, given_allocator = args
        device = devices.get(given_device) or find_device(given_device)
        if device is None:
            command.function(*args[: len(command.names)])
            return
        site = caller()
        allocator = None if given_allocator is None else identify(given_allocator)
        table = device.tables[kind]
        found = table.live.get(handle)
        if found is None:
            if not (handle := as_pointer(handle, handle_type)):
                return
            found = find(device, handle, allocator, site)
        if found.allocator is not allocator:
            check_match(found.allocator, allocator, f"{command.name}: {found}", found.created.text)
        table.remove(found, site)
        found.destroy(site)
        if in_effect := allocator or device.allocator:
            in_effect.run(device)
        elif device.polled:
            device.collect()

    return wrapper
