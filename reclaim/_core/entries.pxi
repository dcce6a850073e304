# The Python faces of a Life and a Pool, and how tracked objects come to be.

cdef class Entry:
    """The compiled base of Resource. Callbacks and ghosts are entries too, of no kind."""

    cdef Life life
    cdef readonly Ledger _ledger
    cdef readonly object kind
    cdef readonly str name
    cdef readonly object _tracked_at
    cdef readonly object _retired_at
    cdef object payload  # The handle as it was given, or the callback.
    cdef AllocatorCopy allocator
    cdef PoolEntry pool  # The pool it is freed into, or the one it ends.
    cdef Counter counter  # The counter it ends or pins.
    cdef object owner_watch
    cdef bint is_orphan  # Its owner was collected, on whichever thread.
    cdef object __weakref__

    def __init__(self):
        raise TypeError("a Resource comes from reclaimer.track or reclaimer.create")

    def __dealloc__(self):
        free(self.life.uses)

    @property
    def handle(self):
        """The Vulkan handle. Raises AlreadyRetiredError once the object is destroyed."""
        if self.destroyed:
            raise AlreadyRetiredError(f"{self._describe()} is destroyed, so its handle is invalid")
        return self.payload

    @property
    def destroyed(self):
        """Whether the object has been destroyed."""
        lock()
        cdef Fate fate = self.life.fate
        unlock()
        return fate == DESTROYED

    @property
    def retired(self):
        """Whether the object has been retired, destroyed or detached."""
        return load_flag(&self.life.record.state) != LIVE

    @property
    def _status(self):
        lock()
        cdef Fate fate = self.life.fate
        cdef bint live = load_flag(&self.life.record.state) == LIVE
        unlock()
        return "live" if live else ("pending", "destroyed", "detached")[fate]

    @property
    def _is_internal(self):
        return self.life.internal

    def _describe(self):
        return describe(
            self.kind, self.life.record.handle, self.name, self._tracked_at, self._retired_at
        )

    def use(self, point):
        """Record that work up to `point` uses the object."""
        self.add_uses([read_point(self._ledger, point)])

    def _use_after(self, after):
        """Record the uses that a retire with this `after` would wait for."""
        self.add_uses(None if after is None else read_points(self._ledger, after))

    cdef int add_uses(self, list points) except -1:
        cdef Books* books = self._ledger.books
        cdef PointBase beyond = None
        if points is None:
            drop_finished_recordings(self._ledger)
        lock()
        cdef bint usable = is_usable(books, self)
        cdef bint known = points is not None or self.life.used or len(self._ledger.recordings) > 0
        if usable and points is None:
            join_open_recordings(self._ledger, self)
        elif usable:
            beyond = first_beyond_end(points)
            if beyond is None:
                use_points(books, &self.life, points)
        unlock()
        if not usable:
            raise unusable_error(self, "used")
        if beyond is not None:
            raise beyond_end_error(beyond)
        if not known:
            raise no_after_error(self._describe())
        return 0

    @property
    def _is_pinned(self):
        lock()
        cdef bint pinned = self.life.pins > 0
        unlock()
        return pinned

    def hold(self, *others):
        """Keep `others` alive until this object is destroyed or clears its holds."""
        cdef list entries = tracked_entries(self._ledger, others, "held")
        cdef Books* books = self._ledger.books
        cdef Entry held, in_cycle = None
        lock()
        cdef Entry unusable = first_unusable(books, entries) if is_usable(books, self) else self
        if unusable is None:
            for held in entries:
                if leads_to(books, &held.life, &self.life):
                    in_cycle = held
                    break
            else:
                for held in entries:
                    add_hold(&self.life, &held.life)
        unlock()
        if unusable is not None:
            raise unusable_error(unusable, "given holds" if unusable is self else "held")
        if in_cycle is not None:
            raise ValueError(
                f"{self._describe()} cannot hold {in_cycle._describe()}: that would make a cycle, "
                "and neither could ever be destroyed"
            )

    def clear_holds(self):
        """Let go of all that this object holds, once its uses so far are complete."""
        cdef Books* books = self._ledger.books
        cdef Entry ghost = ghost_new(self._ledger)
        lock()
        cdef bint usable = is_usable(books, self)
        if usable and is_holder(&self.life):
            pass_holds_to_ghost(books, &self.life, &ghost.life)
            begin_pending(books, &ghost.life)
            dispatch(books)
        unlock()
        if not usable:
            raise unusable_error(self, "cleared")
        let_go(self._ledger, 2)

    def retire(self, after=None, *, force=False):
        """Destroy the object once `after` and its recorded uses are reached and no holder is left.

        With no recorded use and no `after`, that is now.
        """
        if retire_tracked(self, after):
            return
        cdef list points = None if after is None else read_points(self._ledger, after)
        retire_entries(self._ledger, [self], points, 0, force)

    def detach(self):
        """Hand the object back to the caller, who must now destroy it. Returns its handle."""
        cdef Books* books = self._ledger.books
        lock()
        # Also after a `close` that left the object alone.
        cdef bint live = load_flag(&self.life.record.state) == LIVE and not books.forked
        if live:
            books.kinds[self.life.record.kind].live -= is_counted(&self.life.record)
            become_ghost(books, &self.life, DETACHED)
            begin_pending(books, &self.life)
            ring(books, SETTLED)
            dispatch(books)
        unlock()
        if not live:
            raise unusable_error(self, "detached")
        return self.payload

    def __enter__(self):
        return self

    def __exit__(self, *_exception):
        if not self.retired and not self._ledger.closed:
            self.retire()

    def _retire_for_owner(self, _reference):
        cdef Books* books = self._ledger.books
        cdef Counter counter = None
        self.is_orphan = True
        lock()
        cdef Record* marker = find(books, self.life.record.handle, SEMAPHORE_KIND).marker
        if marker != NULL and self.life.record.kind == SEMAPHORE_KIND:
            counter = <Counter>marker.lane.anchor.target
        unlock()
        if counter is not None:
            counter.drop(self)
            return
        try:
            self.retire()
        except (AlreadyRetiredError, ClosedError):
            pass  # The usual end of an object whose owner outlives it.


