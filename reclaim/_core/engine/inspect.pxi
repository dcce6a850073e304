# What each retired object is waiting for, for `explain`, the statistics and the stall warning.
# Nothing here holds the lock for long, however large the backlog is.

# What a retired object is waiting for.
cpdef enum Reason:
    FOR_POINT
    FOR_ITS_TURN  # It is due, and only waits for a thread to get to it.
    FOR_HOLDERS
    FOR_RECORDING
    FOR_COLLECT
    FOR_ITS_POOL
    FOR_ITS_OUTBOX

cdef enum:
    REASONS = 7
    EXAMPLES = 5
    TRACE_SLICE = 1024

# A copy of a record, which may be gone by the time it is read.
cdef struct Example:
    uint64_t handle
    uint64_t stamp
    int kind
    Tracked* tracked  # Retained, or NULL.

# The retired objects that wait for the same thing.
cdef struct Group:
    uint64_t count
    uint64_t size
    uint64_t lowest  # With `highest`, the range of the values that they wait for.
    uint64_t highest
    uint64_t by_kind[KIND_SLOTS]
    int example_count
    Example examples[EXAMPLES]  # The oldest.

# The whole backlog, in groups. Filled in by `engine_survey`.
cdef struct Survey:
    Vector lanes  # In the order of their numbers.
    Group* groups  # One for each reason, then one for each lane.
    uint64_t before  # Leave out what was retired, came due or saw progress after this.

cdef struct Amount:
    uint64_t count
    uint64_t size

# A copy of all tallies. Filled in by `engine_count`.
cdef struct Census:
    Vector lanes
    Tally* tallies  # One for each kind slot, then one for each lane.
    Example* oldest  # Likewise.
    uint64_t live_bytes
    uint64_t held_bytes

# All that keeps one object. Filled in by `engine_examine`.
cdef struct Findings:
    Example object
    uint64_t size
    uint8_t state
    Reason reason
    Vector lanes  # With `values`, its points.
    Vector values
    Vector holders

ctypedef void (*Visitor)(Engine*, Record*, void*) noexcept nogil


cdef void visit_pending(Engine* engine, Visitor visit, void* context) noexcept nogil:
    """Call `visit` for each retired record.

    It releases the lock now and then, so it may miss what is retired or destroyed meanwhile.
    """
    cdef Scan scan
    cdef Record* record
    cdef Chunk* chunk
    cdef size_t visited = 0
    cdef uint64_t last_stamp = engine.last_stamp
    scan.next_chunk, scan.position = engine.store.chunks.next, 0
    scan.next_tracked = engine.retired.next
    list_append(&engine.scans, &scan.in_scans, &scan)
    engine.scans_begun += 1
    while scan.next_chunk.item != NULL or scan.next_tracked.item != NULL:
        chunk = <Chunk*>scan.next_chunk.item
        if chunk == NULL:
            record = <Record*>scan.next_tracked.item
            scan.next_tracked = scan.next_tracked.next
        elif scan.position < chunk.touched:
            record = chunk_records(chunk) + scan.position
            scan.position += 1
        else:
            scan.next_chunk, scan.position = scan.next_chunk.next, 0
            continue
        if LIVE < load_flag(&record.state) < GONE and record.kind != KEEPER:
            if record.stamp <= last_stamp:
                visit(engine, record, context)
        visited += 1
        if visited % SCAN_SLICE == 0:
            yield_lock()
    list_remove(&scan.in_scans)


cdef inline void step_scans_past(Engine* engine, Link* leaving) noexcept nogil:
    """Call before a chunk or a tracked record leaves its list."""
    cdef Link* link = engine.scans.next
    cdef Scan* scan
    while link.item != NULL:
        scan = <Scan*>link.item
        link = link.next
        if scan.next_chunk == leaving:
            scan.next_chunk, scan.position = leaving.next, 0
        if scan.next_tracked == leaving:
            scan.next_tracked = leaving.next


