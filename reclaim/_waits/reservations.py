"""Room under `max_pending_bytes`, handed out first come, first served."""

import collections
import dataclasses
import threading
from collections.abc import Hashable

from reclaim._core import read_count
from reclaim._errors import ReclaimError
from reclaim._runtime import Runtime
from reclaim._waits.line import Line
from reclaim._waits.loops import current_task
from reclaim._waits.progress import Progress
from reclaim._waits.steps import CHANGES, WORK, Steps, Wait


@dataclasses.dataclass(eq=False)
class Claim:
    size: int
    thread: int
    task: Hashable | None  # None for a blocking claim, which stops its whole thread.
    blocked_task: Hashable | None  # The task that made a blocking claim, if any.

    def is_nested_in(self, outer: "Claim") -> bool:
        return self.thread == outer.thread and (
            self.task is None or self.task in (outer.task, outer.blocked_task)
        )


class Reservations:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._cap = runtime.config.max_pending_bytes
        self._lock = threading.RLock()
        self._line: Line[Claim] = Line()
        self._waiting_on: collections.Counter[object] = collections.Counter()  # Claims by thread.
        self._granted: set[Claim] = set()
        self._granted_to: collections.Counter[object] = collections.Counter()  # Threads and tasks.
        self.reserved = 0

    def claim(self, size: int, task: Hashable | None) -> Claim:
        size = read_count(size, "size", 1 << 62)
        if self._cap is not None and size > self._cap:
            raise ValueError(
                f"{size} bytes can never fit under max_pending_bytes={self._cap}; "
                "reserve less or raise the cap"
            )
        self._runtime.engine.check_working()
        return Claim(size, threading.get_ident(), task, None if task else current_task())

    def steps(self, claim: Claim, wait: Wait) -> Steps:
        """Wait until the claim is granted. The caller calls `release` whatever happens."""
        self._join_line(claim, wait)
        progress = Progress(self._runtime.engine)
        while not self._grant(claim, None):
            self._runtime.refuse_reentry("reserve")
            pause = self._runtime.collect_slice(wait)
            progress.check()
            if self._grant(claim, progress):
                return
            with self._lock:
                is_first = self._line.first() is claim
            wait.topics = CHANGES if is_first else WORK
            yield progress.until_next_look(pause) if is_first else pause

    def release(self, claim: Claim) -> None:
        if self._runtime.engine.forked:
            return
        with self._lock:
            self._leave_line(claim)
            if claim in self._granted:
                self._granted.remove(claim)
                self._count(claim, -claim.size)
                self._line.wake_first()

    def _join_line(self, claim: Claim, wait: Wait) -> None:
        if self._cap is None:
            return
        with self._lock:
            own = self._own_bytes(claim)
            if own + claim.size > self._cap:
                raise ValueError(
                    f"{claim.size} bytes can never fit beside the {own} that the caller has "
                    f"reserved, under max_pending_bytes={self._cap}; reserve them together"
                )
            # Those ahead may be waiting for this caller's room, or for the thread that it blocks.
            blocks_others = claim.task is None and self._waiting_on[claim.thread] > 0
            self._line.join(claim, wait, at_front=own > 0 or blocks_others)
            self._waiting_on[claim.thread] += 1

    def _leave_line(self, claim: Claim) -> None:
        if claim in self._line.members:
            self._line.leave(claim)
            _add(self._waiting_on, claim.thread, -1)

    def _grant(self, claim: Claim, progress: Progress | None) -> bool:
        with self._lock:
            if self._cap is not None and not (
                self._line.first() is claim and self._fits(claim, self._cap, progress)
            ):
                return False
            self._granted.add(claim)
            self._count(claim, claim.size)
            self._leave_line(claim)
            return True

    def _count(self, claim: Claim, change: int) -> None:
        self.reserved += change
        for holder in {claim.thread, claim.task or claim.blocked_task or claim.thread}:
            _add(self._granted_to, holder, change)

    def _own_bytes(self, claim: Claim) -> int:
        """The room that cannot be given back while this claim waits."""
        return self._granted_to[claim.task or claim.thread]

    def _fits(self, claim: Claim, cap: int, progress: Progress | None) -> bool:
        room = cap - self.reserved - claim.size
        if self._runtime.engine.pending_bytes <= room:
            return True
        if room < 0:
            self._refuse_deadlock(claim, cap)
            return False
        # What only the application can release counts as live, or the wait might never end.
        return progress is not None and progress.has_room(room)

    def _refuse_deadlock(self, claim: Claim, cap: int) -> None:
        if not self._own_bytes(claim):
            return
        # Copies, because collecting a generator that was left inside a block releases its claim.
        granted, waiting = list(self._granted), list(self._line.members)
        stuck = (outer for outer in granted if any(each.is_nested_in(outer) for each in waiting))
        if sum(outer.size for outer in stuck) + claim.size > cap:
            raise ReclaimError(
                "nested reservations are waiting for each other's room; reserve the total at once"
            )


def _add(counts: collections.Counter[object], key: object, change: int) -> None:
    counts[key] += change
    if not counts[key]:
        del counts[key]
