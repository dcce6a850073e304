# A device's tables, its work in flight, and the limits on its garbage. *Garbage* is what the
# program has destroyed and the driver has not.

cdef enum:
    MOST_GARBAGE_OBJECTS = 100_000

# A burst of destroys shares one poll of the queues. A stale counter value can only delay a destroy,
# and never makes one early.
cdef double POLL_CACHE_SECONDS = 0.0002


@cython.final
cdef class RetiredObjects:
    """Objects that the reclaimer has been given, oldest first, until they are seen to be gone."""

    cdef object objects
    cdef Py_ssize_t left_by_last_sweep

    def __cinit__(self):
        self.objects = collections.deque()

    def __len__(self):
        return len(self.objects)

    cpdef append(self, ObjectBase retired):
        self.objects.append(retired)

    cpdef prune(self):
        self.forget_oldest()
        # Objects can be destroyed out of order. The whole list is scanned only when it has doubled,
        # so that the cost per object stays constant.
        if len(self.objects) > 2 * self.left_by_last_sweep + 64:
            self.left_by_last_sweep = len(self.objects)
            for _ in range(len(self.objects)):
                self.objects.rotate(-1)
                self.forget_oldest()
            self.left_by_last_sweep = len(self.objects)

    cdef int forget_oldest(self) except -1:
        cdef ObjectBase oldest
        while self.objects:
            visit(1)
            oldest = self.objects[0]
            if is_waiting(oldest.resource):
                return 0
            if self.objects and self.objects[0] is oldest:  # Or another thread has taken it.
                self.objects.popleft()
                oldest.forget()
        self.left_by_last_sweep = 0
        return 0


cdef class DeviceBase:
    cdef readonly object engine, allocator
    cdef readonly Graph graph
    cdef readonly dict live, garbage_by_kind, limits
    cdef tuple live_by_index  # The values of `live`, for a quicker look-up.
    cdef readonly object foreign
    cdef readonly RetiredObjects retired
    cdef readonly uint64_t most_bytes
    cdef public list queues
    # All that signal a timeline of their own: the queues, and the sparse binds of each.
    cdef readonly list signallers
    cdef public bint needs_collect
    cdef set waiting_allocators  # Those with destroys that wait for a call of the program's.
    cdef object track  # Like the engine's.
    cdef bint has_submits_through_reclaimer

    cdef uint64_t epoch  # Rises at each submit and wait, which voids the last poll.
    cdef uint64_t polled_epoch
    cdef double poll_expiry
    cdef list polled_points

    # With `skip_idle_waits`. The first is None without it.
    cdef public object deferred_waits
    cdef public Reach reach
    cdef public dict deferred_points

    def __init__(
        self, engine, allocator, track, uint64_t most_bytes, set waiting_allocators not None,
        foreign,
    ):
        self.engine, self.allocator, self.track = engine, allocator, track
        self.most_bytes, self.waiting_allocators = most_bytes, waiting_allocators
        self.graph, self.retired, self.foreign = Graph(), RetiredObjects(), foreign
        self.live = {kind: {} for kind in Kind}
        self.live_by_index = tuple(self.live.values())
        self.garbage_by_kind = {kind: {} for kind in Kind}
        self.limits, self.queues, self.signallers = {}, [], []
        self.epoch, self.deferred_points = 1, NO_USES

    # What the Python half supplies

    def adopt_unknown(self, Call call, kind, value, bint is_certain):
        raise NotImplementedError

    def remember_foreign(self, ObjectBase foreign):
        raise NotImplementedError

    def run_pending_destroys(self):
        raise NotImplementedError

    cpdef bint may_be_in_finalizer(self) except -1:
        return this_thread.token.runs_only_finalizers or self.engine.inside

    # Work in flight

    cdef list in_flight(self):
        """Like `poll_queues`, but a recent result serves."""
        if self.polled_epoch == self.epoch:
            if not self.polled_points or monotonic() < self.poll_expiry:
                return self.polled_points
        return DeviceBase.poll_queues(self)

    cpdef list poll_queues(self):
        cdef uint64_t epoch = self.epoch  # First, so that a submit from now on voids this poll.
        cdef list points = []
        cdef QueueBase queue
        self.retired.prune()
        for queue in self.signallers:
            point = queue.point
            if not QueueBase.has_reached(queue, point):
                points.append(point)
        self.polled_epoch, self.polled_points = epoch, points
        if points:
            self.poll_expiry = monotonic() + POLL_CACHE_SECONDS
        return points

    cdef inline int run_pending_destroys_if_any(self) except -1:
        if self.needs_collect or self.waiting_allocators:
            self.run_pending_destroys()
        return 0

    cpdef drop_uses(self, Node user, list used):
        cdef dict certain = NO_USES, possible = NO_USES
        cdef list released
        cdef bint paused = pause_gc()
        try:
            if user.users or user.last_uses:
                certain, possible = uses_of(transitive_users(user))
            released = drop_edges(user, used, certain, possible)
            released = self.graph.after_dropped_edges(released) if self.graph.retained else None
        finally:
            resume_gc(paused)
        if released:
            schedule_all(released)

    # The limits on garbage

    cpdef bint would_exceed_limits(self, uint64_t size) except -1:
        if self.garbage_objects() >= MOST_GARBAGE_OBJECTS:
            return True
        return self.garbage_bytes() + size > self.most_bytes

    cdef bint is_at_limit_for(self, uint64_t size) except -1:
        """Whether garbage is already at a limit. That on bytes applies only if `size` is not 0."""
        if self.garbage_objects() >= MOST_GARBAGE_OBJECTS:
            return True
        return size and self.garbage_bytes() >= self.most_bytes

    cdef inline uint64_t garbage_bytes(self) except? 1:
        return <uint64_t>self.engine.pending_bytes + self.graph.retained_bytes

    cdef inline uint64_t garbage_objects(self) except? 1:
        return <uint64_t>self.engine.outstanding + len(self.graph.retained)

    cdef int evict_for(self, uint64_t size) except -1:
        """The oldest go first: the longer ago the destroy, the likelier that it was right."""
        while self.graph.evictable and DeviceBase.would_exceed_limits(self, size):
            self.graph.evict(next(iter(self.graph.evictable)))
        return 0

    def evict_all(self):
        cdef bint had_any = len(self.graph.evictable) > 0
        while self.graph.evictable:
            self.graph.evict(next(iter(self.graph.evictable)))
        return had_any
