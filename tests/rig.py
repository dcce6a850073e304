"""Helpers that the engine's tests share."""

import asyncio
import concurrent.futures
import contextlib
import ctypes
import mmap
import subprocess
import sys
import textwrap
import threading

import anyio
import sniffio
import trio.testing
import vulkan as vk

import reclaim
from reclaim._workloads.device import MultiQueueDevice

import drivers
from support import address, host_memory_type, preferred_device

DEVICE_LOST = -4
OUT_OF_HOST_MEMORY = -1
OUT_OF_DEVICE_MEMORY = -2
PATIENCE = 20

# Load anyio's backends now. pytest parses each as it loads, which in 3.11 is not thread-safe.
for _loop in ("trio", "asyncio"):
    anyio.run(anyio.lowlevel.checkpoint, backend=_loop)


class OnTestDriver(MultiQueueDevice):
    """A device of the driver in tests/drivers. Opening its gates also opens those in the driver."""

    def __init__(self, driver, **options):
        self._driver, self._driver_gates = driver, []
        super().__init__(**options)

    def gate_in_driver(self, queue):
        """As `gate_queue`, but inside the driver, with no semaphore."""
        self._driver_gates.append(drivers.DriverGate(queue, self._driver))
        return self._driver_gates[-1]

    def _open_gates(self):
        for gate in self._driver_gates:
            gate.open()
        super()._open_gates()


class Rig:
    def __init__(self, gpu, spy, reclaimer=None, **settings):
        self.gpu, self.spy = gpu, spy
        self.reclaimer = reclaimer or reclaim.Reclaimer(
            gpu.device,
            reclaim.Config(**{"stall_after": 600, **settings}),
            get_device_proc_addr=spy.get_device_proc_addr,
        )
        self._layout = None

    def finish(self):
        self.spy.restore()
        self.gpu._open_gates()
        self.gpu._wait_idle()
        self.reclaimer.close(device_idle=True)

    def buffers(self, count, allocator=None):
        return [self.gpu.create_buffer(allocator=allocator) for _ in range(count)]

    def tracked(self, count, **options):
        return [self.reclaimer.track(buffer, **options) for buffer in self.buffers(count)]

    def settle(self):
        """Wait until all that is due is destroyed, so that a test can assert what is not."""
        engine = self.reclaimer._engine

        def is_still():
            destroyed = engine.destroyed
            self.reclaimer.collect()
            engine.wait_for_driver_calls()
            was_busy = engine.busy
            self.reclaimer.collect()
            return not (was_busy or engine.busy) and engine.destroyed == destroyed

        self.spy.wait_for(lambda: is_still() or is_still())

    def gone(self, *handles):
        """Those of `handles` that are destroyed, in the order of their destroys."""
        self.settle()
        by_address = {address(handle): handle for handle in handles}
        return [by_address[value] for value in self.spy.destroyed if value in by_address]

    def calls(self, command):
        return [call for call in self.spy.calls if call.command == command]

    def block(self, command):
        """Make the next call of `command` wait. Returns the events `entered` and `proceed`."""
        entered, proceed = threading.Event(), threading.Event()

        def hook(_call):
            if not entered.is_set():
                entered.set()
                assert proceed.wait(PATIENCE)

        self.spy.before(command, hook)
        return entered, proceed

    def memory(self, nbytes=4096, **options):
        """Host-visible memory, from `create`."""
        index = host_memory_type(self.gpu)
        info = vk.VkMemoryAllocateInfo(allocationSize=nbytes, memoryTypeIndex=index)
        return self.reclaimer.create(vk.vkAllocateMemory, info, **options)

    def queue(self):
        return self.reclaimer.queue(self.gpu.queue, family=self.gpu.queue_family)

    def gate_queue(self):
        """Keep all later submits in flight, until the gate that it returns is opened."""
        gate = self.gpu.gate()
        self.gpu.submit(gate=gate)
        return gate

    def finish_work(self, gate):
        gate.open()
        self.queue().last.wait_sync(PATIENCE)
        self.settle()

    def wait_until_closing(self):
        def refuses_a_block():
            with contextlib.suppress(reclaim.ClosedError), self.reclaimer.recording():
                return False
            return True

        self.spy.wait_for(refuses_a_block)

    def command_pool(self):
        info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=self.gpu.queue_family)
        return vk.vkCreateCommandPool(self.gpu.device, info, None)

    def command_buffers(self, pool, count):
        info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=count)
        return list(vk.vkAllocateCommandBuffers(self.gpu.device, info))

    def descriptor_pool(self, can_free=True):
        size = vk.VkDescriptorPoolSize(vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, 16)
        info = vk.VkDescriptorPoolCreateInfo(flags=int(can_free), maxSets=16, pPoolSizes=[size])
        return vk.vkCreateDescriptorPool(self.gpu.device, info, None)

    def descriptor_sets(self, pool, count):
        if self._layout is None:
            info = vk.VkDescriptorSetLayoutCreateInfo()
            self._layout = self.reclaimer.create(vk.vkCreateDescriptorSetLayout, info)
        info = vk.VkDescriptorSetAllocateInfo(
            descriptorPool=pool, pSetLayouts=[self._layout.handle] * count
        )
        return list(vk.vkAllocateDescriptorSets(self.gpu.device, info))

    def fence(self):
        return vk.vkCreateFence(self.gpu.device, vk.VkFenceCreateInfo(), None)

    def binary_semaphore(self):
        return vk.vkCreateSemaphore(self.gpu.device, vk.VkSemaphoreCreateInfo(), None)


