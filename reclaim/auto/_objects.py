"""A device, and one record for each of its objects, from its creation until it is really gone."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from reclaim._core.door import Call, ObjectBase, address, destroyed_error, new_object, set_class
from reclaim._core.ledger import destroy_here, is_waiting, note_loss, tracked_entry
from reclaim._errors import ClosedError
from reclaim._kinds import Kind
from reclaim._reclaimer import Reclaimer
from reclaim._timeline import Point
from reclaim.auto import _allocators
from reclaim.auto._allocators import Allocator
from reclaim.auto._backlog import HALTED, reached
from reclaim.auto._binding import dispatch_key, ffi
from reclaim.auto._graph import Uses
from reclaim.auto._work import Queue, Work

_claiming = threading.RLock()

devices: dict[int, "Device"] = {}
queues: dict[int, Queue] = {}


class Object(ObjectBase):
    """Its usual way is compiled. Subclasses add the rules of single kinds."""

    __slots__ = ()
    tracked_from_creation = True
    device: "Device"

    def __init_subclass__(cls, kinds: Iterable[Kind] = ()) -> None:
        for kind in kinds:
            set_class(kind, cls, cls.describe is not Object.describe)

    def __str__(self) -> str:
        return f"{self.kind.type_name} {self.value:#x}"

    def describe(self, info: Any) -> None:
        """Take what is needed from the create info, before the driver sees it."""

    def track_late(self, points: list[Point]) -> bool:
        """Give it a resource, or else see to its destroy after `points` and return False."""
        device = self.device
        if allocator := self.allocator or device.allocator:
            device.dying[self.kind][self.value] = self
            allocator.defer(device, points, self.destroy_now, first=not points)
            return False
        try:
            self.resource = tracked_entry(device.ledger, self.handle) or device.ledger.track(
                self.handle, None, None, None, (), 0, None, None
            )
        except ClosedError:  # Halted at exit.
            device.late.append(self)
        return self.resource is not None

    def is_unused(self) -> bool:
        """Whether the work that may use this destroyed object is complete."""
        return reached(self.last_uses.values())

    def hurry(self, in_effect: Allocator | None = None) -> bool:
        """Have it go now, unless work in flight may use it. Returns whether it is gone."""
        if self.keepers or not self.is_unused():
            return False
        if self.resource is not None:
            if not (self.resource.retired and destroy_here(self.resource)):
                return False
            self.forget()
        elif (allocator := self.allocator or self.device.allocator) is not None:
            allocator.run_if_allowed(self.destroy_now, in_effect)
        return self.resource is not None or self.claimed

    def is_pending(self) -> bool:
        """Whether a destroyed object is sure to exist still, so that no other has its value."""
        if self.resource is None:
            return not self.claimed
        return not self.resource.retired or is_waiting(self.resource)

    def claim(self) -> bool:
        """Call just before it really goes. True for the first caller alone."""
        with _claiming:
            first, self.claimed = not self.claimed, True
        self.forget()
        return first

    def destroy_now(self) -> None:
        """Destroy it on this thread, if it has no resource."""
        device = self.device
        if self.claim() and not device.is_abandoned():
            callbacks = self.allocator.callbacks if self.allocator else ffi.NULL
            device.destroy_commands[self.kind](device.handle, self.handle, callbacks)


for _kind in Kind:
    set_class(_kind, Object, False)


class UsedByQueues(Object, kinds=[Kind.SEMAPHORE, Kind.PERFORMANCE_CONFIGURATION_INTEL]):
    """Work uses it without naming it in a command, so any work may."""

    __slots__ = ()

    def with_unnamed_uses(self, uses: Uses, points: list[Point]) -> Uses:
        return {point.timeline: point for point in points}


class Device(Work):
    def __init__(
        self,
        handle: Any,
        reclaimer: Reclaimer,
        queue_handles: Iterable[Any],
        resolve: Callable[[Any, bytes], Any],
        allocator: Allocator | None,
    ) -> None:
        super().__init__(reclaimer, queue_handles, allocator)
        self.handle = handle
        self.key = dispatch_key(address(handle))
        self.timeout = self.config.shutdown_timeout
        self.polled = not self.config.background
        self.waiting_allocators = _allocators.waiting
        self.late: list[Object] = []  # Destroyed by the program, but left for `destroy_now`.
        # Other code may destroy what it made, so each is known only while something refers to it.
        self.foreign = weakref.WeakValueDictionary[tuple[Kind, int], Object]()
        self.destroy_commands = {kind: _destroy_command(handle, kind, resolve) for kind in Kind}

    def find(self, call: Call, kind: Kind, handle: Any) -> Any:
        """The object for a handle that is not null."""
        value = address(handle)
        return self.live[kind].get(value) or self.meet(call, kind, value, True)

    def meet(self, call: Call, kind: Kind, value: int, certain: bool) -> Object | None:
        """What a handle that is not live stands for. Unless `certain`, Vulkan may ignore it."""
        past = self.dying[kind].get(value)
        if past is not None and past.destroyed and past.is_pending():
            if certain:
                raise destroyed_error(call.command.name, kind, value, past.created, past.destroyed)
            return None
        found = self.foreign.get((kind, value))
        if found is None:
            new = new_object(self, kind)
            new.handle, new.value = ffi.cast(kind.type_name, value), value
            found = self.foreign.setdefault((kind, value), new)
        return found

    def pin(self, foreign: Object) -> None:
        """Remember an object that other code made, though nothing refers to it."""
        if self.foreign.pop((foreign.kind, foreign.value), None) is foreign:
            self.live[foreign.kind].setdefault(foreign.value, foreign)

    def garbage(self, kinds: Iterable[Kind]) -> list[Object]:
        return [each for kind in kinds for each in list(self.dying[kind].values())]

    def is_abandoned(self) -> bool:
        return self.config.abandon_on_device_lost and self.ledger.lost

    def attend(self) -> None:
        """Run the destroys that no waiter thread will."""
        for allocator in list(_allocators.waiting):
            allocator.run_if_only_thread()
        if self.polled:
            self.collect()

    def collect(self) -> None:
        with contextlib.suppress(*HALTED):
            self.reclaimer.collect()


def _destroy_command(device: Any, kind: Kind, resolve: Callable[[Any, bytes], Any]) -> Any:
    found = (resolve(device, name.encode()) for name in reversed(kind.commands))
    signature = "PFN_" + kind.commands[0] if kind.pool else "void(*)(VkDevice, void *, void *)"
    return ffi.cast(signature, next(filter(None, found), 0))


def device_behind(handle: int) -> Device | None:
    """The device that a VkDevice, VkQueue or VkCommandBuffer belongs to."""
    key = dispatch_key(handle)
    return next((each for each in list(devices.values()) if each.key == key), None)


def note_lost(handle: int) -> None:
    if device := device_behind(handle):
        note_loss(device.ledger)
