"""Whether a wait for objects to be destroyed can still end, and when to look again."""

import time

from reclaim import _pools
from reclaim._core import EngineRef, WatermarkRef
from reclaim._waits.driver import BLOCKING_SLICE

# A look holds the lock over all tracked objects. Several waits that looked often would starve the
# threads that destroy.
_REST_PER_LOOK = 50


class Progress:
    """What a wait for objects can still expect. Made when the wait begins."""

    def __init__(self, engine: EngineRef) -> None:
        self._engine = engine
        self._failures = engine.failures
        self._next_look = time.monotonic() + BLOCKING_SLICE

    def check(self) -> None:
        """Raise if the wait cannot end well."""
        self._engine.check_working()
        if self._engine.failures > self._failures + 1 and self._engine.failing:
            raise self._engine.failure()

    def movable(self, backlog: WatermarkRef) -> tuple[int, int] | None:
        """The count and bytes that need only time, or None while too much moves to look."""
        start = time.monotonic()
        if self._engine.busy and start < self._next_look:
            return None
        found = backlog.movable([p for p in self._engine.due_pools() if _pools.is_ownerless(p)])
        end = time.monotonic()
        self._next_look = end + max(BLOCKING_SLICE, _REST_PER_LOOK * (end - start))
        return found

    def is_exhausted(self, backlog: WatermarkRef) -> bool:
        return backlog.remaining == 0 or (self.movable(backlog) or (1, 0))[0] == 0

    def until_next_look(self, pause: float | None) -> float | None:
        """No ring is sure when a look was put off, or when a pool's thread ends."""
        if pause is None and (self._engine.busy or self._engine.due_pools()):
            return BLOCKING_SLICE
        return pause
