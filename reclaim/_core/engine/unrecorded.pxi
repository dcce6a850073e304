# Uses that nobody recorded. What is retired with no `after` waits for the open recordings, and with
# `assume_in_use` for the queues. Without that, one object that goes under running work is reported.

cdef inline bint assumes_use(Engine* engine) noexcept nogil:
    """Not with timelines and no queue: that is a program whose submits we never see."""
    return engine.assume_in_use and (list_first(&engine.queues) != NULL or engine.lanes_made == 0)


cdef inline bint covers_unrecorded_uses(Engine* engine) noexcept nogil:
    return has_open_recording(engine) or assumes_use(engine)


cdef bint engine_covers_unrecorded_uses(Engine* engine) noexcept nogil:
    lock()
    drop_finished_recordings(engine)
    cdef bint covers = covers_unrecorded_uses(engine)
    unlock()
    return covers


cdef inline void cover_unrecorded_uses(Engine* engine, Tracked* tracked) noexcept nogil:
    if not kinds.host_only[tracked.record.kind]:
        join_open_recordings(engine, tracked)
        assume_use(engine, tracked)


cdef inline void assume_use(Engine* engine, Tracked* tracked) noexcept nogil:
    cdef Link* link = engine.queues.next
    cdef Lane* lane
    if not engine.assume_in_use:
        return
    while link.item != NULL:
        lane = <Lane*>link.item
        link = link.next
        if lane.highest_used > lane.completed and not lane.ended:
            add_use(engine, tracked, lane, lane.highest_used)
    await_coming_points(engine, tracked, False)


cdef inline void note_doubt(Engine* engine, Tracked* tracked) noexcept nogil:
    """For a retire with no `after`. That may read no counter, so the verdict comes later."""
    cdef Link* link = engine.queues.next
    cdef Lane* latest = NULL
    cdef Lane* lane
    if tracked.used or tracked.was_held or tracked.pins or tracked.ends_lane != NULL:
        return
    if engine.has_warned or tracked.record.state != LIVE or kinds.host_only[tracked.record.kind]:
        return
    while link.item != NULL:
        lane = <Lane*>link.item
        link = link.next
        if lane.last_submit > tracked.submits_before and lane.highest_used > lane.completed:
            latest = lane if latest == NULL or lane.last_submit > latest.last_submit else latest
    if tracked.pool != NULL and tracked.pool.cannot_free and not is_holder(tracked):
        return  # Nothing is destroyed.
    if latest != NULL:
        retain(&latest.ref)
        tracked.doubt = Use(lane=latest, value=latest.highest_used)


cdef void resolve_doubt(Engine* engine, Tracked* tracked) noexcept nogil:
    """If that submit is still running, keep the object until the warning is out.

    Its destroy may well crash the process. Gives up the lock for a read.
    """
    cdef Use doubt = tracked.doubt
    tracked.doubt.lane = NULL
    engine.steps += 1
    tracked.pins += 1
    if doubt.value > doubt.lane.completed and not engine.has_warned:
        read_counter(engine, doubt.lane)
    if engine.has_warned or reached(engine, doubt.lane, doubt.value) or tracked.fate != UNDECIDED:
        tracked.pins -= 1
    else:
        engine.has_warned, engine.to_warn_of = True, tracked
        ring(engine, TROUBLE)
    release(engine, &doubt.lane.ref)


cdef Tracked* engine_begin_warning(Engine* engine) noexcept nogil:
    """The object to warn of, or NULL. If there is one, `engine_end_warning` must follow."""
    lock()
    cdef Tracked* tracked = engine.to_warn_of
    engine.to_warn_of = NULL
    unlock()
    return tracked


cdef void engine_end_warning(Engine* engine, Tracked* tracked) noexcept nogil:
    lock()
    unpin(engine, tracked)
    dispatch(engine)
    unlock()
