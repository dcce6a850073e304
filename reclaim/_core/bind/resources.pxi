# The compiled base of Resource, and the functions that make and look up Resources.

cdef class ResourceBase:
    """Callbacks and keepers are resources too, of no kind, which the user never sees."""

    cdef Tracked* tracked
    cdef readonly EngineRef _engine
    cdef readonly object kind
    cdef readonly str name
    cdef readonly object _tracked_at
    cdef readonly object _retired_at
    cdef object payload  # The handle as it was given, or the callback.
    cdef AllocatorCopy allocator
    cdef PoolRef pool  # The pool that it is freed into.
    cdef OutboxRef outbox
    # A weak reference to the `owner=` of `track`, whose callback retires it.
    cdef object owner_watch
    cdef bint is_orphan  # True once that owner has been collected, which can happen on any thread.
    cdef object __weakref__

    def __cinit__(self):
        self.tracked = engine_new_tracked()
        if self.tracked == NULL:
            raise MemoryError

    def __init__(self):
        raise TypeError("a Resource comes from reclaimer.track or reclaimer.create")

    def __dealloc__(self):
        if self.tracked != NULL:
            engine_free_tracked(self.tracked)

    @cython.critical_section
    cdef int drop_parts(self) except -1:
        """Drop the references that only the engine needed. Another thread may be reading them."""
        if self.tracked.ends_pool != NULL:
            pool = <object>self.tracked.ends_pool.wrapper
            self.tracked.ends_pool = NULL
            self._engine.pools.discard(pool)
        if self.kind is None:
            self.payload = None
        self.allocator = self.pool = self.outbox = self.owner_watch = None
        return 0

    @property
    def handle(self):
        """The Vulkan handle. Raises AlreadyRetiredError once the object is destroyed.

        Inside a block it stays valid until the block's work is complete. There it also raises for
        an object that was retired before the block began, unless a live object holds it.
        """
        if load_flag(&self.tracked.record.state) == LIVE:
            return self.payload
        cdef RecordingRef block = callers_block(self._engine)
        if engine_keep_for_handle(self._engine.engine, self.tracked, recording_of(block)):
            return self.payload
        if self.destroyed:
            advice = "" if block is None else "; choose the objects to use inside the block"
            raise AlreadyRetiredError(
                f"{self._describe()} is destroyed, so its handle is invalid{advice}"
            )
        raise AlreadyRetiredError(
            f"{self._describe()} is retired, and this block comes too late to keep it; "
            "choose the objects to use inside the block"
        )

    @property
    def destroyed(self):
        """Whether the object has been destroyed."""
        return engine_tracked_status(self.tracked).outcome == DESTROYED

    @property
    def retired(self):
        """Whether the object has been retired, destroyed or detached."""
        return load_flag(&self.tracked.record.state) != LIVE

    @property
    def _status(self):
        cdef TrackedStatus status = engine_tracked_status(self.tracked)
        if status.outcome == DESTROYED or status.outcome == DETACHED:
            return "destroyed" if status.outcome == DESTROYED else "detached"
        return "live" if status.is_live else "pending"

    @property
    def _value(self):
        return self.tracked.record.handle

    @property
    def _size(self):
        return self.tracked.record.size

    @property
    def _is_internal(self):
        return self.tracked.internal != 0

    def _note_allocation_size(self, uint64_t size):
        self.tracked.allocation_size = size

    @property
    def _is_pinned(self):
        return engine_tracked_status(self.tracked).is_pinned

    @property
    def _is_viewed(self):
        return engine_tracked_status(self.tracked).is_viewed

    @property
    @cython.critical_section
    def _has_owner(self):
        return self.owner_watch is not None and self.owner_watch() is not None

    @cython.critical_section
    def _describe(self):
        name = self.name if self.kind is not None else callback_name(self.payload)
        return describe(
            self.kind, self.tracked.record.handle, name, self._tracked_at, self._retired_at
        )

    def use(self, point):
        """Record that work up to `point` uses the object."""
        self.add_uses(point_list([read_point(self._engine, point)]))

    def _use_after(self, after):
        """Record the uses that a retire with this `after` would wait for."""
        self.add_uses(read_after(self._engine, after))

    cdef int add_uses(self, PointList after) except -1:
        cdef Refusal refusal = engine_use(self._engine.engine, self.tracked, &after.points)
        if refusal.why == NOT_USABLE:
            raise unusable_error(self, "used")
        if refusal.why == BEYOND_END:
            raise after.error(refusal)
        if refusal.why == NO_AFTER:
            raise no_after_error(self._describe())
        return 0

    def hold(self, *others):
        """Keep `others` alive until this object is destroyed or clears its holds."""
        cdef EngineRef engine_ref = self._engine
        cdef ResourceList held = resource_list(tracked_resources(engine_ref, others, "held"))
        cdef RecordingRef block = callers_block(engine_ref)
        cdef Refusal refusal = engine_hold(
            engine_ref.engine, self.tracked, &held.vector, recording_of(block)
        )
        if refusal.why == NOT_USABLE:
            raise unusable_error(self, "given holds")
        if refusal.why == OTHER_NOT_USABLE:
            raise unusable_error(held.objects[refusal.position], "held")
        if refusal.why == CYCLE:
            raise ValueError(
                f"{self._describe()} cannot hold {held.objects[refusal.position]._describe()}: "
                "that would make a cycle, and neither could ever be destroyed"
            )

    def clear_holds(self):
        """Let go of all that this object holds, once its uses so far are complete."""
        cdef ResourceBase keeper = keeper_new(self._engine)
        if not engine_clear_holds(self._engine.engine, self.tracked, keeper.tracked):
            raise unusable_error(self, "cleared")
        self._engine.drop_references(2)

    def drop_hold(self, *others):
        """Like `clear_holds`, for `others` alone. Raises ValueError if one of them is not held."""
        cdef EngineRef engine_ref = self._engine
        cdef ResourceList held = resource_list(tracked_resources(engine_ref, others, "dropped"))
        cdef ResourceBase keeper = keeper_new(engine_ref)
        cdef Refusal refusal = engine_drop_holds(
            engine_ref.engine, self.tracked, &held.vector, keeper.tracked
        )
        if refusal.why == NOT_USABLE:
            raise unusable_error(self, "made to drop a hold")
        if refusal.why == NOT_HELD:
            raise ValueError(
                f"{self._describe()} does not hold {held.objects[refusal.position]._describe()}, "
                "so no hold was dropped"
            )
        engine_ref.drop_references(2)

    def map(self, offset=0, size=None):
        """A writable memoryview of this host-visible VkDeviceMemory, by default up to its end.

        The memory stays, even if retired, while this view or anything made from it is alive.
        Memory that `create` did not allocate needs `size`, which is taken at your word. Do not
        map or unmap the memory yourself.
        """
        return view_of(self, offset, size)

    def retire(self, after=None, *, force=False):
        """Destroy the object once `after` and its recorded uses are reached and no holder is left.

        With no `after`, it also waits for the blocks and frames that are open or in flight, and
        with `assume_in_use` for all that the queues have submitted.
        """
        if not retire_fast(self, after):
            retire_resources(self._engine, [self], read_after(self._engine, after), 0, force)

    def detach(self):
        """Hand the object back to the caller, who must now destroy it. Returns its handle.

        What it held stays until its recorded uses are complete.
        """
        cdef RefusalCause cause = engine_detach(self._engine.engine, self.tracked)
        if cause == AWAITED:
            raise ValueError(
                f"a deferred callback waits for the destroy of {self._describe()}, so it cannot be "
                "detached; retire it"
            )
        if cause == VIEWED:
            raise ValueError(
                f"a view of {self._describe()} is still alive, so it cannot be detached; "
                "drop the view first"
            )
        if cause != ACCEPTED:
            raise unusable_error(self, "detached")
        unmap(self)
        return self.payload

    def __enter__(self):
        return self

    def __exit__(self, *_exception):
        if not self.retired and not self._engine.closed:
            self.retire()

    @cython.critical_section
    cdef PoolRef get_pool(self):
        return self.pool

    def _retire_for_owner(self, _reference):
        cdef Record* record = &self.tracked.record
        cdef LaneRef lane = None
        self.is_orphan = True
        if record.kind == kinds.semaphore:
            lane = steal_reference(engine_find_lane(self._engine.engine, record.handle))
        if lane is not None:
            engine_drop_timeline(self._engine.engine, &lane.lane, self.tracked)
            return
        try:
            self.retire()
        except (AlreadyRetiredError, ClosedError):
            pass  # The usual end of an object whose owner outlives it.


