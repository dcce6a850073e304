"""What refers to what, and so which work, submitted or not, may use an object.

A recording uses the objects that its commands name, a descriptor set its descriptors, a view its
image, an image its memory. An object that the program destroys while an unsubmitted recording
reaches it is kept. Nothing else is, so a recording never keeps more than its own contents.

A recording reaches an object for certain, or only may: through a device address, or through a
`loose` node such as a bindless table. Either keeps it, but only certainty can spoil the recording.
"""

import itertools
import threading
from collections.abc import Iterable

from reclaim._timeline import Point

Uses = dict[object, Point]  # The latest point on each queue. Replaced, never changed.
Above = dict["Node", bool]  # A node and all that reach it, with whether each does for certain.

# Orders the commands of recordings and the queries of device addresses.
clock = itertools.count(1)
NO_USES: Uses = {}

_merging = threading.RLock()


def merged(first: Uses, second: Uses) -> Uses:
    if not first or first is second:
        return second
    later = {
        queue: point
        for queue, point in second.items()
        if queue not in first or first[queue].value < point.value
    }
    return first | later if later else first


class Node:
    """Threads and finalizers destroy at any moment, so iterate over copies of its containers."""

    addressed = 0  # When the program first took its device address.
    loose = False  # Work that uses it need not use all that it refers to.
    last_uses = NO_USES  # Besides those of the nodes that still reach it.
    keepers: frozenset["Recording"] = frozenset()
    stale: set["Node"] | None = None  # What it reaches that is destroyed, but not yet gone.
    _stale_in: Iterable["Node"] = ()

    def __init__(self) -> None:
        self.uses: dict[Node, int] = {}
        self.users: set[Node] = set()

    def link(self, used: Iterable["Node"]) -> None:
        uses = self.uses
        for each in used:
            uses[each] = uses.get(each, 0) + 1
            each.users.add(self)

    def unlink(self, in_flight: Uses) -> None:
        """Leave the graph. What it used inherits the work that is `in_flight`."""
        for each in [*self.uses]:
            if in_flight:
                each.note_uses(in_flight)
            each.users.discard(self)
        self.uses.clear()
        for each in [*self.users]:
            each.uses.pop(self, None)
        self.users.clear()

    def note_uses(self, uses: Uses) -> None:
        with _merging:  # Or an older point could replace another thread's newer one.
            self.last_uses = merged(self.last_uses, uses)

    def above(self) -> Above:
        found: Above = {self: True}
        stack = [self]
        while stack:
            each = stack.pop()
            for user in [*each.users]:
                certain = found[each] and not user.loose
                if user not in found or (certain and not found[user]):
                    found[user] = certain
                    stack.append(user)
        return found

    def mark_stale(self, holders: Iterable["Node"]) -> None:
        self.unmark_stale()
        self._stale_in = [each for each in holders if each is not self]
        for each in self._stale_in:
            with _merging:
                each.stale = each.stale or set()
                each.stale.add(self)

    def unmark_stale(self) -> None:
        holders, self._stale_in = self._stale_in, ()
        for each in holders:
            if each.stale:
                each.stale.discard(self)

    def finish(self) -> object:
        """Called once, when the program has destroyed this and no recording keeps it."""

    def hurry(self) -> object:
        """Called to have it go now, after `finish`, if no work in flight may use it."""

    def note_early(self) -> None:
        """Called when a recording that keeps this, and uses it for certain, is submitted."""


class Recording(Node):
    """A command buffer's contents from one begin to the next, or what a present still needs."""

    submitted = False
    follows_addresses = False  # Those that were taken before `last_command`.
    last_command = 0
    is_opaque = False  # It executes commands that we did not see.
    lost: str | None = None  # Why it must not be submitted.

    def __init__(self, label: str, *, reusable: bool = False) -> None:
        super().__init__()
        self.label = label
        self.reusable = reusable
        self.kept: dict[Node, bool] = {}  # In the order of their destroys; True if for certain.


