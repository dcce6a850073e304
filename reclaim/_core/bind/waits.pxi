# What the Python layer builds its waits from.

@cython.final
@cython.no_gc
cdef class NotifierRef:
    """Wakes a thread that is blocked in `wait`, or through `pipe` an event loop.

    It closes the pipe when it is deallocated.
    """

    cdef Notifier notifier
    cdef EngineRef engine_ref
    cdef object pipe

    def __cinit__(self, EngineRef engine_ref not None, pipe=None):
        engine_add_notifier(
            engine_ref.engine, &self.notifier, NO_PIPE if pipe is None else pipe.write_end
        )
        self.engine_ref, self.pipe = engine_ref, pipe

    def __dealloc__(self):
        if self.engine_ref is not None:
            engine_remove_notifier(&self.notifier)
        if self.pipe is not None:
            for close in self.pipe.closers:
                close()

    @property
    def has_waits(self):
        return engine_notifier_has_waits(&self.notifier)

    def take_woken(self):
        """The waits that were woken since the last call. Empty the pipe first."""
        cdef Vector woken = Vector(items=NULL, count=0, capacity=0, overflowed=False)
        engine_take_woken(&self.notifier, &woken)
        return take_objects(&woken)

    def wake_again(self):
        """Have the next `take_woken` give all its waits."""
        engine_wake_again(self.engine_ref.engine, &self.notifier)

    def wait(self, double timeout):
        cdef uint64_t ns = <uint64_t>(max(0, min(timeout, 86_400)) * 1e9)
        with nogil:
            engine_await_notifier(&self.notifier, ns)


@cython.final
@cython.no_gc_clear
cdef class WaitRef:
    """One thread's or task's wait. It ends with `end`, or when it is dropped."""

    cdef Wait wait
    cdef EngineRef engine_ref
    cdef NotifierRef notifier
    cdef public int topics
    cdef readonly object loop
    cdef readonly unsigned long thread
    cdef readonly object subject  # Its LaneRef, Resource or ReservationRef.
    cdef readonly uint64_t value

    def __cinit__(self, EngineRef engine_ref not None, loop):
        self.engine_ref, self.loop, self.thread = engine_ref, loop, PyThread_get_thread_ident()
        self.wait.wrapper, self.wait.thread = <PyObject*>self, this_thread()
        self.wait.loop = 0 if loop is None else <uintptr_t><PyObject*>loop
        allow_try_reference(<PyObject*>self)

    def __dealloc__(self):
        if self.engine_ref is not None:
            engine_end_wait(self.engine_ref.engine, &self.wait)

    @property
    def goal(self):
        return self.wait.goal

    @property
    def age(self):
        return age_of(self.wait.since)

    @property
    def is_behind_in_line(self):
        return engine_is_behind_in_line(&self.wait)

    def for_value(self, LaneRef lane not None, uint64_t value, bint wakes):
        """Keep the lane's semaphore until `end`.

        With `wakes`, also wake this wait when the value is reached or the lane ends.
        """
        self.subject, self.value = lane, value
        if not engine_wait_for_value(self.engine_ref.engine, &self.wait, &lane.lane, value * wakes):
            raise MemoryError

    def for_destroy(self, ResourceBase resource not None):
        """Wake this wait when the resource is destroyed or detached."""
        self.subject = resource
        engine_wait_for_destroy(&self.wait, resource.tracked)

    def for_drain(self, WatermarkRef backlog not None):
        """Join the line of drains. A wait in any line is woken when it becomes the first."""
        if not engine_join_line(self.engine_ref.engine, &self.wait, A_DRAIN, &backlog.watermark):
            raise MemoryError

    def for_allocation(self):
        if not engine_join_line(self.engine_ref.engine, &self.wait, AN_ALLOCATION, NULL):
            raise MemoryError

    def for_turn_to_close(self):
        if not engine_join_closers(self.engine_ref.engine, &self.wait):
            raise MemoryError

    def for_room(self, ReservationRef reservation not None):
        self.subject = reservation
        if not engine_wait_for_room(self.engine_ref.engine, &self.wait, &reservation.reservation):
            raise MemoryError

    def leave_line(self):
        engine_leave_line(self.engine_ref.engine, &self.wait)

    def take_room(self, list stuck_pools):
        """With `stuck_pools`, the bytes that wait for the application do not count."""
        cdef PoolList pools = None if stuck_pools is None else PoolList(stuck_pools)
        cdef Vector* stuck = NULL if pools is None else &pools.vector
        return <int>engine_take_room(self.engine_ref.engine, &self.wait, stuck)

    def wake_behind(self, size_t most):
        """Wake up to `most` of the waits behind the first in line. Returns how many are behind."""
        return engine_wake_behind(self.engine_ref.engine, &self.wait, most)

    def listen(self, NotifierRef notifier not None):
        """Call before each sleep. Returns whether it must first check its condition again."""
        self.notifier = notifier
        return engine_listen(self.engine_ref.engine, &self.wait, &notifier.notifier, self.topics)

    def wake(self):
        """Wake it, from any thread."""
        engine_wake_wait(self.engine_ref.engine, &self.wait)

    def end(self):
        engine_end_wait(self.engine_ref.engine, &self.wait)
        self.notifier = None


