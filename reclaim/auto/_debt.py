"""`skip_idle_waits`: an idle wait leaves a debt, and the first call that could tell pays it.

A debt is a point on each queue that the wait named. To pay is to wait for those points, and not
for the queues, whose later work may itself be waiting for the program. `_debt_rules.py` says
which calls pay. A debt stays open though the GPU finishes, so that the summary does not call a
wait needless because the GPU happened to be quick.
"""

import collections
import contextlib
import dataclasses
import itertools
import threading
import time
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple

from reclaim._errors import VK_ERROR_DEVICE_LOST, ReclaimError
from reclaim._scheduling import HALTED, are_reached, wait_for_all
from reclaim._timeline import Point, Timeline
from reclaim.auto._binding import ffi, vk
from reclaim.auto._objects import Device, Object
from reclaim.auto._sites import Site, caller
from reclaim.auto._work import Queue

MOST_OPEN = 1024

# By instance or device, a function that the program got from it and that no door stands before.
unwatched: dict[int, str] = {}


@dataclasses.dataclass
class _Skipped:
    number: int
    site: Site
    command: str
    thread: int
    timelines: frozenset[Timeline]  # Of the queues that it named.
    owed: dict[Timeline, Point]  # Its own points, and those of the waits before it.
    was_needed: bool = False

    def covers(self, point: Point) -> bool:
        return point.timeline in self.owed and point.value <= self.owed[point.timeline].value


class _Stall(NamedTuple):
    """Work that waits for a value of a timeline semaphore which nothing was seen to signal."""

    semaphore: Object
    value: int
    point: Point


