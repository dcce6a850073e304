# The engine's part in `close`.

cdef enum:
    FEW_POINTS = 4


cdef void engine_begin_closing(Engine* engine, bint force, size_t late_allowance) noexcept nogil:
    """Enter the CLOSING phase, also from an earlier `close` that left objects behind.

    With `force`, all points count as reached. From now on, other threads may add no more than
    `late_allowance` objects.
    """
    lock()
    cdef bint was_closing = engine.phase == CLOSING
    cdef Link* link = engine.retired.next
    engine.phase = CLOSING
    engine.closer = this_thread()
    engine.late_allowance = late_allowance
    engine.forced |= force
    update_paused(engine)
    while link.item != NULL and not was_closing:
        if (<Tracked*>link.item).outbox != NULL:
            resume(engine, <Tracked*>link.item)
        link = link.next
    link = engine.lanes.next
    while link.item != NULL:
        forget_command_pools(engine, <Lane*>link.item)
        resume_ending(engine, <Lane*>link.item)
        update_lane_lists(engine, <Lane*>link.item)
        link = link.next
    wake_waiter(engine)
    unlock()


cdef void engine_live_objects(Engine* engine, bint only_unused, Vector* found) noexcept nogil:
    """Give new references to the live objects, newest first.

    With `only_unused`, leave out those that have a recorded use or are host-only, and all that
    those or retired objects hold.
    """
    cdef Tracked* tracked
    lock()
    cdef Search covered = search_new(engine, False)
    cdef Link* link = engine.retired.next
    while only_unused and link.item != NULL:
        search_add(&covered, <Tracked*>link.item)
        link = link.next
    link = engine.live.next
    while only_unused and link.item != NULL:
        tracked = <Tracked*>link.item
        link = link.next
        if tracked.used or kinds.host_only[tracked.record.kind]:
            search_add(&covered, tracked)
    while search_next(&covered) != NULL:
        pass
    link = engine.live.previous
    while link.item != NULL:
        tracked = <Tracked*>link.item
        link = link.previous
        if tracked.visit != covered.visit:
            push_reference(found, &tracked.ref)
    unlock()


cdef void engine_viewed_objects(Engine* engine, Vector* found) noexcept nogil:
    """The memory that has a view, live or retired."""
    cdef Link* link
    cdef int is_live
    lock()
    for is_live in range(2):
        link = engine.live.next if is_live else engine.retired.next
        while link.item != NULL:
            if (<Tracked*>link.item).views:
                push_reference(found, &(<Tracked*>link.item).ref)
            link = link.next
    unlock()


cdef bint engine_retire_at_close(
    Engine* engine, Retirement* retirement, Tracked* keeper
) noexcept nogil:
    """Retire the objects, and end open recordings, after the highest point used on each lane.

    All wait for the same points in the same order, so they go in the order given. `keeper` is
    fresh. Returns False if there is no memory.
    """
    cdef PointSet direct = PointSet(items=NULL, count=0, capacity=0)
    cdef bint has_memory = True
    lock()
    while list_first(&engine.known_recordings) != NULL:
        unlist_recording(engine, <Recording*>list_first(&engine.known_recordings))
    if retirement.objects.count or has_open_recording(engine):
        has_memory = find_last_points(engine, &direct, &keeper.uses)
        if has_memory:
            has_memory = retire_after_last_points(engine, retirement, points_in(&direct), keeper)
        else:
            point_set_clear(engine, &keeper.uses)
    point_set_clear(engine, &direct)
    wake_waiter(engine)
    unlock()
    return has_memory


cdef bint find_last_points(Engine* engine, PointSet* direct, PointSet* rest) noexcept nogil:
    """The highest point used on each running lane. Returns False if there is no memory.

    Each object gets the `direct` ones, which are those of the queues and a few more. One keeper
    waits for the `rest` on behalf of all, or the cost would be objects times timelines.
    """
    cdef Link* link = engine.lanes.next
    cdef Lane* lane
    cdef PointSet* points
    direct.capacity = rest.capacity = list_length(&engine.lanes) + 1
    direct.items = <Point*>malloc(direct.capacity * sizeof(Point))
    rest.items = <Point*>malloc(rest.capacity * sizeof(Point))
    if direct.items == NULL or rest.items == NULL:
        return False
    while link.item != NULL:
        lane = <Lane*>link.item
        link = link.next
        if is_running(lane, lane.highest_used) and try_retain(&lane.ref):
            points = direct if lane.source == QUEUE or direct.count < FEW_POINTS else rest
            points.items[points.count] = Point(lane=lane, value=lane.highest_used)
            points.count += 1
    if rest.count == 0:
        point_set_clear(engine, rest)
    return True


