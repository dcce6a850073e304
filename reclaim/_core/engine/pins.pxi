# A pin keeps an object from being destroyed while the host uses it and there is no point to wait
# for. Objects are pinned by a submit or a `create` that is under way, by an open recording, and by
# a view. In the core, a view is always a memoryview from `Resource.map`, never a VkImageView.

cdef inline void pin(Pins* pins, Tracked* tracked) noexcept nogil:
    """A pinned record is never freed, so `pins` needs no reference to it."""
    tracked.pins += 1
    vector_push(&pins.members, tracked)


cdef inline void unpin(Engine* engine, Tracked* tracked) noexcept nogil:
    invariant(tracked.pins > 0)
    tracked.pins -= 1
    resume(engine, tracked)


cdef void unpin_all(Engine* engine, Vector* objects) noexcept nogil:
    cdef size_t position
    for position in range(objects.count):
        unpin(engine, <Tracked*>objects.items[position])


cdef inline bint can_be_pinned(Tracked* tracked) noexcept nogil:
    """Whether a pin would still stop its destroy."""
    return tracked.outcome == UNDECIDED and LIVE <= load_flag(&tracked.record.state) <= PARKED


cdef bint may_be_used(Engine* engine, Tracked* tracked, Recording* block) noexcept nogil:
    """Whether new work may still use the object.

    It may if the object, or a holder of it, is live or was retired during the caller's `block`. Any
    other retired object could perhaps be pinned, but what it depends on may be gone already, such
    as the memory of a buffer.
    """
    cdef uint64_t since = block.stamp if block != NULL and block.is_open else NEVER
    cdef Search holders = search_new(engine, True)
    if not can_be_pinned(tracked):
        return False
    search_add(&holders, tracked)
    while tracked != NULL:
        if load_flag(&tracked.record.state) == LIVE or tracked.record.stamp > since:
            return True
        tracked = search_next(&holders)
    return False


cdef bint engine_keep_for_handle(Engine* engine, Tracked* tracked, Recording* block) noexcept nogil:
    """Whether the user may have the handle of a retired object.

    If a recording is open, the object is pinned if it can be: even a caller who is in no `block`
    may be recording for a frame. The exception is a callback, which records nothing, and whose pin
    would change the order of the destroys.
    """
    lock()
    cdef bint allowed = tracked.outcome != DESTROYED
    if has_open_recording(engine) and tracked.outcome != DETACHED and not is_reentrant(engine):
        if block != NULL:
            allowed = may_be_used(engine, tracked, block)
        if allowed and can_be_pinned(tracked):
            join_open_recordings(engine, tracked)
            note_if_may_block(engine, tracked)
    unlock()
    return allowed


cdef Refusal engine_begin_creation(
    Engine* engine, Creation* creation, size_t required, Recording* block
) noexcept nogil:
    """Pin the arguments of a `create`. Unless it refuses, `engine_end_creation` must follow.

    The first `required` objects must be usable. The others only matched the value of a raw
    argument, so they are pinned if possible and otherwise left out.
    """
    cdef Vector* named = &creation.named
    cdef Refusal refusal = refuse(ACCEPTED, 0)
    cdef size_t position, kept = 0
    lock()
    for position in range(required):
        if not may_be_used(engine, <Tracked*>named.items[position], block):
            refusal = refuse(OTHER_NOT_USABLE, position)
    if refusal.why == ACCEPTED and not admit(engine, 1):
        refusal = refuse(TOO_LATE, 0)
    if refusal.why == ACCEPTED:
        for position in range(named.count):
            if can_be_pinned(<Tracked*>named.items[position]):
                (<Tracked*>named.items[position]).pins += 1
                note_if_may_block(engine, <Tracked*>named.items[position])
                named.items[kept] = named.items[position]
                kept += 1
        named.count, creation.thread = kept, this_thread()
        list_append(&engine.creations, &creation.in_engine, creation)
    unlock()
    return refusal


cdef void engine_end_creation(Engine* engine, Creation* creation) noexcept nogil:
    lock()
    list_remove(&creation.in_engine)
    if creation.named.count:
        unpin_all(engine, &creation.named)
        wake_waiter(engine)
    unlock()


cdef bint is_creating(Engine* engine, bint on_this_thread) noexcept nogil:
    """Whether a `create` is under way on this thread; or if not `on_this_thread`, on another."""
    cdef Link* link = engine.creations.next
    while link.item != NULL and ((<Creation*>link.item).thread == this_thread()) != on_this_thread:
        link = link.next
    return link.item != NULL and not engine.forked


cdef bint is_pinned_by_own_create(Engine* engine, Tracked* tracked) noexcept nogil:
    """Whether a `create` on this thread has pinned it.

    If so, a wait inside that call would never see it destroyed.
    """
    cdef Link* link = engine.creations.next
    cdef Creation* creation
    cdef size_t position
    while link.item != NULL:
        creation = <Creation*>link.item
        link = link.next
        for position in range(creation.named.count if creation.thread == this_thread() else 0):
            if creation.named.items[position] == <void*>tracked:
                return True
    return False


cdef bint engine_is_creating(Engine* engine, bint on_this_thread) noexcept nogil:
    lock()
    cdef bint found = is_creating(engine, on_this_thread)
    unlock()
    return found


cdef bint engine_begin_view(Engine* engine, Tracked* memory, Recording* block) noexcept nogil:
    """Returns False if the memory can no longer be used. Else `engine_end_view` must follow."""
    lock()
    cdef bint allowed = engine.phase != CLOSED and may_be_used(engine, memory, block)
    if allowed:
        memory.pins += 1
        count_view(engine, memory, 1)
        note_if_may_block(engine, memory)
    unlock()
    return allowed


cdef void engine_end_view(Engine* engine, Tracked* memory) noexcept nogil:
    lock()
    count_view(engine, memory, -1)
    unpin(engine, memory)
    wake_waiter(engine)
    unlock()
