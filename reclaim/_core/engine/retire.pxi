# Retiring. There are two fast paths: `engine_retire_bare` for untracked handles with one point, and
# `engine_retire_fast` for one simple tracked object or callback. Everything else, including every
# call that is refused, takes the general path, `engine_retire`. That checks all its objects and
# then commits them without releasing the lock, so a refused call changes nothing.

cdef inline Py_ssize_t engine_retire_bare(
    Engine* engine, Record* model, uint64_t* handles, size_t count, bint after_given
) noexcept nogil:
    """Queue a copy of `model` per handle. Returns how many, or -1 if it needs the general path."""
    cdef Py_ssize_t queued = -1
    lock()
    cdef bint is_bare = after_given or not has_open_recording(engine)
    if is_bare and not model.lane.ended and admit(engine, count):
        queued = queue_records(engine, model, handles, count)
    unlock()
    return queued


cdef inline Py_ssize_t queue_records(
    Engine* engine, Record* model, uint64_t* handles, size_t count
) noexcept nogil:
    cdef Lane* lane = model.lane
    cdef Record* first = NULL
    cdef Record* last = NULL
    cdef Record* record
    cdef Record** head
    cdef size_t position, queued = 0
    cdef uint64_t stamp = next_stamp(engine)
    model.waited = NOT_DUE if model.value > lane.completed else 0
    index_reserve(engine, count)
    for position in range(count):
        if handles[position] == 0:
            continue
        head = bucket(engine, handles[position])
        record = NULL if is_in_chain(head[0], handles[position]) else record_new(engine)
        if record == NULL:
            discard_records(engine, first)
            return -1
        record[0] = Record(
            handle=handles[position], value=model.value, stamp=stamp + queued, size=model.size,
            next=NULL, next_in_bucket=NULL, lane=lane, allocator=model.allocator,
            waited=model.waited, slot=record.slot, kind=model.kind, state=QUEUED,
        )
        index_add_at(engine, head, record)
        if first == NULL:
            first = record
        else:
            last.next = record
        last = record
        queued += 1
    if queued == 0:
        return 0
    engine.last_stamp = last.stamp
    retain_for(&lane.ref, queued)
    if model.allocator != NULL:
        retain_for(&model.allocator.ref, queued)
    note_user_point(engine, lane, model.value)
    if engine.outstanding == 0:
        notify(engine, BACKLOG)
    count_retired(engine, first, queued)
    queue_push_run(&lane.queue, first, last)
    if queue_first(&lane.queue) == first:
        update_lane_lists(engine, lane)
        wake_waiter(engine)
    return queued


cdef void discard_records(Engine* engine, Record* first) noexcept nogil:
    cdef Record* record
    while first != NULL:
        record = first
        first = record.next
        index_remove(engine, record)
        record_free(engine, record)


cdef inline bint engine_retire_fast(
    Engine* engine, Tracked* tracked, Point point, bint after_given, bint* has_released
) noexcept nogil:
    """Returns False, with nothing retired, if it needs the general path.

    `point.lane` is NULL if there is no point.
    """
    lock()
    cdef bint possible = point.lane == NULL or not point.lane.ended
    if not after_given:
        drop_finished_recordings(engine)
    if tracked.record.kind == CALLBACK:
        possible = possible and (after_given or covers_unrecorded_uses(engine)) and admit(engine, 1)
    else:
        possible = possible and is_usable(engine, tracked)
    if possible:
        if point.lane != NULL:
            note_user_point(engine, point.lane, point.value)
            add_use(engine, tracked, point.lane, point.value)
        elif not after_given:
            note_suspected_uses(engine, tracked)
            cover_unrecorded_uses(engine, tracked)
        begin_pending(engine, tracked)
        wake_waiter(engine)
    has_released[0] = engine.released != NULL
    unlock()
    return possible


# The arguments of one retire on the general path.
cdef struct Retirement:
    Vector objects
    # A fresh keeper for each pool among the objects, in case `end_pool` needs one.
    Vector spare_keepers
    Points* after
    # For a callback, the objects in its `after`. They will hold it until their destroy.
    Vector holders
    uint64_t size  # Replaces the recorded one, unless it is 0.
    bint force


cdef Refusal engine_retire(Engine* engine, Retirement* retirement) noexcept nogil:
    cdef Tracked** objects = <Tracked**>retirement.objects.items
    cdef size_t position, count = retirement.objects.count
    lock()
    if not retirement.after.given:
        drop_finished_recordings(engine)
    cdef Refusal refusal = enter_all(engine, retirement)
    if refusal.why == ACCEPTED:
        for position in range(count):
            # Skip a child that was just retired along with its pool.
            if load_flag(&objects[position].record.state) <= LIVE:
                resize(engine, &objects[position].record, retirement.size)
                await_destroys(engine, objects[position], &retirement.holders)
                commit(engine, objects[position], retirement.after, &retirement.spare_keepers)
        wake_waiter(engine)
    unlock()
    return refusal


