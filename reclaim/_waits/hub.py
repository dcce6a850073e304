"""Shares one pipe among the waits of an event loop, and wakes only those that a ring concerns."""

import abc
import collections

from reclaim._core import BellRef, EngineRef
from reclaim._waits.pipe import Pipe
from reclaim._waits.steps import TROUBLE, WORK, Wait


class Source:
    """Where the news of one engine comes from: its threads, or else polling."""

    def __init__(self, engine: EngineRef, threaded: bool, poll_interval: float) -> None:
        self.engine = engine
        self.threaded = threaded
        self._poll_interval = poll_interval

    def poll_interval(self) -> float | None:
        """How often whoever waits must read the counters; None if there is no need."""
        return None if self.threaded or not self.engine.wanted else self._poll_interval


class Hub(abc.ABC):
    """For its loop's thread only. It outlasts its waits, so that a wake-up takes nothing down."""

    def __init__(self, source: Source) -> None:
        self._source, self._pipe = source, Pipe()
        self._bell = BellRef(source.engine, self._pipe)
        self._waits: dict[Wait, None] = {}
        self._collectors: collections.OrderedDict[Wait, None] = collections.OrderedDict()
        self._listeners: dict[Wait, int] = {}  # For other topics than WORK. They are few.
        self._heard = 0

    @property
    @abc.abstractmethod
    def is_spent(self) -> bool:
        """Whether its loop may never use it again."""

    @abc.abstractmethod
    async def sleep(self, wait: Wait, pause: float | None) -> None:
        """Return when the wait is woken, or after `pause`."""

    @abc.abstractmethod
    def _wake(self, wait: Wait) -> None:
        """End its sleep. If it is not asleep, it is about to take a step anyway."""

    def add(self, wait: Wait) -> None:
        """Also takes note of a change of its topics."""
        self._waits[wait] = None
        wait.attach(self._bell)
        self._file(wait, wait.topics)

    def remove(self, wait: Wait) -> None:
        self._waits.pop(wait, None)
        if wait.topics or not self._source.threaded:
            self._file(wait, 0)

    def _file(self, wait: Wait, topics: int) -> None:
        if topics & WORK:
            self._collectors[wait] = None
        elif wait in self._collectors:
            was_first = next(iter(self._collectors)) is wait
            del self._collectors[wait]
            if was_first and self._collectors:  # It may have been woken for work, and left that.
                self._wake(next(iter(self._collectors)))
        self._listeners.pop(wait, None)
        if topics & ~WORK:
            self._listeners[wait] = topics & ~WORK
        self._heard = (self._heard if self._listeners else 0) | topics & ~WORK
        # Without threads, WORK also says that there is a counter to poll.
        work = WORK if self._collectors or (self._waits and not self._source.threaded) else 0
        self._bell.listen(self._heard | work | TROUBLE)

    def _answer(self) -> None:
        self._pipe.empty()
        rung, fired = self._bell.answer()
        if rung & TROUBLE:
            fired = list(self._waits)
        elif rung:
            fired += [wait for wait, topics in self._listeners.items() if topics & rung]
            if rung & WORK and self._collectors:
                fired.append(next(iter(self._collectors)))
        for wait in fired:
            self._wake(wait)
