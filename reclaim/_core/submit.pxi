# A submit pins what it uses, calls the driver, and only then gives out its point. So a retire on
# another thread cannot slip in between, and a failed submit leaves nothing waiting.

cdef uint64_t submitted(Ledger ledger, source, int kind, list pinned) except 0:
    """The value of a handle in a submit. If it is tracked, its entry joins `pinned`."""
    cdef Handle handle = handle_of_kind(ledger, source, kind, "submitted")
    entry = source if isinstance(source, Entry) else find_tracked(ledger, handle, "submitted")
    if entry is not None:
        if (<Entry>entry).life.internal:  # Submitted with no value, it can lose the device.
            raise ValueError(
                f"{label(handle)} is a timeline's, and `wait` and `signal` take binary semaphores; "
                "wait for a point with `after`, and use the point that submit returns"
            )
        pinned.append(entry)
    return handle.value


cdef list gpu_waits(Ledger ledger, after):
    """The points that the GPU must wait for: the highest of each timeline."""
    cdef dict highest = {}
    cdef PointBase point
    for point in read_points(ledger, after):
        if point.lane.source == SEMAPHORE or point.lane.source == QUEUE:
            other = highest.get(point.timeline._counter)
            if other is None or (<PointBase>other).value < point.value:
                highest[point.timeline._counter] = point
        elif not point.reached:
            raise ValueError(
                f"the GPU cannot wait for {point!r}, which has no semaphore; wait for it first"
            )
    return list(highest.values())


@cython.final
@cython.no_gc
cdef class Submission:
    """The arguments of one submit, read into arrays."""

    cdef list pinned
    cdef list points
    cdef list ghosts  # One for each of `points`, to keep its semaphore until the work is done.
    cdef SubmitInfo* batches
    cdef uint32_t batch_count
    cdef TimelineSubmitInfo values
    cdef TimelineSubmitInfo closing_values
    cdef SubmitInfo work
    cdef uint64_t fence
    cdef bint fence_is_tracked
    cdef bint is_version_2
    cdef uint64_t value

    def __dealloc__(self):
        PyMem_Free(self.batches)


cdef Submission read_submission(
    Ledger ledger, command_buffers, uses, after, wait, signal, fence, batches
):
    cdef list buffers = each(command_buffers, "command_buffers")
    cdef list waits = each(wait, "wait"), signals = each(signal, "signal")
    cdef list pinned = tracked_entries(ledger, each(uses, "uses"), "submitted")
    cdef list points = [] if after is EMPTY or after is None else gpu_waits(ledger, after)
    cdef size_t position, most_waits = len(waits) + len(points), given = 0
    cdef SubmitInfo* first = NULL
    if batches is not None:
        if most_waits:
            raise ValueError("`after` and `wait` would not apply to `batches`; put waits in those")
        count, pointer = batches
        given = read_count(count, "the number of batches", 1 << 20)
        first = <SubmitInfo*>read_address(pointer)
    cdef Submission submission = submission_new(
        ledger, first, given, 8 * (3 * most_waits + len(buffers) + len(signals))
    )
    cdef SubmitInfo* work = &submission.work
    if submission.is_version_2 and (buffers or signals):
        raise ValueError(VERSION_2_RULE)
    work.command_buffers = <uint64_t*>(submission.batches + given + 2)
    work.signal_semaphores = work.command_buffers + len(buffers)
    work.wait_semaphores = work.signal_semaphores + len(signals)
    submission.values.wait_values = work.wait_semaphores + most_waits
    work.wait_stages = <uint32_t*>(submission.values.wait_values + most_waits)
    work.command_buffer_count, work.signal_count = len(buffers), len(signals)
    work.wait_count = len(waits)
    for position, buffer in enumerate(buffers):
        work.command_buffers[position] = submitted(ledger, buffer, COMMAND_BUFFER_KIND, pinned)
    for position, source in enumerate(signals):
        work.signal_semaphores[position] = submitted(ledger, source, SEMAPHORE_KIND, pinned)
    for position, pair in enumerate(waits):
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(f"wait takes (semaphore, stage mask) pairs, not {pair!r}")
        work.wait_semaphores[position] = submitted(ledger, pair[0], SEMAPHORE_KIND, pinned)
        work.wait_stages[position] = read_count(pair[1], "a stage mask", 0xFFFFFFFFULL)
    submission.pinned = pinned
    submission.points = points
    submission.ghosts = [ghost_new(ledger) for _ in points]
    read_fence(ledger, submission, fence)
    return submission


