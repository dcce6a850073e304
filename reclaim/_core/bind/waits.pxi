# What the Python layer builds its waits from.

@cython.final
@cython.no_gc  # Or the collector could close its pipe while it still listens.
cdef class BellRef:
    """Wakes a thread in `wait`. Or, given a pipe, an event loop."""

    cdef Bell bell
    cdef EngineRef owner
    cdef object pipe

    def __cinit__(self, EngineRef owner not None, pipe=None):
        self.owner, self.pipe = owner, pipe
        bell_init(&self.bell, NO_PIPE if pipe is None else pipe.write_end)

    def __dealloc__(self):
        if self.owner is not None:
            engine_listen(self.owner.engine, &self.bell, 0)

    def listen(self, int topics):
        engine_listen(self.owner.engine, &self.bell, topics)

    def answer(self):
        """The topics rung since the last answer, and the waits that fired. Empty the pipe first."""
        cdef Vector fired = Vector(items=NULL, count=0, capacity=0, overflowed=False)
        cdef int rung = engine_answer(&self.bell, &fired)
        return rung, take_objects(&fired)

    def wait(self, double timeout):
        cdef uint64_t ns = <uint64_t>(max(0, min(timeout, 86_400)) * 1e9)
        with nogil:
            engine_await_bell(&self.bell, ns)


@cython.no_gc_clear
cdef class WaitRef:
    """A wait that is under way. Whoever attaches it to a bell keeps it alive until `end`."""

    cdef Wait wait
    cdef EngineRef owner
    cdef object bell, resource

    def __cinit__(self, EngineRef owner not None, *_arguments):
        self.owner = owner
        self.wait.wrapper = <PyObject*>self

    def __dealloc__(self):
        if self.owner is not None:
            engine_end_wait(self.owner.engine, &self.wait)

    def for_value(self, LaneRef lane not None, uint64_t value):
        """Fire when the value is reached or the lane ends, and keep its semaphore until `end`."""
        if not engine_wait_for_value(self.owner.engine, &self.wait, &lane.lane, value):
            raise MemoryError

    def for_destroy(self, ResourceBase resource not None):
        """Fire when it is destroyed or detached."""
        self.resource = resource
        engine_wait_for_destroy(&self.wait, resource.tracked)

    def attach(self, BellRef bell not None):
        self.bell = bell
        engine_attach(&self.wait, &bell.bell)

    def fire(self):
        """Wake it, from any thread."""
        engine_fire(self.owner.engine, &self.wait)

    def end(self):
        engine_end_wait(self.owner.engine, &self.wait)
        self.bell = self.resource = None


@cython.final
@cython.no_gc_clear
cdef class WatermarkRef:
    """Stands for the objects that were retired before it was made."""

    cdef Watermark watermark
    cdef EngineRef owner

    def __cinit__(self, EngineRef owner not None):
        if not engine_add_watermark(owner.engine, &self.watermark):
            raise MemoryError
        self.owner = owner

    def __dealloc__(self):
        if self.owner is not None:
            engine_remove_watermark(self.owner.engine, &self.watermark)

    @property
    def has_objects(self):
        return engine_has_any_below(self.owner.engine, &self.watermark)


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


def has_movable(EngineRef owner not None, WatermarkRef below, list ownerless):
    """Whether a retired object, below the watermark if one is given, needs only time."""
    cdef PoolList pools = PoolList(ownerless)
    cdef Watermark* watermark = NULL if below is None else &below.watermark
    return engine_has_movable(owner.engine, watermark, &pools.vector)


def has_movable_bytes(EngineRef owner not None, uint64_t most, list ownerless):
    """Whether such objects come to more than `most` bytes."""
    cdef PoolList pools = PoolList(ownerless)
    return engine_has_movable_bytes(owner.engine, most, &pools.vector)
