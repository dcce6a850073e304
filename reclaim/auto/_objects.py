"""A device, and one record for each of its objects, from its creation until it is really gone."""

import collections
import contextlib
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from reclaim._core.door import Call, address, scan
from reclaim._core.ledger import NOW, destroy_here, is_waiting, note_loss, tracked_entry
from reclaim._errors import ClosedError
from reclaim._kinds import Kind
from reclaim._reclaimer import Reclaimer
from reclaim._resource import Resource
from reclaim._timeline import Point
from reclaim.auto import _allocators
from reclaim.auto._allocators import Allocator
from reclaim.auto._backlog import HALTED, reached
from reclaim.auto._binding import dispatch_key, ffi
from reclaim.auto._graph import NO_USES, Node, Uses, merged
from reclaim.auto._registry import Steps
from reclaim.auto._sites import Site
from reclaim.auto._spent import Ending
from reclaim.auto._work import Queue, Work

# Past either of these, garbage waits only for the work that may use it.
_MOST_GARBAGE = 100_000
_MOST_GARBAGE_BYTES = 256 << 20

_USED_BY_GPU = frozenset(kind for kind in Kind if kind.used_by_gpu)
# Work uses these without naming them in a command, so any work may.
USED_BY_QUEUES = frozenset({Kind.SEMAPHORE, Kind.FENCE, Kind.PERFORMANCE_CONFIGURATION_INTEL})
_claiming = threading.RLock()

devices: dict[int, "Device"] = {}
queues: dict[int, tuple["Device", Queue]] = {}


