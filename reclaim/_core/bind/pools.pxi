# Pools and outboxes: where due objects wait for a caller who may destroy them.

@cython.final
@cython.no_gc_clear
cdef class PoolRef:
    cdef Pool pool
    cdef EngineRef engine_ref
    cdef public object claim  # Who may free its children: a PoolClaim from `_pools.py`, or None.

    def __dealloc__(self):
        if self.engine_ref is not None:
            engine_remove_pool(self.engine_ref.engine, &self.pool)

    @property
    def has_children(self):
        return engine_has_children(&self.pool)

    def set_cannot_free(self, bint cannot_free):
        engine_set_cannot_free(&self.pool, cannot_free)

    def describe(self):
        return label(Handle(value=self.pool.marker.handle, kind=self.pool.marker.kind))


cdef PoolRef pool_for(EngineRef engine_ref, object source, int kind):
    cdef Handle handle = handle_of_kind(engine_ref, source, kind, "named as a pool")
    kind = SOME_POOL if handle.kind == ANY_KIND else handle.kind
    if kind != SOME_POOL and not is_pool_kind(kind):
        raise ValueError(f"{label(handle)} is no command pool or descriptor pool")
    cdef PoolRef made = PoolRef.__new__(PoolRef)
    made.pool.wrapper, made.engine_ref = <PyObject*>made, engine_ref
    cdef Pool* pool = engine_add_pool(engine_ref.engine, &made.pool, handle.value, kind)
    if pool != &made.pool:
        return <PoolRef>steal_reference(pool.wrapper)
    engine_ref.pools.add(made)
    return made


cdef object pool_retired_error(ResourceBase child):
    return AlreadyRetiredError(
        f"the pool of {child._describe()} is already retired, and takes its children with it"
    )


cdef inline int note_pool_named(EngineRef engine_ref, ResourceBase child) except -1:
    cdef PoolRef pool = child.get_pool()
    if pool is not None:
        engine_ref.on_pool_named(pool)
    return 0


@cython.final
cdef class OutboxRef:
    """Its members keep it alive. `pool` is the handle of their pool, if they have one."""

    cdef Outbox outbox
    cdef EngineRef engine_ref

    def __cinit__(self, EngineRef engine_ref not None, uint64_t pool=0):
        self.engine_ref, self.outbox.pool = engine_ref, pool
        list_init(&self.outbox.members)

    def assign(self, ResourceBase resource not None, allocator):
        """Have a live object wait here once it is due, and go with this allocator."""
        cdef AllocatorCopy copy = read_allocator(self.engine_ref, allocator)
        cdef Allocator* callbacks = NULL if copy is None else &copy.copy
        own_resource(self.engine_ref, resource)
        if not engine_reassign(resource.tracked, &self.outbox, callbacks):
            raise unusable_error(resource, "retired again")
        with cython.critical_section(resource):
            resource.outbox, resource.allocator = self, copy

    def run(self):
        with nogil:
            engine_run_outbox(self.engine_ref.engine, &self.outbox)
        self.engine_ref.drop_references(2)


def destroy_now(ResourceBase resource not None):
    cdef bint gone
    with nogil:
        gone = engine_destroy_now(resource._engine.engine, resource.tracked)
    resource._engine.drop_references(2)
    return gone


def went_with_pool(ResourceBase resource not None):
    engine_went_with_pool(resource._engine.engine, resource.tracked)
    resource._engine.drop_references(2)


def is_waiting(ResourceBase resource not None):
    return engine_tracked_status(resource.tracked).is_waiting
