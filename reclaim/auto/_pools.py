"""Command buffers and descriptor sets.

A free needs its pool to itself, which only the program can arrange. So a deferred free runs inside
the program's next allocate, free or reset on that pool.
"""

import threading
from collections.abc import Callable
from typing import Any, cast

from reclaim import AlreadyRetiredError, Kind, Point
from reclaim.auto._backlog import Backlog, reached, wait
from reclaim.auto._binding import Command, Function, address, as_handles, as_pointer, ffi, vk
from reclaim.auto._device import Device, command_buffers, devices, find_device
from reclaim.auto._graph import Recording
from reclaim.auto._objects import Object
from reclaim.auto._summary import Site, caller

_POOL_EXHAUSTED = (
    vk.VkErrorOutOfPoolMemory,
    vk.VkErrorFragmentedPool,
    vk.VkErrorOutOfDeviceMemory,
    vk.VkErrorOutOfHostMemory,
)
_ARRAYS = {kind: ffi.typeof(kind.type_name + "[]") for kind in Kind if kind.pool}
_noting_uses = threading.RLock()


class Child(Object):
    """An object that lives in a pool."""

    __slots__ = ("_freed", "_past_uses", "pool")

    def __init__(self, pool: "Pool", kind: Kind, handle: Any, site: Site) -> None:
        super().__init__(pool.device, kind, handle, None, site)
        self.pool = pool
        self._freed = pool.freed
        self._past_uses: dict[object, Point] = {}
        table = self.device.tables[kind]
        if stale := cast(Child | None, table.live.get(handle)):  # It was freed unseen.
            stale.drop(site)
        table.add(self)
        pool.children.add(self)
        self.link([pool])

    def note_uses(self, points: dict[object, Point]) -> None:
        for queue, point in list(points.items()):
            with _noting_uses:  # Or an older point could replace another thread's newer one.
                if queue not in self._past_uses or self._past_uses[queue].value < point.value:
                    self._past_uses[queue] = point

    def own_uses(self) -> list[Point]:
        """The submits that were seen to use this very object."""
        for user in list(self.users):
            if type(user) is Recording:
                self.note_uses(user.points)
        return list(self._past_uses.values())

    def retire(self, points: list[Point]) -> None:
        if self in self.pool.children:
            self.pool.children.discard(self)
            self.leave()
            self._freed.entries.append((points, self))

    def drop(self, site: Site) -> None:
        """It goes with its pool's reset or destroy, and must not be freed."""
        self.pool.children.discard(self)
        table = self.device.tables[self.kind]
        if table.live.get(self.handle) is self:
            table.remove(self, site)
        self.leave()

    def leave(self) -> None:
        if self.users:
            self.own_uses()
        self.unlink()


class DescriptorSet(Child):
    __slots__ = ("slots",)

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.slots: dict[tuple[int, int], list[Object]] = {}

    def leave(self) -> None:
        self.slots.clear()
        super().leave()


class CommandBuffer(Child):
    __slots__ = ("recording", "secondaries", "secondary")

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.secondary = False
        self.recording: Recording | None = None
        self.secondaries: list[Recording] = []  # Those that its recording executes.
        command_buffers[self.handle] = self

    def reset(self) -> None:
        recording, self.recording = self.recording, None
        if recording is not None:
            self.secondaries = []
            self.note_uses(recording.points)
            self.device.graph.discard(recording)

    def own_uses(self) -> list[Point]:
        if self.recording is not None:
            self.note_uses(self.recording.points)
        return super().own_uses()

    def leave(self) -> None:
        if command_buffers.get(self.handle) is self:
            del command_buffers[self.handle]
        self.reset()
        super().leave()


class Pool(Object):
    __slots__ = ("children", "freed")

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.children: set[Child] = set()
        self.freed: Backlog[Child] = Backlog()

    def destroy(self, site: Site) -> None:
        # Otherwise a primary that can no longer be submitted would keep its own pool.
        for child in list(self.children):
            if isinstance(child, CommandBuffer) and not child.secondary:
                child.reset()
        super().destroy(site)

    def retire(self, points: list[Point]) -> None:
        self.drop_children(self.destroyed or self.created)
        super().retire(points)

    def drop_children(self, site: Site) -> None:
        self.freed = Backlog()  # A child that another thread is just retiring goes to the old one.
        for child in list(self.children):
            child.drop(site)

    def free(self, children: list[Child]) -> None:
        if children:
            kind = children[0].kind
            handles = ffi.new(_ARRAYS[kind], [child.handle for child in children])
            self.device.destroy_command(kind)(
                self.device.handle, self.handle, len(children), handles
            )

    def free_due(self) -> None:
        self.free(self.freed.take_due())

    def free_unused(self) -> None:
        """Give back the room of each freed child whose own work is done, whatever else runs."""
        if self.freed.entries:
            self.free(self.freed.take(lambda child: reached(child.own_uses())))

    def wait_for_freed(self) -> None:
        self._wait([child for _, child in list(self.freed.entries)])
        self.free_unused()

    def give_up_kept(self) -> None:
        self._abandon([child for child in list(self.children) if child.keepers], "freed")
        self.wait_for_freed()

    def prepare_reset(self) -> None:
        """A reset cannot be deferred, so wait for the children that are in flight."""
        children = list(self.children)
        for child in children:
            if isinstance(child, CommandBuffer):
                child.reset()
        if self.device.graph.active:
            self._abandon(children, "reset with its pool")
        if self.device.in_flight():
            self._wait(children + [child for _, child in list(self.freed.entries)])
        if self.kind is Kind.COMMAND_POOL:
            self.free_unused()

    def _abandon(self, children: list[Child], how: str) -> None:
        for child in children:
            if child.users:
                self.device.graph.abandon(child, f"{child}, which was {how}")

    def _wait(self, children: list[Child]) -> None:
        wait([point for child in children for point in child.own_uses()], self.device.timeout)


