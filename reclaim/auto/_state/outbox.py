"""Destroys that must run inside one of the program's own calls, and not on a waiter thread."""

from collections.abc import Callable

from reclaim._internal_api import EngineRef, OutboxRef
from reclaim.auto._native.compiled import ObjectBase, RetiredObjects


class Outbox:
    """One of the engine's outboxes, and the objects that are in it."""

    def __init__(
        self, engine: EngineRef, pool: int = 0, on_add: Callable[[], object] | None = None
    ) -> None:
        self.ref = OutboxRef(engine, pool)
        self.members = RetiredObjects()
        self._on_add = on_add

    def add(self, member: ObjectBase) -> None:
        self.members.append(member)
        if self._on_add:
            self._on_add()

    def run(self) -> None:
        """Destroy what is due."""
        if self.members:
            self.ref.run()
            self.members.prune()
