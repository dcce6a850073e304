"""Allocators run only inside the program's own calls, and must match."""

import gc
import threading

import pytest

from reclaim import CountingAllocator
from reclaim import auto as vk

from rig import in_thread, outcome
from support import needs_allocator_calls


class PythonAllocator:
    """Callbacks that note their threads. They never free, which keeps reallocation simple."""

    def __init__(self):
        self.blocks, self.threads, self._memory = {}, set(), []
        self.on_free = lambda: None
        self._callbacks = {
            "pfnAllocation": vk.ffi.callback("PFN_vkAllocationFunction", self._allocate),
            "pfnReallocation": vk.ffi.callback("PFN_vkReallocationFunction", self._reallocate),
            "pfnFree": vk.ffi.callback("PFN_vkFreeFunction", self._free),
        }

    def struct(self):
        return vk.ffi.new("VkAllocationCallbacks *", self._callbacks)

    def _allocate(self, user, size, alignment, scope):
        self.threads.add(threading.get_ident())
        self._memory.append(vk.ffi.new("char[]", size + alignment))
        start = int(vk.ffi.cast("uintptr_t", self._memory[-1]))
        block = vk.ffi.cast("void *", start + -start % alignment)
        self.blocks[block] = size
        return block

    def _reallocate(self, user, old, size, alignment, scope):
        block = self._allocate(user, size, alignment, scope)
        if old:
            vk.ffi.memmove(block, old, min(size, self.blocks.pop(old)))
        return block

    def _free(self, user, block):
        self.threads.add(threading.get_ident())
        self.on_free()
        if block:
            del self.blocks[block]


@pytest.fixture
def allocator():
    gc.collect()  # Or new callbacks, at the addresses of old ones, inherit their threads.
    return PythonAllocator()


@needs_allocator_calls
def test_with_nothing_in_flight_the_allocator_is_done_when_the_destroy_returns(app, allocator):
    buffer = app.bare_buffer(allocator.struct())
    assert allocator.blocks
    vk.vkDestroyBuffer(app.device, buffer, allocator.struct())
    assert not allocator.blocks


@needs_allocator_calls
def test_a_deferred_destroy_runs_on_the_allocators_thread_with_a_copy_of_it(app, allocator):
    struct = allocator.struct()
    buffer = app.bare_buffer(struct)
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, buffer, struct)
    struct.pfnFree = vk.ffi.NULL
    app.submit()
    assert allocator.blocks
    outcome(in_thread(app.settle))
    assert allocator.blocks
    app.submit()
    assert (allocator.blocks, allocator.threads) == ({}, {threading.get_ident()})


@needs_allocator_calls
def test_an_allocator_of_several_threads_runs_only_in_calls_that_pass_it(app, allocator):
    buffer = app.bare_buffer(allocator.struct())
    app.gate_queue()
    outcome(in_thread(lambda: vk.vkDestroyBuffer(app.device, buffer, allocator.struct())))
    app.settle()
    assert app.destroys(buffer) == [0]
    app.bare_buffer(allocator.struct())
    assert app.destroys(buffer) == [1]


def test_the_devices_allocator_is_never_called_by_another_thread(allocator, make_app):
    app = make_app(allocator=allocator.struct())
    done, pending, leak = app.buffer(), app.buffer(), app.buffer()
    app.gate_queue()
    app.destroy_buffer(*done)
    app.settle()
    assert app.destroys(*done) == [1, 1]
    app.gate_queue()
    app.destroy_buffer(*pending)
    with pytest.raises(ValueError, match="created with an allocator"):
        vk.vkDestroyDevice(app.device, None)
    app.close()
    assert app.destroys(*pending, *leak) == [1] * 4
    assert {call.thread for call in app.spy.calls} == {threading.get_ident()}


def test_a_mismatched_allocator_raises_and_changes_nothing(app, allocator):
    plain, custom = app.bare_buffer(), app.bare_buffer(allocator.struct())
    for buffer, given, cause in (
        (plain, allocator.struct(), "without an allocator"),
        (custom, None, "pAllocator is NULL"),
    ):
        with pytest.raises(ValueError, match=f"{cause}.*the allocator that it was created with"):
            vk.vkDestroyBuffer(app.device, buffer, given)
    vk.vkDestroyBuffer(app.device, plain, None)
    vk.vkDestroyBuffer(app.device, custom, allocator.struct()[0])
    assert app.destroys(plain, custom) == [1, 1]


@needs_allocator_calls
def test_a_destroy_after_a_fence_wait_is_not_deferred_by_a_lagging_counter(app, spy):
    allocator, fence = CountingAllocator(), app.fence()
    buffer = app.bare_buffer(allocator)
    app.submit(fence=fence)
    spy.fake_counter(0, times=3)
    app.wait(fence)
    vk.vkDestroyBuffer(app.device, buffer, allocator)
    assert (allocator.allocations, allocator.blocks) == (1, 0)


def test_another_threads_collect_does_not_call_the_devices_allocator(allocator, make_app):
    app = make_app(allocator=allocator.struct())
    buffer = app.bare_buffer()
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, buffer, None)
    outcome(in_thread(app.settle))
    assert app.count(buffer) == 0


def test_a_kind_that_the_gpu_never_uses_does_not_wait_behind_its_allocators_backlog(app, allocator):
    buffer = app.bare_buffer(allocator.struct())
    cache = vk.vkCreatePipelineCache(app.device, vk.VkPipelineCacheCreateInfo(), allocator.struct())
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, buffer, allocator.struct())
    vk.vkDestroyPipelineCache(app.device, cache, allocator.struct())
    assert app.destroys(buffer, cache) == [0, 1]


def test_a_thread_that_allocates_from_a_pool_uses_the_pools_allocator(app, allocator):
    pool = vk.vkCreateCommandPool(app.device, vk.VkCommandPoolCreateInfo(), allocator.struct())
    buffer = app.bare_buffer(allocator.struct())
    outcome(in_thread(lambda: app.begin(pool)))
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, buffer, allocator.struct())
    app.settle()
    assert app.destroys(buffer) == [0]


@needs_allocator_calls
def test_a_compatible_allocator_is_accepted_and_is_the_one_that_runs(app, allocator):
    other, freed = allocator.struct(), []
    forward = vk.ffi.callback(
        "PFN_vkFreeFunction",
        lambda user, block: (freed.append(bool(block)), allocator._free(user, block))[1],
    )
    other.pfnFree = forward
    buffer = app.bare_buffer(allocator.struct())
    taken = len(allocator.blocks)
    vk.vkDestroyBuffer(app.device, buffer, other)
    assert (allocator.blocks, sum(freed)) == ({}, taken)
    assert taken > 0


@needs_allocator_calls
def test_an_allocation_that_fails_takes_back_memory_from_its_own_allocator(
    app, allocator, intercept
):
    info = vk.VkMemoryAllocateInfo(allocationSize=4096)
    memory = vk.vkAllocateMemory(app.device, info, allocator.struct())
    app.gate_queue()
    vk.vkFreeMemory(app.device, memory, allocator.struct())
    full = vk.VK_ERROR_OUT_OF_DEVICE_MEMORY
    intercept("vkAllocateMemory", lambda *_: None if app.count(memory) else full)
    vk.vkAllocateMemory(app.device, info, allocator.struct())
    assert allocator.threads == {threading.get_ident()}
