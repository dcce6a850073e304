# What keeps a Life besides its own point: further uses, and the graph of holds.
# Where memory runs out, the object is pinned for good: a reported leak, never an early destroy.

cdef struct Search:
    Life* stack
    Link* edge
    uint64_t visit
    bint upward


cdef inline void mark_used(Lane* lane, uint64_t value) noexcept nogil:
    lane.highest_used = max(lane.highest_used, value)


cdef inline void mark_tagged(Books* books, Lane* lane, uint64_t value) noexcept nogil:
    books.tagged |= lane.is_own_submit
    mark_used(lane, value)


cdef void add_use(Books* books, Life* life, Lane* lane, uint64_t value) noexcept nogil:
    """Make `life` wait for the point, and forget its other points that are already reached."""
    cdef uint32_t position, kept = 0
    cdef Use use
    cdef Use* uses
    life.used = True
    retain(&lane.anchor)
    for position in range(life.use_count):
        use = life.uses[position]
        if use.lane == lane:
            value = max(value, use.value)
        if use.lane == lane or use.value <= use.lane.completed:
            release(books, &use.lane.anchor)
        else:
            life.uses[kept] = use
            kept += 1
    life.use_count = kept
    if kept == life.use_capacity:
        uses = <Use*>realloc(life.uses, (2 * kept + 1) * sizeof(Use))
        if uses == NULL:
            life.pins += 1
            return
        life.uses = uses
        life.use_capacity = 2 * kept + 1
    life.uses[kept] = Use(lane, value)
    life.use_count += 1


cdef void copy_uses(Books* books, Life* life, Life* source) noexcept nogil:
    cdef uint32_t position
    if load_flag(&source.record.state) == QUEUED:
        add_use(books, life, source.record.lane, source.record.value)
    for position in range(source.use_count):
        add_use(books, life, source.uses[position].lane, source.uses[position].value)


cdef void forget_uses(Books* books, Life* life) noexcept nogil:
    while life.use_count:
        life.use_count -= 1
        release(books, &life.uses[life.use_count].lane.anchor)


cdef inline bint is_held(Life* life) noexcept nogil:
    return list_first(&life.holders) != NULL


cdef inline bint is_holder(Life* life) noexcept nogil:
    return list_first(&life.holds) != NULL


cdef void add_hold(Life* holder, Life* held) noexcept nogil:
    # A repeat is in both lists, so walking them side by side costs only the shorter.
    cdef Link* down = holder.holds.next
    cdef Link* up = held.holders.next
    cdef Hold* hold
    while down.item != NULL and up.item != NULL:
        if (<Hold*>down.item).held == held or (<Hold*>up.item).holder == holder:
            return
        down = down.next
        up = up.next
    hold = <Hold*>malloc(sizeof(Hold))
    if hold == NULL:
        held.pins += 1
        return
    hold.holder = holder
    hold.held = held
    list_append(&holder.holds, &hold.in_holds, hold)
    list_append(&held.holders, &hold.in_holders, hold)


cdef void drop_hold(Books* books, Hold* hold) noexcept nogil:
    cdef Life* held = hold.held
    list_remove(&hold.in_holds)
    list_remove(&hold.in_holders)
    free(hold)
    resume(books, held)


cdef void pass_holds_to_ghost(Books* books, Life* life, Life* ghost) noexcept:
    """The ghost takes over what `life` holds, and its uses, which include its holders'."""
    cdef Search search = search_new(books, True)
    cdef Life* user = life
    cdef Hold* hold
    cdef bint in_recording = False
    search_add(&search, life)
    while user != NULL:
        copy_uses(books, ghost, user)
        in_recording |= user.recordings > 0
        user = search_next(&search)
    await_coming_points(ghost, in_recording)
    while is_holder(life):
        hold = <Hold*>list_first(&life.holds)
        list_remove(&hold.in_holds)
        hold.holder = ghost
        list_append(&ghost.holds, &hold.in_holds, hold)


cdef Search search_new(Books* books, bint upward) noexcept nogil:
    books.last_visit += 1
    return Search(NULL, NULL, books.last_visit, upward)


cdef inline void search_add(Search* search, Life* life) noexcept nogil:
    if life.visit != search.visit:
        life.visit = search.visit
        life.next_to_visit = search.stack
        search.stack = life


cdef Life* search_step(Search* search) noexcept nogil:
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


cdef Life* search_next(Search* search) noexcept nogil:
    cdef Life* life = search_step(search)
    while life != NULL and life.visit == search.visit:
        life = search_step(search)
    if life != NULL:
        search_add(search, life)
    return life


cdef bint leads_to(Books* books, Life* start, Life* goal) noexcept nogil:
    """Whether `start` is `goal` or holds it, directly or not.

    It searches from both ends in turn, so a chain is cheap to build in any order.
    """
    cdef Search searches[2]
    cdef Life* life
    cdef int turn = 0
    if start == goal:
        return True
    searches[0] = search_new(books, False)
    searches[1] = search_new(books, True)
    search_add(searches, start)
    search_add(searches + 1, goal)
    while True:
        life = search_step(searches + turn)
        if life == NULL:
            return False
        if life.visit == searches[1 - turn].visit:
            return True
        search_add(searches + turn, life)
        turn = 1 - turn
