# The compiled bases of Frame and Frames. A frame begins in one compiled call and ends in another,
# so that Ctrl-C cannot leave its recording without its points.

cdef class FrameBase:
    cdef ReclaimerBase reclaimer
    cdef list points
    cdef bint has_ended

    def __cinit__(self, ReclaimerBase reclaimer not None, *_arguments):
        self.reclaimer, self.points = reclaimer, []

    def submitted(self, point):
        """Count `point` as part of this frame. Call it right after the submit has succeeded.

        Submits through the queue that `Frames` was given are counted without it.
        """
        if not isinstance(point, PointBase):
            raise TypeError(
                f"submitted takes a Point, not {type(point).__name__}; "
                "for a VkFence, pass reclaimer.fence(fence)"
            )
        if self.has_ended:
            raise RuntimeError(f"frame {self.number} has ended; call submitted before that")
        # A point that the reclaimer refuses must fail here: later it would keep the frame open.
        note_work(self.reclaimer, point)
        self.points.append(point)


cdef class FramesBase:
    """One caller at a time has "the turn", from its wait for a slot to the end of its frame.

    The caller identifies its turn by a token object. Ending a turn that it never got does nothing,
    so `_take_turn` and `_end_turn` can stand in one `try` statement.
    """

    cdef EngineRef engine_ref
    cdef TimelineBase queue_timeline
    # One recording is always open. A loader thread or a finalizer cannot know whether it runs
    # between two frames, and its retire must not mean NOW if it does.
    cdef RecordingBase recording
    cdef object turn
    cdef FrameBase frame
    cdef bint is_started  # True if the open frame came from `start`, and so lasts until `end`.
    cdef readonly list _slots
    cdef readonly Py_ssize_t _begun
    cdef readonly bint _closed

    def _set_up(
        self, EngineRef engine_ref not None, TimelineBase queue_timeline, Py_ssize_t in_flight
    ):
        self.engine_ref, self.queue_timeline = engine_ref, queue_timeline
        self._slots = [()] * in_flight
        self.recording = begin_recording(engine_ref, now_singleton)

    @property
    def points(self):
        """Points that together cover every frame that has ended."""
        cdef list found = []
        for points in self._slots:
            found.extend(points)
        return tuple(found)

    @property
    def _next_slot(self):
        return self._begun % len(self._slots)

    @cython.critical_section
    def _take_turn(self, turn):
        if self.turn is not None:
            raise RuntimeError("a frame is still open or waiting to begin; end it first")
        if self._closed:
            raise ClosedError("these Frames are closed; make new ones")
        self.turn = turn

    def _begin_frame(self, FrameBase frame not None, bint is_started):
        """The caller has the turn, and has waited for the next slot."""
        cdef RecordingBase following = begin_recording(self.engine_ref, None)
        self._slots[self._next_slot] = ()
        with cython.critical_section(self):
            self.frame, self.is_started = frame, is_started
            self._begun += 1
        # If the last frame's end was refused, its recording is still waiting for its points.
        self.switch_recording(following, () if self.recording.known.points.given else self.points)

    def _end_turn(self, turn):
        """Also ends the frame that was begun in it."""
        cdef FrameBase frame
        with cython.critical_section(self):
            if turn is not self.turn:
                return
            frame, self.frame, self.is_started = self.frame, None, False
        try:
            if frame is not None:
                self.end_frame(frame)
        finally:
            with cython.critical_section(self):
                self.turn = None

    def end(self):
        """End the frame that `start` or `start_sync` gave. Never waits."""
        if not self._end_started_frame():
            raise RuntimeError("no frame has been started; one from `begin` ends with its block")

    def _end_started_frame(self):
        with cython.critical_section(self):
            if not self.is_started:
                return False
            turn, self.is_started = self.turn, False
        self._end_turn(turn)
        return True

    def _close(self, after):
        """The caller has the turn."""
        self._closed = True
        if self.engine_ref.engine.phase != CLOSED:
            self.recording.end(after)

    cdef int end_frame(self, FrameBase frame) except -1:
        frame.has_ended = True
        if self.queue_timeline is not None:
            frame.points.append(self.queue_timeline._last())
        self._slots[(self._begun - 1) % len(self._slots)] = tuple(frame.points)
        if self.engine_ref.engine.phase != CLOSED:
            # Earlier frames count too: this one may have submitted nothing, or elsewhere.
            points = self.points
            self.switch_recording(begin_recording(self.engine_ref, points), points)
        return 0

    cdef int switch_recording(self, RecordingBase following, tuple after) except -1:
        """End the current recording.

        `following` is already open, so no retire on another thread can fall between the two.
        """
        ended, self.recording = self.recording, following
        ended.end(after)
        return 0
