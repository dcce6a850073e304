# The fast paths and the general path of `retire`, and the errors for the engine's refusals.

cdef int retire_bare_list(
    EngineRef engine_ref, list handles, int kind, after, AllocatorCopy allocator
) except -1:
    cdef size_t position, count = len(handles)
    cdef bytearray space = bytearray(count * sizeof(uint64_t))
    cdef uint64_t* values = <uint64_t*><char*>space
    cdef int common_kind = ANY_KIND
    cdef Handle handle
    for position in range(count):
        if isinstance(handles[position], ResourceBase):
            return False
        read_handle(handles[position], &handle)
        values[position] = handle.value
        if handle.value != 0:
            merge_kind(&handle, kind)
            if handle.kind == ANY_KIND or common_kind not in (ANY_KIND, handle.kind):
                return False
            common_kind = handle.kind
    return retire_bare(engine_ref, values, count, common_kind, after, allocator, 0)


cdef inline bint retire_bare(
    EngineRef engine_ref, uint64_t* handles, size_t count, int kind, after, AllocatorCopy allocator,
    uint64_t size,
) noexcept:
    """Queue untracked handles as bare records. Returns False, with nothing changed, if it can't."""
    cdef Engine* engine = engine_ref.engine
    cdef Record model
    if kind == ANY_KIND or not engine_ref.fast_path_kinds[kind]:
        return False
    model.kind, model.size, model.allocator = kind, size, NULL
    model.lane, model.value = &engine.now, 0
    if isinstance(after, PointBase) and (<PointBase>after).engine == engine:
        model.lane, model.value = (<PointBase>after).lane, (<PointBase>after).value
    elif after is not now_singleton and not (after is None and kinds.host_only[kind]):
        return False
    if allocator is not None:
        model.allocator = &allocator.copy
    cdef Py_ssize_t queued = engine_retire_bare(engine, &model, handles, count, after is not None)
    if HAS_GIL and queued > 0 and allocator is not None:
        engine_ref.last_allocator = <PyObject*>allocator
    return queued >= 0


cdef inline bint retire_fast(ResourceBase resource, after) except -1:
    """The fast path for a Resource or a callback. False, with nothing changed, if it cannot."""
    cdef EngineRef engine_ref = resource._engine
    cdef int kind = resource.tracked.record.kind
    cdef Point point = Point(lane=NULL, value=0)
    cdef bint has_released
    if not engine_ref.fast_path_kinds[kind] or engine_ref.object_names is not None:
        return False
    # A pool takes its children with it, and a lane may end with its semaphore or fence.
    if is_pool_kind(kind) or kind == kinds.semaphore or kind == kinds.fence:
        return False
    if isinstance(after, PointBase) and (<PointBase>after).engine == engine_ref.engine:
        point = Point(lane=(<PointBase>after).lane, value=(<PointBase>after).value)
    elif after is not now_singleton and after is not None:
        return False
    cdef bint done = engine_retire_fast(
        engine_ref.engine, resource.tracked, point, after is not None, &has_released
    )
    if has_released:
        engine_ref.drop_references(2)
    return done


cdef int retire_general(
    EngineRef engine_ref, objects, after, int kind, AllocatorCopy allocator, pool, uint64_t size,
    bint force,
) except -1:
    cdef PointList points = read_after(engine_ref, after)
    cdef bint is_covered = after is not None or engine_covers_unrecorded_uses(engine_ref.engine)
    cdef list resources = []
    for source in objects:
        resource = resource_to_retire(engine_ref, source, kind, allocator, pool, is_covered)
        if resource is not None:
            resources.append(resource)
    if resources:
        retire_resources(engine_ref, resources, points, size, force)
    return 0


cdef ResourceBase resource_to_retire(
    EngineRef engine_ref, source, int kind, AllocatorCopy allocator, pool, bint is_covered
):
    cdef Handle handle
    cdef ResourceBase resource
    cdef bint kind_is_certain
    if isinstance(source, ResourceBase):
        resource = own_resource(engine_ref, source)
    else:
        read_handle(source, &handle)
        if handle.value == 0:
            return None
        if engine_ref.closed:
            raise engine_ref.closed_error()
        kind_is_certain = handle.kind != ANY_KIND
        merge_kind(&handle, kind)
        resource = find_tracked(engine_ref, handle, "retired again")
        if resource is None and not kind_is_certain:
            resource = tracked_as_other_kind(engine_ref, handle)  # To be refused below.
        if resource is None:
            resource = object_new(engine_ref, source, handle, allocator, pool)
            if not is_covered and not kinds.host_only[handle.kind]:
                raise no_after_error(label(handle))
            return resource
    if load_flag(&resource.tracked.record.state) == LIVE:
        check_against_record(engine_ref, resource, kind, allocator, pool)
    return resource