class Graph:
    """The recordings of one device that can keep objects: unsubmitted ones, and keepers."""

    def __init__(self) -> None:
        self.active: set[Recording] = set()
        self._lock = threading.RLock()

    def begin(self, label: str, *, reusable: bool = False) -> Recording:
        recording = Recording(label, reusable=reusable)
        self.active.add(recording)
        return recording

    def keep(self, node: Node) -> bool:
        """Give `node` to the recordings that need it, and say whether there are any."""
        with self._lock:
            above = node.above()
            keepers = self._needing(above)
            if node.keepers:
                # Or a program that always has a recording open would pass it on for ever.
                keepers = {r: sure for r, sure in keepers.items() if sure or r in node.keepers}
            for recording in node.keepers - keepers.keys():
                recording.kept.pop(node, None)
            for recording, certain in keepers.items():
                recording.kept[node] = certain
            node.keepers = frozenset(keepers)
            node.mark_stale(each for each, certain in above.items() if certain and keepers)
            return bool(keepers)

    def _needing(self, above: Above) -> dict[Recording, bool]:
        """The recordings that reach a node and are unsubmitted, or keep something on the way."""
        reaching = {each: sure for each, sure in above.items() if type(each) is Recording}
        if addressed := min((each.addressed for each in above if each.addressed), default=0):
            for each in list(self.active):
                if each.follows_addresses and addressed < each.last_command:
                    reaching.setdefault(each, False)
        on_the_way = frozenset().union(*(each.keepers for each in above))
        return {
            each: certain
            for each, certain in reaching.items()
            if each in self.active and (not each.submitted or each in on_the_way)
        }

    def refresh(self, node: Node) -> None:
        """Call before a new use of `node`, which a later destroy beneath it would invalidate."""
        for each in list(node.stale or ()):
            if each.keepers:
                self._let_go([each])
            else:
                each.hurry()
                each.unmark_stale()

    def submitted(self, recording: Recording) -> None:
        """Call after the first submit, so that what is let go waits for it."""
        with self._lock:
            recording.submitted = True
            if not recording.kept:
                self.active.discard(recording)
                return
            for node, certain in list(recording.kept.items()):
                if certain:
                    node.note_early()
        if not recording.reusable:
            self.release(recording)

    def release(self, recording: Recording) -> None:
        """Let go of what `recording` keeps, for good."""
        with self._lock:
            self.active.discard(recording)
            kept, recording.kept = recording.kept, {}
        self._let_go(kept)

    def discard(self, recording: Recording, in_flight: Uses = NO_USES) -> None:
        """`recording` will never be submitted again."""
        recording.unlink(in_flight)
        if recording in self.active:
            self.release(recording)

    def give_up(self, node: Node, reason: str) -> None:
        """`node` must go now. A recording that needs it for certain can no longer be submitted."""
        with self._lock:
            spoiled = [each for each, sure in self._needing(node.above()).items() if sure]
            keepers, node.keepers = node.keepers, frozenset()
            for recording in keepers:
                recording.kept.pop(node, None)
        for recording in spoiled:
            recording.lost = reason
            self.release(recording)
        if keepers:
            node.finish()

    def drop_uses(self, user: Node, used: Iterable[Node], in_flight: Uses) -> None:
        """Undo one `link`, and let go of what was kept through it alone."""
        below = []
        for each in used:
            count = user.uses.get(each, 0)
            if count > 1:
                user.uses[each] = count - 1
            elif count:
                if in_flight:
                    each.note_uses(in_flight)
                user.uses.pop(each, None)
                each.users.discard(user)
                below.append(each)
        if below and self.active:
            seen = set(below)
            for each in below:  # The list grows as it is walked.
                deeper = [node for node in [*each.uses] if node not in seen]
                seen.update(deeper)
                below += deeper
            self._let_go(below)

    def _let_go(self, nodes: Iterable[Node]) -> None:
        with self._lock:
            free = [node for node in nodes if node.keepers and not self.keep(node)]
        for node in free:
            node.finish()
