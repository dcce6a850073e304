"""Taking back a pool's room, and its reset. `_native/pools.pxi` has the usual allocate and free."""

import heapq
from collections import Counter
from collections.abc import Iterator
from functools import partial
from time import monotonic
from typing import Any

from reclaim._errors import (
    VK_ERROR_FRAGMENTED_POOL,
    VK_ERROR_OUT_OF_POOL_MEMORY,
    AlreadyRetiredError,
)
from reclaim._internal_api import end_in_time
from reclaim._kinds import Kind
from reclaim._timeline import Timeline
from reclaim.auto._commands.lifetimes import find_to_destroy
from reclaim.auto._commands.memory_pressure import OUT_OF_MEMORY, free_memory
from reclaim.auto._intercept.binding import elements
from reclaim.auto._native.compiled import (
    Call,
    ChildBase,
    CommandBufferBase,
    PoolBase,
    current_site,
    devices,
    handle_free,
    tick,
)
from reclaim.auto._report.call_sites import Site
from reclaim.auto._state.allocators import Allocator
from reclaim.auto._state.device import Device
from reclaim.auto._state.objects import Object
from reclaim.auto._state.outbox import Outbox

_EXHAUSTED = OUT_OF_MEMORY | {VK_ERROR_FRAGMENTED_POOL, VK_ERROR_OUT_OF_POOL_MEMORY}
_MOST_FREED = 4096  # Past this, a child waits only for its own work.


class Child(Object, ChildBase):
    __slots__ = ()

    def try_destroy_now(self, in_effect: Allocator | None = None, **_: bool) -> bool:
        return False

    def become_foreign(self) -> None:
        self.leave_pool()
        self.outbox = None
        super().become_foreign()


class CommandBuffer(Child, CommandBufferBase, kinds=[Kind.COMMAND_BUFFER]):
    __slots__ = ()

    def become_foreign(self) -> None:
        self.reset()
        super().become_foreign()


