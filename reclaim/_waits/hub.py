"""Connects the engine to an event loop.

All the waits of one loop share a hub, which has one notifier and one pipe. The engine writes to the
pipe, the loop sees it become readable, and the hub asks the notifier which waits to wake.
"""

import abc
from collections.abc import Callable

from reclaim._config import Config
from reclaim._core import EngineRef, NotifierRef, WaitRef
from reclaim._waits.pipe import Pipe


class Poller:
    """Lets waits do the job of the background threads, when the reclaimer has none."""

    def __init__(self, engine: EngineRef, config: Config, run_monitor: Callable[[], None]) -> None:
        self.engine = engine
        self.threaded = config.background  # True while the background threads run.
        self._config = config
        self._run_monitor = run_monitor

    def poll_interval(self) -> float | None:
        """Seconds between the calls of `poll` that a wait must make; None if it need make none."""
        if self.threaded:
            return None
        if self.engine.wanted:
            return self._config.poll_interval
        return self._config.stall_after / 4 if self.engine.wait_count else None

    def poll(self) -> None:
        """Read the timelines' counters and check for stalls, as the background threads would."""
        self.engine.poll()
        self._run_monitor()


class Hub(abc.ABC):
    """Puts the waiting tasks of one event loop to sleep, and wakes them.

    Only the loop's thread may use it. It is kept after its last wait has ended, so that waking a
    task does not include the cost of closing the pipe.
    """

    def __init__(self, poller: Poller) -> None:
        self._poller, self._pipe = poller, Pipe()
        self.notifier = NotifierRef(poller.engine, self._pipe)

    @property
    @abc.abstractmethod
    def is_obsolete(self) -> bool:
        """True if its loop may never use it again, so that it can be dropped from the cache."""

    @abc.abstractmethod
    def reference(self) -> Callable[[], "Hub | None"]:
        """A function that returns this hub, or None once it is gone.

        The function must not keep alive a loop that the program has dropped, or that loop's tasks.
        """

    @abc.abstractmethod
    async def sleep(self, wait: WaitRef, pause: float | None) -> None:
        """Return when the wait is woken, or after `pause`."""

    @abc.abstractmethod
    def note_wait_ended(self) -> None: ...

    @abc.abstractmethod
    def _wake(self, wait: WaitRef) -> None:
        """End the sleep of `wait`. If it is not asleep, it is about to take a step anyway."""

    def _dispatch(self) -> None:
        try:
            self._wake_notified_waits()
        except BaseException:
            # Ctrl-C may have come after the notifier returned its waits and before all were woken.
            self.notifier.wake_again()
            raise

    def _wake_notified_waits(self) -> None:
        self._pipe.empty()
        for wait in self.notifier.take_woken():
            self._wake(wait)
