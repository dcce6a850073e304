"""Host allocators. None is taken to be thread-safe, so only the program's own calls run them."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

from reclaim import Point
from reclaim.auto._backlog import Backlog
from reclaim.auto._binding import as_pointer, ffi

_CALLBACKS = ffi.typeof("VkAllocationCallbacks *")

_known: weakref.WeakValueDictionary[bytes, "Allocator"] = weakref.WeakValueDictionary()

# The allocators that have destroys waiting.
waiting: set["Allocator"] = set()
_listing = threading.RLock()


class Allocator:
    """One set of callbacks, and the destroys that wait for a safe moment to call them."""

    def __init__(self, given: Any, pointer: Any) -> None:
        self.callbacks = ffi.new(_CALLBACKS, pointer[0])  # The program may overwrite its struct.
        self._given = given  # It may be all that keeps the callbacks alive.
        self._backlogs: dict[object, Backlog[Callable[[], None]]] = {}
        self._only_thread: int | None = threading.get_ident()
        self._unasked = threading.RLock()

    def defer(
        self, device: object, points: list[Point], destroy: Callable[[], None], *, first: bool
    ) -> None:
        with _listing:
            backlog = self._backlogs.get(device) or self._backlogs.setdefault(device, Backlog())
            (backlog.entries.appendleft if first else backlog.entries.append)((points, destroy))
            waiting.add(self)

    def waits_on(self, device: object) -> bool:
        return bool(self._backlogs.get(device, Backlog()).entries)

    def run(self, device: object) -> None:
        """Run the due destroys, inside a call in which the program expects its allocator to run.

        Only those on `device`: another thread may be ending any other.
        """
        if self._only_thread not in (None, threading.get_ident()):
            with self._unasked:
                self._only_thread = None
        self._run_due(device)

    def run_if_only_thread(self) -> None:
        """Run the due destroys inside any call, if no other thread has used this allocator."""
        if self._only_thread == threading.get_ident():
            with self._unasked:
                if self._only_thread is not None:
                    for device in list(self._backlogs):
                        self._run_due(device)

    def run_all(self, device: object) -> None:
        """Run every destroy for `device`, which is idle."""
        with self._unasked:
            for destroy in self._backlogs.pop(device, Backlog()).take():
                destroy()
        self._update_listing()

    def _run_due(self, device: object) -> None:
        if (backlog := self._backlogs.get(device)) and backlog.entries:
            for destroy in backlog.take_due():
                destroy()
            self._update_listing()

    def _update_listing(self) -> None:
        with _listing:
            if any(backlog.entries for backlog in list(self._backlogs.values())):
                waiting.add(self)
            else:
                waiting.discard(self)


def identify(given: Any) -> Allocator | None:
    """The allocator for a pAllocator argument. Equal structs are the same allocator."""
    if given is None:
        return None
    pointer = as_pointer(given, _CALLBACKS)
    if not pointer:
        return None
    key = ffi.buffer(pointer, ffi.sizeof(_CALLBACKS.item))[:]
    return _known.get(key) or _known.setdefault(key, Allocator(given, pointer))


def check_match(created: Allocator | None, given: Allocator | None, what: str, site: str) -> None:
    """Raise unless `given` may destroy `what`, which was made with `created` at `site`."""
    if given is created:
        return
    if given is None:
        found = f"was created with an allocator at {site}, but pAllocator is NULL"
    elif created is None:
        found = f"was created without an allocator at {site}, but pAllocator is not NULL"
    else:
        found = f"was created with another allocator at {site}"
    raise ValueError(
        f"{what} {found}; an object must be destroyed with the allocator that it was created with"
    )
