# Live objects: tracking them, and recording their uses and holds.

# What the index has for a handle.
cdef struct Found:
    # A new reference to a live Resource, or else the retired one. NULL if there is none, as for a
    # bare record.
    PyObject* resource
    size_t live_count
    int pending_kind  # ANY_KIND if nothing is pending.

cdef struct TrackedStatus:
    Outcome outcome
    bint is_live
    bint is_pinned  # For another reason than a view.
    bint is_viewed
    # Retired, but its destroy has not begun, so the driver cannot have reused its handle.
    bint is_waiting


cdef inline Refusal refuse(RefusalCause why, size_t position) noexcept nogil:
    return Refusal(why=why, position=position)


cdef inline bint is_usable(Engine* engine, Tracked* tracked) noexcept nogil:
    return engine.phase != CLOSED and load_flag(&tracked.record.state) == LIVE


cdef Refusal check_usable(Engine* engine, Vector* objects, Recording* block) noexcept nogil:
    """Refuse unless each object is live, or is one that the caller's `block` may still use."""
    cdef size_t position
    cdef Tracked* tracked
    for position in range(objects.count):
        tracked = <Tracked*>objects.items[position]
        if is_usable(engine, tracked):
            continue
        if block == NULL or engine.phase == CLOSED or not may_be_used(engine, tracked, block):
            return refuse(OTHER_NOT_USABLE, position)
    return refuse(ACCEPTED, 0)


cdef Refusal check_points(Points* points) noexcept nogil:
    cdef size_t position
    cdef Point point
    for position in range(points.count):
        point = points.items[position]
        if point.lane.ended and point.value > point.lane.completed:
            return refuse(BEYOND_END, position)
    return refuse(ACCEPTED, 0)


cdef inline void tracked_init(
    Tracked* tracked, PyObject* wrapper, uint64_t handle, int kind
) noexcept nogil:
    """Needs no lock: the engine does not know it yet."""
    record_init(&tracked.record, handle, kind, FRESH, NO_SLOT)
    tracked.ref.target = wrapper
    list_init(&tracked.holds)
    list_init(&tracked.holders)
    list_init(&tracked.waits)


cdef inline Refusal engine_track(
    Engine* engine, Tracked* tracked, Vector* held, bint is_created, Recording* block,
    bint* has_released,
) noexcept nogil:
    """Make a fresh record live, as the holder of `held`.

    `is_created` is True if `create` made the object. `close` waits for that call, which has also
    pinned `held`, so neither is checked again.
    """
    cdef size_t position
    cdef Refusal refusal = refuse(ACCEPTED, 0)
    lock()
    if not is_created:
        refusal = check_usable(engine, held, block)
        if not (engine.phase != CLOSED if tracked.internal else admit(engine, 1)):
            refusal = refuse(TOO_LATE, 0)
    if refusal.why != TOO_LATE and is_pool_retired(engine, tracked.pool):
        refusal = refuse(POOL_RETIRED, 0)
    if refusal.why == ACCEPTED:
        tracked.record.state = LIVE
        tracked.submits_before = engine.submits_made
        retain(&tracked.ref)
        list_append(&engine.live, &tracked.in_engine, tracked)
        index_add(engine, &tracked.record)
        join_pool(tracked)
        if is_counted(&tracked.record):
            count_live(engine, &tracked.record, 1)
        for position in range(held.count):
            add_hold(engine, tracked, <Tracked*>held.items[position])
            note_if_may_block(engine, <Tracked*>held.items[position])
    has_released[0] = engine.released != NULL
    unlock()
    return refusal


cdef inline PyObject* wrapper_of(Record* record) noexcept nogil:
    if record == NULL or tracked_of(record) == NULL:
        return NULL
    return (<Tracked*>record).ref.target


cdef Found engine_find(Engine* engine, uint64_t handle, int kind) noexcept nogil:
    lock()
    cdef Match match = find(engine, handle, kind)
    cdef Found found = Found(
        resource=wrapper_of(<Record*>match.live if match.live != NULL else match.pending),
        live_count=match.live_count,
        pending_kind=ANY_KIND if match.pending == NULL else match.pending.kind,
    )
    Py_XINCREF(found.resource)
    unlock()
    return found


cdef PyObject* engine_find_as_other_kind(Engine* engine, uint64_t handle, int kind) noexcept nogil:
    """A new reference to a live Resource with this handle value and another kind, or NULL."""
    lock()
    cdef PyObject* other = wrapper_of(<Record*>find(engine, handle, kind).live_as_other_kind)
    Py_XINCREF(other)
    unlock()
    return other


