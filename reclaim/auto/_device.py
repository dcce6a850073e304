"""A device with its reclaimer, queues and objects."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any

import reclaim
from reclaim import (
    AlreadyRetiredError,
    ClosedError,
    Config,
    Kind,
    Point,
    Reclaimer,
    ReclaimError,
    ShutdownTimeoutError,
)
from reclaim.auto import _allocators, _summary
from reclaim.auto._allocators import Allocator
from reclaim.auto._backlog import HALTED, wait
from reclaim.auto._binding import Command, Function, address, as_pointer, ffi, vk
from reclaim.auto._graph import Graph, Recording
from reclaim.auto._objects import Object, Table
from reclaim.auto._scan import Handles
from reclaim.auto._summary import Site

if TYPE_CHECKING:
    from reclaim.auto._pools import CommandBuffer

_DEVICE = ffi.typeof("VkDevice")
_QUEUE = ffi.typeof("VkQueue")
_DESTROY = ffi.typeof("void(*)(VkDevice, void *, VkAllocationCallbacks *)")
# A burst of destroys shares one look at the queues. An old counter value only defers them a little.
_LOOK_LASTS = 0.0002

devices: dict[Any, "Device"] = {}
queues: dict[Any, "Queue"] = {}
command_buffers: dict[Any, "CommandBuffer"] = {}
_destroyed_devices: collections.deque[tuple[Any, Site]] = collections.deque(maxlen=16)


@dataclasses.dataclass
class _Settings:
    config: Config
    get_device_proc_addr: Any = None


_settings = _Settings(Config())


def configure(config: Config | None = None, *, get_device_proc_addr: Any = None) -> None:
    """Set the arguments of the `Reclaimer` of each device that is created from now on."""
    if not isinstance(config, Config | None):
        raise TypeError(f"config must be a reclaim.Config, not {config!r}")
    _settings.config = config or Config()
    _settings.get_device_proc_addr = get_device_proc_addr


def reclaimer_of(device: Any) -> Reclaimer:
    """The reclaimer of a device that `reclaim.auto.vkCreateDevice` made."""
    found = find_device(device)
    if found is None:
        raise ValueError(
            f"{device!r} has no reclaimer: it was not created by reclaim.auto, or is destroyed"
        )
    found.shared, found.epoch = True, object()
    return found.reclaimer


def find_device(given: Any) -> "Device | None":
    """The device with this handle, or None if it was created unseen."""
    found = devices.get(as_pointer(given, _DEVICE))
    if found is None:
        for handle, site in list(_destroyed_devices):
            if handle is given:  # An equal value may be a new device.
                raise ClosedError(
                    f"VkDevice {address(handle):#x} was already destroyed at {site.text}, with "
                    "all its objects; a device must be destroyed once, after its objects"
                )
    return found


def find_queue(given: Any) -> "Queue | None":
    return queues.get(as_pointer(given, _QUEUE))


def still_live() -> collections.Counter[tuple[Site, str]]:
    """The devices that are not destroyed, and their objects, by where they were created."""
    counts: collections.Counter[tuple[Site, str]] = collections.Counter()
    for device in list(devices.values()):
        counts[device.created, "VkDevice"] += 1
        counts.update(device.leaks())
    return counts


class Queue:
    """A queue, and the fences and semaphores that its timeline does not yet cover."""

    def __init__(self, device: "Device", handle: Any) -> None:
        self.device = device
        self.handle = handle
        self.engine: reclaim.Queue = device.reclaimer.queue(handle)
        self._completed = 0
        self.point = self.engine.last  # Of the program's last submit, which has `fence`.
        # A point does not cover the fence of its own submit, but the next point does.
        self.fence: Any = None
        self.fence_seen: Point | None = None  # The last `point` whose fence was waited for.
        self.fence_keeper: Recording | None = None
        self.presents: set[Recording] = set()

    def reached(self, point: Point) -> bool:
        if point.value > self._completed:
            with contextlib.suppress(ReclaimError):
                self._completed = self.engine.timeline.completed
        return point.value <= self._completed

    def release_fence(self) -> None:
        keeper, self.fence_keeper = self.fence_keeper, None
        if keeper is not None:
            self.device.graph.discard(keeper)

    def went_idle(self) -> None:
        self.fence, self.device.epoch = None, object()
        self.release_fence()
        while self.presents:
            self.device.graph.discard(self.presents.pop())


class Device:
    def __init__(
        self,
        handle: Any,
        instance: Any,
        own_allocator: Allocator | None,
        instance_allocator: Allocator | None,
        queue_handles: Iterable[Any],
        site: Site,
    ) -> None:
        self.handle = handle
        self.instance = instance
        self.own_allocator = own_allocator
        # What the driver falls back on for objects that have no allocator of their own.
        self.allocator = own_allocator or instance_allocator
        self.created = site
        config = _settings.config
        if self.allocator:
            config = dataclasses.replace(config, background=False)
        self.polled = not config.background
        self.timeout = config.shutdown_timeout
        self.graph = Graph()
        self.tables = {kind: Table() for kind in Kind}
        self.late: list[Object] = []  # Destroyed by the program, but left for `destroy_now`.
        self.epoch = object()  # Replaced after each submit and wait.
        self.shared = False  # Whether the program may submit through the reclaimer, unseen by us.
        self._last_look: tuple[object, float, list[Point]] = None, 0.0, []
        self._commands: dict[Kind, Function] = {}
        resolver = _settings.get_device_proc_addr
        self.reclaimer = Reclaimer(handle, config, get_device_proc_addr=resolver)
        self._resolve = ffi.cast("PFN_vkGetDeviceProcAddr", resolver or vk.lib.vkGetDeviceProcAddr)
        try:
            self.queues = [Queue(self, each) for each in queue_handles]
        except BaseException:
            self.reclaimer.close(device_idle=True)
            raise
        devices[handle] = self
        queues.update((queue.handle, queue) for queue in self.queues)

    def in_flight(self) -> list[Point]:
        """The points that cover all work submitted so far, less those seen to be reached."""
        epoch, expiry, points = self._last_look
        if epoch is self.epoch and monotonic() < expiry:
            return points
        epoch = self.epoch  # First, so that a submit from now on voids this look.
        points = [point for queue in self.queues if not queue.reached(point := queue.engine.last)]
        if not self.shared:
            self._last_look = epoch, (monotonic() + _LOOK_LASTS) if points else math.inf, points
        return points

    def objects(self, handles: Handles) -> list[Object]:
        """The live objects among `handles`."""
        tables = self.tables
        return [found for kind, handle in handles if (found := tables[kind].live.get(handle))]

    def check_unseen(self, command: Command, index: int, kind: Kind, handle: Any) -> None:
        """Raise unless `handle`, not live here, can be an object that was created unseen."""
        name = command.name
        parameter = command.names[index]
        what = f"{name}: {kind.type_name} {address(handle):#x}"
        for other in list(devices.values()):
            if found := other.tables[kind].live.get(handle):
                raise ValueError(
                    f"{what}, created at {found.created.text}, belongs to another device; an "
                    "object must be destroyed on the device that created it "
                    f"(VUID-{name}-{parameter}-parent)"
                )
        for device in (self, *devices.values()):
            if (past := device.tables[kind].past(handle)) and past.destroyed:
                raise AlreadyRetiredError(
                    f"{what}, created at {past.created.text}, was already destroyed at "
                    f"{past.destroyed.text}; an object must be destroyed only once"
                )

    def destroy_command(self, kind: Kind) -> Function:
        if kind not in self._commands:
            found = (self._resolve(self.handle, name.encode()) for name in kind.commands)
            signature = "PFN_" + kind.commands[0] if kind.pool else _DESTROY
            self._commands[kind] = ffi.cast(signature, next(each for each in found if each))
        return self._commands[kind]

    def attend(self) -> None:
        """Run the destroys that no waiter thread will."""
        for allocator in list(_allocators.waiting):
            allocator.run_if_only_thread()
        if self.polled:
            self.collect()

    def has_allocator_backlog(self) -> bool:
        return any(allocator.waits_on(self) for allocator in list(_allocators.waiting))

    def collect(self) -> None:
        with contextlib.suppress(*HALTED):
            self.reclaimer.collect()

    def drain(self) -> None:
        """Wait, for a bounded time, until what is retired is destroyed."""
        with contextlib.suppress(TimeoutError, *HALTED):
            self.reclaimer.drain_sync(self.timeout)

    @contextlib.contextmanager
    def all_queues_locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as locks:
            for queue in self.queues:
                locks.enter_context(queue.engine.lock)
            yield

    def leaks(self) -> list[tuple[Site, str]]:
        return [
            (each.created, each.kind.type_name)
            for each in self._unpooled()
            if not (each.in_doubt or (each.resource and each.resource.retired))
        ]

    def destroy(self, site: Site) -> None:
        """Wait for the GPU, then destroy the garbage, the leaks and the device."""
        if not wait(self.in_flight(), self.timeout):
            raise ShutdownTimeoutError(
                f"VkDevice {address(self.handle):#x} still has work in flight after "
                f"{self.timeout:g} s (shutdown_timeout), so it is not destroyed; all submitted "
                "work must be able to finish before its device is destroyed"
            )
        # No point covers a present or the last fence, and the caller owns every queue now.
        with self.all_queues_locked(), contextlib.suppress(vk.VkError):
            vk.vkDeviceWaitIdle(self.handle)
        try:
            self._release_objects()
            self.reclaimer.close(device_idle=True)
        finally:
            if self.reclaimer.closed:
                self._end(site)

    def _release_objects(self) -> None:
        for recording in list(self.graph.active):
            self.graph.release(recording)
        self.collect()
        _summary.leaked.update(self.leaks())
        for each in self._unpooled():
            if each.in_doubt and each.resource and not each.resource.retired:
                each.resource.detach()

    def _end(self, site: Site) -> None:
        for allocator in list(_allocators.waiting):
            allocator.run_all(self)
        leaks = [each for each in self._unpooled() if not (each.resource or each.in_doubt)]
        for each in (*leaks, *self.late):
            each.destroy_now()
        del devices[self.handle]
        for queue in self.queues:
            del queues[queue.handle]
        for handle in self.tables[Kind.COMMAND_BUFFER].live:
            command_buffers.pop(handle, None)
        _destroyed_devices.append((self.handle, site))
        callbacks = self.own_allocator.callbacks if self.own_allocator else ffi.NULL
        vk.lib.vkDestroyDevice(self.handle, callbacks)

    def _unpooled(self) -> list[Object]:
        tables = self.tables.items()
        return [each for kind, table in tables if not kind.pool for each in table.objects()]
