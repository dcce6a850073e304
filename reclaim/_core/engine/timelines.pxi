# The entry points behind Timeline and Point: making lanes, and reading, awaiting and signalling
# their counters.

cdef uint64_t HIGHEST_VALUE = UINT64_MAX - 1  # UINT64_MAX reads as a lost device.

cdef struct LaneStatus:
    uint64_t completed
    uint64_t confirmed
    uint64_t highest_used
    uint32_t wait_count
    bint ended
    bint failing


cdef RefusalCause engine_add_lane(
    Engine* engine, Lane** wanted, Source source, uint64_t handle, bint is_new
) noexcept nogil:
    """Set up the lane that `wanted` points to, or point it to the one that has this handle.

    In that case the caller gets a reference to its wrapper.
    """
    cdef Lane* lane = wanted[0]
    cdef RefusalCause cause = ACCEPTED
    cdef int kind = kinds.fence if source == FENCE else kinds.semaphore
    record_init(&lane.marker, handle, kind, LANE_MARKER, 0)
    lane.marker.lane = lane
    list_init(&lane.watches)
    list_init(&lane.gpu_waits)
    list_init(&lane.busy_pools)
    list_init(&lane.idle_pools)
    lane.source = source
    lane.app_submits_directly = source != QUEUE
    lane.highest_point = lane.highest_possible = 0 if source >= QUEUE else HIGHEST_VALUE
    lock()
    cdef Match match = find(engine, handle, kind)
    # The user destroyed an earlier semaphore, and the driver has reused its handle value.
    if is_new and match.marker != NULL:
        end_lane(engine, match.marker.lane)
        match.marker = NULL
    if engine.phase == CLOSED:
        cause = TOO_LATE
    elif match.pending != NULL:
        cause = NOT_USABLE
    elif match.marker != NULL and try_reference(match.marker.lane.ref.target):
        wanted[0] = match.marker.lane
    else:
        if match.marker != NULL:
            index_remove(engine, match.marker)
        engine.lanes_made += 1
        lane.number = engine.lanes_made
        list_append(&engine.lanes, &lane.in_lanes, lane)
        if source != HOST:
            index_add(engine, &lane.marker)
        if source == QUEUE:
            list_append(&engine.queues, &lane.in_queues, lane)
    unlock()
    return cause


cdef void engine_remove_lane(Engine* engine, Lane* lane) noexcept nogil:
    lock()
    invariant(lane.ref.users == 0)
    index_remove(engine, &lane.marker)
    list_remove(&lane.in_lanes)
    list_remove(&lane.in_queues)
    while list_first(&lane.gpu_waits) != NULL:  # These are left by a submit that failed.
        list_remove(lane.gpu_waits.next)
    unlock()


cdef void engine_lanes(Engine* engine, Vector* found) noexcept nogil:
    """Give new references to all LaneRefs, in the order of their numbers."""
    lock()
    cdef Link* link = engine.lanes.next
    while link.item != NULL:
        push_reference(found, &(<Lane*>link.item).ref)
        link = link.next
    unlock()


cdef inline LaneStatus engine_lane_status(Lane* lane) noexcept nogil:
    lock()
    cdef LaneStatus status = LaneStatus(
        completed=lane.completed,
        confirmed=lane.confirmed,
        highest_used=lane.highest_used,
        wait_count=lane.wait_count,
        ended=lane.ended,
        failing=is_failing(lane),
    )
    unlock()
    return status


cdef bint engine_is_failing(Engine* engine) noexcept nogil:
    """Whether the driver keeps failing on a counter that something waits for."""
    lock()
    cdef Link* link = engine.wanted.next
    while link.item != NULL and not is_failing(<Lane*>link.item):
        link = link.next
    cdef bint failing = link.item != NULL
    unlock()
    return failing


cdef int32_t engine_read(Engine* engine, Lane* lane) noexcept nogil:
    lock()
    cdef int32_t result = read_counter(engine, lane)
    wake_waiter(engine)
    unlock()
    return result


cdef void engine_poll(Engine* engine) noexcept nogil:
    lock()
    read_wanted(engine, next_round(engine), True)
    wake_waiter(engine)
    unlock()


cdef void engine_block(Engine* engine, Lane* lane, uint64_t value, uint64_t timeout) noexcept nogil:
    lock()
    await_counter(engine, lane, value, timeout)
    wake_waiter(engine)
    unlock()


cdef bint engine_block_if_few(
    Engine* engine, Lane* lane, uint64_t value, uint64_t timeout, uint32_t most_threads
) noexcept nogil:
    """`engine_block`, unless that many threads wait already. Returns whether it is reached."""
    lock()
    if max(lane.calls, lane.wait_count) < most_threads:
        engine.wait_count += 1
        await_counter(engine, lane, value, timeout)
        engine.wait_count -= 1
        wake_waiter(engine)
    cdef bint is_reached = value <= lane.completed
    unlock()
    return is_reached


