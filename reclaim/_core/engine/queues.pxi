# A RecordQueue keeps records in order of value, then of retirement. Those that arrive in order, as
# most do, form a linked list. The rest go into a four-way heap.

cdef inline bint precedes(HeapItem* a, HeapItem* b) noexcept nogil:
    return (a.value < b.value) | ((a.value == b.value) & (a.stamp < b.stamp))


cdef inline HeapItem item_for(RecordQueue* queue, Record* record) noexcept nogil:
    return HeapItem(
        value=0 if queue.ignores_values else record.value, stamp=record.stamp, record=record
    )


cdef inline bint goes_before(RecordQueue* queue, Record* a, Record* b) noexcept nogil:
    cdef HeapItem first = item_for(queue, a), second = item_for(queue, b)
    return precedes(&first, &second)


cdef inline Record* queue_first(RecordQueue* queue) noexcept nogil:
    cdef HeapItem listed_first
    if queue.heap_count == 0:
        return queue.first
    if queue.first != NULL:
        listed_first = item_for(queue, queue.first)
        if precedes(&listed_first, queue.heap):
            return queue.first
    return queue.heap[0].record


cdef inline void queue_push(RecordQueue* queue, Record* record) noexcept nogil:
    """Never fails, since a waiter thread could not report it.

    If the heap cannot grow, the record is inserted into the list.
    """
    cdef Record** place = &queue.first
    if queue.first == NULL or goes_before(queue, queue.last, record):
        queue_append(queue, record, record)
    elif goes_before(queue, record, queue.first) or not heap_push(queue, record):
        while goes_before(queue, place[0], record):
            place = &place[0].next
        record.next = place[0]
        place[0] = record


cdef inline void queue_push_run(RecordQueue* queue, Record* first, Record* last) noexcept nogil:
    """Push a linked run of records that are in order among themselves."""
    cdef Record* record
    if queue.first == NULL or goes_before(queue, queue.last, first):
        queue_append(queue, first, last)
        return
    while first != NULL:
        record = first
        first = NULL if record == last else record.next
        queue_push(queue, record)


cdef inline void queue_append(RecordQueue* queue, Record* first, Record* last) noexcept nogil:
    last.next = NULL
    if queue.first == NULL:
        queue.first = first
    else:
        queue.last.next = first
    queue.last = last


cdef inline void queue_pop(RecordQueue* queue, Record* first) noexcept nogil:
    invariant(first == queue_first(queue))
    if first == queue.first:
        queue.first = first.next
    else:
        heap_pop(queue)


cdef bint heap_resize(RecordQueue* queue, size_t capacity) noexcept nogil:
    cdef HeapItem* heap = NULL
    if capacity:
        heap = <HeapItem*>block_new(capacity * sizeof(HeapItem), False)
        if heap == NULL:
            return False
        if queue.heap_count:
            memcpy(heap, queue.heap, queue.heap_count * sizeof(HeapItem))
    block_free(queue.heap, queue.heap_capacity * sizeof(HeapItem))
    queue.heap = heap
    queue.heap_capacity = capacity
    return True


cdef inline void heap_place(RecordQueue* queue, size_t hole, HeapItem item) noexcept nogil:
    while hole and precedes(&item, queue.heap + (hole - 1) // 4):
        queue.heap[hole] = queue.heap[(hole - 1) // 4]
        hole = (hole - 1) // 4
    queue.heap[hole] = item


cdef bint heap_push(RecordQueue* queue, Record* record) noexcept nogil:
    if queue.heap_count == queue.heap_capacity:
        if not heap_resize(queue, max(<size_t>16, 4 * queue.heap_capacity)):
            return False
    heap_place(queue, queue.heap_count, item_for(queue, record))
    queue.heap_count += 1
    return True


cdef void heap_pop(RecordQueue* queue) noexcept nogil:
    cdef HeapItem* heap = queue.heap
    cdef size_t hole = 0, child, least, count = queue.heap_count - 1
    while 4 * hole + 1 < count:
        least = 4 * hole + 1
        for child in range(0, 16, 2):
            prefetch(<void*>(<uintptr_t>heap + (4 * least + 1 + child) * sizeof(HeapItem)))
        for child in range(least + 1, min(least + 4, count)):
            least = child if precedes(heap + child, heap + least) else least
        heap[hole] = heap[least]
        hole = least
    heap_place(queue, hole, heap[count])
    queue.heap_count = count
    for child in range(min(count, <size_t>5)):
        prefetch(heap[child].record)
    if count == 0 or (count < queue.heap_capacity // 256 and count > 16):
        heap_resize(queue, 2 * count)
