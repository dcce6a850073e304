"""Reports stalls and driver trouble, which native threads cannot log by themselves."""

import contextlib
import itertools
import math
import threading
import time
from typing import NamedTuple, TypeAlias

from reclaim._core import EngineRef, NotifierRef, Topic, WaitRef, may_be_stalled
from reclaim._diagnose.explain import Obstacle, cause_of, explain_backlog
from reclaim._diagnose.log import log, log_unrecorded_use, print_error
from reclaim._diagnose.waiters import WaitGroup, group_waiters
from reclaim._stack import mark_as_finalizer_thread
from reclaim._waits.steps import BACKLOG, PROGRESS

# By `Obstacle.why`, or by the call that waits. Reasons that are not listed are no stall: an object
# that has a live holder, or that is due and about to be destroyed.
_ADVICE = {
    "timeline": "submit the work that signals that value; if it is only slow, raise stall_after",
    "recording": "leave the block or the frame, or call end() on the Recording",
    "owner_work": "call collect() now and then, or use open_reclaimer",
    "pool": "call collect() on that thread, or give the pool a lock= with reclaimer.pool()",
    "reserve": "see what the tasks and threads inside `reserve` blocks wait for, with explain()",
    "drain": "see what keeps those objects, with explain()",
    "retry_allocation": "see what keeps those objects, with explain()",
    "wait_destroyed": "see what keeps an object, with explain(resource)",
}
_MOST_WARNINGS_AT_ONCE = 10
# The monitor thread takes the GIL, so it pauses this long between checks even when it is notified.
_SHORTEST_PAUSE = 0.1

_Key: TypeAlias = tuple[str, str | None]  # The `why` of a stall, and the name of its timeline.


class _Stall(NamedTuple):
    obstacle: Obstacle | None
    waiters: list[WaitGroup]


class _BackOff:
    """Limits a repeated warning, by doubling the time between repeats."""

    def __init__(self, first_delay: float) -> None:
        self._delay = first_delay
        self._quiet_until = 0.0

    def allows(self, now: float) -> bool:
        if now < self._quiet_until:
            return False
        self._delay *= 2
        self._quiet_until = now + self._delay
        return True


class Monitor:
    """Runs on a thread of its own with `background` on, and otherwise in `collect` and waits."""

    def __init__(self, engine: EngineRef, stall_after: float) -> None:
        self._engine = engine
        self._stall_after = stall_after
        self._next_stall_check = 0.0
        self._stalls: dict[_Key, _BackOff] = {}
        self._failures_logged = 0
        self._failure_back_off = _BackOff(stall_after)
        self._stopping = False
        # Not an Event: a finalizer on our own thread may call `stop`, and `set` would deadlock.
        self._released_by_stop = threading.Lock()
        self._released_by_stop.acquire()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        thread = threading.Thread(target=self._run, name="reclaim-monitor", daemon=True)
        thread.start()
        self._thread = thread

    def stop(self) -> None:
        self._stopping = True
        with contextlib.suppress(RuntimeError):  # A second stop.
            self._released_by_stop.release()
        self._engine.notify(Topic.TROUBLE)
        if self._thread not in (None, threading.current_thread()):
            self._thread.join(1.0)  # It may be inside the user's logger, or a finalizer.

    def check(self) -> None:
        self._engine.warn_of_unrecorded_use(log_unrecorded_use)
        now = time.monotonic()
        if self._engine.failures != self._failures_logged:
            self._log_failures(now)
        if now >= self._next_stall_check and not (self._engine.lost or self._engine.closed):
            self._next_stall_check = now + self._stall_after / 4
            # The engine gets a copy of the deadline. Without background threads, the compiled
            # `collect` uses it to decide whether to call into Python at all.
            self._engine.look_for_stalls_in(self._stall_after / 4)
            self._log_stalls(now)

    def _run(self) -> None:
        mark_as_finalizer_thread()
        engine = self._engine
        wait, notifier = WaitRef(engine, None), NotifierRef(engine)
        while True:
            wait.topics = BACKLOG | PROGRESS
            wait.listen(notifier)
            if self._stopping:
                return
            while engine.drop_references(500):
                time.sleep(0.0001)  # Lets other threads have the GIL now, not after 5 ms.
            try:
                self.check()
            except Exception as error:  # Such as a lack of memory, which may pass.
                print_error(error)
            stalls_possible = (engine.outstanding or engine.wait_count) and not engine.lost
            notifier.wait(
                self._next_stall_check - time.monotonic() if stalls_possible else math.inf
            )
            wait.topics = 0
            wait.listen(notifier)
            self._released_by_stop.acquire(timeout=min(_SHORTEST_PAUSE, self._stall_after / 4))

    def _log_failures(self, now: float) -> None:
        failures, lost = self._engine.failures, self._engine.lost
        if lost or self._failure_back_off.allows(now):
            count, self._failures_logged = failures - self._failures_logged, failures
            error = self._engine.failure()
            if lost:
                log("error", "reclaim.device_lost", error=str(error))
            else:
                fields = {"error": str(error), "result": error.result, "count": count}
                log("warning", "reclaim.driver_error", **fields)

    def _log_stalls(self, now: float) -> None:
        obstacles: tuple[Obstacle, ...] = ()
        if may_be_stalled(self._engine, self._stall_after):  # A healthy backlog is not scanned.
            obstacles = explain_backlog(self._engine, self._stall_after).obstacles
        stalled: dict[_Key, _Stall] = {}
        for obstacle in obstacles:
            if obstacle.why in _ADVICE:
                # Of timelines that share a name, only the one with the most bytes is logged.
                stalled.setdefault((obstacle.why, obstacle.timeline), _Stall(obstacle, []))
        key: _Key
        for group in group_waiters(self._engine, self._stall_after):
            key = (group.call, None) if group.point is None else ("timeline", group.point.timeline)
            stalled.setdefault(key, _Stall(None, [])).waiters.append(group)
        self._stalls = {k: self._stalls.get(k) or _BackOff(self._stall_after) for k in stalled}
        due = (key for key, back_off in self._stalls.items() if back_off.allows(now))
        for key in list(itertools.islice(due, _MOST_WARNINGS_AT_ONCE)):
            _log_stall(key[0], *stalled[key])


def _log_stall(why: str, obstacle: Obstacle | None, waiters: list[WaitGroup]) -> None:
    point = obstacle or waiters[0].point
    fields: dict[str, object] = {}
    if why == "timeline" and point is not None:
        fields = {"timeline": point.timeline, "wanted": point.wanted, "reached": point.reached}
    cause = str(waiters[0]) if obstacle is None else cause_of(obstacle)
    log(
        "warning",
        "reclaim.stalled",
        why=why,
        **fields,
        count=0 if obstacle is None else obstacle.count,
        bytes=0 if obstacle is None else obstacle.size,
        age=(obstacle or waiters[0]).age,
        objects=[] if obstacle is None else list(obstacle.objects),
        waiters=sum(group.number for group in waiters),
        advice=f"{cause}: {_ADVICE[why]}",
    )
