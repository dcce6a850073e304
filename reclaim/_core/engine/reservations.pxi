# `reserve`: room under `max_pending_bytes`, granted first come, first served.
#
# The first wait of each line takes its room as soon as there is enough both for it and for all
# earlier waits in other lines. So it need not wait until those have run. If there is enough only
# for itself, it wakes the first wait of each of those lines, to see whether their event loops still
# run. A line that does not reply in time is overtaken, but its waits keep their places for when
# their loop runs again. A wait always takes its own room, so none is granted to a task that is not
# running.

cpdef enum Grant:
    GRANTED
    NO_ROOM
    OTHERS_ARE_AHEAD  # Nothing wakes the caller when their time to reply runs out, so it must poll.
    DEADLOCK  # The room it needs is reserved by callers that are waiting too. It has left its line.


cdef inline uint64_t own_bytes(Reservation* reservation) noexcept nogil:
    """The room that the same thread or task already has, and cannot give back while it waits."""
    return (reservation.thread if reservation.is_blocking else reservation.task).granted_bytes


cdef uint64_t engine_own_bytes(Reservation* reservation) noexcept nogil:
    lock()
    cdef uint64_t size = own_bytes(reservation)
    unlock()
    return size


cdef bint engine_wait_for_room(Engine* engine, Wait* wait, Reservation* reservation) noexcept nogil:
    """Returns False if there is no memory."""
    lock()
    cdef int64_t rank = next_rank(engine)
    # Go to the front if earlier waits may depend on this caller: they may need the room that it
    # already has, or be tasks on the thread that it is about to block.
    if own_bytes(reservation) or (reservation.is_blocking and reservation.thread.waiting):
        rank = -rank
    cdef bint joined = join_line(engine, wait, ROOM, wait.loop, rank)
    if joined:
        wait.reservation = reservation
        count_as_waiting(reservation, 1)
    unlock()
    return joined


cdef void count_as_waiting(Reservation* reservation, int change) noexcept nogil:
    reservation.thread.waiting += change
    reservation.thread.blocking += change * reservation.is_blocking
    if reservation.task != reservation.thread:
        reservation.task.waiting += change


cdef void count_as_granted(Engine* engine, Reservation* reservation, int change) noexcept nogil:
    engine.reserved_bytes += change * reservation.size
    reservation.thread.granted_bytes += change * reservation.size
    if reservation.task != reservation.thread:
        reservation.task.granted_bytes += change * reservation.size


cdef void stop_waiting_for_room(Engine* engine, Wait* wait) noexcept nogil:
    count_as_waiting(wait.reservation, -1)
    wait.reservation = NULL
    wake_lines_for_room(engine)


cdef void wake_lines_for_room(Engine* engine) noexcept nogil:
    cdef Link* link = engine.lines.next
    while link.item != NULL:
        if (<WaitLine*>link.item).goal == ROOM:
            wake_wait(engine, first_in(<WaitLine*>link.item))
        link = link.next


cdef Grant engine_take_room(Engine* engine, Wait* wait, Vector* stuck_pools) noexcept nogil:
    """Grant the reservation if there is room.

    If `stuck_pools` is not NULL, it searches the backlog, and does not count the bytes that wait
    for the application. See stuck.pxi.
    """
    lock()
    cdef Reservation* reservation = wait.reservation
    note_reply(wait.line)
    cdef Grant answer = decide_room(engine, wait, stuck_pools)
    if answer == GRANTED:
        list_append(&engine.reservations, &reservation.in_engine, reservation)
        count_as_granted(engine, reservation, 1)
        engine.granted_at = recent_clock_ns()
    if answer == GRANTED or answer == DEADLOCK:
        leave_line(engine, wait)
    unlock()
    return answer


cdef Grant decide_room(Engine* engine, Wait* wait, Vector* stuck_pools) noexcept nogil:
    cdef uint64_t room, ahead, size = wait.reservation.size
    if engine.byte_cap == NEVER:
        return GRANTED
    if is_behind_in_line(wait):
        return NO_ROOM
    if engine.reserved_bytes + size > engine.byte_cap:
        return DEADLOCK if is_deadlocked(engine, wait.reservation) else NO_ROOM
    room = engine.byte_cap - engine.reserved_bytes - size
    if not backlog_fits(engine, room, stuck_pools):
        return NO_ROOM
    ahead = bytes_ahead(engine, wait, room)
    if ahead == 0 or (ahead <= room and backlog_fits(engine, room - ahead, stuck_pools)):
        return GRANTED
    ask_lines_ahead(engine, wait)
    return OTHERS_ARE_AHEAD


cdef inline bint backlog_fits(Engine* engine, uint64_t room, Vector* stuck_pools) noexcept nogil:
    # What only the application can release counts as live, or the wait might never end.
    if engine.pending_bytes <= room:
        return True
    return stuck_pools != NULL and not gpu_only_bytes_exceed(engine, room, stuck_pools)


cdef bint is_deadlocked(Engine* engine, Reservation* reservation) noexcept nogil:
    """Whether the room that it needs is reserved by threads and tasks that are waiting for more."""
    cdef uint64_t stuck = 0
    cdef Link* link = engine.reservations.next
    cdef Reservation* outer
    if own_bytes(reservation) == 0:
        return False
    while link.item != NULL:
        outer = <Reservation*>link.item
        link = link.next
        if outer.thread.blocking or (outer.task != outer.thread and outer.task.waiting):
            stuck += outer.size
    return stuck + reservation.size > engine.byte_cap


cdef inline bint is_line_ahead(WaitLine* line, Wait* wait) noexcept nogil:
    return line.goal == ROOM and first_in(line).rank < wait.rank


cdef inline bint is_unresponsive(WaitLine* line) noexcept nogil:
    return line.asked_at != 0 and clock_ns() - line.asked_at > line.reply_timeout


cdef uint64_t bytes_ahead(Engine* engine, Wait* wait, uint64_t most) noexcept nogil:
    """The bytes that earlier waits in other lines want. It stops counting above `most`."""
    cdef uint64_t total = 0
    cdef Link* link = engine.lines.next
    cdef Wait* other
    cdef WaitLine* line
    while link.item != NULL:
        line = <WaitLine*>link.item
        link = link.next
        other = first_in(line) if is_line_ahead(line, wait) and not is_unresponsive(line) else NULL
        while other != NULL and other.rank < wait.rank and total <= most:
            total += other.reservation.size
            other = <Wait*>other.in_line.next.item
    return total


cdef void ask_lines_ahead(Engine* engine, Wait* wait) noexcept nogil:
    cdef Link* link = engine.lines.next
    cdef WaitLine* line
    while link.item != NULL:
        line = <WaitLine*>link.item
        link = link.next
        if is_line_ahead(line, wait) and line.asked_at == 0:
            line.asked_at = clock_ns()
            wake_wait(engine, first_in(line))


cdef inline void note_reply(WaitLine* line) noexcept nogil:
    # A late reply shows that its loop is slow but running. Give it longer, so that it is not
    # overtaken every time.
    if is_unresponsive(line):
        line.reply_timeout = min(2 * line.reply_timeout, <uint64_t>LONGEST_REPLY_TIMEOUT)
    line.asked_at = 0


cdef void engine_release_room(Engine* engine, Reservation* reservation) noexcept nogil:
    lock()
    if listed(&reservation.in_engine):
        list_remove(&reservation.in_engine)
        count_as_granted(engine, reservation, -1)
        wake_lines_for_room(engine)
    unlock()
