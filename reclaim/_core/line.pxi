# A line keeps records in order of value, then of retirement. Those that arrive in order, as most
# do, form a linked list. The rest go into a four-way heap.

cdef inline bint precedes(HeapItem* a, HeapItem* b) noexcept nogil:
    return (a.value < b.value) | ((a.value == b.value) & (a.stamp < b.stamp))


cdef inline HeapItem item_for(Line* line, Record* record) noexcept nogil:
    return HeapItem(0 if line.ignores_values else record.value, record.stamp, record)


cdef inline bint goes_before(Line* line, Record* a, Record* b) noexcept nogil:
    cdef HeapItem first = item_for(line, a), second = item_for(line, b)
    return precedes(&first, &second)


cdef inline Record* line_first(Line* line) noexcept nogil:
    cdef HeapItem listed_first
    if line.heap_count == 0:
        return line.first
    if line.first != NULL:
        listed_first = item_for(line, line.first)
        if precedes(&listed_first, line.heap):
            return line.first
    return line.heap[0].record


cdef inline void line_push(Line* line, Record* record) noexcept nogil:
    """Cannot fail, because waiter threads have nobody to raise to."""
    cdef Record** place = &line.first
    if line.first == NULL or goes_before(line, line.last, record):
        line_append(line, record, record)
    elif goes_before(line, record, line.first) or not heap_push(line, record):
        while goes_before(line, place[0], record):
            place = &place[0].next
        record.next = place[0]
        place[0] = record


cdef inline void line_push_run(Line* line, Record* first, Record* last) noexcept nogil:
    """Push a linked run of records that are in order among themselves."""
    cdef Record* record
    if line.first == NULL or goes_before(line, line.last, first):
        line_append(line, first, last)
        return
    while first != NULL:
        record = first
        first = NULL if record == last else record.next
        line_push(line, record)


cdef inline void line_append(Line* line, Record* first, Record* last) noexcept nogil:
    last.next = NULL
    if line.first == NULL:
        line.first = first
    else:
        line.last.next = first
    line.last = last


cdef inline void line_pop(Line* line, Record* first) noexcept nogil:
    if first == line.first:
        line.first = first.next
    else:
        heap_pop(line)


cdef bint heap_resize(Line* line, size_t capacity) noexcept nogil:
    cdef HeapItem* heap = NULL
    if capacity:
        heap = <HeapItem*>block_new(capacity * sizeof(HeapItem), False)
        if heap == NULL:
            return False
        if line.heap_count:
            memcpy(heap, line.heap, line.heap_count * sizeof(HeapItem))
    block_free(line.heap, line.heap_capacity * sizeof(HeapItem))
    line.heap = heap
    line.heap_capacity = capacity
    return True


cdef inline void heap_place(Line* line, size_t hole, HeapItem item) noexcept nogil:
    while hole and precedes(&item, line.heap + (hole - 1) // 4):
        line.heap[hole] = line.heap[(hole - 1) // 4]
        hole = (hole - 1) // 4
    line.heap[hole] = item


cdef bint heap_push(Line* line, Record* record) noexcept nogil:
    if line.heap_count == line.heap_capacity:
        if not heap_resize(line, max(<size_t>16, 4 * line.heap_capacity)):
            return False
    heap_place(line, line.heap_count, item_for(line, record))
    line.heap_count += 1
    return True


cdef void heap_pop(Line* line) noexcept nogil:
    cdef HeapItem* heap = line.heap
    cdef size_t hole = 0, child, least, count = line.heap_count - 1
    while 4 * hole + 1 < count:
        least = 4 * hole + 1
        for child in range(0, 16, 2):
            prefetch(<void*>(<uintptr_t>heap + (4 * least + 1 + child) * sizeof(HeapItem)))
        for child in range(least + 1, min(least + 4, count)):
            least = child if precedes(heap + child, heap + least) else least
        heap[hole] = heap[least]
        hole = least
    heap_place(line, hole, heap[count])
    line.heap_count = count
    for child in range(min(count, <size_t>5)):
        prefetch(heap[child].record)
    if count == 0 or (count < line.heap_capacity // 256 and count > 16):
        heap_resize(line, 2 * count)
