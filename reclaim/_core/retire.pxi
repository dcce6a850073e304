# Retiring. A plain handle with one point takes a short way, as a bare record, and so does a plain
# Resource. Everything else, and every refusal, takes the general way: first read the arguments into
# entries, then check and commit them under one hold of the lock, so a failed call changes nothing.

cdef class Retirer:
    """The compiled base of Reclaimer."""

    cdef public Ledger _ledger

    @cython.binding(False)  # CPython has a faster call for a plain built-in method.
    @cython.embedsignature(True)
    def retire(
        self, handle, after=None, *, kind=None, allocator=None, pool=None, size=0, force=False
    ):
        """Destroy an object once `after` is reached. Returns at once, from any thread.

        A tracked object also waits for its recorded uses and its holders. `force` lets a
        swapchain go without a present fence.
        """
        cdef Ledger ledger = self._ledger
        cdef int wanted_kind = read_kind(kind)
        cdef uint64_t byte_count = 0 if size is ZERO else read_size(size)
        cdef AllocatorCopy copy = None if allocator is None else read_allocator(ledger, allocator)
        cdef Handle plain
        if pool is None and not isinstance(handle, Entry):
            read_handle(handle, &plain)
            if plain.value == 0:
                return
            merge_kind(&plain, wanted_kind)
            if retire_plain(ledger, &plain.value, 1, plain.kind, after, copy, byte_count):
                return
        elif pool is None and kind is None and copy is None and byte_count == 0:
            if retire_tracked(own_entry(ledger, handle), after):
                return
        retire_general(ledger, (handle,), after, wanted_kind, copy, pool, byte_count, force)

    def retire_many(self, handles, after=None, *, kind=None, allocator=None, pool=None):
        """Retire each of `handles`, a cffi array or any iterable, or else none of them."""
        cdef Ledger ledger = self._ledger
        cdef int wanted_kind = read_kind(kind)
        cdef AllocatorCopy copy = read_allocator(ledger, allocator)
        cdef Handle first
        cdef uint64_t* values
        array = foreign.handle_array(handles)
        if array is None:
            handles = each(handles, "handles")
            if pool is None and retire_plain_list(ledger, handles, wanted_kind, after, copy):
                return
        elif pool is None and array[1]:
            values = <uint64_t*><uintptr_t>array[0]
            first = Handle(values[0], KIND_SLOT.get(array[2], ANY_KIND))
            merge_kind(&first, wanted_kind)
            if retire_plain(ledger, values, array[1], first.kind, after, copy, 0):
                return
        retire_general(ledger, handles, after, wanted_kind, copy, pool, 0, False)


cdef object ZERO = 0


cdef int retire_plain_list(
    Ledger ledger, list handles, int kind, after, AllocatorCopy allocator
) except -1:
    cdef size_t position, count = len(handles)
    cdef bytearray space = bytearray(count * sizeof(uint64_t))
    cdef uint64_t* values = <uint64_t*><char*>space
    cdef int common_kind = ANY_KIND
    cdef Handle handle
    for position in range(count):
        if isinstance(handles[position], Entry):
            return False
        read_handle(handles[position], &handle)
        values[position] = handle.value
        if handle.value != 0:
            merge_kind(&handle, kind)
            if handle.kind == ANY_KIND or common_kind not in (ANY_KIND, handle.kind):
                return False
            common_kind = handle.kind
    return retire_plain(ledger, values, count, common_kind, after, allocator, 0)


cdef inline bint retire_plain(
    Ledger ledger, uint64_t* handles, size_t count, int kind, after, AllocatorCopy allocator,
    uint64_t size,
) noexcept:
    """Queue untracked handles as bare records. Returns False, with nothing changed, if it can't."""
    cdef Books* books = ledger.books
    cdef Record model = Record(0, 0, 0, size, NULL, NULL, &books.now, NULL, 0, 0, kind, QUEUED)
    cdef Py_ssize_t queued = -1
    if kind == ANY_KIND or not ledger.plain_kinds[kind]:
        return False
    if isinstance(after, PointBase) and (<PointBase>after).books == books:
        model.lane = (<PointBase>after).lane
        model.value = (<PointBase>after).value
    elif after is not now_singleton and not (after is None and HOST_ONLY[kind]):
        return False
    if allocator is not None:
        model.allocator = &allocator.copy
    lock()
    if not model.lane.ended and admit(books, count):
        queued = queue_records(books, &model, handles, count)
    unlock()
    if queued > 0 and allocator is not None:
        ledger.last_allocator = <PyObject*>allocator
    return queued >= 0