class Object(Node):
    """Subclasses add the rules of single kinds."""

    classes: ClassVar[dict[Kind, type["Object"]]] = {}

    value = 0
    handle: Any = None
    size = 0
    allocator: Allocator | None = None
    created: Site | None = None  # None if other code made it.
    destroyed: Site | None = None
    resource: Resource | None = None
    twin: "Object | None" = None  # An older object with the same handle value.
    in_doubt = False  # Its value was handed out again, so it may be gone unseen.
    scarce = False  # To defer it would show, so it waits only for the work that may use it.
    tracked_from_creation = True
    _gone = False  # Only for one without a resource.
    _counted_early = False

    def __init_subclass__(cls, kinds: Iterable[Kind] = ()) -> None:
        Object.classes.update(dict.fromkeys(kinds, cls))

    def __init__(self, device: "Device", kind: Kind) -> None:
        self.uses = {}
        self.users = set()
        self.device = device
        self.kind = kind

    def __str__(self) -> str:
        return f"{self.kind.type_name} {self.value:#x}"

    def describe(self, info: Any) -> None:
        """Take what is needed from the create info, before the driver sees it."""

    def enter(self, handle: Any, site: Site) -> None:
        """The driver has made it."""
        self.handle, self.value, self.created = handle, address(handle), site
        device = self.device
        # The reclaimer destroys on threads of its own, where no allocator may run.
        if self.tracked_from_creation and not (self.allocator or device.allocator):
            self.resource = device.track(handle, self.size, site.text)
        table = device.live[self.kind]
        old = table.get(self.value)
        if old is not None and old.created and not (old.resource and old.resource.retired):
            old.in_doubt, self.twin = True, old
        table[self.value] = self

    def leave_table(self, site: Site) -> Ending:
        self.destroyed = site
        table = self.device.live[self.kind]
        if table.get(self.value) is not self:
            self.device.foreign.pop((self.kind, self.value), None)
        elif self.twin is None:
            table.pop(self.value, None)
        else:
            table[self.value] = self.twin
        return Ending(self.kind.type_name, self.value, self.created, site)

    def destroy(self, site: Site) -> None:
        """The program's destroy."""
        device = self.device
        if (self.users or self.addressed) and device.graph.active:
            device.dying[self.kind][self.value] = self  # First, as another thread may finish it.
            if device.graph.keep(self):
                return
        if self.finish():
            site.waited[self.kind] = site.waited.get(self.kind, 0) + 1

    def finish(self) -> bool:
        """Destroy it, now or after the work in flight. Returns whether it has to wait."""
        device = self.device
        points = device.in_flight() if self.kind in _USED_BY_GPU else []
        uses = NO_USES
        if points:
            uses = self.last_uses
            if self.users or self.addressed:
                above = self.above()
                uses = device.uses_of(above)
                self.mark_stale(above)
            self.last_uses = uses = self.with_unnamed_uses(uses, points)
            if (self.scarce or device.is_full()) and reached(uses.values()):
                points = []
        if self.uses or self.users:
            self.unlink(uses)
        self.retire(points)
        return bool(points)

    def with_unnamed_uses(self, uses: Uses, points: list[Point]) -> Uses:
        """`uses`, and the work among `points` that may use it though we saw no command for it."""
        if self.kind in USED_BY_QUEUES:
            return {point.timeline: point for point in points}
        return merged(uses, self.device.unseen) if self.device.unseen else uses

    def retire(self, points: list[Point]) -> None:
        """Have the object destroyed after `points`."""
        device = self.device
        if allocator := self.allocator or device.allocator:
            device.dying[self.kind][self.value] = self
            allocator.defer(device, points, self.destroy_now, first=not points)
            return
        try:
            resource = self.resource = self.resource or device.track_late(self.handle)
            if not points and destroy_here(resource):
                self.forget()
                return
            resource.retire(points[0] if len(points) == 1 else points or NOW)
        except ClosedError:  # Halted at exit. Its last `close` destroys what it tracks.
            if self.resource is None:
                device.late.append(self)
            return
        device.dying[self.kind][self.value] = self
        device.retired.append(self)
        if device.retired[0] is not self:
            device.prune()

    def hurry(self, in_effect: Allocator | None = None) -> bool:
        """Have it go now, unless work in flight may use it. Returns whether it is gone."""
        if self.keepers or not reached(self.last_uses.values()):
            return False
        if self.resource is not None:
            if not destroy_here(self.resource):
                return False
            self.forget()
        elif (allocator := self.allocator or self.device.allocator) is not None:
            allocator.run_if_allowed(self.destroy_now, in_effect)
        return self.resource is not None or self._gone

    def is_pending(self) -> bool:
        """Whether a destroyed object is sure to exist still, so that no other has its value."""
        if self.resource is None:
            return not self._gone
        return is_waiting(self.resource) or not self.resource.retired

    def claim(self) -> bool:
        """Call just before it really goes. True for the first caller alone."""
        with _claiming:
            first, self._gone = not self._gone, True
        self.forget()
        return first

    def destroy_now(self) -> None:
        """Destroy it on this thread, if it has no resource."""
        device = self.device
        if self.claim() and not device.is_abandoned():
            callbacks = self.allocator.callbacks if self.allocator else ffi.NULL
            device.destroy_command(self.kind)(device.handle, self.handle, callbacks)

    def forget(self) -> None:
        dying = self.device.dying[self.kind]
        if dying and dying.get(self.value) is self:
            dying.pop(self.value, None)
        if self._stale_in:
            self.unmark_stale()

    def note_early(self) -> None:
        if self.destroyed is not None and not self._counted_early:
            self._counted_early = True
            self.destroyed.early[self.kind.type_name] += 1


