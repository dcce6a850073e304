"""The `Reclaimer` class. Its hot methods, such as `retire`, are in the compiled base class."""

import dataclasses
import os
import threading
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

from reclaim import _foreign
from reclaim._arguments import checked_name, checked_seconds
from reclaim._config import Config
from reclaim._contexts import async_context, blocking_context
from reclaim._core import (
    CreationRef,
    LaneRef,
    ReclaimerBase,
    Source,
    call_locked,
    live_totals,
    read_count,
)
from reclaim._creation import clean_up, note_details
from reclaim._diagnose.explain import Explanation, explain_all, explain_object, group_live
from reclaim._diagnose.statistics import Statistics, take_statistics
from reclaim._errors import UnsupportedKindError
from reclaim._pools import PoolClaim, claim_pool, forget_old_pool
from reclaim._queue import Queue
from reclaim._resource import Recording, Resource
from reclaim._runtime import Runtime, on_error_exit
from reclaim._shutdown import Shutdown, add_close_error_note
from reclaim._timeline import After, Point, Timeline
from reclaim._waits.drain import drain_steps
from reclaim._waits.reservations import Reservations
from reclaim._waits.retry import Retry

T = TypeVar("T")

_HIGHEST_FAMILY = 2**32 - 4  # Those above are VK_QUEUE_FAMILY_IGNORED, EXTERNAL and FOREIGN.