cdef Refusal enter_all(Engine* engine, Retirement* retirement) noexcept nogil:
    """Check each object and put the new ones in the index, or else none of them."""
    cdef Tracked** objects = <Tracked**>retirement.objects.items
    cdef Refusal refusal = refuse(ACCEPTED, 0)
    cdef size_t position, entered = 0
    engine.last_visit += 1
    while entered < retirement.objects.count:
        refusal = refuse(check_retirable(engine, objects[entered], retirement), entered)
        if refusal.why != ACCEPTED:
            break
        objects[entered].visit = engine.last_visit
        if objects[entered].record.state == FRESH and objects[entered].record.kind != CALLBACK:
            index_add(engine, &objects[entered].record)
            join_pool(objects[entered])
        entered += 1
    if refusal.why == ACCEPTED:
        refusal = check_points(retirement.after)
    for position in range(retirement.holders.count if refusal.why == ACCEPTED else 0):
        if (<Tracked*>retirement.holders.items[position]).outcome == DETACHED:
            refusal = refuse(OTHER_NOT_USABLE, position)
    for position in range(0 if refusal.why == ACCEPTED else entered):
        if objects[position].record.state == FRESH:
            index_remove(engine, &objects[position].record)
            list_remove(&objects[position].in_pool)
    return refusal


cdef RefusalCause check_retirable(
    Engine* engine, Tracked* tracked, Retirement* retirement
) noexcept nogil:
    cdef Record* record = &tracked.record
    cdef uint8_t state = load_flag(&record.state)
    cdef Match match
    if engine.phase == CLOSED or state > LIVE:
        return NOT_USABLE
    if tracked.visit == engine.last_visit:  # It is listed twice.
        return ALREADY_KNOWN
    if state == FRESH:
        if not admit(engine, 1):
            return TOO_LATE
        match = find(engine, record.handle, record.kind)
        if match.live != NULL or match.pending != NULL:
            return ALREADY_KNOWN
        if is_pool_retired(engine, tracked.pool):
            return POOL_RETIRED
        if not (retirement.after.given or covers_unrecorded_uses(engine)):
            if not kinds.host_only[record.kind]:
                return NO_AFTER
    if record.kind == kinds.swapchain and not retirement.force:
        if lacks_present_fence(engine, tracked, retirement.after):
            return NO_PRESENT_FENCE
    return ACCEPTED


cdef bint lacks_present_fence(Engine* engine, Tracked* tracked, Points* after) noexcept nogil:
    cdef size_t position
    for position in range(tracked.uses.count):
        if tracked.uses.items[position].lane.source == FENCE:
            return False
    if not after.given:
        return tracked.used or uses_recordings(engine) or tracked.record.state == FRESH
    for position in range(after.count):
        if after.items[position].lane.source == FENCE:
            return False
    return after.count > 0


cdef inline void resize(Engine* engine, Record* record, uint64_t size) noexcept nogil:
    if size and record.state == LIVE and is_counted(record):
        engine.live_bytes += size - record.size
    record.size = size or record.size


cdef void commit(Engine* engine, Tracked* tracked, Points* after, Vector* spares) noexcept nogil:
    """Retire one object that has passed the checks. This cannot fail."""
    cdef int kind = tracked.record.kind
    cdef Pool* pool
    if after.given:
        use_points(engine, tracked, after)
    else:
        note_suspected_uses(engine, tracked)
        cover_unrecorded_uses(engine, tracked)
    if kind == kinds.semaphore or kind == kinds.fence:
        claim_lane_of(engine, tracked)
    elif is_pool_kind(kind):
        pool = find_pool(engine, tracked.record.handle, kind)
        if pool != NULL and pool.retired_object == NULL:
            invariant(spares.count > 0)
            spares.count -= 1
            end_pool(engine, tracked, pool, <Tracked*>spares.items[spares.count])
    # These draw no warning of unrecorded uses: the uses of a held object are recorded on its
    # holders, those of a pool on its children, and those of a semaphore or fence on its lane.
    if tracked.was_held or tracked.ends_lane != NULL:
        point_set_clear(engine, &tracked.suspected_uses)
    begin_pending(engine, tracked)


cdef inline void await_destroys(Engine* engine, Tracked* callback, Vector* objects) noexcept nogil:
    """Have each of `objects` hold the callback, so that it runs after their destroys."""
    cdef Tracked* awaited
    cdef size_t position
    for position in range(objects.count):
        awaited = <Tracked*>objects.items[position]
        if load_flag(&awaited.record.state) == WITH_POOL:  # Its pool has taken over its holds.
            awaited = awaited.pool.retired_object
        if awaited.outcome != DESTROYED:
            add_hold(engine, awaited, callback)


cdef inline bint is_pool_kind(int kind) noexcept nogil:
    return kind == kinds.command_pool or kind == kinds.descriptor_pool


cdef void claim_lane_of(Engine* engine, Tracked* tracked) noexcept nogil:
    """If a lane reads this semaphore or fence, link the two, so that the lane ends with it."""
    cdef Record* marker = find(engine, tracked.record.handle, tracked.record.kind).marker
    if marker != NULL and marker.lane.retired_object == NULL and try_retain(&marker.lane.ref):
        tracked.ends_lane = marker.lane
        marker.lane.retired_object = tracked
