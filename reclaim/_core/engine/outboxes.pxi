# Destroys that happen on the caller's own thread, which `reclaim.auto` needs.
#
# An outbox is a list of retired objects that no waiter thread or `collect` may destroy. They stay
# parked until a caller who may destroy them runs the outbox, such as one who has their pool to
# itself. Separately, a caller who knows that the GPU is not using an object can destroy it early,
# whatever its points.

cdef inline bint waits_in_outbox(Engine* engine, Tracked* tracked) noexcept nogil:
    return tracked.outbox != NULL and engine.phase != CLOSING  # `close` may destroy them all.


cdef bint engine_reassign(Tracked* tracked, Outbox* outbox, Allocator* allocator) noexcept nogil:
    """Set the outbox and allocator of an object. Returns False if it is not live."""
    lock()
    cdef bint live = load_flag(&tracked.record.state) == LIVE
    if live:
        tracked.outbox, tracked.record.allocator = outbox, allocator
    unlock()
    return live


cdef void engine_run_outbox(Engine* engine, Outbox* outbox) noexcept nogil:
    """Destroy its members, oldest first, as far as their points are reached."""
    cdef Tracked* oldest
    cdef Lane* awaited
    cdef Lane* just_read = NULL
    lock()
    while list_first(&outbox.members) != NULL:
        oldest = <Tracked*>list_first(&outbox.members)
        awaited = awaited_point(engine, &oldest.record).lane
        if awaited == NULL:
            if not may_destroy_early(engine, oldest):
                break
            destroy_early(engine, oldest)
        elif awaited == just_read:
            break
        else:
            just_read = awaited
            retain(&awaited.ref)
            read_counter(engine, awaited)
            release(engine, &awaited.ref)
    wake_waiter(engine)
    unlock()


cdef bint engine_destroy_now(Engine* engine, Tracked* tracked) noexcept nogil:
    """Destroy a live object, or a retired one ahead of its points. Returns whether it is gone."""
    cdef uint64_t deadline = 0
    lock()
    while is_being_destroyed(tracked) and not is_reentrant(engine):
        deadline = deadline or clock_ns() + WAIT_SLICE
        if clock_ns() >= deadline:
            break
        pause_unlocked()
    if may_destroy_early(engine, tracked):
        destroy_early(engine, tracked)
        wake_waiter(engine)
    cdef bint gone = tracked.outcome == DESTROYED
    unlock()
    return gone


cdef void engine_went_with_pool(Engine* engine, Tracked* child) noexcept nogil:
    """Count an object as destroyed, with no Vulkan call, because its pool has freed it."""
    lock()
    if child.outcome == UNDECIDED and load_flag(&child.record.state) <= PARKED:
        if child.record.state == LIVE:
            park_as_retired(engine, child)
        finish_early(engine, child)
        wake_waiter(engine)
    unlock()


cdef inline bint is_being_destroyed(Tracked* tracked) noexcept nogil:
    return tracked.outcome == DESTROYING_EARLY or load_flag(&tracked.record.state) in (TAKEN, DYING)


cdef bint may_destroy_early(Engine* engine, Tracked* tracked) noexcept nogil:
    """Whether only the points of its own retire keep it, and no pool or lane depends on it."""
    cdef Record* record = &tracked.record
    cdef uint8_t state = load_flag(&record.state)
    if engine.phase != OPEN or engine.lost or tracked.outcome != UNDECIDED or state > PARKED:
        return False
    if tracked.pins or is_held(tracked) or (state == LIVE and tracked.uses.count):
        return False
    if tracked.pool != NULL or tracked.ends_pool != NULL or tracked.ends_lane != NULL:
        return False
    if record.kind == kinds.semaphore or record.kind == kinds.fence:
        return find(engine, record.handle, record.kind).marker == NULL
    return not is_pool_kind(record.kind) or find_pool(engine, record.handle, record.kind) == NULL


cdef void destroy_early(Engine* engine, Tracked* tracked) noexcept nogil:
    cdef Batch batch  # It stays empty, and is listed only so that `is_reentrant` sees this thread.
    cdef uint64_t start = clock_ns() if engine.trace != NULL else 0
    if tracked.record.state == LIVE:
        park_as_retired(engine, tracked)
    index_remove(engine, &tracked.record)
    list_remove(&tracked.in_outbox)
    tracked.outcome = DESTROYING_EARLY
    tracked.pins += 1
    batch.thread = this_thread()
    list_append(&engine.batches, &batch.in_batches, &batch)
    engine.destroying += 1
    unlock()
    cdef int32_t result = destroy_object(engine, &tracked.record)
    lock()
    engine.destroying -= 1
    list_remove(&batch.in_batches)
    tracked.pins -= 1
    note_result(engine, result, "a free or a release")
    finish_early(engine, tracked)
    if start:
        count_batch(engine, &engine.now, start, clock_ns(), 1)


cdef void finish_early(Engine* engine, Tracked* tracked) noexcept nogil:
    """Account for an object that is gone although its points may be unreached."""
    cdef Record* record = &tracked.record
    cdef uint64_t now = recent_clock_ns()
    if record.waited == NOT_DUE:
        record.waited = max(<int64_t>(now - record.stamp), 1)
    engine.steps += 1
    if record.state == PARKED and not (tracked.pins or is_held(tracked)):
        point_set_clear(engine, &tracked.uses)
        finish(engine, record, now)
    else:  # A record cannot leave the middle of a queue, so it stays there as a keeper.
        count_destroyed(engine, record, now)
        become_keeper(engine, tracked, DESTROYED)
    notify(engine, PROGRESS)
