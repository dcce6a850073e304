"""One record for each object that the program made, and the table that finds it by handle."""

import threading
from typing import TYPE_CHECKING, Any

from reclaim import NOW, ClosedError, Kind, Point, Resource
from reclaim.auto import _summary
from reclaim.auto._allocators import Allocator
from reclaim.auto._binding import address, ffi
from reclaim.auto._graph import Node
from reclaim.auto._summary import Site

if TYPE_CHECKING:
    from reclaim.auto._device import Device

# A second destroy is caught for at least this many later destroys of its kind.
_REMEMBERED = 4096
_indexing = threading.RLock()


class Object(Node):
    """Subclasses add the rules of single kinds."""

    __slots__ = (
        "_counted_early",
        "allocator",
        "created",
        "destroyed",
        "device",
        "handle",
        "in_doubt",
        "kind",
        "resource",
        "twin",
    )

    def __init__(
        self, device: "Device", kind: Kind, handle: Any, allocator: Allocator | None, site: Site
    ) -> None:
        super().__init__()
        self.device = device
        self.kind = kind
        self.handle = handle
        self.allocator = allocator
        self.created = site
        self.destroyed: Site | None = None
        self.resource: Resource | None = None
        self.twin: Object | None = None  # An older object with the same handle value.
        self.in_doubt = False  # Its value was handed out again, so it may be gone unseen.
        self._counted_early = False

    def __str__(self) -> str:
        return f"{self.kind.type_name} {address(self.handle):#x}"

    def describe(self, info: Any) -> None:
        """Take what is needed from the create info."""
        self.track()

    def track(self, size: int = 0) -> None:
        # The reclaimer destroys on threads of its own, where no allocator may run.
        if not (self.allocator or self.device.allocator or self.device.reclaimer.closed):
            self.resource = self.device.reclaimer.track(
                self.handle, size=size, name=self.created.text
            )

    def destroy(self, site: Site) -> None:
        """The program's destroy."""
        device = self.device
        if (self.users or self.addressed) and device.graph.active and device.graph.keep(self):
            return
        kind = self.kind
        points = device.in_flight() if kind in _USED_BY_GPU else []
        if points:
            site.waited[kind] = site.waited.get(kind, 0) + 1
        self.retire(points)

    def finish(self) -> None:
        self.retire(self.device.in_flight())

    def note_early(self) -> None:
        if self.destroyed is not None and not self._counted_early:
            self._counted_early = True
            _summary.early[self.destroyed, self.kind.type_name] += 1

    def retire(self, points: list[Point]) -> None:
        """Have the object destroyed after `points`."""
        if self.uses or self.users:
            self.unlink()
        try:
            if self.resource is not None:
                self.resource.retire(points[0] if len(points) == 1 else points or NOW)
            elif allocator := self.allocator or self.device.allocator:
                allocator.defer(
                    self.device, points, self.destroy_now, first=self.kind not in _USED_BY_GPU
                )
            else:
                self.device.reclaimer.retire(self.handle, points or NOW)
        except ClosedError:  # Halted at exit. Its last `close` destroys what it tracks.
            if self.resource is None:
                self.device.late.append(self)

    def destroy_now(self) -> None:
        """Destroy it on this thread."""
        callbacks = self.allocator.callbacks if self.allocator else ffi.NULL
        self.device.destroy_command(self.kind)(self.device.handle, self.handle, callbacks)


_USED_BY_GPU = frozenset(kind for kind in Kind if kind.used_by_gpu)


class Table:
    """The objects of one kind on one device."""

    __slots__ = ("_dead", "_just_dead", "_long_dead", "live")

    def __init__(self) -> None:
        self.live: dict[Any, Object] = {}
        # A destroy only appends, to stay cheap. Two generations keep the memory bounded.
        self._just_dead: list[Object] = []
        self._dead: dict[Any, Object] = {}
        self._long_dead: dict[Any, Object] = {}

    def add(self, new: Object) -> None:
        old = self.live.get(new.handle)
        if old is not None and not (old.resource and old.resource.retired):
            old.in_doubt = True
            new.twin = old
        self.live[new.handle] = new
        self._index_dead()

    def remove(self, gone: Object, site: Site) -> None:
        gone.destroyed = site
        if gone.twin is None:
            self._just_dead.append(self.live.pop(gone.handle))
        else:
            self.live[gone.handle] = gone.twin

    def past(self, handle: Any) -> Object | None:
        """The last destroyed object that had this value."""
        self._index_dead()
        return self._dead.get(handle) or self._long_dead.get(handle)

    def forget(self, handle: Any) -> None:
        """`handle` may now be an object that was not seen."""
        self._index_dead()
        self._dead.pop(handle, None)
        self._long_dead.pop(handle, None)

    def objects(self) -> list[Object]:
        found = []
        for newest in list(self.live.values()):
            each: Object | None = newest
            while each is not None:
                found.append(each)
                each = each.twin
        return found

    def _index_dead(self) -> None:
        if not self._just_dead:
            return
        with _indexing:
            batch = self._just_dead[:]
            for gone in batch:
                if len(self._dead) >= _REMEMBERED:
                    self._long_dead, self._dead = self._dead, {}
                self._dead[gone.handle] = gone
            del self._just_dead[: len(batch)]  # Last, so that other threads wait for the index.