@cython.final
cdef class AccountRef:
    cdef Account account


@cython.final
@cython.no_gc_clear
cdef class ReservationRef:
    """Room that a wait asks for. It is given back by `release`, or when this is dropped."""

    cdef Reservation reservation
    cdef EngineRef engine_ref
    cdef AccountRef thread, task

    def __cinit__(
        self, EngineRef engine_ref not None, uint64_t size, AccountRef thread not None,
        AccountRef task not None, bint is_blocking,
    ):
        self.engine_ref, self.thread, self.task = engine_ref, thread, task
        self.reservation.size, self.reservation.is_blocking = size, is_blocking
        self.reservation.thread, self.reservation.task = &thread.account, &task.account

    def __dealloc__(self):
        if self.engine_ref is not None:
            engine_release_room(self.engine_ref.engine, &self.reservation)

    @property
    def size(self):
        return self.reservation.size

    @property
    def own_bytes(self):
        """What its thread or task has reserved already, and cannot give back while it waits."""
        return engine_own_bytes(&self.reservation)

    def release(self):
        engine_release_room(self.engine_ref.engine, &self.reservation)


@cython.final
@cython.no_gc_clear
cdef class WatermarkRef:
    """Stands for the objects that were retired before it was made."""

    cdef Watermark watermark
    cdef EngineRef engine_ref

    def __cinit__(self, EngineRef engine_ref not None):
        if not engine_add_watermark(engine_ref.engine, &self.watermark):
            raise MemoryError
        self.engine_ref = engine_ref

    def __dealloc__(self):
        if self.engine_ref is not None:
            engine_remove_watermark(self.engine_ref.engine, &self.watermark)

    @property
    def has_objects(self):
        return engine_has_any_below(self.engine_ref.engine, &self.watermark)


@cython.final
cdef class PoolList:
    """Pools, in the engine's form."""

    cdef Vector vector

    def __cinit__(self, list pools not None):
        cdef PoolRef each
        for each in pools:
            if not vector_push(&self.vector, &each.pool):
                raise MemoryError

    def __dealloc__(self):
        vector_clear(&self.vector)


def any_needs_only_gpu(EngineRef engine_ref not None, WatermarkRef below, list stuck_pools):
    """Whether a retired object, below the watermark if one is given, needs only the GPU and time.
    """
    cdef PoolList pools = PoolList(stuck_pools)
    cdef Watermark* watermark = NULL if below is None else &below.watermark
    return engine_any_needs_only_gpu(engine_ref.engine, watermark, &pools.vector)
