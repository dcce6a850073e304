"""Waits for all that was retired so far to go."""

import threading
from collections.abc import Hashable

from reclaim._core import WatermarkRef
from reclaim._runtime import Runtime
from reclaim._waits.line import Line
from reclaim._waits.progress import Progress
from reclaim._waits.steps import CHANGES, WORK, Steps, Wait


class Drains:
    """A drain cannot end before an earlier one, so they wait in line.

    Each event loop has a line of its own, since a loop may stop or be blocked by a later drain.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._lock = threading.RLock()
        self._lines: dict[Hashable, Line[Wait]] = {}

    def steps(self, wait: Wait) -> Steps:
        engine = self._runtime.engine
        self._runtime.refuse_reentry("drain")
        engine.check_working()
        try:
            with self._lock:
                backlog = WatermarkRef(engine)
                line = self._lines.setdefault(wait.loop, Line())
                line.join(wait, wait)
            yield from self._until_gone(wait, backlog, line)
        finally:
            self._leave(wait)
        engine.settle()
        while engine.drop_references(1000):
            yield 0

    def _until_gone(self, wait: Wait, backlog: WatermarkRef, line: Line[Wait]) -> Steps:
        progress = Progress(self._runtime.engine)
        while True:
            pause = self._runtime.collect_slice(wait)
            if not backlog.has_objects:
                return
            progress.check()
            with self._lock:
                is_first = line.first() is wait
            wait.topics = CHANGES if is_first else WORK
            # A thread that is woken out of turn looks too: it may be ahead of itself in the line.
            if pause != 0 and (is_first or wait.loop is None) and progress.is_exhausted(backlog):
                return
            yield progress.until_next_look(pause) if is_first else pause

    def _leave(self, wait: Wait) -> None:
        if self._runtime.engine.forked:  # The lock may be held for ever.
            return
        with self._lock:
            if (line := self._lines.get(wait.loop)) is not None:
                line.leave(wait)
                if not line.members:
                    self._lines.pop(wait.loop, None)
