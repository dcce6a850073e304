# Maintains `Engine.held_bytes`: the retired bytes that the application still keeps. It keeps an
# object that is live or has a memoryview, and all that such an object holds, directly or not.
#
# Each object counts how many of its holders the application keeps. Holds form no cycle, so these
# counts are exact, and a change visits only the objects that become kept or cease to be.

cdef inline bint is_kept_by_application(Tracked* tracked) noexcept nogil:
    return tracked.app_kept_holders or tracked.views or load_flag(&tracked.record.state) == LIVE


cdef inline uint64_t pending_size(Tracked* tracked) noexcept nogil:
    """What it adds to `pending_bytes`."""
    cdef bint is_pending = load_flag(&tracked.record.state) > LIVE and tracked.record.kind != KEEPER
    return tracked.record.size if is_pending else 0


cdef inline bint change_count(
    Engine* engine, Tracked* tracked, uint32_t* count, int change
) noexcept nogil:
    """Add `change` to `count`, which is its `app_kept_holders` or its `views`.

    Returns whether that changed `is_kept_by_application`.
    """
    cdef bint was_kept = is_kept_by_application(tracked)
    count[0] += change
    if is_kept_by_application(tracked) == was_kept:
        return False
    engine.held_bytes += change * pending_size(tracked)
    return True


cdef inline void count_view(Engine* engine, Tracked* memory, int change) noexcept nogil:
    if change_count(engine, memory, &memory.views, change):
        count_in_all_it_holds(engine, memory, change)


cdef inline void count_hold(Engine* engine, Hold* hold, int change) noexcept nogil:
    if is_kept_by_application(hold.holder):
        if change_count(engine, hold.held, &hold.held.app_kept_holders, change):
            count_in_all_it_holds(engine, hold.held, change)


cdef void count_in_all_it_holds(Engine* engine, Tracked* holder, int change) noexcept nogil:
    """The application has begun (1) or ceased (-1) to keep `holder`."""
    cdef Tracked* held
    cdef Link* link
    holder.next_to_visit = NULL
    while holder != NULL:
        link, holder = holder.holds.next, holder.next_to_visit
        while link.item != NULL:
            held = (<Hold*>link.item).held
            link = link.next
            if change_count(engine, held, &held.app_kept_holders, change):
                held.next_to_visit, holder = holder, held
