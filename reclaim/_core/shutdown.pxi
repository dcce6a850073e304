# The ledger's part in `close`.

def begin_closing(Ledger ledger not None, bint force, size_t stragglers):
    """Also reopens a ledger whose `close` left objects. With `force`, all points are reached.

    From now on, other threads may add no more than `stragglers` objects.
    """
    cdef Books* books = ledger.books
    cdef Link* link
    lock()
    books.phase = CLOSING
    books.closer = this_thread()
    books.stragglers = stragglers
    books.forced |= force
    update_paused(books)
    link = books.lanes.next
    while link.item != NULL:
        resume_ending(books, <Lane*>link.item)
        review(books, <Lane*>link.item)
        link = link.next
    dispatch(books)
    unlock()


def live_entries(Ledger ledger not None, bint only_unused=False):
    """The live entries, newest first; or those of them that no recorded use covers."""
    cdef Books* books = ledger.books
    cdef list entries = []
    cdef Life* life
    lock()
    cdef Search covered = search_new(books, False)
    cdef Link* link = books.lives.next
    while only_unused and link.item != NULL:
        life = <Life*>link.item
        link = link.next
        if life.used or load_flag(&life.record.state) != LIVE or HOST_ONLY[life.record.kind]:
            search_add(&covered, life)
    while search_next(&covered) != NULL:
        pass
    link = books.lives.previous
    while link.item != NULL:
        life = <Life*>link.item
        link = link.previous
        if load_flag(&life.record.state) == LIVE and life.visit != covered.visit:
            entries.append(<object>life.anchor.target)
    unlock()
    return entries


def retire_at_close(Ledger ledger not None, list entries):
    """Retire the entries, and end open recordings, after the highest point used on each lane.

    All wait for the same points in the same order, so they go in the order given.
    """
    cdef Books* books = ledger.books
    cdef Entry entry, final = ghost_new(ledger)
    cdef list ghosts = spare_ghosts(ledger, entries), no_points = []
    cdef list recordings = ledger.recordings
    cdef RecordingBase recording
    cdef Lane* lane
    cdef list none_open = []
    lock()
    ledger.recordings = none_open
    cdef Link* link = books.lanes.next
    while link.item != NULL:
        lane = <Lane*>link.item
        link = link.next
        if lane.highest_used > lane.completed and not lane.ended:
            add_use(books, &final.life, lane, lane.highest_used)
    for recording in recordings:
        for entry in recording.members:
            copy_uses(books, &entry.life, &final.life)
            leave_recording(books, &entry.life)
    for entry in entries:
        if load_flag(&entry.life.record.state) == LIVE:
            forget_uses(books, &entry.life)
            copy_uses(books, &entry.life, &final.life)
            commit(ledger, entry, no_points, ghosts)
    forget_uses(books, &final.life)
    dispatch(books)
    unlock()


def stop_waiters(Ledger ledger not None):
    """Tell the threads to end. Returns whether no other thread still keeps an object from going.

    Once the ledger is sealed, that means that no thread is inside Vulkan for it.
    """
    cdef Books* books = ledger.books
    lock()
    dismiss_waiters(books)
    cdef bint quiet = books.running_threads == 0 and books.destroying == 0
    cdef Link* link = books.lanes.next
    while quiet and link.item != NULL and not books.forked:
        quiet = not ((<Lane*>link.item).ended and (<Lane*>link.item).calls)
        link = link.next
    quiet = quiet and (books.phase != CLOSED or books.calls == 0)
    unlock()
    if quiet:
        with nogil:
            join_waiters(books)
    return quiet


def seal(Ledger ledger not None, bint only_if_empty):
    """Refuse all further calls. Returns whether it did."""
    cdef Books* books = ledger.books
    cdef Link* link
    lock()
    cdef bint empty = books.outstanding == 0
    link = books.lives.next
    while empty and link.item != NULL:
        empty = (<Life*>link.item).record.kind == GHOST
        link = link.next
    if empty and books.phase != CLOSED:
        dismiss_ghosts(books)
    if empty or not only_if_empty:
        books.phase = CLOSED
        dismiss_waiters(books)
        update_paused(books)
    unlock()
    return empty or not only_if_empty


cdef void dismiss_ghosts(Books* books) noexcept nogil:
    """With no object left, the ghosts that still wait for a point keep nothing."""
    cdef Link* link = books.lanes.next
    cdef bint was_forced = books.forced
    cdef Lane* lane
    books.forced = True
    while link.item != NULL:
        review(books, <Lane*>link.item)
        link = link.next
    while list_first(&books.ready) != NULL:
        lane = <Lane*>list_first(&books.ready)
        run_lane(books, lane, SORTER, NEVER)
    books.forced = was_forced
