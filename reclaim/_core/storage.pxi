# Where records live, and the index that finds them by handle. Both shrink after a burst.

cdef enum:
    CHUNK_BYTES = 256 * 1024
    # The kernel may take a moment to find a huge page, so only a flood is worth one.
    FLOOD = 12_000
    CHUNK_HEADER = 128
    NEIGHBOURS = 512
    SMALLEST_INDEX = 2048

cdef struct Match:
    Life* live
    size_t live_count
    Record* pending
    Record* marker
    Life* live_as_other_kind


cdef inline Record* chunk_records(Chunk* chunk) noexcept nogil:
    return <Record*>(<char*>chunk + CHUNK_HEADER)


cdef Chunk* chunk_new(Books* books) noexcept nogil:
    cdef size_t size = <size_t>HUGE_PAGE if books.index_count > FLOOD else <size_t>CHUNK_BYTES
    cdef Chunk* chunk = <Chunk*>block_new(size, True)
    if chunk != NULL:
        chunk.bytes = size
        chunk.capacity = (size - CHUNK_HEADER) // sizeof(Record)
        list_append(&books.chunks, &chunk.in_chunks, chunk)
        list_append(&books.roomy_chunks, &chunk.in_roomy, chunk)
    return chunk


cdef inline Record* record_new(Books* books) noexcept nogil:
    cdef Chunk* chunk = <Chunk*>list_first(&books.roomy_chunks)
    cdef Record* record
    if chunk == NULL:
        chunk = chunk_new(books)
        if chunk == NULL:
            return NULL
    if chunk.vacant != NULL:
        record = chunk.vacant
        chunk.vacant = record.next
        unpoison(record, 4 * sizeof(uint64_t))
    else:
        record = chunk_records(chunk) + chunk.touched
        record.slot = chunk.touched
        chunk.touched += 1
    chunk.used += 1
    if chunk.used == chunk.capacity:
        list_remove(&chunk.in_roomy)
    return record


cdef inline void record_free(Books* books, Record* record) noexcept nogil:
    cdef Chunk* chunk = <Chunk*>(<char*>(record - record.slot) - CHUNK_HEADER)
    record.state = GONE
    record.next = chunk.vacant
    poison(record, 4 * sizeof(uint64_t))
    chunk.vacant = record
    chunk.used -= 1
    if not listed(&chunk.in_roomy):
        list_append(&books.roomy_chunks, &chunk.in_roomy, chunk)
    # The last roomy chunk stays, so that a steady trickle maps no memory.
    if chunk.used == 0 and books.roomy_chunks.next != books.roomy_chunks.previous:
        chunk_free(chunk)


cdef void chunk_free(Chunk* chunk) noexcept nogil:
    list_remove(&chunk.in_roomy)
    list_remove(&chunk.in_chunks)
    block_free(chunk, chunk.bytes)


cdef inline Record** bucket(Books* books, uint64_t handle) noexcept nogil:
    # Handles are mostly addresses, made and retired in runs. Those of one 32 KiB region get
    # neighbouring buckets, which saves a cache miss each; only the regions are scattered.
    cdef uint64_t region = ((handle & ~0x7FF0ULL) * 0x9E3779B97F4A7C15ULL) >> 32
    cdef size_t start = region * (books.index_size - NEIGHBOURS) >> 32
    return books.index + start + (handle >> 6) % NEIGHBOURS


cdef void index_resize(Books* books, size_t size) noexcept nogil:
    cdef Record** old = books.index
    cdef size_t old_size = books.index_size
    cdef Record** table = <Record**>block_new(size * sizeof(Record*), True)
    cdef Record** head
    cdef Record* record
    cdef size_t position
    if table == NULL:
        return  # The old table still works, with longer chains.
    books.index = table
    books.index_size = size
    for position in range(old_size):
        if position + 16 < old_size:
            prefetch(old[position + 16])
        while old[position] != NULL:
            record = old[position]
            old[position] = record.chain
            head = bucket(books, record.handle)
            record.chain = head[0]
            head[0] = record
    block_free(old, old_size * sizeof(Record*))


