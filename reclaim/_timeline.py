"""Timelines, and the points on them that objects wait for."""

import functools
import math
import time
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

from reclaim._arguments import checked_seconds
from reclaim._core import (
    LaneRef,
    Now,
    PointBase,
    ResourceBase,
    Source,
    TimelineBase,
    WaitRef,
    call_locked,
    read_count,
)
from reclaim._errors import AlreadyRetiredError, driver_error
from reclaim._waits.steps import BLOCKING_SLICE, Steps

# How many threads may block in the driver on one timeline. A driver may wake all of them at each
# signal, so further threads sleep in the engine, which wakes only those whose value is reached.
_MOST_THREADS_IN_DRIVER = 4


class Timeline(TimelineBase):
    """A counter that only rises: a timeline semaphore, a queue's submits, or a host counter."""

    __slots__ = ("__weakref__", "_reclaimer", "_runtime", "_semaphore")

    def __init__(
        self,
        lane: LaneRef,
        reclaimer: Any,
        semaphore: Any = None,
        own_semaphore: ResourceBase | None = None,
    ) -> None:
        self._own_semaphore = own_semaphore
        self._reclaimer = reclaimer  # Keeps it alive, since a dropped reclaimer stops working.
        self._runtime = reclaimer._runtime
        self._semaphore = semaphore
        lane.timeline_ref = weakref.ref(self)

    if TYPE_CHECKING:

        def at(self, value: int) -> "Point": ...
        def _last(self) -> "Point": ...
        def _next(self) -> "Point": ...

    def __repr__(self) -> str:
        return f"<Timeline {self.name!r}>"

    @property
    def name(self) -> str:
        return self._lane.name

    @property
    def semaphore(self) -> Any:
        """The VkSemaphore, or None. One that the reclaimer made lasts as long as this Timeline.

        Such a semaphore is a `vulkan` handle if the device is one, and otherwise an int.
        """
        return self._semaphore

    @property
    def completed(self) -> int:
        """The counter's value, read now. After the timeline's end, the last value read."""
        lane = self._lane
        if lane.source != Source.HOST:
            engine = self._runtime.engine
            if lane.read() or (engine.lost and not engine.closed):
                raise engine.failure()
            if lane.source == Source.FENCE:
                lane.wait_for_driver_calls()
        return lane.completed

    def next(self) -> "Point":
        """Reserve a value above all that are completed or handed out."""
        self._require_user_driven("next")
        self.completed  # noqa: B018 (reads the counter)
        return self._next()

    def signal(self, value: int) -> None:
        """Raise the counter to `value` from the host.

        Keeping the rise within the device's maxTimelineSemaphoreValueDifference, which is at least
        2**31 - 1, is up to you.
        """
        self._require_user_driven("signal")
        engine = self._runtime.engine
        if engine.closed:
            raise engine.closed_error()
        result = call_locked(self._runtime.signal_lock, self._signal_if_higher, value)
        if result is None:
            engine.check_working()
            raise AlreadyRetiredError(f"{self!r} has ended, so it cannot be signalled")
        if result:
            raise driver_error(f"vkSignalSemaphore on {self!r}", result, "the value is not reached")

    def _signal_if_higher(self, value: int) -> int | None:
        completed = self.completed
        value = read_count(value, "a timeline value", 2**64 - 2)
        if value <= completed:  # Some drivers lose the device on such a signal.
            raise ValueError(f"{self!r} is at {completed}, so a signal of {value} is no rise")
        return self._lane.signal(value)

    def _require_user_driven(self, call: str) -> None:
        if self._lane.source >= Source.QUEUE:
            signaller = "submit" if self._lane.source == Source.QUEUE else "its fence"
            raise ValueError(
                f"{self!r} takes its values from {signaller}, so it refuses {call}; "
                "use the points you were given, or a timeline of your own"
            )


class Point(PointBase):
    """A value on a timeline. It is reached once the counter has been read at or above it."""

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def timeline(self) -> Timeline: ...

    def __repr__(self) -> str:
        return f"<Point {self.value} of {self.timeline.name!r}>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Point):
            return NotImplemented
        return self.value == other.value and self.timeline._lane is other.timeline._lane

    def __hash__(self) -> int:
        return hash((self.timeline._lane, self.value))

    async def wait(self) -> None:
        """Wait until the point is reached. Raises DeviceLostError if its work may not have run."""
        await self.timeline._runtime.waits.wait(self._steps)

    def wait_sync(self, timeout: float | None = None) -> None:
        """Like `wait`, but blocks. Raises TimeoutError after `timeout` seconds."""
        deadline, first_wait = math.inf, BLOCKING_SLICE
        if (timeout := checked_seconds(timeout, "timeout")) is not None:
            deadline, first_wait = time.monotonic() + timeout, min(timeout, BLOCKING_SLICE)
        if self._was_seen() or self._block_briefly(first_wait, _MOST_THREADS_IN_DRIVER):
            self._confirm()
            return
        lane, waits = self.timeline._lane, self.timeline._runtime.waits
        has_many_waiters = waits.threaded and lane.wait_count >= _MOST_THREADS_IN_DRIVER
        block_until = None if lane.source == Source.HOST or has_many_waiters else deadline
        steps = functools.partial(self._steps, block_until=block_until)
        if not waits.block(steps, deadline - time.monotonic()):
            raise TimeoutError(
                f"{self!r} was not reached in {timeout} s; its timeline is at {lane.completed}"
            )

    def _steps(self, wait: WaitRef, block_until: float | None = None) -> Steps:
        """With `block_until`, this thread blocks in the driver. Without, the engine wakes it."""
        lane = self.timeline._lane
        engine = self.timeline._runtime.engine
        failures = engine.failures
        if not self._was_seen():
            lane.read()
            wait.for_value(lane, self.value, block_until is None)
        while not self._was_seen():
            engine.check_working()
            if lane.ended and not self._was_seen():
                if engine.closing:
                    raise engine.closed_error()
                raise AlreadyRetiredError(f"{self!r} was not reached before its timeline ended")
            if lane.failing and engine.failures > failures + 1:
                raise engine.failure()
            if block_until is None:
                yield None
            else:
                yield 0
                left = max(block_until - time.monotonic(), 0)
                lane.block(self.value, min(left, BLOCKING_SLICE))
        self._confirm()


After: TypeAlias = Point | Now | Iterable[Point | Now]
