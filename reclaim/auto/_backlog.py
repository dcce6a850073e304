"""Destroys that must run inside one of the program's own calls, and not on a waiter thread."""

import collections
import time
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from reclaim._errors import ClosedError, DeviceLostError, ReclaimError
from reclaim._timeline import Point

_T = TypeVar("_T")

# After these no point is reached, and what is pending waits for vkDestroyDevice. A reclaimer is
# halted at exit, before the finalizers in which many programs clean up.
HALTED = DeviceLostError, ClosedError


def reached(points: Iterable[Point]) -> bool:
    try:
        return all(point.reached for point in points)
    except ReclaimError:  # Only a counter that was read proves progress.
        return False


def wait(points: Iterable[Point], timeout: float) -> bool:
    """Whether the work ends in time. True also if it can no longer be watched."""
    deadline = time.monotonic() + timeout
    try:
        for point in points:
            point.wait_sync(max(0.0, deadline - time.monotonic()))
    except TimeoutError:
        return False
    except HALTED:
        pass
    return True


class Backlog(Generic[_T]):
    """Items in the order of their points. Each is taken once, whoever else is taking."""

    def __init__(self) -> None:
        self.entries: collections.deque[tuple[list[Point], _T]] = collections.deque()

    def take_due(self) -> list[_T]:
        due = []
        while entry := self._pop():
            if entry[0] and not reached(entry[0]):
                self.entries.appendleft(entry)
                break
            due.append(entry[1])
        return due

    def take(self, wanted: Callable[[_T], bool] = lambda _: True) -> list[_T]:
        """Take items whatever their points."""
        taken = []
        for _ in range(len(self.entries)):
            if entry := self._pop():
                if wanted(entry[1]):
                    taken.append(entry[1])
                else:
                    self.entries.append(entry)
        return taken

    def _pop(self) -> tuple[list[Point], _T] | None:
        try:
            return self.entries.popleft() if self.entries else None
        except IndexError:
            return None
