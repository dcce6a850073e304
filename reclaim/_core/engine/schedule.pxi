# How a retired record gets from its lane's queue to its vkDestroy*.
#
# `run_lane` is the main step: `fill_batch` takes the records whose current point is reached out of
# the queue, `next_step_for` decides on each, `destroy_batch` calls the driver, and `finish` frees
# the records.

# What to do with a record whose current point is reached.
cdef enum NextStep:
    DESTROY
    NEXT_POINT  # Queue it for another of its uses.
    PARK  # Leave it in no queue until `resume`.
    TO_POOL_QUEUE
    TO_COLLECT_QUEUE
    FORGET  # Finish it without a Vulkan call: a keeper, or a set that its pool cannot free.

# Who is running a lane, which decides what may be destroyed.
cdef enum Runner:
    WAITER  # A waiter thread. Destroys all but what `needs_collect`.
    COLLECTOR  # `collect`. May destroy everything.
    MOVE_ONLY  # Destroys nothing, and only moves records on, such as into the collect queue.


cdef inline bint reached(Engine* engine, Lane* lane, uint64_t value) noexcept nogil:
    if value <= lane.completed or engine.forced:
        return True
    # Nobody is left to signal a dropped timeline, so `close` waits only for its recorded uses.
    return lane.dropped and engine.phase == CLOSING and lane.highest_used <= lane.completed


cdef inline uint64_t next_stamp(Engine* engine) noexcept nogil:
    """The current time, raised if need be so that each stamp is higher than the last."""
    engine.last_stamp = max(recent_clock_ns(), engine.last_stamp + 1)
    return engine.last_stamp


cdef inline void enqueue(Engine* engine, Record* record) noexcept nogil:
    """Put a record in the queue for its point. The caller must call `wake_waiter` afterwards."""
    cdef Lane* lane = record.lane
    invariant(has_lock and lane.ref.users > 0)
    record.state = QUEUED
    if record.value > lane.completed:
        record.waited = NOT_DUE
    queue_push(&lane.queue, record)
    if queue_first(&lane.queue) == record:
        update_lane_lists(engine, lane)


cdef void begin_pending(Engine* engine, Tracked* tracked) noexcept nogil:
    """Retire a tracked record, and queue it for the points that it already has."""
    cdef Record* record = &tracked.record
    if record.kind != KEEPER and engine.outstanding == 0:
        notify(engine, BACKLOG)
    park_as_retired(engine, tracked)
    if listed(&tracked.in_recording):
        return  # It is queued when the recording ends, since only then is its point known.
    if tracked.uses.count or not waits_in_outbox(engine, tracked):
        enqueue_for_next_point(engine, tracked)


cdef inline void park_as_retired(Engine* engine, Tracked* tracked) noexcept nogil:
    """Count a fresh or live record as retired, and leave it parked."""
    cdef Record* record = &tracked.record
    cdef bint was_live = record.state == LIVE
    invariant(record.state <= LIVE)
    if record.state == FRESH:
        retain(&tracked.ref)
    elif is_counted(record):
        count_live(engine, record, -1)
    list_remove(&tracked.in_engine)
    list_append(&engine.retired, &tracked.in_engine, tracked)
    record.stamp = next_stamp(engine)
    record.lane = &engine.now
    record.state = PARKED
    retain(&engine.now.ref)
    if record.kind != KEEPER:
        count_retired(engine, record, 1)
        note_if_may_block(engine, tracked)
    if is_kept_by_application(tracked):
        engine.held_bytes += pending_size(tracked)
    elif was_live and is_holder(tracked):
        count_in_all_it_holds(engine, tracked, -1)
    if tracked.outbox != NULL and tracked.uses.count:
        list_append(&tracked.outbox.members, &tracked.in_outbox, tracked)
    elif tracked.outbox != NULL:  # It goes to the front, since it has no point to wait for.
        list_append(tracked.outbox.members.next, &tracked.in_outbox, tracked)


cdef void enqueue_for_next_point(Engine* engine, Tracked* tracked) noexcept nogil:
    cdef Record* record = &tracked.record
    cdef Point use
    if tracked.uses.count:
        tracked.uses.count -= 1
        use = tracked.uses.items[tracked.uses.count]
        if is_counted(record):
            tally_leave(&record.lane.tally, record)
            tally_enter(&use.lane.tally, record, 1)
        release(engine, &record.lane.ref)
        record.lane = use.lane
        record.value = use.value
    enqueue(engine, record)


