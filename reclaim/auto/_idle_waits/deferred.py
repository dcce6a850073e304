"""`skip_idle_waits`: an idle wait returns at once, and the first call that could tell performs it.

A wait that is skipped stays *deferred* until a call *flushes* it. That call waits for the last
point before it on each queue that it named, and not for the queues, whose later work may itself be
waiting for the program. `rules.py` says which calls flush.

A wait is skipped only in the simple case: one thread drives the device, and the work needs nothing
more of the program. So a flush always ends, on any thread.

What counts is whether the program has *awaited* a point, by a fence or a real wait, and not whether
the GPU has reached it. So the summary does not depend on how quick the GPU was.
"""

import collections
import contextlib
import time
from collections.abc import Iterable
from typing import Any

from reclaim._errors import VK_ERROR_DEVICE_LOST, ReclaimError
from reclaim._internal_api import HALTED, this_thread, wait_for_all
from reclaim._timeline import Point
from reclaim.auto._commands.queues import Fence, Semaphore
from reclaim.auto._intercept.binding import ffi, vk
from reclaim.auto._native.compiled import (
    Call,
    QueueBase,
    Reach,
    call_with_queues_locked,
    count_interrupted_calls,
    current_site,
    tick,
    wait_for_idle,
)
from reclaim.auto._report.call_sites import Waits
from reclaim.auto._state.device import Device, Queue
from reclaim.auto._state.objects import Object

MOST_SKIPPED_WAITS = 1024

# By instance or device, a function that the program got from it and that has no hook.
unwatched: dict[int, str] = {}


class _Skipped:
    """One skipped wait."""

    def __init__(self, total: Waits, submits: dict[Queue, Point]) -> None:
        self.total = total  # What the summary says of its call site.
        self.submits = submits  # The program's last on each queue that it named.
        self.was_needed = False