cdef bint engine_signal(Engine* engine, Lane* lane, uint64_t value, int32_t* result) noexcept nogil:
    """Raise the counter from the host. Returns False if the lane can no longer be used."""
    cdef SemaphoreSignalInfo info = SemaphoreSignalInfo(
        type=SEMAPHORE_SIGNAL_INFO, next=NULL, semaphore=lane.marker.handle, value=value
    )
    lock()
    cdef bint possible = engine.phase != CLOSED if lane.source == HOST else can_query(engine, lane)
    if possible and lane.source == HOST:
        set_completed(engine, lane, value)
    elif possible:
        begin_call(engine, lane)
        result[0] = engine.signal_semaphore(engine.device, &info)
        end_call(engine, lane)
        note_result(engine, result[0], "vkSignalSemaphore")
        read_counter(engine, lane)
    wake_waiter(engine)
    unlock()
    return possible


cdef inline void note_issued(Lane* lane, uint64_t value) noexcept nogil:
    """Needs no lock."""
    cdef uint64_t highest = load_word(&lane.highest_issued)
    while value > highest and not replace_word(&lane.highest_issued, highest, value):
        highest = load_word(&lane.highest_issued)


cdef uint64_t take_next_value(Lane* lane, uint64_t completed) noexcept nogil:
    """A value that no other thread gets, or 0 if none is left. Needs no lock."""
    cdef uint64_t highest
    while True:
        highest = load_word(&lane.highest_issued)
        if max(highest, completed) == HIGHEST_VALUE:
            return 0
        if replace_word(&lane.highest_issued, highest, max(highest, completed) + 1):
            return max(highest, completed) + 1


cdef uint64_t engine_rearm(Lane* lane) noexcept nogil:
    """Return a new value that stands for the fence's next signal.

    That signal also implies all the earlier ones.
    """
    lock()
    lane.highest_point += 1
    cdef uint64_t value = lane.highest_point
    lane.highest_possible = value
    unlock()
    return value


cdef bint engine_has_restarted(Engine* engine, Lane* lane) noexcept nogil:
    """End the lane and return True if its counter has fallen.

    That shows that the handle value now belongs to a new semaphore.
    """
    lock()
    cdef bint restarted = lane.source == SEMAPHORE and lane.completed > 0 and (
        read_counter(engine, lane, may_have_fallen=True) == NONSENSE_COUNTER
    )
    if restarted:
        end_lane(engine, lane)
    wake_waiter(engine)
    unlock()
    return restarted


cdef void engine_drop_timeline(Engine* engine, Lane* lane, Tracked* semaphore) noexcept nogil:
    """Retire the semaphore of a garbage-collected timeline, after every point that it issued."""
    lock()
    if load_flag(&semaphore.record.state) == LIVE and engine.phase == OPEN:
        lane.dropped = True
        add_use(engine, semaphore, lane, load_word(&lane.highest_issued))
        if not semaphore.internal:
            cover_unrecorded_uses(engine, semaphore)
        claim_lane_of(engine, semaphore)
        begin_pending(engine, semaphore)
        wake_waiter(engine)
    unlock()


cdef void engine_note_idle(Engine* engine, Lane* lane) noexcept nogil:
    """The user says that all submitted work is complete."""
    lock()
    if lane.source == FENCE and lane.app_submits_directly and not engine.lost:
        set_completed(engine, lane, lane.highest_point)
    # Read it rather than assume: the point may belong to a present, or not be submitted yet.
    elif lane.highest_used > lane.completed:
        read_counter(engine, lane)
    wake_waiter(engine)
    unlock()


cdef void engine_wait_for_fence_calls(Engine* engine, Lane* lane) noexcept nogil:
    """Wait until no thread is in a call on a signalled fence, so that the user may reset it."""
    lock()
    while lane.calls and not (on_waiter_thread or engine.forked):
        if lane.completed < lane.highest_point:
            break
        pause_unlocked()
    unlock()


cdef void engine_wait_for_driver_calls(Engine* engine) noexcept nogil:
    """Wait, for at most WAIT_SLICE, until no thread is in a call on a counter that is not needed.

    After that, the user may destroy its semaphore.
    """
    cdef uint64_t deadline = clock_ns() + WAIT_SLICE
    lock()
    while has_lingering_call(engine) and clock_ns() < deadline:
        pause_unlocked()
    unlock()


cdef void pause_unlocked() noexcept nogil:
    unlock()
    sleep_ns(20_000)
    lock()


cdef bint has_lingering_call(Engine* engine) noexcept nogil:
    """Whether a thread has yet to leave a call on a counter that nothing waits for any more."""
    cdef Link* link = engine.lanes.next
    cdef Lane* lane
    while link.item != NULL:
        lane = <Lane*>link.item
        link = link.next
        if lane.calls and lane.source != QUEUE and queue_first(&lane.queue) == NULL:
            if not lane.wait_count and value_at(lane.watches.previous) <= lane.completed:
                return True
    return False
