# Reading the device's counters, and blocking on them. A point counts as reached only once its value
# has been read; a wait that returns is not enough. The lock is released for each Vulkan call.

cdef enum:
    # A wait in the driver cannot be cancelled, so this bounds how long it delays `close` or exit.
    WAIT_SLICE = 100_000_000
    BACK_OFF = 10_000_000
    FAILURES_TOLERATED = 8


cdef inline bint can_query(Engine* engine, Lane* lane) noexcept nogil:
    """Whether the engine may make a Vulkan call on the lane's semaphore or fence."""
    if lane.source == FENCE and lane.completed == lane.highest_point:
        return False  # It has signalled, so the user is free to reset or destroy it.
    return lane.source > HOST and not (lane.ended or engine.paused or engine.lost)


cdef inline bint is_running(Lane* lane, uint64_t value) noexcept nogil:
    """Whether the work up to this value has yet to be seen complete."""
    return value > lane.completed and not lane.ended


cdef inline bint is_failing(Lane* lane) noexcept nogil:
    return lane.failed_reads + lane.failed_waits >= FAILURES_TOLERATED


cdef inline uint64_t value_at(Link* link) noexcept nogil:
    """The value of a Watch, or 0 at the head of its list."""
    return 0 if link.item == NULL else (<Watch*>link.item).value


cdef inline uint64_t lower_of(uint64_t a, uint64_t b) noexcept nogil:
    """Of two values, where 0 stands for none."""
    return min(a, b) if a and b else a or b


cdef uint64_t lowest_wanted(Engine* engine, Lane* lane) noexcept nogil:
    """The lowest value that something waits for the device to reach, or 0."""
    cdef Record* first = NULL if lane.busy else queue_first(&lane.queue)
    cdef uint64_t value = lower_of(lowest_awaited(lane), value_wanted_by_pools(lane))
    if lane.source <= HOST or lane.ended:
        return 0
    if first != NULL and not reached(engine, lane, first.value):
        return lower_of(value, first.value)
    return value


cdef void update_lane_lists(Engine* engine, Lane* lane) noexcept nogil:
    """Add the lane to, or remove it from, the engine's `ready`, `wanted` and `unwatched` lists."""
    cdef Record* first = NULL if lane.busy else queue_first(&lane.queue)
    cdef bint is_ready = first != NULL and reached(engine, lane, first.value)
    cdef uint64_t wanted = lowest_wanted(engine, lane)
    if is_ready and lane == &engine.collect_queue:
        is_ready = not needs_collect(engine, first)
    if not is_ready:
        list_remove(&lane.in_ready)
    elif not listed(&lane.in_ready):
        list_append(&engine.ready, &lane.in_ready, lane)
        if not engine.background:
            notify(engine, WORK)
    if wanted and not listed(&lane.in_wanted):
        list_append(&engine.wanted, &lane.in_wanted, lane)
        engine.wanted_count += 1
        if not engine.background:
            notify(engine, WORK | WANTED)
    elif not wanted and listed(&lane.in_wanted):
        list_remove(&lane.in_wanted)
        engine.wanted_count -= 1
    if not wanted or 0 < value_at(lane.watches.next) <= wanted:
        list_remove(&lane.in_unwatched)
    elif not listed(&lane.in_unwatched):
        list_append(&engine.unwatched, &lane.in_unwatched, lane)


cdef void set_completed(Engine* engine, Lane* lane, uint64_t value) noexcept nogil:
    """Record that the counter has reached `value`, and wake what waits for that."""
    if value > lane.completed:
        lane.completed = value
        if lane.source != QUEUE:
            lane.confirmed = max(lane.confirmed, value)
        wake_waits_up_to(engine, lane, value)
        lane.failed_waits = 0
        sample_counter(engine, lane)
        free_finished_pools(engine, lane)
        update_lane_lists(engine, lane)


cdef void end_lane(Engine* engine, Lane* lane) noexcept nogil:
    """Stop using the lane's handle for good, and wake all its waits."""
    lane.ended = True
    index_remove(engine, &lane.marker)
    wake_waits_up_to(engine, lane, NEVER)
    update_lane_lists(engine, lane)


cdef inline void resume_ending(Engine* engine, Lane* lane) noexcept nogil:
    """Let the lane's retired semaphore or fence, if any, try again to be destroyed."""
    if lane.retired_object != NULL:
        resume(engine, lane.retired_object)


cdef void update_paused(Engine* engine) noexcept nogil:
    # Some drivers crash in a destroy after a device loss. So nothing is destroyed then, unless
    # `close` is configured to force it.
    store_flag(&engine.paused, engine.phase == CLOSED or (engine.lost and not engine.forced))
    notify(engine, TROUBLE)


cdef void note_result(Engine* engine, int32_t result, const char* command) noexcept nogil:
    if result != VK_SUCCESS and not engine.lost:
        engine.failures += 1
        engine.last_failure = result
        engine.last_failed_command = command
        engine.lost = result == VK_ERROR_DEVICE_LOST
        update_paused(engine)


