"""Room under `max_pending_bytes`, handed out first come, first served."""

import collections
import dataclasses
import threading

import trio

from reclaim._backlog import until_next_look
from reclaim._core.ledger import Backlog, Topic, read_count
from reclaim._engine import Engine, Outlook
from reclaim._errors import ReclaimError
from reclaim._waiting import Steps


@dataclasses.dataclass(eq=False)
class Claim:
    size: int
    thread: int
    task: trio.lowlevel.Task | None  # None for a blocking claim, which stops its whole thread.

    def is_nested_in(self, outer: "Claim") -> bool:
        return self.thread == outer.thread and (self.task is None or self.task is outer.task)


class Reservations:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._cap = engine.config.max_pending_bytes
        self._lock = threading.RLock()
        self._waiting: collections.deque[Claim] = collections.deque()
        self._granted: set[Claim] = set()
        self.reserved = 0

    def claim(self, size: int, task: trio.lowlevel.Task | None) -> Claim:
        size = read_count(size, "size", 1 << 62)
        if self._cap is not None and size > self._cap:
            raise ValueError(
                f"{size} bytes can never fit under max_pending_bytes={self._cap}; "
                "reserve less or raise the cap"
            )
        self._engine.ledger.check_working()
        return Claim(size, threading.get_ident(), task)

    def steps(self, claim: Claim) -> Steps:
        """Wait until the claim is granted. The caller calls `release` whatever happens."""
        self._join_line(claim)
        outlook = self._engine.outlook()
        while not self._grant(claim, None):
            self._engine.refuse_reentry("reserve")
            pause = self._engine.collect_slice(claim.task is not None)
            outlook.check()
            if self._grant(claim, outlook):
                return
            yield until_next_look(self._engine, pause)

    def leads_its_thread(self, claim: Claim) -> bool:
        """One waiting task per thread is enough to run that thread's owner work."""
        with self._lock:
            return claim is next((c for c in self._waiting if c.thread == claim.thread), claim)

    def release(self, claim: Claim) -> None:
        if self._engine.ledger.forked:
            return
        with self._lock:
            if claim in self._granted:
                self._granted.remove(claim)
                self.reserved -= claim.size
            elif claim in self._waiting:
                self._waiting.remove(claim)
            self._tell_the_next()

    def _join_line(self, claim: Claim) -> None:
        if self._cap is None:
            return
        with self._lock:
            own = sum(outer.size for outer in self._granted if claim.is_nested_in(outer))
            if own + claim.size > self._cap:
                raise ValueError(
                    f"{claim.size} bytes can never fit beside the {own} that the caller has "
                    f"reserved, under max_pending_bytes={self._cap}; reserve them together"
                )
            if own:  # Those ahead may be waiting for the room that this caller has.
                self._waiting.appendleft(claim)
            else:
                self._waiting.append(claim)

    def _grant(self, claim: Claim, outlook: Outlook | None) -> bool:
        with self._lock:
            if self._cap is not None:
                if self._waiting[0] is not claim or not self._fits(claim, self._cap, outlook):
                    return False
                self._waiting.popleft()
            self._granted.add(claim)
            self.reserved += claim.size
            self._tell_the_next()
            return True

    def _fits(self, claim: Claim, cap: int, outlook: Outlook | None) -> bool:
        room = cap - self.reserved - claim.size
        if self._engine.ledger.pending_bytes <= room:
            return True
        if room < 0:
            self._refuse_deadlock(claim, cap)
            return False
        # What only the application can release counts as live, or the wait might never end.
        movable = None if outlook is None else outlook.movable(Backlog(self._engine.ledger))
        return movable is not None and movable[1] <= room

    def _refuse_deadlock(self, claim: Claim, cap: int) -> None:
        if not any(claim.is_nested_in(outer) for outer in self._granted):
            return
        stuck = (g for g in self._granted if any(w.is_nested_in(g) for w in self._waiting))
        if sum(outer.size for outer in stuck) + claim.size > cap:
            raise ReclaimError(
                "nested reservations are waiting for each other's room; reserve the total at once"
            )

    def _tell_the_next(self) -> None:
        if self._waiting:
            self._engine.ledger.ring(Topic.SETTLED)
