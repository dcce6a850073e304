# The waiter threads, which read counters and destroy objects in the background. They never take the
# GIL, and none belongs to a timeline. Each takes the next job: run a ready lane, block on one
# counter (`watch`), or poll the counters for which no thread is left to block.
#
# At most `max_blocked_waiters` threads block, and there may be two more. One is there so that due
# objects never wait behind a stalled timeline, and one so that polling goes on during a slow
# destroy.

cdef enum:
    BURST_SLEEP = 200_000


cdef inline bint may_block_another(Engine* engine) noexcept nogil:
    return engine.blocked_waiters < engine.max_blocked_waiters


cdef inline bint has_unwatched(Engine* engine) noexcept nogil:
    return list_first(&engine.unwatched) != NULL and not engine.lost


cdef inline void wake_waiter(Engine* engine) noexcept nogil:
    """Wake or start a waiter thread if there is a job that no thread is about to take."""
    if not engine.threads_wanted or engine.waking or engine.paused:
        return
    if list_first(&engine.ready) == NULL or engine.in_burst_sleep:
        if not has_unwatched(engine) or (engine.polling and not may_block_another(engine)):
            return
    if engine.idle_threads:
        engine.waking = True
        condition_signal(&engine.work)
    elif engine.thread_count < engine.max_blocked_waiters + SPARE_THREADS:
        start_waiter(engine)  # If this fails, an existing thread will get to the job in the end.


cdef int engine_start(Engine* engine) noexcept nogil:
    """Start the first waiter. Returns an errno."""
    lock()
    cdef int error = start_waiter(engine)
    unlock()
    return error


cdef int start_waiter(Engine* engine) noexcept nogil:
    cdef int error = thread_start(engine.threads + engine.thread_count, run_waiter, engine)
    if error == 0:
        engine.waking = True
        engine.thread_count += 1
        engine.running_threads += 1
    return error


cdef void* run_waiter(void* argument) noexcept nogil:
    cdef Engine* engine = <Engine*>argument
    cdef Lane* ready
    cdef bint must_poll, in_burst = False
    cdef uint64_t slept_at
    global on_waiter_thread
    on_waiter_thread = True
    name_waiter_thread()
    lock()
    engine.waking = False
    while engine.threads_wanted:
        ready = <Lane*>list_first(&engine.ready)
        must_poll = not may_block_another(engine) and has_unwatched(engine) and not engine.polling
        if engine.paused:
            sleep_until(engine, NEVER)
        elif must_poll and clock_ns() >= engine.next_poll:
            poll(engine)
        elif ready != NULL:
            run_lane(engine, ready, WAITER, NEVER)
        elif must_poll:
            engine.polling = True
            sleep_until(engine, engine.next_poll)
            engine.polling = False
        elif has_unwatched(engine) and may_block_another(engine):
            watch(engine)
        elif in_burst and not engine.in_burst_sleep:
            # Retires are coming in quick succession. Waking a thread for each would cost far more
            # than the destroys, so this one sleeps briefly and then checks by itself.
            engine.in_burst_sleep = True
            sleep_until(engine, clock_ns() + BURST_SLEEP)
            engine.in_burst_sleep = False
            in_burst = list_first(&engine.ready) != NULL
        else:
            slept_at = clock_ns()
            sleep_until(engine, NEVER)
            in_burst = list_first(&engine.ready) != NULL and clock_ns() - slept_at < BURST_SLEEP
    unlock()
    end_thread_state()
    lock()
    engine.running_threads -= 1
    notify(engine, TROUBLE)
    unlock()
    return NULL


cdef void sleep_until(Engine* engine, uint64_t until) noexcept nogil:
    engine.idle_threads += 1
    if until == NEVER:
        condition_wait(&engine.work)
    else:
        condition_wait_for(&engine.work, until - min(until, clock_ns()))
    engine.idle_threads -= 1
    engine.waking = False


cdef void watch(Engine* engine) noexcept nogil:
    """Block on one lane for the lowest value that is wanted.

    If a lower value is wanted meanwhile, that is a job for another thread. Waiting for any rise
    would be simpler, but older validation layers lose track of a semaphore after a wait for a value
    that its signals skip.
    """
    cdef Lane* lane = <Lane*>list_first(&engine.unwatched)
    cdef Watch watched
    watched.value = lowest_wanted(engine, lane)
    retain(&lane.ref)
    list_append(lane.watches.next, &watched.in_lane, &watched)  # First: no other is as low.
    engine.blocked_waiters += 1
    update_lane_lists(engine, lane)
    wake_waiter(engine)
    await_counter(engine, lane, watched.value, WAIT_SLICE)
    engine.blocked_waiters -= 1
    list_remove(&watched.in_lane)
    update_lane_lists(engine, lane)
    release(engine, &lane.ref)


cdef void poll(Engine* engine) noexcept nogil:
    cdef uint64_t start = clock_ns(), end
    engine.polling = True
    wake_waiter(engine)
    read_wanted(engine, next_round(engine), False)
    engine.polling = False
    end = clock_ns()
    # If the reads took long, as with thousands of counters, poll less often to save CPU time.
    engine.next_poll = end + max(engine.poll_interval, min(8 * (end - start), <uint64_t>WAIT_SLICE))


cdef void tell_waiters_to_exit(Engine* engine) noexcept nogil:
    engine.threads_wanted = False
    if not engine.forked:
        condition_broadcast(&engine.work)


cdef void engine_join_waiters(Engine* engine) noexcept nogil:
    """Does nothing while a waiter is still running."""
    lock()
    cdef int count = engine.thread_count if engine.running_threads == 0 else 0
    engine.thread_count -= count
    unlock()
    for position in range(count):
        thread_join(engine.threads[position])


cdef void after_fork_in_child() noexcept nogil:
    """Close every engine, since the child has neither the waiter threads nor the device."""
    cdef Link* link = all_engines.next
    cdef Link* in_lanes
    cdef Engine* engine
    while link.item != NULL:
        engine = <Engine*>link.item
        engine.forked = engine.paused = True
        engine.phase = CLOSED
        engine.threads_wanted = False
        engine.thread_count = engine.running_threads = engine.calls = engine.destroying = 0
        # Batches, scans and watches live on the stacks of threads that the child does not have.
        list_init(&engine.batches)
        list_init(&engine.scans)
        in_lanes = engine.lanes.next
        while in_lanes.item != NULL:
            list_init(&(<Lane*>in_lanes.item).watches)
            in_lanes = in_lanes.next
        link = link.next
    unlock()


on_fork(lock, unlock, after_fork_in_child)
