"""The asyncio backend of the waits. `loops.Loop` says what each name does."""

import asyncio
import functools
import sys
import weakref
from collections.abc import AsyncGenerator, Callable
from typing import Any, NoReturn

from reclaim._contexts import async_context
from reclaim._core import WaitRef, repeat_if_interrupted
from reclaim._waits import hub
from reclaim._waits.pipe import Pipe
from reclaim._waits.steps import Job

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
    """The loop's reader callback keeps the hub alive, and the hub keeps its sleeping tasks alive.

    asyncio does not run a timer's callback again if Ctrl-C interrupts it, so the timers go through
    `repeat_if_interrupted`.
    """

    def __init__(self, poller: hub.Poller) -> None:
        self._loop = asyncio.get_running_loop()
        self._asleep: dict[WaitRef, asyncio.Future[None]] = {}
        self._next_poll: asyncio.TimerHandle | None = None
        self._poll_interval = 0.0
        self._stop_watching: Callable[[], object] | None = None
        super().__init__(poller)
        self._stop_watching = _watch(self._loop, self._pipe, self._on_notify)

    @property
    def is_obsolete(self) -> bool:
        return self._loop.is_closed()

    def reference(self) -> Callable[[], hub.Hub | None]:
        return weakref.ref(self)

    async def sleep(self, wait: WaitRef, pause: float | None) -> None:
        timer = None
        woken = self._asleep[wait] = self._loop.create_future()
        try:
            if pause is not None:
                timer = self._loop.call_later(pause, repeat_if_interrupted, self._wake, wait)
            self._schedule_poll()
            await woken
        finally:
            del self._asleep[wait]
            if timer is not None:
                timer.cancel()

    def note_wait_ended(self) -> None:
        """Stop watching the pipe once the reclaimer is closed and the last wait has ended."""
        if self._poller.engine.closed and not self.notifier.has_waits and self._stop_watching:
            if not self._loop.is_closed():
                self._stop_watching()
            if self._next_poll is not None:
                self._next_poll.cancel()
            self._stop_watching = None

    def _wake(self, wait: WaitRef) -> None:
        woken = self._asleep.get(wait)
        if woken is not None and not woken.done() and not self._loop.is_closed():
            woken.set_result(None)

    def _on_notify(self) -> None:
        self._dispatch()
        self.note_wait_ended()

    def _schedule_poll(self) -> None:
        interval = self._poller.poll_interval()
        if interval and self._asleep and not (self._next_poll and self._poll_interval <= interval):
            earlier = self._next_poll
            self._next_poll = self._loop.call_later(interval, repeat_if_interrupted, self._poll)
            self._poll_interval = interval
            if earlier is not None:
                earlier.cancel()

    def _poll(self) -> None:
        self._next_poll = None
        self._schedule_poll()
        self._poller.poll()
        self._on_notify()


def _watch(
    loop: asyncio.AbstractEventLoop, pipe: Pipe, on_notify: Callable[[], None]
) -> Callable[[], object]:
    """Call `on_notify` whenever the pipe is readable, until the function returned is called."""
    if sys.platform == "win32" and isinstance(loop, asyncio.ProactorEventLoop):
        return _Receiver(loop, pipe.reader, on_notify).stop
    loop.add_reader(pipe.read_end, on_notify)
    return functools.partial(loop.remove_reader, pipe.read_end)


class _Receiver:
    """Watches the pipe on Windows' proactor loop, which has no `add_reader`.

    It uses callbacks and no task, because `asyncio.run` cancels all tasks as it ends. It reads zero
    bytes, which completes once there is data and consumes none. So a read that Ctrl-C has cut off
    cannot take the next read's byte.
    """

    def __init__(
        self, loop: asyncio.AbstractEventLoop, reader: Any, on_notify: Callable[[], None]
    ) -> None:
        self._loop, self._reader, self._on_notify = loop, reader, on_notify
        self._is_stopped = False
        self._received: asyncio.Future[Any] = loop.create_future()
        self._receive()

    def stop(self) -> None:
        self._received.cancel()
        self._is_stopped = True

    def _receive(self) -> None:
        try:  # `sock_recv` awaits exactly one future, so one `send` gets that future.
            received: asyncio.Future[Any] = self._loop.sock_recv(self._reader, 0).send(None)
        except StopIteration:
            received = self._loop.create_future()
            received.set_result(None)
        received.add_done_callback(functools.partial(repeat_if_interrupted, self._on_received))
        self._received = received

    def _on_received(self, received: asyncio.Future[Any]) -> None:
        if received is self._received and not (self._is_stopped or received.cancelled()):
            self._on_notify()
            if not self._is_stopped:
                self._receive()


@async_context
async def run_in_background(job: Job, name: str) -> AsyncGenerator[None]:
    # No TaskGroup, which must end in the task that began it: IPython runs each cell in a new one.
    background = _BackgroundTask(job, name)
    try:
        background.start()
        yield
    finally:
        # The task is not awaited here; it ends during the close that follows. Awaiting it would
        # need a second shield, and a cancellation could arrive between that and the close's.
        background.stop()


class _BackgroundTask:
    def __init__(self, job: Job, name: str) -> None:
        self._loop, self._job, self._name = asyncio.get_running_loop(), job, name
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._task = self._loop.create_task(self._run(), name=self._name)
        self._task.add_done_callback(self._on_done)

    def stop(self) -> None:
        task, self._task = self._task, None
        if task is not None and not self._loop.is_closed():
            task.cancel()

    async def _run(self) -> None:
        await self._job()

    def _on_done(self, task: asyncio.Task[None]) -> None:
        error = None if task.cancelled() else task.exception()
        if isinstance(error, Exception):
            context = {"message": f"{self._name} has failed", "exception": error, "task": task}
            self._loop.call_exception_handler(context)
        elif error is not None and task is self._task:
            self.start()  # Ctrl-C or a SystemExit stopped the loop, and now it runs again.


class _Uncancellable(asyncio.Task[None]):
    """A task that ignores `cancel`. A task that awaits it is cancelled only after it has ended.

    `asyncio.shield` would not do: `asyncio.run` cancels all tasks as it ends, shielded or not.
    """

    def cancel(self, msg: object = None) -> bool:
        return False


async def run_shielded(job: Job, is_failing: bool) -> None:
    cancels = current_task().cancelling()
    task = _Uncancellable(job(), name="reclaim shield")
    try:
        await task
    except asyncio.CancelledError as cancelled:
        if task.cancelled() or not (is_failing or task.exception()):
            raise
        _cancel_again(cancelled, cancels)  # The error takes precedence.
    task.result()


def raise_during_cancel(cancelled: BaseException, errors: Exception) -> NoReturn:
    # As a TaskGroup does: asyncio would not recognize a CancelledError inside an exception group.
    _cancel_again(cancelled, max(current_task().cancelling() - 1, 0))
    raise errors from None


def _cancel_again(cancelled: BaseException, earlier_cancels: int) -> None:
    """Cancel the task at its next await, unless an `asyncio.timeout` has uncancelled it by then."""
    task = current_task()

    def deliver() -> None:
        if task.cancelling() > earlier_cancels and task.cancel(*cancelled.args[:1]):
            task.uncancel()  # It is the same request, and counts once.

    asyncio.get_running_loop().call_soon(deliver)
