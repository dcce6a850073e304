# The steps of one `collect`, on the caller's thread. The Python layer strings them together.

@cython.final
cdef class Sweep:
    cdef Ledger ledger
    cdef uint64_t deadline
    cdef uint64_t round
    cdef uint64_t last_stamp  # Later callbacks wait, or one that defers itself would never end.
    cdef Py_ssize_t quota  # Or threads that retire faster than we destroy would keep us here.
    cdef readonly Py_ssize_t destroyed
    cdef public bint progressed

    def __cinit__(self, Ledger ledger not None, budget):
        self.ledger = ledger
        self.deadline = NEVER
        if budget is not None and budget < 1e9:
            self.deadline = clock_ns() + <uint64_t>(<double>budget * 1e9)
        lock()
        self.round = next_round(ledger.books)
        self.last_stamp = ledger.books.last_stamp
        self.quota = 2 * ledger.books.outstanding + 16 * BATCH_SIZE
        unlock()

    cdef inline bint must_stop(self) noexcept nogil:
        return self.destroyed > self.quota or (
            self.deadline != NEVER and clock_ns() >= self.deadline
        )

    def is_late(self):
        return self.must_stop()

    def run_lanes(self, bint destroy):
        """Read the counters and move what is due. Without `destroy`, only sort out owner work."""
        cdef Books* books = self.ledger.books
        cdef Lane* lane
        cdef Lane* first_fruitless = NULL
        cdef uint64_t steps
        with nogil:
            lock()
            read_wanted(books, self.round, True)
            while not books.paused:
                lane = <Lane*>list_first(&books.ready)
                if lane == NULL or lane == first_fruitless:
                    break
                steps = books.steps
                self.destroyed += run_lane(books, lane, OWNER if destroy else SORTER, self.deadline)
                if books.steps == steps:
                    first_fruitless = lane if first_fruitless == NULL else first_fruitless
                    continue
                first_fruitless = NULL
                self.progressed = True
                if self.must_stop():
                    break
                unlock()  # Gives `retire` its turn.
                lock()
            dispatch(books)
            unlock()

    def run_owner_lane(self, list errors, bint destroy):
        """Run callbacks, in order with their points' handles.

        Without `destroy`, handles that no callback is waiting behind are left to the waiters.
        """
        cdef Books* books = self.ledger.books
        cdef Batch batch
        lock()
        cdef bint available = not books.owner.busy and line_first(&books.owner.line) != NULL
        if available:
            claim_lane(books, &batch, &books.owner)
        unlock()
        if not available:
            return
        try:
            while self.owner_step(&batch, errors, destroy):
                self.progressed = True
                if self.must_stop():
                    break
        finally:
            lock()
            yield_lane(books, &batch)
            if books.owner_only_count and self.progressed:
                ring(books, WORK)
            ring(books, SETTLED if self.progressed else 0)
            dispatch(books)
            unlock()

    cdef int owner_step(self, Batch* batch, list errors, bint destroy) except -1:
        cdef Books* books = self.ledger.books
        cdef Entry entry
        cdef uint64_t start
        lock()
        cdef Record* record = line_first(&books.owner.line)
        if record == NULL or books.paused or not (destroy or books.owner_only_count):
            unlock()
            return False
        if record.kind != CALLBACK:
            fill_owner_batch(books, batch, OWNER)
            with nogil:
                self.destroyed += destroy_batch(books, batch, self.deadline)
                unlock()
            return True
        if record.stamp > self.last_stamp:
            unlock()
            return False
        unlock()
        PyErr_CheckSignals()  # Or a waiting Ctrl-C would end the callback at its first line.
        lock()
        if line_first(&books.owner.line) != record or books.paused:
            unlock()
            return True
        line_pop(&books.owner.line, record)
        record.state = DYING
        books.destroying += 1
        unlock()
        entry = entry_of(record)
        start = clock_ns()
        try:
            entry.payload()
        except Exception as error:
            errors.append(error)
        finally:
            self.progressed = True
            lock()
            books.destroying -= 1
            leave_owner_lane(books, record)
            self.destroyed += finish(books, record, clock_ns())
            count_batch(books, &books.owner, start, clock_ns(), 1)
            unlock()
        return True

    def free(self, PoolEntry pool not None, size_t most):
        """Free up to `most` due children. The caller has the pool to itself."""
        cdef Books* books = self.ledger.books
        cdef Py_ssize_t count
        with nogil:
            lock()
            count = free_children(books, &pool.pool, most)
            dispatch(books)
            unlock()
        if count < 0:
            raise MemoryError
        self.destroyed += count
        self.progressed |= count > 0

    def let_go(self):
        """Drop the references that are done with. Returns whether time ran out first."""
        while let_go(self.ledger, 16) == 16:
            if self.must_stop():
                return True
        return False


