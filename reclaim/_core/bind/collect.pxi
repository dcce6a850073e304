# One `collect`.

cdef inline object collect(EngineRef engine_ref, object budget):
    """Most calls only have to run lanes, and end here. The others continue in `_runtime.py`."""
    cdef Engine* engine = engine_ref.engine
    cdef Pass state = pass_with(budget)
    cdef PassNeeds needs = engine_begin_pass(engine, &state)
    cdef Runner runner
    if needs == LANES_ONLY and not engine_ref.callback_errors:
        runner = MOVE_ONLY if engine.background else COLLECTOR
        with nogil:
            engine_run_lanes(engine, &state, runner)
        drop_references_in_time(engine_ref, &state)
        # Even a budget of zero destroys one object, though it may have to be sorted first.
        if not (engine_needs_python(engine) or (state.progressed and is_cut_short(&state))):
            return state.destroyed
    elif needs == NOTHING_TO_DO and not engine_ref.callback_errors:
        return 0
    cdef CollectPass rest = CollectPass.__new__(CollectPass)  # `__init__` would begin a new pass.
    rest.engine_ref, rest.state = engine_ref, state
    return engine_ref.runtime.finish_collect(rest, budget)


cdef inline bint is_cut_short(Pass* state) noexcept:
    return state.destroyed == 0 and must_stop(state)


cdef inline Pass pass_with(object budget) except *:
    cdef Pass state = Pass(
        deadline=NEVER, round=0, last_stamp=0, quota=0, destroyed=0, progressed=False
    )
    if budget is not None and <double>budget < 1e9:
        state.deadline = clock_ns() + <uint64_t>(<double>budget * 1e9)
    return state


cdef bint drop_references_in_time(EngineRef engine_ref, Pass* state) except -1:
    while engine_ref.drop_references(16) == 16:
        if must_stop(state):
            return True
    return False


@cython.final
cdef class CollectPass:
    """One `collect` in progress, whose steps the Python layer calls in turn."""

    cdef Pass state
    cdef EngineRef engine_ref

    def __init__(self, EngineRef engine_ref not None, budget):
        self.engine_ref, self.state = engine_ref, pass_with(budget)
        engine_begin_pass(engine_ref.engine, &self.state)

    @property
    def destroyed(self):
        return self.state.destroyed

    @property
    def progressed(self):
        return self.state.progressed

    @progressed.setter
    def progressed(self, bint value):
        self.state.progressed = value

    def is_late(self):
        return must_stop(&self.state)

    def run_lanes(self, bint destroy):
        """Read the counters and move due records on. Without `destroy`, destroy none of them."""
        cdef Runner runner = COLLECTOR if destroy else MOVE_ONLY
        with nogil:
            engine_run_lanes(self.engine_ref.engine, &self.state, runner)

    def run_collect_queue(self, list errors, bint destroy):
        """Run the due callbacks, and destroy the objects that are queued among them, in order."""
        cdef Engine* engine = self.engine_ref.engine
        cdef CollectWork work
        cdef Batch batch
        if not engine_claim_collect_queue(engine, &batch):
            return
        try:
            while True:
                work = engine_next_collect_work(engine, &self.state, destroy)
                if work == NO_WORK:
                    break
                if work == A_CALLBACK:
                    self.run_callback(errors)
                else:
                    with nogil:
                        engine_destroy_collect_batch(engine, &batch, &self.state)
                self.state.progressed = True
                if must_stop(&self.state):
                    break
        finally:
            engine_yield_collect_queue(engine, &batch, self.state.progressed)

    cdef int run_callback(self, list errors) except -1:
        PyErr_CheckSignals()  # Otherwise a pending Ctrl-C would end the callback at its first line.
        cdef Record* record = engine_begin_callback(self.engine_ref.engine, &self.state)
        if record == NULL:
            return 0
        cdef uint64_t start = clock_ns()
        try:
            (<ResourceBase>wrapper_of(record)).payload()
        except Exception as error:
            errors.append(error)
        except BaseException as error:
            errors.append(as_callback_error(error))
        finally:
            self.state.progressed = True
            self.state.destroyed += engine_end_callback(self.engine_ref.engine, record, start)
        return 0

    def free(self, PoolRef pool not None, size_t most, pool_lock):
        """Free up to `most` due children. Returns False if the pool's lock is not free.

        Without a lock, the caller has the pool to itself. Blocking for the lock would hang a caller
        that already has it.
        """
        if pool_lock is None:
            self.free_children(pool, most)
        elif not hasattr(pool_lock, "acquire"):
            with pool_lock:
                self.free_children(pool, most)
        elif pool_lock.acquire(False):
            try:
                self.free_children(pool, most)
            finally:
                pool_lock.release()
        else:
            return False
        return True

    cdef int free_children(self, PoolRef pool, size_t most) except -1:
        cdef Py_ssize_t count
        with nogil:
            count = engine_free_children(self.engine_ref.engine, &pool.pool, most)
        if count < 0:
            raise MemoryError
        self.state.destroyed += count
        self.state.progressed |= count > 0
        return 0

    def drop_references(self):
        """Drop the references that are done with. Returns whether time ran out first."""
        return drop_references_in_time(self.engine_ref, &self.state)
