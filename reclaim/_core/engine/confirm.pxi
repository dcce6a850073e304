# A counter that has reached a value does not show that the work ran. When the kernel kills a job it
# signals the job's semaphores, and in Mesa only a wait asks the kernel whether that has happened.
#
# So a value that was only read is confirmed by a wait with a time-out of zero. That is done at the
# read, since the semaphore or fence may be destroyed once the value has been seen. A queue's lasts
# until `close`, so there it is put off until a caller waits, and `collect` does not pay for it.

cdef void confirm(Engine* engine, Lane* lane, uint64_t value) noexcept nogil:
    """The counter has been read at `value`, so any other failure of the wait changes nothing."""
    if value > lane.confirmed and can_query(engine, lane):
        if wait_in_driver(engine, lane, value, 0) == VK_ERROR_DEVICE_LOST:
            note_result(engine, VK_ERROR_DEVICE_LOST, wait_command(lane))
    if not engine.lost:
        lane.confirmed = max(lane.confirmed, value)


cdef bint engine_confirm(Engine* engine, Lane* lane, uint64_t value) noexcept nogil:
    """Returns False if the device may have been lost before that reached value's work was done."""
    lock()
    if value > lane.confirmed:
        confirm(engine, lane, lane.completed)
    cdef bint is_confirmed = value <= lane.confirmed
    unlock()
    return is_confirmed


cdef bint engine_confirm_all(Engine* engine) noexcept nogil:
    """`engine_confirm` for every value that has been read. A closing engine need not know."""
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