cdef inline void begin_call(Engine* engine, Lane* lane) noexcept nogil:
    """Release the lock for a Vulkan call on the lane's handle. `end_call` takes it again."""
    invariant(not lane.ended)
    engine.calls += 1
    lane.calls += 1
    unlock()


cdef inline void end_call(Engine* engine, Lane* lane) noexcept nogil:
    lock()
    engine.calls -= 1
    lane.calls -= 1
    if lane.calls == 0 and lane.ended:
        resume_ending(engine, lane)


cdef int32_t read_counter(Engine* engine, Lane* lane, bint may_have_fallen=False) noexcept nogil:
    # Read both before the call. While the lock is released, a fence may be rearmed, and another
    # thread may read a higher value.
    cdef uint64_t value = lane.highest_point, before = lane.completed
    cdef int32_t result
    if not can_query(engine, lane):
        return VK_SUCCESS
    begin_call(engine, lane)
    if lane.source == FENCE:
        result = engine.get_fence_status(engine.device, lane.marker.handle)
        if result == VK_NOT_READY:
            result, value = VK_SUCCESS, before
    else:
        value = before
        result = engine.get_counter(engine.device, lane.marker.handle, &value)
    end_call(engine, lane)
    if result == VK_SUCCESS and value == UINT64_MAX:
        result = VK_ERROR_DEVICE_LOST  # How some drivers show a loss.
    elif result == VK_SUCCESS and not before <= value <= lane.highest_possible:
        result = NONSENSE_COUNTER
        if may_have_fallen:
            return result
    lane.failed_reads = 0 if result == VK_SUCCESS else lane.failed_reads + 1
    if lane.source == FENCE:
        note_result(engine, result, "vkGetFenceStatus")
    else:
        note_result(engine, result, "vkGetSemaphoreCounterValue")
    if result == VK_SUCCESS and lane.source != QUEUE:
        confirm(engine, lane, value)
    if result == VK_SUCCESS and not engine.lost:
        set_completed(engine, lane, value)
    return result


cdef int32_t wait_in_driver(
    Engine* engine, Lane* lane, uint64_t value, uint64_t timeout
) noexcept nogil:
    """Block on one semaphore or fence. Waiting on several at once spins on some drivers."""
    cdef uint64_t handle = lane.marker.handle
    cdef SemaphoreWaitInfo info = SemaphoreWaitInfo(
        type=SEMAPHORE_WAIT_INFO, next=NULL, flags=0, count=1, semaphores=&handle, values=&value
    )
    cdef int32_t result
    begin_call(engine, lane)
    if lane.source == FENCE:
        result = engine.wait_for_fences(engine.device, 1, &handle, True, timeout)
    else:
        result = engine.wait_semaphores(engine.device, &info, timeout)
    end_call(engine, lane)
    return result


cdef inline const char* wait_command(Lane* lane) noexcept nogil:
    if lane.source == FENCE:
        return "vkWaitForFences"
    return "vkWaitSemaphores"


cdef void await_counter(
    Engine* engine, Lane* lane, uint64_t value, uint64_t timeout
) noexcept nogil:
    """Block on the counter, then read it."""
    cdef uint64_t start = clock_ns()
    if not can_query(engine, lane):
        return
    cdef int32_t result = wait_in_driver(engine, lane, value, timeout)
    if result == VK_SUCCESS:
        lane.confirmed = max(lane.confirmed, value)
    elif result == VK_TIMEOUT:
        result = VK_SUCCESS
    lane.failed_waits = 0 if result == VK_SUCCESS else lane.failed_waits + 1
    note_result(engine, result, wait_command(lane))
    if lane.completed < value:
        read_counter(engine, lane)
    if lane.completed < value and can_query(engine, lane) and clock_ns() - start < timeout // 2:
        unlock()  # The wait returned early without progress, so sleep rather than spin.
        sleep_ns(min(<uint64_t>BACK_OFF, timeout))
        lock()


cdef void read_wanted(Engine* engine, uint64_t round, bint watched_too) noexcept nogil:
    """Read each wanted counter that has not been read in this round."""
    cdef Lane* few[16]
    cdef Lane** lanes = few
    cdef Lane* lane
    cdef Link* link = engine.wanted.next
    cdef size_t position, count = 0, capacity = engine.wanted_count
    if capacity > 16:
        lanes = <Lane**>malloc(capacity * sizeof(Lane*))
        if lanes == NULL:
            lanes, capacity = few, 16
    while link.item != NULL and count < capacity:
        lane = <Lane*>link.item
        link = link.next
        if lane.round != round and (watched_too or listed(&lane.in_unwatched)):
            lane.round = round
            lanes[count] = lane
            count += 1
            retain(&lane.ref)
    for position in range(count):
        # Check again: once nothing waits for a lane, the user may destroy its semaphore.
        if listed(&lanes[position].in_wanted):
            read_counter(engine, lanes[position])
        release(engine, &lanes[position].ref)
    if lanes != few:
        free(lanes)


cdef inline uint64_t next_round(Engine* engine) noexcept nogil:
    engine.last_round += 1
    return engine.last_round
