"""Destroys that must run inside one of the program's own calls, and not on a waiter thread."""

import collections
from collections.abc import Callable

from reclaim._core import ObjectBase, prune
from reclaim._reclaimer import Reclaimer
from reclaim._scheduling import new_outbox


class Outbox:
    """One of the engine's outboxes, and our records of what is in it."""

    def __init__(
        self, reclaimer: Reclaimer, pool: int = 0, on_add: Callable[[], object] = lambda: None
    ) -> None:
        self.ref = new_outbox(reclaimer, pool)
        self.members: collections.deque[ObjectBase] = collections.deque()
        self._on_add = on_add
        self._pruned_at = 0

    def add(self, member: ObjectBase) -> None:
        self.members.append(member)
        self._on_add()

    def run(self) -> None:
        """Destroy what is due."""
        if self.members:
            self.ref.run()
            prune(self.members)
            if len(self.members) > 2 * self._pruned_at + 64:  # Some may have gone out of turn.
                for _ in range(len(self.members)):
                    self.members.rotate(-1)
                    prune(self.members)
                self._pruned_at = len(self.members)
