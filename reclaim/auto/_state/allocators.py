"""Host allocators. None is taken to be thread-safe, so only the program's own calls run them."""

import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from reclaim._internal_api import call_locked
from reclaim.auto._intercept.binding import ffi
from reclaim.auto._native.compiled import Call, DeviceBase
from reclaim.auto._state.outbox import Outbox

_CALLBACKS = ffi.typeof("VkAllocationCallbacks *")

_known: weakref.WeakValueDictionary[bytes, "Allocator"] = weakref.WeakValueDictionary()

# The allocators that have destroys waiting.
waiting: set["Allocator"] = set()
_listing = threading.RLock()


class Allocator:
    """One set of callbacks, and the destroys that wait for a safe moment to call them."""

    def __init__(self, pointer: Any, given: Any) -> None:
        self.callbacks = ffi.new(_CALLBACKS, pointer[0])  # The program may overwrite its struct.
        self._given = given  # It may be all that keeps the callbacks alive.
        self._outboxes: dict[DeviceBase, Outbox] = {}
        self._only_thread: int | None = threading.get_ident()
        # Held while the callbacks run in a call in which the program does not expect them.
        self._unexpected_call = threading.RLock()

    def outbox_on(self, device: DeviceBase) -> Outbox:
        return self._outboxes.get(device) or self._outboxes.setdefault(
            device, Outbox(device.engine, on_add=self._update_listing)
        )

    def run(self, device: DeviceBase) -> None:
        """Run the due destroys, inside a call in which the program expects its allocator to run.

        Only those on `device`: another thread may be ending any other.
        """
        if device.may_be_in_finalizer():
            return
        if self._only_thread not in (None, threading.get_ident()):
            call_locked(self._unexpected_call, setattr, self, "_only_thread", None)
        if (outbox := self._outboxes.get(device)) and outbox.members:
            outbox.run()
            self._update_listing()

    def run_if_only_thread(self) -> None:
        """Run the due destroys inside any call, if no other thread has used this allocator."""
        for device in list(self._outboxes):
            self.if_allowed(partial(self.run, device), None)

    def if_allowed(self, destroy: Callable[[], object], in_effect: "Allocator | None") -> object:
        """`in_effect` is the allocator that the program expects to run in the present call."""
        if in_effect is self:
            return destroy()
        if self._only_thread != threading.get_ident():
            return None
        return call_locked(self._unexpected_call, lambda: self._only_thread and destroy())

    def leave(self, device: DeviceBase) -> None:
        """Call before the device's last destroys, which its own `close` runs."""
        call_locked(self._unexpected_call, self._outboxes.pop, device, None)
        self._update_listing()

    def _update_listing(self) -> None:
        call_locked(_listing, self._list_if_waiting)

    def _list_if_waiting(self) -> None:
        if any(outbox.members for outbox in list(self._outboxes.values())):
            waiting.add(self)
        else:
            waiting.discard(self)


def leave_all(device: DeviceBase) -> None:
    for allocator in list(_known.values()):
        allocator.leave(device)


def identify(call: Call, position: int) -> Allocator | None:
    """The allocator for a pAllocator argument. Equal structs are the same allocator."""
    pointer = call.args[position]
    if not pointer:
        return None
    key = ffi.buffer(pointer, ffi.sizeof(_CALLBACKS.item))[:]
    return _known.get(key) or _known.setdefault(key, Allocator(pointer, call.given[position]))


def check_match(created: Allocator | None, given: Allocator | None, what: str, site: str) -> None:
    """Raise if `given` cannot destroy `what`, which was made with `created` at `site`.

    Vulkan asks only that they are compatible, which the program alone can know.
    """
    if (created is None) == (given is None):
        return
    if given is None:
        found = f"was created with an allocator at {site}, but pAllocator is NULL"
    else:
        found = f"was created without an allocator at {site}, but pAllocator is not NULL"
    raise ValueError(
        f"{what} {found}; an object must be destroyed with the allocator that it was created "
        "with, or a compatible one"
    )
