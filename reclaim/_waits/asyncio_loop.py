"""The asyncio end of the waits. `loops.Loop` says what each name does."""

import asyncio
import contextlib
import functools
import sys
from collections.abc import AsyncIterator, Callable
from typing import Any, NoReturn

from reclaim._waits import hub
from reclaim._waits.pipe import Pipe
from reclaim._waits.steps import Job, Wait

Cancelled = asyncio.CancelledError
identity = asyncio.get_running_loop
sleep = asyncio.sleep


def current_task() -> asyncio.Task[Any]:
    task = asyncio.current_task()
    if task is None:
        raise RuntimeError("this call needs a task, and runs in a callback of the loop")
    return task


async def checkpoint() -> None:
    await asyncio.sleep(0)


async def raise_if_cancelled() -> None:
    """asyncio delivers a cancellation only where a task yields."""


let_others_run = checkpoint


class Hub(hub.Hub):
    def __init__(self, source: hub.Source) -> None:
        self._loop = asyncio.get_running_loop()
        self._asleep: dict[Wait, asyncio.Future[None]] = {}
        self._next_poll: asyncio.TimerHandle | None = None
        super().__init__(source)
        self._stop_watching = [_watch(self._loop, self._pipe, self._on_ring)]

    @property
    def is_spent(self) -> bool:
        return self._loop.is_closed()

    def remove(self, wait: Wait) -> None:
        super().remove(wait)
        self._leave_if_closed()

    async def sleep(self, wait: Wait, pause: float | None) -> None:
        woken = self._asleep[wait] = self._loop.create_future()
        timer = None if pause is None else self._loop.call_later(pause, self._wake, wait)
        try:
            self._plan_poll()
            await woken
        finally:
            del self._asleep[wait]
            if timer is not None:
                timer.cancel()

    def _wake(self, wait: Wait) -> None:
        woken = self._asleep.get(wait)
        if woken is not None and not woken.done() and not self._loop.is_closed():
            woken.set_result(None)

    def _on_ring(self) -> None:
        self._answer()
        self._plan_poll()
        self._leave_if_closed()

    def _plan_poll(self) -> None:
        if self._waits and self._next_poll is None and (interval := self._source.poll_interval()):
            self._next_poll = self._loop.call_later(interval, self._poll)

    def _poll(self) -> None:
        self._next_poll = None
        self._source.engine.poll()
        self._on_ring()

    def _leave_if_closed(self) -> None:
        if self._source.engine.closed and not self._waits and self._stop_watching:
            stop_watching = self._stop_watching.pop()
            if not self._loop.is_closed():
                stop_watching()


def _watch(
    loop: asyncio.AbstractEventLoop, pipe: Pipe, on_ring: Callable[[], None]
) -> Callable[[], object]:
    """Call `on_ring` whenever the pipe is readable, until the function returned is called."""
    if sys.platform == "win32" and isinstance(loop, asyncio.ProactorEventLoop):
        return _Receiver(loop, pipe.reader, on_ring).stop
    loop.add_reader(pipe.read_end, on_ring)
    return functools.partial(loop.remove_reader, pipe.read_end)


class _Receiver:
    """For a loop without `add_reader`. It is no task, since the end of a run cancels those."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, reader: Any, on_ring: Callable[[], None]
    ) -> None:
        self._loop, self._reader, self._on_ring = loop, reader, on_ring
        self._is_stopped = False
        self._receive()

    def stop(self) -> None:
        self._received.cancel()
        self._is_stopped = True

    def _receive(self) -> None:
        try:  # All that the coroutine does is to await one future.
            self._received: asyncio.Future[Any] = self._loop.sock_recv(self._reader, 64).send(None)
        except StopIteration:
            self._received = self._loop.create_future()
            self._received.set_result(None)
        self._received.add_done_callback(self._on_received)

    def _on_received(self, _received: object) -> None:
        if not (self._is_stopped or self._received.cancelled()):
            self._receive()
            self._on_ring()


@contextlib.asynccontextmanager
async def run_beside(job: Job, name: str) -> AsyncIterator[None]:
    # No TaskGroup, which must end in the task that began it: IPython runs each cell in a new one.
    loop = asyncio.get_running_loop()
    task = loop.create_task(job(), name=name)
    task.add_done_callback(_report_failure)
    try:
        yield
    finally:
        # Not awaited: it ends during the close that follows. With a shield of its own here, a
        # cancellation could fall between the two.
        if not loop.is_closed():
            task.cancel()


def _report_failure(task: asyncio.Task[None]) -> None:
    # A SystemExit or KeyboardInterrupt has already stopped the loop.
    if not task.cancelled() and isinstance(error := task.exception(), Exception):
        context = {"message": f"{task.get_name()} has failed", "exception": error, "task": task}
        task.get_loop().call_exception_handler(context)


class _Uncancellable(asyncio.Task[None]):
    """Whoever awaits it gets a cancellation once it has ended.

    `asyncio.shield` would not do: its task still falls to the cancel-all at the end of a run.
    """

    def cancel(self, msg: object = None) -> bool:
        return False


async def run_shielded(job: Job) -> None:
    is_failing, cancels = sys.exception() is not None, current_task().cancelling()
    task = _Uncancellable(job(), name="reclaim shield")
    try:
        await task
    except asyncio.CancelledError as cancelled:
        if task.cancelled() or not (is_failing or task.exception()):
            raise
        _cancel_again(cancelled, cancels)  # An error that is on its way out goes first.
    task.result()


def raise_beside(cancelled: BaseException, errors: Exception) -> NoReturn:
    # As a TaskGroup does. In a group, a CancelledError would be no cancellation any more.
    _cancel_again(cancelled, max(current_task().cancelling() - 1, 0))
    raise errors from None


def _cancel_again(cancelled: BaseException, earlier_cancels: int) -> None:
    """Deliver it at the next await, unless an `asyncio.timeout` has taken it back by then."""
    task = current_task()

    def deliver() -> None:
        if task.cancelling() > earlier_cancels and task.cancel(*cancelled.args[:1]):
            task.uncancel()  # It is the same request, and counts once.

    asyncio.get_running_loop().call_soon(deliver)
