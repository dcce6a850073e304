"""Command buffers and descriptor sets.

A free needs its pool to itself, which only the program can arrange. So a deferred free runs inside
the program's next allocate, free or reset on that pool.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator, Mapping
from time import monotonic
from types import MappingProxyType
from typing import Any

from reclaim._core import Call, address, new_object
from reclaim._errors import (
    VK_ERROR_FRAGMENTED_POOL,
    VK_ERROR_OUT_OF_POOL_MEMORY,
    AlreadyRetiredError,
)
from reclaim._kinds import Kind
from reclaim._scheduling import are_reached, end_in_time, went_with_pool
from reclaim._timeline import Point
from reclaim.auto._allocators import Allocator
from reclaim.auto._binding import elements, vk
from reclaim.auto._graph import NO_USES, Recording, Uses
from reclaim.auto._lifetimes import find_to_destroy
from reclaim.auto._objects import Device, Object, devices
from reclaim.auto._outbox import Outbox
from reclaim.auto._room import OUT_OF_MEMORY, let_go_unused
from reclaim.auto._sites import Site, caller

_EXHAUSTED = OUT_OF_MEMORY | {VK_ERROR_FRAGMENTED_POOL, VK_ERROR_OUT_OF_POOL_MEMORY}
_MOST_FREED = 4096  # Past this, a child waits only for its own work.
NOTHING: Mapping[int, int] = MappingProxyType({})

command_buffers: dict[int, "CommandBuffer"] = {}


class Child(Object):
    """An object that lives in a pool."""

    pool: "Pool | None" = None  # None if other code made it, until it is freed.
    needs: Mapping[int, int] = NOTHING  # By descriptor type.
    seen_uses = NO_USES  # Its `last_uses`, less the work whose commands we did not see.

    def join(self, pool: "Pool") -> None:
        self.pool, self.outbox = pool, pool.freed
        pool.children.add(self)
        self.link([pool])

    def allocated(self, pool: "Pool", handle: Any, site: Site) -> None:
        if stale := self.device.live[self.kind].get(address(handle)):  # It was freed unseen.
            stale.drop(site)
        self.join(pool)
        self.enter(handle, site, None)

    def own_uses(self) -> Uses:
        return self.device.uses_of(self.above())

    def with_unnamed_uses(self, uses: Uses, points: list[Point]) -> Uses:
        self.seen_uses = uses
        return super().with_unnamed_uses(uses, points)

    def retire(self, points: list[Point]) -> None:
        if self.pool is not None and self in self.pool.children:
            with contextlib.suppress(AlreadyRetiredError):  # Another thread has reset its pool.
                super().retire(points)

    def hurry(self, in_effect: Allocator | None = None) -> bool:
        return False

    def forget(self) -> None:
        if self.pool is not None:
            self.pool.children.discard(self)
        super().forget()

    def drop(self, site: Site) -> None:
        """It goes with its pool's reset or destroy, and must not be freed."""
        if self.destroyed is None:
            self.leave_table(site)
        self.unlink(self.own_uses() if self.device.in_flight() else NO_USES)
        self.forget()
        if self.resource is not None:
            went_with_pool(self.resource)


class CommandBuffer(Child, kinds=[Kind.COMMAND_BUFFER]):
    secondary = False
    recording: Recording | None = None

    def reset(self) -> None:
        recording, self.recording = self.recording, None
        if recording is not None:
            uses = recording.last_uses if self.device.in_flight() else NO_USES
            self.device.graph.discard(recording, uses)

    def with_unnamed_uses(self, uses: Uses, points: list[Point]) -> Uses:
        """Each submit through us names it, seen or not; one through the reclaimer does not."""
        self.seen_uses = uses
        return super().with_unnamed_uses(uses, points) if self.device.shared else uses

    def finish(self) -> bool:
        self.reset()
        return super().finish()

    def leave_table(self, site: Site) -> None:
        if command_buffers.get(self.value) is self:
            command_buffers.pop(self.value, None)
        super().leave_table(site)

    def drop(self, site: Site) -> None:
        self.reset()
        super().drop(site)