def _find_pool(device: Device | None, kind: Kind, handle: Any) -> Pool | None:
    return cast(Pool | None, device and device.tables[kind].live.get(handle))


def allocate(command: Command, kind: Kind) -> Function:
    pool_kind = cast(Kind, kind.pool)
    for_sets = kind is Kind.DESCRIPTOR_SET

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        args = command.bind(args, kwargs)
        device = find_device(args[0])
        info = as_pointer(args[1], command.types[1])
        pool = _find_pool(device, pool_kind, info.descriptorPool if for_sets else info.commandPool)
        result = _with_room(pool, lambda: command.function(*args))
        if device is None or not isinstance(result, ffi.CData):
            return result
        site = caller()
        handles = as_pointer(result, command.types[2])
        for index in range(info.descriptorSetCount if for_sets else info.commandBufferCount):
            if pool is None or site.in_reclaimer:
                device.tables[kind].forget(handles[index])
            elif for_sets:
                layout = Kind.DESCRIPTOR_SET_LAYOUT, info.pSetLayouts[index]
                DescriptorSet(pool, kind, handles[index], site).link(device.objects([layout]))
            else:
                CommandBuffer(pool, kind, handles[index], site).secondary = bool(info.level)
        return result

    return wrapper


def _with_room(pool: Pool | None, allocate: Callable[[], Any]) -> Any:
    if pool is not None:
        if allocator := pool.allocator or pool.device.allocator:
            allocator.run(pool.device)
        if pool.kind is Kind.DESCRIPTOR_POOL:
            pool.free_unused()
        else:  # It has no fixed capacity, so wait also for submits that were not seen.
            pool.free_due()
        for relieve in (pool.wait_for_freed, pool.give_up_kept):
            try:
                return allocate()
            except _POOL_EXHAUSTED:
                pass
            relieve()
    return allocate()


def free(command: Command, kind: Kind) -> Function:
    pool_kind = cast(Kind, kind.pool)
    _, pool_type, _, array_type = command.types
    make = DescriptorSet if kind is Kind.DESCRIPTOR_SET else CommandBuffer

    def check(pool: Pool, handles: list[Any]) -> None:
        live = pool.device.tables[kind].live
        listed = set()
        for handle in handles:
            child = cast(Child | None, live.get(handle))
            if child is None:
                pool.device.check_unseen(command, 3, kind, handle)
            elif child.pool is not pool:
                raise ValueError(
                    f"{command.name}: {child}, created at {child.created.text}, belongs to another "
                    "pool; an object must be freed into the pool that it came from "
                    f"(VUID-{command.name}-{command.names[3]}-parent)"
                )
            if handle in listed:
                raise AlreadyRetiredError(
                    f"{command.name}: {kind.type_name} {address(handle):#x} is listed twice; an "
                    "object must be destroyed only once"
                )
            listed.add(handle)

    def wrapper(*args: Any, **kwargs: Any) -> None:
        if kwargs or len(args) != 4:
            args = command.bind(args, kwargs)
        device = devices.get(args[0]) or find_device(args[0])
        pool_handle = as_pointer(args[1], pool_type)
        pool = _find_pool(device, pool_kind, pool_handle)
        if pool is None:
            if device is not None:
                device.check_unseen(command, 1, pool_kind, pool_handle)
            command.function(*args)
            return
        site = caller()
        handles = [each for each in as_handles(args[3], array_type, args[2]) if each]
        check(pool, handles)
        table = pool.device.tables[kind]
        for handle in handles:
            child = table.live.get(handle) or make(pool, kind, handle, site)
            table.remove(child, site)
            child.destroy(site)
        pool.free_due()

    return wrapper


def reset_pool(command: Command) -> Function:
    kind = Kind.COMMAND_POOL if command.name == "vkResetCommandPool" else Kind.DESCRIPTOR_POOL

    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        pool = _find_pool(find_device(args[0]), kind, as_pointer(args[1], command.types[1]))
        if pool is not None:
            pool.prepare_reset()
            if kind is Kind.DESCRIPTOR_POOL:
                pool.drop_children(caller())
        command.function(*args)

    return wrapper
