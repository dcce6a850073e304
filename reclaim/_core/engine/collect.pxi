# The steps of one `collect`, on the caller's thread.

# The limits and results of one `collect`.
cdef struct Pass:
    uint64_t deadline
    uint64_t round  # Its round of `read_wanted`.
    # Callbacks deferred after this wait for the next pass. Otherwise one that defers itself would
    # keep the pass from ending.
    uint64_t last_stamp
    # It stops after this many destroys. Otherwise threads that retire faster than it destroys would
    # keep it from ending.
    size_t quota
    size_t destroyed
    bint progressed

# What is next in the collect queue.
cdef enum CollectWork:
    NO_WORK
    HANDLES
    A_CALLBACK


# How much a `collect` has to do. The first two cases need no Python code.
cdef enum PassNeeds:
    NOTHING_TO_DO
    LANES_ONLY
    PYTHON_TOO


cdef inline PassNeeds engine_begin_pass(Engine* engine, Pass* this_pass) noexcept nogil:
    lock()
    this_pass.round = next_round(engine)
    this_pass.last_stamp = engine.last_stamp
    this_pass.quota = 2 * engine.outstanding + 4096
    cdef PassNeeds needs = NOTHING_TO_DO
    if needs_python(engine):
        needs = PYTHON_TOO
    elif engine.wanted_count or engine.released != NULL or list_first(&engine.ready) != NULL:
        needs = LANES_ONLY
    unlock()
    return needs


cdef bint engine_needs_python(Engine* engine) noexcept nogil:
    lock()
    cdef bint needs = needs_python(engine)
    unlock()
    return needs


cdef inline bint needs_python(Engine* engine) noexcept nogil:
    """Whether a `collect` has more to do than to run the lanes: callbacks, pools or reports."""
    if engine.phase != OPEN or engine.lost or engine.to_warn_of != NULL or is_reentrant(engine):
        return True
    if queue_first(&engine.collect_queue.queue) != NULL or list_first(&engine.due_pools) != NULL:
        return True
    if engine.background:
        return False
    return engine.failures > 0 or (
        engine.outstanding > 0 and recent_clock_ns() >= engine.next_stall_check
    )


cdef void engine_plan_stall_check(Engine* engine, uint64_t time) noexcept nogil:
    lock()
    engine.next_stall_check = time
    unlock()


cdef inline bint must_stop(Pass* this_pass) noexcept nogil:
    """Needs no lock."""
    if this_pass.destroyed > this_pass.quota:
        return True
    return this_pass.deadline != NEVER and clock_ns() >= this_pass.deadline


cdef void engine_run_lanes(Engine* engine, Pass* this_pass, Runner runner) noexcept nogil:
    """Read the counters, and move what is due until no lane moves any more."""
    cdef Lane* lane
    cdef Lane* first_unmoved = NULL
    cdef uint64_t steps
    cdef bint moved_since_read = False
    lock()
    read_wanted(engine, this_pass.round, True)
    while not engine.paused:
        lane = <Lane*>list_first(&engine.ready)
        if lane == NULL or lane == first_unmoved:
            if not moved_since_read or engine.wanted_count == 0:
                break
            # A record that went on to its next point may wait for a counter that was not read.
            read_wanted(engine, this_pass.round, True)
            moved_since_read, first_unmoved = False, NULL
            continue
        steps = engine.steps
        this_pass.destroyed += run_lane(engine, lane, runner, this_pass.deadline)
        if engine.steps == steps:
            first_unmoved = lane if first_unmoved == NULL else first_unmoved
            continue
        moved_since_read, first_unmoved = True, NULL
        this_pass.progressed = True
        if must_stop(this_pass):
            break
        unlock()  # Let other threads, such as one in `retire`, take the lock.
        lock()
    wake_waiter(engine)
    unlock()


cdef bint engine_claim_collect_queue(Engine* engine, Batch* batch) noexcept nogil:
    lock()
    cdef bint available = (
        not engine.collect_queue.busy and queue_first(&engine.collect_queue.queue) != NULL
    )
    if available:
        claim_lane(engine, batch, &engine.collect_queue)
    elif engine.collect_queue.busy:
        engine.collect_queue_missed = True
    unlock()
    return available


cdef void engine_yield_collect_queue(Engine* engine, Batch* batch, bint progressed) noexcept nogil:
    lock()
    yield_lane(engine, batch)
    if progressed:
        notify(engine, PROGRESS)
    if engine.collect_only_count and (progressed or engine.collect_queue_missed):
        notify(engine, WORK)
    engine.collect_queue_missed = False
    wake_waiter(engine)
    unlock()


cdef CollectWork engine_next_collect_work(
    Engine* engine, Pass* this_pass, bint destroy
) noexcept nogil:
    """What the pass should take from the collect queue next.

    Without `destroy`, it leaves the queue to the waiter threads once nothing in it `needs_collect`.
    """
    lock()
    cdef CollectWork work = next_collect_work(engine, this_pass, destroy)
    unlock()
    return work


cdef CollectWork next_collect_work(Engine* engine, Pass* this_pass, bint destroy) noexcept nogil:
    cdef Record* record = queue_first(&engine.collect_queue.queue)
    if record == NULL or engine.paused or not (destroy or engine.collect_only_count):
        return NO_WORK
    if record.kind != CALLBACK:
        return HANDLES
    return A_CALLBACK if record.stamp <= this_pass.last_stamp else NO_WORK


cdef void engine_destroy_collect_batch(
    Engine* engine, Batch* batch, Pass* this_pass
) noexcept nogil:
    lock()
    fill_collect_batch(engine, batch, COLLECTOR)
    this_pass.destroyed += destroy_batch(engine, batch, this_pass.deadline)
    unlock()


cdef Record* engine_begin_callback(Engine* engine, Pass* this_pass) noexcept nogil:
    """The callback to run now, if one is still next. It ends with `engine_end_callback`."""
    cdef Record* record = NULL
    lock()
    if next_collect_work(engine, this_pass, True) == A_CALLBACK:
        record = queue_first(&engine.collect_queue.queue)
        queue_pop(&engine.collect_queue.queue, record)
        record.state = DYING
        engine.destroying += 1
    unlock()
    return record


cdef size_t engine_end_callback(Engine* engine, Record* record, uint64_t start) noexcept nogil:
    lock()
    engine.destroying -= 1
    leave_collect_queue(engine, record)
    cdef size_t destroyed = finish(engine, record, clock_ns())
    count_batch(engine, &engine.collect_queue, start, clock_ns(), 1)
    unlock()
    return destroyed


cdef Py_ssize_t engine_free_children(Engine* engine, Pool* pool, size_t most) noexcept nogil:
    lock()
    cdef Py_ssize_t count = free_children(engine, pool, most)
    wake_waiter(engine)
    unlock()
    return count
