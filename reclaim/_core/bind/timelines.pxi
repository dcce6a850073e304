# A lane, and the compiled bases of Timeline and Point.

@cython.final
@cython.no_gc_clear
cdef class LaneRef:
    """Owns a lane. It outlives its Timeline for as long as anything waits on it."""

    cdef Lane lane
    cdef EngineRef engine_ref
    cdef str given_name
    cdef public object timeline_ref  # A weak reference to its Timeline.

    def __dealloc__(self):
        if self.engine_ref is not None:
            engine_remove_lane(self.engine_ref.engine, &self.lane)

    @property
    def name(self):
        noun = "fence" if self.lane.source == FENCE else "timeline"
        return self.given_name or f"{noun} {self.lane.number}"

    @property
    def number(self):
        return self.lane.number

    @property
    def source(self):
        return self.lane.source

    @property
    def completed(self):
        """The highest value read so far."""
        return engine_lane_status(&self.lane).completed

    @property
    def app_submits_directly(self):
        return self.lane.app_submits_directly

    @app_submits_directly.setter
    def app_submits_directly(self, bint value):
        self.lane.app_submits_directly = value

    @property
    def has_points(self):
        return load_word(&self.lane.highest_issued) > 0

    @property
    def has_unused_points(self):
        """Whether a point was issued that is neither reached nor waited for by any object."""
        cdef LaneStatus status = engine_lane_status(&self.lane)
        return load_word(&self.lane.highest_issued) > max(status.completed, status.highest_used)

    @property
    def wait_count(self):
        return engine_lane_status(&self.lane).wait_count

    @property
    def ended(self):
        return engine_lane_status(&self.lane).ended

    @property
    def failing(self):
        return engine_lane_status(&self.lane).failing

    def read(self):
        """Read the device's counter, and return the VkResult."""
        cdef int32_t result
        with nogil:
            result = engine_read(self.engine_ref.engine, &self.lane)
        return result

    def block(self, uint64_t value, double timeout):
        """Wait for `value` on this thread, for at most `timeout`."""
        with nogil:
            engine_block(self.engine_ref.engine, &self.lane, value, <uint64_t>(timeout * 1e9))

    def note_idle(self):
        with nogil:
            engine_note_idle(self.engine_ref.engine, &self.lane)

    def wait_for_driver_calls(self):
        """Wait for other threads to return from their calls on this lane's signalled fence."""
        with nogil:
            engine_wait_for_fence_calls(self.engine_ref.engine, &self.lane)

    def signal(self, uint64_t value):
        """Raise the counter from the host.

        Returns the VkResult, or None if the lane is unusable.
        """
        cdef int32_t result = VK_SUCCESS
        cdef bint possible
        if self.lane.source == HOST:
            possible = engine_signal(self.engine_ref.engine, &self.lane, value, &result)
        else:
            with nogil:
                possible = engine_signal(self.engine_ref.engine, &self.lane, value, &result)
        return result if possible else None

    def rearm(self):
        return engine_rearm(&self.lane)

    def has_restarted(self):
        cdef bint restarted
        with nogil:
            restarted = engine_has_restarted(self.engine_ref.engine, &self.lane)
        return restarted

    def next_gpu_waits(self):
        """For a queue: the (lane, value) pairs in the `after` of its oldest unfinished submit."""
        cdef Findings found
        memset(&found, 0, sizeof(Findings))
        engine_next_gpu_waits(&self.lane, &found)
        return take_points(&found)


cdef LaneRef lane_for(EngineRef engine_ref, Source source, Handle handle, str name, bint is_new):
    """The lane that watches `handle`, made if there is none."""
    cdef LaneRef made = LaneRef.__new__(LaneRef)
    cdef Lane* lane = &made.lane
    # Complete before it is listed, since another thread may find it at once.
    lane.ref.target, made.engine_ref, made.given_name = <PyObject*>made, engine_ref, name
    allow_try_reference(<PyObject*>made)
    cdef RefusalCause cause = engine_add_lane(
        engine_ref.engine, &lane, source, handle.value, is_new
    )
    if cause == TOO_LATE:
        raise engine_ref.closed_error()
    if cause != ACCEPTED:
        raise AlreadyRetiredError(f"{label(handle)} is already retired, so it cannot be watched")
    if lane != &made.lane:
        return <LaneRef>steal_reference(lane.ref.target)
    if engine_ref.lane_names is not None:
        engine_ref.lane_names.append((lane.number, made.name))
    return made


cdef class TimelineBase:
    cdef readonly LaneRef _lane
    cdef public ResourceBase _own_semaphore

    def __cinit__(self, LaneRef lane not None, *_arguments):
        self._lane = lane

    def __del__(self):
        cdef ResourceBase semaphore = self._own_semaphore
        if semaphore is not None:
            engine_drop_timeline(self._lane.engine_ref.engine, &self._lane.lane, semaphore.tracked)

    @cython.binding(False)
    @cython.embedsignature(True)
    def at(self, value):
        """The point at which the counter is `value` or more."""
        cdef uint64_t number = read_count(value, "a timeline value", HIGHEST_VALUE)
        if number > self._lane.lane.highest_point:
            raise ValueError(
                f"{self!r} has no value {number} yet, and another submit could take it; use the "
                "point that submit returns, or cover unsubmitted work with a hold or a frame"
            )
        return point_at(self, number)

    def _last(self):
        return point_at(self, self._lane.lane.highest_point)

    def _next(self):
        cdef Lane* lane = &self._lane.lane
        cdef uint64_t value = take_next_value(lane, engine_lane_status(lane).completed)
        if value == 0:
            raise ValueError(f"{self!r} has no values left")
        return point_at(self, value)


cdef inline PointBase point_at(TimelineBase timeline, uint64_t value):
    cdef LaneRef lane = timeline._lane
    note_issued(&lane.lane, value)
    cdef PointBase point = <PointBase>instance_of(lane.engine_ref.point_type, ())
    point.timeline = timeline
    point.value = value
    point.lane = &lane.lane
    point.engine = lane.engine_ref.engine
    return point


cdef class PointBase:
    cdef readonly TimelineBase timeline
    cdef readonly uint64_t value
    cdef Lane* lane
    cdef Engine* engine

    def __init__(self):
        raise TypeError("a Point comes from timeline.at, timeline.next or queue.submit")

    @property
    def reached(self):
        """Whether the point is reached. Reads the counter if need be, and never waits for it."""
        return self._was_seen() or self.value <= self.timeline.completed

    cpdef bint _was_seen(self) except -1:
        cdef bint seen = self.value <= engine_lane_status(self.lane).completed
        if seen and self.lane.source == FENCE:
            self.timeline._lane.wait_for_driver_calls()
        return seen

    def _confirm(self):
        """Raise if the point, which has been seen reached, may stand for a job that was killed."""
        cdef bint is_confirmed = self.value <= engine_lane_status(self.lane).confirmed
        if not is_confirmed:
            with nogil:
                is_confirmed = engine_confirm(self.engine, self.lane, self.value)
        if not is_confirmed:
            raise self.timeline._lane.engine_ref.failure()

    def _block_briefly(self, double timeout, uint32_t most_threads):
        """The usual wait for a submit, in one call. Returns whether the point is reached."""
        cdef bint is_reached = False
        cdef uint64_t ns = <uint64_t>(timeout * 1e9)
        if self.lane.source == QUEUE:
            with nogil:
                is_reached = engine_block_if_few(
                    self.engine, self.lane, self.value, ns, most_threads
                )
        return is_reached
