"""Retries an allocation that ran out of room, as garbage is freed."""

import inspect
from collections.abc import Callable
from typing import Generic, TypeVar

from reclaim import _errors
from reclaim._core import WatermarkRef
from reclaim._runtime import Runtime
from reclaim._waits.progress import Progress
from reclaim._waits.steps import CHANGES, Steps, Wait

T = TypeVar("T")

# Others may take what is freed, so later garbage is worth a wait too. But a running program always
# has some, and an allocation that can never succeed must fail in the end.
_MOST_BACKLOGS = 64
# The driver's codes that freed garbage may cure, with the binding's exceptions for them.
_NO_ROOM = {
    _errors.VK_ERROR_OUT_OF_DEVICE_MEMORY: "VkErrorOutOfDeviceMemory",
    _errors.VK_ERROR_TOO_MANY_OBJECTS: "VkErrorTooManyObjects",
    _errors.VK_ERROR_FRAGMENTED_POOL: "VkErrorFragmentedPool",
    _errors.VK_ERROR_OUT_OF_POOL_MEMORY: "VkErrorOutOfPoolMemory",
    _errors.VK_ERROR_FRAGMENTATION: "VkErrorFragmentation",
}


class Retry(Generic[T]):
    """Calls `allocate` again whenever something has been destroyed since its last failure."""

    result: T

    def __init__(self, runtime: Runtime, allocate: Callable[[], T]) -> None:
        if inspect.iscoroutinefunction(allocate):
            raise TypeError(f"{allocate!r} is async, and would not be retried; pass a plain one")
        self._runtime = runtime
        self._allocate = allocate
        self.error: Exception | None = None

    def steps(self, wait: Wait) -> Steps:
        if wait.loop is not None:
            yield 0  # Now, since a cancellation after the allocation would lose its result.
        wait.topics = CHANGES
        engine = self._runtime.engine
        progress = Progress(engine)
        backlog, backlogs = WatermarkRef(engine), 1
        while True:
            # Read first: a waiter may free memory between the failure and our look at it.
            destroyed = engine.destroyed
            try:
                self.result = self._allocate()
                return
            except Exception as error:
                if not _is_lack_of_room(error) or engine.inside:
                    raise
                self.error = error
            if progress.is_exhausted(backlog):
                if backlogs == _MOST_BACKLOGS:
                    raise self.error
                backlog, backlogs = WatermarkRef(engine), backlogs + 1
            pause = self._runtime.collect_slice(wait)
            while engine.destroyed == destroyed:
                progress.check()
                if progress.is_exhausted() and engine.destroyed == destroyed:
                    raise self.error
                yield progress.until_next_look(pause)
                pause = self._runtime.collect_slice(wait)
            yield 0


def _is_lack_of_room(error: Exception) -> bool:
    if any(base.__name__ in _NO_ROOM.values() for base in type(error).__mro__):
        return True
    # For a code that it has with the wrong sign, the binding raises KeyError(code).
    is_unmapped = type(error) is KeyError and len(error.args) == 1
    code = error.args[0] if is_unmapped else getattr(error, "result", None)
    return isinstance(code, int) and code in _NO_ROOM and (code < -1000 or not is_unmapped)
