"""Checks each object's lifetime from the real Vulkan calls, without trusting the reclaimer."""

import collections
import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from reclaim import CountingAllocator, Kind, Point, Resource
from reclaim._workloads.device import MultiQueueDevice
from reclaim.testing import Call, CallSpy, Gate
from reclaim.testing._binding import address, vk
from reclaim.testing._instance import without_false_alarms

_RESCUE_TIMEOUT = 5.0
# A reclaimer also makes objects of these kinds for itself, and gives them no allocator.
_RECLAIMERS_OWN = Kind.SEMAPHORE, Kind.COMMAND_POOL


@dataclasses.dataclass(eq=False)
class Life:
    """One object, from its creation to its destroy."""

    resource: Resource
    handle: int
    allocator: Any
    pool: "Life | None"
    work: list[Callable[[], bool]] = dataclasses.field(default_factory=list)
    """For each use by the GPU, whether that is complete."""
    host_uses: list[str] = dataclasses.field(default_factory=list)
    holders: list["Life"] = dataclasses.field(default_factory=list)
    ended: threading.Event = dataclasses.field(default_factory=threading.Event)
    ended_at: float = 0.0
    """By `time.perf_counter`, as the destroy began."""

    def __str__(self) -> str:
        return f"{self.resource.kind.type_name} {self.handle:#x}"

    def is_in_flight(self) -> bool:
        return not all(is_complete() for is_complete in self.work)


class Audit:
    """Give `spy.get_device_proc_addr` to the reclaimer, and note each object before it is retired.

    `on_violation` hears of each at once, since a wrong destroy may crash the driver.
    """

    def __init__(
        self, gpu: MultiQueueDevice, on_violation: Callable[[str], None] = lambda _: None
    ) -> None:
        self.spy = CallSpy(record=False)
        self.allocators = collections.defaultdict[Kind, CountingAllocator](CountingAllocator)
        self.created = collections.Counter[Kind]()
        self.destroyed = collections.Counter[Kind]()
        self.results = 0
        self.correct_results = 0
        self.violations: list[str] = []
        self._gpu = gpu
        self._on_violation = on_violation
        self._lock = threading.Lock()
        self._lives: dict[Resource, Life] = {}
        # A driver may give equal objects the same handle value.
        self._alive = collections.defaultdict[tuple[Kind, int], list[Life]](list)
        for kind in Kind:
            self.spy.before(kind.commands[0], functools.partial(self._check_destroy, kind))
        for command in "vkDeviceWaitIdle", "vkQueueWaitIdle":
            self.spy.before(command, lambda call: self.fail(f"the reclaimer called {call.command}"))

    def fail(self, violation: str) -> None:
        self.violations.append(violation)
        self._on_violation(violation)

    def life(self, resource: Resource) -> Life:
        return self._lives[resource]

    def is_reached(self, point: Point) -> bool:
        """Whether the point is reached, going by the driver's counter and not the reclaimer."""
        return self._gpu.counter(point.timeline.semaphore) >= point.value

    @contextlib.contextmanager
    def queue_gated(self, queue: Any = None) -> Iterator[Gate]:
        """Keep what is submitted to this VkQueue in flight, until the `with` statement ends."""
        gate = self._gpu.gate_queue(queue or self._gpu.queue)
        try:
            yield gate
        finally:
            gate.open()

    def note_created(
        self, resource: Resource, allocator: Any = None, pool: Resource | None = None
    ) -> None:
        pools_life = None if pool is None else self._lives[pool]
        life = Life(resource, address(resource.handle), allocator, pools_life)
        with self._lock:
            self.created[resource.kind] += 1
            self._lives[resource] = life
            self._alive[resource.kind, life.handle].append(life)

    def note_used(self, resource: Resource, until: Point | Callable[[], bool]) -> None:
        if isinstance(until, Point):
            until = functools.partial(self.is_reached, until)
        self._lives[resource].work.append(until)

    def note_held(self, holder: Resource, *held: Resource) -> None:
        for resource in held:
            self._lives[resource].holders.append(self._lives[holder])

    @contextlib.contextmanager
    def used_on_host(self, resource: Resource, by: str) -> Iterator[None]:
        uses = self._lives[resource].host_uses
        uses.append(by)
        try:
            yield
        finally:
            uses.remove(by)

    def note_result(self, kind: Kind, *, correct: bool) -> None:
        with self._lock:
            self.results += 1
            self.correct_results += correct
        if not correct:
            self.fail(f"a job that used a {kind.type_name} computed a wrong result")

    def expect_destroyed(self, resources: list[Resource], by: str) -> None:
        for life in map(self.life, resources):
            if not life.ended.is_set():
                self.fail(f"{life} was not destroyed {by}")

    def finish(self) -> list[str]:
        """Every violation. Call it once the reclaimer and the device are closed."""
        self.spy.restore()
        for life in self._lives.values():
            if not life.ended.is_set():
                self.fail(f"{life} was never destroyed")
        for kind, allocator in self.allocators.items():
            if allocator.blocks:
                left = f"{allocator.blocks} host allocations"
                self.fail(f"the driver did not free {left} that it made for {kind.type_name}")
        for message in without_false_alarms(self._gpu.messages):
            self.fail(f"validation: {message.splitlines()[0]}")
        return self.violations

    def _check_destroy(self, kind: Kind, call: Call) -> None:
        began_at = time.perf_counter()
        for handle in call.handles:
            if life := self._take(kind, handle):
                if call.allocator != _words_of(life.allocator):
                    self.fail(f"{life} was destroyed with another allocator")
                self._end(life, began_at)
            elif call.allocator or kind not in _RECLAIMERS_OWN:
                self.fail(f"{kind.type_name} {handle:#x} was destroyed twice")

    def _take(self, kind: Kind, handle: int) -> Life | None:
        with self._lock:
            lives = self._alive[kind, handle]
            if not lives:
                return None
            self.destroyed[kind] += 1
            life = min(lives, key=Life.is_in_flight) if len(lives) > 1 else lives[0]
            lives.remove(life)
            return life

    def _end(self, life: Life, began_at: float) -> None:
        if life.resource.kind in (Kind.COMMAND_POOL, Kind.DESCRIPTOR_POOL):
            for child in [each for each in list(self._lives.values()) if each.pool is life]:
                if not child.ended.is_set() and self._take(child.resource.kind, child.handle):
                    self._end(child, began_at)
        for use in life.host_uses.copy():
            self.fail(f"{life} was destroyed under {use}")
        for holder in life.holders:
            # A pool's child releases what it holds once it is due, and may itself be freed later.
            if not holder.ended.is_set() and (holder.pool is None or holder.is_in_flight()):
                self.fail(f"{life} was destroyed before its holder, {holder}")
        if life.is_in_flight():
            self.fail(f"{life} was destroyed while in use")
            self._let_work_finish(life)
        life.ended_at = began_at
        life.ended.set()

    def _let_work_finish(self, life: Life) -> None:
        # Otherwise the driver would crash on the freed object, and the rest would go unreported.
        self._gpu._open_gates()
        deadline = time.monotonic() + _RESCUE_TIMEOUT
        while life.is_in_flight() and time.monotonic() < deadline:
            time.sleep(0.001)


def _words_of(allocator: Any) -> tuple[int, ...] | None:
    return None if allocator is None else tuple(vk.ffi.cast("uintptr_t *", allocator)[0:6])
