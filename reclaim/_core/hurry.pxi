# Destroying one object on the caller's thread, on the caller's word that the GPU is not using it.

def destroy_here(Entry entry not None):
    """Destroy a live object, or a retired one ahead of its points. Returns whether it is gone.

    It refuses an object that anything but its own retirement waits for or keeps.
    """
    cdef Books* books = entry._ledger.books
    cdef bint gone
    with nogil:
        lock()
        gone = destroy_early(books, &entry.life)
        unlock()
    let_go(entry._ledger, 2)
    return gone


cdef bint destroy_early(Books* books, Life* life) noexcept nogil:
    cdef uint8_t state = load_flag(&life.record.state)
    cdef Batch batch
    if state in (TAKEN, DYING) and not is_inside(books):
        await_batch(life)
    if life.fate != UNDECIDED or state not in (LIVE, QUEUED) or not may_go_early(books, life):
        return life.fate == DESTROYED
    batch.records[0] = retire_for_now(books, life) if state == LIVE else leave_ghost(books, life)
    if batch.records[0] == NULL:
        return False
    batch.records[0].state = TAKEN
    batch.records[0].waited = 0
    batch.count, batch.thread, batch.lane = 1, this_thread(), batch.records[0].lane
    retain(&batch.lane.anchor)
    list_append(&books.batches, &batch.in_batches, &batch)
    books.steps += 1
    destroy_batch(books, &batch, NEVER)
    list_remove(&batch.in_batches)
    review(books, batch.lane)
    release(books, &batch.lane.anchor)
    ring(books, SETTLED)
    return True


cdef void await_batch(Life* life) noexcept nogil:
    cdef uint64_t deadline = clock_ns() + WAIT_SLICE
    while load_flag(&life.record.state) in (TAKEN, DYING) and clock_ns() < deadline:
        unlock()
        sleep_ns(20_000)
        lock()


cdef bint may_go_early(Books* books, Life* life) noexcept nogil:
    cdef Record* record = &life.record
    if books.phase != OPEN or books.lost or record.allocator != NULL or life.pool != NULL:
        return False
    if life.pins or is_held(life) or is_holder(life) or (record.state == LIVE and life.use_count):
        return False
    if life.ends_lane != NULL or life.ends_pool != NULL:
        return False
    if record.kind in (COMMAND_POOL_KIND, DESCRIPTOR_POOL_KIND):
        return find_pool(books, record.handle, record.kind) == NULL
    if record.kind in (SEMAPHORE_KIND, FENCE_KIND):
        return find(books, record.handle, record.kind).marker == NULL
    return True


cdef Record* retire_for_now(Books* books, Life* life) noexcept nogil:
    cdef Record* record = &life.record
    books.kinds[record.kind].live -= 1
    record.stamp = next_stamp(books)
    record.lane = &books.now
    retain(&books.now.anchor)
    count_pending(books, record, 1)
    return record


cdef Record* leave_ghost(Books* books, Life* life) noexcept nogil:
    """A record cannot leave the middle of a line, so a bare copy of it takes the object."""
    cdef Record* copy = record_new(books)
    if copy == NULL:
        return NULL
    cdef uint16_t slot = copy.slot
    copy[0] = life.record
    copy.slot = slot
    become_ghost(books, life, DESTROYED)
    index_add(books, copy)
    retain(&copy.lane.anchor)
    return copy


def is_waiting(Entry entry not None):
    """Whether it is retired and its destroy has not begun, so that no other has its value."""
    lock()
    cdef uint8_t state = load_flag(&entry.life.record.state)
    cdef bint waiting = LIVE < state < DYING and entry.life.fate == UNDECIDED
    unlock()
    return waiting


def tracked_entry(Ledger ledger not None, handle):
    """The live entry for a handle, or None. Raises if the handle is retired."""
    cdef Handle value
    read_handle(handle, &value)
    return find_tracked(ledger, value, "destroyed again")


def note_loss(Ledger ledger not None):
    """Take the word of a call that the program made itself, that the device is lost."""
    lock()
    note_result(ledger.books, VK_ERROR_DEVICE_LOST, "a call of the program's")
    unlock()
