"""The steps of `retry_allocation`: repeats a failed allocation as garbage is destroyed."""

import inspect
import math
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from reclaim import _errors
from reclaim._core import WaitRef, WatermarkRef
from reclaim._runtime import Runtime
from reclaim._waits.progress import Progress
from reclaim._waits.steps import CHANGES, Steps

T = TypeVar("T")

# A backlog is all that was retired up to some moment. Another thread may take the memory that one
# backlog frees, so a retry waits for later ones too. But a running program always has a backlog, so
# their number is limited, or an impossible allocation would never fail.
_MOST_BACKLOGS = 64
_TURN_INTERVAL = 0.1
# The VkResults that destroying garbage may cure, with the binding's exception for each.
_RETRYABLE_ERRORS = {
    _errors.VK_ERROR_OUT_OF_DEVICE_MEMORY: "VkErrorOutOfDeviceMemory",
    _errors.VK_ERROR_TOO_MANY_OBJECTS: "VkErrorTooManyObjects",
    _errors.VK_ERROR_FRAGMENTED_POOL: "VkErrorFragmentedPool",
    _errors.VK_ERROR_OUT_OF_POOL_MEMORY: "VkErrorOutOfPoolMemory",
    _errors.VK_ERROR_FRAGMENTATION: "VkErrorFragmentation",
}


class Retry(Generic[T]):
    """Calls `allocate` again if something has been destroyed since its last failure.

    After its first failure a retry waits in line, and a destroy wakes only the first in line.
    """

    result: T

    def __init__(self, runtime: Runtime, allocate: Callable[[], T]) -> None:
        if inspect.iscoroutinefunction(allocate):
            raise TypeError(f"{allocate!r} is async, and would not be retried; pass a plain one")
        self._runtime = runtime
        self._allocate = allocate
        self.error: Exception | None = None

    def steps(self, wait: WaitRef) -> Steps:
        if wait.loop is not None:
            yield 0  # Checkpoint first: a cancellation after the allocation would lose its result.
        wait.topics = CHANGES
        engine = self._runtime.engine
        progress = Progress(engine)
        backlog, backlogs, turns = WatermarkRef(engine), 1, _RetryTurns(wait)
        while True:
            # Read before the call: a waiter thread may free memory right after the call fails.
            destroyed = engine.destroyed
            try:
                self.result = self._allocate()
                turns.note_success()
                return
            except Exception as error:
                if not _is_retryable(error) or engine.inside:
                    raise
                if self.error is None:
                    wait.for_allocation()
                self.error = error
            if progress.is_blocked_on_app(backlog):
                if backlogs == _MOST_BACKLOGS:
                    raise self.error
                backlog, backlogs = WatermarkRef(engine), backlogs + 1
            turns.note_failure()
            pause = self._runtime.collect_slice(wait)
            while engine.destroyed == destroyed:
                progress.check()
                is_blocked = progress.is_responsible_for_scan(wait) and progress.is_blocked_on_app()
                if is_blocked and engine.destroyed == destroyed:
                    raise self.error
                yield turns.wake_batch_if_due(progress.limit_pause(wait, pause))
                pause = self._runtime.collect_slice(wait)
            yield 0


class _RetryTurns:
    """Wakes the retries behind the first in line, which may need less memory, or another pool.

    Waking all of them at each destroy would take a quadratic number of calls. So each failure of
    the first wakes one, and so does each success of another. In addition the first wakes a batch
    every `_TURN_INTERVAL`, twice as large each time, until all have had a turn.
    """

    def __init__(self, wait: WaitRef) -> None:
        self._wait = wait
        self._batch_size = 1
        self._next_batch_at = 0.0  # Infinite once all have had a turn.

    def note_success(self) -> None:
        if self._wait.is_behind_in_line:
            self._wait.wake_behind(1)

    def note_failure(self) -> None:
        if self._next_batch_at == math.inf:
            self._batch_size, self._next_batch_at = 1, 0.0
        elif self._batch_size > 1:
            self._wait.wake_behind(1)
        self.wake_batch_if_due(None)

    def wake_batch_if_due(self, pause: float | None) -> float | None:
        """Returns `pause`, shortened to the time of the next batch."""
        if self._wait.is_behind_in_line:
            return pause
        now = time.monotonic()
        if now >= self._next_batch_at:
            is_all = self._wait.wake_behind(self._batch_size) <= self._batch_size
            self._next_batch_at = math.inf if is_all else now + _TURN_INTERVAL
            self._batch_size *= 2
        if self._next_batch_at == math.inf:
            return pause
        return self._next_batch_at - now if pause is None else min(pause, self._next_batch_at - now)


def _is_retryable(error: Exception) -> bool:
    if any(base.__name__ in _RETRYABLE_ERRORS.values() for base in type(error).__mro__):
        return True
    # The binding has some VkResults with the wrong sign, and raises KeyError(code) for those.
    is_unmapped = type(error) is KeyError and len(error.args) == 1
    code = error.args[0] if is_unmapped else getattr(error, "result", None)
    return isinstance(code, int) and code in _RETRYABLE_ERRORS and (code < -1000 or not is_unmapped)
