# Reading and awaiting the device's counters. Only a value that was read proves progress.
# Called with the lock held, which is dropped for each Vulkan call.

cdef enum:
    # Waits cannot be cancelled, so this bounds how long closing or exiting waits for one.
    WAIT_SLICE = 100_000_000
    BACK_OFF = 10_000_000
    FAILURES_TOLERATED = 8


cdef inline bint can_ask(Books* books, Lane* lane) noexcept nogil:
    if lane.source == FENCE and lane.completed == lane.highest_point:
        return False  # The fence is its owner's again, to reset or destroy.
    return lane.source > HOST and not (lane.ended or books.paused or books.lost)


cdef inline bint is_failing(Lane* lane) noexcept nogil:
    return lane.failed_reads + lane.failed_waits >= FAILURES_TOLERATED


cdef inline uint64_t value_at(Link* link) noexcept nogil:
    """The value of an Expected, or 0 at the head of its list."""
    return 0 if link.item == NULL else (<Expected*>link.item).value


cdef uint64_t lowest_wanted(Books* books, Lane* lane) noexcept nogil:
    """The lowest value that something waits for the device to reach, or 0."""
    cdef Record* first = NULL if lane.busy else line_first(&lane.line)
    cdef uint64_t value = value_at(lane.expectations.next)
    if lane.source <= HOST or lane.ended:
        return 0
    if first != NULL and not reached(books, lane, first.value):
        return min(value, first.value) if value else first.value
    return value


cdef void review(Books* books, Lane* lane) noexcept nogil:
    """Put the lane on the lists where it now belongs."""
    cdef Record* first = NULL if lane.busy else line_first(&lane.line)
    cdef bint due = first != NULL and reached(books, lane, first.value)
    cdef uint64_t wanted = lowest_wanted(books, lane)
    if due and lane == &books.owner:
        due = not needs_owner(books, first)
    if not due:
        list_remove(&lane.in_ready)
    elif not listed(&lane.in_ready):
        list_append(&books.ready, &lane.in_ready, lane)
        if not books.background:
            ring(books, WORK)
    if wanted and not listed(&lane.in_wanted):
        list_append(&books.wanted, &lane.in_wanted, lane)
        books.wanted_count += 1
        if not books.background:
            ring(books, WORK)
    elif not wanted and listed(&lane.in_wanted):
        list_remove(&lane.in_wanted)
        books.wanted_count -= 1
    if not wanted or 0 < value_at(lane.watches.next) <= wanted:
        list_remove(&lane.in_unwatched)
    elif not listed(&lane.in_unwatched):
        list_append(&books.unwatched, &lane.in_unwatched, lane)


cdef void publish(Books* books, Lane* lane, uint64_t value) noexcept nogil:
    cdef Link* expected = &lane.expectations
    if value > lane.completed:
        lane.completed = value
        while 0 < value_at(expected.next) <= value:
            list_remove(expected.next)
        lane.failed_waits = 0
        note_sighting(books, lane)
        review(books, lane)
        if lane.awaiters:
            ring(books, PROGRESS)


cdef void end_lane(Books* books, Lane* lane) noexcept nogil:
    """From here on no call names the lane's handle."""
    lane.ended = True
    index_remove(books, &lane.marker)
    review(books, lane)
    ring(books, PROGRESS)


cdef inline void resume_ending(Books* books, Lane* lane) noexcept nogil:
    if lane.ending != NULL:
        resume(books, lane.ending)


cdef void update_paused(Books* books) noexcept nogil:
    # Some drivers crash in destroys after a loss, so they wait for `close` and its setting.
    store_flag(&books.paused, books.phase == CLOSED or (books.lost and not books.forced))
    ring(books, TROUBLE)


cdef void note_result(Books* books, int32_t result, const char* command) noexcept nogil:
    if result != VK_SUCCESS and not books.lost:
        books.failures += 1
        books.last_failure = result
        books.last_failed_command = command
        books.lost = result == VK_ERROR_DEVICE_LOST
        update_paused(books)


cdef inline void begin_call(Books* books, Lane* lane) noexcept nogil:
    books.calls += 1
    lane.calls += 1
    unlock()