cdef Entry entry_new(Ledger ledger, uint64_t handle, int kind, object payload):
    cdef Entry entry = <Entry>instance_of(ledger.entry_type, ())
    entry.life.record = Record(handle, 0, 0, 0, NULL, NULL, NULL, NULL, 0, NO_SLOT, kind, FRESH)
    entry.life.anchor.target = <PyObject*>entry
    list_init(&entry.life.holds)
    list_init(&entry.life.holders)
    entry._ledger = ledger
    entry.payload = payload
    if kind < CALLBACK:
        entry.kind = KINDS[kind]
    return entry


cdef inline Entry entry_of(Record* record):
    return None if life_of(record) == NULL else <Entry>life_of(record).anchor.target


cdef inline Entry ghost_new(Ledger ledger):
    return entry_new(ledger, 0, GHOST, None)


cdef Entry object_entry_new(
    Ledger ledger, object source, Handle handle, AllocatorCopy allocator, object pool
):
    """An entry for an object that is new to the books."""
    cdef Entry entry
    if handle.kind == ANY_KIND:
        raise TypeError(f"{label(handle)} does not say what it is; pass kind=reclaim.Kind.<KIND>")
    if ledger.books.destroy_commands[handle.kind] == NULL:
        raise unsupported_error(KINDS[handle.kind])
    entry = entry_new(ledger, handle.value, handle.kind, source)
    if type(source) is not int and not isinstance(source, CData):
        entry.payload = foreign.unshared(source)
    if allocator is not None:
        if POOL_KIND[handle.kind] != ANY_KIND or handle.kind == RELEASED_KIND:
            raise ValueError(f"{label(handle)} is made without an allocator; leave it out")
        entry.allocator = allocator
        entry.life.record.allocator = &allocator.copy
    if POOL_KIND[handle.kind] == ANY_KIND:
        if pool is not None:
            raise ValueError(f"{label(handle)} belongs to no pool; leave pool out")
    elif pool is None:
        raise ValueError(f"{label(handle)} is freed into its pool; pass that as pool=")
    else:
        entry.pool = pool_for(ledger, pool, POOL_KIND[handle.kind])
        entry.life.pool = &entry.pool.pool
    return entry


cdef inline bint is_usable(Books* books, Entry entry) noexcept:
    return books.phase != CLOSED and load_flag(&entry.life.record.state) == LIVE


