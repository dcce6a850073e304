"""Hands objects out again once the GPU is done with them, in place of destroying and creating."""

import functools
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any, Generic, Protocol, Self, TypeVar, cast

from reclaim._arguments import checked_seconds
from reclaim._core import NOW, call_locked, read_count
from reclaim._errors import AlreadyRetiredError, ClosedError
from reclaim._internal_api import is_idle, size_of
from reclaim._reclaimer import Reclaimer
from reclaim._resource import Resource
from reclaim._timeline import After

_MOST = 2**63 - 1


class _HasResource(Protocol):
    @property
    def resource(self) -> Resource: ...


Item = TypeVar("Item", bound="Resource | _HasResource")
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _locked(method: _Method) -> _Method:
    @functools.wraps(method)
    def under_the_lock(self: Any, *args: Any, **kwargs: Any) -> Any:
        return call_locked(self._lock, method, self, *args, **kwargs)

    return cast(_Method, under_the_lock)


@dataclass(eq=False, slots=True)
class _Entry(Generic[Item]):
    key: Hashable
    item: Item
    resource: Resource
    size: int
    released_at: float

    def is_free(self) -> bool:
        """Whether the item may be handed out again.

        A bare memory Resource that has a view from `map` is still being read. A wrapper item may
        keep a view of its own, so its views do not count.
        """
        is_read = self.item is self.resource and self.resource._is_viewed
        return not is_read and is_idle(self.resource)


class Recycler(Generic[Item]):
    """Keeps released objects by key, and gives each out again once the GPU is done with it.

    An item is a Resource, or any object with a `resource` attribute, such as a buffer with its
    mapped memory. At most `max_objects` and `max_bytes` are kept, idle or in flight, each for at
    most `max_age` seconds after its release; the rest are retired. Safe to use from any thread.

    Over a cap, the oldest idle objects go, or the one just released if too few are idle. If the
    reclaimer closes first, it destroys what is kept.
    """

    def __init__(
        self,
        reclaimer: Reclaimer,
        *,
        max_objects: int = 64,
        max_bytes: int | None = None,
        max_age: float | None = 5.0,
    ) -> None:
        if not isinstance(reclaimer, Reclaimer):
            raise TypeError(f"reclaimer must be a Reclaimer, not {type(reclaimer).__name__}")
        self._reclaimer = reclaimer
        self._max_objects = read_count(max_objects, "max_objects", _MOST)
        self._max_bytes = _MOST if max_bytes is None else read_count(max_bytes, "max_bytes", _MOST)
        self._max_age = checked_seconds(max_age, "max_age")
        # Re-entrant, because a finalizer may release at any moment. So loops run over copies.
        self._lock = threading.RLock()
        self._kept: dict[Resource, _Entry[Item]] = {}  # Oldest first.
        self._by_key: dict[Hashable, dict[_Entry[Item], None]] = {}
        self._bytes = 0
        self._closed = False

    def __repr__(self) -> str:
        state = ", closed" if self._closed else ""
        return f"<Recycler: {len(self._kept)} objects, {self._bytes} bytes{state}>"

    def __len__(self) -> int:
        """How many objects are kept, idle or in flight."""
        return len(self._kept)

    def __bool__(self) -> bool:
        return True  # Otherwise `__len__` would make an empty recycler false.

    @_locked
    def acquire(self, key: Hashable) -> Item | None:
        """Return an idle item that was released under `key`, or None. Never waits for the GPU."""
        self._check_open()
        self._trim()
        # Newest first, so that a surplus is left private_hub and ages out.
        for entry in reversed(list(self._by_key.get(key, ()))):
            if entry.is_free() and self._remove(entry) and not entry.resource.retired:
                return entry.item
        return None

    @_locked
    def release(
        self, key: Hashable, item: Item, after: After | None = None, *, size: int | None = None
    ) -> None:
        """Hand `item` over, to be acquired under `key` once `after` and its uses are reached.

        Its holders' uses count too. Leaving `after` out means what it does for `retire`. `size` is
        by default the tracked one. A second release is an AlreadyRetiredError.
        """
        resource = item if isinstance(item, Resource) else getattr(item, "resource", None)
        if not isinstance(resource, Resource):
            raise TypeError(
                "release takes a Resource or an object with a `resource` attribute, "
                f"not {type(item).__name__}; pass what reclaimer.track or create returned"
            )
        hash(key)
        tracked_size = size_of(self._reclaimer, resource)
        size = tracked_size if size is None else read_count(size, "size", _MOST)
        entry = _Entry(key, item, resource, size, monotonic())
        self._check_open()
        if resource in self._kept:
            raise AlreadyRetiredError(f"{resource!r} is already released; acquire it first")
        if resource.retired:
            raise AlreadyRetiredError(f"{resource!r} is retired, so it cannot be recycled")
        # With the uses on record, any later retire is safe, the reclaimer's at close included.
        resource._use_after(after)
        # Python checks for Ctrl-C at calls, and none comes between these three updates.
        self._by_key.setdefault(key, {})[entry] = None
        self._kept[resource] = entry
        self._bytes += size
        self._trim()
        self._make_room_for(entry)

    @_locked
    def trim(self) -> None:
        """Retire what is older than `max_age`. `acquire` and `release` do this too."""
        self._trim()

    @_locked
    def clear(self) -> None:
        """Retire all that is kept, as when memory runs short. Each goes after its last use."""
        for entry in list(self._kept.values()):
            self._evict(entry)

    @_locked
    def close(self) -> None:
        """Clear, and refuse further use. Never waits."""
        self._closed = True
        self.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._closed or self._reclaimer.closed:
            raise ClosedError("the recycler or its reclaimer is closed, so this call did nothing")

    def _trim(self) -> None:
        if self._max_age is None:
            return
        cutoff = monotonic() - self._max_age
        while (oldest := self._oldest()) is not None and oldest.released_at <= cutoff:
            self._evict(oldest)

    def _oldest(self) -> _Entry[Item] | None:
        for entry in self._kept.values():  # A finalizer could run between `iter` and `next`.
            return entry
        return None

    def _fits(self, count: int, size: int) -> bool:
        return count <= self._max_objects and size <= self._max_bytes

    def _make_room_for(self, newcomer: _Entry[Item]) -> None:
        surplus = [newcomer]
        try:
            surplus = self._surplus_with(newcomer)
        finally:
            for entry in surplus:
                self._evict(entry)

    def _surplus_with(self, newcomer: _Entry[Item]) -> list[_Entry[Item]]:
        count, size = len(self._kept), self._bytes
        surplus = []
        # Only idle objects are evicted. If those in flight were, a deep pipeline would reuse none.
        for entry in [] if self._fits(count, size) else list(self._kept.values()):
            if entry is not newcomer and entry.is_free():
                surplus.append(entry)
                count, size = count - 1, size - entry.size
                if self._fits(count, size):
                    break
        return surplus if self._fits(count, size) else [newcomer]

    def _remove(self, entry: _Entry[Item]) -> bool:
        if self._kept.get(entry.resource) is not entry:
            return False
        same_key = self._by_key[entry.key]
        del self._kept[entry.resource]
        self._bytes -= entry.size
        del same_key[entry]
        if not same_key:
            del self._by_key[entry.key]
        return True

    def _evict(self, entry: _Entry[Item]) -> None:
        if self._remove(entry):
            # Its `owner` or the reclaimer's close may have come first.
            with suppress(AlreadyRetiredError, ClosedError):
                entry.resource.retire(NOW)
