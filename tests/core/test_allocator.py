"""CountingAllocator follows Vulkan's rules for host allocators, and its counts are exact."""

import ctypes
import gc
import subprocess
import sys
import threading
import weakref

import pytest
import vulkan as vk

from reclaim import CountingAllocator

from support import WINDOWS, needs_allocator_calls

SCOPE = vk.VK_SYSTEM_ALLOCATION_SCOPE_OBJECT
SIZE_MAX = ctypes.c_size_t(-1).value


class Callbacks:
    """Calls an allocator as a driver does: through a copy of Vulkan's struct, without the GIL."""

    def __init__(self, allocator):
        original = vk.ffi.cast("VkAllocationCallbacks *", allocator)
        self.struct = vk.ffi.new("VkAllocationCallbacks *", original[0])

    def allocate(self, size, alignment=8):
        return self.struct.pfnAllocation(self.struct.pUserData, size, alignment, SCOPE)

    def reallocate(self, block, size, alignment=8):
        return self.struct.pfnReallocation(self.struct.pUserData, block, size, alignment, SCOPE)

    def free(self, block):
        self.struct.pfnFree(self.struct.pUserData, block)


def counts(allocator):
    return allocator.blocks, allocator.bytes, allocator.allocations, allocator.frees


def is_aligned(block, alignment):
    return block != vk.ffi.NULL and int(vk.ffi.cast("uintptr_t", block)) % alignment == 0


@pytest.fixture
def allocator():
    return CountingAllocator()


@pytest.fixture
def callbacks(allocator):
    return Callbacks(allocator)


@needs_allocator_calls
def test_it_counts_a_real_object_made_through_the_binding(gpu, allocator):
    buffer = gpu.create_buffer(allocator=allocator)
    assert allocator.blocks > 0
    assert allocator.bytes > 0
    vk.vkDestroyBuffer(gpu.device, buffer, allocator)
    assert (allocator.blocks, allocator.bytes) == (0, 0)
    assert allocator.frees == allocator.allocations > 0


@pytest.mark.parametrize("declared", [False, True])
@needs_allocator_calls
def test_ctypes_takes_it_as_an_argument(gpu, allocator, declared):
    buffer = gpu.create_buffer(allocator=allocator)
    destroy = ctypes.CDLL("vulkan-1.dll" if WINDOWS else "libvulkan.so.1").vkDestroyBuffer
    destroy.restype = None
    if declared:
        destroy.argtypes = [ctypes.c_void_p] * 3
    handles = [ctypes.c_void_p(int(vk.ffi.cast("uintptr_t", h))) for h in (gpu.device, buffer)]
    assert allocator.blocks > 0
    destroy(*handles, allocator)
    assert allocator.blocks == 0


def test_each_allocator_has_its_own_counts(allocator, callbacks):
    other = CountingAllocator()
    block = callbacks.allocate(100)
    assert (counts(allocator), counts(other)) == ((1, 100, 1, 0), (0, 0, 0, 0))
    assert repr(allocator) == "<CountingAllocator: 1 blocks, 100 bytes>"
    callbacks.free(block)
    assert counts(allocator) == (0, 0, 1, 1)


@pytest.mark.parametrize("alignment", [1, 2, 8, 16, 64, 4096, 65536])
def test_reallocation_keeps_alignment_and_contents(allocator, callbacks, alignment):
    contents = bytes(range(200))
    block = callbacks.allocate(200, alignment)
    assert is_aligned(block, alignment)
    vk.ffi.buffer(block, 200)[:] = contents
    for size in (300_000, 200, 3):
        block = callbacks.reallocate(block, size, alignment)
        kept = min(size, 200)
        assert is_aligned(block, alignment)
        assert vk.ffi.buffer(block, kept)[:] == contents[:kept]
        assert (allocator.blocks, allocator.bytes) == (1, size)
    callbacks.free(block)
    assert counts(allocator) == (0, 0, 4, 4)


def test_reallocating_null_allocates_and_reallocating_to_nothing_frees(allocator, callbacks):
    block = callbacks.reallocate(vk.ffi.NULL, 10)
    assert counts(allocator) == (1, 10, 1, 0)
    assert callbacks.reallocate(block, 0) == vk.ffi.NULL
    assert counts(allocator) == (0, 0, 1, 1)


def test_freeing_null_does_nothing(allocator, callbacks):
    callbacks.free(vk.ffi.NULL)
    assert counts(allocator) == (0, 0, 0, 0)


@pytest.mark.parametrize("size", [SIZE_MAX, SIZE_MAX - 8, SIZE_MAX // 2, SIZE_MAX // 4])
def test_a_request_that_cannot_be_met_returns_null_and_changes_nothing(allocator, callbacks, size):
    block = callbacks.allocate(4)
    vk.ffi.buffer(block, 4)[:] = b"kept"
    assert callbacks.allocate(size) == vk.ffi.NULL
    assert callbacks.reallocate(block, size) == vk.ffi.NULL
    assert vk.ffi.buffer(block, 4)[:] == b"kept"
    assert counts(allocator) == (1, 4, 1, 0)
    callbacks.free(block)


def test_counts_are_exact_under_many_threads(allocator, callbacks):
    start = threading.Barrier(4)

    def churn():
        start.wait()
        for _ in range(20_000):
            callbacks.free(callbacks.reallocate(callbacks.allocate(24), 4096))

    threads = [threading.Thread(target=churn) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert counts(allocator) == (0, 0, 160_000, 160_000)


def test_the_callbacks_outlive_the_python_object():
    allocator = CountingAllocator()
    struct, callbacks, alive = int(allocator), Callbacks(allocator), weakref.ref(allocator)
    del allocator
    gc.collect()
    assert alive() is None
    successors = [CountingAllocator() for _ in range(100)]  # They would reuse freed memory.
    callbacks.free(Callbacks(struct).allocate(10))
    assert {counts(successor) for successor in successors} == {(0, 0, 0, 0)}


def test_it_takes_no_arguments():
    with pytest.raises(TypeError):
        CountingAllocator(1024)


def test_it_does_not_import_the_binding():
    program = "import sys, reclaim; reclaim.CountingAllocator(); print('vulkan' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
