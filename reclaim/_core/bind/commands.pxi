# The compiled base of Commands: a block with a command buffer of its own.

cdef enum Stage:
    NOT_ENTERED
    RECORDING
    SUBMITTING
    REFUSED  # The command buffer has been ended, and its submit failed.
    INVALID  # The driver could not end it.
    SUBMITTED


@cython.final
@cython.no_gc
cdef class CommandPoolRef:
    """The payload of the pool's Resource, which the engine keeps alive."""

    cdef CommandPool pool
    cdef object command_buffer  # In the form that the user's binding takes.


cdef ResourceBase command_pool_for(LaneRef queue, uint32_t family):
    cdef Engine* engine = queue.engine_ref.engine
    cdef bint has_busy
    resource = steal_reference(engine_take_command_pool(&queue.lane, &has_busy))
    if resource is None and has_busy:
        queue.read()
        resource = steal_reference(engine_take_command_pool(&queue.lane, &has_busy))
    return new_command_pool(queue.engine_ref, engine, family) if resource is None else resource


cdef ResourceBase new_command_pool(EngineRef engine_ref, Engine* engine, uint32_t family):
    cdef CommandPoolRef made = CommandPoolRef.__new__(CommandPoolRef)
    cdef ResourceBase resource = resource_new(engine_ref, 0, kinds.command_pool, made)
    cdef const char* command
    cdef int32_t result
    cdef bint has_released
    resource.tracked.internal = True
    made.pool.tracked = resource.tracked
    engine_ref.begin_call()
    with nogil:
        result = create_command_pool(engine, family, &made.pool, &command)
    if result == VK_SUCCESS:
        resource.tracked.record.handle = made.pool.handle
        engine_track(engine, resource.tracked, &NO_RESOURCES.vector, True, NULL, &has_released)
    engine_end_call(engine, result, command)
    if result != VK_SUCCESS:
        raise driver_error(command.decode(), result, "the block was not begun")
    return resource


