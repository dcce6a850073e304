"""Paces frames in flight, and tags what is retired with the frames that may use it."""

import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from typing import Self

from reclaim import NOW, ClosedError, Point, Queue, Reclaimer, Recording
from reclaim._arguments import checked_seconds
from reclaim._scheduling import are_reached, note_work, wait_for_all
from reclaim._waits.loops import running_loop


class Frame:
    """One frame, from `Frames.begin`. The GPU is done with the last frame that had this `slot`."""

    number: int
    slot: int

    def __init__(self, reclaimer: Reclaimer, number: int, slot: int) -> None:
        self.number = number
        self.slot = slot
        self._reclaimer = reclaimer
        self._points: list[Point] = []
        self._ended = False

    def submitted(self, point: Point) -> None:
        """Count `point` as part of this frame. Call it right after the submit has succeeded.

        Submits through the queue that `Frames` was given are counted without it.
        """
        if not isinstance(point, Point):
            raise TypeError(
                f"submitted takes a Point, not {type(point).__name__}; "
                "for a VkFence, pass reclaimer.fence(fence)"
            )
        if self._ended:
            raise RuntimeError(f"frame {self.number} has ended; call submitted before that")
        # A point that the reclaimer refuses must fail here: later it would keep the frame open.
        # This also tells the reclaimer's close of the work.
        note_work(self._reclaimer, point)
        self._points.append(point)

    def __repr__(self) -> str:
        return f"<Frame {self.number} in slot {self.slot}>"


class Frames:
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
        self._queue = queue
        self._budget = budget
        self._slots: list[tuple[Point, ...]] = [()] * in_flight
        self._begun = 0
        self._busy = threading.Lock()
        self._closed = False
        self._started: ExitStack | None = None
        # One recording is always open. A loader thread or a finalizer cannot know whether it
        # runs between two frames, and its retire must not mean NOW if it does.
        self._recording = reclaimer.recording(NOW)

    def __repr__(self) -> str:
        state = ", closed" if self._closed else ""
        return f"<Frames: {self._begun} begun, {len(self._slots)} in flight at most{state}>"

    @property
    def points(self) -> tuple[Point, ...]:
        """Points that together cover every frame that has ended."""
        return tuple(point for points in self._slots for point in points)

    @contextmanager
    def begin_sync(self, timeout: float | None = None) -> Iterator[Frame]:
        """Wait for a free slot, then run the block as one frame. Raises TimeoutError."""
        checked_seconds(timeout, "timeout")
        with self._exclusive():
            wait_for_all(self._slots[self._next_slot], timeout)
            with self._frame() as frame:
                yield frame

    @asynccontextmanager
    async def begin(self) -> AsyncIterator[Frame]:
        """Wait for a free slot, then run the block as one frame. Leaving it never waits."""
        with self._exclusive():
            await self._wait_for_slot()
            with self._frame() as frame:
                yield frame

    def start_sync(self, timeout: float | None = None) -> Frame:
        """`begin_sync` for an engine with hooks: the frame lasts until `end`."""
        checked_seconds(timeout, "timeout")
        with ExitStack() as stack:
            stack.enter_context(self._exclusive())
            wait_for_all(self._slots[self._next_slot], timeout)
            return self._start(stack)

    async def start(self) -> Frame:
        """`begin` for an engine with hooks: the frame lasts until `end`."""
        with ExitStack() as stack:
            stack.enter_context(self._exclusive())
            await self._wait_for_slot()
            return self._start(stack)

    def end(self) -> None:
        """End the frame that `start` or `start_sync` gave. Never waits."""
        started, self._started = self._started, None
        if started is None:
            raise RuntimeError("no frame has been started; one from `begin` ends with its block")
        started.close()

    def close(self) -> None:
        """Allow no more frames. Never waits, and retires still wait for those in flight."""
        if self._closed:
            return
        if self._started is not None:  # An exception came between the engine's hooks.
            self.end()
        with self._exclusive():
            self._closed = True
            if self._reclaimer.closed:
                return
            # Clean-up code follows a loop, so the recording lasts as long as the frames do.
            self._recording.end(NOW if are_reached(self.points) else self.points)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    @property
    def _next_slot(self) -> int:
        return self._begun % len(self._slots)

    async def _wait_for_slot(self) -> None:
        await running_loop().checkpoint()
        for point in self._slots[self._next_slot]:
            await point.wait()

    def _start(self, stack: ExitStack) -> Frame:
        frame = stack.enter_context(self._frame())
        self._started = stack.pop_all()
        return frame

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        if not self._busy.acquire(blocking=False):
            raise RuntimeError("a frame is still open or waiting to begin; end it first")
        try:
            if self._closed:
                raise ClosedError("these Frames are closed; make new ones")
            yield
        finally:
            self._busy.release()

    @contextmanager
    def _frame(self) -> Iterator[Frame]:
        self._reclaimer.collect(self._budget)
        frame = Frame(self._reclaimer, self._begun, self._next_slot)
        self._slots[frame.slot] = ()
        self._switch_recording(self._reclaimer.recording(), ())
        self._begun += 1
        try:
            yield frame
        finally:
            frame._ended = True
            submitted = () if self._queue is None else (self._queue.last,)
            self._slots[frame.slot] = (*frame._points, *submitted)
            if not self._reclaimer.closed:
                # Earlier frames count too: this one may have submitted nothing, or elsewhere.
                self._switch_recording(self._reclaimer.recording(self.points), self.points)

    def _switch_recording(self, following: Recording, after: tuple[Point, ...]) -> None:
        # The next is open before this one ends, so no other thread's retire falls between them.
        ended, self._recording = self._recording, following
        ended.end(after)
