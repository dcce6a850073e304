# Command buffers and descriptor sets: freed into their pool, or gone with it.

cdef void hand_to_pool(Books* books, Life* child) noexcept nogil:
    cdef Pool* pool = child.pool
    if pool.ending != NULL:
        leave_to_pool(books, child)
        return
    child.record.state = FOR_POOL
    line_push(&pool.line, &child.record)
    if not listed(&pool.in_due):
        list_append(&books.due_pools, &pool.in_due, pool)
    ring(books, WORK)


cdef void leave_to_pool(Books* books, Life* child) noexcept nogil:
    """The child lasts until its pool is destroyed, so the pool takes over its holds.

    A hold that would make the pool wait for itself ends here instead: the child's work is
    complete and it can never be submitted again.
    """
    cdef Life* pool = child.pool.ending
    cdef Link* link = child.holds.next
    child.record.state = WITH_POOL
    while link.item != NULL:
        if not leads_to(books, (<Hold*>link.item).held, pool):
            add_hold(pool, (<Hold*>link.item).held)
        link = link.next
    while is_holder(child):
        drop_hold(books, <Hold*>list_first(&child.holds))


cdef Life* next_due_child(Pool* pool) noexcept nogil:
    cdef Record* record = line_first(&pool.line)
    if record != NULL:
        line_pop(&pool.line, record)
    if line_first(&pool.line) == NULL:
        list_remove(&pool.in_due)
    return <Life*>record


cdef void end_pool(Books* books, Life* life, Pool* pool, Life* spare_ghost) noexcept:
    """Retire all the children of a pool that is being retired as `life`. Each holds the pool."""
    cdef Link* link = pool.children.next
    cdef Life* child
    life.ends_pool = pool
    pool.ending = life
    while link.item != NULL:
        child = <Life*>link.item
        link = link.next
        if leads_to(books, life, child):
            pass_holds_to_ghost(books, life, spare_ghost)
            begin_pending(books, spare_ghost)
        add_hold(child, life)
        if load_flag(&child.record.state) <= LIVE:
            copy_uses(books, child, life)
            if life.pins:
                await_coming_points(child, life.recordings > 0)
            begin_pending(books, child)
    while listed(&pool.in_due):
        leave_to_pool(books, next_due_child(pool))


cdef size_t finish_pool(Books* books, Pool* pool, uint64_t now) noexcept nogil:
    cdef size_t destroyed = 0
    while list_first(&pool.children) != NULL:
        destroyed += finish(books, <Record*>list_first(&pool.children), now)
    index_remove(books, &pool.marker)
    pool.marker.state = GONE
    pool.ending = NULL
    return destroyed


cdef void forget_children(Books* books, Pool* pool) noexcept nogil:
    """A reset frees every set. Each stays as a ghost, to keep its holds until its points."""
    cdef Link* link = pool.children.next
    cdef Life* child
    while listed(&pool.in_due):
        enqueue(books, &next_due_child(pool).record)
    while link.item != NULL:
        child = <Life*>link.item
        link = link.next
        if child.record.state == LIVE:
            begin_pending(books, child)
        if child.record.state != DYING:
            count_destroyed(books, &child.record, clock_ns())
            become_ghost(books, child, DESTROYED)
    ring(books, SETTLED)


cdef void become_ghost(Books* books, Life* life, Fate fate) noexcept nogil:
    index_remove(books, &life.record)
    list_remove(&life.in_pool)
    life.record.kind = GHOST
    life.pool = NULL
    life.fate = fate


cdef Py_ssize_t free_children(Books* books, Pool* pool, size_t most) noexcept nogil:
    """Free the pool's due children in one call. Returns their number, or -1 without memory."""
    cdef Batch batch
    cdef Record* record = pool.line.first
    cdef Record* taken = NULL
    cdef size_t position, count = pool.line.heap_count
    cdef uint64_t* handles
    cdef uint64_t start = clock_ns(), end
    cdef int32_t result = VK_SUCCESS
    while record != NULL and count < most:
        count += 1
        record = record.next
    count = min(count, most)
    if count == 0 or books.paused or pool.freeing:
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
    cdef void* command = books.destroy_commands[taken.kind]
    batch.thread = this_thread()
    batch.lane = &books.owner
    list_append(&books.batches, &batch.in_batches, &batch)
    books.steps += 1
    books.destroying += 1
    pool.freeing = True
    unlock()
    if pool.marker.kind == COMMAND_POOL_KIND:
        (<FreeCommandBuffers>command)(books.device, pool.marker.handle, count, handles)
    else:
        result = (<FreeDescriptorSets>command)(books.device, pool.marker.handle, count, handles)
    free(handles)
    end = clock_ns()
    lock()
    books.destroying -= 1
    pool.freeing = False
    list_remove(&batch.in_batches)
    note_result(books, result, "vkFreeDescriptorSets")
    while taken != NULL:
        record = taken
        taken = record.next
        finish(books, record, end)
    count_batch(books, &books.owner, start, end, count)
    ring(books, SETTLED)
    return count