cdef inline bint retire_tracked(Entry entry, after) except -1:
    """The short way for a Resource. Returns False, with nothing changed, if it needs more."""
    cdef Ledger ledger = entry._ledger
    cdef Books* books = ledger.books
    cdef int kind = entry.life.record.kind
    cdef PointBase point = None
    if not ledger.plain_kinds[kind] or ledger.object_names is not None or may_have_marker(kind):
        return False
    if isinstance(after, PointBase) and (<PointBase>after).books == books:
        point = <PointBase>after
    elif after is not now_singleton and (after is not None or ledger.recordings):
        return False
    lock()
    cdef bint possible = is_usable(books, entry) and (point is None or not point.lane.ended)
    if possible:
        if point is not None:
            mark_tagged(books, point.lane, point.value)
            add_use(books, &entry.life, point.lane, point.value)
        begin_pending(books, &entry.life)
        dispatch(books)
    cdef bint has_released = books.released != NULL
    unlock()
    if has_released:
        let_go(ledger, 2)
    return possible


cdef inline bint may_have_marker(int kind) noexcept:
    return kind in (SEMAPHORE_KIND, FENCE_KIND, COMMAND_POOL_KIND, DESCRIPTOR_POOL_KIND)


cdef inline Py_ssize_t queue_records(
    Books* books, Record* model, uint64_t* handles, size_t count
) noexcept nogil:
    """Queue a copy of `model` per handle. Returns how many, or -1 if a handle is already known."""
    cdef Lane* lane = model.lane
    cdef Record* first = NULL
    cdef Record* last = NULL
    cdef Record* record
    cdef Record** head
    cdef size_t position, queued = 0
    cdef uint64_t stamp = next_stamp(books)
    model.waited = -1 if model.value > lane.completed else 0
    index_reserve(books, count)
    for position in range(count):
        if handles[position] == 0:
            continue
        head = bucket(books, handles[position])
        record = NULL if is_in_chain(head[0], handles[position]) else record_new(books)
        if record == NULL:
            discard_records(books, first)
            return -1
        record[0] = Record(
            handles[position], model.value, stamp + queued, model.size, NULL, NULL, lane,
            model.allocator, model.waited, record.slot, model.kind, QUEUED,
        )
        index_add_at(books, head, record)
        if first == NULL:
            first = record
        else:
            last.next = record
        last = record
        queued += 1
    if queued == 0:
        return 0
    books.last_stamp = last.stamp
    retain_for(&lane.anchor, queued)
    if model.allocator != NULL:
        retain_for(&model.allocator.anchor, queued)
    mark_tagged(books, lane, model.value)
    count_retired(books, first, queued)
    line_push_run(&lane.line, first, last)
    if line_first(&lane.line) == first:
        review(books, lane)
        dispatch(books)
    return queued


cdef void discard_records(Books* books, Record* first) noexcept nogil:
    cdef Record* record
    while first != NULL:
        record = first
        first = record.next
        index_remove(books, record)
        record_free(books, record)


cdef int retire_general(
    Ledger ledger, objects, after, int kind, AllocatorCopy allocator, pool, uint64_t size,
    bint force,
) except -1:
    cdef list points = None if after is None else read_points(ledger, after)
    cdef list entries = []
    if points is None and ledger.recordings:
        drop_finished_recordings(ledger)
    for source in objects:
        entry = entry_to_retire(ledger, source, kind, allocator, pool, points is None)
        if entry is not None:
            entries.append(entry)
    if entries:
        retire_entries(ledger, entries, points, size, force)
    return 0


