# The compiled base of Recording, and what it shares with Commands.
#
# A block's `__enter__` and `__exit__` are compiled, so that no signal handler runs inside them.
# See interrupts.pxi.

# The innermost block that the running task or thread is in.
cdef object current_block = ContextVar("reclaim_block", default=None)


@cython.final
@cython.no_gc
cdef class BoundExit:
    """The `__exit__` that a `with` statement looks up before it enters, and keeps for its block.

    If Ctrl-C makes the statement drop this without a call, the block ends here.
    """

    cdef RecordingRef block
    cdef bint is_owed  # True until it is called, unless the block had begun before the look-up.

    def __call__(self, *_exception):
        self.is_owed = False
        self.block.exit_block()

    def __dealloc__(self):
        if self.is_owed and self.block.recording.is_block and self.block.is_open():
            self.block.exit_block()


@cython.final
cdef class ExitMethod:
    def __get__(self, RecordingRef block, _type):
        if block is None:
            return self
        cdef BoundExit bound = BoundExit.__new__(BoundExit)
        bound.block, bound.is_owed = block, not block.recording.is_block
        return bound

    def __call__(self, RecordingRef block not None, *_exception):
        block.exit_block()


@cython.no_gc_clear
@cython.trashcan(True)
cdef class RecordingRef:
    cdef Recording recording
    cdef EngineRef engine_ref
    cdef RecordingRef outer  # The block that was current when this one began.
    cdef readonly unsigned long _thread
    cdef readonly object _opened_at

    __exit__ = ExitMethod()

    @property
    def _is_block(self):
        return self.recording.is_block

    @property
    def _is_callers_own(self):
        """Whether the caller is in this block, so that it cannot end while the caller waits."""
        return is_callers_own(self)

    @property
    def _age(self):
        return age_of(self.recording.stamp)

    cdef int attach(self, EngineRef engine_ref, bint may_be_explained) except -1:
        self.engine_ref = engine_ref
        self.recording.ref.target = <PyObject*>self
        self._thread = PyThread_get_thread_ident()
        if engine_ref.call_site is not None and may_be_explained:
            self._opened_at = engine_ref.call_site()
        return 0

    cdef int exit_block(self) except -1:
        raise NotImplementedError

    cdef inline bint is_open(self) noexcept:
        return load_flag(&self.recording.is_open)

    @cython.critical_section
    cdef RecordingRef get_outer(self):
        return self.outer

    @cython.critical_section
    cdef int set_outer(self, RecordingRef outer) except -1:
        self.outer = outer
        return 0

    cdef RecordingRef open_outer(self):
        return first_open(self.get_outer())

    cdef bint begin_block(self, RecordingRef begins_with) except -1:
        """Returns False if `close` has begun. Whatever it returns, `leave_context` must follow."""
        self.set_outer(first_open(current_block.get()))
        self._thread = PyThread_get_thread_ident()
        current_block.set(self)
        return engine_begin_block(
            self.engine_ref.engine, &self.recording, recording_of(begins_with)
        )

    cdef int leave_context(self) except -1:
        cdef RecordingRef outer = self.open_outer()
        # Skip the blocks that have ended, or overlapping blocks would keep each other alive in an
        # ever longer chain.
        self.set_outer(outer)
        if current_block.get() is self:
            current_block.set(outer)
        self.engine_ref.drop_references(4)
        return 0


cdef inline RecordingRef first_open(RecordingRef block):
    """The first open one of `block` and the blocks around it, or None.

    A task inherits the context that it was started in, so the blocks named there may have ended.
    """
    while block is not None and not block.is_open():
        block = block.get_outer()
    return block


cdef RecordingRef callers_block(EngineRef engine_ref):
    """The open block of this reclaimer that says what the caller may use, or None.

    That is the outermost `with reclaimer.recording()`, since its work includes that of all blocks
    inside it. Without one it is the innermost block.
    """
    cdef RecordingRef block = first_open(current_block.get()), found = None
    while block is not None:
        if block.engine_ref is engine_ref and (found is None or isinstance(block, RecordingBase)):
            found = block
        block = block.open_outer()
    return found


cdef bint is_callers_own(RecordingRef wanted) except -1:
    cdef RecordingRef block = first_open(current_block.get())
    while block is not None and block is not wanted:
        block = block.open_outer()
    return block is not None and block._thread == PyThread_get_thread_ident()


cdef inline Recording* recording_of(RecordingRef block) noexcept:
    return NULL if block is None else &block.recording


@cython.no_gc_clear
cdef class RecordingBase(RecordingRef):
    cdef PointList known, last
    cdef readonly bint _ended

    def __cinit__(self, EngineRef engine_ref not None, after):
        self.attach(engine_ref, after is None)
        self.known = read_after(engine_ref, after)
        self.recording.known = self.known.points

    cpdef _begin(self):
        cdef EngineRef engine_ref = self.engine_ref
        cdef Refusal refusal = engine_begin_recording(engine_ref.engine, &self.recording)
        if refusal.why == TOO_LATE:
            raise engine_ref.closed_error()
        if refusal.why != ACCEPTED:
            raise self.known.error(refusal)

    def end(self, after):
        """Say at which points the work is complete. See `Reclaimer.recording`."""
        if self._ended:
            raise AlreadyRetiredError("the recording has already ended")
        cdef PointList last = point_list(read_points(self.engine_ref, after))
        cdef Refusal refusal = engine_end_recording(
            self.engine_ref.engine, &self.recording, &last.points, after is now_singleton
        )
        if refusal.why != ACCEPTED:
            raise MemoryError() if refusal.why == NO_MEMORY else last.error(refusal)
        self.last, self._ended = last, True
        self.engine_ref.drop_references(2)

    def __enter__(self):
        if self._ended or self.recording.is_block:
            raise RuntimeError("a Recording serves one block; call reclaimer.recording() again")
        if self.known.points.given:
            self.end(())
            raise ValueError("`with reclaimer.recording()` takes no `after`; it finds its points")
        if not self.begin_block(None):
            self.end(())
            self.leave_context()
            raise self.engine_ref.closed_error()
        return self

    cdef int exit_block(self) except -1:
        self._ended = engine_end_block_at_queues(self.engine_ref.engine, &self.recording)
        self.leave_context()
        if not self._ended:
            raise MemoryError
        return 0


cdef RecordingBase begin_recording(EngineRef engine_ref, after):
    cdef RecordingBase recording = RecordingBase(engine_ref, after)
    recording._begin()
    return recording


cpdef note_work(ReclaimerBase reclaimer, point):
    """Have `close` wait for `point`. Raises if the reclaimer would refuse it."""
    begin_recording(reclaimer._engine, point).end(now_singleton)
