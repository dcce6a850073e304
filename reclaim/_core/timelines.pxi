# The Python faces of a lane: its counter, and the compiled bases of Timeline and Point.

cdef uint64_t HIGHEST_VALUE = UINT64_MAX - 1  # UINT64_MAX reads as a lost device.


@cython.final
@cython.no_gc_clear
cdef class Counter:
    """Owns a lane. It outlives its Timeline for as long as anything waits on it."""

    cdef Lane lane
    cdef Ledger ledger
    cdef readonly str name
    cdef public object view  # A weak reference to its Timeline.

    def __dealloc__(self):
        if self.ledger is not None:
            lock()
            index_remove(self.ledger.books, &self.lane.marker)
            list_remove(&self.lane.in_lanes)
            unlock()

    @property
    def number(self):
        return self.lane.number

    @property
    def source(self):
        return self.lane.source

    @property
    def completed(self):
        """The highest value read so far."""
        lock()
        cdef uint64_t value = self.lane.completed
        unlock()
        return value

    @property
    def is_own_submit(self):
        return self.lane.is_own_submit

    @is_own_submit.setter
    def is_own_submit(self, bint value):
        self.lane.is_own_submit = value

    @property
    def has_points(self):
        return self.lane.highest_handed > 0

    @property
    def has_unused_points(self):
        """Whether a point was handed out that is neither reached nor waited for by any object."""
        lock()
        cdef uint64_t covered = max(self.lane.completed, self.lane.highest_used)
        unlock()
        return self.lane.highest_handed > covered

    @property
    def ended(self):
        lock()
        cdef bint ended = self.lane.ended
        unlock()
        return ended

    @property
    def failing(self):
        lock()
        cdef bint failing = is_failing(&self.lane)
        unlock()
        return failing

    def read(self):
        """Read the device's counter, and return the VkResult."""
        cdef Books* books = self.ledger.books
        cdef int32_t result
        with nogil:
            lock()
            result = read_counter(books, &self.lane)
            dispatch(books)
            unlock()
        return result

    def block(self, uint64_t value, double timeout):
        """Wait for `value` on this thread, for at most `timeout`."""
        cdef Books* books = self.ledger.books
        with nogil:
            lock()
            await_counter(books, &self.lane, value, <uint64_t>(timeout * 1e9))
            dispatch(books)
            unlock()

    def settle(self):
        """Let other threads leave their calls on a signalled fence, so that it can be reset."""
        cdef Books* books = self.ledger.books
        with nogil:
            lock()
            while self.lane.calls and not (on_waiter_thread or books.forked):
                if self.lane.completed < self.lane.highest_point:
                    break
                unlock()
                sleep_ns(20_000)
                lock()
            unlock()

    def signal(self, uint64_t value):
        """Raise the counter from the host. Returns the VkResult, or None if it cannot be asked."""
        cdef Books* books = self.ledger.books
        cdef Lane* lane = &self.lane
        cdef SemaphoreSignalInfo info = SemaphoreSignalInfo(
            SEMAPHORE_SIGNAL_INFO, NULL, lane.marker.handle, value
        )
        cdef int32_t result = VK_SUCCESS
        cdef bint possible
        lock()
        possible = books.phase != CLOSED if lane.source == HOST else can_ask(books, lane)
        if possible and lane.source == HOST:
            publish(books, lane, value)
        elif possible:
            begin_call(books, lane)
            with nogil:
                result = books.signal_semaphore(books.device, &info)
                end_call(books, lane)
                note_result(books, result, "vkSignalSemaphore")
                read_counter(books, lane)
                unlock()
            lock()
        dispatch(books)
        unlock()
        return result if possible else None

    def rearm(self):
        """Stand for the fence's next signal too, which implies its earlier ones."""
        lock()
        self.lane.highest_point += 1
        self.lane.highest_possible = self.lane.highest_point
        unlock()
        return self.lane.highest_point

    def has_restarted(self):
        """Whether the counter has fallen, so that this is a new semaphore. If so, the lane ends."""
        if self.lane.source != SEMAPHORE or self.completed == 0:
            return False
        cdef Books* books = self.ledger.books
        cdef bint restarted
        with nogil:
            lock()
            restarted = read_counter(books, &self.lane, may_have_fallen=True) == NONSENSE_COUNTER
            if restarted:
                end_lane(books, &self.lane)
            dispatch(books)
            unlock()
        return restarted

    def drop(self, Entry semaphore not None):
        """Retire a semaphore that was dropped, after every point that was handed out."""
        cdef Books* books = self.ledger.books
        lock()
        if load_flag(&semaphore.life.record.state) == LIVE and books.phase == OPEN:
            self.lane.dropped = True
            add_use(books, &semaphore.life, &self.lane, self.lane.highest_handed)
            if not semaphore.life.internal:
                join_open_recordings(self.ledger, semaphore)
            claim_marker(books, semaphore, None)
            begin_pending(books, &semaphore.life)
            dispatch(books)
        unlock()


