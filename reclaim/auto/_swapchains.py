"""Swapchains, and the semaphores and fences of acquires and presents, which no point covers."""

import contextlib
from collections.abc import Callable
from typing import Any, cast

from reclaim import Kind, Point
from reclaim.auto._backlog import wait
from reclaim.auto._binding import Arguments, Command, Function, as_pointer, ffi, vk
from reclaim.auto._device import Device, Queue, find_device, find_queue
from reclaim.auto._graph import Recording
from reclaim.auto._objects import Object
from reclaim.auto._scan import ArgumentScanner

_SWAPCHAIN = ffi.typeof("VkSwapchainKHR")

_existing: set["Swapchain"] = set()
# The destroys of surfaces that wait for their swapchains.
_surface_destroys: dict[Any, Callable[[], None]] = {}


class Swapchain(Object):
    """Its window may go as soon as the program's destroy returns, so that destroy waits."""

    __slots__ = ("_acquires", "_needed", "_presents", "surface")

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.surface: Any = None
        self._needed: list[Point] = []
        # By image index, what keeps the semaphores and fences of its last acquire and present.
        self._acquires: dict[int | None, Recording] = {}
        self._presents: dict[int, tuple[Queue, Recording]] = {}

    def describe(self, info: Any) -> None:
        self.surface = info.surface
        _existing.add(self)

    def acquired(self, index: int | None, signals: list[Object]) -> None:
        if index not in self._acquires:
            self._acquires[index] = self.device.graph.begin()
        self._acquires[index].link(signals)

    def presented(self, index: int, queue: Queue, waits: list[Object]) -> None:
        graph = self.device.graph
        keeper = graph.begin()
        keeper.link(waits)
        queue.presents.add(keeper)
        # The image's acquire, and so its previous present, precede the work submitted so far.
        if acquire := self._acquires.pop(index, None):
            graph.discard(acquire)
        if previous := self._presents.get(index):
            previous[0].presents.discard(previous[1])
            graph.discard(previous[1])
        self._presents[index] = queue, keeper
        self._needed = self.device.in_flight()

    def retire(self, points: list[Point]) -> None:
        if self._acquires or self.surface is None:  # Work since the last present may draw to it.
            self._needed = points
        if not self.destroy_when_idle():
            self.device.late.append(self)

    def destroy_when_idle(self) -> bool:
        """Wait for a bounded time, and say whether it is destroyed."""
        device = self.device
        if not wait(self._needed, device.timeout):
            return False
        for queue, keeper in list(self._presents.values()):
            with queue.engine.lock:
                # The first wait bounds the second.
                if keeper in queue.presents and wait([queue.engine.last], device.timeout):
                    with contextlib.suppress(vk.VkErrorDeviceLost):
                        vk.vkQueueWaitIdle(queue.handle)
                    queue.went_idle()
        device.collect()  # The views of its images.
        self.destroy_now()
        for queue, keeper in self._presents.values():
            queue.presents.discard(keeper)
            device.graph.discard(keeper)
        for keeper in self._acquires.values():
            device.graph.discard(keeper)
        return True

    def destroy_now(self) -> None:
        super().destroy_now()
        _existing.discard(self)
        if not _on_surface(self.surface) and (destroy := _surface_destroys.pop(self.surface, None)):
            destroy()


def _on_surface(surface: Any) -> list[Swapchain]:
    return [each for each in list(_existing) if each.surface == surface]


def finish_late_swapchains(device: Device) -> None:
    """Try again those whose destroy ran out of time."""
    late, device.late = device.late, []
    for each in late:
        if not (isinstance(each, Swapchain) and each.destroy_when_idle()):
            device.late.append(each)


def _find(device: Device, handle: Any) -> Swapchain | None:
    return cast(Swapchain | None, device.tables[Kind.SWAPCHAIN_KHR].live.get(handle))


def acquire(command: Command) -> Function:
    scanner = ArgumentScanner(command)

    def note(args: Arguments, index: int | None) -> None:
        device = find_device(args[0])
        if device is None:
            return
        first = as_pointer(args[1], command.types[1])
        if swapchain := _find(device, first if command.types[1] is _SWAPCHAIN else first.swapchain):
            swapchain.acquired(index, device.objects(scanner.scan(args)))

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        args = command.bind(args, kwargs)
        out = args[-1] if isinstance(args[-1], ffi.CData) else None
        try:
            result = command.function(*args)
        except vk.VkSuboptimalKhr:  # An image was acquired, but the binding does not say which.
            note(args, out[0] if out else None)
            raise
        note(args, result[0] if args[-1] else result)
        return result

    return wrapper


def present(command: Command) -> Function:
    scanner = ArgumentScanner(command)

    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        queue = find_queue(args[0])
        if queue is None:
            command.function(*args)
            return
        info = as_pointer(args[1], command.types[1])
        waits = queue.device.objects(scanner.scan(args))
        with queue.engine.lock:
            try:
                command.function(queue.handle, info)
            finally:  # A present that fails as out of date still waits for its semaphores.
                for index in range(info.swapchainCount):
                    if swapchain := _find(queue.device, info.pSwapchains[index]):
                        swapchain.presented(info.pImageIndices[index], queue, waits)

    return wrapper


def destroy_surface(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        surface = as_pointer(args[1], command.types[1])
        for device in {each.device for each in _on_surface(surface)}:
            finish_late_swapchains(device)
        if _on_surface(surface):
            _surface_destroys[surface] = lambda: command.function(*args)
        else:
            command.function(*args)

    return wrapper
