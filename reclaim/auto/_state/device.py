"""A device: its reclaimer, its queues, and the tables of its objects."""

import contextlib
import functools
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

from reclaim._internal_api import HALTED, engine_of, is_waiting, track_with_name
from reclaim._kinds import Kind
from reclaim._reclaimer import Reclaimer
from reclaim._resource import Resource
from reclaim.auto._intercept.binding import dispatch_key, ffi
from reclaim.auto._native.compiled import (
    Call,
    DeviceBase,
    QueueBase,
    address,
    destroyed_error,
    devices,
    new_object,
)
from reclaim.auto._state import allocators
from reclaim.auto._state.allocators import Allocator
from reclaim.auto._state.objects import Object

_MOST_GARBAGE_BYTES = 256 << 20
_INTERNALLY_SYNCHRONIZED = 4  # A flag of VkDeviceQueueCreateInfo that the binding lacks.


class Queue(QueueBase):
    def __init__(self, device: "Device", handle: Any, flags: int) -> None:
        queue = device.reclaimer.queue(handle)
        super().__init__(device, handle, queue.timeline, queue.lock)
        self.handle, self.lock = handle, queue.lock
        self.is_internally_synchronized = bool(flags & _INTERNALLY_SYNCHRONIZED)


class Device(DeviceBase):
    def __init__(
        self,
        handle: Any,
        reclaimer: Reclaimer,
        queue_flags: Mapping[Any, int],
        allocator: Allocator | None,
    ) -> None:
        engine, config = engine_of(reclaimer), reclaimer.config
        super().__init__(
            engine,
            allocator,
            track=functools.partial(track_with_name, engine) if config.debug else engine.track,
            most_bytes=config.max_pending_bytes or _MOST_GARBAGE_BYTES,
            waiting_allocators=allocators.waiting,
            foreign=weakref.WeakValueDictionary(),
        )
        self.handle, self.reclaimer, self.config = handle, reclaimer, config
        self.key = dispatch_key(address(handle))
        self.timeout = config.shutdown_timeout
        self.needs_collect = not config.background
        self._disowned: list[tuple[Object, Resource]] = []
        self._disowned_at_last_sweep = 0
        self.queues = [Queue(self, *each) for each in queue_flags.items()]

    def find(self, call: Call, kind: Kind, handle: Any) -> Any:
        """The object for a handle that is not null."""
        value = address(handle)
        return self.live[kind].get(value) or self.adopt_unknown(call, kind, value, True)

    def adopt_unknown(self, call: Call, kind: Kind, value: int, is_certain: bool) -> Any:
        past = self.garbage_by_kind[kind].get(value)
        if past is not None and past.destroy_site and past.is_pending():
            if is_certain:
                raise destroyed_error(
                    call.command.name, kind, value, past.create_site, past.destroy_site
                )
            return None
        found = self.foreign.get((kind, value))
        if found is None:
            new = new_object(self, kind)
            new.set_foreign_handle(ffi.cast(kind.type_name, value))
            found = self.foreign.setdefault((kind, value), new)
        return found

    def remember_foreign(self, foreign: Any) -> None:
        if self.foreign.pop((foreign.kind, foreign.value), None) is foreign:
            self.live[foreign.kind].setdefault(foreign.value, foreign)

    def disown(self, resource: Resource, value: int) -> None:
        """A reclaimer is about to track this object, so it is no longer ours to destroy."""
        found = self.live[resource.kind].get(value)
        if found is None or not found.create_site or found.is_retired_by_program:
            return
        found.become_foreign()
        self.foreign[found.kind, value] = found
        self._disowned.append((found, resource))
        if len(self._disowned) > 2 * self._disowned_at_last_sweep + 64:
            self._forget_destroyed_disowned()

    def _forget_destroyed_disowned(self) -> None:
        """We do not see their destroys, and what they use would keep them in the graph."""
        before, self._disowned = self._disowned, []
        for each, resource in before:
            if not resource.retired or is_waiting(resource):
                self._disowned.append((each, resource))
            elif each.destroy_site is None:
                each.leave_table(None)
                each.leave_graph()
        self._disowned_at_last_sweep = len(self._disowned)

    def wait_for_skipped_work(self, user: Object | None = None) -> None:
        """Call before giving back garbage that a skipped wait would have let go."""
        if self.deferred_waits:
            self.deferred_waits.wait_for_garbage(user)

    def garbage(self, kinds: Iterable[Kind]) -> list[Object]:
        return [each for kind in kinds for each in list(self.garbage_by_kind[kind].values())]

    def run_pending_destroys(self) -> None:
        for allocator in list(allocators.waiting):
            allocator.run_if_only_thread()
        if self.needs_collect:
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