class DeferredIdleWaits:
    """The skipped waits of one device."""

    def __init__(self, device: Device, sources: Iterable[int]) -> None:
        self.device = device
        device.reach = Reach()
        self.loss_is_unreported = False  # A flush has found it, and no call has returned it yet.
        self._sources = tuple(sources)  # Its keys in `unwatched`.
        self._refusal: str | None = None  # Why every wait is real from now on.
        self._interrupted_calls = count_interrupted_calls()
        self._thread: object = None  # The one that drives the device.
        # The last on each queue, which stands for those before it. Replaced, and never changed.
        self._skipped: dict[Queue, _Skipped] = {}
        self._skipped_at = 0  # The tick of the latest.
        self._barriers: dict[Queue, int] = {}  # The value of each queue's last barrier.
        self._needed_until: dict[QueueBase, int] = {}  # What the waits that were needed cover.
        self._skipped_points: collections.deque[list[Point]] = collections.deque()
        # By queue, the highest value of each semaphore that its work waits for, and its point.
        self._semaphore_waits: dict[QueueBase, dict[Semaphore, tuple[int, Point]]] = {}

    def deferred_queues(self) -> list[Queue]:
        """Those with a skipped wait for work that the program has not awaited since."""
        return [q for q, wait in self._skipped.items() if wait.submits[q].value > q.awaited]

    # Skipping

    def idle_wait(self, call: Call, queues: list[Queue], total: Waits) -> int:
        self.note_thread(call.name)
        result: int = call_with_queues_locked(queues, self._skip_or_wait, (call, queues, total))
        while len(self._skipped_points) > MOST_SKIPPED_WAITS:
            self._wait(self._skipped_points.popleft(), total)
        if self.device.engine.lost:
            self.loss_is_unreported = False
            return VK_ERROR_DEVICE_LOST
        return result

    def _skip_or_wait(self, call: Call, queues: list[Queue], total: Waits) -> int:
        total.skippable += 1
        reason = self._reason_to_wait(queues)
        # Where a real wait depends on how quick the GPU is, the wait still counts as skipped.
        # Blocked work must end before the wait is noted, or a flush could wait for its own signal.
        must_block = reason is None and self._unmet_waits()
        if must_block and (result := wait_for_idle(call, queues, total, False)):
            total.needs["a failure of the driver"] += 1
            return result
        if reason := reason or self._skip(queues, total):
            total.needs[reason] += 1
            return wait_for_idle(call, queues, total, True)
        # With all seen work done the call costs nothing, and covers any that native code submitted.
        is_idle = all(queue.has_reached(queue.point) for queue in queues)
        if is_idle or self.device.would_exceed_limits(0) or not self._keep_order(queues):
            return wait_for_idle(call, queues, total, False)
        return 0

    def _reason_to_wait(self, queues: list[Queue]) -> str | None:
        """Why this wait must be real, if it must."""
        device = self.device
        if self._refusal:
            return self._refusal
        if self.call_was_interrupted():
            return "a call that was interrupted"
        for name in filter(None, map(unwatched.get, self._sources)):
            return f"{name}, whose calls cannot be seen"
        if device.engine.lost:
            return "the loss of the device"
        if any(queue.presents for queue in queues):
            return "a present"  # No point covers it.
        if any(each.binds and each.binds.point.value > each.binds.awaited for each in queues):
            return "a sparse bind"
        # The work of any queue counts, since these may have waited for it through a semaphore.
        for queue in device.signallers:
            if any(point.value > queue.awaited for point in queue.unseen_uses.values()):
                return "commands that were not seen"
        if reason := device.reach.reason_to_wait():
            return reason
        if any(value > semaphore.highest_signal for semaphore, value in self._unmet_waits()):
            return "work that waits for a later signal"
        return None

    def call_was_interrupted(self) -> bool:
        """Whether Ctrl-C has ended a call, and so may have kept us from noting what it did."""
        return self._interrupted_calls != count_interrupted_calls()

    def _skip(self, queues: list[Queue], total: Waits) -> str | None:
        """Returns why the wait must be real after all, if another thread has just made it so."""
        device = self.device
        submits = {
            queue: queue.last_submit
            for queue in queues
            if queue.last_submit.value > queue.awaited
            and (
                queue not in self._skipped
                or self._skipped[queue].submits[queue] is not queue.last_submit
            )
        }
        if not submits:
            return None
        for queue in device.signallers:
            queue.submitted_before_skip = queue.last_submit.value
        self._skipped_at = tick()
        device.deferred_points = {**device.deferred_points, **submits}
        self._skipped = self._skipped | dict.fromkeys(submits, wait := _Skipped(total, submits))
        self._skipped_points.append([*submits.values()])
        # A call that begins from now on finds this wait, and one that began before is found here.
        reason = self._refusal or device.reach.reason_to_wait()
        wait.was_needed = reason is not None
        return reason

    def _keep_order(self, queues: list[Queue]) -> bool:
        """Put later submits after the work. Returns False if the driver refuses."""
        try:
            for queue in queues:
                self._add_barrier(queue)
        except ReclaimError:
            return False
        return True

    def _add_barrier(self, queue: Queue) -> None:
        if queue.point is queue.last_submit and queue.point.value > queue.awaited:
            queue.submit_barrier()
            self._barriers[queue] = queue.point.value

    def note_thread(self, command: str) -> None:
        """Call before each submit, idle wait and semaphore call."""
        token = this_thread.token
        if self._thread is None:
            self._thread = token
        if self._thread is not token:
            self._refusal = self._refusal or f"a second thread, first seen in {_here(command)}"
            self.flush(f"a second thread's {command}")

    def stop_skipping(self, reason: str) -> None:
        self._refusal = reason
        self.flush(reason)

    # Work that waits for the program, which a flush would wait for in turn

    def note_semaphore_wait(self, queue: QueueBase, semaphore: Semaphore, value: int) -> None:
        """Call after the submit or sparse bind."""
        waits = self._semaphore_waits.setdefault(queue, collections.OrderedDict())
        highest, _ = waits.pop(semaphore, (0, None))
        waits[semaphore] = max(highest, value), queue.point
        done = max(queue.completed, queue.awaited)
        while waits and waits[oldest := next(iter(waits))][1].value <= done:
            del waits[oldest]

    def _unmet_waits(self) -> list[tuple[Semaphore, int]]:
        """The values that unfinished work waits for, and that have not been reached."""
        unmet = []
        for queue, waits in list(self._semaphore_waits.items()):
            for semaphore, (value, point) in list(waits.items()):
                if queue.has_reached(point) or _has_reached(semaphore, value):
                    waits.pop(semaphore, None)
                else:
                    unmet.append((semaphore, value))
        return unmet

    # Flushing

    def flush(self, reason: str, timeout: float | None = None) -> None:
        """Perform all the deferred waits. `timeout` is for the program's end alone."""
        if queues := self.deferred_queues():
            self._flush(self._all_of(queues), _here(reason) if timeout is None else reason, timeout)

    def flush_for(self, objects: Iterable[Object], reason: str) -> None:
        """Wait for the work from before a skipped wait that may use one of `objects`."""
        for each in objects:
            if points := self._work_that_may_use(each):
                self._flush(points, _here(reason))

    def _work_that_may_use(self, each: Object) -> dict[Any, Point]:
        if not (queues := self.deferred_queues()):
            return {}
        uses = self.device.reach.uses_before_skip(each, self._skipped_at)
        if any(self._is_after_last_skipped_wait(*use) for use in uses.items()):
            return self._all_of(queues)  # Only a semaphore can have put it before a skipped wait.
        return uses

    def flush_for_fence(self, fence: Fence, reason: str) -> None:
        queue, point = fence.queue, fence.point
        if point is None or point.value > queue.submitted_before_skip:
            return
        if self._is_after_last_skipped_wait(queue, point):
            self.flush(reason)
            return
        if point.value > queue.awaited:
            self._flush({queue: point}, _here(reason))
        # A point does not cover its own fence, but the next one does. If the skipped wait has no
        # next point, the queue was idle, and the wait was made after all.
        if point.value < self._barriers.get(queue, 0) and not fence.is_signalled():
            self._wait([queue.timeline.at(point.value + 1)], self._skipped[queue].total)
        fence.note_signalled()

    def wait_for_garbage(self, user: Object | None = None) -> None:
        """Wait for the work that keeps garbage, or only for that which may use `user`.

        Whether there still is garbage depends on how quick the GPU is, so no wait counts as needed.
        """
        points = self._work_that_may_use(user) if user else self._all_of(self.deferred_queues())
        if points:
            self._wait([*points.values()], self._skipped[next(iter(points))].total)

    def end(self) -> None:
        """The program is ending, and the driver must not be unloaded under running work."""
        self._refusal = "the end of the program"
        with contextlib.suppress(TimeoutError):
            self.flush(self._refusal, self.device.timeout)

    def _all_of(self, queues: list[Queue]) -> dict[Any, Point]:
        return {queue: self._skipped[queue].submits[queue] for queue in queues}

    def _is_after_last_skipped_wait(self, queue: Any, point: Point) -> bool:
        return queue not in self._skipped or point.value > self._skipped[queue].submits[queue].value

    def _flush(self, points: dict[Any, Point], reason: str, timeout: float | None = None) -> None:
        skipped = self._skipped
        self._wait([*points.values()], skipped[next(iter(points))].total, timeout)
        for queue, point in points.items():
            # The last wait on the queue would do for all, so only that one counts as needed.
            wait = skipped[queue]
            if point.value > self._needed_until.get(queue, 0) and not wait.was_needed:
                wait.was_needed = True
                wait.total.needs[
                    "the loss of the device" if self.loss_is_unreported else reason
                ] += 1
                self._needed_until.update({q: each.value for q, each in wait.submits.items()})
            queue.note_awaited(point)

    def _wait(self, points: list[Point], total: Waits, timeout: float | None = None) -> None:
        """Even for a point that is reached: only a wait makes a driver look for a loss."""
        device, start = self.device, time.perf_counter()
        try:
            wait_for_all(map(self._with_barrier, points), timeout)
        except HALTED:
            pass
        except ReclaimError:  # The timelines cannot be waited for, which leaves the program's way.
            for queue in self.deferred_queues():
                call_with_queues_locked([queue], _wait_for_queue, (queue,))
        self.loss_is_unreported |= device.engine.lost
        total.seconds += time.perf_counter() - start

    def _with_barrier(self, point: Point) -> Point:
        """The barrier just after `point`, if any. Otherwise the next destroy might wait for it."""
        for queue, value in list(self._barriers.items()):
            if queue.timeline is point.timeline and value == point.value + 1:
                return queue.timeline.at(value)
        return point


def _wait_for_queue(queue: Queue) -> None:
    if vk.lib.vkQueueWaitIdle(queue.handle) == VK_ERROR_DEVICE_LOST:
        queue.device.engine.note_loss()


def _has_reached(semaphore: Semaphore, value: int) -> bool:
    if not semaphore.is_timeline or semaphore.destroy_site:  # It may be binary, or gone by now.
        return False
    name, handle = "vkGetSemaphoreCounterValue", semaphore.device.handle
    found = (vk.lib.vkGetDeviceProcAddr(handle, each.encode()) for each in (name + "KHR", name))
    counter = ffi.new("uint64_t *")
    result = ffi.cast("PFN_" + name, next(filter(None, found)))(handle, semaphore.handle, counter)
    return bool(result == vk.VK_SUCCESS and counter[0] >= value)


def _here(reason: str) -> str:
    return f"{reason} at {current_site().text}"