@cython.final
@cython.no_gc_clear
cdef class Expectation:
    """A wait that is under way, which keeps the semaphore. Waiter threads watch for its value."""

    cdef Expected expected
    cdef Counter counter

    def __cinit__(self, Counter counter not None, uint64_t value):
        cdef Lane* lane = &counter.lane
        cdef Link* place = &lane.expectations
        self.counter = counter
        self.expected.value = value
        lock()
        retain(&lane.anchor)
        lane.awaiters += 1
        if value > lane.completed:
            while value_at(place.previous) > value:
                place = place.previous
            list_append(place, &self.expected.in_lane, &self.expected)
        review(counter.ledger.books, lane)
        dispatch(counter.ledger.books)
        unlock()

    def __dealloc__(self):
        if self.counter is not None:
            end_expectation(self.counter, &self.expected)

    def end(self):
        counter, self.counter = self.counter, None
        if counter is not None:
            end_expectation(counter, &self.expected)


cdef void end_expectation(Counter counter, Expected* expected) noexcept:
    cdef Books* books = counter.ledger.books
    lock()
    list_remove(&expected.in_lane)
    counter.lane.awaiters -= 1
    review(books, &counter.lane)
    if counter.lane.awaiters == 0:
        resume_ending(books, &counter.lane)
    dispatch(books)
    release(books, &counter.lane.anchor)
    unlock()


cdef Counter counter_for(Ledger ledger, Source source, uint64_t handle, str name, bint is_new):
    """The counter that watches `handle`, made if there is none."""
    cdef Books* books = ledger.books
    cdef Counter counter = Counter.__new__(Counter)
    cdef Lane* lane = &counter.lane
    cdef int kind = FENCE_KIND if source == FENCE else SEMAPHORE_KIND
    cdef Match match
    cdef bint closed
    lane.marker = Record(handle, 0, 0, 0, NULL, NULL, lane, NULL, 0, 0, kind, MARKER)
    lane.anchor.target = <PyObject*>counter
    list_init(&lane.expectations)
    list_init(&lane.watches)
    lane.source = source
    lane.is_own_submit = source != QUEUE
    lane.highest_point = lane.highest_possible = 0 if source >= QUEUE else HIGHEST_VALUE
    lock()
    closed = books.phase == CLOSED
    match = find(books, handle, kind)
    if is_new and match.marker != NULL:  # Left from a semaphore that its owner destroyed.
        end_lane(books, match.marker.lane)
        match.marker = NULL
    if not closed and match.marker == NULL and match.pending == NULL:
        ledger.lanes_made += 1
        lane.number = ledger.lanes_made
        counter.ledger = ledger
        list_append(&books.lanes, &lane.in_lanes, lane)
        if source != HOST:
            index_add(books, &lane.marker)
    elif match.marker != NULL:
        lane = match.marker.lane
    unlock()
    if closed:
        raise ledger.closed_error()
    if match.pending != NULL:
        raise AlreadyRetiredError(
            f"{label(Handle(handle, kind))} is already retired, so it cannot be watched"
        )
    if lane != &counter.lane:
        return <Counter>lane.anchor.target
    counter.name = name or f"{'fence' if source == FENCE else 'timeline'} {lane.number}"
    if ledger.lane_names is not None:
        ledger.lane_names.append((lane.number, counter.name))
    return counter


cdef class TimelineBase:
    cdef readonly Counter _counter

    def __cinit__(self, Counter counter not None, *_arguments):
        self._counter = counter

    @cython.binding(False)
    @cython.embedsignature(True)
    def at(self, value):
        """The point at which the counter is `value` or more."""
        cdef uint64_t number = read_count(value, "a timeline value", HIGHEST_VALUE)
        if number > self._counter.lane.highest_point:
            raise ValueError(
                f"{self!r} has no value {number} yet, and another submit could take it; use the "
                "point that submit returns, or cover unsubmitted work with a hold or a frame"
            )
        return point_at(self, number)

    def _last(self):
        return point_at(self, self._counter.lane.highest_point)

    def _next(self):
        cdef Lane* lane = &self._counter.lane
        lock()
        cdef uint64_t value = max(lane.completed, lane.highest_handed)
        unlock()
        if value == HIGHEST_VALUE:
            raise ValueError(f"{self!r} has no values left")
        return point_at(self, value + 1)


cdef inline PointBase point_at(TimelineBase timeline, uint64_t value):
    cdef Counter counter = timeline._counter
    # Before anything is allocated, which could let another thread take the same value.
    counter.lane.highest_handed = max(counter.lane.highest_handed, value)
    cdef PointBase point = <PointBase>instance_of(counter.ledger.point_type, ())
    point.timeline = timeline
    point.value = value
    point.lane = &counter.lane
    point.books = counter.ledger.books
    return point


cdef class PointBase:
    cdef readonly TimelineBase timeline
    cdef readonly uint64_t value
    cdef Lane* lane
    cdef Books* books

    def __init__(self):
        raise TypeError("a Point comes from timeline.at, timeline.next or queue.submit")

    @property
    def reached(self):
        """Whether the point is reached. Reads the counter if need be, and never waits for it."""
        return self._was_seen() or self.value <= self.timeline.completed

    cdef bint is_passed(self) noexcept:
        lock()
        cdef bint seen = self.value <= self.lane.completed
        unlock()
        return seen

    cpdef bint _was_seen(self) except -1:
        cdef bint seen = self.is_passed()
        if seen and self.lane.source == FENCE:
            self.timeline._counter.settle()
        return seen