@contextlib.asynccontextmanager
async def open_rig(gpu, spy, **settings):
    config = reclaim.Config(**{"stall_after": 600, **settings})
    with anyio.fail_after(PATIENCE):
        async with reclaim.open_reclaimer(
            gpu.device, config, get_device_proc_addr=spy.get_device_proc_addr
        ) as reclaimer:
            yield Rig(gpu, spy, reclaimer)


async def until_blocked():
    """Return once every other task is asleep."""
    if sniffio.current_async_library() == "trio":
        return await trio.testing.wait_all_tasks_blocked()
    quiet_turns = 0
    while quiet_turns < 3:  # A task that a pipe wakes takes two turns to show.
        await asyncio.sleep(0)
        awaited = [task._fut_waiter for task in asyncio.all_tasks() - {asyncio.current_task()}]
        is_quiet = all(future is not None and not future.done() for future in awaited)
        quiet_turns = quiet_turns + 1 if is_quiet else 0
    return None


@contextlib.contextmanager
def assert_yields():
    """The block lets other tasks run."""
    if sniffio.current_async_library() == "trio":
        with trio.testing.assert_checkpoints():
            yield
    else:
        turns = []
        asyncio.get_running_loop().call_soon(turns.append, True)
        yield
        assert turns


def handles_of(resources):
    return [resource.handle for resource in resources]


def in_thread(function, *args, **kwargs):
    """Start `function` on a new thread, and return its future."""
    future = concurrent.futures.Future()

    def run():
        try:
            future.set_result(function(*args, **kwargs))
        except BaseException as error:
            future.set_exception(error)

    future.thread = threading.Thread(target=run)
    future.thread.start()
    return future


def outcome(future):
    future.thread.join(PATIENCE)
    return future.result(0)


class PythonAllocator:
    """Callbacks written in Python, around the native allocator. `on_free` runs in each free."""

    def __init__(self, on_free=lambda: None):
        self.native = reclaim.CountingAllocator()
        native = vk.ffi.cast("VkAllocationCallbacks *", self.native)

        def free(user, memory):
            on_free()
            native.pfnFree(user, memory)

        self._free = vk.ffi.callback("PFN_vkFreeFunction", free)
        self.callbacks = vk.ffi.new("VkAllocationCallbacks *", native[0])
        self.callbacks.pfnFree = self._free


class RepeatingAllocator:
    """Gives its lowest free block, so handle values repeat. `on_free` runs once all are free."""

    def __init__(self, on_free=lambda: None):
        size_of_a_block, count = 2**16, 4  # A driver may take several for one object.
        self._memory = vk.ffi.from_buffer(mmap.mmap(-1, size_of_a_block * count))
        spare = {address(self._memory) + size_of_a_block * index for index in range(count)}

        def allocate(_user, size, _alignment, _scope):
            if not spare or size > size_of_a_block:
                return vk.ffi.NULL
            spare.remove(block := min(spare))
            return vk.ffi.cast("void *", block)

        def refuse(*_):
            return vk.ffi.NULL

        def free(_user, memory):
            if memory:
                spare.add(address(memory))
                if len(spare) == count:
                    on_free()

        self._functions = {
            "pfnAllocation": vk.ffi.callback("PFN_vkAllocationFunction", allocate),
            "pfnReallocation": vk.ffi.callback("PFN_vkReallocationFunction", refuse),
            "pfnFree": vk.ffi.callback("PFN_vkFreeFunction", free),
        }
        self.callbacks = vk.ffi.new("VkAllocationCallbacks *", self._functions)


class OtherDriver:
    """The destroy commands of kinds that no device here can make; all else is the real driver's."""

    def __init__(self, real, names):
        look_up = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
        destroy = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_uint64)
        self.calls = []
        self.commands = {
            name.encode(): destroy(lambda _, value, n=name: self.calls.append((n, value)) or 0)
            for name in names
        }
        self.get_device_proc_addr = look_up(
            lambda device, name: (
                ctypes.cast(self.commands[name], ctypes.c_void_p).value
                if name in self.commands
                else look_up(real)(device, name)
            )
        )


def words_of(allocator):
    return tuple(vk.ffi.cast("uintptr_t *", allocator)[0:6])


def run_program(source, *options):
    """Run a program in a new process, with `gpu` ready for it."""
    prelude = (
        "import os, sys, gc, reclaim, trio\n"
        "from reclaim.testing import CallSpy, HeadlessDevice\n"
        f"gpu = HeadlessDevice(device={preferred_device()!r})\n"
    )
    command = [sys.executable, *options, "-c", prelude + textwrap.dedent(source)]
    own_console = getattr(subprocess, "CREATE_NO_WINDOW", 0)  # So that its Ctrl-C is its alone.
    return subprocess.run(
        command, capture_output=True, text=True, timeout=60, check=False, creationflags=own_console
    )
