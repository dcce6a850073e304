# Two things that keep a tracked object besides its own point. A use is a further point to wait for.
# A hold says that one object, the holder, must be destroyed before another, as an image view before
# its image. Holds form a graph without cycles.

# A walk over the graph of holds. It marks the records themselves, so it needs no memory.
cdef struct Search:
    Tracked* stack
    Link* edge
    uint64_t visit
    bint upward  # True to go from an object to its holders, False to go to what it holds.


cdef inline void mark_used(Lane* lane, uint64_t value) noexcept nogil:
    lane.highest_used = max(lane.highest_used, value)


cdef inline void note_user_point(Engine* engine, Lane* lane, uint64_t value) noexcept nogil:
    """Note a point that the user has passed in, so that `close` waits for it."""
    engine.has_direct_submit_points |= lane.app_submits_directly
    mark_used(lane, value)


cdef void add_use(Engine* engine, Tracked* tracked, Lane* lane, uint64_t value) noexcept nogil:
    """Make `tracked` wait for the point. Without memory for that, it is pinned for good."""
    tracked.used = True
    if not point_set_add(engine, &tracked.uses, lane, value):
        tracked.pins += 1


cdef void use_points(Engine* engine, Tracked* tracked, Points* points) noexcept nogil:
    cdef size_t position
    for position in range(points.count):
        note_user_point(engine, points.items[position].lane, points.items[position].value)
        add_use(engine, tracked, points.items[position].lane, points.items[position].value)


cdef void copy_uses(Engine* engine, Tracked* tracked, Tracked* source) noexcept nogil:
    cdef uint32_t position
    cdef Point use
    if load_flag(&source.record.state) == QUEUED:
        add_use(engine, tracked, source.record.lane, source.record.value)
    for position in range(source.uses.count):
        use = source.uses.items[position]
        add_use(engine, tracked, use.lane, use.value)


cdef void inherit_uses(Engine* engine, Tracked* target, Tracked* source) noexcept nogil:
    """Make `target` wait for the uses of `source` so far, including those of its holders."""
    cdef Search holders = search_new(engine, True)
    cdef bint in_recording = False
    search_add(&holders, source)
    while source != NULL:
        copy_uses(engine, target, source)
        in_recording |= listed(&source.in_recording)
        source = search_next(&holders)
    await_coming_points(engine, target, in_recording)


cdef inline bint is_held(Tracked* tracked) noexcept nogil:
    return list_first(&tracked.holders) != NULL


cdef inline bint is_kept(Tracked* tracked) noexcept nogil:
    return is_held(tracked) or tracked.pins > 0 or tracked.uses.count > 0


cdef inline bint is_holder(Tracked* tracked) noexcept nogil:
    return list_first(&tracked.holds) != NULL


cdef Hold* find_hold(Tracked* holder, Tracked* held) noexcept nogil:
    # A hold is in both lists, so walking them side by side costs only the shorter.
    cdef Link* down = holder.holds.next
    cdef Link* up = held.holders.next
    while down.item != NULL and up.item != NULL:
        if (<Hold*>down.item).held == held:
            return <Hold*>down.item
        if (<Hold*>up.item).holder == holder:
            return <Hold*>up.item
        down = down.next
        up = up.next
    return NULL


cdef void add_hold(Engine* engine, Tracked* holder, Tracked* held) noexcept nogil:
    cdef Hold* hold
    if find_hold(holder, held) != NULL:
        return
    held.was_held = True
    hold = <Hold*>malloc(sizeof(Hold))
    if hold == NULL:
        held.pins += 1
        return
    hold.holder = holder
    hold.held = held
    list_append(&holder.holds, &hold.in_holds, hold)
    list_append(&held.holders, &hold.in_holders, hold)
    count_hold(engine, hold, 1)


cdef void drop_hold(Engine* engine, Hold* hold) noexcept nogil:
    cdef Tracked* held = hold.held
    count_hold(engine, hold, -1)
    list_remove(&hold.in_holds)
    list_remove(&hold.in_holders)
    free(hold)
    resume(engine, held)


cdef void move_hold(Engine* engine, Hold* hold, Tracked* keeper) noexcept nogil:
    invariant(not is_kept_by_application(keeper))
    count_hold(engine, hold, -1)
    list_remove(&hold.in_holds)
    hold.holder = keeper
    list_append(&keeper.holds, &hold.in_holds, hold)


cdef void pass_holds_to_keeper(Engine* engine, Tracked* tracked, Tracked* keeper) noexcept nogil:
    """Move the holds of `tracked` to the keeper, which also gets a copy of its uses.

    The callbacks that wait for the destroy of `tracked` are not moved.
    """
    cdef Link* link = tracked.holds.next
    cdef Hold* hold
    inherit_uses(engine, keeper, tracked)
    while link.item != NULL:
        hold = <Hold*>link.item
        link = link.next
        if hold.held.record.kind != CALLBACK:
            move_hold(engine, hold, keeper)


cdef bint holds_a_callback(Tracked* tracked) noexcept nogil:
    cdef Link* link = tracked.holds.next
    while link.item != NULL and (<Hold*>link.item).held.record.kind != CALLBACK:
        link = link.next
    return link.item != NULL


cdef Search search_new(Engine* engine, bint upward) noexcept nogil:
    engine.last_visit += 1
    return Search(stack=NULL, edge=NULL, visit=engine.last_visit, upward=upward)


cdef inline void search_add(Search* search, Tracked* tracked) noexcept nogil:
    if tracked.visit != search.visit:
        tracked.visit = search.visit
        tracked.next_to_visit = search.stack
        search.stack = tracked


cdef Tracked* search_step(Search* search) noexcept nogil:
    """Follow one more hold and return its far end, or NULL when none is left."""
    cdef Hold* hold
    while search.edge == NULL or search.edge.item == NULL:
        if search.stack == NULL:
            return NULL
        search.edge = search.stack.holders.next if search.upward else search.stack.holds.next
        search.stack = search.stack.next_to_visit
    hold = <Hold*>search.edge.item
    search.edge = search.edge.next
    return hold.holder if search.upward else hold.held


cdef Tracked* search_next(Search* search) noexcept nogil:
    cdef Tracked* tracked = search_step(search)
    while tracked != NULL and tracked.visit == search.visit:
        tracked = search_step(search)
    if tracked != NULL:
        search_add(search, tracked)
    return tracked


cdef bint leads_to(Engine* engine, Tracked* start, Tracked* goal) noexcept nogil:
    """Whether `start` is `goal` or holds it, directly or not.

    It searches from both ends in turn, so a chain is cheap to build in any order.
    """
    cdef Search searches[2]
    cdef Tracked* tracked
    cdef int turn = 0
    if start == goal:
        return True
    searches[0] = search_new(engine, False)
    searches[1] = search_new(engine, True)
    search_add(searches, start)
    search_add(searches + 1, goal)
    while True:
        tracked = search_step(searches + turn)
        if tracked == NULL:
            return False
        if tracked.visit == searches[1 - turn].visit:
            return True
        search_add(searches + turn, tracked)
        turn = 1 - turn
