"""Timelines, and the points on them that objects wait for."""

import math
import time
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

from reclaim._arguments import checked_seconds
from reclaim._core.ledger import (
    Counter,
    Entry,
    Expectation,
    Now,
    PointBase,
    Source,
    TimelineBase,
    Topic,
    read_count,
)
from reclaim._errors import AlreadyRetiredError, driver_error
from reclaim._waiting import BLOCKING_SLICE, Steps

if TYPE_CHECKING:
    from reclaim._reclaimer import Reclaimer


class Timeline(TimelineBase):
    """A counter that only rises: a timeline semaphore, a queue's submits, or a host counter."""

    __slots__ = ("__weakref__", "_engine", "_own_semaphore", "_reclaimer", "_semaphore")

    def __init__(
        self,
        counter: Counter,
        reclaimer: "Reclaimer",
        semaphore: Any = None,
        own_semaphore: Entry | None = None,
    ) -> None:
        self._own_semaphore = own_semaphore
        self._reclaimer = reclaimer  # A reclaimer that is dropped stops working.
        self._engine = reclaimer._engine
        self._semaphore = semaphore
        counter.view = weakref.ref(self)

    def __del__(self) -> None:
        if self._own_semaphore is not None:
            self._counter.drop(self._own_semaphore)

    def __repr__(self) -> str:
        return f"<Timeline {self.name!r}>"

    @property
    def name(self) -> str:
        return self._counter.name

    @property
    def semaphore(self) -> Any:
        """The VkSemaphore, or None. One that the reclaimer made lasts as long as this Timeline."""
        return self._semaphore

    @property
    def completed(self) -> int:
        """The counter's value, read now. After the timeline's end, the last value read."""
        counter = self._counter
        if counter.source != Source.HOST:
            ledger = self._engine.ledger
            if counter.read() or (ledger.lost and not ledger.closed):
                raise ledger.failure()
            if counter.source == Source.FENCE:
                counter.settle()
        return counter.completed

    def next(self) -> "Point":
        """Reserve a value above all that are completed or handed out."""
        self._refuse_unless_free("next")
        self.completed  # noqa: B018 (reads the counter)
        return self._next()

    def signal(self, value: int) -> None:
        """Raise the counter to `value` from the host."""
        self._refuse_unless_free("signal")
        ledger = self._engine.ledger
        if ledger.closed:
            raise ledger.closed_error()
        with self._engine.signal_lock:
            completed = self.completed
            value = read_count(value, "a timeline value", 2**64 - 2)
            if value <= completed:  # Some drivers answer that by losing the device.
                raise ValueError(f"{self!r} is at {completed}, so a signal of {value} is no rise")
            result = self._counter.signal(value)
        if result is None:
            ledger.check_working()
            raise AlreadyRetiredError(f"{self!r} has ended, so it cannot be signalled")
        if result:
            raise driver_error(f"vkSignalSemaphore on {self!r}", result, "the value is not reached")

    def _refuse_unless_free(self, call: str) -> None:
        if self._counter.source >= Source.QUEUE:
            owner = "submit" if self._counter.source == Source.QUEUE else "its fence"
            raise ValueError(
                f"{self!r} takes its values from {owner}, so it refuses {call}; "
                "use the points you were given, or a timeline of your own"
            )


class Point(PointBase):
    """A value on a timeline. It is reached once the counter has been read at or above it."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<Point {self.value} of {self.timeline.name!r}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Point):
            return NotImplemented
        return self.value == other.value and self.timeline._counter is other.timeline._counter

    def __hash__(self) -> int:
        return hash((self.timeline._counter, self.value))

    async def wait(self) -> None:
        """Wait until the point is reached."""
        counter = self.timeline._counter
        await self.timeline._engine.waits.wait(
            self._steps(None),
            Topic.PROGRESS,
            lambda _: self.value <= counter.completed or counter.ended,
        )

    def wait_sync(self, timeout: float | None = None) -> None:
        """Block until the point is reached. Raises TimeoutError after `timeout` seconds."""
        timeout = checked_seconds(timeout, "timeout")
        if self._was_seen():
            return
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        steps = self._steps(None if self.timeline._counter.source == Source.HOST else deadline)
        if not self.timeline._engine.waits.block(steps, Topic.PROGRESS, timeout):
            raise TimeoutError(
                f"{self!r} was not reached in {timeout} s; "
                f"its timeline is at {self.timeline._counter.completed}"
            )

    def _steps(self, block_until: float | None) -> Steps:
        """With `block_until`, this thread waits in the driver; otherwise others watch for it."""
        counter = self.timeline._counter
        ledger = self.timeline._engine.ledger
        failures = ledger.failures
        if self._was_seen():
            return
        counter.read()
        expectation = Expectation(counter, self.value if block_until is None else 0)
        try:
            while not self._was_seen():
                ledger.check_working()
                if counter.ended and not self._was_seen():
                    if ledger.closing:
                        raise ledger.closed_error()
                    raise AlreadyRetiredError(f"{self!r} was not reached before its timeline ended")
                if counter.failing and ledger.failures > failures + 1:
                    raise ledger.failure()
                if block_until is None:
                    yield None
                else:
                    yield 0
                    left = max(block_until - time.monotonic(), 0)
                    counter.block(self.value, min(left, BLOCKING_SLICE))
        finally:
            expectation.end()


After: TypeAlias = Point | Now | Iterable[Point | Now]
