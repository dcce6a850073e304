"""Swapchains, and the semaphores and fences of acquires and presents, which no point covers."""

from collections.abc import Callable
from functools import partial
from typing import Any

from reclaim._internal_api import end_in_time
from reclaim._kinds import Kind
from reclaim._timeline import Point
from reclaim.auto._commands import lifetimes
from reclaim.auto._commands.memory_pressure import destroy_unused
from reclaim.auto._intercept.binding import elements, ffi, vk
from reclaim.auto._native.compiled import (
    Call,
    CommandRecord,
    address,
    call_with_queues_locked,
    devices,
    note_idle,
    queues,
)
from reclaim.auto._report.call_sites import Site
from reclaim.auto._state.allocators import Allocator, identify
from reclaim.auto._state.device import Device, Queue
from reclaim.auto._state.objects import Object
from reclaim.auto._state.outbox import Outbox

_SUBOPTIMAL = 1000001003
_LONGEST_LOCK_WAIT = 1.0

_existing: set["Swapchain"] = set()
# The destroys of surfaces that wait for their swapchains.
_surface_destroys: dict[int, Callable[[], object]] = {}


class Swapchain(Object, kinds=[Kind.SWAPCHAIN_KHR]):
    """Its window may go as soon as the program's destroy returns, so that destroy waits."""

    surface = 0

    def __init__(self, device: Device, kind: Kind) -> None:
        super().__init__(device, kind)
        self.any_work_may_use = True  # Until the program has asked us for its images.
        # By image index, what retains the semaphores and fences of its last acquire and present.
        self._acquires: dict[int, CommandRecord] = {}
        self._presents: dict[int, tuple[Queue, CommandRecord]] = {}

    def describe(self, info: Any) -> None:
        self.surface = address(info.surface)

    def enter(self, handle: Any, site: Site, allocator: Allocator | None) -> None:
        super().enter(handle, site, allocator)
        _existing.add(self)

    def acquired(self, index: int, signals: list[Object]) -> None:
        if index not in self._acquires:
            self._acquires[index] = self.device.graph.begin(f"an acquire from {self}")
        _retain(self._acquires[index], signals)

    def presented(self, index: int, queue: Queue, waits: list[Object]) -> None:
        graph = self.device.graph
        record = graph.begin(f"a present to {self}")
        queue.presents.add(record)
        _retain(record, waits)
        self.note_uses({queue: queue.point})
        # The image's acquire, and so its previous present, precede the work submitted so far.
        if acquire := self._acquires.pop(index, None):
            graph.discard(acquire)
        if previous := self._presents.get(index):
            previous[0].presents.discard(previous[1])
            graph.discard(previous[1])
        self._presents[index] = queue, record

    def retain_or_schedule(self, site: Site) -> None:
        if self.schedule_destroy(False):  # No command buffer retains it.
            site.waited[self.kind.type_name] += 1

    def retire(self, points: list[Point]) -> None:
        if self.resource is None:
            self.track(None)
        if self.resource is not None and not self.device.reclaimer.closed:
            self.move_to(Outbox(self.device.engine))  # Which nobody runs.
            super().retire(points)
            _existing.add(self)
            self.destroy_when_idle()

    def try_destroy_now(self, in_effect: Allocator | None = None, **_: bool) -> bool:
        return False

    def destroy_when_idle(self) -> None:
        """Wait for its own work, for a bounded time. If that runs out, it stays for another try."""
        device = self.device
        if not end_in_time(self.unfinished_uses(False), device.timeout):
            return
        for queue, record in list(self._presents.values()):
            if _is_last_work(queue, record):
                # Another thread may hold the lock in a wait for work that it has just submitted.
                queue.call_if_free(_LONGEST_LOCK_WAIT, _wait_for_present, (queue, record))
        device.poll_queues()
        for each in device.garbage([Kind.FRAMEBUFFER, Kind.IMAGE_VIEW]):  # Some are its images'.
            each.try_destroy_now()
        if not self.destroy_now():
            return
        for queue, record in self._presents.values():
            queue.presents.discard(record)
            device.graph.discard(record)
        for record in self._acquires.values():
            device.graph.discard(record)

    def forget(self) -> None:
        super().forget()
        _existing.discard(self)
        if not _on_surface(self.surface) and (destroy := _surface_destroys.pop(self.surface, None)):
            destroy()