cdef Submission submission_new(Ledger ledger, SubmitInfo* first, size_t count, size_t room):
    """With a copy of the user's batches, space for two of ours, and `room` bytes after those."""
    cdef Submission submission = Submission.__new__(Submission)
    if count and first == NULL:
        raise ValueError("the pointer in `batches` is null")
    submission.is_version_2 = count and first.type == SUBMIT_INFO_2
    if submission.is_version_2 and ledger.books.queue_submit2 == NULL:
        raise ValueError(VERSION_2_RULE)
    if names_other_devices(first, count, submission.is_version_2):
        raise ValueError(
            "a batch names a physical device other than the first of a device group, and a "
            "Queue's point covers only the first; submit it yourself, with a timeline for each"
        )
    submission.batches = <SubmitInfo*>PyMem_Calloc((count + 2) * sizeof(SubmitInfo) + room, 1)
    if submission.batches == NULL:
        raise MemoryError
    submission.batch_count = count
    if count:
        room = sizeof(SubmitInfo2) if submission.is_version_2 else sizeof(SubmitInfo)
        memcpy(submission.batches, first, count * room)
    submission.work.type = SUBMIT_INFO
    return submission


cdef int read_fence(Ledger ledger, Submission submission, fence) except -1:
    cdef Py_ssize_t pinned_before = len(submission.pinned)
    cdef Handle handle
    handle.value = 1
    if not isinstance(fence, Entry):
        read_handle(fence, &handle)
    if handle.value != 0:
        submission.fence = submitted(ledger, fence, FENCE_KIND, submission.pinned)
        submission.fence_is_tracked = len(submission.pinned) > pinned_before
    return 0


cdef str VERSION_2_RULE = "VkSubmitInfo2 batches need vkQueueSubmit2, and must hold all work"
cdef list NO_POINTS = []
cdef tuple EMPTY = ()


cdef bint names_other_devices(void* batches, size_t count, bint is_version_2) noexcept nogil:
    cdef SubmitInfo2* batch
    cdef DeviceGroupSubmitInfo* group
    cdef size_t index
    cdef uint32_t position, others = 0
    for index in range(count):
        if is_version_2:
            batch = <SubmitInfo2*>batches + index
            for position in range(batch.command_buffer_count):
                others |= batch.command_buffers[position].device_mask >> 1
            continue
        group = <DeviceGroupSubmitInfo*>(<SubmitInfo*>batches)[index].next
        while group != NULL and group.type != DEVICE_GROUP_SUBMIT_INFO:
            group = <DeviceGroupSubmitInfo*>group.next
        if group != NULL:
            for position in range(group.command_buffer_count):
                others |= group.device_masks[position] >> 1
    return others != 0


cdef uintptr_t read_address(object pointer) except? 1:
    cdef CDataHead* head = <CDataHead*><PyObject*>pointer
    if isinstance(pointer, CData) and (<object>head.ctype).kind not in ("primitive", "enum"):
        return <uintptr_t>head.data
    return 0 if pointer is None else foreign.address(pointer, "the pointer in `batches`")


cdef void pin_submission(Books* books, Submission submission) noexcept:
    cdef SubmitInfo* work = &submission.work
    cdef Entry entry
    cdef PointBase point
    for entry in submission.pinned:
        entry.life.pins += 1
    for position in range(len(submission.points)):
        point, entry = submission.points[position], submission.ghosts[position]
        if point.lane.ended:
            continue  # It was reached, and its semaphore is gone.
        work.wait_semaphores[work.wait_count] = point.lane.marker.handle
        work.wait_stages[work.wait_count] = ALL_COMMANDS
        submission.values.wait_values[work.wait_count] = point.value
        work.wait_count += 1
        point.lane.pins += 1
        entry.counter = point.timeline._counter
        entry.life.ends_lane = point.lane
        entry.life.pins += 1
        begin_pending(books, &entry.life)
        submission.pinned.append(entry)


cdef int32_t call_driver(
    Books* books, Lane* lane, uint64_t queue, Submission submission, bint* started
) noexcept nogil:
    """Submit the work, then the timeline signal.

    A signal covers other semaphores only from a later batch, and a fence only from a later call.
    """
    cdef QueueSubmit command = books.queue_submit
    cdef uint32_t count = submission.batch_count
    cdef SemaphoreSubmitInfo signal = SemaphoreSubmitInfo(
        SEMAPHORE_SUBMIT_INFO, NULL, lane.marker.handle, submission.value, ALL_COMMANDS, 0
    )
    cdef void* closing
    cdef int32_t result
    if submission.is_version_2:
        command = books.queue_submit2
        closing = <SubmitInfo2*>submission.batches + count
        (<SubmitInfo2*>closing)[0] = SubmitInfo2(
            SUBMIT_INFO_2, NULL, 0, 0, NULL, 0, NULL, 1, &signal
        )
    else:
        count += append_work(submission, &signal)
        closing = submission.batches + count
    result = command(
        queue, count + (not submission.fence_is_tracked), submission.batches, submission.fence
    )
    started[0] = result == VK_SUCCESS
    if started[0] and submission.fence_is_tracked:
        for _ in range(3):  # The work is running, and nothing else would signal its value.
            result = command(queue, 1, closing, 0)
            if result in (VK_SUCCESS, VK_ERROR_DEVICE_LOST):
                break
    return result


