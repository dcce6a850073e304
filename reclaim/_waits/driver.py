"""Runs the steps of a wait, on a thread or in a task."""

import math
import threading
import time
from collections.abc import Hashable

from reclaim._core import BellRef, EngineRef
from reclaim._waits.hub import Hub, Source
from reclaim._waits.loops import Loop, running_loop
from reclaim._waits.steps import BLOCKING_SLICE, TROUBLE, WORK, Plan, Wait

# Other threads have no signal handlers. But a finalizer may wait in line behind its own thread.
_OTHER_THREADS_SLICE = 1.0


class Waits(Source):
    def __init__(self, engine: EngineRef, threaded: bool, poll_interval: float) -> None:
        super().__init__(engine, threaded, poll_interval)
        self._hubs: dict[Hashable, Hub] = {}

    def note_threads_ended(self) -> None:
        self.threaded = False
        self._hubs.clear()

    def block(self, plan: Plan, timeout: float | None = None) -> bool:
        """Run the steps on this thread. Returns False if `timeout` ran out first."""
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        is_main = threading.get_ident() == threading.main_thread().ident
        longest = BLOCKING_SLICE if is_main else _OTHER_THREADS_SLICE
        wait, bell, heard = Wait(self.engine, None), BellRef(self.engine), None
        wait.attach(bell)
        steps = plan(wait)
        try:
            for pause in steps:
                left = deadline - time.monotonic()
                if left <= 0:
                    return False
                if pause == 0:
                    continue
                if wait.topics != heard:  # Then check again: an earlier ring has been missed.
                    heard = wait.topics
                    bell.listen(heard | TROUBLE)
                    continue
                interval = self.poll_interval()
                bell.wait(min(left, pause or left, interval or longest))
                if interval and not heard & WORK:  # A collect reads the counters itself.
                    self.engine.poll()
            return True
        finally:
            wait.end()
            bell.listen(0)
            steps.close()

    async def wait(self, plan: Plan, *, alone: bool = False) -> None:
        """Run the steps in this task. `alone` gives a lasting wait a hub to itself."""
        loop = running_loop()
        await loop.raise_if_cancelled()
        wait, hub, heard = Wait(self.engine, loop.identity()), None, None
        has_yielded = False
        steps = plan(wait)
        try:
            for pause in steps:
                if pause == 0:
                    await loop.checkpoint()
                elif hub is not None and wait.topics == heard:
                    await hub.sleep(wait, pause)
                else:  # Then check again: an earlier ring has been missed.
                    hub = hub or (loop.Hub(self) if alone else self._hub_of(loop, wait.loop))
                    heard = wait.topics
                    hub.add(wait)
                    continue
                has_yielded = True
        finally:
            wait.end()
            if hub is not None:
                hub.remove(wait)
            steps.close()
        if not has_yielded:
            await loop.let_others_run()

    def _hub_of(self, loop: Loop, identity: Hashable) -> Hub:
        hub = self._hubs.get(identity)
        if hub is None:
            for other, its_hub in self._hubs.copy().items():
                if its_hub.is_spent:
                    self._hubs.pop(other, None)
            hub = loop.Hub(self)
            if not self.engine.closed:
                self._hubs[identity] = hub
        return hub
