"""Whether a wait for objects to be destroyed can still end, and when to look again."""

import time

from reclaim import _pools
from reclaim._core.ledger import Backlog, Ledger
from reclaim._waiting import BLOCKING_SLICE


class Outlook:
    """What a wait for objects can still expect. Made when the wait begins."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._failures = ledger.failures
        self._looked_at = time.monotonic()

    def check(self) -> None:
        """Raise if the wait cannot end well."""
        self._ledger.check_working()
        if self._ledger.failures > self._failures + 1 and self._ledger.failing:
            raise self._ledger.failure()

    def movable(self, backlog: Backlog) -> tuple[int, int] | None:
        """The count and bytes that need only time, or None while too much moves to look."""
        if self._ledger.busy and time.monotonic() - self._looked_at < BLOCKING_SLICE:
            return None
        found = backlog.movable([p for p in self._ledger.due_pools() if _pools.is_ownerless(p)])
        self._looked_at = time.monotonic()
        return found

    def is_exhausted(self, backlog: Backlog) -> bool:
        return backlog.remaining == 0 or (self.movable(backlog) or (1, 0))[0] == 0

    def until_next_look(self, pause: float | None) -> float | None:
        """No ring is sure when a look was put off, or when a pool's thread ends."""
        if pause is None and (self._ledger.busy or self._ledger.due_pools()):
            return BLOCKING_SLICE
        return pause
