# A retired record's way from its lane to its destroy. Every function here is called with the
# lock held; those that call Vulkan drop it meanwhile.

cdef enum Verdict:
    DESTROY
    NEXT_POINT
    PARK
    TO_POOL
    TO_OWNER
    VANISH

cdef enum Runner:
    WAITER  # Destroys whatever is no owner work.
    OWNER  # Destroys all.
    SORTER  # Destroys nothing: only brings owner work to where `collect` finds it.


cdef inline uint64_t next_stamp(Books* books) noexcept nogil:
    books.last_stamp = max(recent_clock_ns(), books.last_stamp + 1)
    return books.last_stamp


cdef inline void enqueue(Books* books, Record* record) noexcept nogil:
    """Put a record in line for its point. The caller ends with `dispatch`."""
    cdef Lane* lane = record.lane
    record.state = QUEUED
    if record.value > lane.completed:
        record.waited = -1
    line_push(&lane.line, record)
    if line_first(&lane.line) == record:
        review(books, lane)


cdef void begin_pending(Books* books, Life* life) noexcept nogil:
    cdef Record* record = &life.record
    if record.state == FRESH:
        retain(&life.anchor)
        list_append(&books.lives, &life.in_lives, life)
    elif is_counted(record):
        books.kinds[record.kind].live -= 1
    record.stamp = next_stamp(books)
    record.lane = &books.now
    retain(&books.now.anchor)
    if record.kind != GHOST:
        count_retired(books, record, 1)
    if life.recordings:
        record.state = PARKED  # Its place in line depends on the point that is still to come.
    else:
        enqueue_for_next_point(books, life)


cdef void enqueue_for_next_point(Books* books, Life* life) noexcept nogil:
    cdef Record* record = &life.record
    cdef Use use
    if life.use_count:
        life.use_count -= 1
        use = life.uses[life.use_count]
        if is_counted(record):
            tally_leave(&record.lane.tally, record)
            tally_enter(&use.lane.tally, record, 1)
        release(books, &record.lane.anchor)
        record.lane = use.lane
        record.value = use.value
    enqueue(books, record)


cdef void resume(Books* books, Life* life) noexcept nogil:
    """Put a parked life back in line, at its old place, unless something still keeps it."""
    cdef Record* record = &life.record
    if load_flag(&record.state) != PARKED or is_held(life) or life.pins:
        return
    record.waited = max(<int64_t>(clock_ns() - record.stamp), 1)
    if is_behind_owner_work(books, record) and judge(books, record) == TO_OWNER:
        hand_to_owner(books, record)
    else:
        enqueue_for_next_point(books, life)


cdef inline bint needs_owner(Books* books, Record* record) noexcept nogil:
    return record.kind == CALLBACK or (
        record.allocator != NULL and not books.thread_safe_allocators
    )


cdef inline bint is_behind_owner_work(Books* books, Record* record) noexcept nogil:
    if record.lane.barriers == 0:
        return False
    return record.lane.all_for_owner or find_barrier(books, record) != NULL


cdef inline Verdict judge(Books* books, Record* record) noexcept nogil:
    """Decide what becomes of a record whose current point is reached."""
    cdef Life* life = life_of(record)
    cdef Verdict verdict
    if life != NULL:
        if life.use_count:
            return NEXT_POINT
        if is_held(life) or life.pins:
            return PARK
        if record.kind == GHOST:
            return VANISH
        if life.pool != NULL:
            return TO_POOL
        if life.ends_lane != NULL:
            verdict = judge_counter(books, life, life.ends_lane)
            if verdict != DESTROY:
                return verdict
            if life.ends_lane.barriers:
                return TO_OWNER
    if needs_owner(books, record) or is_behind_owner_work(books, record):
        return TO_OWNER
    return DESTROY