cdef Py_ssize_t position_of(Vector* lanes, Lane* lane) noexcept nogil:
    """-1 for a lane that is not listed."""
    cdef size_t middle, low = 0, high = lanes.count
    while low < high:
        middle = (low + high) // 2
        if (<Lane*>lanes.items[middle]).number < lane.number:
            low = middle + 1
        else:
            high = middle
    return low if low < lanes.count and lanes.items[low] == lane else -1


cdef inline Example example_of(Record* record) noexcept nogil:
    return Example(handle=record.handle, stamp=record.stamp, kind=record.kind, tracked=NULL)


cdef Point awaited_point(Engine* engine, Record* record) noexcept nogil:
    """The next point that a record has to wait for. Its lane is NULL if there is none."""
    cdef Tracked* tracked = tracked_of(record)
    cdef uint32_t position = 0 if tracked == NULL else tracked.uses.count
    cdef Point use
    if not reached(engine, record.lane, record.value):
        return Point(lane=record.lane, value=record.value)
    while position:
        position -= 1
        use = tracked.uses.items[position]
        if not reached(engine, use.lane, use.value):
            return use
    return Point(lane=NULL, value=0)


cdef Point point_to_explain(Engine* engine, Record* record) noexcept nogil:
    """`awaited_point`, or else that of the keeper with which `close` holds it."""
    cdef Tracked* tracked = tracked_of(record)
    cdef uint8_t state = load_flag(&record.state)
    cdef Point point = (
        awaited_point(engine, record) if state == QUEUED else Point(lane=NULL, value=0)
    )
    cdef Hold* hold = NULL if tracked == NULL else <Hold*>tracked.holders.previous.item
    if point.lane == NULL and hold != NULL and hold.holder.is_keeper_of_close:
        return awaited_point(engine, &hold.holder.record)
    return point


cdef bint waits_for_a_recording(Tracked* tracked) noexcept nogil:
    """Whether it waits for an open recording, itself or through a keeper that holds it.

    Reports do not show such a keeper, which is left by a dropped hold.
    """
    cdef Hold* hold = <Hold*>list_first(&tracked.holders)
    if hold != NULL and hold.holder.record.kind == KEEPER and listed(&hold.holder.in_recording):
        return True
    return listed(&tracked.in_recording)


cdef Reason reason_for(Engine* engine, Record* record) noexcept nogil:
    cdef uint8_t state = load_flag(&record.state)
    cdef Tracked* tracked = tracked_of(record)
    if point_to_explain(engine, record).lane != NULL:
        return FOR_POINT
    if state == IN_COLLECT_QUEUE:
        return FOR_COLLECT
    if state == IN_POOL_QUEUE:
        return FOR_ITS_POOL
    if tracked == NULL or state not in (QUEUED, PARKED, WITH_POOL):
        return FOR_ITS_TURN
    if tracked.outcome == DESTROYING_EARLY:
        return FOR_ITS_TURN
    if is_held(tracked) or tracked.pins:
        return FOR_RECORDING if waits_for_a_recording(tracked) else FOR_HOLDERS
    if waits_in_outbox(engine, tracked):
        return FOR_ITS_OUTBOX
    return FOR_ITS_TURN if state == QUEUED else FOR_HOLDERS


cdef inline uint64_t waiting_since(Record* record) noexcept nogil:
    """When it came due, or else when it was retired."""
    return record.stamp + <uint64_t>max(record.waited, <float>0)


cdef inline uint64_t recorded_since(Engine* engine, Record* member) noexcept nogil:
    """Since when it has waited for a recording.

    That may be long after its retire, if a holder kept it until the recording began.
    """
    return max(member.stamp, (<Recording*>list_first(&engine.recordings)).stamp)


