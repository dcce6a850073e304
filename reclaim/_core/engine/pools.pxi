# Command buffers and descriptor sets, the children of a pool. Vulkan lets only one thread at a time
# use a pool, so no waiter thread frees them. A due child waits in its pool's queue for a `collect`
# that has the pool to itself, or goes with the pool's own destroy or reset.

cdef Pool* engine_add_pool(Engine* engine, Pool* new, uint64_t handle, int kind) noexcept nogil:
    """Register `new` for this handle and return it, unless the handle already has a Pool.

    Then it returns that one, with a new reference to its wrapper.
    """
    record_init(&new.marker, handle, kind, POOL_MARKER, 0)
    new.queue.ignores_values = True
    list_init(&new.children)
    lock()
    cdef Pool* known = find_pool(engine, handle, kind)
    if known == NULL:
        index_add(engine, &new.marker)
    else:
        Py_XINCREF(known.wrapper)
    unlock()
    return new if known == NULL else known


cdef void engine_remove_pool(Engine* engine, Pool* pool) noexcept nogil:
    lock()
    index_remove(engine, &pool.marker)
    unlock()


cdef void engine_set_cannot_free(Pool* pool, bint cannot_free) noexcept nogil:
    lock()
    pool.cannot_free = cannot_free
    unlock()


cdef bint engine_has_children(Pool* pool) noexcept nogil:
    lock()
    cdef bint has_children = list_first(&pool.children) != NULL
    unlock()
    return has_children


cdef void engine_due_pools(Engine* engine, Vector* found) noexcept nogil:
    lock()
    cdef Link* link = engine.due_pools.next
    while link.item != NULL:
        if vector_push(found, (<Pool*>link.item).wrapper):
            Py_XINCREF((<Pool*>link.item).wrapper)
        link = link.next
    unlock()


cdef bint is_pool_retired(Engine* engine, Pool* pool) noexcept nogil:
    if pool == NULL:
        return False
    if pool.retired_object != NULL or pool.marker.state == GONE:
        return True
    cdef Match match = find(engine, pool.marker.handle, pool.marker.kind)
    return match.pending != NULL and match.live == NULL


cdef inline void join_pool(Tracked* tracked) noexcept nogil:
    if tracked.pool != NULL:
        list_append(&tracked.pool.children, &tracked.in_pool, tracked)
        tracked.pool.had_children = True


cdef void move_to_pool_queue(Engine* engine, Tracked* child) noexcept nogil:
    """Queue a due child to be freed into its pool.

    The free may be a long way off. But the child can never be submitted again, so its holds are
    dropped now. Only the callbacks that wait for its free go on waiting.
    """
    cdef Pool* pool = child.pool
    cdef Link* link = child.holds.next
    cdef Hold* hold
    child.record.state = IN_POOL_QUEUE
    while link.item != NULL:
        hold = <Hold*>link.item
        link = link.next
        if hold.held.record.kind != CALLBACK:
            drop_hold(engine, hold)
    if pool.retired_object != NULL:
        leave_to_pool(engine, child)
        return
    queue_push(&pool.queue, &child.record)
    if not listed(&pool.in_due):
        list_append(&engine.due_pools, &pool.in_due, pool)
    notify(engine, WORK)


cdef void leave_to_pool(Engine* engine, Tracked* child) noexcept nogil:
    """A due child lasts until its pool is destroyed, so its callbacks now wait for that."""
    cdef Hold* hold
    child.record.state = WITH_POOL
    while is_holder(child):
        hold = <Hold*>list_first(&child.holds)
        if hold.held.record.kind == CALLBACK:
            add_hold(engine, child.pool.retired_object, hold.held)
        drop_hold(engine, hold)


cdef Tracked* next_due_child(Pool* pool) noexcept nogil:
    cdef Record* record = queue_first(&pool.queue)
    if record != NULL:
        queue_pop(&pool.queue, record)
    if queue_first(&pool.queue) == NULL:
        list_remove(&pool.in_due)
    return <Tracked*>record


cdef void end_pool(Engine* engine, Tracked* tracked, Pool* pool, Tracked* spare) noexcept nogil:
    """Retire all the children of a pool that is being retired as `tracked`.

    Each child becomes a holder of the pool. If the pool itself holds a child, that would make a
    cycle, so its holds first move to the keeper `spare`.
    """
    cdef Link* link = pool.children.next
    cdef Tracked* child
    tracked.ends_pool = pool
    tracked.was_held |= pool.had_children  # A use of a child counts as a use of the pool.
    pool.retired_object = tracked
    while link.item != NULL:
        child = <Tracked*>link.item
        link = link.next
        if leads_to(engine, tracked, child):
            pass_holds_to_keeper(engine, tracked, spare)
            begin_pending(engine, spare)
        add_hold(engine, child, tracked)
        if load_flag(&child.record.state) <= LIVE:
            copy_uses(engine, child, tracked)
            if tracked.pins:
                await_coming_points(engine, child, listed(&tracked.in_recording))
            begin_pending(engine, child)
    while listed(&pool.in_due):
        leave_to_pool(engine, next_due_child(pool))


