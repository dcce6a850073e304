"""Room under `max_pending_bytes`, handed out first come, first served."""

import collections
import dataclasses
import threading

import trio

from reclaim._core import Topic, WatermarkRef, read_count
from reclaim._errors import ReclaimError
from reclaim._runtime import Runtime
from reclaim._waits.driver import CHANGES, Steps
from reclaim._waits.progress import Progress


@dataclasses.dataclass(eq=False)
class Claim:
    size: int
    thread: int
    task: trio.lowlevel.Task | None  # None for a blocking claim, which stops its whole thread.
    blocked_task: trio.lowlevel.Task | None  # The task that made a blocking claim, if any.
    turn: trio.Event | None = None  # Set when no other waiting task of its thread is ahead of it.

    def is_nested_in(self, outer: "Claim") -> bool:
        return self.thread == outer.thread and (
            self.task is None or self.task in (outer.task, outer.blocked_task)
        )


_Line = collections.OrderedDict[Claim, None]


def _first(line: _Line) -> Claim | None:
    for claim in line:  # A finalizer could run between `iter` and `next`.
        return claim
    return None


def _current_task() -> trio.lowlevel.Task | None:
    try:
        return trio.lowlevel.current_task()
    except RuntimeError:
        return None


class Reservations:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._cap = runtime.config.max_pending_bytes
        self._lock = threading.RLock()
        self._waiting: _Line = collections.OrderedDict()
        self._waiting_tasks: dict[int, _Line] = {}  # By thread.
        self._granted: set[Claim] = set()
        self._granted_to: collections.Counter[object] = collections.Counter()  # Threads and tasks.
        self.reserved = 0

    def claim(self, size: int, task: trio.lowlevel.Task | None) -> Claim:
        size = read_count(size, "size", 1 << 62)
        if self._cap is not None and size > self._cap:
            raise ValueError(
                f"{size} bytes can never fit under max_pending_bytes={self._cap}; "
                "reserve less or raise the cap"
            )
        self._runtime.engine.check_working()
        return Claim(size, threading.get_ident(), task, None if task else _current_task())

    async def wait(self, claim: Claim) -> None:
        """Wait until the claim is granted. The caller calls `release` whatever happens."""
        self._join_line(claim)
        if claim.turn is not None:
            await claim.turn.wait()  # One task per thread looks for room; the rest cost nothing.
        await self._runtime.waits.wait(self._steps(claim), CHANGES)

    def block(self, claim: Claim, timeout: float | None) -> bool:
        """Like `wait`. Returns False if `timeout` ran out first."""
        self._join_line(claim)
        return self._runtime.waits.block(self._steps(claim), CHANGES, timeout)

    def release(self, claim: Claim) -> None:
        if self._runtime.engine.forked:
            return
        with self._lock:
            if claim in self._granted:
                self._granted.remove(claim)
                self._count(claim, -claim.size)
            self._leave_line(claim)

    def _steps(self, claim: Claim) -> Steps:
        self._runtime.engine.check_working()
        progress = Progress(self._runtime.engine)
        while not self._grant(claim, None):
            self._runtime.refuse_reentry("reserve")
            pause = self._runtime.collect_slice(claim.task is not None)
            progress.check()
            if self._grant(claim, progress):
                return
            yield progress.until_next_look(pause)

    def _join_line(self, claim: Claim) -> None:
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
            goes_first = own > 0 or (claim.task is None and claim.thread in self._waiting_tasks)
            self._waiting[claim] = None
            self._waiting.move_to_end(claim, last=not goes_first)
            if claim.task is not None:
                tasks = self._waiting_tasks.setdefault(claim.thread, collections.OrderedDict())
                tasks[claim] = None
                tasks.move_to_end(claim, last=not goes_first)
                claim.turn = None if _first(tasks) is claim else trio.Event()

    def _leave_line(self, claim: Claim) -> None:
        self._waiting.pop(claim, None)
        tasks = self._waiting_tasks.get(claim.thread)
        if tasks is not None and claim in tasks:
            del tasks[claim]
            if (following := _first(tasks)) is None:
                self._waiting_tasks.pop(claim.thread, None)
            elif following.turn is not None:
                following.turn.set()
        if self._waiting:
            self._runtime.engine.ring(Topic.SETTLED)

    def _grant(self, claim: Claim, progress: Progress | None) -> bool:
        with self._lock:
            if self._cap is not None and not (
                _first(self._waiting) is claim and self._fits(claim, self._cap, progress)
            ):
                return False
            self._granted.add(claim)
            self._count(claim, claim.size)
            self._leave_line(claim)
            return True

    def _count(self, claim: Claim, change: int) -> None:
        self.reserved += change
        for holder in {claim.thread, claim.task or claim.blocked_task or claim.thread}:
            self._granted_to[holder] += change
            if not self._granted_to[holder]:
                del self._granted_to[holder]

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
        movable = None if progress is None else progress.movable(WatermarkRef(self._runtime.engine))
        return movable is not None and movable[1] <= room

    def _refuse_deadlock(self, claim: Claim, cap: int) -> None:
        if not self._own_bytes(claim):
            return
        # Copies, because collecting a generator that was left inside a block releases its claim.
        granted, waiting = list(self._granted), list(self._waiting)
        stuck = (outer for outer in granted if any(each.is_nested_in(outer) for each in waiting))
        if sum(outer.size for outer in stuck) + claim.size > cap:
            raise ReclaimError(
                "nested reservations are waiting for each other's room; reserve the total at once"
            )