cdef void resume(Engine* engine, Tracked* tracked) noexcept nogil:
    """Put a parked record back in its queue, at its old place, unless something still keeps it."""
    cdef Record* record = &tracked.record
    if load_flag(&record.state) != PARKED or is_held(tracked) or tracked.pins:
        return
    record.waited = max(<int64_t>(clock_ns() - record.stamp), 1)
    if (
        is_behind_collect_work(engine, record)
        and tracked.suspected_uses.count == 0
        and next_step_for(engine, record) == TO_COLLECT_QUEUE
    ):
        move_to_collect_queue(engine, record)
    else:
        enqueue_for_next_point(engine, tracked)


cdef inline bint needs_collect(Engine* engine, Record* record) noexcept nogil:
    """Whether only `collect` may run or destroy it, and no waiter thread."""
    if record.kind == CALLBACK or (SWAPCHAINS_NEED_COLLECT and record.kind == kinds.swapchain):
        return True
    return record.allocator != NULL and not engine.thread_safe_allocators


cdef inline bint is_behind_collect_work(Engine* engine, Record* record) noexcept nogil:
    """Whether an earlier record of the same point is still in the collect queue."""
    if record.lane.guards == 0:
        return False
    return record.lane.all_to_collect_queue or find_guard(engine, record) != NULL


cdef inline NextStep next_step_for(Engine* engine, Record* record) noexcept nogil:
    """Decide what becomes of a record whose current point is reached."""
    cdef Tracked* tracked = tracked_of(record)
    cdef NextStep step
    if tracked != NULL:
        if tracked.uses.count:
            return NEXT_POINT
        if is_held(tracked) or tracked.pins or waits_in_outbox(engine, tracked):
            return PARK
        if record.kind == KEEPER:
            return FORGET
        if tracked.pool != NULL:
            if tracked.pool.cannot_free and tracked.pool.retired_object == NULL:
                return FORGET
            return TO_POOL_QUEUE
        if tracked.ends_lane != NULL:
            step = next_step_for_counter(engine, tracked, tracked.ends_lane)
            if step != DESTROY:
                return step
            if tracked.ends_lane.guards:
                return TO_COLLECT_QUEUE
    if needs_collect(engine, record) or is_behind_collect_work(engine, record):
        return TO_COLLECT_QUEUE
    return DESTROY


cdef NextStep next_step_for_counter(Engine* engine, Tracked* tracked, Lane* lane) noexcept nogil:
    """`next_step_for` the semaphore or fence of a lane.

    It must outlast every point that was used on the lane, and every submit, wait and Vulkan call
    that names it.
    """
    if not lane.ended:
        if tracked.record.lane != lane or tracked.record.value < lane.highest_used:
            add_use(engine, tracked, lane, lane.highest_used)
            return NEXT_POINT
        if lane.pins or (lane.wait_count and engine.phase == OPEN):
            return PARK
        end_lane(engine, lane)
    return PARK if lane.calls else DESTROY


cdef void move_to_collect_queue(Engine* engine, Record* record) noexcept nogil:
    """Move a due record to the collect queue.

    The objects of one point are destroyed in the order of their retires. So an order guard, an
    entry in the index, counts that point's records in the collect queue. While it exists, later
    records of the point go there too, even if a waiter could destroy them.
    """
    cdef Lane* lane = record.lane
    cdef Record* guard
    if lane != &engine.now:
        guard = find_guard(engine, record)
        if guard == NULL:
            lane.guards += 1
            guard = record_new(engine)
            if guard == NULL:
                lane.all_to_collect_queue = True
            else:
                record_init(guard, guard_key(record), ORDER_GUARD, GUARD_MARKER, guard.slot)
                guard.lane, guard.value = lane, record.value
                index_add(engine, guard)
        if guard != NULL:
            guard_count(guard)[0] += 1
    engine.collect_only_count += needs_collect(engine, record)
    record.state = IN_COLLECT_QUEUE
    queue_push(&engine.collect_queue.queue, record)
    update_lane_lists(engine, &engine.collect_queue)
    notify(engine, WORK)


cdef void leave_collect_queue(Engine* engine, Record* record) noexcept nogil:
    cdef Record* guard = find_guard(engine, record)
    engine.collect_only_count -= needs_collect(engine, record)
    if guard != NULL:
        guard_count(guard)[0] -= 1
        if guard_count(guard)[0] == 0:
            record.lane.guards -= 1
            index_remove(engine, guard)
            record_free(engine, guard)