class Pool(Object, PoolBase, kinds=[Kind.COMMAND_POOL, Kind.DESCRIPTOR_POOL]):
    def __init__(self, device: Device, kind: Kind) -> None:
        super().__init__(device, kind)
        self._most_sets: int | None = None
        self._capacity: Counter[int] = Counter()
        # For each timeline, a heap of the pending children that wait for a value of it.
        self._waiting: dict[Timeline, list[tuple[int, int, Child]]] = {}

    def describe(self, info: Any) -> None:
        if self.kind is Kind.DESCRIPTOR_POOL:
            self._most_sets = info.maxSets
            for size in elements(info.pPoolSizes, info.poolSizeCount):
                self._capacity[size.type] += size.descriptorCount

    def enter(self, handle: Any, site: Site, allocator: Allocator | None) -> None:
        super().enter(handle, site, allocator)
        self.pending_frees = Outbox(self.device.engine, self.value)

    def set_foreign_handle(self, handle: Any) -> None:
        super().set_foreign_handle(handle)
        self.pending_frees = self.pending_frees or Outbox(self.device.engine, self.value)

    def retain_or_schedule(self, site: Site) -> None:
        # Otherwise a command buffer that can no longer be submitted would retain its own pool.
        # A secondary can be, while another command buffer executes it.
        left = [child for child in list(self.children) if isinstance(child, CommandBuffer)]
        while unused := {each for each in left if not (each.is_secondary and each.is_recorded)}:
            for each in filter(unused.__contains__, left):
                each.reset()
            left = [each for each in left if each not in unused]
        super().retain_or_schedule(site)

    def schedule_destroy(self, ignore_possible_uses: bool) -> bool:
        self.drop_children(self.destroy_site)
        return super().schedule_destroy(ignore_possible_uses)

    def drop_children(self, site: Site) -> None:
        for child in list(self.children):
            child.go_with_pool(site)
        self._waiting.clear()
        self.pending_frees.members.prune()

    # Allocating and freeing

    def before_allocate(self, wanted: list[Child]) -> None:
        device = self.device
        if self.freed and self.kind is Kind.DESCRIPTOR_POOL:
            if device.deferred_waits and not self._would_fit(wanted, with_freed=True):
                device.wait_for_skipped_work(self)
            self.free_unused()
        elif self.freed:  # It has no fixed capacity, so wait also for submits that were not seen.
            self.pending_frees.run()
        if allocator := self.allocator or device.allocator:
            allocator.run(device)

    def retry_allocate(self, call: Call, wanted: list[Child], result: int) -> int:
        if result in _EXHAUSTED:
            self.device.wait_for_skipped_work()
            for _ in self._make_room(wanted, result):
                if (result := call.run()) not in _EXHAUSTED:
                    break
        return result

    def after_free(self) -> None:
        # Other code may reset or destroy a pool that it made, and a later free would be a second.
        if self.create_site is None or len(self.freed) > _MOST_FREED:
            self.free_unused()
            if self.freed:
                self.device.remember_foreign(self)
        else:
            self.pending_frees.run()

    def free_unused(self) -> None:
        """Give back the room of each freed child whose own work is done, whatever else runs."""
        self.device.poll_queues()
        ready, self.unchecked_frees = list(self.unchecked_frees), {}
        for queue in self.device.signallers:
            heap = self._waiting.get(queue.timeline)
            while heap and heap[0][0] <= queue.completed:
                ready.append(heapq.heappop(heap)[2])
        for child in ready:
            if child not in self.children:
                continue
            if points := child.unfinished_uses(True, self.create_site is not None):
                heap = self._waiting.setdefault(points[0].timeline, [])
                heapq.heappush(heap, (points[0].value, tick(), child))
            else:
                child.destroy_now()
        self.pending_frees.run()

    def _make_room(self, wanted: list[Child], result: int) -> Iterator[None]:
        """Yields after each step that frees something."""
        if result in OUT_OF_MEMORY:
            yield from free_memory(self.device, self.allocator or self.device.allocator)
        yield from self._wait_for_freed()
        retained = [child for child in list(self.freed) if child.is_retained]
        if retained and self._would_fit(wanted, with_freed=False):
            for child in retained:
                self.device.graph.force_release(child, f"{child}, which was freed")
            yield from self._wait_for_freed()

    def _wait_for_freed(self) -> Iterator[None]:
        """A valid program must not wait for work that only might use a child, for all we saw."""
        deadline = monotonic() + self.device.timeout
        for _ in range(len(self.freed)):
            oldest = next(iter(self.freed), None)
            if oldest is None:
                return
            if not oldest.is_retained:
                if not end_in_time(oldest.unfinished_seen_uses(), deadline - monotonic()):
                    return
                if oldest.destroy_now():
                    yield
            if oldest in self.freed:
                self.freed.move_to_end(oldest)

    def _would_fit(self, wanted: list[Child], *, with_freed: bool) -> bool:
        """Without the freed, whether the bare binding would have room."""
        if self._most_sets is None:
            return False
        sets, needs = len(self.children) + len(wanted), Counter(self.descriptors)
        for each in wanted:
            needs.update(dict(each.needs))
        if not with_freed:
            sets, needs = sets - len(self.freed), needs - Counter(self.freed_descriptors)
        return sets <= self._most_sets and needs <= self._capacity

    def prepare_reset(self) -> None:
        """A reset cannot be deferred, so wait for the children that are in flight."""
        device, children = self.device, list(self.children)
        for child in children:
            if isinstance(child, CommandBuffer):
                child.reset()
        for child in children:
            if child.is_recorded:
                device.graph.force_release(child, f"{child}, which was reset with its pool")
        if device.poll_queues():
            points = {point for child in children for point in child.unfinished_seen_uses()}
            end_in_time(points, device.timeout)


def _find_children(device: Device, call: Call) -> dict[Child, Any]:
    """The children of a free, each with the Python object given for it. Raises for a mistake."""
    _, pool_handle, count, handles = call.args
    name, kind = call.command.name, call.command.destroys
    pool: Pool = device.find(call, kind.pool, pool_handle)
    listed = call.given[3] if type(call.given[3]) in (list, tuple) else [None] * count
    children: dict[Child, Any] = {}
    for handle, given in zip(elements(handles, count), listed, strict=False):
        if not handle:
            continue
        child = find_to_destroy(device, call, kind, handle)
        if child.create_site and child.pool.create_site and child.pool is not pool:
            raise ValueError(
                f"{name}: {child}, created at {child.create_site.text}, belongs to another pool; "
                "an object must be freed into the pool that it came from "
                f"(VUID-{name}-p{kind.type_name[2:]}s-parent)"
            )
        if child in children:
            raise AlreadyRetiredError(
                f"{name}: {child} is listed twice; an object must be destroyed only once"
            )
        children[child] = given
    for child in children:
        if child not in pool.children:
            child.join(pool)
    return children


free = partial(handle_free, _find_children)


def reset_command_pool(call: Call) -> Any:
    if device := devices.get(call.first):
        pool: Pool = device.find(call, Kind.COMMAND_POOL, call.args[1])
        pool.prepare_reset()
        if pool.freed and not device.may_be_in_finalizer():
            pool.free_unused()
    return call.run()


def reset_descriptor_pool(call: Call) -> Any:
    if device := devices.get(call.first):
        pool: Pool = device.find(call, Kind.DESCRIPTOR_POOL, call.args[1])
        pool.prepare_reset()
        pool.drop_children(current_site())
    return call.run()