cdef Verdict judge_counter(Books* books, Life* life, Lane* lane) noexcept nogil:
    """A watched semaphore or fence goes after all that is tagged on it or waits for it."""
    if not lane.ended:
        if life.record.lane != lane or life.record.value < lane.highest_used:
            add_use(books, life, lane, lane.highest_used)
            return NEXT_POINT
        if lane.pins or (lane.awaiters and books.phase == OPEN):
            return PARK
        end_lane(books, lane)
    return PARK if lane.calls else DESTROY


cdef void hand_to_owner(Books* books, Record* record) noexcept nogil:
    """Move a record to the owner lane. A barrier sends the rest of its point after it."""
    cdef Lane* lane = record.lane
    cdef Record* barrier
    if lane != &books.now:
        barrier = find_barrier(books, record)
        if barrier == NULL:
            lane.barriers += 1
            barrier = record_new(books)
            if barrier == NULL:
                lane.all_for_owner = True
            else:
                barrier[0] = Record(
                    barrier_key(record), record.value, 0, 0, NULL, NULL, lane, NULL, 0,
                    barrier.slot, BARRIER, MARKER,
                )
                index_add(books, barrier)
        if barrier != NULL:
            barrier.size += 1
    books.owner_only_count += needs_owner(books, record)
    record.state = FOR_OWNER
    line_push(&books.owner.line, record)
    review(books, &books.owner)
    ring(books, WORK)


cdef void leave_owner_lane(Books* books, Record* record) noexcept nogil:
    cdef Record* barrier = find_barrier(books, record)
    books.owner_only_count -= needs_owner(books, record)
    if barrier != NULL:
        barrier.size -= 1
        if barrier.size == 0:
            record.lane.barriers -= 1
            index_remove(books, barrier)
            record_free(books, barrier)


cdef void fill_batch(Books* books, Batch* batch, Runner runner) noexcept nogil:
    """Take the due records that can be destroyed now, and send the others on their way."""
    cdef Lane* lane = batch.lane
    cdef Record* record
    cdef Life* life
    cdef Verdict verdict
    for _ in range(BATCH_SIZE):
        record = line_first(&lane.line)
        if record == NULL or not reached(books, lane, record.value):
            return
        verdict = judge(books, record)
        if verdict == DESTROY and runner == SORTER:
            return
        if verdict == TO_OWNER and batch.count:
            return  # What is ahead of it must be destroyed before another thread can run it.
        line_pop(&lane.line, record)
        note_due(record)
        books.steps += 1
        life = life_of(record)
        if verdict == DESTROY:
            if not take(batch, record):
                return
        elif verdict == NEXT_POINT:
            enqueue_for_next_point(books, life)
        elif verdict == PARK:
            record.state = PARKED
        elif verdict == TO_POOL:
            hand_to_pool(books, life)
        elif verdict == TO_OWNER:
            hand_to_owner(books, record)
        else:
            finish(books, record, 0)


cdef void fill_owner_batch(Books* books, Batch* batch, Runner runner) noexcept nogil:
    cdef Record* record
    while batch.count < BATCH_SIZE and runner != SORTER:
        record = line_first(&books.owner.line)
        if record == NULL or record.kind == CALLBACK:
            return
        if runner != OWNER and needs_owner(books, record):
            return
        line_pop(&books.owner.line, record)
        books.steps += 1
        if not take(batch, record):
            return


cdef inline bint take(Batch* batch, Record* record) noexcept nogil:
    """Add to the batch. A holder ends it, so that what it held can go next, in its own place."""
    record.state = TAKEN
    prefetch(<void*><uintptr_t>record.handle)  # Usually the driver's object. If not, no harm done.
    batch.records[batch.count] = record
    batch.count += 1
    return record.slot != NO_SLOT or not is_holder(<Life*>record)