cdef Entry first_unusable(Books* books, list entries):
    cdef Entry entry
    for entry in entries:
        if not is_usable(books, entry):
            return entry
    return None


cdef object unusable_error(Entry entry, str participle):
    if entry._ledger.closed:
        return entry._ledger.closed_error()
    status = "retired" if entry._status == "pending" else entry._status
    return AlreadyRetiredError(
        f"{entry._describe()} is already {status}, so it cannot be {participle}"
    )


cdef Entry own_entry(Ledger ledger, Entry entry):
    if entry._ledger is not ledger:
        raise ValueError(f"{entry._describe()} belongs to another reclaimer; use that one")
    return entry


cdef Entry find_tracked(Ledger ledger, Handle handle, str participle):
    """The one live entry for a handle, or None if the books do not know it."""
    cdef Entry entry = None
    lock()
    cdef Match match = find(ledger.books, handle.value, handle.kind)
    if match.live != NULL:
        entry = <Entry>match.live.anchor.target
    elif match.pending != NULL:
        handle.kind = match.pending.kind
        entry = entry_of(match.pending)
    unlock()
    if match.live_count > 1:
        raise ValueError(
            f"{label(handle)} stands for {match.live_count} tracked objects; "
            "pass the Resource of the one you mean"
        )
    if match.live == NULL and match.pending != NULL:
        if ledger.closed:
            raise ledger.closed_error()
        subject = label(handle) if entry is None else entry._describe()
        raise AlreadyRetiredError(f"{subject} is already retired, so it cannot be {participle}")
    return entry


cdef list tracked_entries(Ledger ledger, object objects, str participle):
    cdef list entries = []
    cdef Handle handle
    for source in objects:
        if isinstance(source, Entry):
            entries.append(own_entry(ledger, source))
            continue
        if isinstance(source, (list, tuple)):
            raise TypeError(f"only objects can be {participle}, not a list of them; unpack it")
        read_handle(source, &handle)
        if handle.value != 0:
            entry = find_tracked(ledger, handle, participle)
            if entry is None:
                if ledger.closed:
                    raise ledger.closed_error()
                raise ValueError(f"{label(handle)} must be tracked before it can be {participle}")
            entries.append(entry)
    return entries


cdef Handle handle_of_kind(Ledger ledger, object source, int kind, str participle) except *:
    """Read a handle that must be of `kind`, given as such or as a live Resource."""
    cdef Handle handle
    cdef Entry entry
    if isinstance(source, Entry):
        entry = own_entry(ledger, source)
        if entry.retired:
            raise unusable_error(entry, participle)
        handle = Handle(entry.life.record.handle, KIND_SLOT[entry.kind])
    else:
        read_handle(source, &handle)
    merge_kind(&handle, kind)
    if handle.value == 0:
        raise ValueError(f"a null handle cannot be {participle}")
    return handle


cdef Entry track(
    Ledger ledger, source, kind, allocator, pool, holds, size, str name, owner, bint internal
):
    cdef Books* books = ledger.books
    cdef Handle handle
    cdef Entry entry, held, unusable
    cdef bint closed, pool_retired
    if isinstance(source, Entry):
        raise TypeError(f"{source._describe()} is already tracked")
    read_handle(source, &handle)
    merge_kind(&handle, read_kind(kind))
    if handle.value == 0:
        raise ValueError("a null handle cannot be tracked")
    entry = object_entry_new(ledger, source, handle, read_allocator(ledger, allocator), pool)
    cdef list entries = tracked_entries(ledger, each(holds, "holds"), "held")
    entry.life.record.size = read_size(size)
    entry.life.internal = internal
    entry.name = name
    if ledger.call_site is not None:
        entry._tracked_at = ledger.call_site()
    if owner is not None:
        try:
            entry.owner_watch = weakref.ref(owner, entry._retire_for_owner)
        except TypeError:
            raise TypeError(
                f"an owner must allow weak references, and {type(owner).__name__} does not"
            ) from None
    lock()
    closed = books.phase == CLOSED if internal else not admit(books, 1)
    unusable = first_unusable(books, entries)
    pool_retired = is_pool_retired(books, entry.life.pool)
    if not closed and unusable is None and not pool_retired:
        entry.life.record.state = LIVE
        retain(&entry.life.anchor)
        list_append(&books.lives, &entry.life.in_lives, &entry.life)
        index_add(books, &entry.life.record)
        join_pool(&entry.life)
        books.kinds[handle.kind].live += not internal
        for held in entries:
            add_hold(&entry.life, &held.life)
    unlock()
    if closed or unusable is not None or pool_retired:
        entry.owner_watch = None
        if closed:
            raise ledger.closed_error()
        raise pool_retired_error(entry) if pool_retired else unusable_error(unusable, "held")
    note_pool_named(ledger, entry)
    let_go(ledger, 2)
    return entry