cdef size_t finish_pool(Engine* engine, Pool* pool, uint64_t now) noexcept nogil:
    cdef size_t destroyed = 0
    while list_first(&pool.children) != NULL:
        destroyed += finish(engine, <Record*>list_first(&pool.children), now)
    index_remove(engine, &pool.marker)
    pool.marker.state = GONE
    pool.retired_object = NULL
    return destroyed


cdef void engine_forget_sets(Engine* engine, Pool* pool) noexcept nogil:
    lock()
    if pool.marker.kind == kinds.descriptor_pool and pool.retired_object == NULL:
        forget_children(engine, pool)
        wake_waiter(engine)
    unlock()


cdef void forget_children(Engine* engine, Pool* pool) noexcept nogil:
    """Count every set as destroyed, since a reset of the pool frees them all.

    Each record stays as a keeper, so that what the set held lasts until its points are reached.
    """
    cdef Link* link = pool.children.next
    cdef Tracked* child
    while listed(&pool.in_due):
        enqueue(engine, &next_due_child(pool).record)
    while link.item != NULL:
        child = <Tracked*>link.item
        link = link.next
        if child.record.state == LIVE:
            begin_pending(engine, child)
        release_callbacks(engine, child)
        if child.record.state != DYING:
            count_destroyed(engine, &child.record, clock_ns())
            become_keeper(engine, child, DESTROYED)
    notify(engine, PROGRESS)


cdef void release_callbacks(Engine* engine, Tracked* freed) noexcept nogil:
    """Make the callbacks of a set that was reset wait for its uses, and no longer for its holders.

    A holder cannot keep a set past the reset.
    """
    cdef Link* link = freed.holds.next
    cdef Hold* hold
    while link.item != NULL and is_held(freed):
        hold = <Hold*>link.item
        link = link.next
        if hold.held.record.kind == CALLBACK:
            inherit_uses(engine, hold.held, freed)
            drop_hold(engine, hold)


cdef void become_keeper(Engine* engine, Tracked* tracked, Outcome outcome) noexcept nogil:
    """Turn the record of an object that is gone into a keeper, with the same holds and points."""
    index_remove(engine, &tracked.record)
    list_remove(&tracked.in_pool)
    list_remove(&tracked.in_outbox)
    tracked.record.kind = KEEPER
    tracked.pool = NULL
    tracked.outbox = NULL
    set_outcome(engine, tracked, outcome)


cdef Py_ssize_t free_children(Engine* engine, Pool* pool, size_t most) noexcept nogil:
    """Free the pool's due children in one call. Returns their number, or -1 without memory."""
    cdef Batch batch
    cdef Record* record = pool.queue.first
    cdef Record* taken = NULL
    cdef size_t position, count = pool.queue.heap_count
    cdef uint64_t* handles
    cdef uint64_t start = clock_ns(), end
    cdef int32_t result = VK_SUCCESS
    while record != NULL and count < most:
        count += 1
        record = record.next
    count = min(count, most)
    if count == 0 or engine.paused or pool.freeing:
        return 0
    handles = <uint64_t*>malloc(count * sizeof(uint64_t))
    if handles == NULL:
        return -1
    for position in range(count):
        record = &next_due_child(pool).record
        record.state = DYING
        record.next = taken
        taken = record
        handles[position] = record.handle
    batch.thread = this_thread()
    batch.lane = &engine.collect_queue
    list_append(&engine.batches, &batch.in_batches, &batch)
    engine.steps += 1
    engine.destroying += 1
    pool.freeing = True
    unlock()
    result = free_into_pool(engine, taken.kind, pool.marker.handle, handles, count)
    free(handles)
    end = clock_ns()
    lock()
    engine.destroying -= 1
    pool.freeing = False
    list_remove(&batch.in_batches)
    note_result(engine, result, "vkFreeDescriptorSets")
    while taken != NULL:
        record = taken
        taken = record.next
        finish(engine, record, end)
    count_batch(engine, &engine.collect_queue, start, end, count)
    notify(engine, PROGRESS)
    return count


cdef int32_t free_into_pool(
    Engine* engine, int kind, uint64_t pool, uint64_t* handles, size_t count
) noexcept nogil:
    """Called without the lock."""
    cdef void* command = engine.destroy_commands[kind]
    if kind != kinds.command_buffer:
        return (<FreeDescriptorSets>command)(engine.device, pool, count, handles)
    (<FreeCommandBuffers>command)(engine.device, pool, count, handles)
    return VK_SUCCESS
