"""What refers to what, and so which work, submitted or not, may use an object.

A recording uses the objects that its commands name, a descriptor set its descriptors, a view its
image, an image its memory. An object that the program destroys while an unsubmitted recording
reaches it is kept. Nothing else is, so a recording never keeps more than its own contents.

A recording reaches an object for certain, or only may: through a device address, or through a
`loose` node such as a bindless table. Either keeps it, but only certainty can spoil the recording.
"""

import threading
from collections.abc import Iterable

from reclaim._core import Node, ObjectBase, RecordingNode
from reclaim._kinds import Kind
from reclaim._timeline import Point

Uses = dict[object, Point]  # The latest point on each queue. Replaced, never changed.
Above = dict[Node, bool]  # A node and all that reach it, with whether each does for certain.

NO_USES: Uses = {}
# Vulkan lets a program destroy these once its command buffer is recorded.
_MAY_GO_EARLY = Kind.PIPELINE_LAYOUT, Kind.DESCRIPTOR_SET_LAYOUT, Kind.DESCRIPTOR_UPDATE_TEMPLATE


class Recording(RecordingNode):
    """A command buffer's contents from one begin to the next, or what a present still needs."""

    def __init__(self, label: str, *, reusable: bool = False) -> None:
        self.label = label
        self.reusable = reusable
        self.kept: dict[ObjectBase, bool] = {}  # In the order of their destroys; True if certain.


class Graph:
    """The recordings of one device that can keep objects: unsubmitted ones, and keepers."""

    def __init__(self) -> None:
        self.active: set[Recording] = set()
        self.kept: dict[ObjectBase, None] = {}  # What any of them keeps, oldest first.
        self._lock = threading.RLock()

    def begin(self, label: str, *, reusable: bool = False) -> Recording:
        recording = Recording(label, reusable=reusable)
        self.active.add(recording)
        return recording

    def keep(self, node: ObjectBase) -> bool:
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
            if keepers:
                self.kept[node] = None
            else:
                self.kept.pop(node, None)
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
                if each.device.debt:
                    each.device.debt.pay_for([each], "a use of what names a destroyed object")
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
                if certain and not node.came_early and node.kind not in _MAY_GO_EARLY:
                    node.came_early = True
                    node.destroyed.early[node.kind.type_name] += 1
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

    def give_up(self, node: ObjectBase, reason: str) -> None:
        """`node` must go now. A recording that needs it for certain can no longer be submitted."""
        with self._lock:
            spoiled = [each for each, sure in self._needing(node.above()).items() if sure]
            keepers, node.keepers = node.keepers, frozenset()
            self.kept.pop(node, None)
            for recording in keepers:
                recording.kept.pop(node, None)
        for recording in spoiled:
            recording.lost = reason
            self.release(recording)
        if keepers:
            node.finish()

    def let_go_beneath(self, nodes: list[ObjectBase]) -> None:
        """Let go of what was kept only through edges to `nodes`, which are gone."""
        seen = set(nodes)
        for each in nodes:  # The list grows as it is walked.
            deeper = [node for node in [*each.uses] if node not in seen]
            seen.update(deeper)
            nodes += deeper
        self._let_go(nodes)

    def _let_go(self, nodes: Iterable[ObjectBase]) -> None:
        with self._lock:
            free = [node for node in nodes if node.keepers and not self.keep(node)]
        for node in free:
            node.finish()