cdef inline void index_reserve(Books* books, size_t more) noexcept nogil:
    if books.index_count + more > books.index_size:
        index_resize(books, max(books.index_count + more, 3 * books.index_count))


cdef inline void trim_storage(Books* books) noexcept nogil:
    cdef Chunk* spare = <Chunk*>list_first(&books.roomy_chunks)
    if spare != NULL and spare.used == 0 and spare.bytes == HUGE_PAGE and books.index_count < FLOOD:
        chunk_free(spare)
    if books.index_size > SMALLEST_INDEX * 4 and books.index_count < books.index_size // 256:
        index_resize(books, max(<size_t>SMALLEST_INDEX, 4 * books.index_count))


cdef inline void index_add(Books* books, Record* record) noexcept nogil:
    index_reserve(books, 1)
    index_add_at(books, bucket(books, record.handle), record)


cdef inline void index_add_at(Books* books, Record** head, Record* record) noexcept nogil:
    record.chain = head[0]
    head[0] = record
    books.index_count += 1


cdef inline void index_remove(Books* books, Record* record) noexcept nogil:
    cdef Record** place = bucket(books, record.handle)
    while place[0] != NULL:
        if place[0] == record:
            place[0] = record.chain
            books.index_count -= 1
            return
        place = &place[0].chain


cdef inline bint stands(Record* record) noexcept nogil:
    """Whether the record's handle value still means its object, and not a newer one."""
    cdef Life* ending = NULL
    cdef uint8_t state = load_flag(&record.state)
    if state == WITH_POOL:
        ending = (<Life*>record).pool.ending
    elif state == MARKER and record.lane == NULL:
        ending = (<Pool*>record).ending
    if ending != NULL:
        state = load_flag(&ending.record.state)
    return state != DYING and record.kind != BARRIER


cdef inline bint is_in_chain(Record* record, uint64_t handle) noexcept nogil:
    while record != NULL:
        if record.handle == handle and stands(record):
            return True
        record = record.chain
    return False


cdef Match find(Books* books, uint64_t handle, int kind) noexcept nogil:
    cdef Match match = Match(NULL, 0, NULL, NULL, NULL)
    cdef Record* record = bucket(books, handle)[0]
    cdef uint8_t state
    while record != NULL:
        if record.handle == handle and stands(record):
            state = load_flag(&record.state)
            if kind != ANY_KIND and kind != record.kind:
                if state == LIVE:
                    match.live_as_other_kind = <Life*>record
            elif state == LIVE:
                match.live = <Life*>record
                match.live_count += 1
            elif state == MARKER:
                match.marker = record
            else:
                match.pending = record
        record = record.chain
    return match


cdef Pool* find_pool(Books* books, uint64_t handle, int kind) noexcept nogil:
    """A pool that was named by an untyped handle learns its kind here."""
    cdef Record* record = bucket(books, handle)[0]
    while record != NULL:
        if record.handle == handle and load_flag(&record.state) == MARKER and record.lane == NULL:
            if stands(record) and (kind == SOME_POOL or record.kind in (kind, SOME_POOL)):
                record.kind = record.kind if kind == SOME_POOL else kind
                return <Pool*>record
        record = record.chain
    return NULL


cdef Record* find_barrier(Books* books, Record* waiting) noexcept nogil:
    cdef Record* record = bucket(books, barrier_key(waiting))[0]
    while record != NULL:
        if record.kind == BARRIER and record.lane == waiting.lane and record.value == waiting.value:
            return record
        record = record.chain
    return NULL


cdef inline uint64_t barrier_key(Record* waiting) noexcept nogil:
    return <uintptr_t>waiting.lane + 64 * waiting.value