@cython.no_gc_clear
cdef class CommandsBase(RecordingRef):
    cdef readonly TimelineBase _timeline
    cdef uint64_t queue
    cdef object queue_lock
    cdef uint32_t family
    cdef ResourceBase pool_resource
    cdef CommandPoolRef pool
    cdef Stage stage
    cdef bint has_exited
    cdef uint64_t value  # Of its submit.

    def __cinit__(self, TimelineBase timeline not None, uint64_t queue, lock, uint32_t family):
        self.attach(timeline._lane.engine_ref, True)
        self._timeline, self.queue, self.queue_lock, self.family = timeline, queue, lock, family

    @property
    def _state(self):
        if self.stage == SUBMITTED:
            return "submitted"
        return "open" if self.is_open() else "discarded" if self.has_exited else "not begun"

    @property
    def _is_callers_own(self):
        return self.stage != SUBMITTING and is_callers_own(self)

    def __enter__(self):
        cdef RecordingRef outer = callers_block(self.engine_ref)
        with cython.critical_section(self):
            if self.stage != NOT_ENTERED:
                raise RuntimeError("Commands serve one block; call queue.commands() again")
            self.stage = RECORDING
        try:
            # These commands may use what an enclosing `with reclaimer.recording()` has kept alive,
            # so this block counts as open since that one began.
            if not self.begin_block(outer if isinstance(outer, RecordingBase) else None):
                raise self.engine_ref.closed_error()
            self.begin_command_buffer()
        except BaseException:
            self.exit_block()
            raise
        return self

    cdef int begin_command_buffer(self) except -1:
        cdef Engine* engine = self.engine_ref.engine
        cdef const char* command
        cdef int32_t result
        self.pool_resource = command_pool_for(self._timeline._lane, self.family)
        self.pool = self.pool_resource.payload
        if self.pool.command_buffer is None:
            self.pool.command_buffer = self.engine_ref.runtime.handle_for_user(
                "VkCommandBuffer", self.pool.pool.command_buffer
            )
        self.engine_ref.begin_call()
        with nogil:
            result = begin_commands(engine, &self.pool.pool, &command)
            engine_end_call(engine, result, command)
        if result != VK_SUCCESS:
            raise driver_error(command.decode(), result, "the block was not begun")
        return 0

    cdef int exit_block(self) except -1:
        cdef bint ends_here
        with cython.critical_section(self):
            # A submit that is under way on another thread ends the block when it returns.
            ends_here = not self.has_exited and self.stage != SUBMITTING
            self.has_exited = True
        try:
            if ends_here:
                self.end_block()
        finally:
            self.leave_context()
        return 0

    cdef int end_block(self) except -1:
        cdef Lane* lane = &self._timeline._lane.lane
        cdef Point submitted = Point(lane=NULL, value=0)
        if self.stage == SUBMITTED:
            submitted = Point(lane=lane, value=self.value)
        elif self.pool is not None:
            engine_discard_commands(self.engine_ref.engine, lane, &self.pool.pool)
        if not engine_end_block(self.engine_ref.engine, &self.recording, submitted):
            raise MemoryError
        return 0

    cdef int check_stage(self, bint to_submit) except -1:
        if self.stage == NOT_ENTERED:
            raise RuntimeError("the block has not begun; write `with queue.commands() as cmd:`")
        if self.has_exited:
            raise RuntimeError(
                "the block has ended, and its command buffer with it; "
                "record and submit inside `with queue.commands()`"
            )
        if self.engine_ref.engine.phase == CLOSED or not self.is_open():
            raise self.engine_ref.closed_error()
        if self.stage == SUBMITTED or self.stage == SUBMITTING:
            raise RuntimeError(
                "these commands are already submitted; begin another `with queue.commands()`"
            )
        if self.stage == INVALID or (self.stage == REFUSED and not to_submit):
            raise RuntimeError(
                "a failed submit has ended the command buffer, so nothing more can be recorded; "
                "begin another `with queue.commands()`"
            )
        return 0

    @property
    def handle(self):
        """The VkCommandBuffer: primary, for one submit, and begun. Do not end or reset it."""
        self.check_stage(False)
        return self.pool.command_buffer

    @cython.binding(False)
    @cython.embedsignature(True)
    def submit(self, *, uses=(), after=(), wait=(), signal=(), fence=None, batches=None):
        """End the command buffer and submit it, as `Queue.submit` would. Returns its Point.

        If the submit fails with nothing sent, it may be called again.
        """
        cdef SubmissionRef request = None
        cdef Stage reached_stage
        with cython.critical_section(self):
            self.check_stage(True)
            reached_stage, self.stage = self.stage, SUBMITTING
        try:
            request = read_submission(
                self.engine_ref, (self.pool.command_buffer,), uses, after, wait, signal, batches
            )
            request.block, request.submission.pool = self, &self.pool.pool
            if reached_stage == RECORDING:
                reached_stage = INVALID
                self.end_command_buffer()
                reached_stage = REFUSED
            announce_submit(self.engine_ref, self.queue)
            with self.queue_lock:
                return run_users_submission(self._timeline, self.queue, request, fence)
        finally:
            if request is not None and request.submission.started:
                reached_stage, self.value = SUBMITTED, request.submission.value
            self.end_submit(reached_stage)

    cdef int end_command_buffer(self) except -1:
        cdef Engine* engine = self.engine_ref.engine
        cdef uint64_t command_buffer = self.pool.pool.command_buffer
        cdef int32_t result
        self.engine_ref.begin_call()
        with nogil:
            result = engine.end_command_buffer(command_buffer)
            engine_end_call(engine, result, "vkEndCommandBuffer")
        if result != VK_SUCCESS:
            raise driver_error("vkEndCommandBuffer", result, "nothing was submitted")
        return 0

    cdef int end_submit(self, Stage reached_stage) except -1:
        cdef bint has_exited
        with cython.critical_section(self):
            self.stage, has_exited = reached_stage, self.has_exited
        return self.end_block() if has_exited else 0


cdef int refuse_buffers_of_blocks(SubmitInfo* work) except -1:
    """Raise if `Queue.submit` is given the command buffer of a `commands` block.

    The block would not learn of that submit, so it would count as discarded and protect nothing.
    """
    cdef RecordingRef block = first_open(current_block.get())
    cdef CommandPoolRef pool
    cdef uint32_t position
    while block is not None:
        pool = (<CommandsBase>block).pool if isinstance(block, CommandsBase) else None
        for position in range(work.command_buffer_count if pool is not None else 0):
            if work.command_buffers[position] == pool.pool.command_buffer:
                raise ValueError(
                    "this command buffer belongs to a `with queue.commands() as cmd` block; "
                    "call cmd.submit(), which also ends it"
                )
        block = block.open_outer()
    return 0