cdef ResourceBase resource_new(EngineRef engine_ref, uint64_t handle, int kind, object payload):
    cdef ResourceBase resource = <ResourceBase>instance_of(engine_ref.resource_type, ())
    tracked_init(resource.tracked, <PyObject*>resource, handle, kind)
    resource._engine = engine_ref
    resource.payload = payload
    resource.kind = kind_in_slot(kind)
    return resource


cdef inline ResourceBase keeper_new(EngineRef engine_ref):
    return resource_new(engine_ref, 0, KEEPER, None)


cdef ResourceBase object_new(
    EngineRef engine_ref, object source, Handle handle, AllocatorCopy allocator, object pool
):
    """A resource for an object that is new to the engine."""
    cdef ResourceBase resource
    if handle.kind == ANY_KIND:
        raise TypeError(f"{label(handle)} does not say what it is; pass kind=reclaim.Kind.<KIND>")
    if engine_ref.engine.destroy_commands[handle.kind] == NULL:
        raise unsupported_error(KINDS[handle.kind])
    resource = resource_new(engine_ref, handle.value, handle.kind, source)
    if type(source) is not int and not isinstance(source, CData):
        resource.payload = _foreign.unshared(source)
    if allocator is not None:
        if kinds.pool_of[handle.kind] != ANY_KIND or handle.kind == kinds.performance_configuration:
            raise ValueError(f"{label(handle)} is made without an allocator; leave it out")
        resource.allocator = allocator
        resource.tracked.record.allocator = &allocator.copy
    if kinds.pool_of[handle.kind] == ANY_KIND:
        if pool is not None:
            raise ValueError(f"{label(handle)} belongs to no pool; leave pool out")
    elif isinstance(pool, OutboxRef):
        resource.outbox = pool
        resource.tracked.outbox = &resource.outbox.outbox
    elif pool is None:
        raise ValueError(f"{label(handle)} is freed into its pool; pass that as pool=")
    else:
        resource.pool = pool_for(engine_ref, pool, kinds.pool_of[handle.kind])
        resource.tracked.pool = &resource.pool.pool
    return resource