cdef bint engine_may_be_stalled(Engine* engine, uint64_t before) noexcept nogil:
    """Whether the head of some queue has waited since `before`. It looks at no other record."""
    lock()
    cdef Record* first = queue_first(&engine.collect_queue.queue)
    cdef bint stalled = first != NULL and waiting_since(first) <= before
    cdef Link* link = engine.lanes.next
    cdef Lane* lane
    cdef Recording* recording
    while link.item != NULL and not stalled:
        lane = <Lane*>link.item
        link = link.next
        first = queue_first(&lane.queue)
        if first != NULL and not reached(engine, lane, first.value):
            stalled = max(first.stamp, lane.advanced_at) <= before
    link = engine.due_pools.next
    while link.item != NULL and not stalled:
        stalled = waiting_since(queue_first(&(<Pool*>link.item).queue)) <= before
        link = link.next
    link = engine.recordings.next
    while link.item != NULL and not stalled:
        recording = <Recording*>link.item
        link = link.next
        first = <Record*>list_first(&recording.members)
        stalled = first != NULL and recorded_since(engine, first) <= before
    unlock()
    return stalled


cdef void engine_survey(Engine* engine, Survey* survey) noexcept nogil:
    """Group the backlog by what it waits for. It ends with `engine_end_survey`."""
    lock()
    visit_pending(engine, add_to_group, survey)
    unlock()


cdef void engine_end_survey(Engine* engine, Survey* survey) noexcept nogil:
    cdef size_t position
    lock()
    for position in range(REASONS + survey.lanes.count):
        while survey.groups[position].example_count:
            drop_last_example(engine, survey.groups + position)
    unlock()


cdef void add_to_group(Engine* engine, Record* record, void* context) noexcept nogil:
    cdef Survey* survey = <Survey*>context
    cdef Reason reason = reason_for(engine, record)
    cdef Point point = Point(lane=NULL, value=0)
    cdef Group* group = survey.groups + <int>reason
    cdef uint64_t since = waiting_since(record)
    cdef Py_ssize_t position
    if reason == FOR_POINT:
        point = point_to_explain(engine, record)
        position = position_of(&survey.lanes, point.lane)
        if position < 0:
            return
        group, since = survey.groups + REASONS + position, max(record.stamp, point.lane.advanced_at)
    elif reason == FOR_RECORDING:
        since = recorded_since(engine, record)
    if since > survey.before or not (is_counted(record) or engine.phase != OPEN):
        return
    group.lowest = point.value if group.count == 0 else min(group.lowest, point.value)
    group.highest = max(group.highest, point.value)
    group.count += 1
    group.size += record.size
    group.by_kind[record.kind] += 1
    add_example(engine, group, record)


cdef inline void add_example(Engine* engine, Group* group, Record* record) noexcept nogil:
    if group.example_count == EXAMPLES:
        if group.examples[EXAMPLES - 1].stamp < record.stamp:
            return
        drop_last_example(engine, group)
    cdef int place = group.example_count
    while place and group.examples[place - 1].stamp > record.stamp:
        group.examples[place] = group.examples[place - 1]
        place -= 1
    group.examples[place] = example_of(record)
    group.example_count += 1
    if tracked_of(record) != NULL:
        group.examples[place].tracked = <Tracked*>record
        retain(&(<Tracked*>record).ref)


cdef void drop_last_example(Engine* engine, Group* group) noexcept nogil:
    group.example_count -= 1
    if group.examples[group.example_count].tracked != NULL:
        release(engine, &group.examples[group.example_count].tracked.ref)


cdef bint engine_count(Engine* engine, Census* census) noexcept nogil:
    """Copy the tallies. Returns whether one of them has lost track of its oldest record."""
    cdef bint unknown = False
    cdef Tally* tally
    cdef size_t position
    lock()
    census.live_bytes, census.held_bytes = engine.live_bytes, engine.held_bytes
    for position in range(KIND_SLOTS + census.lanes.count):
        tally = tally_at(engine, census, position)
        if is_in_use(tally):
            census.tallies[position] = tally[0]
            unknown |= tally.pending > 0 and tally.oldest == 0
    unlock()
    return unknown


cdef inline Tally* tally_at(Engine* engine, Census* census, size_t position) noexcept nogil:
    if position < KIND_SLOTS:
        return engine.tallies + position
    return &(<Lane*>census.lanes.items[position - KIND_SLOTS]).tally


