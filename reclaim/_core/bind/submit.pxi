# `Queue.submit`: reading its arguments into the arrays of one vkQueueSubmit.

cdef str VERSION_2_RULE = "VkSubmitInfo2 batches need vkQueueSubmit2, and must hold all work"


@cython.final
@cython.no_gc
cdef class SubmissionRef:
    cdef Submission submission
    cdef list used
    cdef list keepers
    cdef PointList after
    cdef RecordingRef block  # Keeps `submission.block` valid.

    def __dealloc__(self):
        PyMem_Free(self.submission.batches)
        vector_clear(&self.submission.pins.members)
        vector_clear(&self.submission.keepers)


def submit(
    TimelineBase timeline not None, uint64_t queue, queue_lock,
    command_buffers, uses, after, wait, signal, fence, batches,
):
    """The body of Queue.submit."""
    cdef SubmissionRef request
    announce_submit(timeline._lane.engine_ref, queue)
    with queue_lock:
        request = read_submission(
            timeline._lane.engine_ref, command_buffers, uses, after, wait, signal, batches
        )
        request.block = callers_block(timeline._lane.engine_ref)
        if request.block is not None:
            refuse_buffers_of_blocks(&request.submission.work)
        return run_users_submission(timeline, queue, request, fence)


def submit_barrier(TimelineBase timeline not None, uint64_t queue):
    """An empty batch that waits for the queue's last point, and so holds back all later work."""
    cdef SubmissionRef request = read_submission(
        timeline._lane.engine_ref, (), (), timeline._last(), (), (), None
    )
    return run_submission(timeline, queue, request, None)


def submit_batches(
    TimelineBase timeline not None, uint64_t queue, size_t count, uintptr_t first, fence
):
    """`submit`, for a caller that has only batches, and has them in C form."""
    cdef SubmissionRef request = submission_new(
        timeline._lane.engine_ref, <SubmitInfo*>first, count, 0
    )
    request.used = []
    return run_submission(timeline, queue, request, fence)


cdef inline int announce_submit(EngineRef engine_ref, uint64_t queue) except -1:
    if engine_ref.before_submit is not None:
        engine_ref.before_submit(queue)
    return 0


cdef PointBase run_users_submission(
    TimelineBase timeline, uint64_t queue, SubmissionRef request, fence
):
    cdef PointBase point = run_submission(timeline, queue, request, fence)
    if timeline._lane.engine_ref.after_submit is not None:
        timeline._lane.engine_ref.after_submit(queue, point)
    return point


cdef PointBase run_submission(TimelineBase timeline, uint64_t queue, SubmissionRef request, fence):
    cdef EngineRef engine_ref = timeline._lane.engine_ref
    cdef Lane* lane = &timeline._lane.lane
    cdef Submission* submission = &request.submission
    cdef int32_t result
    read_fence(engine_ref, request, fence)
    add_resources(&submission.pins.members, request.used)
    submission.block = recording_of(request.block)
    if lane.highest_possible > lane.highest_point:
        raise RuntimeError(f"submit was called from inside a submit to {timeline!r}")
    cdef Refusal refusal = engine_begin_submit(engine_ref.engine, lane, submission)
    if refusal.why != ACCEPTED:
        engine_ref.check_working()
        if refusal.why == TOO_LATE:
            raise engine_ref.closed_error()
        if refusal.why == OTHER_NOT_USABLE:
            raise unusable_error(request.used[refusal.position], "submitted")
        if refusal.why == BEYOND_END:
            raise request.after.error(refusal)
        raise AlreadyRetiredError(f"the semaphore of {timeline!r} is retired, which ends the queue")
    with nogil:
        result = call_driver(engine_ref.engine, lane, queue, submission)
    engine_end_submit(engine_ref.engine, lane, submission, result)
    if result != VK_SUCCESS:
        raise driver_error(
            f"vkQueueSubmit to {timeline!r}",
            result,
            "the work is running, and the next submit's point will cover it"
            if submission.started else "nothing was submitted",
        )
    if submission.after.count:
        engine_ref.drop_references(2 * submission.after.count)
    return point_at(timeline, submission.value)