@cython.final
@cython.no_gc_clear
cdef class Backlog:
    """Counts down the objects that were retired before it was made."""

    cdef Countdown countdown
    cdef Ledger ledger

    def __cinit__(self, Ledger ledger not None):
        self.ledger = ledger
        lock()
        self.countdown.stamp = ledger.books.last_stamp
        self.countdown.remaining = ledger.books.outstanding
        list_append(&ledger.books.countdowns, &self.countdown.in_countdowns, &self.countdown)
        unlock()

    def __dealloc__(self):
        lock()
        list_remove(&self.countdown.in_countdowns)
        unlock()

    @property
    def remaining(self):
        lock()
        cdef uint64_t remaining = self.countdown.remaining
        unlock()
        return remaining

    def movable(self, list ownerless):
        """How many of them, and of how many bytes, need only the GPU and time.

        The others wait for the application: for a live holder, a recording, or a pool's new owner.
        """
        cdef Books* books = self.ledger.books
        cdef PoolEntry pool
        cdef Link* link
        cdef Life* life
        cdef Search search
        cdef uint64_t count, size
        lock()
        count, size = self.countdown.remaining, books.pending_bytes
        for pool in ownerless:
            pool.pool.ownerless = True
        search = search_new(books, False)
        link = books.lives.next
        while link.item != NULL:
            if waits_for_application(books, <Life*>link.item):
                search_add(&search, <Life*>link.item)
            link = link.next
        while search_next(&search) != NULL:
            pass
        link = books.lives.next
        while link.item != NULL:
            life = <Life*>link.item
            link = link.next
            if life.record.kind == GHOST or load_flag(&life.record.state) == LIVE:
                continue
            if life.visit == search.visit or goes_with_pool(life, search.visit):
                count -= life.record.stamp <= self.countdown.stamp
                size -= life.record.size
        for pool in ownerless:
            pool.pool.ownerless = False
        unlock()
        return count, size


cdef bint waits_for_application(Books* books, Life* life) noexcept nogil:
    cdef Record* record = &life.record
    cdef uint8_t state = load_flag(&record.state)
    if state == LIVE:
        return is_holder(life)
    if state == FOR_POOL:
        return life.pool.ownerless
    if state == QUEUED and life.ends_lane == record.lane and record.lane.dropped:
        # Nothing says that the points of a dropped timeline were ever submitted.
        return record.value > record.lane.highest_used and not reached(
            books, record.lane, record.value
        )
    return life.recordings > 0


cdef inline bint goes_with_pool(Life* life, uint64_t visit) noexcept nogil:
    return life.pool != NULL and life.pool.ending != NULL and life.pool.ending.visit == visit


@cython.final
@cython.no_gc_clear
cdef class Subscription:
    """Has one byte written to a pipe when one of its topics is rung."""

    cdef Listener listener
    cdef Ledger ledger

    def __cinit__(self, Ledger ledger not None, int descriptor):
        self.ledger = ledger
        self.listener.descriptor = descriptor
        lock()
        list_append(&ledger.books.listeners, &self.listener.in_listeners, &self.listener)
        unlock()

    def __dealloc__(self):
        lock()
        list_remove(&self.listener.in_listeners)
        unlock()

    def listen(self, int topics):
        lock()
        self.listener.topics = topics
        unlock()

    def take(self):
        """The topics rung since the last call. The caller empties the pipe first."""
        lock()
        cdef int rung = self.listener.rung
        self.listener.rung = 0
        unlock()
        return rung
