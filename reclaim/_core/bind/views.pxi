# Views of mapped memory. The memory is mapped whole, once, and stays so until it is freed.

cdef uint64_t WHOLE_SIZE = UINT64_MAX
cdef object DEVICE_MEMORY = Kind.DEVICE_MEMORY


@cython.final
@cython.no_gc
cdef class MappedRange:
    """The buffer behind a memoryview from `map`, and so behind every array made from that.

    It pins the memory for as long as it lives.
    """

    cdef ResourceBase memory
    cdef char* start
    cdef Py_ssize_t size

    def __dealloc__(self):
        if self.memory is not None:
            engine_end_view(self.memory._engine.engine, self.memory.tracked)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.start, self.size, False, flags)


cdef object view_of(ResourceBase memory, offset, size):
    cdef EngineRef engine_ref = memory._engine
    cdef MappedRange mapped = MappedRange.__new__(MappedRange)
    if memory.kind is not DEVICE_MEMORY:
        raise TypeError(f"{memory._describe()} cannot be mapped; map the VkDeviceMemory behind it")
    cdef uint64_t start = read_count(offset, "offset", 1ULL << 50)
    mapped.size = size_of_range(memory, start, size)
    cdef RecordingRef block = callers_block(engine_ref)
    if not engine_begin_view(engine_ref.engine, memory.tracked, recording_of(block)):
        raise unusable_error(memory, "mapped")
    mapped.memory = memory
    with engine_ref.map_lock:
        if memory.tracked.mapping == NULL:
            map_whole(memory)
    mapped.start = memory.tracked.mapping + start
    return memoryview(mapped)


cdef Py_ssize_t size_of_range(ResourceBase memory, uint64_t start, size) except -1:
    cdef uint64_t whole = memory.tracked.allocation_size
    if isinstance(size, int) and (size == WHOLE_SIZE or size == -1):  # The binding's is -1.
        raise ValueError(f"size cannot be {size}; in place of VK_WHOLE_SIZE, leave it out")
    if size is None and whole == 0:
        raise ValueError(
            f"the size of {memory._describe()} is not known, since `create` did not allocate it; "
            "pass size="
        )
    cdef uint64_t length = whole - min(start, whole) if size is None else read_size(size)
    if whole and start + length > whole:
        raise ValueError(
            f"{length} bytes from offset {start} are outside {memory._describe()}, "
            f"which has {whole}"
        )
    return length


cdef int map_whole(ResourceBase memory) except -1:
    cdef Engine* engine = memory._engine.engine
    cdef uint64_t handle = memory.tracked.record.handle
    cdef char* start = NULL
    cdef int32_t result
    memory._engine.begin_call()
    with nogil:
        result = engine.map_memory(engine.device, handle, 0, WHOLE_SIZE, 0, &start)
        engine_end_call(engine, result, "vkMapMemory")
    if result != VK_SUCCESS or start == NULL:
        raise driver_error(
            f"vkMapMemory of {memory._describe()}",
            result or VK_ERROR_MEMORY_MAP_FAILED,
            "its memory type must be HOST_VISIBLE, and you must not have mapped it yourself",
        )
    memory.tracked.mapping = start
    return 0


cdef void unmap(ResourceBase memory) noexcept:
    """For memory that has been detached: the user could not map it otherwise."""
    cdef Engine* engine = memory._engine.engine
    cdef uint64_t handle = memory.tracked.record.handle
    if memory.tracked.mapping != NULL and engine_begin_call(engine):
        with nogil:
            engine.unmap_memory(engine.device, handle)
            engine_end_call(engine, VK_SUCCESS, "vkUnmapMemory")
