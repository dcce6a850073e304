# A recording stands for commands that are being recorded, and so have no point yet. An object that
# is retired with no `after` meanwhile may be used by them. So it is pinned until the recording
# ends, and then waits for the recording's points.
#
# A retire must cost the same however many recordings are open. So they are listed oldest first, and
# a pinned object is a member of the newest one only, which means that it waits for that one and all
# older ones. A recording that ends gives its points to its members, and moves those members to the
# next older recording, or unpins them if there is none.
#
# A block is a recording in a `with` statement. Its work also counts for whatever is retired after
# its end, so the members of all newer recordings need its points too. They get them through
# `inherited` when their own recording ends, so the end of a block visits only its own members.

cdef inline bint has_open_recording(Engine* engine) noexcept nogil:
    return list_first(&engine.recordings) != NULL


cdef Refusal engine_begin_recording(Engine* engine, Recording* recording) noexcept nogil:
    lock()
    cdef Refusal refusal = check_points(&recording.known)
    if engine.phase == CLOSED:
        refusal = refuse(TOO_LATE, 0)
    elif refusal.why == ACCEPTED:
        note_user_points(engine, &recording.known)
        open_recording(engine, recording, NULL)
    unlock()
    return refusal


cdef void open_recording(Engine* engine, Recording* recording, Recording* outer) noexcept nogil:
    """With `outer`, it counts as open since that one began, and so covers its members too."""
    cdef Link* following = &engine.known_recordings if recording.known.given else &engine.recordings
    recording.stamp = next_stamp(engine)
    if outer != NULL:
        following, recording.stamp = &outer.in_engine, outer.stamp
    list_init(&recording.members)
    list_append(following, &recording.in_engine, recording)
    retain(&recording.ref)
    store_flag(&recording.is_open, True)


cdef bint engine_begin_block(Engine* engine, Recording* block, Recording* outer) noexcept nogil:
    """Open `block`, or make an open recording one. False if `close` has begun."""
    lock()
    cdef bint allowed = engine.phase == OPEN
    if allowed:
        if not block.is_open:
            open_recording(engine, block, outer if outer != NULL and outer.is_open else NULL)
        block.is_block = engine.has_had_block = True
    unlock()
    return allowed


cdef Refusal engine_end_recording(
    Engine* engine, Recording* recording, Points* end, bint is_unused
) noexcept nogil:
    """End a recording at the points in `end`, which must stay valid for as long as it does.

    `is_unused` is True if the user ended it with `NOW`, and so says that the GPU is not using its
    members.
    """
    lock()
    cdef Refusal refusal = check_points(end)
    if refusal.why == ACCEPTED:
        note_user_points(engine, end)
        if is_unused and recording.is_open:
            forget_suspected_uses(engine, recording)
        if recording.known.given:
            recording.last = end[0]
        elif not close_recording(engine, recording, end[0]):
            refusal = refuse(NO_MEMORY, 0)
        drop_finished_recordings(engine)
        wake_waiter(engine)
    unlock()
    return refusal


cdef bint engine_end_block(Engine* engine, Recording* block, Point submitted) noexcept nogil:
    """End a block at the point of its submit.

    `submitted.lane` is NULL if it made none. Returns False if there is no memory.
    """
    cdef Points end = Points(items=&submitted, count=submitted.lane != NULL, given=True)
    lock()
    cdef bint ended = close_recording(engine, block, end)
    wake_waiter(engine)
    unlock()
    return ended


cdef bint engine_end_block_at_queues(Engine* engine, Recording* block) noexcept nogil:
    """End a block at the latest point of every queue. Returns False if there is no memory."""
    cdef PointSet submitted = PointSet(items=NULL, count=0, capacity=0)
    cdef bint ended = True
    cdef Lane* lane
    lock()
    cdef Link* link = engine.queues.next
    while link.item != NULL and ended:
        lane = <Lane*>link.item
        link = link.next
        if is_running(lane, lane.highest_used):
            ended = point_set_add(engine, &submitted, lane, lane.highest_used)
    ended = ended and close_recording(engine, block, points_in(&submitted))
    point_set_clear(engine, &submitted)
    wake_waiter(engine)
    unlock()
    return ended


cdef void note_user_points(Engine* engine, Points* points) noexcept nogil:
    """Have `close` wait for these points, even if no object is retired for them."""
    cdef size_t position
    for position in range(points.count):
        note_user_point(engine, points.items[position].lane, points.items[position].value)


