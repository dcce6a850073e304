# Counts, latency histograms and the trace ring. Their memory is fixed.

cdef union FloatBits:
    float value
    uint32_t bits


cdef inline bint is_counted(Record* record) noexcept nogil:
    """Whether the statistics include it. They leave out keepers and internal objects."""
    return record.slot != NO_SLOT or not (record.kind == KEEPER or (<Tracked*>record).internal)


cdef inline void histogram_add(Histogram* histogram, float ns) noexcept nogil:
    # Bucket 0 is zero; then four to an octave, straight from the float's exponent and mantissa.
    cdef FloatBits number
    number.value = ns
    cdef int position = <int>(number.bits >> 21) - 127 * 4 + 1
    histogram.counts[min(max(position, 0), HISTOGRAM_BUCKETS - 1)] += 1
    histogram.total += ns
    histogram.longest = max(histogram.longest, ns)


cdef float bucket_middle(int position) noexcept nogil:
    cdef FloatBits middle
    middle.bits = ((position - 1 + 127 * 4) << 21) | (1 << 20)
    return middle.value if position else 0


cdef inline bint is_in_use(Tally* tally) noexcept nogil:
    return tally.live or tally.pending or tally.destroyed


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


cdef inline void count_live(Engine* engine, Record* record, int change) noexcept nogil:
    engine.tallies[record.kind].live += change
    engine.live_bytes += change * record.size


cdef inline void count_retired(Engine* engine, Record* record, size_t count) noexcept nogil:
    """Count `count` records, of which this is the oldest and the others are like it."""
    engine.outstanding += count
    engine.unmarked += count
    engine.pending_bytes += count * record.size
    if is_counted(record):
        tally_enter(engine.tallies + record.kind, record, count)
        tally_enter(&record.lane.tally, record, count)
    if engine.trace != NULL and record.size:
        trace(engine, BYTES_EVENT, record.stamp).size = engine.pending_bytes


cdef inline int count_destroyed(Engine* engine, Record* record, uint64_t now) noexcept nogil:
    cdef TraceEvent* event
    cdef float latency
    invariant(engine.outstanding > 0 and engine.pending_bytes >= record.size)
    engine.outstanding -= 1
    engine.destroyed += 1
    engine.progressed_at = now
    engine.pending_bytes -= record.size
    if record.slot == NO_SLOT and (<Tracked*>record).may_block_on_app:
        engine.may_block_bytes -= record.size
    # A descriptor set can be freed by a reset while the application still keeps it.
    if record.slot == NO_SLOT and is_kept_by_application(<Tracked*>record):
        engine.held_bytes -= record.size
    count_above(engine, record.stamp)[0] -= 1
    if not is_counted(record):
        return 0
    latency = max(<float><int64_t>(now - record.stamp) - record.waited, <float>0)
    tally_destroyed(engine.tallies + record.kind, record, latency)
    tally_destroyed(&record.lane.tally, record, latency)
    if engine.trace != NULL:
        event = trace(engine, OBJECT_EVENT, record.stamp)
        event.end = max(now, record.stamp)
        event.due = min(record.stamp + <uint64_t>max(record.waited, <float>0), event.end)
        event.kind = record.kind
        event.subject = record.handle
        event.lane = record.lane.number
        event.value = record.value
        event.size = record.size
    return 1


cdef void count_batch(
    Engine* engine, Lane* lane, uint64_t start, uint64_t end, size_t count
) noexcept nogil:
    cdef TraceEvent* event
    if engine.trace != NULL and count:
        event = trace(engine, BATCH_EVENT, start)
        event.end = end
        event.subject = this_thread()
        event.lane = lane.number
        event.value = count
        trace(engine, BYTES_EVENT, end).size = engine.pending_bytes


cdef TraceEvent* trace(Engine* engine, TraceType type, uint64_t time) noexcept nogil:
    cdef TraceEvent* event = engine.trace + engine.trace_count % engine.trace_capacity
    engine.trace_count += 1
    memset(event, 0, sizeof(TraceEvent))
    event.type = type
    event.start = event.due = event.end = time
    return event


cdef void sample_counter(Engine* engine, Lane* lane) noexcept nogil:
    """Remember when `lane.completed` was first seen: that is when its records came due."""
    cdef Record* first = queue_first(&lane.queue)
    cdef uint64_t now = clock_ns()
    cdef TraceEvent* event
    cdef int position, kept = 0
    lane.advanced_at = now
    if first != NULL:
        engine.progressed_at = now
    for position in range(lane.sample_count):
        if first != NULL and lane.samples[position].value >= first.value:
            lane.samples[kept] = lane.samples[position]
            kept += 1
    if kept < COUNTER_SAMPLES:  # Otherwise the last one stands in, and latency is overstated.
        lane.samples[kept] = CounterSample(value=lane.completed, time=now)
        kept += 1
    lane.sample_count = kept
    if engine.trace != NULL:
        event = trace(engine, COUNTER_EVENT, now)
        event.lane = lane.number
        event.value = lane.completed


cdef inline void note_due(Record* record) noexcept nogil:
    """Set `record.waited`, from the time at which its value was first read."""
    cdef Lane* lane = record.lane
    cdef int position = 0
    if record.waited != NOT_DUE:
        return
    record.waited = 1
    if lane.sample_count:
        while position + 1 < lane.sample_count and lane.samples[position].value < record.value:
            position += 1
        record.waited = max(<int64_t>(lane.samples[position].time - record.stamp), 1)
