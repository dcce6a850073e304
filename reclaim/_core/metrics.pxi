# Counts, latency histograms and the trace ring. Their memory is fixed.

cdef union FloatBits:
    float value
    uint32_t bits


cdef inline bint is_counted(Record* record) noexcept nogil:
    return record.slot != NO_SLOT or not (record.kind == GHOST or (<Life*>record).internal)


cdef inline void histogram_add(Histogram* histogram, float ns) noexcept nogil:
    # Bucket 0 is zero; then four to an octave, straight from the float's exponent and mantissa.
    cdef FloatBits number
    number.value = ns
    cdef int position = <int>(number.bits >> 21) - 127 * 4 + 1
    histogram.counts[min(max(position, 0), HISTOGRAM_BUCKETS - 1)] += 1
    histogram.longest = max(histogram.longest, ns)


cdef inline void tally_enter(Tally* tally, Record* record, size_t count) noexcept nogil:
    if tally.pending == 0 or record.stamp < tally.oldest:
        tally.oldest = record.stamp
    tally.pending += count
    tally.pending_bytes += count * record.size


cdef inline void tally_leave(Tally* tally, Record* record) noexcept nogil:
    if tally.oldest == record.stamp:
        tally.oldest = 0
    tally.pending -= 1
    tally.pending_bytes -= record.size


cdef inline void tally_destroyed(Tally* tally, Record* record, float latency) noexcept nogil:
    tally_leave(tally, record)
    tally.destroyed += 1
    tally.destroyed_bytes += record.size
    histogram_add(&tally.gpu_wait, record.waited)
    histogram_add(&tally.latency, latency)


cdef inline void count_retired(Books* books, Record* record, size_t count) noexcept nogil:
    if books.outstanding == 0:
        ring(books, BACKLOG)
    count_pending(books, record, count)


cdef inline void count_pending(Books* books, Record* record, size_t count) noexcept nogil:
    """Count `count` records, of which this is the oldest and the others are like it."""
    books.outstanding += count
    books.pending_bytes += count * record.size
    if is_counted(record):
        tally_enter(books.kinds + record.kind, record, count)
        tally_enter(&record.lane.tally, record, count)
    if books.trace != NULL and record.size:
        trace(books, BYTES_EVENT, record.stamp).size = books.pending_bytes


cdef inline int count_destroyed(Books* books, Record* record, uint64_t now) noexcept nogil:
    cdef Link* link = books.countdowns.next
    cdef TraceEvent* event
    cdef float latency
    books.outstanding -= 1
    books.destroyed += 1
    books.pending_bytes -= record.size
    while link.item != NULL:
        if record.stamp <= (<Countdown*>link.item).stamp:
            (<Countdown*>link.item).remaining -= 1
        link = link.next
    if not is_counted(record):
        return 0
    latency = max(<float><int64_t>(now - record.stamp) - record.waited, <float>0)
    tally_destroyed(books.kinds + record.kind, record, latency)
    tally_destroyed(&record.lane.tally, record, latency)
    if books.trace != NULL:
        event = trace(books, OBJECT_EVENT, record.stamp)
        event.end = max(now, record.stamp)
        event.due = min(record.stamp + <uint64_t>max(record.waited, <float>0), event.end)
        event.kind = record.kind
        event.subject = record.handle
        event.lane = record.lane.number
        event.value = record.value
        event.size = record.size
    return 1


cdef void count_batch(
    Books* books, Lane* lane, uint64_t start, uint64_t end, size_t count
) noexcept nogil:
    cdef TraceEvent* event
    if books.trace != NULL and count:
        event = trace(books, BATCH_EVENT, start)
        event.end = end
        event.subject = this_thread()
        event.lane = lane.number
        event.value = count
        trace(books, BYTES_EVENT, end).size = books.pending_bytes


cdef TraceEvent* trace(Books* books, TraceType type, uint64_t time) noexcept nogil:
    cdef TraceEvent* event = books.trace + books.trace_count % books.trace_capacity
    books.trace_count += 1
    event[0] = TraceEvent(type, 0, time, time, time, 0, 0, 0, 0)
    return event


cdef void note_sighting(Books* books, Lane* lane) noexcept nogil:
    """Remember when `lane.completed` was first seen: that is when its records came due."""
    cdef Record* first = line_first(&lane.line)
    cdef uint64_t now = clock_ns()
    cdef TraceEvent* event
    cdef int position, kept = 0
    for position in range(lane.sighting_count):
        if first != NULL and lane.sightings[position].value >= first.value:
            lane.sightings[kept] = lane.sightings[position]
            kept += 1
    if kept < SIGHTINGS:  # Otherwise the last one stands in, and latency is overstated.
        lane.sightings[kept] = Sighting(lane.completed, now)
        kept += 1
    lane.sighting_count = kept
    if books.trace != NULL:
        event = trace(books, COUNTER_EVENT, now)
        event.lane = lane.number
        event.value = lane.completed


cdef inline void note_due(Record* record) noexcept nogil:
    cdef Lane* lane = record.lane
    cdef int position = 0
    if record.waited >= 0:
        return
    record.waited = 1
    if lane.sighting_count:
        while position + 1 < lane.sighting_count and lane.sightings[position].value < record.value:
            position += 1
        record.waited = max(<int64_t>(lane.sightings[position].time - record.stamp), 1)
