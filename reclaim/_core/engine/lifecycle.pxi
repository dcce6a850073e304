# Creating and freeing an engine, and reading its state.

cdef struct Status:
    Phase phase
    bint forked
    bint lost
    bint has_direct_submit_points
    bint wanted  # Something waits for a counter of the device.
    bint busy  # Due objects are being destroyed, or are about to be.
    bint inside  # The calling thread is inside a destroy or callback. See `is_reentrant`.
    uint64_t outstanding
    uint64_t destroyed
    uint64_t pending_bytes
    uint64_t reserved_bytes
    uint64_t wait_count
    uint64_t failures
    uint64_t scans_begun
    int32_t last_failure
    const char* last_failed_command

cdef Link all_engines
list_init(&all_engines)


cdef Engine* engine_new(size_t trace_capacity) noexcept nogil:
    """NULL if there is no memory. The caller fills in the device, its commands and the settings."""
    cdef Engine* engine = <Engine*>block_new(sizeof(Engine), False)
    if engine == NULL:
        return NULL
    cdef int position
    cdef Link* lists[17]
    lists[:] = [
        &engine.live, &engine.retired, &engine.lanes, &engine.queues, &engine.ready, &engine.wanted,
        &engine.unwatched, &engine.due_pools, &engine.batches, &engine.recordings, &engine.submits,
        &engine.scans, &engine.known_recordings, &engine.creations, &engine.waits, &engine.lines,
        &engine.reservations,
    ]
    for position in range(17):
        list_init(lists[position])
    for position in range(TOPICS):
        list_init(engine.notifiers + position)
    store_init(&engine.store)
    engine.now.completed = engine.collect_queue.completed = UINT64_MAX
    # These two lanes have no Python object, so their count of users must never fall to zero.
    engine.now.ref.users = engine.collect_queue.ref.users = 1
    engine.collect_queue.queue.ignores_values = True
    index_resize(engine, SMALLEST_INDEX)
    if trace_capacity:
        engine.trace_capacity = trace_capacity
        engine.trace = <TraceEvent*>block_new(trace_capacity * sizeof(TraceEvent), False)
    if engine.index == NULL or (trace_capacity and engine.trace == NULL):
        free_memory(engine)
        return NULL
    condition_init(&engine.work)
    lock()
    list_append(&all_engines, &engine.in_process, engine)
    unlock()
    return engine


cdef void engine_free(Engine* engine) noexcept nogil:
    lock()
    list_remove(&engine.in_process)
    engine.paused = True
    tell_waiters_to_exit(engine)
    cdef bint in_use = engine.running_threads > 0
    unlock()
    # A waiter that is stuck in the driver still points to the engine, so that is leaked.
    if not in_use:
        engine_join_waiters(engine)
        free_memory(engine)


cdef void free_memory(Engine* engine) noexcept nogil:
    while list_first(&engine.store.chunks) != NULL:
        chunk_free(<Chunk*>list_first(&engine.store.chunks))
    vector_clear(&engine.watermarks)
    free(engine.block_work.items)
    engine.now.queue.heap_count = 0
    heap_resize(&engine.now.queue, 0)
    block_free(engine.index, engine.index_size * sizeof(Record*))
    block_free(engine.trace, engine.trace_capacity * sizeof(TraceEvent))
    block_free(engine, sizeof(Engine))


cdef inline Status engine_status(Engine* engine) noexcept nogil:
    lock()
    cdef Status status = Status(
        phase=engine.phase,
        forked=engine.forked,
        lost=engine.lost,
        has_direct_submit_points=engine.has_direct_submit_points,
        wanted=engine.wanted_count > 0 and not (engine.paused or engine.lost),
        busy=list_first(&engine.ready) != NULL or list_first(&engine.batches) != NULL,
        inside=is_reentrant(engine),
        outstanding=engine.outstanding,
        destroyed=engine.destroyed,
        pending_bytes=engine.pending_bytes,
        reserved_bytes=engine.reserved_bytes,
        wait_count=0 if engine.forked else engine.wait_count,
        failures=engine.failures,
        scans_begun=engine.scans_begun,
        last_failure=engine.last_failure,
        last_failed_command=engine.last_failed_command,
    )
    unlock()
    return status


cdef bint is_reentrant(Engine* engine) noexcept nogil:
    """Whether this thread is a waiter, or is inside one of the engine's destroys or callbacks."""
    cdef Link* link = engine.batches.next
    while link.item != NULL and (<Batch*>link.item).thread != this_thread():
        link = link.next
    return link.item != NULL or on_waiter_thread


cdef inline bint admit(Engine* engine, size_t count) noexcept nogil:
    """Whether the engine accepts `count` new objects.

    During `close`, other threads get only `late_allowance` more, or one that keeps adding objects
    would keep `close` from ending.
    """
    if engine.phase != CLOSING:
        return engine.phase == OPEN
    if engine.closer == this_thread() or is_reentrant(engine):
        return True
    if count > engine.late_allowance:
        return False
    engine.late_allowance -= count
    return True


cdef bint engine_begin_call(Engine* engine) noexcept nogil:
    """Whether the caller may now call the device. If so, it ends with `engine_end_call`."""
    lock()
    cdef bint allowed = engine.phase != CLOSED and not engine.lost
    engine.calls += allowed
    unlock()
    return allowed


cdef void engine_end_call(Engine* engine, int32_t result, const char* command) noexcept nogil:
    lock()
    engine.calls -= 1
    if result == VK_ERROR_DEVICE_LOST:
        note_result(engine, result, command)
    unlock()