cdef inline void end_call(Books* books, Lane* lane) noexcept nogil:
    lock()
    books.calls -= 1
    lane.calls -= 1
    if lane.calls == 0 and lane.ended:
        resume_ending(books, lane)


cdef int32_t read_counter(Books* books, Lane* lane, bint may_have_fallen=False) noexcept nogil:
    # Both are taken before the call: a fence may be rearmed, and another read may overtake.
    cdef uint64_t value = lane.highest_point, before = lane.completed
    cdef int32_t result
    if not can_ask(books, lane):
        return VK_SUCCESS
    begin_call(books, lane)
    if lane.source == FENCE:
        result = books.get_fence_status(books.device, lane.marker.handle)
        if result == VK_NOT_READY:
            result, value = VK_SUCCESS, before
    else:
        value = before
        result = books.get_counter(books.device, lane.marker.handle, &value)
    end_call(books, lane)
    if result == VK_SUCCESS and value == UINT64_MAX:
        result = VK_ERROR_DEVICE_LOST  # How some drivers show a loss.
    elif result == VK_SUCCESS and not before <= value <= lane.highest_possible:
        result = NONSENSE_COUNTER
        if may_have_fallen:
            return result
    lane.failed_reads = 0 if result == VK_SUCCESS else lane.failed_reads + 1
    if lane.source == FENCE:
        note_result(books, result, "vkGetFenceStatus")
    else:
        note_result(books, result, "vkGetSemaphoreCounterValue")
    if result == VK_SUCCESS and not books.lost:
        publish(books, lane, value)
    return result


cdef void await_counter(Books* books, Lane* lane, uint64_t value, uint64_t timeout) noexcept nogil:
    """Block on this one counter (a wait on several spins on some drivers), then read it."""
    cdef uint64_t handle = lane.marker.handle, start = clock_ns()
    cdef SemaphoreWaitInfo info = SemaphoreWaitInfo(
        SEMAPHORE_WAIT_INFO, NULL, 0, 1, &handle, &value
    )
    cdef int32_t result
    if not can_ask(books, lane):
        return
    begin_call(books, lane)
    if lane.source == FENCE:
        result = books.wait_for_fences(books.device, 1, &handle, True, timeout)
    else:
        result = books.wait_semaphores(books.device, &info, timeout)
    end_call(books, lane)
    if result == VK_TIMEOUT:
        result = VK_SUCCESS
    lane.failed_waits = 0 if result == VK_SUCCESS else lane.failed_waits + 1
    if lane.source == FENCE:
        note_result(books, result, "vkWaitForFences")
    else:
        note_result(books, result, "vkWaitSemaphores")
    if lane.completed < value:
        read_counter(books, lane)
    if lane.completed < value and can_ask(books, lane) and clock_ns() - start < timeout // 2:
        unlock()  # The wait returned early and for nothing: do not spin.
        sleep_ns(min(<uint64_t>BACK_OFF, timeout))
        lock()


cdef void read_wanted(Books* books, uint64_t round, bint watched_too) noexcept nogil:
    """Read each wanted counter that has not been read in this round."""
    cdef Lane* few[16]
    cdef Lane** lanes = few
    cdef Lane* lane
    cdef Link* link = books.wanted.next
    cdef size_t position, count = 0, capacity = books.wanted_count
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
            retain(&lane.anchor)
    for position in range(count):
        # A lane that nobody wants any more may have lost its semaphore to its owner.
        if listed(&lanes[position].in_wanted):
            read_counter(books, lanes[position])
        release(books, &lanes[position].anchor)
    if lanes != few:
        free(lanes)


cdef bint has_lingering_call(Books* books) noexcept nogil:
    """Whether a thread has yet to leave a call on a counter that nothing waits for any more."""
    cdef Link* link = books.lanes.next
    cdef Lane* lane
    while link.item != NULL:
        lane = <Lane*>link.item
        link = link.next
        if lane.calls and lane.source != QUEUE and line_first(&lane.line) == NULL:
            if not lane.awaiters and value_at(lane.watches.previous) <= lane.completed:
                return True
    return False


cdef inline uint64_t next_round(Books* books) noexcept nogil:
    books.last_round += 1
    return books.last_round
