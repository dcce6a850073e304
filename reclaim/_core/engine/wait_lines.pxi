# Waits that compete for the same thing, such as room, stand in a first-come, first-served line.
# Only the first in a line listens for topics and examines the backlog, so the others cost nothing.
#
# Each event loop has its own line for each goal, and all blocking threads share one. So a loop that
# is closed, stopped or blocked holds up only its own tasks.

cdef enum:
    FIRST_REPLY_TIMEOUT = 100_000_000
    LONGEST_REPLY_TIMEOUT = 800_000_000


cdef bint engine_join_line(
    Engine* engine, Wait* wait, Goal goal, Watermark* watermark
) noexcept nogil:
    """Join at the back, or with a watermark, in order of those. False if there is no memory."""
    lock()
    cdef int64_t rank = next_rank(engine) if watermark == NULL else <int64_t>watermark.stamp
    cdef bint joined = join_line(engine, wait, goal, wait.loop, rank)
    unlock()
    return joined


cdef bint engine_join_closers(Engine* engine, Wait* wait) noexcept nogil:
    """Join the line in which threads take turns to close.

    A thread whose turn it already is goes to the front, as with a re-entrant lock.
    """
    lock()
    cdef WaitLine* line = find_line(engine, A_TURN_TO_CLOSE, 0)
    cdef int64_t rank = next_rank(engine)
    if line != NULL and first_in(line).thread == wait.thread:
        rank = -rank
    cdef bint joined = join_line(engine, wait, A_TURN_TO_CLOSE, 0, rank)
    unlock()
    return joined


cdef inline int64_t next_rank(Engine* engine) noexcept nogil:
    """A rank behind all earlier ones. Its negative is a rank ahead of them all."""
    engine.waits_begun += 1
    return engine.waits_begun


cdef inline Wait* first_in(WaitLine* line) noexcept nogil:
    return <Wait*>list_first(&line.waits)


cdef inline bint is_behind_in_line(Wait* wait) noexcept nogil:
    return wait.line != NULL and first_in(wait.line) != wait


cdef bint engine_is_behind_in_line(Wait* wait) noexcept nogil:
    lock()
    cdef bint is_behind = is_behind_in_line(wait)
    unlock()
    return is_behind


cdef WaitLine* find_line(Engine* engine, Goal goal, uintptr_t loop) noexcept nogil:
    cdef Link* link = engine.lines.next
    while link.item != NULL:
        if (<WaitLine*>link.item).goal == goal and (<WaitLine*>link.item).loop == loop:
            break
        link = link.next
    return <WaitLine*>link.item


cdef bint join_line(
    Engine* engine, Wait* wait, Goal goal, uintptr_t loop, int64_t rank
) noexcept nogil:
    cdef WaitLine* line = find_line(engine, goal, loop)
    if line == NULL:
        line = <WaitLine*>calloc(1, sizeof(WaitLine))
        if line == NULL:
            return False
        line.goal, line.loop, line.reply_timeout = goal, loop, FIRST_REPLY_TIMEOUT
        list_init(&line.waits)
        line.last_woken = &line.waits
        list_append(&engine.lines, &line.in_engine, line)
    cdef Link* following = line.waits.next if rank < 0 else &line.waits
    while following.previous.item != NULL and (<Wait*>following.previous.item).rank > rank:
        following = following.previous
    wait.goal, wait.line, wait.rank = goal, line, rank
    list_append(following, &wait.in_line, wait)
    line.length += 1
    return True


cdef void engine_leave_line(Engine* engine, Wait* wait) noexcept nogil:
    lock()
    leave_line(engine, wait)
    unlock()


cdef void leave_line(Engine* engine, Wait* wait) noexcept nogil:
    cdef WaitLine* line = wait.line
    if line == NULL:
        return
    cdef bint was_first = first_in(line) == wait
    if line.last_woken == &wait.in_line:
        line.last_woken = wait.in_line.previous
    list_remove(&wait.in_line)
    wait.line = NULL
    line.length -= 1
    if line.length == 0:
        list_remove(&line.in_engine)
        free(line)
    elif was_first:
        wake_wait(engine, first_in(line))
    if wait.reservation != NULL:
        stop_waiting_for_room(engine, wait)


cdef size_t engine_wake_behind(Engine* engine, Wait* wait, size_t most) noexcept nogil:
    """Wake up to `most` of the waits behind the first, continuing where the last call stopped.

    Returns how many are behind the first.
    """
    lock()
    cdef WaitLine* line = wait.line
    cdef size_t behind = line.length - 1, left = min(most, behind)
    while left:
        line.last_woken = line.last_woken.next
        if line.last_woken.item != NULL and line.last_woken.item != <void*>first_in(line):
            wake_wait(engine, <Wait*>line.last_woken.item)
            left -= 1
    unlock()
    return behind