cdef ResourceBase tracked_as_other_kind(EngineRef engine_ref, Handle handle):
    return steal_reference(engine_find_as_other_kind(engine_ref.engine, handle.value, handle.kind))


cdef int check_against_record(
    EngineRef engine_ref, ResourceBase resource, int kind, AllocatorCopy allocator, pool
) except -1:
    cdef int pool_kind = kinds.pool_of[resource.tracked.record.kind]
    cdef AllocatorCopy recorded
    with cython.critical_section(resource):
        recorded, its_pool, outbox = resource.allocator, resource.pool, resource.outbox
    if kind != ANY_KIND and KINDS[kind] is not resource.kind:
        raise ValueError(
            f"{resource._describe()} is tracked, and not as a {KINDS[kind].type_name}; leave kind "
            "out, or if two objects share the value, track the other one too"
        )
    if allocator is not None and (
        recorded is None or not same_callbacks(&recorded.copy.callbacks, &allocator.copy.callbacks)
    ):
        raise ValueError(
            f"{resource._describe()} was created with {'no' if recorded is None else 'another'} "
            "allocator, and is destroyed as it was created; leave allocator out"
        )
    if pool is not None and outbox is None and (
        pool_kind == ANY_KIND or pool_for(engine_ref, pool, pool_kind) is not its_pool
    ):
        raise ValueError(f"{resource._describe()} was not tracked with that pool; leave pool out")
    return 0


cdef object no_after_error(str subject):
    return ValueError(
        f"{subject} has no recorded uses, so `after` must say when the GPU is done with it: "
        "pass a Point, or reclaim.NOW if the GPU is not using it. To have it worked out, record in "
        "`with queue.commands()`, or submit through a Queue with Config(assume_in_use=True)"
    )


@cython.final
cdef class RetirementRef:
    cdef Retirement retirement
    cdef list keepers

    def __cinit__(self, EngineRef engine_ref not None, list resources not None):
        cdef ResourceBase each
        self.keepers = []
        for each in resources:
            if is_pool_kind(each.tracked.record.kind):
                self.keepers.append(keeper_new(engine_ref))
        add_resources(&self.retirement.objects, resources)
        add_resources(&self.retirement.spare_keepers, self.keepers)

    def __dealloc__(self):
        vector_clear(&self.retirement.objects)
        vector_clear(&self.retirement.spare_keepers)
        vector_clear(&self.retirement.holders)


cdef int retire_resources(
    EngineRef engine_ref, list resources, PointList after, uint64_t size, bint force,
    list holders=None,
) except -1:
    """Retire all of them or none."""
    cdef RetirementRef request = RetirementRef.__new__(RetirementRef, engine_ref, resources)
    cdef ResourceBase resource
    request.retirement.after = &after.points
    request.retirement.size, request.retirement.force = size, force
    if holders:
        add_resources(&request.retirement.holders, holders)
    site = None if engine_ref.call_site is None else engine_ref.call_site()
    cdef Refusal refusal = engine_retire(engine_ref.engine, &request.retirement)
    if refusal.why == BEYOND_END:
        raise after.error(refusal)
    if refusal.why == OTHER_NOT_USABLE:
        raise unusable_error(holders[refusal.position], "waited for")
    if refusal.why != ACCEPTED:
        raise refusal_error(refusal.why, resources[refusal.position])
    for resource in resources if site is not None else EMPTY:
        with cython.critical_section(resource):
            resource._retired_at = site
    for resource in resources:
        if not resource.is_orphan:
            note_pool_named(engine_ref, resource)
        if resource.name is not None and engine_ref.object_names is not None:
            engine_ref.object_names.append((resource.tracked.record.stamp, resource.name))
    engine_ref.drop_references(2 * len(resources))
    return 0


cdef object refusal_error(RefusalCause cause, ResourceBase resource):
    if cause == NOT_USABLE:
        return unusable_error(resource, "retired again")
    if cause == TOO_LATE:
        return resource._engine.closed_error()
    if cause == ALREADY_KNOWN:
        return AlreadyRetiredError(f"{resource._describe()} is retired twice; none was retired")
    if cause == POOL_RETIRED:
        return pool_retired_error(resource)
    if cause == NO_AFTER:
        return no_after_error(resource._describe())
    return ValueError(
        f"{resource._describe()} may still be presenting when a render timeline is reached; add "
        "its present fences to `after` with reclaimer.fence, or insist with force=True"
    )