class Reclaimer(ReclaimerBase):
    """Destroys the objects of one VkDevice once the GPU is done with them.

    Every method may be called from any thread. Close it before you destroy the device.
    `get_device_proc_addr` is the address of the vkGetDeviceProcAddr to resolve commands with.
    """

    def __init__(
        self, device: Any, config: Config | None = None, *, get_device_proc_addr: Any = None
    ) -> None:
        if config is None:
            config = Config()
        elif not isinstance(config, Config):
            raise TypeError(f"config must be a reclaim.Config, not {type(config).__name__}")
        self._runtime = Runtime(device, config, get_device_proc_addr)
        self._engine = self._runtime.engine
        self._device = _foreign.unshared(device)
        self._reservations = Reservations(self._runtime)
        self._queues: dict[int, Queue] = {}
        self._queues_lock = threading.RLock()
        self._shutdown = Shutdown(self._runtime)
        if config.background:
            try:
                self._engine.start()
                self._runtime.monitor.start()
            except BaseException:
                self.close()
                raise

    def __repr__(self) -> str:
        state = "closed" if self.closed else "device lost" if self._engine.lost else "open"
        counts = f"{live_totals(self._engine)[0]} live, {self._engine.outstanding} pending"
        return f"<Reclaimer of VkDevice {self._runtime.address:#x}, {state}: {counts}>"

    def __enter__(self) -> Self:
        return self

    @property
    def config(self) -> Config:
        return self._runtime.config

    @property
    def closed(self) -> bool:
        return self._engine.closed

    # Points

    def timeline(self, semaphore: Any = None, *, name: str | None = None) -> Timeline:
        """Watch your timeline semaphore, or create one. A semaphore has one Timeline.

        On Vulkan 1.2 and later, the reclaimer cannot tell if the feature was not enabled.
        """
        name = checked_name(name)
        self._require_timelines()
        if semaphore is None:
            return self._create_timeline(Source.SEMAPHORE, name)
        lane = self._engine.lane(Source.SEMAPHORE, semaphore, name)
        if lane.has_restarted():  # The handle value now belongs to a new semaphore.
            lane = self._engine.lane(Source.SEMAPHORE, semaphore, name)
        handle = semaphore.handle if isinstance(semaphore, Resource) else semaphore
        return self._timeline_of(lane, _foreign.unshared(handle))

    def host_timeline(self, *, name: str | None = None) -> Timeline:
        """A plain counter that you signal yourself, for an engine paced by fences."""
        return self._timeline_of(self._engine.lane(Source.HOST, None, checked_name(name)), None)

    def fence(self, fence: Any, *, name: str | None = None, presentation: bool = False) -> Point:
        """The point at which a VkFence next signals.

        Make it after the submit, acquire or present that takes the fence has returned: those need
        the fence to themselves, and a waiter thread may use it from now on.
        Before you reset or destroy the fence yourself, wait on the point or see it `reached`.
        Set `presentation` if the fence was given to an acquire or a present, and not to a submit.
        """
        lane = self._engine.lane(Source.FENCE, fence, checked_name(name))
        lane.app_submits_directly = not presentation
        return self._timeline_of(lane, None).at(lane.rearm())

    def queue(self, vk_queue: Any, *, family: int | None = None, name: str | None = None) -> Queue:
        """The Queue for a VkQueue of this device; the same one each time.

        `family` is the index of its queue family, which only `Queue.commands` needs.
        """
        name = checked_name(name)
        if family is not None:
            family = read_count(family, "family", _HIGHEST_FAMILY)
        address = _foreign.dispatchable_address(vk_queue, "VkQueue")
        self._require_timelines()
        return call_locked(self._queues_lock, self._queue_at, address, family, name)

    def recording(self, after: After | None = None) -> Recording:
        """Protect what your own command buffers and host calls use, in a `with` block.

        Whatever is retired with no `after`, on any thread, waits for the block to end, and for all
        that the reclaimer's queues have submitted by then.

        Without `with`, such retires wait until `Recording.end`, and for the points given to that.
        With `after`, it covers work already submitted: they wait for those points, and it lasts
        until the points given to `end` have been seen reached.
        """
        recording = Recording(self._engine, after)
        try:
            recording._begin()
        except BaseException:  # The caller never gets the recording, and so could not end it.
            recording.end(())
            raise
        return recording

    def note_device_idle(self) -> None:
        """Say that the device has just been idle, so that you may reset or destroy your fences.

        The point of each fence that you submitted counts as reached, and the reclaimer stops using
        that fence. Other timelines are only read: a present or a later submit may be still to come.
        """
        self._engine.check_working()
        lanes = self._engine.lanes()
        for lane in lanes:
            lane.note_idle()
        for lane in lanes:
            if lane.source == Source.FENCE:
                lane.wait_for_driver_calls()
        self._engine.wait_for_driver_calls()

    # Objects

    if TYPE_CHECKING:

        def track(
            self,
            handle: Any,
            *,
            kind: int | None = None,
            allocator: Any = None,
            pool: Any = None,
            holds: Iterable[Any] = (),
            size: int = 0,
            name: str | None = None,
            owner: object = None,
        ) -> Resource: ...

    def create(
        self,
        vk_create: Callable[..., Any],
        *args: Any,
        allocator: Any = None,
        kind: int | None = None,
        pool: Any = None,
        holds: Iterable[Any] = (),
        size: int = 0,
        name: str | None = None,
        owner: object = None,
    ) -> Resource:
        """Call `vk_create(device, *args, allocator)` and track the one object that it makes.

        An allocation from a pool is called without the allocator, and its pool is found by itself.
        A Resource among `args` is passed as its handle. That object, any other tracked handle among
        `args`, and `holds` outlast the call; for handles inside a struct, use `holds` or a block.

        If the call fails, what it had made is destroyed, and the binding's error gets the driver's
        code as `result`.
        """
        creation = CreationRef(
            self._engine,
            vk_create,
            self._device,
            args,
            kind,
            allocator,
            pool,
            holds,
            size,
            name,
            owner,
        )
        made: list[Resource] = creation.run(True, note_details, clean_up)
        return made[0]

    def create_many(
        self,
        vk_create: Callable[..., Any],
        *args: Any,
        allocator: Any = None,
        kind: int | None = None,
        pool: Any = None,
        holds: Iterable[Any] = (),
        size: int = 0,
        name: str | None = None,
        owner: object = None,
    ) -> list[Resource]:
        """Like `create`, for a call that makes several objects. The keywords apply to each."""
        # Repeats `create`, since a shared helper would add a Python call to every creation.
        creation = CreationRef(
            self._engine,
            vk_create,
            self._device,
            args,
            kind,
            allocator,
            pool,
            holds,
            size,
            name,
            owner,
        )
        return creation.run(False, note_details, clean_up)

    def pool(self, handle: Any, *, lock: Any = None) -> None:
        """Claim a command or descriptor pool for this thread, or give the lock that guards it."""
        claim = PoolClaim(lock)
        claim_pool(self._engine, self._engine.pool(handle), claim)

    def forget_sets(self, pool: Any) -> None:
        """Call before vkResetDescriptorPool: its sets count as destroyed, and are never freed."""
        self._engine.forget_sets(self._engine.pool(pool))

    # Collecting and waiting

    async def drain(self) -> None:
        """Wait until all retired before the call is destroyed, or held by a live object."""
        await self._runtime.waits.wait(partial(drain_steps, self._runtime))
        self._engine.raise_callback_errors()

    def drain_sync(self, timeout: float | None = None) -> None:
        """Like `drain`, but blocks. Raises TimeoutError after `timeout` seconds."""
        timeout = checked_seconds(timeout, "timeout")
        if not self._runtime.waits.block(partial(drain_steps, self._runtime), timeout):
            raise self._timeout_error("drain", timeout)
        self._engine.raise_callback_errors()

    @async_context
    async def reserve(self, size: int) -> AsyncGenerator[None]:
        """Wait for `size` bytes of room under `max_pending_bytes`, and keep it for the block."""
        reservation = self._reservations.make(size, is_blocking=False)
        try:
            await self._runtime.waits.wait(partial(self._reservations.steps, reservation))
            yield
        finally:
            reservation.release()

    @blocking_context
    def reserve_sync(self, size: int, timeout: float | None = None) -> Iterator[None]:
        """Like `reserve`, but blocks. Raises TimeoutError after `timeout` seconds."""
        timeout = checked_seconds(timeout, "timeout")
        reservation = self._reservations.make(size, is_blocking=True)
        steps = partial(self._reservations.steps, reservation)
        try:
            if not self._runtime.waits.block(steps, timeout):
                raise self._timeout_error(f"reserving {size} bytes", timeout)
            yield
        finally:
            reservation.release()

    async def retry_allocation(self, allocate: Callable[[], T]) -> T:
        """Return `allocate()`, retrying as garbage is freed if memory or a pool has run out.

        The error is raised again when there is nothing left to wait for, or when the whole backlog
        has been replaced 64 times over. It knows VK_ERROR_OUT_OF_DEVICE_MEMORY, TOO_MANY_OBJECTS,
        OUT_OF_POOL_MEMORY, FRAGMENTED_POOL and FRAGMENTATION.
        """
        retry = Retry(self._runtime, allocate)
        await self._runtime.waits.wait(retry.steps)
        return retry.result

    def retry_allocation_sync(self, allocate: Callable[[], T], timeout: float | None = None) -> T:
        """Like `retry_allocation`, but blocks. Raises TimeoutError after `timeout` seconds."""
        timeout = checked_seconds(timeout, "timeout")
        retry = Retry(self._runtime, allocate)
        if not self._runtime.waits.block(retry.steps, timeout):
            raise self._timeout_error("the allocation", timeout) from retry.error
        return retry.result

    def close(self, *, device_idle: bool = False) -> None:
        """Retire what is live, destroy all that becomes safe within `shutdown_timeout`, and stop.

        Raises ShutdownTimeoutError if something is left, and can then be called again.
        `device_idle=True` is your word that the device is idle, so that everything goes.

        - It first waits for the open blocks of other threads and tasks. If one outlasts the
          time-out, nothing more is destroyed, unless `device_idle` is set.
        - It leaves memory that has a view, and raises at once. It warns if it frees memory whose
          `owner` is alive.
        - It runs the collect work of all threads, and what callbacks add meanwhile. Other threads
          must be done with their pools. The children of a locked pool are left, unless it goes too.
        - It waits for a running `create`, destroy or callback past the time-out, since you are
          about to destroy the device. A waiter that is blocked on a timeline can add 0.1 s.
        - If an exception ends the block and you call vkQueueSubmit yourself, it suspects that live
          objects with no recorded use are in use, and leaves them. It assumes that you submit
          yourself unless you have a Queue, and use other timelines only as its submits' `after`.
        - Other threads may add 1,024 objects meanwhile, or none if it suspects such uses. After
          that they get ClosedError.
        - If the program ends while a daemon thread is in here, that call stops. One from a
          `__del__` during finalization waits no longer than its time-out.
        """
        self._runtime.waits.block(partial(self._shutdown.steps, device_idle))
        if not self._engine.forked:
            self._engine.raise_callback_errors()

    # Diagnosing

    def statistics(self) -> Statistics:
        """Counts, bytes and latencies, in all and per kind and timeline."""
        return take_statistics(self._engine)

    def explain(self, resource: Any = None) -> Explanation:
        """What keeps one object alive; or the whole backlog, who waits, and all that is live."""
        if resource is not None:
            return explain_object(self._engine, resource)
        self._engine.poll()
        backlog = explain_all(self._engine)
        return dataclasses.replace(backlog, live_groups=group_live(self._engine.live_resources()))

    def write_trace(self, path: str | os.PathLike[str]) -> None:
        """Write the latest `Config.trace_events` events as a trace that Perfetto opens."""
        if not self.config.trace_events:
            raise ValueError("tracing is off; turn it on with Config(trace_events=100_000)")
        from reclaim._diagnose.trace import write_trace  # Here, to keep `import reclaim` short.

        write_trace(self._engine, path)

    def _note_tracked(self, resource: Resource) -> None:
        """The part of `track` that only pools and the debug setting need."""
        forget_old_pool(self._engine, resource)
        if self.config.debug:
            resource._name_for_debuggers()

    def _require_timelines(self) -> None:
        if self._engine.closed:
            raise self._engine.closed_error()
        if not self._runtime.has_timelines:
            raise UnsupportedKindError(
                "the device has no timeline semaphores; enable the timelineSemaphore feature, with "
                "Vulkan 1.2 or VK_KHR_timeline_semaphore, or use host_timeline() or fence()"
            )

    def _queue_at(self, address: int, family: int | None, name: str | None) -> Queue:
        if address not in self._queues:
            name = name or f"queue {len(self._queues) + 1}"
            self._queues[address] = Queue(address, self._create_timeline(Source.QUEUE, name))
        queue = self._queues[address]
        if family is not None:
            queue._set_family(family)
        return queue

    def _create_timeline(self, source: Source, name: str | None) -> Timeline:
        semaphore = self._engine.create_semaphore(name)
        handle = self._runtime.handle_for_user("VkSemaphore", semaphore._value)
        lane = self._engine.lane(source, semaphore, name, is_new=True)
        return Timeline(lane, self, handle, semaphore)

    def _timeline_of(self, lane: LaneRef, semaphore: Any) -> Timeline:
        """The lane's Timeline, or a new one if the user has dropped it."""
        return (lane.timeline_ref and lane.timeline_ref()) or Timeline(lane, self, semaphore)

    def _abandon(self) -> None:
        """The finalizer of a reclaimer that is not closed."""
        if hasattr(self, "_shutdown"):
            self._shutdown.abandon()

    def _close_after(self, original: BaseException | None) -> None:
        """The end of the `with` statement."""
        if original is None:
            self.close()
            return
        self._note_error(original)
        try:
            self.close()
        except Exception as error:
            add_close_error_note(original, error)

    def _note_error(self, error: BaseException) -> None:
        for listener in list(on_error_exit):
            listener(self._runtime, error)
        self._shutdown.suspect_unrecorded_uses(has_queues=bool(self._queues))

    def _timeout_error(self, action: str, timeout: float | None) -> TimeoutError:
        return TimeoutError(f"{action} timed out after {timeout} s:\n{explain_all(self._engine)}")