cdef int append_work(Submission submission, SemaphoreSubmitInfo* signal) noexcept nogil:
    """Add our batch and its signal. Returns how many batches that took, less one."""
    cdef SubmitInfo* batch = submission.batches + submission.batch_count
    cdef TimelineSubmitInfo* values = &submission.values
    cdef bint separate = submission.work.signal_count or submission.fence_is_tracked
    cdef bint shares = not separate and may_share_last_batch(submission)
    if shares:
        batch -= 1
    else:
        batch[0] = submission.work
        values.wait_count = batch.wait_count
    batch.next = values
    values.type = TIMELINE_SUBMIT_INFO
    if separate:
        batch += 1
        batch.type = SUBMIT_INFO
        batch.next = values = &submission.closing_values
        values.type = TIMELINE_SUBMIT_INFO
    batch.signal_count = values.signal_count = 1
    batch.signal_semaphores = &signal.semaphore
    values.signal_values = &signal.value
    return -1 if shares else separate


cdef inline bint may_share_last_batch(Submission submission) noexcept nogil:
    """Each batch costs the driver about as much as a call."""
    if submission.batch_count == 0 or submission.work.command_buffer_count:
        return False
    cdef SubmitInfo* last = submission.batches + submission.batch_count - 1
    return last.next == NULL and last.signal_count == 0


def submit(
    TimelineBase timeline not None, uint64_t queue,
    command_buffers, uses, after, wait, signal, fence, batches,
):
    """The body of Queue.submit, which holds the queue's lock."""
    cdef Submission submission = read_submission(
        timeline._counter.ledger, command_buffers, uses, after, wait, signal, fence, batches
    )
    return run_submission(timeline, queue, submission)


def submit_batches(
    TimelineBase timeline not None, uint64_t queue, size_t count, uintptr_t first, fence
):
    """`submit`, for a caller that has only batches, and has them in C form."""
    cdef Ledger ledger = timeline._counter.ledger
    cdef Submission submission = submission_new(ledger, <SubmitInfo*>first, count, 0)
    submission.pinned, submission.points = [], NO_POINTS
    read_fence(ledger, submission, fence)
    return run_submission(timeline, queue, submission)


cdef PointBase run_submission(TimelineBase timeline, uint64_t queue, Submission submission):
    cdef Ledger ledger = timeline._counter.ledger
    cdef Books* books = ledger.books
    cdef Lane* lane = &timeline._counter.lane
    cdef Entry entry
    cdef int32_t result
    cdef bint started
    if lane.highest_possible > lane.highest_point:
        raise RuntimeError(f"submit was called from inside a submit to {timeline!r}")
    lock()
    cdef Entry unusable = first_unusable(books, submission.pinned)
    cdef PointBase beyond = first_beyond_end(submission.points)
    cdef bint open_for_work = lane.ending == NULL and can_ask(books, lane)
    if unusable is not None or beyond is not None or not open_for_work:
        unlock()
        ledger.check_working()
        if unusable is not None:
            raise unusable_error(unusable, "submitted")
        if beyond is not None:
            raise beyond_end_error(beyond)
        raise AlreadyRetiredError(f"the semaphore of {timeline!r} is retired, which ends the queue")
    pin_submission(books, submission)
    ledger.submissions.append(submission.pinned)
    submission.value = lane.highest_possible = lane.highest_point + 1
    lane.pins += 1
    begin_call(books, lane)
    with nogil:
        result = call_driver(books, lane, queue, submission, &started)
    end_call(books, lane)
    remove_by_identity(ledger.submissions, submission.pinned)
    note_result(books, result if result == VK_ERROR_DEVICE_LOST else VK_SUCCESS, "vkQueueSubmit")
    if result == VK_SUCCESS:
        lane.highest_point = submission.value
    lane.highest_possible = lane.highest_point
    # If only the closing signal failed, the work is running, and the next submit's value covers it.
    if started:
        mark_used(lane, submission.value)
    for entry in submission.pinned:
        if started:
            add_use(books, &entry.life, lane, submission.value)
        entry.life.pins -= 1
        resume(books, &entry.life)
    lane.pins -= 1
    resume_ending(books, lane)
    dispatch(books)
    unlock()
    if result != VK_SUCCESS:
        raise driver_error(
            f"vkQueueSubmit to {timeline!r}",
            result,
            "the work is running, and the next submit's point will cover it"
            if started else "nothing was submitted",
        )
    let_go(ledger, 2 * len(submission.points))
    return point_at(timeline, submission.value)


cdef bint remove_by_identity(list lists, object target) noexcept:
    for position in range(len(lists)):
        if lists[position] is target:
            del lists[position]
            return True
    return False
