# Reading out what metrics.pxi has counted and traced.

cdef struct Spread:
    double p50
    double p90
    double p99
    double max

cdef struct Summary:
    uint64_t live
    uint64_t pending
    uint64_t pending_bytes
    uint64_t destroyed
    uint64_t destroyed_bytes
    uint64_t waited
    double oldest_age
    Spread gpu_wait
    Spread latency


cdef void note_if_oldest(Books* books, Record* record, void* _context) noexcept nogil:
    cdef Tally* tallies[2]
    tallies[0], tallies[1] = books.kinds + record.kind, &record.lane.tally
    if is_counted(record):
        for position in range(2):
            if tallies[position].oldest == 0 or record.stamp < tallies[position].oldest:
                tallies[position].oldest = record.stamp


cdef double percentile(Histogram* histogram, uint64_t total, double share) noexcept nogil:
    cdef uint64_t seen = histogram.counts[0]
    cdef int position = 0
    cdef FloatBits middle
    while seen < share * total:
        position += 1
        seen += histogram.counts[position]
    middle.bits = ((position - 1 + 127 * 4) << 21) | (1 << 20)
    return min(middle.value, histogram.longest) / 1e9 if position else 0


cdef Spread spread_of(Histogram* histogram, uint64_t total) noexcept nogil:
    return Spread(
        percentile(histogram, total, 0.5),
        percentile(histogram, total, 0.9),
        percentile(histogram, total, 0.99),
        histogram.longest / 1e9,
    )


cdef Summary summary_of(Books* books, Tally* tally) noexcept nogil:
    if tally.pending and tally.oldest == 0:
        visit_pending(books, note_if_oldest, NULL)
    return Summary(
        tally.live, tally.pending, tally.pending_bytes, tally.destroyed, tally.destroyed_bytes,
        tally.destroyed - tally.gpu_wait.counts[0],
        age_of(tally.oldest) if tally.pending else 0,
        spread_of(&tally.gpu_wait, tally.destroyed),
        spread_of(&tally.latency, tally.destroyed),
    )


def summaries(Ledger ledger not None):
    """One moment's figures, as (kind, or None for callbacks; dict) and (counter, dict) pairs."""
    cdef Books* books = ledger.books
    cdef list lanes = counters(ledger)
    cdef bytearray space = bytearray((KIND_SLOTS + len(lanes)) * sizeof(Summary))
    cdef Summary* rows = <Summary*><char*>space
    cdef Tally* tally
    cdef Py_ssize_t position
    lock()
    for position in range(CALLBACK + 1):
        tally = books.kinds + position
        if tally.live or tally.pending or tally.destroyed:
            rows[position] = summary_of(books, tally)
    for position in range(len(lanes)):
        rows[KIND_SLOTS + position] = summary_of(books, &(<Counter>lanes[position]).lane.tally)
    unlock()
    kinds = [
        (kind_in_slot(position), rows[position])
        for position in range(CALLBACK + 1)
        if position == CALLBACK
        or rows[position].live or rows[position].pending or rows[position].destroyed
    ]
    return kinds, [(lanes[position], rows[KIND_SLOTS + position]) for position in range(len(lanes))]


def trace_events(Ledger ledger not None):
    """The events in the ring, oldest first, and how many were overwritten."""
    cdef Books* books = ledger.books
    cdef bytearray space = bytearray(books.trace_capacity * sizeof(TraceEvent))
    cdef TraceEvent* events = <TraceEvent*><char*>space
    cdef uint64_t position, total, count
    cdef list found = []
    lock()
    total = books.trace_count
    count = min(total, books.trace_capacity)
    memcpy(events, books.trace, count * sizeof(TraceEvent))
    unlock()
    for position in range(total - count, total):
        event = <object>events[position % books.trace_capacity]
        event["kind"] = kind_in_slot(event["kind"])
        found.append(event)
    return found, total - count
