# The steps of one `collect`, on the caller's thread, and how much a wait for objects can expect.

cdef struct Pass:
    uint64_t deadline
    uint64_t round
    uint64_t last_stamp  # Later callbacks wait, or one that defers itself would never end.
    size_t quota  # Or threads that retire faster than we destroy would keep us here.
    size_t destroyed
    bint progressed

cdef enum OwnerWork:
    NO_WORK
    HANDLES
    A_CALLBACK


cdef void engine_begin_pass(Engine* engine, Pass* this_pass) noexcept nogil:
    lock()
    this_pass.round = next_round(engine)
    this_pass.last_stamp = engine.last_stamp
    this_pass.quota = 2 * engine.outstanding + 4096
    unlock()


cdef inline bint must_stop(Pass* this_pass) noexcept nogil:
    """Needs no lock."""
    if this_pass.destroyed > this_pass.quota:
        return True
    return this_pass.deadline != NEVER and clock_ns() >= this_pass.deadline


cdef void engine_run_lanes(Engine* engine, Pass* this_pass, Runner runner) noexcept nogil:
    """Read the counters, and move what is due until no lane moves any more."""
    cdef Lane* lane
    cdef Lane* first_fruitless = NULL
    cdef uint64_t steps
    lock()
    read_wanted(engine, this_pass.round, True)
    while not engine.paused:
        lane = <Lane*>list_first(&engine.ready)
        if lane == NULL or lane == first_fruitless:
            break
        steps = engine.steps
        this_pass.destroyed += run_lane(engine, lane, runner, this_pass.deadline)
        if engine.steps == steps:
            first_fruitless = lane if first_fruitless == NULL else first_fruitless
            continue
        first_fruitless = NULL
        this_pass.progressed = True
        if must_stop(this_pass):
            break
        unlock()  # Gives `retire` its turn.
        lock()
    dispatch(engine)
    unlock()


cdef bint engine_claim_owner_lane(Engine* engine, Batch* batch) noexcept nogil:
    lock()
    cdef bint available = not engine.owner.busy and queue_first(&engine.owner.queue) != NULL
    if available:
        claim_lane(engine, batch, &engine.owner)
    unlock()
    return available


cdef void engine_yield_owner_lane(Engine* engine, Batch* batch, bint progressed) noexcept nogil:
    lock()
    yield_lane(engine, batch)
    if progressed:
        ring(engine, SETTLED)
        ring(engine, WORK if engine.owner_only_count else 0)
    dispatch(engine)
    unlock()


cdef OwnerWork engine_next_owner_work(Engine* engine, Pass* this_pass, bint destroy) noexcept nogil:
    """Without `destroy`, handles that no callback is waiting behind are left to the waiters."""
    lock()
    cdef OwnerWork work = next_owner_work(engine, this_pass, destroy)
    unlock()
    return work


cdef OwnerWork next_owner_work(Engine* engine, Pass* this_pass, bint destroy) noexcept nogil:
    cdef Record* record = queue_first(&engine.owner.queue)
    if record == NULL or engine.paused or not (destroy or engine.owner_only_count):
        return NO_WORK
    if record.kind != CALLBACK:
        return HANDLES
    return A_CALLBACK if record.stamp <= this_pass.last_stamp else NO_WORK


cdef void engine_destroy_owner_batch(Engine* engine, Batch* batch, Pass* this_pass) noexcept nogil:
    lock()
    fill_owner_batch(engine, batch, OWNER)
    this_pass.destroyed += destroy_batch(engine, batch, this_pass.deadline)
    unlock()


cdef Record* engine_begin_callback(Engine* engine, Pass* this_pass) noexcept nogil:
    """The callback to run now, if one is still next. It ends with `engine_end_callback`."""
    cdef Record* record = NULL
    lock()
    if next_owner_work(engine, this_pass, True) == A_CALLBACK:
        record = queue_first(&engine.owner.queue)
        queue_pop(&engine.owner.queue, record)
        record.state = DYING
        engine.destroying += 1
    unlock()
    return record


cdef size_t engine_end_callback(Engine* engine, Record* record, uint64_t start) noexcept nogil:
    lock()
    engine.destroying -= 1
    leave_owner_lane(engine, record)
    cdef size_t destroyed = finish(engine, record, clock_ns())
    count_batch(engine, &engine.owner, start, clock_ns(), 1)
    unlock()
    return destroyed


cdef Py_ssize_t engine_free_children(Engine* engine, Pool* pool, size_t most) noexcept nogil:
    lock()
    cdef Py_ssize_t count = free_children(engine, pool, most)
    dispatch(engine)
    unlock()
    return count


cdef void engine_add_watermark(Engine* engine, Watermark* watermark) noexcept nogil:
    lock()
    watermark.stamp, watermark.remaining = engine.last_stamp, engine.outstanding
    list_append(&engine.watermarks, &watermark.in_watermarks, watermark)
    unlock()


cdef uint64_t engine_remaining(Watermark* watermark) noexcept nogil:
    lock()
    cdef uint64_t remaining = watermark.remaining
    unlock()
    return remaining


cdef struct Amount:
    uint64_t count
    uint64_t size


cdef Amount engine_movable(Engine* engine, Watermark* watermark, Vector* ownerless) noexcept nogil:
    """How many objects below the watermark, and how many bytes, need only the GPU and time.

    The others wait for the application: for a live holder, a recording, or a pool's new owner.
    """
    cdef Tracked* tracked
    cdef size_t position
    lock()
    cdef Amount movable = Amount(count=watermark.remaining, size=engine.pending_bytes)
    cdef Search stuck = search_new(engine, False)
    cdef Link* link = engine.all_tracked.next
    for position in range(ownerless.count):
        (<Pool*>ownerless.items[position]).ownerless = True
    while link.item != NULL:
        if waits_for_application(engine, <Tracked*>link.item):
            search_add(&stuck, <Tracked*>link.item)
        link = link.next
    while search_next(&stuck) != NULL:
        pass
    link = engine.all_tracked.next
    while link.item != NULL:
        tracked = <Tracked*>link.item
        link = link.next
        if tracked.record.kind == KEEPER or load_flag(&tracked.record.state) == LIVE:
            continue
        if tracked.visit == stuck.visit or goes_with_pool(tracked, stuck.visit):
            movable.count -= tracked.record.stamp <= watermark.stamp
            movable.size -= tracked.record.size
    for position in range(ownerless.count):
        (<Pool*>ownerless.items[position]).ownerless = False
    unlock()
    return movable


cdef bint waits_for_application(Engine* engine, Tracked* tracked) noexcept nogil:
    cdef Record* record = &tracked.record
    cdef uint8_t state = load_flag(&record.state)
    if state == LIVE:
        return is_holder(tracked)
    if state == PARKED and waits_in_outbox(engine, tracked):
        return True
    if state == FOR_POOL:
        return tracked.pool.ownerless
    if state == QUEUED and tracked.ends_lane == record.lane and record.lane.dropped:
        # Nothing says that the points of a dropped timeline were ever submitted.
        return record.value > record.lane.highest_used and not reached(
            engine, record.lane, record.value
        )
    return tracked.recordings > 0


cdef inline bint goes_with_pool(Tracked* tracked, uint64_t visit) noexcept nogil:
    cdef Pool* pool = tracked.pool
    return pool != NULL and pool.ending != NULL and pool.ending.visit == visit