cdef bint retire_after_last_points(
    Engine* engine, Retirement* retirement, Points direct, Tracked* keeper
) noexcept nogil:
    cdef bint has_memory = True, needs_keeper = keeper.uses.count > 0
    cdef Recording* recording
    cdef Tracked* tracked
    cdef Link* link = engine.recordings.next
    cdef size_t position
    while needs_keeper and link.item != NULL:
        hold_members(engine, keeper, <Recording*>link.item)
        link = link.next
    while has_open_recording(engine) and has_memory:
        recording = <Recording*>list_first(&engine.recordings)
        has_memory = close_recording(engine, recording, direct)
    for position in range(retirement.objects.count if has_memory and needs_keeper else 0):
        tracked = <Tracked*>retirement.objects.items[position]
        if load_flag(&tracked.record.state) == LIVE:  # First, since a pool retires its children.
            add_hold(engine, keeper, tracked)
    for position in range(retirement.objects.count if has_memory else 0):
        tracked = <Tracked*>retirement.objects.items[position]
        if load_flag(&tracked.record.state) == LIVE:
            point_set_clear(engine, &tracked.uses)
            commit(engine, tracked, &direct, &retirement.spare_keepers)
    if needs_keeper:
        keeper.is_keeper_of_close = True
        begin_pending(engine, keeper)
    return has_memory


cdef void hold_members(Engine* engine, Tracked* keeper, Recording* recording) noexcept nogil:
    cdef Link* link = recording.members.next
    while link.item != NULL:
        add_hold(engine, keeper, <Tracked*>link.item)
        note_if_may_block(engine, <Tracked*>link.item)
        link = link.next


cdef bint engine_stop_waiters(Engine* engine) noexcept nogil:
    """Tell the waiters to exit. Returns True once no other thread is in the way of a destroy.

    After `engine_seal`, True also means that no thread is inside a Vulkan call for this engine.
    """
    lock()
    tell_waiters_to_exit(engine)
    engine.background = False
    cdef bint quiet = engine.running_threads == 0 and engine.destroying == 0
    cdef Link* link = engine.lanes.next
    while quiet and link.item != NULL and not engine.forked:
        quiet = not ((<Lane*>link.item).ended and (<Lane*>link.item).calls)
        link = link.next
    quiet = quiet and (engine.phase != CLOSED or engine.calls == 0)
    quiet = quiet and not is_creating(engine, False)
    unlock()
    if quiet:
        engine_join_waiters(engine)
    return quiet


cdef bint engine_seal(Engine* engine, bint only_if_empty) noexcept nogil:
    """Enter the CLOSED phase, which refuses all further calls. Returns whether it did."""
    lock()
    cdef bint empty = engine.outstanding == 0 and list_first(&engine.live) == NULL
    empty = empty and list_first(&engine.creations) == NULL
    if empty and engine.phase != CLOSED:
        discard_keepers(engine)
    # If objects are left, `block_work` stays: a later `close` may run callbacks, whose retires must
    # wait for it.
    if empty:
        point_set_clear(engine, &engine.block_work)
    if empty or not only_if_empty:
        engine.phase = CLOSED
        tell_waiters_to_exit(engine)
        update_paused(engine)
    unlock()
    return empty or not only_if_empty


cdef void discard_keepers(Engine* engine) noexcept nogil:
    """Finish the keepers that still wait for a point. With no object left, they keep nothing."""
    cdef Link* link = engine.lanes.next
    cdef bint was_forced = engine.forced
    cdef Lane* lane
    engine.forced = True
    while link.item != NULL:
        update_lane_lists(engine, <Lane*>link.item)
        link = link.next
    while list_first(&engine.ready) != NULL:
        lane = <Lane*>list_first(&engine.ready)
        run_lane(engine, lane, MOVE_ONLY, NEVER)
    engine.forced = was_forced
