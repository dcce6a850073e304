# Where records live, and the index that finds them by handle. Both shrink after a burst.

cdef enum:
    # Above these counts a new chunk is one huge page. The kernel may take a moment to find such a
    # page, so it pays only when there are many records.
    MANY_RECORDS = 12_000
    MANY_TRACKED = 2_000
    CHUNK_HEADER = 128
    NEIGHBOURS = 512
    SMALLEST_INDEX = 2048

# What `find` saw in the index for one handle.
cdef struct Match:
    Tracked* live
    size_t live_count
    Record* pending
    Record* marker
    Tracked* live_as_other_kind

# Tracked records are allocated from chunks, not inside their Python objects, because the first
# touch of a small page costs more than all the rest of `track`.
cdef Store tracked_store
cdef size_t tracked_count = 0
# One huge page stays after a burst, or a program with a burst in every frame would map it anew.
cdef Chunk* kept_chunk = NULL
store_init(&tracked_store)


cdef inline Tracked* tracked_of(Record* record) noexcept nogil:
    """NULL for a bare record."""
    return <Tracked*>record if record.slot == NO_SLOT else NULL


cdef inline void record_init(
    Record* record, uint64_t handle, int kind, State state, uint16_t slot
) noexcept nogil:
    memset(record, 0, sizeof(Record))
    record.handle, record.kind, record.state, record.slot = handle, kind, state, slot


cdef inline Record* chunk_records(Chunk* chunk) noexcept nogil:
    return <Record*>(<char*>chunk + CHUNK_HEADER)


cdef void store_init(Store* store) noexcept nogil:
    list_init(&store.chunks)
    list_init(&store.with_space)


cdef inline Chunk* chunk_with_space(Store* store, size_t stride, bint use_huge_page) noexcept nogil:
    cdef Chunk* chunk = <Chunk*>list_first(&store.with_space)
    cdef size_t size = <size_t>HUGE_PAGE if use_huge_page else max(<size_t>CHUNK_BYTES, 4 * stride)
    if chunk == NULL:
        chunk = <Chunk*>block_new(size, True)
        if chunk != NULL:
            chunk.bytes, chunk.capacity = size, (size - CHUNK_HEADER) // stride
            list_append(&store.chunks, &chunk.in_chunks, chunk)
            list_append(&store.with_space, &chunk.in_with_space, chunk)
    return chunk


cdef inline Record* take_from(Chunk* chunk, size_t stride) noexcept nogil:
    cdef Record* record = chunk.free_list
    if record != NULL:
        chunk.free_list = record.next
        unpoison(record, stride)
    else:
        record = <Record*>(<char*>chunk_records(chunk) + chunk.touched * stride)
        record.slot = chunk.touched
        chunk.touched += 1
    chunk.used += 1
    if chunk.used == chunk.capacity:
        list_remove(&chunk.in_with_space)
    return record


cdef inline bint return_to(Store* store, Chunk* chunk, Record* record) noexcept nogil:
    """Free a record. Returns whether the caller should now free its chunk."""
    invariant(has_lock and chunk.used > 0)
    record.state = GONE
    record.next = chunk.free_list
    poison(record, 4 * sizeof(uint64_t))
    chunk.free_list = record
    chunk.used -= 1
    if not listed(&chunk.in_with_space):
        list_append(&store.with_space, &chunk.in_with_space, chunk)
    # The last chunk with space stays, so that a low, steady rate of retires maps no memory.
    return chunk.used == 0 and store.with_space.next != store.with_space.previous


cdef void chunk_free(Chunk* chunk) noexcept nogil:
    list_remove(&chunk.in_with_space)
    list_remove(&chunk.in_chunks)
    block_free(chunk, chunk.bytes)


cdef inline Record* record_new(Engine* engine) noexcept nogil:
    cdef Chunk* chunk = chunk_with_space(
        &engine.store, sizeof(Record), engine.index_count > MANY_RECORDS
    )
    return NULL if chunk == NULL else take_from(chunk, sizeof(Record))


cdef inline void record_free(Engine* engine, Record* record) noexcept nogil:
    cdef Chunk* chunk = <Chunk*>(<char*>(record - record.slot) - CHUNK_HEADER)
    invariant(record.state != GONE)
    if return_to(&engine.store, chunk, record):
        step_scans_past(engine, &chunk.in_chunks)
        chunk_free(chunk)


cdef inline Tracked* engine_new_tracked() noexcept nogil:
    """A zeroed Tracked, or NULL. It belongs to its Resource, which may outlive the engine."""
    global tracked_count
    cdef Tracked* tracked = NULL
    lock()
    cdef Chunk* chunk = chunk_with_space(
        &tracked_store, sizeof(Tracked), tracked_count > MANY_TRACKED
    )
    if chunk != NULL:
        tracked = <Tracked*>take_from(chunk, sizeof(Tracked))
        tracked_count += 1
    unlock()
    if tracked != NULL:
        memset(tracked, 0, sizeof(Tracked))
        tracked.chunk = chunk
    return tracked


