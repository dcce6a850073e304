# cython: language_level=3, auto_pickle=False
"""The Python face of the counting host allocator in allocator.h."""

cimport cython
from cpython.object cimport PyTypeObject
from libc.stdint cimport uint64_t, uintptr_t


cdef extern from "allocator.h":
    ctypedef struct CountingState:
        uint64_t blocks
        uint64_t bytes
        uint64_t allocations
        uint64_t frees

    CountingState *counting_state_new()
    uint64_t load_word(uint64_t *word)


@cython.final
cdef class CountingAllocator:
    """Native, thread-safe VkAllocationCallbacks that count what the driver takes.

    Pass it as pAllocator to the `vulkan` package or to ctypes. `int(allocator)` is the address of
    the struct, which stays valid until the process ends.
    """

    # Never freed: a driver may keep the callbacks, and call them, even while no block is out.
    cdef CountingState *state
    cdef object __weakref__

    def __cinit__(self):
        self.state = counting_state_new()
        if self.state == NULL:
            raise MemoryError

    def __init__(self):
        pass  # Without it, stray arguments would be ignored.

    @property
    def blocks(self):
        """How many blocks are out now."""
        return load_word(&self.state.blocks)

    @property
    def bytes(self):
        """The size of the blocks that are out now."""
        return load_word(&self.state.bytes)

    @property
    def allocations(self):
        """How many blocks were ever handed out. A reallocation is an allocation and a free."""
        return load_word(&self.state.allocations)

    @property
    def frees(self):
        """How many blocks have come back."""
        return load_word(&self.state.frees)

    def __int__(self):
        return <uintptr_t>self.state

    @property
    def _as_parameter_(self):
        import ctypes

        return ctypes.c_void_p(<uintptr_t>self.state)

    def __repr__(self):
        return f"<CountingAllocator: {self.blocks} blocks, {self.bytes} bytes>"


# A compiled class cannot be given another `__module__` from Python.
(<PyTypeObject*>CountingAllocator).tp_name = b"reclaim.CountingAllocator"
