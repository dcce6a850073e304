"""Paces frames in flight, and makes what is retired wait for the frames that may use it."""

from collections.abc import AsyncGenerator, Iterator
from typing import TYPE_CHECKING, Self

from reclaim import NOW, Point, Queue, Reclaimer
from reclaim._arguments import checked_seconds
from reclaim._contexts import async_context, blocking_context
from reclaim._core import FrameBase, FramesBase
from reclaim._internal_api import are_reached, note_work, wait_for_all
from reclaim._waits.loops import running_loop


class Frame(FrameBase):
    """One frame, from `Frames.begin`. The GPU is done with the last frame that had this `slot`."""

    number: int
    slot: int

    def __init__(self, _reclaimer: Reclaimer, number: int, slot: int) -> None:
        self.number = number
        self.slot = slot

    def __repr__(self) -> str:
        return f"<Frame {self.number} in slot {self.slot}>"


class Frames(FramesBase):
    """Keeps at most `in_flight` frames on the GPU.

    Each retire or defer whose `after` is None, on any thread, waits for the
    frames in flight and for the one being recorded. A frame covers what was submitted through
    `queue` by the time it ends, and the points given to `Frame.submitted`. Each frame starts with
    `reclaimer.collect(budget)`, so errors of deferred callbacks come out there.

    A retire with an `after`, even NOW, takes no notice of the frames. `reserve_sync` does not wait
    for what the current frame has retired, so one frame's garbage can exceed the cap.
    """

    def __init__(
        self,
        reclaimer: Reclaimer,
        queue: Queue | None = None,
        *,
        in_flight: int = 2,
        budget: float | None = 0.002,
    ) -> None:
        if not isinstance(reclaimer, Reclaimer):
            raise TypeError(f"reclaimer must be a Reclaimer, not {type(reclaimer).__name__}")
        if queue is not None and not isinstance(queue, Queue):
            raise TypeError(f"queue must come from reclaimer.queue(vk_queue), not be {queue!r}")
        if not isinstance(in_flight, int):
            raise TypeError(f"in_flight must be an int, not {type(in_flight).__name__}")
        if in_flight < 1:
            raise ValueError(f"in_flight must be at least 1, not {in_flight}")
        checked_seconds(budget, "budget")
        if queue is not None:
            note_work(reclaimer, queue.last)  # Refuses another reclaimer's queue.
        self._reclaimer = reclaimer
        self._budget = budget
        self._set_up(reclaimer._engine, None if queue is None else queue.timeline, in_flight)

    def __repr__(self) -> str:
        state = ", closed" if self._closed else ""
        return f"<Frames: {self._begun} begun, {len(self._slots)} in flight at most{state}>"

    if TYPE_CHECKING:

        @property
        def points(self) -> tuple[Point, ...]: ...

    @blocking_context
    def begin_sync(self, timeout: float | None = None) -> Iterator[Frame]:
        """Wait for a free slot, then run the block as one frame. Raises TimeoutError."""
        # Only one call at a time may begin a frame. `turn` identifies this one, so that `_end_turn`
        # does nothing if `_take_turn` refused it or never ran.
        turn = object()
        try:
            self._block_for_slot(turn, timeout)
            yield self._next_frame(is_started=False)
        finally:
            self._end_turn(turn)

    @async_context
    async def begin(self) -> AsyncGenerator[Frame]:
        """Wait for a free slot, then run the block as one frame. Leaving it never waits."""
        turn = object()
        try:
            await self._wait_for_slot(turn)
            yield self._next_frame(is_started=False)
        finally:
            self._end_turn(turn)

    def start_sync(self, timeout: float | None = None) -> Frame:
        """Like `begin_sync`, for a loop that cannot use `with`: the frame lasts until `end`."""
        turn = object()
        try:
            self._block_for_slot(turn, timeout)
            return self._next_frame(is_started=True)
        except BaseException:
            self._end_turn(turn)
            raise

    async def start(self) -> Frame:
        """Like `begin`, for a loop that cannot use `with`: the frame lasts until `end`."""
        turn = object()
        try:
            await self._wait_for_slot(turn)
            return self._next_frame(is_started=True)
        except BaseException:
            self._end_turn(turn)
            raise

    def close(self) -> None:
        """Allow no more frames. Never waits, and retires still wait for those in flight."""
        if self._closed:
            return
        self._end_started_frame()  # An exception may have come between `start` and `end`.
        turn = object()
        try:
            self._take_turn(turn)
            # Clean-up code after the loop retires too, and must wait for the frames in flight.
            is_done = self._reclaimer.closed or are_reached(self.points)
            self._close(NOW if is_done else self.points)
        finally:
            self._end_turn(turn)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _block_for_slot(self, turn: object, timeout: float | None) -> None:
        checked_seconds(timeout, "timeout")
        self._take_turn(turn)
        wait_for_all(self._slots[self._next_slot], timeout)

    async def _wait_for_slot(self, turn: object) -> None:
        self._take_turn(turn)
        await running_loop().checkpoint()
        for point in self._slots[self._next_slot]:
            await point.wait()

    def _next_frame(self, *, is_started: bool) -> Frame:
        self._reclaimer.collect(self._budget)
        frame = Frame(self._reclaimer, self._begun, self._next_slot)
        self._begin_frame(frame, is_started)
        return frame
