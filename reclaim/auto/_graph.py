"""What refers to what, and so which destroys must wait for work that is not yet submitted.

A recording uses the objects that its commands name, a descriptor set its descriptors, a view its
image, an image its memory. An object that the program destroys while an unsubmitted recording
reaches it is kept. Nothing else is, so a recording never keeps more than its own contents.
"""

import itertools
import math
import threading
from collections.abc import Iterable, Iterator

from reclaim import Point

# Orders the ends of recordings and the queries of device addresses.
clock = itertools.count(1)


class Node:
    """Threads and finalizers destroy at any moment, so iterate over a copy of `uses` or `users`."""

    __slots__ = ("addressed", "keepers", "users", "uses")

    def __init__(self) -> None:
        self.uses: dict[Node, int] = {}
        self.users: set[Node] = set()
        self.keepers: set[Recording] | None = None
        self.addressed = 0  # When the program first took its device address.

    def link(self, used: Iterable["Node"]) -> None:
        uses = self.uses
        for each in used:
            uses[each] = uses.get(each, 0) + 1
            each.users.add(self)

    def unlink(self) -> None:
        """Leave the graph."""
        if self.uses:
            for each in [*self.uses]:
                each.users.discard(self)
            self.uses.clear()
        if self.users:
            for each in [*self.users]:
                each.uses.pop(self, None)
            self.users.clear()

    def finish(self) -> None:
        """Called once, when the program has destroyed this and no recording keeps it."""

    def note_early(self) -> None:
        """Called when a recording that keeps this is submitted."""

    def note_uses(self, points: dict[object, Point]) -> None:
        """Called with the last submits of a recording that used this, as it is discarded."""


class Recording(Node):
    """A command buffer's contents from one begin to the next, or what a present still needs."""

    __slots__ = ("ended", "kept", "lost", "points", "reusable", "runs_shaders", "submitted")

    def __init__(self, *, reusable: bool = False) -> None:
        super().__init__()
        self.reusable = reusable
        self.submitted = False
        self.runs_shaders = False  # So it may follow any device address taken before it ended.
        self.ended = math.inf
        self.kept: dict[Node, None] = {}  # In the order of their destroys.
        self.points: dict[object, Point] = {}  # Its last submit to each queue.
        self.lost: str | None = None  # Why it must not be submitted.


class Graph:
    """The recordings of one device that can keep objects: unsubmitted ones, and keepers."""

    def __init__(self) -> None:
        self.active: set[Recording] = set()
        self._lock = threading.RLock()

    def begin(self, *, reusable: bool = False) -> Recording:
        recording = Recording(reusable=reusable)
        self.active.add(recording)
        return recording

    def keep(self, node: Node) -> bool:
        """Give `node` to the recordings that need it, and say whether there are any."""
        with self._lock:
            keepers = self.needing(node)
            for recording in (node.keepers or set()) - keepers:
                recording.kept.pop(node, None)
            for recording in keepers:
                recording.kept[node] = None
            node.keepers = keepers or None
            return bool(keepers)

    def needing(self, node: Node) -> set[Recording]:
        """The recordings that reach `node` and are unsubmitted, or keep something on the way."""
        reached: set[Recording] = set()
        keepers: set[Recording] = set()
        seen = {node}
        stack = [node]
        while stack:
            each = stack.pop()
            if type(each) is Recording:
                reached.add(each)
            elif each.keepers:
                keepers |= each.keepers
            users = each.users - seen
            if each.addressed:
                users |= set(self._following(each.addressed)) - seen
            seen |= users
            stack += users
        return {each for each in reached & self.active if not each.submitted or each in keepers}

    def submitted(self, recording: Recording) -> None:
        """Call after the first submit, so that what is let go waits for it."""
        with self._lock:
            recording.submitted = True
            if not recording.kept:
                self.active.discard(recording)
                return
            for node in list(recording.kept):
                node.note_early()
        if not recording.reusable:
            self.release(recording)

    def release(self, recording: Recording) -> None:
        """Let go of what `recording` keeps, for good."""
        with self._lock:
            self.active.discard(recording)
            kept, recording.kept = recording.kept, {}
            free = self._unneeded(kept)
        for node in free:
            node.finish()

    def discard(self, recording: Recording) -> None:
        """`recording` will never be submitted again."""
        if recording.points:
            for node in list(recording.uses):
                node.note_uses(recording.points)
        recording.unlink()
        if recording in self.active:
            self.release(recording)

    def abandon(self, node: Node, reason: str) -> None:
        """`node` must go now, so the recordings that need it can no longer be submitted."""
        for recording in self.needing(node):
            recording.lost = reason
            self.release(recording)

    def drop_uses(self, user: Node, used: Iterable[Node]) -> None:
        """Undo one `link`, and let go of what was kept through it alone."""
        below = []
        for each in used:
            count = user.uses.pop(each, 0)
            if count > 1:
                user.uses[each] = count - 1
            elif count:
                each.users.discard(user)
                below.append(each)
        if not self.active:
            return
        for each in below:  # The list grows as it is walked.
            below += [deeper for deeper in list(each.uses) if deeper not in below]
        with self._lock:
            free = self._unneeded(below)
        for node in free:
            node.finish()

    def _unneeded(self, nodes: Iterable[Node]) -> list[Node]:
        return [node for node in nodes if node.keepers and not self.keep(node)]

    def _following(self, addressed: int) -> Iterator[Recording]:
        return (each for each in list(self.active) if each.runs_shaders and addressed < each.ended)
