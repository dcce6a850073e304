# The calls of Reclaimer that run for each object or each frame.

cdef object ZERO = 0


cdef class ReclaimerBase:
    """The compiled base of Reclaimer."""

    cdef public EngineRef _engine

    def __del__(self):
        # Python code in a finalizer would swallow a Ctrl-C, so a closed reclaimer runs none.
        if self._engine is not None and self._engine.engine.phase != CLOSED:
            self._abandon()

    def __exit__(self, _type, error, _traceback):
        try:
            self._close_after(error)
        except Exception:
            raise
        except BaseException as interrupt:
            if self._engine.engine.phase == OPEN:  # The interrupt came before `close` had begun.
                self._close_after(interrupt)
            raise

    @cython.binding(False)  # CPython has a faster call for a plain built-in method.
    @cython.embedsignature(True)
    def track(
        self, handle, *, kind=None, allocator=None, pool=None, holds=(), size=0, name=None,
        owner=None,
    ):
        """Hand an object over, with the allocator that it was created with.

        It is retired by `Resource.retire`, when `owner` is collected, or at `close`. The
        allocator's struct is copied, and the object that you passed is kept until the destroy. Each
        track is one life with one destroy; if a driver gives two objects the same value, that value
        alone is refused, and you pass the Resource.
        """
        if name is not None and type(name) is not str:
            name = checked_name(name)
        cdef ResourceBase resource = track(
            self._engine, handle, kind, allocator, pool, holds, size, name, owner, False
        )
        if is_pool_kind(resource.tracked.record.kind) or self._engine.call_site is not None:
            self._note_tracked(resource)
        return resource

    @cython.binding(False)
    @cython.embedsignature(True)
    def retire(
        self, handle, after=None, *, kind=None, allocator=None, pool=None, size=0, force=False
    ):
        """Destroy an object once `after` is reached. Returns at once, from any thread.

        A tracked object also waits for its recorded uses and its holders. `force` lets a
        swapchain go without a present fence.
        """
        cdef EngineRef engine_ref = self._engine
        cdef int wanted_kind = read_kind(kind)
        cdef uint64_t byte_count = 0 if size is ZERO else read_size(size)
        cdef AllocatorCopy copy = (
            None if allocator is None else read_allocator(engine_ref, allocator)
        )
        cdef Handle plain
        if pool is None and not isinstance(handle, ResourceBase):
            read_handle(handle, &plain)
            if plain.value == 0:
                return
            merge_kind(&plain, wanted_kind)
            if retire_bare(engine_ref, &plain.value, 1, plain.kind, after, copy, byte_count):
                return
        elif pool is None and kind is None and copy is None and byte_count == 0:
            if retire_fast(own_resource(engine_ref, handle), after):
                return
        retire_general(engine_ref, (handle,), after, wanted_kind, copy, pool, byte_count, force)

    def retire_many(self, handles, after=None, *, kind=None, allocator=None, pool=None):
        """Retire each of `handles`, a cffi array or any iterable, or else none of them."""
        cdef EngineRef engine_ref = self._engine
        cdef int wanted_kind = read_kind(kind)
        cdef AllocatorCopy copy = read_allocator(engine_ref, allocator)
        cdef Handle first
        cdef uint64_t* values
        array = _foreign.handle_array(handles)
        if array is None:
            handles = as_list(handles, "handles")
            if pool is None and retire_bare_list(engine_ref, handles, wanted_kind, after, copy):
                return
        elif pool is None and array[1]:
            values = <uint64_t*><uintptr_t>array[0]
            first = Handle(value=values[0], kind=KIND_SLOT.get(array[2], ANY_KIND))
            merge_kind(&first, wanted_kind)
            if retire_bare(engine_ref, values, array[1], first.kind, after, copy, 0):
                return
        retire_general(engine_ref, handles, after, wanted_kind, copy, pool, 0, False)

    @cython.binding(False)
    @cython.embedsignature(True)
    def defer(self, callback, after=None, *, size=0):
        """Call `callback()` from a `collect` once `after` is reached, in order with that point.

        `after` may be or include a Resource, which stands for its destroy, and which can then not
        be detached. Handles retired later for the same point wait for the callback. If a waiter has
        yet to destroy what is ahead of it, it runs in the next `collect`.
        """
        check_callback(callback)
        cdef ResourceBase resource = resource_new(self._engine, 0, CALLBACK, callback)
        resource.tracked.record.size = 0 if size is ZERO else read_size(size)
        if not retire_fast(resource, after):
            defer_general(resource, after)

    @cython.binding(False)
    @cython.embedsignature(True)
    def collect(self, budget=None):
        """Run what is due and is this thread's to run. Returns how many objects it destroyed.

        It never waits for the GPU, and overruns `budget` seconds by at most one destroy, free or
        callback. It also returns if other threads retire faster than it destroys.
        """
        if budget is not None and not (type(budget) is float and <double>budget >= 0):
            budget = checked_seconds(budget, "budget")
        return collect(self._engine, budget)
