# A submit pins what it uses, calls the driver, and only then gives out its point. So a retire on
# another thread cannot slip in between, and a failed submit leaves nothing waiting.

# The arguments and result of one `Queue.submit`.
cdef struct Submission:
    Pins pins  # The objects that the work uses. The caller lists them.
    Points after  # The points that the GPU is to wait for.
    # A fresh keeper for each of those points, to keep its semaphore until the work is done.
    Vector keepers
    SubmitInfo* batches  # A copy of the user's batches, with room for two more.
    uint32_t batch_count
    bint is_version_2  # True if those are VkSubmitInfo2.
    # The batch made from the other arguments. Its arrays have room for the waits of `after`.
    SubmitInfo work
    TimelineSubmitInfo values
    # For a last batch that only signals the queue's timeline, if one is needed.
    TimelineSubmitInfo closing_values
    uint64_t fence
    bint fence_is_tracked
    Recording* block  # The block that the caller is in, or NULL.
    CommandPool* pool  # The pool of a `commands` block, if this is that block's submit.
    uint64_t value  # The value of the queue's timeline that it signals.
    # True once the driver has accepted the work, even if submitting its signal then failed.
    bint started


cdef Refusal engine_begin_submit(Engine* engine, Lane* lane, Submission* submission) noexcept nogil:
    """Unless it refuses, `call_driver` and `engine_end_submit` must follow."""
    cdef size_t position
    lock()
    cdef Refusal refusal = check_usable(engine, &submission.pins.members, submission.block)
    if refusal.why == ACCEPTED:
        refusal = check_points(&submission.after)
    if refusal.why == ACCEPTED and (lane.retired_object != NULL or not can_query(engine, lane)):
        refusal = refuse(COUNTER_UNAVAILABLE, 0)
    if engine.forced:  # Every point counts as reached, so nothing would wait for this work.
        refusal = refuse(TOO_LATE, 0)
    if refusal.why != ACCEPTED:
        unlock()
        return refusal
    for position in range(submission.pins.members.count):
        (<Tracked*>submission.pins.members.items[position]).pins += 1
    submission.value = lane.highest_possible = lane.highest_point + 1
    for position in range(submission.after.count):
        add_gpu_wait(engine, lane, submission, position)
    list_append(&engine.submits, &submission.pins.in_engine, &submission.pins)
    lane.pins += 1
    begin_call(engine, lane)
    return refusal


cdef void add_gpu_wait(
    Engine* engine, Lane* queue, Submission* submission, size_t position
) noexcept nogil:
    cdef Point point = submission.after.items[position]
    cdef Tracked* keeper = <Tracked*>submission.keepers.items[position]
    cdef SubmitInfo* work = &submission.work
    if point.lane.ended:
        return  # It was reached, and its semaphore is gone.
    work.wait_semaphores[work.wait_count] = point.lane.marker.handle
    work.wait_stages[work.wait_count] = ALL_COMMANDS
    submission.values.wait_values[work.wait_count] = point.value
    work.wait_count += 1
    point.lane.pins += 1
    retain(&point.lane.ref)
    keeper.pins_lane = point.lane
    keeper.gpu_wait = <GpuWait*>malloc(sizeof(GpuWait))
    if keeper.gpu_wait != NULL:  # Without it, `explain` only lacks this detail.
        keeper.gpu_wait.submit_value, keeper.gpu_wait.point = submission.value, point
        list_append(&queue.gpu_waits, &keeper.gpu_wait.in_queue, keeper.gpu_wait)
    pin(&submission.pins, keeper)
    begin_pending(engine, keeper)


cdef int32_t call_driver(
    Engine* engine, Lane* lane, uint64_t queue, Submission* submission
) noexcept nogil:
    """Submit the work, then the timeline signal. Called without the lock.

    The signal must show that the work's other semaphores and its fence are no longer in use. For
    semaphores, that takes a later batch; for a fence, a later call of vkQueueSubmit.
    """
    cdef QueueSubmit command = engine.queue_submit
    cdef uint32_t count = submission.batch_count
    cdef SemaphoreSubmitInfo signal = SemaphoreSubmitInfo(
        type=SEMAPHORE_SUBMIT_INFO, next=NULL, semaphore=lane.marker.handle,
        value=submission.value, stages=ALL_COMMANDS, device_index=0,
    )
    cdef void* closing
    cdef int32_t result
    if submission.is_version_2:
        command = engine.queue_submit2
        closing = <SubmitInfo2*>submission.batches + count
        (<SubmitInfo2*>closing)[0] = SubmitInfo2(
            type=SUBMIT_INFO_2, next=NULL, flags=0, wait_count=0, waits=NULL,
            command_buffer_count=0, command_buffers=NULL, signal_count=1, signals=&signal,
        )
    else:
        count += append_work(submission, &signal)
        closing = submission.batches + count
    result = command(
        queue, count + (not submission.fence_is_tracked), submission.batches, submission.fence
    )
    submission.started = result == VK_SUCCESS
    if submission.started and submission.fence_is_tracked:
        for _ in range(3):  # The work is running, and nothing else would signal its value.
            result = command(queue, 1, closing, 0)
            if result in (VK_SUCCESS, VK_ERROR_DEVICE_LOST):
                break
    return result


cdef int append_work(Submission* submission, SemaphoreSubmitInfo* signal) noexcept nogil:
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


cdef inline bint may_share_last_batch(Submission* submission) noexcept nogil:
    """Whether the signal can go in the user's last batch.

    That is worth it because each batch costs the driver about as much as a call.
    """
    if submission.batch_count == 0 or submission.work.command_buffer_count:
        return False
    cdef SubmitInfo* last = submission.batches + submission.batch_count - 1
    return last.next == NULL and last.signal_count == 0


cdef void engine_end_submit(
    Engine* engine, Lane* lane, Submission* submission, int32_t result
) noexcept nogil:
    cdef Tracked* member
    cdef size_t position
    end_call(engine, lane)
    list_remove(&submission.pins.in_engine)
    note_result(engine, result if result == VK_ERROR_DEVICE_LOST else VK_SUCCESS, "vkQueueSubmit")
    if result == VK_SUCCESS:
        lane.highest_point = submission.value
    lane.highest_possible = lane.highest_point
    # If only the closing signal failed, the work is running, and the next submit's value covers it.
    if submission.started:
        mark_used(lane, submission.value)
        if submission.pool != NULL:
            make_pool_busy(engine, lane, submission.pool, submission.value)
        else:
            engine.submits_made += 1
            lane.last_submit_number, lane.last_submit_value = engine.submits_made, submission.value
    for position in range(submission.pins.members.count):
        member = <Tracked*>submission.pins.members.items[position]
        if submission.started:
            add_use(engine, member, lane, submission.value)
        unpin(engine, member)
    lane.pins -= 1
    resume_ending(engine, lane)
    wake_waiter(engine)
    unlock()