cdef object unusable_error(ResourceBase resource, str participle):
    if resource._engine.closed and resource.destroyed and not resource._engine.forked:
        return ClosedError(
            f"the reclaimer is closed, and {resource._describe()} is already destroyed"
        )
    if resource._engine.closed:
        return resource._engine.closed_error()
    status = "retired" if resource._status == "pending" else resource._status
    return AlreadyRetiredError(
        f"{resource._describe()} is already {status}, so it cannot be {participle}"
    )


cdef ResourceBase own_resource(EngineRef engine_ref, ResourceBase resource):
    if resource._engine is not engine_ref:
        raise ValueError(f"{resource._describe()} belongs to another reclaimer; use that one")
    return resource


cdef ResourceBase find_tracked(
    EngineRef engine_ref, Handle handle, str participle, bint retired_too=False
):
    """The one resource for a handle, or None if the engine does not know it."""
    cdef Found found = engine_find(engine_ref.engine, handle.value, handle.kind)
    resource = steal_reference(found.resource)
    if found.live_count == 1:
        return <ResourceBase>resource
    if found.live_count > 1:
        raise ValueError(
            f"{label(handle)} stands for {found.live_count} tracked objects; "
            "pass the Resource of the one you mean"
        )
    if found.pending_kind == ANY_KIND or (retired_too and resource is not None):
        return resource
    if engine_ref.closed:
        raise engine_ref.closed_error()
    handle.kind = found.pending_kind
    subject = label(handle) if resource is None else resource._describe()
    raise AlreadyRetiredError(f"{subject} is already retired, so it cannot be {participle}")