cdef PyObject* engine_find_lane(Engine* engine, uint64_t semaphore) noexcept nogil:
    """A new reference to the LaneRef of this semaphore, or NULL."""
    lock()
    cdef Record* marker = find(engine, semaphore, kinds.semaphore).marker
    cdef PyObject* lane = NULL
    if marker != NULL and try_reference(marker.lane.ref.target):
        lane = marker.lane.ref.target
    unlock()
    return lane


cdef inline TrackedStatus engine_tracked_status(Tracked* tracked) noexcept nogil:
    lock()
    cdef uint8_t state = load_flag(&tracked.record.state)
    cdef TrackedStatus status = TrackedStatus(
        outcome=tracked.outcome,
        is_live=state == LIVE,
        is_pinned=tracked.pins > tracked.views,
        is_viewed=tracked.views > 0,
        is_waiting=LIVE < state < DYING and tracked.outcome == UNDECIDED,
    )
    unlock()
    return status


cdef Refusal engine_use(Engine* engine, Tracked* tracked, Points* after) noexcept nogil:
    """Record the uses that a retire with this `after` would wait for."""
    lock()
    cdef Refusal refusal = check_points(after)
    if not after.given:
        drop_finished_recordings(engine)
    if not is_usable(engine, tracked):
        refusal = refuse(NOT_USABLE, 0)
    elif after.given and refusal.why == ACCEPTED:
        use_points(engine, tracked, after)
    elif not after.given and (tracked.used or covers_unrecorded_uses(engine)):
        cover_unrecorded_uses(engine, tracked)
    elif not after.given:
        refusal = refuse(NO_AFTER, 0)
    unlock()
    return refusal


cdef Refusal engine_hold(
    Engine* engine, Tracked* holder, Vector* held, Recording* block
) noexcept nogil:
    cdef size_t position = 0
    lock()
    cdef Refusal refusal = check_usable(engine, held, block)
    if not is_usable(engine, holder):
        refusal = refuse(NOT_USABLE, 0)
    while refusal.why == ACCEPTED and position < held.count:
        if leads_to(engine, <Tracked*>held.items[position], holder):
            refusal = refuse(CYCLE, position)
        position += 1
    for position in range(held.count if refusal.why == ACCEPTED else 0):
        add_hold(engine, holder, <Tracked*>held.items[position])
        note_if_may_block(engine, <Tracked*>held.items[position])
    unlock()
    return refusal


cdef bint engine_clear_holds(Engine* engine, Tracked* holder, Tracked* keeper) noexcept nogil:
    """Move all holds to the fresh `keeper`, which goes when the holder's uses so far are done."""
    lock()
    cdef bint usable = is_usable(engine, holder)
    if usable and is_holder(holder):
        pass_holds_to_keeper(engine, holder, keeper)
        retire_keeper(engine, keeper)
    unlock()
    return usable


cdef Refusal engine_drop_holds(
    Engine* engine, Tracked* holder, Vector* held, Tracked* keeper
) noexcept nogil:
    """`engine_clear_holds` for the holds on `held`: all of them, or none."""
    cdef Refusal refusal = refuse(ACCEPTED, 0)
    cdef size_t position
    cdef Hold* hold
    lock()
    for position in range(held.count):
        if find_hold(holder, <Tracked*>held.items[position]) == NULL:
            refusal = refuse(NOT_HELD, position)
    if not is_usable(engine, holder):
        refusal = refuse(NOT_USABLE, 0)
    if refusal.why == ACCEPTED and held.count:
        inherit_uses(engine, keeper, holder)
        for position in range(held.count):
            hold = find_hold(holder, <Tracked*>held.items[position])
            if hold != NULL:  # NULL if `held` lists the object twice.
                move_hold(engine, hold, keeper)
        retire_keeper(engine, keeper)
    unlock()
    return refusal


cdef void retire_keeper(Engine* engine, Tracked* keeper) noexcept nogil:
    """Retire a keeper as if with no `after`, so that its holds also outlast unrecorded uses."""
    if is_holder(keeper):
        drop_finished_recordings(engine)
        cover_unrecorded_uses(engine, keeper)
    begin_pending(engine, keeper)
    wake_waiter(engine)


cdef RefusalCause engine_detach(Engine* engine, Tracked* tracked) noexcept nogil:
    """Give a live object back to the user.

    Its record stays as a keeper of what it holds. This also works after a `close` that left the
    object alive.
    """
    cdef RefusalCause cause = ACCEPTED
    lock()
    if load_flag(&tracked.record.state) != LIVE or engine.forked:
        cause = NOT_USABLE
    elif engine.phase != CLOSED and holds_a_callback(tracked):
        cause = AWAITED
    elif tracked.views:
        cause = VIEWED
    else:
        if is_counted(&tracked.record):
            count_live(engine, &tracked.record, -1)
        become_keeper(engine, tracked, DETACHED)
        retire_keeper(engine, tracked)
        notify(engine, PROGRESS)
    unlock()
    return cause