cdef SubmissionRef read_submission(
    EngineRef engine_ref, command_buffers, uses, after, wait, signal, batches
):
    cdef list buffers = as_list(command_buffers, "command_buffers")
    cdef list waits = as_list(wait, "wait"), signals = as_list(signal, "signal")
    cdef list used = tracked_resources(engine_ref, as_list(uses, "uses"), "submitted")
    cdef list points = [] if after is EMPTY or after is None else gpu_waits(engine_ref, after)
    cdef size_t position, most_waits = len(waits) + len(points), given = 0
    cdef SubmitInfo* first = NULL
    if batches is not None:
        if most_waits:
            raise ValueError("`after` and `wait` would not apply to `batches`; put waits in those")
        count, pointer = batches
        given = read_count(count, "the number of batches", 1 << 20)
        first = <SubmitInfo*>read_address(pointer)
    cdef SubmissionRef request = submission_new(
        engine_ref, first, given, 8 * (3 * most_waits + len(buffers) + len(signals))
    )
    cdef Submission* submission = &request.submission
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
        work.command_buffers[position] = submitted(engine_ref, buffer, kinds.command_buffer, used)
    for position, source in enumerate(signals):
        work.signal_semaphores[position] = submitted(engine_ref, source, kinds.semaphore, used)
    for position, pair in enumerate(waits):
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(f"wait takes (semaphore, stage mask) pairs, not {pair!r}")
        work.wait_semaphores[position] = submitted(engine_ref, pair[0], kinds.semaphore, used)
        work.wait_stages[position] = read_count(pair[1], "a stage mask", 0xFFFFFFFFULL)
    request.used, request.after = used, point_list(points)
    request.keepers = []
    for _ in points:
        request.keepers.append(keeper_new(engine_ref))
    submission.after = request.after.points
    add_resources(&submission.keepers, request.keepers)
    return request


cdef SubmissionRef submission_new(
    EngineRef engine_ref, SubmitInfo* first, size_t count, size_t room
):
    """With a copy of the user's batches, space for two of ours, and `room` bytes after those."""
    cdef SubmissionRef request = SubmissionRef.__new__(SubmissionRef)
    cdef Submission* submission = &request.submission
    if count and first == NULL:
        raise ValueError("the pointer in `batches` is null")
    submission.is_version_2 = count and first.type == SUBMIT_INFO_2
    if submission.is_version_2 and engine_ref.engine.queue_submit2 == NULL:
        raise ValueError(VERSION_2_RULE)
    if names_other_devices(first, count, submission.is_version_2):
        raise ValueError(
            "a batch names a physical device other than the first of a device group, and a "
            "Queue's point covers only the first; submit it yourself, with a timeline for each"
        )
    submission.batches = <SubmitInfo*>allocate((count + 2) * sizeof(SubmitInfo) + room)
    submission.batch_count = count
    if count:
        memcpy(submission.batches, first, count * batch_size(first))
    submission.work.type = SUBMIT_INFO
    return request


cdef inline size_t batch_size(SubmitInfo* first) noexcept:
    return sizeof(SubmitInfo2) if first.type == SUBMIT_INFO_2 else sizeof(SubmitInfo)


cdef int read_fence(EngineRef engine_ref, SubmissionRef request, fence) except -1:
    cdef Py_ssize_t used_before = len(request.used)
    cdef Handle handle
    if not isinstance(fence, ResourceBase):
        read_handle(fence, &handle)
        if handle.value == 0:
            return 0
    request.submission.fence = submitted(engine_ref, fence, kinds.fence, request.used)
    request.submission.fence_is_tracked = len(request.used) > used_before
    return 0


cdef uint64_t submitted(EngineRef engine_ref, source, int kind, list used) except 0:
    """The value of a handle in a submit. If it is tracked, its resource joins `used`."""
    cdef Handle handle = handle_of_kind(engine_ref, source, kind, "submitted", True)
    cdef ResourceBase resource = (
        source if isinstance(source, ResourceBase)
        else find_tracked(engine_ref, handle, "submitted", True)
    )
    if resource is not None:
        # Submitting a timeline semaphore without a value can lose the device.
        if resource.tracked.internal:
            raise ValueError(
                f"{label(handle)} is a timeline's, and `wait` and `signal` take binary semaphores; "
                "wait for a point with `after`, and use the point that submit returns"
            )
        used.append(resource)
    return handle.value


cdef list gpu_waits(EngineRef engine_ref, after):
    """The points that the GPU must wait for: the highest of each timeline."""
    cdef dict highest = {}
    cdef PointBase point
    for point in read_points(engine_ref, after):
        if point.lane.source == SEMAPHORE or point.lane.source == QUEUE:
            other = highest.get(point.timeline._lane)
            if other is None or (<PointBase>other).value < point.value:
                highest[point.timeline._lane] = point
        elif not point.reached:
            raise ValueError(
                f"the GPU cannot wait for {point!r}, which has no semaphore; wait for it first"
            )
    return list(highest.values())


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
    return 0 if pointer is None else _foreign.address(pointer, "the pointer in `batches`")
