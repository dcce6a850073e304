"""Blocking and trio waits, from one description.

A wait is a generator. It checks its condition, and yields the longest pause before it wants to
check again, or None to pause until one of its topics is rung. The core rings through a pipe, so
a waiter thread needs no GIL to wake anybody.
"""

import contextlib
import dataclasses
import math
import os
import select
import time
from collections.abc import Callable, Generator

import trio

from reclaim._core import BellRef, EngineRef, Topic

Steps = Generator[float | None, None, None]

CHANGES = Topic.SETTLED | Topic.WORK
# A blocking call returns to Python this often, for signal handlers and Ctrl-C.
BLOCKING_SLICE = 0.05
_UNPUMPED_PAUSE = 0.001


class Bell:
    def __init__(self, engine: EngineRef) -> None:
        self.descriptor, self._write_end = os.pipe()
        os.set_blocking(self.descriptor, False)
        os.set_blocking(self._write_end, False)
        self._subscription = BellRef(engine, self._write_end)

    def listen(self, topics: int) -> None:
        self._subscription.listen(topics)

    def take(self) -> int:
        with contextlib.suppress(BlockingIOError):
            os.read(self.descriptor, 64)
        return self._subscription.take()

    def wait(self, timeout: float | None) -> None:
        if timeout is not None and timeout < 0.001:  # Too short for poll.
            time.sleep(max(timeout, 0))
        else:
            poller = select.poll()
            poller.register(self.descriptor, select.POLLIN)
            poller.poll(None if timeout is None else min(timeout, 3600) * 1000)
        self.take()

    def close(self) -> None:
        self.listen(0)
        os.close(self.descriptor)
        os.close(self._write_end)


@dataclasses.dataclass(eq=False)
class _Sleeper:
    topics: int
    concerned: Callable[[int], bool] | None
    woken: trio.Event = dataclasses.field(default_factory=trio.Event)


class _Hub:
    """Shares one bell among the tasks of a trio run, and polls for them if no thread does."""

    def __init__(self, waits: "Waits") -> None:
        self._waits = waits
        self._bell = Bell(waits.engine)
        self._scope = trio.CancelScope()
        self._listeners = dict.fromkeys(Topic, 0)
        self.sleepers: dict[_Sleeper, None] = {}
        # The pump stops before the last tasks of a run do. Those then look for themselves.
        self._pumping = True
        try:
            # Not in a nursery: a plain Reclaimer has none, and any of the tasks may leave first.
            trio.lowlevel.spawn_system_task(self._pump, name="reclaim")
        except RuntimeError:
            self._stop_pumping()

    async def sleep(self, sleeper: _Sleeper, pause: float | None) -> None:
        if self._pumping:
            sleeper.woken = trio.Event()
            with trio.move_on_after(pause or math.inf):
                await sleeper.woken.wait()
        else:
            await trio.sleep(min(pause or math.inf, _UNPUMPED_PAUSE))
            if self._waits.poll_interval():
                self._waits.engine.poll()

    def add(self, sleeper: _Sleeper) -> None:
        self.sleepers[sleeper] = None
        self._count(sleeper, 1)

    def remove(self, sleeper: _Sleeper) -> None:
        del self.sleepers[sleeper]
        self._count(sleeper, -1)
        if not self.sleepers:
            self._scope.cancel()

    def _count(self, sleeper: _Sleeper, change: int) -> None:
        topics = Topic.TROUBLE if self._waits.threaded else Topic.TROUBLE | Topic.WORK
        for topic in self._listeners:
            self._listeners[topic] += change if sleeper.topics & topic else 0
            topics |= topic if self._listeners[topic] else 0
        if self._pumping:
            self._bell.listen(topics)

    def _stop_pumping(self) -> None:
        self._pumping = False
        self._bell.close()
        self._wake(Topic.TROUBLE)

    async def _pump(self) -> None:
        with contextlib.ExitStack() as stack, self._scope:
            stack.callback(self._stop_pumping)
            next_poll = 0.0
            while True:
                interval = self._waits.poll_interval()
                with trio.move_on_at(math.inf if interval is None else next_poll):
                    await trio.lowlevel.wait_readable(self._bell.descriptor)
                if interval is not None and trio.current_time() >= next_poll:
                    self._waits.engine.poll()
                    next_poll = trio.current_time() + interval
                if rung := self._bell.take():
                    self._wake(rung)

    def _wake(self, rung: int) -> None:
        for sleeper in list(self.sleepers):
            if rung & Topic.TROUBLE or (
                rung & sleeper.topics and (sleeper.concerned is None or sleeper.concerned(rung))
            ):
                sleeper.woken.set()


class Waits:
    def __init__(self, engine: EngineRef, threaded: bool, poll_interval: float) -> None:
        self.engine = engine
        self.threaded = threaded
        self._poll_interval = poll_interval
        self._hubs: dict[trio.lowlevel.TrioToken, _Hub] = {}

    def poll_interval(self) -> float | None:
        """How often whoever waits must read the counters; None if there is no need."""
        return None if self.threaded or not self.engine.wanted else self._poll_interval

    def block(self, steps: Steps, topics: int, timeout: float | None = None) -> bool:
        """Run `steps` on this thread. Returns False if `timeout` ran out first."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        with contextlib.ExitStack() as stack:
            stack.callback(steps.close)
            bell = None
            for pause in steps:
                left = deadline - time.monotonic()
                if left <= 0:
                    return False
                if pause == 0:
                    continue
                if bell is None:  # Then check again: a ring before this would have been missed.
                    bell = stack.enter_context(contextlib.closing(Bell(self.engine)))
                    bell.listen(topics | Topic.TROUBLE)
                else:
                    bell.wait(min(left, pause or left, self.poll_interval() or BLOCKING_SLICE))
        return True

    async def wait(
        self, steps: Steps, topics: int, concerned: Callable[[int], bool] | None = None
    ) -> None:
        """Run `steps` in this task. `concerned` spares it the rings that cannot matter."""
        await trio.lowlevel.checkpoint_if_cancelled()
        with contextlib.ExitStack() as stack:
            stack.callback(steps.close)
            sleeper = None
            for pause in steps:
                if pause == 0:
                    await trio.lowlevel.checkpoint()
                elif sleeper is None:
                    sleeper = _Sleeper(topics, concerned)
                    hub = self._join_hub(sleeper, stack)
                else:
                    await hub.sleep(sleeper, pause)
        await trio.lowlevel.cancel_shielded_checkpoint()

    def _join_hub(self, sleeper: _Sleeper, stack: contextlib.ExitStack) -> _Hub:
        token = trio.lowlevel.current_trio_token()
        if token not in self._hubs:
            self._hubs[token] = _Hub(self)
        hub = self._hubs[token]
        hub.add(sleeper)

        @stack.callback
        def leave() -> None:
            hub.remove(sleeper)
            if not hub.sleepers:
                del self._hubs[token]

        return hub
