# Work that is being recorded has no point yet. What is retired meanwhile is pinned until it has.

cdef inline bint has_open_recording(Engine* engine) noexcept nogil:
    return list_first(&engine.recordings) != NULL


cdef Refusal engine_begin_recording(Engine* engine, Recording* recording) noexcept nogil:
    lock()
    cdef Refusal refusal = check_points(&recording.known)
    if engine.phase == CLOSED:
        refusal = refuse(TOO_LATE, 0)
    elif refusal.why == NO_OBJECTION:
        mark_all_tagged(engine, &recording.known)
        retain(&recording.ref)
        list_append(&engine.recordings, &recording.pins.in_engine, recording)
    unlock()
    return refusal


cdef Refusal engine_end_recording(Engine* engine, Recording* recording, Points* end) noexcept nogil:
    """`end` must last as long as the recording."""
    lock()
    cdef Refusal refusal = check_points(end)
    if refusal.why == NO_OBJECTION:
        mark_all_tagged(engine, end)
        if recording.known.given:
            recording.last = end[0]
        else:
            close_recording(engine, recording, end)
            dispatch(engine)
        drop_finished_recordings(engine)
    unlock()
    return refusal


cdef void mark_all_tagged(Engine* engine, Points* points) noexcept nogil:
    """So that `close` waits for them, even if nothing is retired meanwhile."""
    cdef size_t position
    for position in range(points.count):
        mark_tagged(engine, points.items[position].lane, points.items[position].value)


cdef void close_recording(Engine* engine, Recording* recording, Points* end) noexcept nogil:
    cdef Tracked* member
    cdef size_t position
    if not listed(&recording.pins.in_engine):
        return
    list_remove(&recording.pins.in_engine)
    for position in range(recording.pins.members.count):
        member = <Tracked*>recording.pins.members.items[position]
        use_points(engine, member, end)
        member.recordings -= 1
        unpin(engine, member)
    vector_clear(&recording.pins.members)
    release(engine, &recording.ref)


cdef void drop_finished_recordings(Engine* engine) noexcept nogil:
    cdef Link* link = engine.recordings.next
    cdef Recording* recording
    while link.item != NULL:
        recording = <Recording*>link.item
        link = link.next
        if recording.last.given and are_all_seen(&recording.last):
            close_recording(engine, recording, &recording.last)


cdef bint are_all_seen(Points* points) noexcept nogil:
    cdef size_t position
    for position in range(points.count):
        if points.items[position].value > points.items[position].lane.completed:
            return False
    return True


cdef void join_open_recordings(Engine* engine, Tracked* tracked) noexcept nogil:
    cdef Link* link = engine.recordings.next
    cdef Recording* recording
    while link.item != NULL:
        recording = <Recording*>link.item
        link = link.next
        if recording.known.given:
            use_points(engine, tracked, &recording.known)
        else:
            tracked.recordings += 1
            pin(&recording.pins, tracked)


cdef void await_coming_points(Engine* engine, Tracked* heir, bint in_recording) noexcept nogil:
    """Uses that `heir` inherits may have no point yet: in a recording, or a submit under way."""
    cdef Link* link = engine.submits.next
    if in_recording:
        join_open_recordings(engine, heir)
    while link.item != NULL:
        pin(<Pins*>link.item, heir)
        link = link.next


cdef inline void pin(Pins* pins, Tracked* tracked) noexcept nogil:
    """A pinned record is never finished, so the list needs no reference to it."""
    tracked.pins += 1
    vector_push(&pins.members, tracked)


cdef inline void unpin(Engine* engine, Tracked* tracked) noexcept nogil:
    invariant(tracked.pins > 0)
    tracked.pins -= 1
    resume(engine, tracked)