class Device(Work):
    def __init__(
        self,
        handle: Any,
        reclaimer: Reclaimer,
        queue_handles: Iterable[Any],
        resolve: Callable[[Any, bytes], Any],
        allocator: Allocator | None,
    ) -> None:
        super().__init__(reclaimer, queue_handles)
        self.handle = handle
        self.key = dispatch_key(address(handle))
        self.allocator = allocator  # What the driver uses for objects that have none of their own.
        self.config = config = reclaimer.config
        self.timeout = config.shutdown_timeout
        self.limits: dict[Kind, int] = {}
        self.live: dict[Kind, dict[int, Any]] = {kind: {} for kind in Kind}
        # Destroyed by the program, and perhaps not yet gone.
        self.dying: dict[Kind, dict[int, Object]] = {kind: {} for kind in Kind}
        self.retired: collections.deque[Object] = collections.deque()  # Those with a resource.
        self.late: list[Object] = []  # Those that are left for `destroy_now`.
        # Other code may destroy what it made, so each is known only while something refers to it.
        self.foreign = weakref.WeakValueDictionary[tuple[Kind, int], Object]()
        self.ledger = reclaimer._ledger
        self._most_bytes = config.max_pending_bytes or _MOST_GARBAGE_BYTES
        self._commands = {kind: _destroy_command(handle, kind, resolve) for kind in Kind}

    # Finding objects

    def objects_in(self, call: Call, steps: Steps) -> list[Any]:
        try:
            return call.scan(steps, self.live, self._meet)
        except _UsedAfterDestroy as found:
            raise found.ending.error(call.command.name) from None

    def objects_at(self, call: Call, pointer: Any, steps: Steps) -> list[Any]:
        try:
            return scan(steps, pointer, self.live, self._meet)
        except _UsedAfterDestroy as found:
            raise found.ending.error(call.command.name) from None

    def find(self, call: Call, kind: Kind, handle: Any) -> Any:
        """The object for a handle that is not null."""
        value = address(handle)
        try:
            return self.live[kind].get(value) or self._meet(kind, value, True)
        except _UsedAfterDestroy as found:
            raise found.ending.error(call.command.name) from None

    def _meet(self, kind: Kind, value: int, certain: bool) -> Object | None:
        """What a handle that is not live stands for."""
        past = self.dying[kind].get(value)
        if past is not None and past.destroyed and past.is_pending():
            if certain:
                raise _UsedAfterDestroy(Ending(kind.type_name, value, past.created, past.destroyed))
            return None
        found = self.foreign.get((kind, value))
        if found is None:
            new = Object.classes.get(kind, Object)(self, kind)
            new.handle, new.value = ffi.cast(kind.type_name, value), value
            found = self.foreign.setdefault((kind, value), new)
        return found

    def pin(self, foreign: Object) -> None:
        """Remember an object that other code made, though nothing refers to it."""
        if self.foreign.pop((foreign.kind, foreign.value), None) is foreign:
            self.live[foreign.kind].setdefault(foreign.value, foreign)

    def garbage(self, kinds: Iterable[Kind]) -> list[Object]:
        return [each for kind in kinds for each in list(self.dying[kind].values())]

    # The reclaimer

    def track(self, handle: Any, size: int, name: str) -> Resource | None:
        try:
            if self.config.debug:
                return self.reclaimer.track(handle, size=size, name=name)
            return self.ledger.track(handle, None, None, None, (), size, name, None)
        except ClosedError:  # Halted at exit.
            return None

    def track_late(self, handle: Any) -> Resource:
        known = tracked_entry(self.ledger, handle)
        return known or self.ledger.track(handle, None, None, None, (), 0, None, None)

    def prune(self) -> None:
        """Forget the oldest retired objects, as far as they are gone."""
        with contextlib.suppress(IndexError):
            while not self.retired[0].is_pending():
                oldest = self.retired.popleft()
                if oldest.is_pending():  # Another thread took the one that we looked at.
                    self.retired.appendleft(oldest)
                else:
                    oldest.forget()

    def is_full(self) -> bool:
        return len(self.retired) >= _MOST_GARBAGE or self.ledger.pending_bytes >= self._most_bytes

    def is_abandoned(self) -> bool:
        return self.config.abandon_on_device_lost and self.ledger.lost

    def destroy_command(self, kind: Kind) -> Any:
        return self._commands[kind]

    def attend(self) -> None:
        """Run the destroys that no waiter thread will."""
        for allocator in list(_allocators.waiting):
            allocator.run_if_only_thread()
        if not self.config.background:
            self.collect()

    def collect(self) -> None:
        with contextlib.suppress(*HALTED):
            self.reclaimer.collect()


class _UsedAfterDestroy(Exception):
    """Leaves a scan, which does not know its command's name."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


def _destroy_command(device: Any, kind: Kind, resolve: Callable[[Any, bytes], Any]) -> Any:
    found = (resolve(device, name.encode()) for name in reversed(kind.commands))
    signature = "PFN_" + kind.commands[0] if kind.pool else "void(*)(VkDevice, void *, void *)"
    return ffi.cast(signature, next(filter(None, found), 0))


def device_behind(handle: int) -> Device | None:
    """The device that a VkDevice, VkQueue or VkCommandBuffer belongs to."""
    key = dispatch_key(handle)
    return next((each for each in list(devices.values()) if each.key == key), None)


def note_lost(handle: int) -> None:
    if device := device_behind(handle):
        note_loss(device.ledger)
