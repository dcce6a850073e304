"""A device, and one record for each of its objects, from its creation until it is really gone."""

import contextlib
import weakref
from collections.abc import Iterable
from typing import Any

from reclaim._core import Call, ObjectBase, address, destroyed_error, new_object, set_class
from reclaim._kinds import Kind
from reclaim._reclaimer import Reclaimer
from reclaim._scheduling import HALTED, are_reached, destroy_now, is_waiting
from reclaim._timeline import Point
from reclaim.auto import _allocators
from reclaim.auto._allocators import Allocator
from reclaim.auto._binding import dispatch_key, ffi
from reclaim.auto._graph import Uses
from reclaim.auto._work import Queue, Work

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

    def is_unused(self) -> bool:
        """Whether the work that may use this destroyed object is complete."""
        return are_reached(self.last_uses.values())

    def hurry(self, in_effect: Allocator | None = None) -> bool:
        """Have it go now, unless work in flight may use it. Returns whether it is gone."""
        if self.keepers or not (self.resource and self.resource.retired and self.is_unused()):
            return False
        if allocator := self.allocator or self.device.allocator:
            return bool(allocator.if_allowed(self.go_now, in_effect))
        return self.go_now()

    def go_now(self) -> bool:
        if gone := self.resource is None or destroy_now(self.resource):
            self.forget()
        return gone

    def is_pending(self) -> bool:
        """Whether a destroyed object is sure to exist still, so that no other has its value."""
        if self.resource is None:
            return bool(self.keepers)
        return not self.resource.retired or is_waiting(self.resource)


for _kind in Kind:
    set_class(_kind, Object, False)


class UsedByQueues(Object, kinds=[Kind.SEMAPHORE, Kind.PERFORMANCE_CONFIGURATION_INTEL]):
    """Only a semaphore that no swapchain has seen is sure to be used only where it is named."""

    __slots__ = ("any_work_may_use",)

    def __init__(self, device: "Device", kind: Kind) -> None:
        super().__init__(device, kind)
        self.any_work_may_use = kind is not Kind.SEMAPHORE

    def with_unnamed_uses(self, uses: Uses, points: list[Point]) -> Uses:
        if self.any_work_may_use:
            return {point.timeline: point for point in points}
        return super().with_unnamed_uses(uses, points)


class Device(Work):
    debt: Any = None  # With `skip_idle_waits`, its `Debt`.

    def __init__(
        self,
        handle: Any,
        reclaimer: Reclaimer,
        queue_handles: Iterable[Any],
        allocator: Allocator | None,
    ) -> None:
        super().__init__(reclaimer, queue_handles, allocator)
        self.handle = handle
        self.key = dispatch_key(address(handle))
        self.timeout = self.config.shutdown_timeout
        self.polled = not self.config.background
        self.waiting_allocators = _allocators.waiting
        # Other code may destroy what it made, so each is known only while something refers to it.
        self.foreign = weakref.WeakValueDictionary[tuple[Kind, int], Object]()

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
            if self.debt and kind is not Kind.SEMAPHORE:
                self.debt.expose(found, f"a {kind.type_name} that other code made")
        return found

    def pin(self, foreign: Object) -> None:
        """Remember an object that other code made, though nothing refers to it."""
        if self.foreign.pop((foreign.kind, foreign.value), None) is foreign:
            self.live[foreign.kind].setdefault(foreign.value, foreign)

    def pay_debt(self, need: str) -> None:
        """Call before giving back garbage that a skipped wait would have let go."""
        if self.debt:
            self.debt.pay(need)

    def garbage(self, kinds: Iterable[Kind]) -> list[Object]:
        return [each for kind in kinds for each in list(self.dying[kind].values())]

    def attend(self) -> None:
        """Run the destroys that no waiter thread will."""
        for allocator in list(_allocators.waiting):
            allocator.run_if_only_thread()
        if self.polled:
            self.collect()

    def collect(self) -> None:
        with contextlib.suppress(*HALTED):
            self.reclaimer.collect()


def device_behind(handle: int) -> Device | None:
    """The device that a VkDevice, VkQueue or VkCommandBuffer belongs to."""
    key = dispatch_key(handle)
    return next((each for each in list(devices.values()) if each.key == key), None)


def note_lost(handle: int) -> None:
    if device := device_behind(handle):
        device.engine.note_loss()
