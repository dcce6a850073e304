"""Waits in a row, of which only the first looks at the backlog. The others cost nothing."""

import collections
from typing import Generic, TypeVar

from reclaim._waits.steps import Wait

T = TypeVar("T")


class Line(Generic[T]):
    """Its user holds a lock around each call."""

    def __init__(self) -> None:
        self.members: collections.OrderedDict[T, Wait] = collections.OrderedDict()

    def join(self, member: T, wait: Wait, *, at_front: bool = False) -> None:
        self.members[member] = wait
        self.members.move_to_end(member, last=not at_front)

    def leave(self, member: T) -> None:
        if self.first() is member:
            self.members.pop(member, None)
            self.wake_first()
        else:
            self.members.pop(member, None)

    def first(self) -> T | None:
        for member in self.members:  # A finalizer could run between `iter` and `next`.
            return member
        return None

    def wake_first(self) -> None:
        for wait in self.members.values():
            return wait.fire()
        return None