cdef void engine_find_oldest(Engine* engine, Census* census) noexcept nogil:
    """Complete the copies, and let the engine's tallies remember what is still pending."""
    cdef Example* oldest
    cdef Record* record
    cdef Tally* tally
    cdef size_t position
    lock()
    visit_pending(engine, note_if_oldest, census)
    for position in range(KIND_SLOTS + census.lanes.count):
        oldest, tally = census.oldest + position, tally_at(engine, census, position)
        census.tallies[position].oldest = census.tallies[position].oldest or oldest.stamp
        record = find(engine, oldest.handle, oldest.kind).pending if oldest.stamp else NULL
        if record != NULL and record.stamp == oldest.stamp and tally.oldest == 0:
            if position < KIND_SLOTS or tally == &record.lane.tally:
                tally.oldest = oldest.stamp
    unlock()


cdef void note_if_oldest(Engine* _engine, Record* record, void* context) noexcept nogil:
    cdef Census* census = <Census*>context
    cdef Py_ssize_t lane = position_of(&census.lanes, record.lane)
    if is_counted(record):
        keep_older(census.oldest + record.kind, record)
        if lane >= 0:
            keep_older(census.oldest + KIND_SLOTS + lane, record)


cdef inline void keep_older(Example* oldest, Record* record) noexcept nogil:
    if oldest.stamp == 0 or record.stamp < oldest.stamp:
        oldest[0] = example_of(record)


cdef Amount engine_live_amount(Engine* engine) noexcept nogil:
    lock()
    cdef Amount live = Amount(count=0, size=engine.live_bytes)
    for slot in range(KIND_SLOTS):
        live.count += engine.tallies[slot].live
    unlock()
    return live


cdef bint engine_examine(
    Engine* engine, Tracked* tracked, size_t most_holders, Findings* found
) noexcept nogil:
    """All that keeps `tracked`; or without it, the bare record that `found.object` names."""
    cdef Record* record = <Record*>tracked
    cdef Link* link
    cdef size_t position
    lock()
    if tracked == NULL:
        record = find(engine, found.object.handle, found.object.kind).pending
    if record != NULL:
        found.object, found.size = example_of(record), record.size
        found.state, found.reason = load_flag(&record.state), reason_for(engine, record)
        if found.state == QUEUED:
            note_point(found, Point(lane=record.lane, value=record.value))
    if tracked != NULL:
        for position in range(tracked.uses.count):
            note_point(found, tracked.uses.items[position])
        link = tracked.holders.next
        while link.item != NULL and found.holders.count < most_holders:
            push_reference(&found.holders, &(<Hold*>link.item).holder.ref)
            link = link.next
        if found.state == WITH_POOL:
            push_reference(&found.holders, &tracked.pool.retired_object.ref)
    unlock()
    return record != NULL


cdef void engine_next_gpu_waits(Lane* queue, Findings* found) noexcept nogil:
    """The points in the `after` of the queue's oldest submit that has not been seen complete."""
    lock()
    cdef Link* link = queue.gpu_waits.next
    cdef GpuWait* wait
    while link.item != NULL and (<GpuWait*>link.item).submit_value <= queue.completed + 1:
        wait = <GpuWait*>link.item
        link = link.next
        if queue.completed < wait.submit_value <= queue.highest_point:
            note_point(found, wait.point)
    unlock()


cdef void note_point(Findings* found, Point point) noexcept nogil:
    if point.lane.source != NO_SOURCE:  # The engine's own lanes have no Python object.
        push_reference(&found.lanes, &point.lane.ref)
        vector_push(&found.values, <void*><uintptr_t>point.value)


cdef uint64_t engine_copy_trace(Engine* engine, TraceEvent* events, uint64_t* lost) noexcept nogil:
    """Copy the ring, oldest first. Returns how many events there are, besides those `lost`."""
    lock()
    cdef uint64_t end = engine.trace_count, count = 0, position = 0
    while True:
        if engine.trace_count - position > engine.trace_capacity:  # It is overwritten.
            position = engine.trace_count - engine.trace_capacity
        if position >= end:
            break
        events[count] = engine.trace[position % engine.trace_capacity]
        position, count = position + 1, count + 1
        if count % TRACE_SLICE == 0:
            yield_lock()
    unlock()
    lost[0] = end - count
    return count
