# The waiter threads. They never take the GIL, and none belongs to a timeline: each takes the next
# job, which is to run a ready lane, to block on one counter, or to poll the counters left over.
# There may be two more threads than may block: one so that due work never waits behind a stalled
# timeline, and one so that polling goes on during a slow destroy.

cdef enum:
    NAP = 200_000


cdef inline bint has_unwatched(Books* books) noexcept nogil:
    return list_first(&books.unwatched) != NULL and not books.lost


cdef inline void dispatch(Books* books) noexcept nogil:
    """Wake or start a thread if a job has none."""
    if not books.threads_wanted or books.waking or books.paused:
        return
    if list_first(&books.ready) == NULL or books.napping:
        if not has_unwatched(books) or (books.polling and books.watchers >= books.max_watchers):
            return
    if books.idle_threads:
        books.waking = True
        pthread_cond_signal(&books.work)
    elif books.thread_count < books.max_watchers + SPARE_THREADS:
        start_waiter(books)  # If this fails, the threads there are get to the job in the end.


cdef int start_waiter(Books* books) noexcept nogil:
    cdef int error = thread_start(books.threads + books.thread_count, run_waiter, books)
    if error == 0:
        books.waking = True
        books.thread_count += 1
        books.running_threads += 1
    return error


cdef void* run_waiter(void* argument) noexcept nogil:
    cdef Books* books = <Books*>argument
    cdef Lane* ready
    cdef bint must_poll, in_burst = False
    cdef uint64_t parked_at
    thread_begin()
    lock()
    books.waking = False
    while books.threads_wanted:
        ready = <Lane*>list_first(&books.ready)
        must_poll = (
            books.watchers >= books.max_watchers and has_unwatched(books) and not books.polling
        )
        if books.paused:
            park(books, NEVER)
        elif must_poll and clock_ns() >= books.next_poll:
            poll(books)
        elif ready != NULL:
            run_lane(books, ready, WAITER, NEVER)
        elif must_poll:
            books.polling = True
            park(books, books.next_poll)
            books.polling = False
        elif has_unwatched(books) and books.watchers < books.max_watchers:
            watch(books)
        elif in_burst and not books.napping:
            # Waking a thread for each of a run of retires would cost far more than the destroys.
            books.napping = True
            park(books, clock_ns() + NAP)
            books.napping = False
            in_burst = list_first(&books.ready) != NULL
        else:
            parked_at = clock_ns()
            park(books, NEVER)
            in_burst = list_first(&books.ready) != NULL and clock_ns() - parked_at < NAP
    books.running_threads -= 1
    ring(books, TROUBLE)
    unlock()
    return NULL


cdef void park(Books* books, uint64_t until) noexcept nogil:
    books.idle_threads += 1
    if until == NEVER:
        condition_wait(&books.work)
    else:
        condition_wait_for(&books.work, until - min(until, clock_ns()))
    books.idle_threads -= 1
    books.waking = False


cdef void watch(Books* books) noexcept nogil:
    """Block for the lowest value wanted. If a lower one is retired meanwhile, that is a new job.

    Waiting for any rise would be simpler, but older validation layers lose track of a semaphore
    after a wait for a value that its signals skip.
    """
    cdef Lane* lane = <Lane*>list_first(&books.unwatched)
    cdef Expected watched
    watched.value = lowest_wanted(books, lane)
    retain(&lane.anchor)
    list_append(lane.watches.next, &watched.in_lane, &watched)  # First: no other is as low.
    books.watchers += 1
    review(books, lane)
    dispatch(books)
    await_counter(books, lane, watched.value, WAIT_SLICE)
    books.watchers -= 1
    list_remove(&watched.in_lane)
    review(books, lane)
    release(books, &lane.anchor)


cdef void poll(Books* books) noexcept nogil:
    cdef uint64_t start = clock_ns(), end
    books.polling = True
    dispatch(books)
    read_wanted(books, next_round(books), False)
    books.polling = False
    end = clock_ns()
    # Thousands of counters are read less often, rather than at the price of a core.
    books.next_poll = end + max(books.poll_interval, min(8 * (end - start), <uint64_t>WAIT_SLICE))


cdef void dismiss_waiters(Books* books) noexcept nogil:
    books.threads_wanted = False
    if not books.forked:
        pthread_cond_broadcast(&books.work)


cdef void join_waiters(Books* books) noexcept nogil:
    """Called without the lock, once no waiter is running any more."""
    lock()
    cdef int count = books.thread_count if books.running_threads == 0 else 0
    books.thread_count -= count
    unlock()
    for position in range(count):
        pthread_join(books.threads[position], NULL)


cdef Link all_books
list_init(&all_books)


cdef void after_fork_in_child() noexcept nogil:
    """The child has the books but neither our threads nor the device, so it closes them."""
    cdef Link* link = all_books.next
    cdef Link* in_lanes
    cdef Books* books
    while link.item != NULL:
        books = <Books*>link.item
        books.forked = books.paused = True
        books.phase = CLOSED
        books.threads_wanted = False
        books.thread_count = books.running_threads = books.calls = books.destroying = 0
        while list_first(&books.listeners) != NULL:
            list_remove(books.listeners.next)
        list_init(&books.batches)  # These and the watches were on the other threads' stacks.
        in_lanes = books.lanes.next
        while in_lanes.item != NULL:
            list_init(&(<Lane*>in_lanes.item).watches)
            in_lanes = in_lanes.next
        link = link.next
    unlock()


pthread_atfork(lock, unlock, after_fork_in_child)