def _is_last_work(queue: Queue, present: CommandRecord) -> bool:
    has_binds = queue.binds is not None and not queue.binds.has_reached(queue.binds.point)
    return present in queue.presents and queue.has_reached(queue.point) and not has_binds


def _wait_for_present(queue: Queue, present: CommandRecord) -> None:
    """Only an idle wait covers a present, and it must not wait for later work."""
    point, presents = queue.point, list(queue.presents)
    if _is_last_work(queue, present):
        vk.lib.vkQueueWaitIdle(queue.handle)
        note_idle(queue, point, presents, False)


def _retain(record: CommandRecord, signals: list[Object]) -> None:
    for each in signals:
        each.any_work_may_use = True
    record.link(signals)


def _on_surface(surface: int) -> list[Swapchain]:
    return [each for each in list(_existing) if each.surface == surface]


def _finish_late(device: Device) -> None:
    """Try again those whose destroy ran out of time."""
    for each in list(_existing):
        if each.device is device and each.destroy_site:
            each.destroy_when_idle()


def forget_all(device: Device) -> None:
    """The device's reclaimer has closed, and has destroyed those that were left."""
    for each in list(_existing):
        if each.device is device:
            each.forget()


def create(call: Call) -> Any:
    """A creation that fails still retires its oldSwapchain, so it gets one try, with room."""
    device, (_, *counts, infos, _, _) = devices.get(call.first), call.args
    if device is None:
        return call.run()
    _finish_late(device)
    replaces = any(each.oldSwapchain for each in elements(infos, counts[0] if counts else 1))
    if replaces:
        destroy_unused(device, identify(call, -2) or device.allocator)
    return lifetimes.create_generally(call, may_repeat=not replaces)


def _find(device: Device, call: Call, handle: Any) -> Swapchain:
    swapchain: Swapchain = device.find(call, Kind.SWAPCHAIN_KHR, handle)
    if swapchain.create_site is None:
        device.remember_foreign(swapchain)
    return swapchain


def get_images(call: Call) -> Any:
    device, (_, handle, count, images) = devices.get(call.first), call.args
    result = call.run()
    if device is not None and images and result == vk.VK_SUCCESS:
        swapchain = _find(device, call, handle)
        swapchain.any_work_may_use = False
        for each in elements(images, count[0]):
            image = device.find(call, Kind.IMAGE, each)
            image.link([swapchain])
            if device.deferred_waits:
                image.set_real_wait_reason("a swapchain's image")
    return result


def acquire(call: Call) -> Any:
    device = devices.get(call.first)
    if device is None:
        return call.run()
    swapchain, *signals = call.objects(device, call.command.steps)
    result = call.run()
    if result in (vk.VK_SUCCESS, _SUBOPTIMAL):
        _find(device, call, swapchain.handle).acquired(call.args[-1][0], signals)
    return result


def present(call: Call) -> Any:
    queue = queues.get(call.first)
    if queue is None:
        return call.run()
    device, info = queue.device, call.args[1][0]
    named = call.objects(device, call.command.steps)
    waits = [each for each in named if each.kind in (Kind.SEMAPHORE, Kind.FENCE)]
    images = [
        (_find(device, call, info.pSwapchains[index]), info.pImageIndices[index])
        for index in range(info.swapchainCount)
    ]

    def run() -> Any:
        # First, since a present that fails as out of date still waits for its semaphores.
        for swapchain, index in images:
            swapchain.presented(index, queue, waits)
        return call.run()

    return call_with_queues_locked([queue], run, ())


def destroy_surface(call: Call) -> Any:
    instance, surface, _ = call.args
    for device in {each.device for each in _on_surface(address(surface))}:
        _finish_late(device)
    if not _on_surface(address(surface)):
        return call.run()
    allocator = identify(call, 2)
    callbacks = allocator.callbacks if allocator else ffi.NULL
    _surface_destroys[address(surface)] = partial(call.run, instance, surface, callbacks)
    return None
