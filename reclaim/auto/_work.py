"""A device's queues, and the work that is in flight on them."""

import contextlib
import threading
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import Any

from reclaim._errors import ReclaimError
from reclaim._reclaimer import Reclaimer
from reclaim._timeline import Point
from reclaim.auto._graph import NO_USES, Above, Graph, Recording, Uses, merged

# A burst of destroys shares one look at the queues. An old counter value only defers them a little.
_LOOK_LASTS = 0.0002

_noting = threading.RLock()


class Queue:
    """A queue, and the fences and semaphores that its timeline does not yet cover."""

    def __init__(self, reclaimer: Reclaimer, graph: Graph, handle: Any) -> None:
        self.handle = handle
        self.engine = reclaimer.queue(handle)
        self._graph = graph
        self._completed = 0
        self.point = self.engine.last  # Of the program's last submit, which has `fence`.
        # A point does not cover the fence of its own submit, but the next point does.
        self.fence = 0
        self.fence_seen: Point | None = None  # The last `point` whose fence was waited for.
        self.fence_keeper: Recording | None = None
        self.presents: set[Recording] = set()

    def reached(self, point: Point) -> bool:
        if point.value > self._completed:
            with contextlib.suppress(ReclaimError):
                self._completed = self.engine.timeline.completed
        return point.value <= self._completed

    def release_fence(self) -> None:
        keeper, self.fence_keeper = self.fence_keeper, None
        if keeper is not None:
            self._graph.discard(keeper)

    def went_idle(self) -> None:
        """Call with the queue's lock, held since before the idle wait."""
        self._completed, self.fence = self.engine.last.value, 0
        self.release_fence()
        while self.presents:
            self._graph.discard(self.presents.pop())


class Work:
    def __init__(self, reclaimer: Reclaimer, queue_handles: Iterable[Any]) -> None:
        self.reclaimer = reclaimer
        self.graph = Graph()
        self.queues = [Queue(reclaimer, self.graph, each) for each in queue_handles]
        self.epoch = object()  # Replaced after each submit and wait.
        self.shared = False  # Whether the program may submit through the reclaimer, unseen by us.
        self.unseen = NO_USES  # The last submits with commands that we did not see.
        self.following_addresses = NO_USES  # The last submits that may follow a device address.
        self._last_look: tuple[object, float, list[Point]] = None, 0.0, []

    def in_flight(self) -> list[Point]:
        """The points that cover all work submitted so far, less those seen to be reached."""
        epoch, expiry, points = self._last_look
        if epoch is self.epoch and (not points or monotonic() < expiry):
            return points
        epoch = self.epoch  # First, so that a submit from now on voids this look.
        points = []
        for queue in self.queues:
            last = queue.engine.last
            if not queue.reached(last):
                points.append(last)
                if last.value != queue.point.value:
                    self.note_unseen({queue: last})
        if not self.shared:
            self._last_look = epoch, monotonic() + _LOOK_LASTS, points
        return points

    def note_unseen(self, uses: Uses) -> None:
        with _noting:
            self.unseen = merged(self.unseen, uses)

    def note_following_addresses(self, uses: Uses) -> None:
        with _noting:
            self.following_addresses = self.following_addresses | uses

    def uses_of(self, above: Above) -> Uses:
        """The last submits that were seen to reach a node."""
        uses = NO_USES
        for each in above:
            if each.last_uses:
                uses = merged(uses, each.last_uses)
            if each.addressed:
                uses = merged(uses, self.following_addresses)
        return uses

    @contextlib.contextmanager
    def all_queues_locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as locks:
            for queue in self.queues:
                locks.enter_context(queue.engine.lock)
            yield
