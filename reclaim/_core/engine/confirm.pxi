# A counter that has reached a value does not show that the work ran. When the kernel kills a job it
# signals the job's semaphores, and in Mesa only a wait asks the kernel whether that has happened.
#
# So a value that was only read is confirmed by a wait with a time-out of zero. That is done at the
# read, since the semaphore or fence may be destroyed once the value has been seen. A Queue's
# semaphore lasts until `close`, so its check is put off until a caller waits, which keeps `collect`
# cheap.

cdef void confirm(Engine* engine, Lane* lane, uint64_t value) noexcept nogil:
    """Check a value that has been read. Only a device loss counts; other errors are ignored."""
    if value > lane.confirmed and can_query(engine, lane):
        if wait_in_driver(engine, lane, value, 0) == VK_ERROR_DEVICE_LOST:
            note_result(engine, VK_ERROR_DEVICE_LOST, wait_command(lane))
    if not engine.lost:
        lane.confirmed = max(lane.confirmed, value)


cdef bint engine_confirm(Engine* engine, Lane* lane, uint64_t value) noexcept nogil:
    """Returns False if the device may have been lost before the work of `value` was done."""
    lock()
    if value > lane.confirmed:
        confirm(engine, lane, lane.completed)
    cdef bint is_confirmed = value <= lane.confirmed
    unlock()
    return is_confirmed


cdef bint engine_confirm_all(Engine* engine) noexcept nogil:
    """`engine_confirm` for each queue's latest value. It is skipped once `close` has begun."""
    cdef Lane* lane
    cdef uint64_t value
    cdef bint are_confirmed = True
    lock()
    cdef Link* link = engine.queues.next
    while link.item != NULL and are_confirmed and engine.phase == OPEN:
        lane = <Lane*>link.item
        value = lane.completed
        if value > lane.confirmed and try_retain(&lane.ref):
            confirm(engine, lane, value)
            are_confirmed = value <= lane.confirmed
            release(engine, &lane.ref)
        link = link.next
    unlock()
    return are_confirmed