cdef Entry entry_to_retire(
    Ledger ledger, source, int kind, AllocatorCopy allocator, pool, bint no_after
):
    cdef Handle handle
    cdef Entry entry
    cdef bint kind_is_certain
    if isinstance(source, Entry):
        entry = own_entry(ledger, source)
    else:
        read_handle(source, &handle)
        if handle.value == 0:
            return None
        if ledger.closed:
            raise ledger.closed_error()
        kind_is_certain = handle.kind != ANY_KIND
        merge_kind(&handle, kind)
        entry = find_tracked(ledger, handle, "retired again")
        if entry is None and not kind_is_certain:
            entry = tracked_as_other_kind(ledger, handle)  # To be refused below.
        if entry is None:
            entry = object_entry_new(ledger, source, handle, allocator, pool)
            if no_after and not HOST_ONLY[handle.kind] and not ledger.recordings:
                raise no_after_error(label(handle))
            return entry
    if load_flag(&entry.life.record.state) == LIVE:
        check_against_record(ledger, entry, kind, allocator, pool)
    return entry


cdef Entry tracked_as_other_kind(Ledger ledger, Handle handle):
    lock()
    cdef Life* life = find(ledger.books, handle.value, handle.kind).live_as_other_kind
    unlock()
    return None if life == NULL else <Entry>life.anchor.target


cdef int check_against_record(
    Ledger ledger, Entry entry, int kind, AllocatorCopy allocator, pool
) except -1:
    cdef int pool_kind = POOL_KIND[entry.life.record.kind]
    cdef AllocatorCopy recorded = entry.allocator
    if kind != ANY_KIND and KINDS[kind] is not entry.kind:
        raise ValueError(
            f"{entry._describe()} is tracked, and not as a {KINDS[kind].type_name}; leave kind "
            "out, or if two objects share the value, track the other one too"
        )
    if allocator is not None and (
        recorded is None or not same_callbacks(&recorded.copy.callbacks, &allocator.copy.callbacks)
    ):
        raise ValueError(
            f"{entry._describe()} was created with {'no' if recorded is None else 'another'} "
            "allocator, and is destroyed as it was created; leave allocator out"
        )
    if pool is not None and (
        pool_kind == ANY_KIND or pool_for(ledger, pool, pool_kind) is not entry.pool
    ):
        raise ValueError(f"{entry._describe()} was not tracked with that pool; leave pool out")
    return 0


cdef object no_after_error(str subject):
    return ValueError(
        f"{subject} has no recorded uses, so `after` must say when the GPU is done with it: "
        "pass a Point, or reclaim.NOW if the GPU is not using it"
    )


cdef enum Objection:
    NO_OBJECTION
    NOT_USABLE
    TOO_LATE
    ALREADY_KNOWN
    POOL_RETIRED
    NO_AFTER
    NO_PRESENT_FENCE


cdef int retire_entries(
    Ledger ledger, list entries, list points, uint64_t size, bint force
) except -1:
    """Retire all the entries or none. `points` is None if `after` was left out."""
    cdef Books* books = ledger.books
    cdef Entry entry = None
    cdef PointBase beyond = None
    cdef Objection objection = NO_OBJECTION
    cdef Py_ssize_t checked = 0
    cdef list ghosts = spare_ghosts(ledger, entries)
    site = None if ledger.call_site is None else ledger.call_site()
    lock()
    books.last_visit += 1
    if points is not None:
        beyond = first_beyond_end(points)
    for entry in entries:
        objection = objection_to(ledger, &entry.life, points, force)
        if objection != NO_OBJECTION:
            break
        entry.life.visit = books.last_visit
        if entry.life.record.state == FRESH and entry.life.record.kind != CALLBACK:
            index_add(books, &entry.life.record)
            join_pool(&entry.life)
        checked += 1
    if objection == NO_OBJECTION and beyond is None:
        for entry in entries:
            if load_flag(&entry.life.record.state) <= LIVE:  # Or its pool has just taken it.
                entry.life.record.size = size or entry.life.record.size
                entry._retired_at = site
                commit(ledger, entry, points, ghosts)
        dispatch(books)
        unlock()
        for entry in entries:
            if not entry.is_orphan:
                note_pool_named(ledger, entry)
            if entry.name is not None and ledger.object_names is not None:
                ledger.object_names.append((entry.life.record.stamp, entry.name))
        let_go(ledger, 2 * len(entries))
        return 0
    for position in range(checked):
        withdraw(books, &(<Entry>entries[position]).life)
    unlock()
    raise objection_error(objection, entry) if objection else beyond_end_error(beyond)