cdef Record* find_guard(Engine* engine, Record* waiting) noexcept nogil:
    cdef Record* record = bucket(engine, guard_key(waiting))[0]
    while record != NULL:
        if record.kind == ORDER_GUARD and record.lane == waiting.lane:
            if record.value == waiting.value:
                return record
        record = record.next_in_bucket
    return NULL


cdef inline uint64_t guard_key(Record* waiting) noexcept nogil:
    return <uintptr_t>waiting.lane + 64 * waiting.value


cdef inline uint64_t* guard_count(Record* guard) noexcept nogil:
    return &guard.size  # A guard has no size, and Record has no room for another field.


cdef void fill_batch(Engine* engine, Batch* batch, Runner runner) noexcept nogil:
    """Of the records whose current point is reached, batch those that can go, and move the rest."""
    cdef Lane* lane = batch.lane
    cdef Record* record
    cdef Tracked* tracked
    cdef NextStep step
    for _ in range(BATCH_SIZE):
        record = queue_first(&lane.queue)
        if record == NULL or not reached(engine, lane, record.value):
            return
        tracked = tracked_of(record)
        if tracked != NULL and tracked.suspected_uses.count and not is_kept(tracked):
            check_suspected_uses(engine, tracked)
            continue
        step = next_step_for(engine, record)
        if step == DESTROY and runner == MOVE_ONLY:
            return
        if step == TO_COLLECT_QUEUE and batch.count:
            return  # Destroy the batch first, or another thread could run this record too soon.
        queue_pop(&lane.queue, record)
        note_due(record)
        engine.steps += 1
        if step == DESTROY:
            if not take(batch, record):
                return
        elif step == NEXT_POINT:
            enqueue_for_next_point(engine, tracked)
        elif step == PARK:
            record.state = PARKED
        elif step == TO_POOL_QUEUE:
            move_to_pool_queue(engine, tracked)
        elif step == TO_COLLECT_QUEUE:
            move_to_collect_queue(engine, record)
        else:
            finish(engine, record, recent_clock_ns())


cdef void fill_collect_batch(Engine* engine, Batch* batch, Runner runner) noexcept nogil:
    cdef Record* record
    while batch.count < BATCH_SIZE and runner != MOVE_ONLY:
        record = queue_first(&engine.collect_queue.queue)
        if record == NULL or record.kind == CALLBACK:
            return
        if runner != COLLECTOR and needs_collect(engine, record):
            return
        queue_pop(&engine.collect_queue.queue, record)
        engine.steps += 1
        if not take(batch, record):
            return


cdef inline bint take(Batch* batch, Record* record) noexcept nogil:
    """Add a record to the batch, and return whether more may follow.

    A holder ends the batch, so that the objects that it held can go next, at their own places in
    the queue.
    """
    invariant(batch.count < BATCH_SIZE and record.kind < SOME_POOL)
    invariant(tracked_of(record) == NULL or not is_kept(<Tracked*>record))
    record.state = TAKEN
    # A handle is usually the address of the driver's object. If not, the prefetch is harmless.
    prefetch(<void*><uintptr_t>record.handle)
    batch.records[batch.count] = record
    batch.count += 1
    return record.slot != NO_SLOT or not is_holder(<Tracked*>record)


cdef size_t destroy_batch(Engine* engine, Batch* batch, uint64_t deadline) noexcept nogil:
    """Destroy the batch without the lock, as far as time allows. The rest is queued again."""
    cdef Record* record
    cdef uint64_t start = clock_ns() if engine.trace != NULL else 0, end
    cdef int position, done = 0
    cdef int32_t result = VK_SUCCESS
    cdef size_t destroyed = 0
    if batch.count == 0:
        return 0
    engine.destroying += 1
    unlock()
    while done < batch.count and not load_flag(&engine.paused):
        record = batch.records[done]
        done += 1
        store_flag(&record.state, DYING)
        result = destroy_object(engine, record) or result
        if deadline != NEVER and clock_ns() >= deadline:
            break
    end = clock_ns()
    lock()
    engine.destroying -= 1
    note_result(engine, result, "vkReleasePerformanceConfigurationINTEL")
    for position in range(batch.count - 1, done - 1, -1):
        record = batch.records[position]
        record.state = IN_COLLECT_QUEUE if batch.lane == &engine.collect_queue else QUEUED
        queue_push(&batch.lane.queue, record)
    for position in range(done):
        if position + 8 < done:
            prefetch(bucket(engine, batch.records[position + 8].handle))
        if batch.lane == &engine.collect_queue:
            leave_collect_queue(engine, batch.records[position])
        destroyed += finish(engine, batch.records[position], end)
    batch.count = 0
    count_batch(engine, batch.lane, start, end, done)
    return destroyed


