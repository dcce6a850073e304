"""Waits for garbage to go: all of it, or enough for an allocation."""

from collections.abc import Callable
from typing import Generic, TypeVar

from reclaim._core.ledger import Backlog
from reclaim._engine import Engine
from reclaim._errors import VK_ERROR_OUT_OF_DEVICE_MEMORY
from reclaim._waiting import BLOCKING_SLICE, Steps

T = TypeVar("T")


def drain_steps(engine: Engine, on_event_loop: bool) -> Steps:
    engine.refuse_reentry("drain")
    engine.ledger.check_working()
    backlog = Backlog(engine.ledger)
    outlook = engine.outlook()
    while True:
        pause = engine.collect_slice(on_event_loop)
        if backlog.remaining:
            outlook.check()
        if (pause != 0 or backlog.remaining == 0) and outlook.is_exhausted(backlog):
            break
        yield until_next_look(engine, pause)
    engine.ledger.settle()
    while engine.ledger.let_go(1000):
        yield 0


def until_next_look(engine: Engine, pause: float | None) -> float | None:
    """No ring is sure when an Outlook has put off its look, or when a pool's thread ends."""
    if pause is None and (engine.ledger.busy or engine.ledger.due_pools()):
        return BLOCKING_SLICE
    return pause


class Retry(Generic[T]):
    """Calls `allocate` again whenever something has been destroyed since its last failure."""

    result: T

    def __init__(self, engine: Engine, allocate: Callable[[], T]) -> None:
        self._engine = engine
        self._allocate = allocate
        self.error: Exception | None = None

    def steps(self, on_event_loop: bool) -> Steps:
        ledger = self._engine.ledger
        outlook = self._engine.outlook()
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
            pause = self._engine.collect_slice(on_event_loop)
            while ledger.destroyed == destroyed:
                outlook.check()
                if outlook.is_exhausted(Backlog(ledger)) and ledger.destroyed == destroyed:
                    raise self.error
                yield until_next_look(self._engine, pause)
                pause = self._engine.collect_slice(on_event_loop)
            yield 0


def _is_out_of_device_memory(error: Exception) -> bool:
    names = {base.__name__ for base in type(error).__mro__}
    return (
        "VkErrorOutOfDeviceMemory" in names
        or getattr(error, "result", None) == VK_ERROR_OUT_OF_DEVICE_MEMORY
    )