class Debt:
    """The skipped waits of one device."""

    def __init__(self, device: Device, sources: Iterable[int]) -> None:
        self.device = device
        self.refusal: str | None = None  # Why every wait is real.
        self.loss_is_untold = False
        # What the host may get at unseen, and why a wait for work that reaches it is real.
        self.exposed = weakref.WeakKeyDictionary[Object, str]()
        self._sources = tuple(sources)  # Its keys in `unwatched`.
        self._open: collections.deque[_Skipped] = collections.deque()
        self._numbers = itertools.count()
        self._owed: dict[Timeline, Point] = {}  # Of the latest skipped wait.
        self._paid: dict[Timeline, int] = {}
        self._ordered_after: dict[Queue, object] = {}  # A value of `_owed`.
        self._promised = weakref.WeakKeyDictionary[Object, int]()
        self._stalls: collections.deque[_Stall] = collections.deque()
        self._signalling_threads = weakref.WeakSet[threading.Thread]()
        self._lock = threading.RLock()  # Taken after a queue's lock, and never held in a wait.

    @property
    def is_open(self) -> bool:
        return bool(self._open)

    # Skipping

    def idle_wait(
        self, queues: list[Queue], site: Site, command: str, really: Callable[[], int]
    ) -> int:
        """Call with the locks of `queues`. `really` makes the program's call."""
        with self._lock:
            is_idle = all(queue.reached(queue.engine.last) for queue in queues)
            need = self._need(queues, is_idle)
            if need is None:
                try:
                    self._skip(queues, site, command, is_idle)
                except ReclaimError:
                    need = "a failure of the driver"
        site.skippable[command] += 1
        site.spend(command, 0.0)
        if need is not None:
            site.needs[command, need] += 1
        # With all seen work done the call costs nothing, and covers any that native code submitted.
        result = really() if need or is_idle else vk.VK_SUCCESS
        if need and result == vk.VK_SUCCESS:
            self._settle(queue.engine.last for queue in queues)
        while len(self._open) > MOST_OPEN and (oldest := self._entry(0)):
            self._relieve(oldest, f"the limit of {MOST_OPEN} skipped waits")
        if self.device.engine.lost:
            self.loss_is_untold = False
            return VK_ERROR_DEVICE_LOST
        return result

    def _need(self, queues: list[Queue], is_idle: bool) -> str | None:
        """What makes this wait real."""
        device = self.device
        if self.refusal:
            return self.refusal
        for name in filter(None, map(unwatched.get, self._sources)):
            return f"{name}, whose calls cannot be seen"
        if device.engine.lost:
            return "the loss of the device"
        if any(queue.presents for queue in queues):
            return "a present"  # No point covers it.
        if not is_idle and (need := self._hang(queues) or self._excess(0)):
            return need
        # The work of any queue counts, since these may have waited for it through a semaphore.
        is_unfinished = self._is_unawaited if is_idle else self._is_running
        by_reclaimer = (
            each.engine.last for each in device.queues if each.engine.last != each.point
        )
        if any(map(is_unfinished, [*device.surely_unseen.last_uses.values(), *by_reclaimer])):
            return "commands that were not seen"
        for reference in self.exposed.keyrefs():
            if (each := reference()) is not None and any(map(is_unfinished, self._uses(each))):
                return self.exposed.get(each, "memory that was mapped")
        return None

    def _skip(self, queues: list[Queue], site: Site, command: str, is_idle: bool) -> None:
        points = [queue.engine.last for queue in queues]
        if all(self._is_paid(each) or each == self._owed.get(each.timeline) for each in points):
            return
        if not is_idle:
            # These points also cover the last fences, which those of the program's submits do not.
            after = [*self._owed.values(), *points]
            points = [self._hold_back(queue, after) for queue in queues]
        own = {point.timeline: point for point in points}
        self._owed = self._owed | own
        if not is_idle:
            self._ordered_after.update(dict.fromkeys(queues, self._owed))
        number, thread = next(self._numbers), threading.get_ident()
        self._open.append(_Skipped(number, site, command, thread, frozenset(own), self._owed))

    def _hold_back(self, queue: Queue, after: list[Point]) -> Point:
        """A batch's semaphore waits also hold back all that is submitted to its queue later."""
        with queue.engine.lock:
            try:
                point: Point = queue.engine.submit((), after=after)
            finally:
                self.device.end_epoch()
            queue.submitted(point, 0, [])
        return point

    def order(self, queue: Queue) -> None:
        """Call before a submit, to put it after the waits that were skipped on other queues."""
        owed = self._owed
        if self._open and self._ordered_after.get(queue) is not owed:
            try:
                if after := [point for point in owed.values() if self._is_running(point)]:
                    self._hold_back(queue, after)
                self._ordered_after[queue] = owed
            except ReclaimError:
                self.pay("a failure of the driver")

    def order_if_shared(self) -> None:
        """A submit through the reclaimer comes unannounced. Call with no queue's lock."""
        for queue in self.device.queues if self.device.shared else ():
            self.order(queue)

    def expose(self, each: Object, need: str) -> None:
        """Once this returns, a wait on another thread has either seen it or left its debt."""
        with self._lock:
            self.exposed[each] = need

    # Paying

    def pay(self, need: str, timeout: float | None = None) -> None:
        if latest := self._entry(-1):
            self._pay(latest, _here(need) if timeout is None else need, timeout)

    def pay_for(self, objects: Iterable[Object], need: str) -> None:
        """Pay as far as the last work that may use one of `objects`."""
        for each in objects if self._open else ():
            for point in self._uses(each):
                if self._is_paid(point):
                    continue
                found = next((entry for entry in list(self._open) if entry.covers(point)), None)
                if self._is_running(point):
                    # A use that no wait covers may hide an earlier one, or precede their work.
                    if entry := found or self._entry(-1):
                        self._pay(entry, _here(need))
                elif found and self._is_unawaited(point):
                    self._charge(found, _here(need))

    def make_room(self, size: int) -> None:
        """Call before a destroy that adds `size` bytes of garbage."""
        if (latest := self._entry(-1)) and (need := self._excess(size)):
            self._relieve(latest, need)
            self.device.collect()

    def end(self) -> None:
        """The program is ending, and the driver must not be unloaded under running work."""
        self.refusal = "the end of the program"
        with contextlib.suppress(TimeoutError):
            self.pay(self.refusal, self.device.timeout)

    def _excess(self, size: int) -> str | None:
        engine, most_bytes = self.device.engine, self.device.most_bytes
        if engine.pending_bytes + size > most_bytes:
            return f"the limit of {most_bytes} bytes of garbage"
        return "the limit on garbage objects" if self.device.has_no_room_for(0) else None

    def _relieve(self, entry: _Skipped, limit: str) -> None:
        self._pay(entry, None if are_reached(entry.owed.values()) else _here(limit))

    def _pay(self, entry: _Skipped, need: str | None, timeout: float | None = None) -> None:
        """With no time limit but at the program's end, since the wait had none."""
        device, start = self.device, time.perf_counter()
        try:
            wait_for_all(entry.owed.values(), timeout)
        except TimeoutError:
            raise
        except HALTED:
            pass
        except ReclaimError:  # The timelines cannot be read, which leaves the program's own way.
            for queue in device.queues:
                with queue.engine.lock:
                    if vk.lib.vkQueueWaitIdle(queue.handle) == VK_ERROR_DEVICE_LOST:
                        device.engine.note_loss()
        self.loss_is_untold |= device.engine.lost
        device.end_epoch()
        if need:
            charged = self._charge(entry, need)
            charged.site.spend(charged.command, time.perf_counter() - start)
        self._settle(entry.owed.values())

    def _charge(self, entry: _Skipped, need: str) -> _Skipped:
        """Count as needed the fewest waits that do the job of `entry`: each queue's last."""
        with self._lock:
            entries = list(self._open)
            for each in entries:
                if each.was_needed and each.number >= entry.number:
                    return each
            covered: set[Timeline] = set()
            for each in reversed(entries):
                if not (each.was_needed or each.timelines <= covered):
                    each.was_needed = True
                    each.site.needs[each.command, need] += 1
                covered |= each.timelines
            return entries[-1] if entries else entry

    def _settle(self, reached: Iterable[Point]) -> None:
        with self._lock:
            for point in reached:
                self._paid[point.timeline] = max(point.value, self._paid.get(point.timeline, 0))
            while self._open and all(map(self._is_paid, self._open[0].owed.values())):
                self._open.popleft()

    def _entry(self, index: int) -> _Skipped | None:
        try:
            return self._open[index]
        except IndexError:
            return None

    def _uses(self, each: Object) -> Iterable[Point]:
        return self.device.uses_of(each.above()).values()

    def _is_paid(self, point: Point) -> bool:
        return point.value <= self._paid.get(point.timeline, 0)

    def _is_running(self, point: Point) -> bool:
        return not (self._is_paid(point) or are_reached([point]))

    def _is_unawaited(self, point: Point) -> bool:
        """Whether the program has no grounds, but for skipped waits, to think it reached."""
        fenced = (queue.fence_seen for queue in self.device.queues if queue.fence_seen)
        return not self._is_paid(point) and not any(
            each.timeline is point.timeline and each.value >= point.value for each in fenced
        )

    # Work that waits for the program. On the bare binding another thread may let it go on while
    # the idle wait blocks, so that thread must not be made to wait for the work.

    def note_wait(self, semaphore: Object, value: int, point: Point) -> None:
        with self._lock:
            while self._stalls and not self._is_running(self._stalls[0].point):
                self._stalls.popleft()
            if value > self._promised.get(semaphore, 0):
                self._stalls.append(_Stall(semaphore, value, point))

    def note_signal(self, semaphore: Object, value: int, by: Timeline | None) -> None:
        """`by` is a queue's timeline, or None for the host. A queue cannot end its own stall."""
        with self._lock:
            self._promised[semaphore] = max(value, self._promised.get(semaphore, 0))
            self._stalls = collections.deque(
                each
                for each in list(self._stalls)
                if each.semaphore is not semaphore
                or each.value > value
                or each.point.timeline is by
            )

    def note_signalling_thread(self) -> None:
        with self._lock:
            self._signalling_threads.add(threading.current_thread())

    def _hang(self, queues: list[Queue]) -> str | None:
        """The signal may come from a queue that we would hold back, or a thread that would pay."""
        threads = {each for each in self._signalling_threads if each.is_alive()}
        if len(queues) == len(self.device.queues) and threads <= {threading.current_thread()}:
            return None
        if any(self._is_running(each.point) for each in list(self._stalls)):
            return "work that waits for a later signal"
        return None

    def is_stalled_on(self, semaphore: Object, *, by_other_thread: bool) -> bool:
        """Whether a skipped wait would still be blocked, for want of a signal of this timeline."""
        latest = self._entry(-1)
        if latest is None or (by_other_thread and latest.thread == threading.get_ident()):
            return False
        stalls = [each for each in list(self._stalls) if each.semaphore is semaphore]
        wanted = max((each.value for each in stalls if latest.covers(each.point)), default=0)
        return wanted > 0 and _counter(semaphore) < wanted


def _counter(semaphore: Object) -> int:
    name, handle = "vkGetSemaphoreCounterValue", semaphore.device.handle
    found = (vk.lib.vkGetDeviceProcAddr(handle, each.encode()) for each in (name + "KHR", name))
    value = ffi.new("uint64_t *")
    ffi.cast("PFN_" + name, next(filter(None, found)))(handle, semaphore.handle, value)
    return int(value[0])


def _here(need: str) -> str:
    return f"{need} at {caller().text}"
