# Uses that the user did not record. An object that is retired with no `after` waits for the
# recordings and blocks, and with `assume_in_use` also for all that the queues have submitted. If it
# still comes due while a submit that may use it is running, a warning is logged, once for each
# engine.

cdef inline bint assumes_use(Engine* engine) noexcept nogil:
    """Whether `assume_in_use` applies.

    It does not if there are timelines but no Queue, because such a program makes its submits where
    the engine cannot see them.
    """
    return engine.assume_in_use and (list_first(&engine.queues) != NULL or engine.lanes_made == 0)


cdef inline bint uses_recordings(Engine* engine) noexcept nogil:
    """Whether recordings say what a retire with no `after` waits for.

    This stays True after the first block. Otherwise the same retire would succeed or fail depending
    on how fast the GPU is.
    """
    if engine.has_had_block or has_open_recording(engine):
        return True
    return list_first(&engine.known_recordings) != NULL


cdef inline bint covers_unrecorded_uses(Engine* engine) noexcept nogil:
    return uses_recordings(engine) or assumes_use(engine)


cdef bint engine_covers_unrecorded_uses(Engine* engine) noexcept nogil:
    lock()
    drop_finished_recordings(engine)
    cdef bint covers = covers_unrecorded_uses(engine)
    unlock()
    return covers


cdef inline void cover_unrecorded_uses(Engine* engine, Tracked* tracked) noexcept nogil:
    """Give an object the pins and points that stand in for a missing `after`."""
    cdef Link* link = engine.queues.next
    cdef Lane* lane
    join_open_recordings(engine, tracked)
    if kinds.host_only[tracked.record.kind]:
        return
    await_recorded_work(engine, tracked)
    if not engine.assume_in_use:
        return
    while link.item != NULL:
        lane = <Lane*>link.item
        link = link.next
        if is_running(lane, lane.highest_used):
            add_use(engine, tracked, lane, lane.highest_used)
    await_coming_points(engine, tracked, False)


cdef inline void note_suspected_uses(Engine* engine, Tracked* tracked) noexcept nogil:
    """Note the running submits that may use an object that is retired with no `after`.

    Call it before `cover_unrecorded_uses` adds points and pins. A retire must not read a counter,
    so whether those submits really are still running is checked when the object is due.
    """
    cdef Link* link = engine.queues.next
    cdef int kind = tracked.record.kind
    cdef Lane* lane
    if tracked.used or tracked.was_held or tracked.pins > tracked.views:
        return
    if engine.warning == WARNING_OUT or engine.assume_in_use:
        return
    if kind == CALLBACK or kinds.host_only[kind]:
        return
    if tracked.pool != NULL and tracked.pool.cannot_free and not is_holder(tracked):
        return  # This set is never freed, and it keeps nothing else alive.
    while link.item != NULL:
        lane = <Lane*>link.item
        link = link.next
        if lane.last_submit_number <= tracked.submits_before:
            continue
        if is_running(lane, lane.last_submit_value):
            point_set_add(engine, &tracked.suspected_uses, lane, lane.last_submit_value)


cdef void forget_suspected_uses(Engine* engine, Recording* recording) noexcept nogil:
    cdef Link* link = recording.members.next
    while link.item != NULL:
        point_set_clear(engine, &(<Tracked*>link.item).suspected_uses)
        link = link.next


cdef void check_suspected_uses(Engine* engine, Tracked* tracked) noexcept nogil:
    """If a suspected submit is still running, pin the object until the warning has been logged.

    The warning must come first because the destroy may crash the process. This releases the lock to
    read counters.
    """
    cdef PointSet suspected = tracked.suspected_uses
    cdef bint running = False
    cdef uint32_t position
    cdef Point use
    memset(&tracked.suspected_uses, 0, sizeof(PointSet))
    engine.steps += 1
    tracked.pins += 1
    for position in range(suspected.count):
        use = suspected.items[position]
        if use.value > use.lane.completed and engine.warning == NO_WARNING:
            read_counter(engine, use.lane)
        running |= not reached(engine, use.lane, use.value)
    point_set_clear(engine, &suspected)
    tracked.pins -= 1
    if not running or engine.warning == WARNING_OUT or tracked.outcome != UNDECIDED:
        return
    pin(&engine.kept_for_warning, tracked)
    if engine.warning == NO_WARNING:
        engine.warning, engine.to_warn_of = WARNING_DUE, tracked
        notify(engine, TROUBLE)


cdef Tracked* engine_begin_warning(Engine* engine) noexcept nogil:
    """The object to warn of, or NULL. If there is one, `engine_end_warning` must follow."""
    lock()
    cdef Tracked* tracked = engine.to_warn_of
    engine.to_warn_of = NULL
    unlock()
    return tracked


cdef void engine_end_warning(Engine* engine) noexcept nogil:
    lock()
    engine.warning = WARNING_OUT
    unpin_all(engine, &engine.kept_for_warning.members)
    vector_clear(&engine.kept_for_warning.members)
    wake_waiter(engine)
    unlock()