cdef bint close_recording(Engine* engine, Recording* recording, Points end) noexcept nogil:
    """Without memory it returns False, and the recording stays open."""
    if not recording.is_open:
        return True
    cdef Recording* older = <Recording*>recording.in_engine.previous.item
    if not pass_points_on(engine, recording, end):
        return False
    give_points(engine, recording, points_in(&recording.inherited))
    give_points(engine, recording, end)
    point_set_clear(engine, &recording.inherited)
    if older != NULL:
        list_append_all(&older.members, &recording.members)
    unlist_recording(engine, recording)
    cdef Tracked* member = <Tracked*>list_first(&recording.members)
    while member != NULL:
        list_remove(&member.in_recording)
        unpin(engine, member)
        member = <Tracked*>list_first(&recording.members)
    return True


cdef bint pass_points_on(Engine* engine, Recording* ending, Points end) noexcept nogil:
    """Pass the points of an ending recording to the newer ones, whose members also wait for it.

    The points of a block are kept for future retires too. Returns False if there is no memory.
    """
    cdef Recording* newer = <Recording*>ending.in_engine.next.item
    if newer != NULL:
        if not point_set_add_all(engine, &newer.inherited, points_in(&ending.inherited)):
            return False
    if ending.is_block:
        if newer != NULL and not point_set_add_all(engine, &newer.inherited, end):
            return False
        return point_set_add_all(engine, &engine.block_work, end)
    # Only the present members get these points. In `inherited` they would also reach objects that
    # are retired later.
    while newer != NULL:
        give_points(engine, newer, end)
        newer = <Recording*>newer.in_engine.next.item
    return True


cdef void give_points(Engine* engine, Recording* recording, Points points) noexcept nogil:
    cdef Link* link = recording.members.next
    while link.item != NULL and points.count:
        if not kinds.host_only[(<Record*>link.item).kind]:
            use_points(engine, <Tracked*>link.item, &points)
        link = link.next


cdef void unlist_recording(Engine* engine, Recording* recording) noexcept nogil:
    list_remove(&recording.in_engine)
    store_flag(&recording.is_open, False)
    release(engine, &recording.ref)


cdef inline void drop_finished_recordings(Engine* engine) noexcept nogil:
    cdef Link* link = engine.known_recordings.next
    cdef Recording* recording
    while link.item != NULL:
        recording = <Recording*>link.item
        link = link.next
        if recording.last.given and are_all_seen(&recording.last):
            unlist_recording(engine, recording)


cdef bint are_all_seen(Points* points) noexcept nogil:
    cdef size_t position
    for position in range(points.count):
        if points.items[position].value > points.items[position].lane.completed:
            return False
    return True


cdef inline void join_open_recordings(Engine* engine, Tracked* tracked) noexcept nogil:
    cdef Recording* newest = <Recording*>engine.recordings.previous.item
    if newest != NULL:
        tracked.pins += not listed(&tracked.in_recording)
        list_remove(&tracked.in_recording)
        list_append(&newest.members, &tracked.in_recording, tracked)


cdef inline void await_recorded_work(Engine* engine, Tracked* tracked) noexcept nogil:
    """Make it wait for the `known` points of recordings, and for the submits of ended blocks."""
    cdef Link* link = engine.known_recordings.next
    cdef uint32_t position
    cdef Point point
    while link.item != NULL:
        use_points(engine, tracked, &(<Recording*>link.item).known)
        link = link.next
    for position in range(engine.block_work.count):
        point = engine.block_work.items[position]
        if is_running(point.lane, point.value):
            add_use(engine, tracked, point.lane, point.value)


cdef void await_coming_points(Engine* engine, Tracked* target, bint in_recording) noexcept nogil:
    """Pin `target` for uses that have no point yet.

    Those are the submits under way, and with `in_recording` also the open recordings.
    """
    cdef Link* link = engine.submits.next
    if in_recording:
        join_open_recordings(engine, target)
        await_recorded_work(engine, target)  # This covers the points in `Recording.inherited`.
    while link.item != NULL:
        pin(<Pins*>link.item, target)
        link = link.next


cdef void engine_open_recordings(Engine* engine, Vector* found) noexcept nogil:
    """Give new references to the open recordings, oldest first."""
    lock()
    cdef Link* link = engine.recordings.next
    while link.item != NULL:
        push_reference(found, &(<Recording*>link.item).ref)
        link = link.next
    unlock()