cdef inline int32_t destroy_object(Engine* engine, Record* record) noexcept nogil:
    """The vkDestroy* itself. Called without the lock."""
    cdef void* command = engine.destroy_commands[record.kind]
    cdef uint64_t pool
    invariant(not has_lock)
    if record.kind == kinds.performance_configuration:
        return (<HandleCommand>command)(engine.device, record.handle)
    # A pool's child gets here only if it has an outbox. The others go through `free_children`.
    if kinds.pool_of[record.kind] != ANY_KIND:
        pool = (<Tracked*>record).outbox.pool
        return free_into_pool(engine, record.kind, pool, &record.handle, 1)
    (<DestroyCommand>command)(engine.device, record.handle, <AllocationCallbacks*>record.allocator)
    return VK_SUCCESS


cdef inline size_t finish(Engine* engine, Record* record, uint64_t now) noexcept nogil:
    """Free the record of a destroyed object.

    Returns how many objects to count as destroyed: a pool adds its children, and keepers and
    internal objects count as none.
    """
    cdef size_t destroyed = 0
    if record.kind != KEEPER:
        destroyed = count_destroyed(engine, record, now)
        if record.kind != CALLBACK:
            index_remove(engine, record)
    release(engine, &record.lane.ref)
    if record.slot == NO_SLOT:
        return destroyed + finish_tracked(engine, <Tracked*>record, now)
    if record.allocator != NULL:
        release(engine, &record.allocator.ref)
    record_free(engine, record)
    return destroyed


cdef size_t finish_tracked(Engine* engine, Tracked* tracked, uint64_t now) noexcept nogil:
    cdef size_t destroyed = 0
    if tracked.ends_pool != NULL:
        destroyed = finish_pool(engine, tracked.ends_pool, now)
    if tracked.gpu_wait != NULL:
        list_remove(&tracked.gpu_wait.in_queue)
        free(tracked.gpu_wait)
    if tracked.pins_lane != NULL:
        tracked.pins_lane.pins -= 1
        resume_ending(engine, tracked.pins_lane)
        release(engine, &tracked.pins_lane.ref)
    if tracked.ends_lane != NULL:
        tracked.ends_lane.retired_object = NULL
        release(engine, &tracked.ends_lane.ref)
    point_set_clear(engine, &tracked.suspected_uses)
    invariant(tracked.uses.count == 0 and not is_held(tracked))
    tracked.record.state = GONE
    if tracked.outcome != DETACHED:
        set_outcome(engine, tracked, DESTROYED)
    while is_holder(tracked):
        drop_hold(engine, <Hold*>list_first(&tracked.holds))
    list_remove(&tracked.in_pool)
    list_remove(&tracked.in_outbox)
    step_scans_past(engine, &tracked.in_engine)
    list_remove(&tracked.in_engine)
    release(engine, &tracked.ref)
    return destroyed


cdef void claim_lane(Engine* engine, Batch* batch, Lane* lane) noexcept nogil:
    """Make this thread the only one that runs the lane, until `yield_lane`."""
    invariant(not lane.busy)
    batch.thread = this_thread()
    batch.lane = lane
    batch.count = 0
    list_append(&engine.batches, &batch.in_batches, batch)
    retain(&lane.ref)
    lane.busy = True
    update_lane_lists(engine, lane)


cdef void yield_lane(Engine* engine, Batch* batch) noexcept nogil:
    batch.lane.busy = False
    update_lane_lists(engine, batch.lane)
    release(engine, &batch.lane.ref)
    list_remove(&batch.in_batches)
    trim_storage(engine)


cdef size_t run_lane(Engine* engine, Lane* lane, Runner runner, uint64_t deadline) noexcept nogil:
    """Run one batch of a ready lane."""
    cdef Batch batch
    cdef size_t destroyed
    cdef uint64_t steps = engine.steps
    claim_lane(engine, &batch, lane)
    if lane == &engine.collect_queue:
        fill_collect_batch(engine, &batch, runner)
    else:
        fill_batch(engine, &batch, runner)
    if batch.count:
        wake_waiter(engine)
    destroyed = destroy_batch(engine, &batch, deadline)
    yield_lane(engine, &batch)
    if engine.steps != steps:
        notify(engine, PROGRESS)
    if lane == &engine.collect_queue and engine.collect_only_count:
        notify(engine, WORK)
    return destroyed
