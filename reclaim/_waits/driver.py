"""Runs the steps of a wait, on a thread or in a task."""

import math
import threading
import time
from collections.abc import Callable

from reclaim._config import Config
from reclaim._core import EngineRef, NotifierRef, WaitRef
from reclaim._this_thread import this_thread
from reclaim._waits.hub import Hub, Poller
from reclaim._waits.loops import Loop, running_loop
from reclaim._waits.steps import BLOCKING_SLICE, WORK, MakeSteps, Steps

# The longest sleep on threads other than the main one. They run no signal handlers, but still need
# a limit: a wait made by a finalizer may be in line behind the wait that it interrupted, which
# cannot wake it.
_OTHER_THREADS_SLICE = 1.0


class Waits(Poller):
    """Runs all the waits of one reclaimer."""

    def __init__(self, engine: EngineRef, config: Config, run_monitor: Callable[[], None]) -> None:
        super().__init__(engine, config, run_monitor)
        # The hub of each event loop, keyed by `id(loop.identity())`. The hub keeps that identity
        # object alive, so the id is not reused.
        self._hubs: dict[int, Callable[[], Hub | None]] = {}

    def note_threads_ended(self) -> None:
        """Switch to polling, because the reclaimer's background threads have stopped."""
        self.threaded = False
        self._hubs.clear()

    def block(self, make_steps: MakeSteps, timeout: float | None = None) -> bool:
        """Run the steps on this thread. Returns False if `timeout` ran out first."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        wait, token = WaitRef(self.engine, None), this_thread.token
        steps = make_steps(wait)
        outer, token.wait = token.wait, wait
        try:
            return self._run_steps(steps, wait, deadline)
        finally:
            token.wait = outer
            try:
                steps.close()
            finally:
                wait.end()

    def _run_steps(self, steps: Steps, wait: WaitRef, deadline: float) -> bool:
        is_main = threading.get_ident() == threading.main_thread().ident
        longest = BLOCKING_SLICE if is_main else _OTHER_THREADS_SLICE
        notifier = NotifierRef(self.engine)
        for pause in steps:
            left = deadline - time.monotonic()
            if left <= 0:
                return False
            if not wait.listen(notifier) and pause != 0:
                self._sleep(wait, notifier, min(left, pause or left, longest))
            if not self.threaded:
                self._run_monitor()
        return True

    def _sleep(self, wait: WaitRef, notifier: NotifierRef, seconds: float) -> None:
        interval = None if wait.is_behind_in_line else self.poll_interval()
        notifier.wait(min(seconds, interval or seconds))
        if interval and not wait.topics & WORK:  # A collect reads the counters itself.
            self.engine.poll()

    async def wait(self, make_steps: MakeSteps, *, private_hub: bool = False) -> None:
        """Run the steps in this task.

        With `private_hub`, the wait does not share the loop's hub. That is for a wait that lasts as
        long as the reclaimer.
        """
        loop = running_loop()
        await loop.raise_if_cancelled()
        wait = WaitRef(self.engine, loop.identity())
        hub: Hub | None = None
        has_yielded = False

        async def run_steps() -> None:
            nonlocal hub, has_yielded
            for pause in steps:
                if pause == 0:
                    await loop.checkpoint()
                else:
                    hub = hub or (
                        loop.Hub(self) if private_hub else self._hub_of(loop, id(wait.loop))
                    )
                    if wait.listen(hub.notifier):
                        continue
                    await hub.sleep(wait, pause)
                has_yielded = True

        steps = make_steps(wait)
        try:
            await run_steps()
        finally:
            try:
                steps.close()
            finally:
                wait.end()
                if hub is not None:
                    hub.note_wait_ended()
        if not has_yielded:
            await loop.let_others_run()

    def _hub_of(self, loop: Loop, key: int) -> Hub:
        reference = self._hubs.get(key)
        hub = None if reference is None else reference()
        if hub is None:
            for other_key, reference in self._hubs.copy().items():
                if (other := reference()) is None or other.is_obsolete:
                    self._hubs.pop(other_key, None)
            hub = loop.Hub(self)
            if not self.engine.closed:
                self._hubs[key] = hub.reference()
        return hub
