"""Decides whether a wait for destroys can still end, so that it does not hang.

Some retired objects need only the GPU. Others are blocked on the application: a live object holds
them, a recording is open, or no thread may free into their pool. Waiting does not help those.
Telling the two apart takes a scan of the retired objects.
"""

import functools
import time
from collections.abc import Callable
from typing import TypeVar

from reclaim import _pools
from reclaim._core import EngineRef, PoolRef, WaitRef, WatermarkRef, any_needs_only_gpu
from reclaim._waits.steps import BLOCKING_SLICE

T = TypeVar("T")

# A scan holds the engine's lock while it visits every object that is blocked on the application.
# With many of those, frequent scans would starve the threads that destroy. So the pause after a
# scan is at least this many times as long as the scan took.
_PAUSE_TO_SCAN_RATIO = 50


class Progress:
    """The checks of one wait for destroys. Make it when the wait begins."""

    def __init__(self, engine: EngineRef) -> None:
        self._engine = engine
        self._failures = engine.failures
        self._next_scan = time.monotonic() + BLOCKING_SLICE
        self._is_scan_postponed = False

    def check(self) -> None:
        """Raise if the reclaimer is closed, the device is lost, or driver calls keep failing."""
        self._engine.check_working()
        if self._engine.failures > self._failures + 1 and self._engine.failing:
            raise self._engine.failure()

    def is_responsible_for_scan(self, wait: WaitRef) -> bool:
        """Whether `wait` must scan, or can leave that to the first wait in its line.

        A blocking wait always scans: the wait ahead of it may be on the same thread, and unable to
        run.
        """
        return wait.loop is None or not wait.is_behind_in_line

    def is_blocked_on_app(self, backlog: WatermarkRef | None = None) -> bool:
        """True if no retired object, or none in `backlog`, can go without the application.

        Also True if none is left. False if the scan was postponed.
        """
        if not (self._engine.outstanding if backlog is None else backlog.has_objects):
            return True
        search = functools.partial(any_needs_only_gpu, self._engine, backlog)
        return self._scan(search, _pools.is_unclaimed) is False

    def take_room(self, wait: WaitRef) -> int:
        """Try to grant the wait's reservation, and return a `Grant`.

        Pending bytes that are blocked on the application do not count against the cap. Nor do those
        in another thread's pool: that thread may be idle until this wait has ended.
        """
        answer = None
        if not wait.is_behind_in_line:
            answer = self._scan(wait.take_room, lambda pool: not _pools.may_free(pool))
        return wait.take_room(None) if answer is None else answer

    def _scan(
        self, search: Callable[[list[PoolRef]], T], is_blocked: Callable[[PoolRef], bool]
    ) -> T | None:
        """Call `search` with the pools that have due children and for which `is_blocked` is true.

        While destroys are running, scans are rate-limited. A postponed scan returns None.
        """
        start = time.monotonic()
        if self._engine.busy and start < self._next_scan:
            self._is_scan_postponed = True
            return None
        found = search(list(filter(is_blocked, self._engine.due_pools())))
        end = time.monotonic()
        self._next_scan = end + max(BLOCKING_SLICE, _PAUSE_TO_SCAN_RATIO * (end - start))
        self._is_scan_postponed = False
        return found

    def limit_pause(self, wait: WaitRef, pause: float | None) -> float | None:
        """Return `pause`, or a short one in place of None if no notification is sure to come.

        The engine notifies nobody when a postponed scan is due, or when a pool's thread ends.
        """
        if pause is not None or wait.is_behind_in_line:
            return pause
        return BLOCKING_SLICE if self._is_scan_postponed or self._engine.due_pools() else None
