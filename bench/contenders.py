"""The ways to destroy an object once a timeline semaphore reaches a value, behind one interface."""

import collections
import contextlib
import functools
import gc
import queue
import threading
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

import trio
import vulkan as vk

import reclaim
from bench import names, native
from bench.rig import Batch, Rig, address, clock


class Contender:
    """One way to defer destroys. With `timestamped`, the shim in native.c times each of them."""

    polled = False  # Whether it needs `poll` once a frame.
    on_trio = False  # Whether it needs trio's loop to run.

    def __init__(self, rig: Rig, kind: reclaim.Kind, timestamped: bool) -> None:
        self.rig, self.kind = rig, kind
        self.semaphore = rig.gpu.create_timeline_semaphore()
        self.value = 0
        self.shim_address = rig.time_destroys_of(kind) if timestamped else None
        self.destroy_command = rig.command(kind.commands[0])
        if timestamped:
            name = kind.commands[0].encode()
            self.destroy_command = rig.native.get_device_proc_addr(rig.device, name)

    async def start(self, stack: contextlib.AsyncExitStack) -> None:
        """Start what it needs, and leave the stopping to `stack`."""

    def retire(self, batch: Batch) -> None:
        """Have `batch` destroyed when the semaphore reaches `self.value`."""
        raise NotImplementedError

    def pending(self) -> int:
        raise NotImplementedError

    def poll(self) -> None:
        """What the program must call once a frame."""

    async def finish(self) -> None:
        """Destroy everything, or wait for that. The semaphore has been signalled."""
        self.poll()

    async def sleep(self, seconds: float) -> None:
        if self.on_trio:
            await trio.sleep(seconds)
        else:
            time.sleep(seconds)  # noqa: ASYNC251 (it stands for a program without an event loop)


class Reclaim(Contender):
    def __init__(self, *args: Any, background: bool, on_trio: bool = False) -> None:
        super().__init__(*args)
        self.config = reclaim.Config(background=background)
        self.on_trio = on_trio
        self.polled = not (background or on_trio)

    async def start(self, stack: contextlib.AsyncExitStack) -> None:
        device = self.rig.gpu.device
        if self.on_trio:
            service = reclaim.open_reclaimer(
                device, self.config, get_device_proc_addr=self.shim_address
            )
            self.reclaimer = await stack.enter_async_context(service)
        else:
            plain = reclaim.Reclaimer(device, self.config, get_device_proc_addr=self.shim_address)
            self.reclaimer = stack.enter_context(plain)
        self.timeline = self.reclaimer.timeline(self.semaphore)

    def retire(self, batch: Batch) -> None:
        retire, point = self.reclaimer.retire, self.timeline.at(self.value)
        if isinstance(batch.handles[0], int):  # A kind that the binding lacks.
            retire = functools.partial(retire, kind=self.kind)
        for handle in batch.handles:
            retire(handle, point)

    def pending(self) -> int:
        return self.reclaimer.statistics().pending

    def poll(self) -> None:
        self.reclaimer.collect()

    async def finish(self) -> None:
        if self.on_trio:
            await self.reclaimer.drain()
        elif self.polled:
            self.reclaimer.collect()
        else:
            self.reclaimer.drain_sync()


class PointPerCall(Reclaim):
    def retire(self, batch: Batch) -> None:
        retire, at, value = self.reclaimer.retire, self.timeline.at, self.value
        for handle in batch.handles:
            retire(handle, at(value))


class RetireMany(Reclaim):
    def retire(self, batch: Batch) -> None:
        self.reclaimer.retire_many(batch.array, self.timeline.at(self.value))


class Budgeted(Reclaim):
    def poll(self) -> None:
        self.reclaimer.collect(self.rig.settings.budget)


class Deque(Contender):
    """The usual hand-written queue. It reads the counter once a poll, and checks nothing."""

    polled = True

    def __init__(self, *args: Any, raw: bool = False) -> None:
        super().__init__(*args)
        self.garbage: collections.deque[tuple[int, Any]] = collections.deque()
        self.destroy, self.no_allocator = vk.vkDestroyBuffer, None
        if raw or self.shim_address:  # The binding's wrapper cannot be made to call the shim.
            self.destroy = vk.ffi.cast("PFN_vkDestroyBuffer", self.destroy_command)
            self.no_allocator = vk.ffi.NULL
        read = self.rig.command("vkGetSemaphoreCounterValue")
        self._read = vk.ffi.cast("PFN_vkGetSemaphoreCounterValue", read)
        self._counter = vk.ffi.new("uint64_t *")

    def retire(self, batch: Batch) -> None:
        append, value = self.garbage.append, self.value
        for handle in batch.handles:
            append((value, handle))

    def pending(self) -> int:
        return len(self.garbage)

    def poll(self) -> None:
        if self.garbage:
            self.destroy_up_to(self.completed())

    def completed(self) -> int:
        self._read(self.rig.gpu.device, self.semaphore, self._counter)
        return int(self._counter[0])

    def destroy_up_to(self, completed: int) -> None:
        garbage, pop = self.garbage, self.garbage.popleft
        destroy, device, allocator = self.destroy, self.rig.gpu.device, self.no_allocator
        while garbage and garbage[0][0] <= completed:
            destroy(device, pop()[1], allocator)


