"""Retries an allocation that ran out of device memory, as garbage is freed."""

import inspect
from collections.abc import Callable
from typing import Generic, TypeVar

from reclaim._core.ledger import Backlog
from reclaim._engine import Engine
from reclaim._errors import VK_ERROR_OUT_OF_DEVICE_MEMORY
from reclaim._outlook import Outlook
from reclaim._waiting import Steps

T = TypeVar("T")

# Others may take what is freed, so later garbage is worth a wait too. But a running program always
# has some, and an allocation that can never succeed must fail in the end.
_MOST_BACKLOGS = 64


class Retry(Generic[T]):
    """Calls `allocate` again whenever something has been destroyed since its last failure."""

    result: T

    def __init__(self, engine: Engine, allocate: Callable[[], T]) -> None:
        if inspect.iscoroutinefunction(allocate):
            raise TypeError(f"{allocate!r} is async, and would not be retried; pass a plain one")
        self._engine = engine
        self._allocate = allocate
        self.error: Exception | None = None

    def steps(self, on_event_loop: bool) -> Steps:
        ledger = self._engine.ledger
        outlook = Outlook(ledger)
        backlog, backlogs = Backlog(ledger), 1
        while True:
            # Read first: a waiter may free memory between the failure and our look at it.
            destroyed = ledger.destroyed
            try:
                self.result = self._allocate()
                return
            except Exception as error:
                if not _is_out_of_device_memory(error) or ledger.inside:
                    raise
                self.error = error
            if outlook.is_exhausted(backlog):
                if backlogs == _MOST_BACKLOGS:
                    raise self.error
                backlog, backlogs = Backlog(ledger), backlogs + 1
            pause = self._engine.collect_slice(on_event_loop)
            while ledger.destroyed == destroyed:
                outlook.check()
                if outlook.is_exhausted(Backlog(ledger)) and ledger.destroyed == destroyed:
                    raise self.error
                yield outlook.until_next_look(pause)
                pause = self._engine.collect_slice(on_event_loop)
            yield 0


def _is_out_of_device_memory(error: Exception) -> bool:
    names = {base.__name__ for base in type(error).__mro__}
    return (
        "VkErrorOutOfDeviceMemory" in names
        or getattr(error, "result", None) == VK_ERROR_OUT_OF_DEVICE_MEMORY
    )
