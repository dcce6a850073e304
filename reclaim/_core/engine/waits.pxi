# A Wait is one call in which a thread or task waits: for a point, a destroy, room and so on. Each
# is woken individually, so a completion costs the same however many others are waiting.
#
# The one call `engine_end_wait` removes a wait from everything in the engine, so Ctrl-C cannot
# leave a part of it behind. The engine owns no reference to a wait, and so keeps no task or loop
# alive.

cdef inline void list_as_woken(Wait* wait) noexcept nogil:
    if not listed(&wait.in_woken):
        list_append(&wait.notifier.woken, &wait.in_woken, wait)


cdef inline void wake_wait(Engine* engine, Wait* wait) noexcept nogil:
    if wait.notifier != NULL:
        list_as_woken(wait)
        wake_notifier(engine, wait.notifier)


cdef bint push_wait_reference(Vector* found, Wait* wait) noexcept nogil:
    """Append a new reference, unless the wait is being deallocated. False if there is no memory."""
    if not vector_push(found, wait.wrapper):
        return False
    if not try_reference(wait.wrapper):
        found.count -= 1
    return True


cdef void engine_wake_wait(Engine* engine, Wait* wait) noexcept nogil:
    lock()
    wake_wait(engine, wait)
    unlock()


cdef bint engine_listen(Engine* engine, Wait* wait, Notifier* notifier, int topics) noexcept nogil:
    """Set what wakes the wait. Call it before each sleep, always with the same notifier.

    Returns True if the wait has new topics. It may have missed one of those, so it must check its
    condition again before it sleeps.
    """
    lock()
    if is_behind_in_line(wait):
        topics = 0
    elif not engine.background:
        topics |= WANTED
    topics |= TROUBLE
    if wait.goal >= A_POINT and not listed(&wait.in_engine):
        if list_first(&engine.waits) == NULL:
            notify(engine, BACKLOG)
        wait.since = recent_clock_ns()
        list_append(&engine.waits, &wait.in_engine, wait)
        engine.wait_count += 1
    wait.notifier = notifier
    cdef bint has_new_topics = (topics & ~wait.topics) != 0
    set_topics(engine, wait, topics)
    unlock()
    return has_new_topics


cdef void engine_waits(Engine* engine, uint64_t before, Vector* found) noexcept nogil:
    """The user's waits that have seen no progress since `before`, oldest first."""
    lock()
    cdef Link* link = engine.waits.next
    while link.item != NULL and (<Wait*>link.item).since <= before and not engine.forked:
        if last_progress(engine, <Wait*>link.item) <= before:
            push_wait_reference(found, <Wait*>link.item)
        link = link.next
    unlock()


cdef uint64_t last_progress(Engine* engine, Wait* wait) noexcept nogil:
    if wait.goal == A_POINT:
        return wait.lane.advanced_at
    if wait.reservation == NULL:
        return engine.progressed_at
    # Other reservations alone are in its way, so a destroy is no progress for it.
    if engine.reserved_bytes + wait.reservation.size > engine.byte_cap:
        return engine.granted_at
    return max(engine.granted_at, engine.progressed_at)


cdef bint engine_wait_for_value(
    Engine* engine, Wait* wait, Lane* lane, uint64_t value
) noexcept nogil:
    """Wake the wait at `value`, and keep the lane's semaphore until the wait ends.

    Returns False if there is no memory.
    """
    lock()
    cdef bint is_reached = value <= lane.completed
    cdef bint has_room = is_reached or vector_push(&lane.waits, wait)
    if has_room:
        engine.waits_begun += 1
        wait.goal, wait.lane, wait.value, wait.number = A_POINT, lane, value, engine.waits_begun
        retain(&lane.ref)
        lane.wait_count += 1
        if not is_reached:
            sift_in_heap(&lane.waits, lane.waits.count, wait)
            update_lane_lists(engine, lane)
            wake_waiter(engine)
    unlock()
    return has_room


cdef void engine_wait_for_destroy(Wait* wait, Tracked* tracked) noexcept nogil:
    lock()
    wait.goal = A_DESTROY
    list_append(&tracked.waits, &wait.in_tracked, wait)
    unlock()


cdef void engine_end_wait(Engine* engine, Wait* wait) noexcept nogil:
    lock()
    cdef Lane* lane = wait.lane
    if wait.notifier != NULL:
        set_topics(engine, wait, 0)
    wait.notifier, wait.lane = NULL, NULL
    engine.wait_count -= listed(&wait.in_engine)
    list_remove(&wait.in_engine)
    leave_line(engine, wait)
    list_remove(&wait.in_woken)
    list_remove(&wait.in_tracked)
    if lane != NULL:
        leave_heap(&lane.waits, wait)
        lane.wait_count -= 1
        update_lane_lists(engine, lane)
        if lane.wait_count == 0:
            resume_ending(engine, lane)
        wake_waiter(engine)
        release(engine, &lane.ref)
    unlock()


cdef inline void set_outcome(Engine* engine, Tracked* tracked, Outcome outcome) noexcept nogil:
    tracked.outcome = outcome
    while list_first(&tracked.waits) != NULL:
        wake_wait(engine, <Wait*>list_first(&tracked.waits))
        list_remove(tracked.waits.next)


cdef inline uint64_t lowest_awaited(Lane* lane) noexcept nogil:
    """The lowest unreached value that a wait is for, or 0 if there is none."""
    return wait_at(&lane.waits, 1).value if lane.waits.count else 0


cdef void wake_waits_up_to(Engine* engine, Lane* lane, uint64_t value) noexcept nogil:
    while 0 < lowest_awaited(lane) <= value:
        wake_wait(engine, wait_at(&lane.waits, 1))
        leave_heap(&lane.waits, wait_at(&lane.waits, 1))


cdef inline Wait* wait_at(Vector* heap, size_t place) noexcept nogil:
    return <Wait*>heap.items[place - 1]


cdef inline bint wakes_before(Wait* a, Wait* b) noexcept nogil:
    return a.value < b.value or (a.value == b.value and a.number < b.number)


cdef inline void put_wait(Vector* heap, size_t place, Wait* wait) noexcept nogil:
    heap.items[place - 1] = wait
    wait.place = place


cdef void sift_in_heap(Vector* heap, size_t hole, Wait* wait) noexcept nogil:
    """Put `wait` in the hole, or as far above or below it as the order needs."""
    cdef size_t child
    while hole > 1 and wakes_before(wait, wait_at(heap, hole // 2)):
        put_wait(heap, hole, wait_at(heap, hole // 2))
        hole //= 2
    while 2 * hole <= heap.count:
        child = 2 * hole
        if child < heap.count and wakes_before(wait_at(heap, child + 1), wait_at(heap, child)):
            child += 1
        if not wakes_before(wait_at(heap, child), wait):
            break
        put_wait(heap, hole, wait_at(heap, child))
        hole = child
    put_wait(heap, hole, wait)


cdef void leave_heap(Vector* heap, Wait* wait) noexcept nogil:
    cdef Wait* last
    if wait.place == 0:
        return
    last = wait_at(heap, heap.count)
    heap.count -= 1
    if last != wait:
        sift_in_heap(heap, wait.place, last)
    wait.place = 0
    if heap.count == 0:
        vector_clear(heap)
