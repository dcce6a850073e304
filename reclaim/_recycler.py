"""Hands objects out again once the GPU is done with them, in place of destroying and creating."""

import threading
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import TYPE_CHECKING, Generic, Protocol, Self, TypeVar

from reclaim._core.ledger import NOW, Now
from reclaim._errors import AlreadyRetiredError, ClosedError
from reclaim._resource import Resource
from reclaim._timeline import Point

if TYPE_CHECKING:
    from reclaim._reclaimer import Reclaimer


class _HasResource(Protocol):
    @property
    def resource(self) -> Resource: ...


Item = TypeVar("Item", bound="Resource | _HasResource")


@dataclass(eq=False, slots=True)
class _Entry(Generic[Item]):
    key: Hashable
    item: Item
    resource: Resource
    size: int
    released_at: float
    points: tuple[Point, ...]
    # Released with `after` left out: only the reclaimer learns the points, and it calls back.
    in_frame: bool

    @property
    def idle(self) -> bool:
        return not self.in_frame and all(point.reached for point in self.points)


class Recycler(Generic[Item]):
    """Keeps released objects by key, and gives each out again once the GPU is done with it.

    An item is a Resource, or any object with a `resource` attribute, such as a buffer with its
    mapped memory. At most `max_objects` and `max_bytes` are kept, idle or in flight, each for at
    most `max_age` seconds after its release; the rest are retired. Safe to use from any thread.
    """

    def __init__(
        self,
        reclaimer: "Reclaimer",
        *,
        max_objects: int = 64,
        max_bytes: int | None = None,
        max_age: float | None = 5.0,
    ) -> None:
        _check_amount("max_objects", max_objects)
        if max_bytes is not None:
            _check_amount("max_bytes", max_bytes)
        if max_age is not None:
            _check_amount("max_age", max_age)
        self._reclaimer = reclaimer
        self._max_objects = max_objects
        self._max_bytes = max_bytes
        self._max_age = max_age
        # Re-entrant, because a finalizer may release at any moment. So loops run over copies.
        self._lock = threading.RLock()
        self._kept: dict[Resource, _Entry[Item]] = {}  # Oldest first.
        self._by_key: dict[Hashable, dict[_Entry[Item], None]] = {}
        self._evicted_in_frame: set[Resource] = set()
        self._bytes = 0
        self._closed = False

    def __len__(self) -> int:
        """How many objects are kept, idle or in flight."""
        return len(self._kept)

    def acquire(self, key: Hashable) -> Item | None:
        """Return an idle item that was released under `key`, or None. Never waits for the GPU."""
        with self._lock:
            self._check_open()
            self.trim()
            # Newest first, so that a surplus is left alone and ages out.
            for entry in reversed(list(self._by_key.get(key, ()))):
                if entry.idle and self._remove(entry) and not entry.resource.retired:
                    return entry.item
            return None

    def release(
        self,
        key: Hashable,
        item: Item,
        after: Point | Iterable[Point] | Now | None = None,
        *,
        size: int = 0,
    ) -> None:
        """Hand `item` over, to be acquired under `key` once `after` is reached.

        `after` must cover every use. Under `Frames` it may be left out, and means this frame.
        """
        resource = item if isinstance(item, Resource) else getattr(item, "resource", None)
        if not isinstance(resource, Resource):
            raise TypeError(
                "release takes a Resource or an object with a `resource` attribute, "
                f"not {type(item).__name__}; reclaimer.track(handle) makes one"
            )
        hash(key)
        _check_amount("size", size)
        points = _as_points(after)
        entry = _Entry(key, item, resource, size, monotonic(), points, in_frame=after is None)
        with self._lock:
            self._check_open()
            if resource in self._kept or resource in self._evicted_in_frame:
                raise AlreadyRetiredError(f"{resource!r} is already released; acquire it first")
            if resource.retired:
                raise AlreadyRetiredError(f"{resource!r} is retired, so it cannot be recycled")
            # With the uses on record, any later retire is safe, the reclaimer's at close included.
            for point in points:
                resource.use(point)
            if entry.in_frame:
                self._reclaimer.defer(lambda: self._frame_done(entry), None)
            self._kept[resource] = entry
            self._by_key.setdefault(key, {})[entry] = None
            self._bytes += size
            self.trim()
            self._make_room_for(entry)

    def trim(self) -> None:
        """Retire what is older than `max_age`. `acquire` and `release` do this too."""
        if self._max_age is None:
            return
        with self._lock:
            cutoff = monotonic() - self._max_age
            while (oldest := next(iter(self._kept.values()), None)) is not None:
                if oldest.released_at > cutoff:
                    break
                self._evict(oldest)

    def clear(self) -> None:
        """Retire all that is kept, as when memory runs short. Each goes after its last use."""
        with self._lock:
            for entry in list(self._kept.values()):
                self._evict(entry)

    def close(self) -> None:
        """Clear, and refuse further use. Never waits."""
        with self._lock:
            self._closed = True
            self.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._closed or self._reclaimer.closed:
            raise ClosedError("the recycler or its reclaimer is closed; the object stays yours")

    def _over_cap(self) -> bool:
        too_big = self._max_bytes is not None and self._bytes > self._max_bytes
        return too_big or len(self._kept) > self._max_objects

    def _make_room_for(self, newcomer: _Entry[Item]) -> None:
        fits_alone = self._max_bytes is None or newcomer.size <= self._max_bytes
        try:
            if fits_alone and self._over_cap():
                # Older objects in flight stay: evicting those, a deep pipeline would reuse nothing.
                for entry in list(self._kept.values()):
                    if self._over_cap() and entry.idle:
                        self._evict(entry)
        finally:
            if self._over_cap():
                self._evict(newcomer)

    def _remove(self, entry: _Entry[Item]) -> bool:
        if self._kept.get(entry.resource) is not entry:
            return False
        del self._kept[entry.resource]
        self._bytes -= entry.size
        same_key = self._by_key[entry.key]
        del same_key[entry]
        if not same_key:
            del self._by_key[entry.key]
        return True

    def _evict(self, entry: _Entry[Item]) -> None:
        if not self._remove(entry):
            return
        if entry.in_frame:
            self._evicted_in_frame.add(entry.resource)
        else:
            _retire(entry.resource)

    def _frame_done(self, entry: _Entry[Item]) -> None:
        with self._lock:
            entry.in_frame = False
            if entry.resource in self._evicted_in_frame:
                self._evicted_in_frame.remove(entry.resource)
                _retire(entry.resource)


def _retire(resource: Resource) -> None:
    # Its `owner` or the reclaimer's close may have come first.
    with suppress(AlreadyRetiredError, ClosedError):
        resource.retire(NOW)


def _as_points(after: object) -> tuple[Point, ...]:
    if after is None or after is NOW:
        return ()
    points = tuple(after) if isinstance(after, Iterable) else (after,)
    for point in points:
        if not isinstance(point, Point) and point is not NOW:
            raise TypeError(f"after must be a Point, several, or NOW, not {type(point).__name__}")
    return tuple(point for point in points if isinstance(point, Point))


def _check_amount(name: str, value: float) -> None:
    if not isinstance(value, int | float):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not value >= 0:
        raise ValueError(f"{name} must be at least 0, not {value}")
