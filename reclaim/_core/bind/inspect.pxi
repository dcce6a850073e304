# The engine's figures and findings, as plain Python values. Scans run without the GIL.

cdef inline double age_of(uint64_t stamp) noexcept:
    return max(<int64_t>(clock_ns() - stamp), 0) / 1e9


cdef inline uint64_t seconds_ago(double seconds) noexcept:
    cdef uint64_t now = clock_ns()
    return now - <uint64_t>min(seconds * 1e9, <double>now)


cdef int add_lanes(Vector* vector, list lanes) except -1:
    cdef LaneRef each
    for each in lanes:
        if not vector_push(vector, &each.lane):
            raise MemoryError
    return 0


def may_be_stalled(EngineRef engine_ref not None, double older_than):
    return engine_may_be_stalled(engine_ref.engine, seconds_ago(older_than))


def survey(EngineRef engine_ref not None, double older_than):
    """The backlog by what it waits for, with the oldest few of each group."""
    cdef list lanes = engine_ref.lanes()
    cdef Survey found
    cdef Py_ssize_t position
    memset(&found, 0, sizeof(Survey))
    found.before = seconds_ago(older_than) if older_than else NEVER
    found.groups = <Group*>allocate((REASONS + len(lanes)) * sizeof(Group))
    try:
        add_lanes(&found.lanes, lanes)
        with nogil:
            engine_survey(engine_ref.engine, &found)
        groups = []
        for position in range(REASONS + len(lanes)):
            if found.groups[position].count:
                groups.append(group_as_dict(found.groups + position, position, lanes))
        return groups
    finally:
        engine_end_survey(engine_ref.engine, &found)
        vector_clear(&found.lanes)
        PyMem_Free(found.groups)


cdef dict group_as_dict(Group* group, Py_ssize_t position, list lanes):
    cdef Example example
    cdef list examples = []
    for example in group.examples[:group.example_count]:
        resource = None if example.tracked == NULL else <object>example.tracked.ref.target
        examples.append((resource, kind_in_slot(example.kind), example.handle))
    return {
        "reason": Reason(position) if position < REASONS else Reason.FOR_POINT,
        "lane": None if position < REASONS else lanes[position - REASONS],
        "count": group.count,
        "size": group.size,
        "lowest": group.lowest,
        "highest": group.highest,
        "age": age_of(group.examples[0].stamp),
        "kinds": {
            kind_in_slot(slot): group.by_kind[slot]
            for slot in range(CALLBACK + 1) if group.by_kind[slot]
        },
        "examples": examples,
    }


def live_totals(EngineRef engine_ref not None):
    """How many of the user's objects are live, and their bytes."""
    cdef Amount live = engine_live_amount(engine_ref.engine)
    return live.count, live.size


def examine(EngineRef engine_ref not None, source, size_t most_holders):
    """All that keeps one object: a Resource, or the handle of a tracked or pending one."""
    cdef ResourceBase resource = None
    cdef Findings found
    cdef Handle handle
    cdef Found known
    memset(&found, 0, sizeof(Findings))
    if isinstance(source, ResourceBase):
        resource = own_resource(engine_ref, source)
    else:
        read_handle(source, &handle)
        found.object.handle, found.object.kind = handle.value, handle.kind
        known = engine_find(engine_ref.engine, handle.value, handle.kind)
        resource = steal_reference(known.resource)
        if known.live_count > 1:
            resource = find_tracked(engine_ref, handle, "explained")
    cdef Tracked* tracked = NULL if resource is None else resource.tracked
    if not engine_examine(engine_ref.engine, tracked, most_holders, &found):
        raise ValueError(f"{label(handle)} is neither tracked nor pending")
    try:
        points = take_points(&found)
    finally:
        holders = take_objects(&found.holders)
    cdef bint is_pending = LIVE < found.state < GONE
    return {
        "resource": resource,
        "kind": kind_in_slot(found.object.kind) if resource is None else resource.kind,
        "handle": found.object.handle,
        "is_keeper": found.object.kind == KEEPER,
        "reason": Reason(found.reason) if is_pending else None,
        "size": found.size,
        "age": age_of(found.object.stamp) if is_pending else 0.0,
        "points": points,
        "holders": holders,
        "pool": resource.get_pool() if found.state == IN_POOL_QUEUE else None,
    }


cdef list take_points(Findings* found):
    cdef list values = []
    cdef size_t position
    try:
        if found.values.overflowed:
            raise MemoryError
        for position in range(found.values.count):
            values.append(<uintptr_t>found.values.items[position])
    finally:
        vector_clear(&found.values)
        lanes = take_objects(&found.lanes)
    return list(zip(lanes, values))


def tallies(EngineRef engine_ref not None):
    """One moment's totals, (kind, or None for callbacks; dict) pairs, and (lane, dict) pairs."""
    cdef list lanes = engine_ref.lanes()
    cdef Py_ssize_t position, count = KIND_SLOTS + len(lanes)
    cdef Census census
    memset(&census, 0, sizeof(Census))
    try:
        census.tallies = <Tally*>allocate(count * sizeof(Tally))
        census.oldest = <Example*>allocate(count * sizeof(Example))
        add_lanes(&census.lanes, lanes)
        if engine_count(engine_ref.engine, &census):
            with nogil:
                engine_find_oldest(engine_ref.engine, &census)
        by_kind, by_lane = [], []
        for position in range(CALLBACK + 1):
            if position == CALLBACK or is_in_use(census.tallies + position):
                by_kind.append((kind_in_slot(position), tally_as_dict(census.tallies + position)))
        for position in range(len(lanes)):
            by_lane.append((lanes[position], tally_as_dict(census.tallies + KIND_SLOTS + position)))
        return {"live_bytes": census.live_bytes, "held_bytes": census.held_bytes}, by_kind, by_lane
    finally:
        vector_clear(&census.lanes)
        PyMem_Free(census.tallies)
        PyMem_Free(census.oldest)


cdef dict tally_as_dict(Tally* tally):
    return {
        "live": tally.live,
        "pending": tally.pending,
        "pending_bytes": tally.pending_bytes,
        "destroyed": tally.destroyed,
        "destroyed_bytes": tally.destroyed_bytes,
        "waited": tally.destroyed - tally.gpu_wait.counts[0],
        "oldest_age": age_of(tally.oldest) if tally.oldest else 0.0,
        "gpu_wait": histogram_as_pairs(&tally.gpu_wait),
        "latency": histogram_as_pairs(&tally.latency),
    }


cdef tuple histogram_as_pairs(Histogram* histogram):
    """The seconds in the middle of each bucket that is in use, with its count; longest; sum."""
    cdef int position
    cdef list pairs = []
    for position in range(HISTOGRAM_BUCKETS):
        if histogram.counts[position]:
            pairs.append((bucket_middle(position) / 1e9, histogram.counts[position]))
    return pairs, histogram.longest / 1e9, histogram.total / 1e9


def trace_events(EngineRef engine_ref not None):
    """The events in the ring, oldest first, and how many were overwritten."""
    cdef size_t size = engine_ref.engine.trace_capacity * sizeof(TraceEvent)
    cdef TraceEvent* events = <TraceEvent*>allocate(size)
    cdef uint64_t position, count, lost
    try:
        with nogil:
            count = engine_copy_trace(engine_ref.engine, events, &lost)
        found = []
        for position in range(count):
            found.append(<object>events[position])
    finally:
        PyMem_Free(events)
    for event in found:
        event["kind"] = kind_in_slot(event["kind"])
    return found, lost