@cython.final
@cython.no_gc_clear
cdef class PoolEntry:
    cdef Pool pool
    cdef Ledger ledger
    cdef public object claim  # Whose it is; the Python layer decides.

    def __dealloc__(self):
        if self.ledger is not None:
            lock()
            index_remove(self.ledger.books, &self.pool.marker)
            unlock()

    @property
    def has_children(self):
        lock()
        cdef bint has_children = list_first(&self.pool.children) != NULL
        unlock()
        return has_children

    def describe(self):
        return label(Handle(self.pool.marker.handle, self.pool.marker.kind))


cdef PoolEntry pool_for(Ledger ledger, object source, int kind):
    cdef Handle handle = handle_of_kind(ledger, source, kind, "named as a pool")
    kind = SOME_POOL if handle.kind == ANY_KIND else handle.kind
    if kind not in (SOME_POOL, COMMAND_POOL_KIND, DESCRIPTOR_POOL_KIND):
        raise ValueError(f"{label(handle)} is no command pool or descriptor pool")
    cdef PoolEntry entry = PoolEntry.__new__(PoolEntry)
    cdef Pool* pool = &entry.pool
    cdef Pool* known
    pool.marker = Record(handle.value, 0, 0, 0, NULL, NULL, NULL, NULL, 0, 0, kind, MARKER)
    pool.entry = <PyObject*>entry
    pool.line.ignores_values = True
    list_init(&pool.children)
    lock()
    known = find_pool(ledger.books, handle.value, kind)
    if known == NULL:
        entry.ledger = ledger
        index_add(ledger.books, &pool.marker)
    unlock()
    if known != NULL:
        return <PoolEntry>known.entry
    ledger.pools.add(entry)
    return entry


cdef bint is_pool_retired(Books* books, Pool* pool) noexcept nogil:
    if pool == NULL:
        return False
    if pool.ending != NULL or pool.marker.state == GONE:
        return True
    cdef Match match = find(books, pool.marker.handle, pool.marker.kind)
    return match.pending != NULL and match.live == NULL


cdef object pool_retired_error(Entry child):
    return AlreadyRetiredError(
        f"the pool of {child._describe()} is already retired, and takes its children with it"
    )


cdef inline void join_pool(Life* life) noexcept nogil:
    if life.pool != NULL:
        list_append(&life.pool.children, &life.in_pool, life)


cdef inline int note_pool_named(Ledger ledger, Entry child) except -1:
    if POOL_KIND[child.life.record.kind] != ANY_KIND and child.pool is not None:
        ledger.on_pool_named(child.pool)
    return 0


cdef Py_ssize_t let_go(Ledger ledger, Py_ssize_t most) except -1:
    """Drop up to `most` of the references that native code is done with. Finalizers may run."""
    cdef Books* books = ledger.books
    cdef Anchor* anchor
    cdef bint unused
    cdef Entry entry
    cdef Py_ssize_t count = 0
    while count < most:
        lock()
        anchor = books.released
        if anchor != NULL:
            books.released = anchor.next_released
            anchor.released = False
            unused = anchor.users == 0
            anchor.owns_reference = not unused
        unlock()
        if anchor == NULL:
            break
        count += 1
        if not unused:
            continue
        target = <object>anchor.target
        Py_DECREF(target)
        if ledger.last_allocator == anchor.target:
            ledger.last_allocator = NULL
        elif isinstance(target, Entry):
            entry = <Entry>target
            if entry.life.ends_pool != NULL:
                ledger.pools.discard(entry.pool)
            if entry.kind is None:
                entry.payload = None
            entry.allocator = entry.pool = entry.counter = entry.owner_watch = None
    return count