class DequeWithGarbageCollector(Deque):
    """Its tuples set off Python's collector, which is otherwise off during a section."""

    async def start(self, stack: contextlib.AsyncExitStack) -> None:
        gc.collect()
        gc.enable()
        stack.callback(gc.disable)


class BudgetedDeque(Deque):
    def poll(self) -> None:
        garbage, device = self.garbage, self.rig.gpu.device
        end = clock() + self.rig.settings.budget
        completed = self.completed() if garbage else 0
        while garbage and garbage[0][0] <= completed and clock() < end:
            self.destroy(device, garbage.popleft()[1], self.no_allocator)

    async def finish(self) -> None:
        super().poll()


class DequeThread(Deque):
    """Its thread blocks in vkWaitSemaphores, which reacts sooner than any polling."""

    polled = False

    async def start(self, stack: contextlib.AsyncExitStack) -> None:
        self._values: queue.Queue[int] = queue.Queue()
        thread = threading.Thread(target=self._run, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._values.put, 0)

    def retire(self, batch: Batch) -> None:
        super().retire(batch)
        self._values.put(self.value)

    async def finish(self) -> None:
        self._values.join()

    def _run(self) -> None:
        while value := self._values.get():
            try:
                self.rig.wait(self.semaphore, value)
                self.destroy_up_to(value)
            finally:
                self._values.task_done()


class WaitIdle(Deque):
    """If anything is pending, `poll` calls vkDeviceWaitIdle once and destroys it all."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._handles: list[Any] = []

    def retire(self, batch: Batch) -> None:
        append = self._handles.append
        for handle in batch.handles:
            append(handle)

    def pending(self) -> int:
        return len(self._handles)

    def poll(self) -> None:
        if self._handles:
            destroy, device, allocator = self.destroy, self.rig.gpu.device, self.no_allocator
            vk.vkDeviceWaitIdle(device)
            for handle in self._handles:
                destroy(device, handle, allocator)
            self._handles.clear()


class CWaiter(Contender):
    """The best possible: a C thread that waits for one value, and then destroys an array."""

    async def start(self, stack: contextlib.AsyncExitStack) -> None:
        self._send = stack.enter_context(native.native_thread(self.rig.native.run_waiter))
        self._retired = 0
        self._destroyed = native.ffi.new("size_t *")
        self._batches: list[Batch] = []  # The thread reads their arrays.

    def retire(self, batch: Batch) -> None:
        self._batches.append(batch)
        self._retired += len(batch.array)
        self._send(
            command=self.rig.wait_command,
            device=self.rig.device,
            semaphore=address(self.semaphore),
            value=self.value,
            destroy=self.destroy_command,
            handles=native.ffi.cast("uint64_t *", batch.array),
            count=len(batch.array),
            destroyed=self._destroyed,
        )

    def pending(self) -> int:
        return self._retired - int(self._destroyed[0])

    async def finish(self) -> None:
        self.rig.wait(self.semaphore, self.value)  # Raises where the thread has given up.
        while self.pending():
            await self.sleep(0.0001)


_CONTENDERS: dict[str, Callable[..., Contender]] = {
    names.THREADS: functools.partial(Reclaim, background=True),
    names.COLLECT: functools.partial(Reclaim, background=False),
    names.TRIO_THREADS: functools.partial(Reclaim, background=True, on_trio=True),
    names.TRIO_POLLING: functools.partial(Reclaim, background=False, on_trio=True),
    names.POINT_PER_CALL: functools.partial(PointPerCall, background=False),
    names.MANY: functools.partial(RetireMany, background=False),
    names.BUDGETED: functools.partial(Budgeted, background=False),
    names.WAIT_IDLE: WaitIdle,
    names.DEQUE: Deque,
    names.DEQUE_GC: DequeWithGarbageCollector,
    names.DEQUE_RAW: functools.partial(Deque, raw=True),
    names.DEQUE_BUDGETED: BudgetedDeque,
    names.DEQUE_THREAD: DequeThread,
    names.C_WAITER: CWaiter,
}


@contextlib.asynccontextmanager
async def open_contender(
    rig: Rig, name: str, kind: reclaim.Kind = reclaim.Kind.BUFFER, *, timestamped: bool = False
) -> AsyncIterator[Contender]:
    contender = _CONTENDERS[name](rig, kind, timestamped)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(vk.vkDestroySemaphore, rig.gpu.device, contender.semaphore, None)
        await contender.start(stack)
        yield contender


@contextlib.asynccontextmanager
async def open_reclaim(rig: Rig, name: str, *, timestamped: bool = False) -> AsyncIterator[Reclaim]:
    async with open_contender(rig, name, timestamped=timestamped) as contender:
        assert isinstance(contender, Reclaim)
        yield contender