cdef list tracked_resources(EngineRef engine_ref, object objects, str participle):
    """The Resource of each object, even if retired. The engine decides which can still be used."""
    cdef list resources = []
    cdef Handle handle
    for source in objects:
        if isinstance(source, ResourceBase):
            resources.append(own_resource(engine_ref, source))
            continue
        if isinstance(source, (list, tuple)):
            raise TypeError(f"only objects can be {participle}, not a list of them; unpack it")
        read_handle(source, &handle)
        if handle.value != 0:
            resource = find_tracked(engine_ref, handle, participle, True)
            if resource is None:
                if engine_ref.closed:
                    raise engine_ref.closed_error()
                raise ValueError(
                    f"{label(handle)} must be tracked before it can be {participle}; "
                    "call reclaimer.track(handle)"
                )
            resources.append(resource)
    return resources


cdef Handle handle_of_kind(
    EngineRef engine_ref, object source, int kind, str participle, bint retired_too=False
) except *:
    """Read a handle that must be of `kind`, given as such or as a Resource."""
    cdef Handle handle
    cdef ResourceBase resource
    if isinstance(source, ResourceBase):
        resource = own_resource(engine_ref, source)
        if resource.retired and not retired_too:
            raise unusable_error(resource, participle)
        handle = Handle(value=resource.tracked.record.handle, kind=KIND_SLOT[resource.kind])
    else:
        read_handle(source, &handle)
    merge_kind(&handle, kind)
    if handle.value == 0:
        raise ValueError(f"a null handle cannot be {participle}")
    return handle


cdef ResourceBase track(
    EngineRef engine_ref, source, kind, allocator, pool, holds, size, str name, owner,
    bint internal, bint is_users=True,
):
    """Track an object. If `owner` is given, the object is retired when that is collected.

    When `create` calls this, `holds` is the ResourceList that it has pinned.
    """
    cdef Handle handle
    cdef bint is_created = type(holds) is ResourceList
    cdef ResourceList held = holds if is_created else NO_RESOURCES
    if isinstance(source, ResourceBase):
        raise TypeError(f"{source._describe()} is already tracked")
    read_handle(source, &handle)
    merge_kind(&handle, read_kind(kind))
    if handle.value == 0:
        raise ValueError("a null handle cannot be tracked")
    cdef AllocatorCopy copy = read_allocator(engine_ref, allocator)
    cdef ResourceBase resource = object_new(engine_ref, source, handle, copy, pool)
    cdef RecordingRef block = None
    if holds is not EMPTY and not is_created:
        block = callers_block(engine_ref)
        held = resource_list(tracked_resources(engine_ref, as_list(holds, "holds"), "held"))
    resource.tracked.record.size = 0 if size is ZERO else read_size(size)
    resource.tracked.internal = internal
    resource.name = name
    if engine_ref.call_site is not None:
        resource._tracked_at = engine_ref.call_site()
    if owner is not None:
        try:
            resource.owner_watch = weakref.ref(owner, resource._retire_for_owner)
        except TypeError:
            raise TypeError(
                f"an owner must allow weak references, and {type(owner).__name__} does not"
            ) from None
    if engine_ref.before_track is not None and is_users and not internal:
        engine_ref.before_track(resource, handle.value)
    cdef bint has_released
    cdef Refusal refusal = engine_track(
        engine_ref.engine, resource.tracked, &held.vector, is_created, recording_of(block),
        &has_released,
    )
    if refusal.why != ACCEPTED:
        resource.owner_watch = None
        if refusal.why == TOO_LATE:
            raise engine_ref.closed_error()
        if refusal.why == POOL_RETIRED:
            raise pool_retired_error(resource)
        raise unusable_error(held.objects[refusal.position], "held")
    note_pool_named(engine_ref, resource)
    if has_released:
        engine_ref.drop_references(2)
    return resource
