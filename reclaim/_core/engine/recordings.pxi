# Work that is being recorded has no point yet. What is retired meanwhile is pinned until it has.
#
# A retire must cost the same however many recordings are open. So they are listed oldest first, and
# a pinned object is a member of the newest one only: it waits for that one and for all before it.
# A recording that ends gives its points to its members, and passes them on to the one before it.
#
# A block is a recording in a `with` statement. Its work also counts for whatever is retired after
# its end, so the members of newer recordings all need its points. They inherit them when their own
# recording ends, so the end of a block visits only its own members.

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
    """`end` must last as long as the recording. `is_unused` is the user's word that `NOW` is."""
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
    """`submitted.lane` is NULL if nothing was. Returns False if there is no memory."""
    cdef Points end = Points(items=&submitted, count=submitted.lane != NULL, given=True)
    lock()
    cdef bint ended = close_recording(engine, block, end)
    wake_waiter(engine)
    unlock()
    return ended


cdef bint engine_end_block_at_queues(Engine* engine, Recording* block) noexcept nogil:
    """Its work is all that the queues have submitted. Returns False if there is no memory."""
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
    """So that `close` waits for them, even if nothing is retired meanwhile."""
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
    """For what was retired after a newer recording began, or will be. False without memory."""
    cdef Recording* newer = <Recording*>ending.in_engine.next.item
    if newer != NULL:
        if not point_set_add_all(engine, &newer.inherited, points_in(&ending.inherited)):
            return False
    if ending.is_block:
        if newer != NULL and not point_set_add_all(engine, &newer.inherited, end):
            return False
        return point_set_add_all(engine, &engine.block_work, end)
    while newer != NULL:  # Not inherited, since later members must not wait for these.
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
    """Make it wait for the frames and blocks that have ended, and are still in flight."""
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
    """Uses that `heir` inherits may have no point yet: in a recording, or a submit under way."""
    cdef Link* link = engine.submits.next
    if in_recording:
        join_open_recordings(engine, target)
        await_recorded_work(engine, target)  # The points that it would have inherited are among it.
    while link.item != NULL:
        pin(<Pins*>link.item, target)
        link = link.next


cdef void engine_open_recordings(Engine* engine, Vector* found) noexcept nogil:
    """Oldest first."""
    lock()
    cdef Link* link = engine.recordings.next
    while link.item != NULL:
        push_reference(found, &(<Recording*>link.item).ref)
        link = link.next
    unlock()