class Pool(Object, kinds=[Kind.COMMAND_POOL, Kind.DESCRIPTOR_POOL]):
    def __init__(self, device: Device, kind: Kind) -> None:
        super().__init__(device, kind)
        self.children: set[Child] = set()
        self._most_sets: int | None = None
        self._capacity: Counter[int] = Counter()

    @functools.cached_property
    def freed(self) -> Outbox:
        return Outbox(self.device.reclaimer, self.value)

    def describe(self, info: Any) -> None:
        if self.kind is Kind.DESCRIPTOR_POOL:
            self._most_sets = info.maxSets
            for size in elements(info.pPoolSizes, info.poolSizeCount):
                self._capacity[size.type] += size.descriptorCount

    def destroy(self, site: Site) -> None:
        # Otherwise a primary that can no longer be submitted would keep its own pool.
        for child in list(self.children):
            if isinstance(child, CommandBuffer) and not child.secondary:
                child.reset()
        super().destroy(site)

    def finish(self) -> bool:
        self.drop_children(self.destroyed or caller())
        return super().finish()

    def drop_children(self, site: Site) -> None:
        for child in list(self.children):
            child.drop(site)
        self.freed.run()

    def pending(self) -> list[Any]:
        """The children that are freed and not yet gone, oldest first."""
        return [child for child in list(self.freed.members) if child in self.children]

    def free_unused(self) -> None:
        """Give back the room of each freed child whose own work is done, whatever else runs."""
        for child in self.pending():
            if child.is_unused() or (not self.created and are_reached(child.seen_uses.values())):
                child.go_now()
        self.freed.run()

    def make_room(self, wanted: list[Child]) -> Iterator[None]:
        """Yields after each step that frees some children."""
        yield from self._await_freed()
        kept = [child for child in list(self.children) if child.keepers]
        if kept and self.would_fit(wanted, with_freed=False):
            for child in kept:
                self.device.graph.give_up(child, f"{child}, which was freed")
            yield from self._await_freed()

    def _await_freed(self) -> Iterator[None]:
        deadline = monotonic() + self.device.timeout
        # A valid program must not wait for work that only might use a child, for all we saw of it.
        for oldest in self.pending():
            if not end_in_time(oldest.seen_uses.values(), deadline - monotonic()):
                return
            if oldest.go_now():
                yield

    def would_fit(self, wanted: list[Child], *, with_freed: bool) -> bool:
        """Without the freed, whether the bare binding would have room."""
        if self._most_sets is None:
            return False
        sets = wanted + [each for each in list(self.children) if with_freed or not each.destroyed]
        needs: Counter[int] = sum((Counter(each.needs) for each in sets), Counter())
        return len(sets) <= self._most_sets and needs <= self._capacity

    def prepare_reset(self) -> None:
        """A reset cannot be deferred, so wait for the children that are in flight."""
        children = list(self.children)
        for child in children:
            if isinstance(child, CommandBuffer):
                child.reset()
        if self.device.graph.active:
            for child in children:
                if child.users:
                    self.device.graph.give_up(child, f"{child}, which was reset with its pool")
        if self.device.in_flight():
            uses = [each.seen_uses if each.destroyed else each.own_uses() for each in children]
            points = {point for each in uses for point in each.values()}
            end_in_time(points, self.device.timeout)


def allocate(call: Call) -> Any:
    device, (_, info, out) = devices.get(call.first), call.args
    if device is None:
        return call.run()
    kind, site = call.command.makes, caller()
    pool: Pool
    pool, *layouts = call.objects(device, call.command.steps)
    made: list[Any]
    if kind is Kind.DESCRIPTOR_SET:
        made = [new_object(device, kind) for _ in layouts]
        for new, layout in zip(made, layouts, strict=True):
            new.describe(layout)
        if device.debt and (freed := pool.pending()) and not pool.would_fit(made, with_freed=True):
            device.debt.pay_for(freed, "an allocation from a full pool")
        pool.free_unused()
    else:
        made = [CommandBuffer(device, kind) for _ in range(info[0].commandBufferCount)]
        for new in made:
            new.secondary = bool(info[0].level)
        pool.freed.run()  # It has no fixed capacity, so wait also for submits that were not seen.
    if allocator := pool.allocator or device.allocator:
        allocator.run(device)

    result = call.run()
    if result in _EXHAUSTED:
        device.pay_debt("an allocation that ran out of room")
    if result in OUT_OF_MEMORY and device.retired:
        let_go_unused(device, allocator)
        result = call.run()
    if result in _EXHAUSTED:
        for _ in pool.make_room(made):
            if (result := call.run()) not in _EXHAUSTED:
                break
    if result == vk.VK_SUCCESS and not site.in_reclaimer:
        for index, new in enumerate(made):
            new.allocated(pool, out[index], site)
            if layouts:
                new.link([layouts[index]])
            else:
                command_buffers[new.value] = new
    return result


def free(call: Call) -> Any:
    device, (_, pool_handle, count, handles) = devices.get(call.first), call.args
    if device is None:
        return call.run()
    name, kind, site = call.command.name, call.command.destroys, caller()
    pool: Pool = device.find(call, kind.pool, pool_handle)
    listed = call.given[3] if type(call.given[3]) in (list, tuple) else [None] * count
    children: dict[Child, Any] = {}
    for handle, given in zip(elements(handles, count), listed, strict=False):
        if not handle:
            continue
        child = find_to_destroy(device, call, kind, handle)
        if child.created and child.pool.created and child.pool is not pool:
            raise ValueError(
                f"{name}: {child}, created at {child.created.text}, belongs to another pool; an "
                "object must be freed into the pool that it came from "
                f"(VUID-{name}-p{kind.type_name[2:]}s-parent)"
            )
        if child in children:
            raise AlreadyRetiredError(
                f"{name}: {child} is listed twice; an object must be destroyed only once"
            )
        children[child] = given
    for child, given in children.items():
        if child.pool is not pool:
            child.join(pool)
        child.end(given, site)
    # Other code may reset or destroy a pool that it made, and a later free would be a second one.
    if pool.created is None or len(pool.freed.members) > _MOST_FREED:
        pool.free_unused()
        if pool.pending():
            device.pin(pool)
    pool.freed.run()
    return vk.VK_SUCCESS if kind is Kind.DESCRIPTOR_SET else None


def reset_command_pool(call: Call) -> Any:
    if device := devices.get(call.first):
        pool: Pool = device.find(call, Kind.COMMAND_POOL, call.args[1])
        pool.prepare_reset()
        pool.free_unused()
    return call.run()


def reset_descriptor_pool(call: Call) -> Any:
    if device := devices.get(call.first):
        pool: Pool = device.find(call, Kind.DESCRIPTOR_POOL, call.args[1])
        pool.prepare_reset()
        pool.drop_children(caller())
    return call.run()