cdef list spare_ghosts(Ledger ledger, list entries):
    """One for each pool, whose end may need it, because none can be made under the lock."""
    cdef Entry entry
    cdef list ghosts = []
    for entry in entries:
        if entry.life.record.kind in (COMMAND_POOL_KIND, DESCRIPTOR_POOL_KIND):
            ghosts.append(ghost_new(ledger))
    return ghosts + ghosts  # `commit` pops the second half; the first keeps them alive.


cdef Objection objection_to(Ledger ledger, Life* life, list points, bint force) noexcept:
    cdef Books* books = ledger.books
    cdef Record* record = &life.record
    cdef uint8_t state = load_flag(&record.state)
    cdef Match match
    if books.phase == CLOSED or state > LIVE:
        return NOT_USABLE
    if life.visit == books.last_visit:
        return ALREADY_KNOWN
    if state == FRESH:
        if not admit(books, 1):
            return TOO_LATE
        match = find(books, record.handle, record.kind)
        if match.live != NULL or match.pending != NULL:
            return ALREADY_KNOWN
        if is_pool_retired(books, life.pool):
            return POOL_RETIRED
        if points is None and not HOST_ONLY[record.kind] and not ledger.recordings:
            return NO_AFTER
    if record.kind == SWAPCHAIN_KIND and not force and lacks_present_fence(ledger, life, points):
        return NO_PRESENT_FENCE
    return NO_OBJECTION


cdef bint lacks_present_fence(Ledger ledger, Life* life, list points) noexcept:
    cdef PointBase point
    for position in range(life.use_count):
        if life.uses[position].lane.source == FENCE:
            return False
    if points is None:
        return life.used or len(ledger.recordings) > 0
    for point in points:
        if point.lane.source == FENCE:
            return False
    return len(points) > 0


cdef void withdraw(Books* books, Life* life) noexcept nogil:
    if life.record.state == FRESH:
        index_remove(books, &life.record)
        list_remove(&life.in_pool)


cdef object objection_error(Objection objection, Entry entry):
    if objection == NOT_USABLE:
        return unusable_error(entry, "retired again")
    if objection == TOO_LATE:
        return entry._ledger.closed_error()
    if objection == ALREADY_KNOWN:
        return AlreadyRetiredError(f"{entry._describe()} is retired twice; none was retired")
    if objection == POOL_RETIRED:
        return pool_retired_error(entry)
    if objection == NO_AFTER:
        return no_after_error(entry._describe())
    return ValueError(
        f"{entry._describe()} may still be presenting when a render timeline is reached; add "
        "its present fences to `after` with reclaimer.fence, or insist with force=True"
    )


cdef void commit(Ledger ledger, Entry entry, list points, list ghosts) noexcept:
    cdef Life* life = &entry.life
    if points is not None:
        use_points(ledger.books, life, points)
    elif not HOST_ONLY[life.record.kind]:
        join_open_recordings(ledger, entry)
    claim_marker(ledger.books, entry, ghosts)
    begin_pending(ledger.books, life)


cdef void claim_marker(Books* books, Entry entry, list ghosts) noexcept:
    """If the object is a watched semaphore or fence, or a pool with children, they end with it."""
    cdef Life* life = &entry.life
    cdef Record* marker
    cdef Pool* pool
    if life.record.kind in (SEMAPHORE_KIND, FENCE_KIND):
        marker = find(books, life.record.handle, life.record.kind).marker
        if marker != NULL and marker.lane.ending == NULL:
            entry.counter = <Counter>marker.lane.anchor.target
            retain(&marker.lane.anchor)  # Here, with the GIL, since a waiter will retain it too.
            life.ends_lane = marker.lane
            marker.lane.ending = life
    elif life.record.kind in (COMMAND_POOL_KIND, DESCRIPTOR_POOL_KIND):
        pool = find_pool(books, life.record.handle, life.record.kind)
        if pool != NULL and pool.ending == NULL:
            entry.pool = <PoolEntry>pool.entry
            end_pool(books, life, pool, &(<Entry>ghosts.pop()).life)