cdef inline void engine_free_tracked(Tracked* tracked) noexcept nogil:
    global tracked_count, kept_chunk
    cdef Chunk* chunk = tracked.chunk
    free(tracked.uses.items)
    poison(&tracked.chunk, sizeof(Tracked) - sizeof(Record))
    lock()
    tracked_count -= 1
    if kept_chunk == NULL and chunk.bytes == <size_t>HUGE_PAGE:
        kept_chunk = chunk
    if return_to(&tracked_store, chunk, &tracked.record) and chunk != kept_chunk:
        chunk_free(chunk)
    unlock()


cdef inline Record** bucket(Engine* engine, uint64_t handle) noexcept nogil:
    # Handles are mostly addresses, made and retired in runs. Those of one 32 KiB region get
    # neighbouring buckets, which saves a cache miss each; only the regions are scattered.
    cdef uint64_t region = ((handle & ~0x7FF0ULL) * 0x9E3779B97F4A7C15ULL) >> 32
    cdef size_t start = region * (engine.index_size - NEIGHBOURS) >> 32
    return engine.index + start + (handle >> 6) % NEIGHBOURS


cdef void index_resize(Engine* engine, size_t size) noexcept nogil:
    cdef Record** old = engine.index
    cdef size_t old_size = engine.index_size
    cdef Record** table = <Record**>block_new(size * sizeof(Record*), True)
    cdef Record** head
    cdef Record* record
    cdef size_t position
    if table == NULL:
        return  # The old table still works, with longer chains.
    engine.index = table
    engine.index_size = size
    for position in range(old_size):
        if position + 16 < old_size:
            prefetch(old[position + 16])
        while old[position] != NULL:
            record = old[position]
            old[position] = record.next_in_bucket
            head = bucket(engine, record.handle)
            record.next_in_bucket = head[0]
            head[0] = record
    block_free(old, old_size * sizeof(Record*))


cdef inline void index_reserve(Engine* engine, size_t more) noexcept nogil:
    if engine.index_count + more > engine.index_size:
        index_resize(engine, max(engine.index_count + more, 3 * engine.index_count))


cdef inline void trim_storage(Engine* engine) noexcept nogil:
    cdef Chunk* spare = <Chunk*>list_first(&engine.store.with_space)
    if spare != NULL and spare.used == 0 and spare.bytes == HUGE_PAGE:
        if engine.index_count < MANY_RECORDS:
            step_scans_past(engine, &spare.in_chunks)
            chunk_free(spare)
    if engine.index_size > SMALLEST_INDEX * 4 and engine.index_count < engine.index_size // 256:
        index_resize(engine, max(<size_t>SMALLEST_INDEX, 4 * engine.index_count))


cdef inline void index_add(Engine* engine, Record* record) noexcept nogil:
    index_reserve(engine, 1)
    index_add_at(engine, bucket(engine, record.handle), record)


cdef inline void index_add_at(Engine* engine, Record** head, Record* record) noexcept nogil:
    invariant(has_lock)
    record.next_in_bucket = head[0]
    head[0] = record
    engine.index_count += 1


cdef inline void index_remove(Engine* engine, Record* record) noexcept nogil:
    cdef Record** place = bucket(engine, record.handle)
    while place[0] != NULL:
        if place[0] == record:
            place[0] = record.next_in_bucket
            engine.index_count -= 1
            return
        place = &place[0].next_in_bucket


cdef inline bint owns_handle(Record* record) noexcept nogil:
    """Whether the record's handle value still means its object, and not a newer one."""
    cdef Tracked* retired_pool = NULL
    cdef uint8_t state = load_flag(&record.state)
    if state == WITH_POOL:
        retired_pool = (<Tracked*>record).pool.retired_object
    elif state == POOL_MARKER:
        retired_pool = (<Pool*>record).retired_object
    if retired_pool != NULL:
        state = load_flag(&retired_pool.record.state)
    return state != DYING and state != GUARD_MARKER


cdef inline bint is_in_chain(Record* record, uint64_t handle) noexcept nogil:
    while record != NULL:
        if record.handle == handle and owns_handle(record):
            return True
        record = record.next_in_bucket
    return False


cdef Match find(Engine* engine, uint64_t handle, int kind) noexcept nogil:
    cdef Match match = Match(
        live=NULL, live_count=0, pending=NULL, marker=NULL, live_as_other_kind=NULL
    )
    cdef Record* record = bucket(engine, handle)[0]
    cdef uint8_t state
    while record != NULL:
        if record.handle == handle and owns_handle(record):
            state = load_flag(&record.state)
            if kind != ANY_KIND and kind != record.kind:
                if state == LIVE:
                    match.live_as_other_kind = <Tracked*>record
            elif state == LIVE:
                match.live = <Tracked*>record
                match.live_count += 1
            elif state > GONE:
                match.marker = record
            else:
                match.pending = record
        record = record.next_in_bucket
    return match


cdef Pool* find_pool(Engine* engine, uint64_t handle, int kind) noexcept nogil:
    """The Pool with this handle, or NULL. If its kind was still unknown, it becomes `kind`."""
    cdef Record* record = bucket(engine, handle)[0]
    while record != NULL:
        if record.handle == handle and load_flag(&record.state) == POOL_MARKER:
            if owns_handle(record) and (kind == SOME_POOL or record.kind in (kind, SOME_POOL)):
                record.kind = record.kind if kind == SOME_POOL else kind
                return <Pool*>record
        record = record.next_in_bucket
    return NULL
