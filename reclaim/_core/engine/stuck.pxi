# Whether a wait for destroys can still end without the application's help.
#
# A retired object either needs only the GPU and time, or is stuck. A stuck object waits for the
# application: to let go of a live holder or a view, to end a recording, to run an outbox, or to
# claim a pool. The caller passes in `stuck_pools`, the pools whose children nobody is going to
# free.
#
# A search starts at the oldest object and stops once it has its answer, so it seldom visits more
# than a few.

cdef struct StuckSearch:
    Search visited  # Goes up through holders, and marks the objects that have been examined.
    # Goes down from each object that waits for the application, and marks all that it holds.
    Search stuck


cdef bint engine_any_needs_only_gpu(
    Engine* engine, Watermark* watermark, Vector* stuck_pools
) noexcept nogil:
    """Whether any retired object is not stuck. With a watermark, only those below it count."""
    cdef uint64_t stuck = 0, newest = NEVER if watermark == NULL else watermark.stamp
    cdef bint found = False
    lock()
    cdef StuckSearch search = begin_stuck_search(engine, stuck_pools)
    cdef Tracked* tracked = <Tracked*>list_first(&engine.retired)
    while tracked != NULL and tracked.record.stamp <= newest and not found:
        if tracked.record.kind != KEEPER:
            found = not is_stuck(engine, &search, tracked)
            stuck += 1
        tracked = <Tracked*>tracked.in_engine.next.item
    if not found and watermark == NULL:  # Any others are bare records, which are never stuck.
        found = engine.outstanding > stuck
    elif not found:
        found = has_more_below(engine, watermark, stuck)
    mark_stuck_pools(stuck_pools, False)
    unlock()
    return found


cdef bint gpu_only_bytes_exceed(Engine* engine, uint64_t most, Vector* stuck_pools) noexcept nogil:
    """Whether the retired objects that are not stuck come to more than `most` bytes."""
    cdef StuckSearch search = begin_stuck_search(engine, stuck_pools)
    cdef Tracked* tracked = <Tracked*>list_first(&engine.retired)
    cdef uint64_t at_most = engine.pending_bytes, at_least = at_most - engine.may_block_bytes
    while tracked != NULL and at_least <= most < at_most:
        if tracked.may_block_on_app and tracked.record.kind != KEEPER:
            if is_stuck(engine, &search, tracked):
                at_most -= tracked.record.size
            else:
                at_least += tracked.record.size
        tracked = <Tracked*>tracked.in_engine.next.item
    mark_stuck_pools(stuck_pools, False)
    return at_most > most


cdef inline void note_if_may_block(Engine* engine, Tracked* tracked) noexcept nogil:
    """Set `may_block_on_app` if it applies.

    Call this when an object is retired, and whenever a retired object gets a pin or a holder.
    """
    if tracked.may_block_on_app or tracked.record.size == 0 or tracked.record.state == LIVE:
        return
    tracked.may_block_on_app = (
        is_held(tracked)
        or tracked.pins > 0
        or tracked.pool != NULL
        or tracked.outbox != NULL
        or tracked.ends_lane != NULL
    )
    if tracked.may_block_on_app:
        engine.may_block_bytes += tracked.record.size


cdef StuckSearch begin_stuck_search(Engine* engine, Vector* stuck_pools) noexcept nogil:
    mark_stuck_pools(stuck_pools, True)
    return StuckSearch(visited=search_new(engine, True), stuck=search_new(engine, False))


cdef void mark_stuck_pools(Vector* pools, bint is_stuck) noexcept nogil:
    cdef size_t position
    for position in range(pools.count):
        (<Pool*>pools.items[position]).is_stuck = is_stuck


cdef bint is_stuck(Engine* engine, StuckSearch* search, Tracked* tracked) noexcept nogil:
    if is_kept_waiting(engine, search, tracked):
        return True
    if tracked.pool == NULL or tracked.pool.retired_object == NULL:
        return False
    return is_kept_waiting(engine, search, tracked.pool.retired_object)


cdef bint is_kept_waiting(Engine* engine, StuckSearch* search, Tracked* tracked) noexcept nogil:
    """Whether it or a holder, direct or not, waits for the application.

    The marks stay between calls, so one search follows each hold at most twice.
    """
    cdef Tracked* current = tracked
    while current != NULL:
        if current.visit != search.visited.visit and current.visit != search.stuck.visit:
            search_add(
                &search.stuck if waits_for_application(engine, current) else &search.visited,
                current,
            )
        current = search_step(&search.visited)
    while search_next(&search.stuck) != NULL:
        pass
    return tracked.visit == search.stuck.visit


cdef bint waits_for_application(Engine* engine, Tracked* tracked) noexcept nogil:
    cdef Record* record = &tracked.record
    cdef uint8_t state = load_flag(&record.state)
    if state == LIVE or tracked.views or listed(&tracked.in_recording):
        return True
    if tracked.pins and is_pinned_by_own_create(engine, tracked):
        return True
    if state == PARKED and waits_in_outbox(engine, tracked):
        return True
    if state == IN_POOL_QUEUE:
        return tracked.pool.is_stuck
    if state == QUEUED and tracked.ends_lane == record.lane and record.lane.dropped:
        # Nothing says that the points of a dropped timeline were ever submitted.
        return record.value > record.lane.highest_used and not reached(
            engine, record.lane, record.value
        )
    return False