cdef size_t destroy_batch(Books* books, Batch* batch, uint64_t deadline) noexcept nogil:
    """Destroy the batch without the lock, or as much as time allows; the rest goes back in line."""
    cdef Record* record
    cdef void* command
    cdef uint64_t start = clock_ns() if books.trace != NULL else 0, end
    cdef int position, done = 0
    cdef int32_t result = VK_SUCCESS
    cdef size_t destroyed = 0
    if batch.count == 0:
        return 0
    books.destroying += 1
    unlock()
    while done < batch.count and not load_flag(&books.paused):
        record = batch.records[done]
        done += 1
        command = books.destroy_commands[record.kind]
        store_flag(&record.state, DYING)
        if record.kind == RELEASED_KIND:
            result = (<HandleCommand>command)(books.device, record.handle) or result
        else:
            (<DestroyCommand>command)(
                books.device, record.handle, <AllocationCallbacks*>record.allocator
            )
        if deadline != NEVER and clock_ns() >= deadline:
            break
    end = clock_ns()
    lock()
    books.destroying -= 1
    note_result(books, result, "vkReleasePerformanceConfigurationINTEL")
    for position in range(batch.count - 1, done - 1, -1):
        record = batch.records[position]
        record.state = FOR_OWNER if batch.lane == &books.owner else QUEUED
        line_push(&batch.lane.line, record)
    for position in range(done):
        if position + 8 < done:
            prefetch(bucket(books, batch.records[position + 8].handle))
        if batch.lane == &books.owner:
            leave_owner_lane(books, batch.records[position])
        destroyed += finish(books, batch.records[position], end)
    batch.count = 0
    count_batch(books, batch.lane, start, end, done)
    return destroyed


cdef inline size_t finish(Books* books, Record* record, uint64_t now) noexcept nogil:
    """Take a destroyed record off the books. Returns how many objects went with it."""
    cdef size_t destroyed = 0
    if record.kind != GHOST:
        destroyed = count_destroyed(books, record, now)
        if record.kind != CALLBACK:
            index_remove(books, record)
    release(books, &record.lane.anchor)
    if record.slot == NO_SLOT:
        return destroyed + finish_life(books, <Life*>record, now)
    if record.allocator != NULL:
        release(books, &record.allocator.anchor)
    record_free(books, record)
    return destroyed


cdef size_t finish_life(Books* books, Life* life, uint64_t now) noexcept nogil:
    cdef size_t destroyed = 0
    if life.ends_pool != NULL:
        destroyed = finish_pool(books, life.ends_pool, now)
    if life.ends_lane != NULL:
        if life.record.kind == GHOST:
            life.ends_lane.pins -= 1
            resume_ending(books, life.ends_lane)
        else:
            life.ends_lane.ending = NULL
            release(books, &life.ends_lane.anchor)
    life.record.state = GONE
    if life.fate == UNDECIDED:
        life.fate = DESTROYED
    while is_holder(life):
        drop_hold(books, <Hold*>list_first(&life.holds))
    list_remove(&life.in_pool)
    list_remove(&life.in_lives)
    release(books, &life.anchor)
    return destroyed


cdef void claim_lane(Books* books, Batch* batch, Lane* lane) noexcept nogil:
    batch.thread = this_thread()
    batch.lane = lane
    batch.count = 0
    list_append(&books.batches, &batch.in_batches, batch)
    retain(&lane.anchor)
    lane.busy = True
    review(books, lane)


cdef void yield_lane(Books* books, Batch* batch) noexcept nogil:
    batch.lane.busy = False
    review(books, batch.lane)
    release(books, &batch.lane.anchor)
    list_remove(&batch.in_batches)
    trim_storage(books)


cdef size_t run_lane(Books* books, Lane* lane, Runner runner, uint64_t deadline) noexcept nogil:
    """Run one batch of a ready lane."""
    cdef Batch batch
    cdef size_t destroyed
    cdef uint64_t steps = books.steps
    claim_lane(books, &batch, lane)
    if lane == &books.owner:
        fill_owner_batch(books, &batch, runner)
    else:
        fill_batch(books, &batch, runner)
    if batch.count:
        dispatch(books)
    destroyed = destroy_batch(books, &batch, deadline)
    yield_lane(books, &batch)
    if books.steps != steps:
        ring(books, SETTLED)
    if lane == &books.owner and books.owner_only_count:
        ring(books, WORK)
    return destroyed
