"""How a wait is described, so that threads and every event loop can run the same one.

A wait is a generator. It checks its condition, and yields the longest pause before it wants to
check again, or None to pause until its `Wait` fires or a topic that it listens for is rung.
"""

from collections.abc import Callable, Coroutine, Generator, Hashable
from typing import Any, TypeAlias

from reclaim._core import EngineRef, Topic, WaitRef

# Plain ints, because arithmetic on an enum is slow.
SETTLED, WORK, BACKLOG, TROUBLE = map(int, Topic)
CHANGES = SETTLED | WORK
# A blocking call on the main thread returns to Python this often, for signal handlers and Ctrl-C.
BLOCKING_SLICE = 0.05


class Wait(WaitRef):
    """One thread's or task's wait. Its steps set `topics`, and may change them as they go.

    A step of a wait that listens for WORK collects, so on an event loop one of them acts for all.
    """

    __slots__ = ("loop", "topics")

    def __init__(self, _engine: EngineRef, loop: Hashable | None) -> None:
        self.loop = loop  # None for a blocking wait.
        self.topics = 0


Steps: TypeAlias = Generator[float | None, None, None]
Plan: TypeAlias = Callable[[Wait], Steps]
Job: TypeAlias = Callable[[], Coroutine[Any, Any, None]]
