# What keeps each object. A view is copied under the lock, and turned into Python objects after it.

cpdef enum Reason:
    FOR_POINT
    FOR_ITS_TURN
    FOR_HOLDERS
    FOR_RECORDING
    FOR_COLLECT
    FOR_ITS_POOL

cdef enum:
    REASONS = 6
    SAMPLES = 5

cdef struct Group:
    Lane* lane
    uint64_t count
    uint64_t size
    uint64_t lowest
    uint64_t highest
    uint64_t kinds[KIND_SLOTS]
    int sample_count
    Record* samples[SAMPLES]

ctypedef void (*Visitor)(Books*, Record*, void*) noexcept nogil


cdef void visit_pending(Books* books, Visitor visit, void* context) noexcept nogil:
    cdef Link* link = books.chunks.next
    cdef Record* record
    cdef size_t position
    while link.item != NULL:
        for position in range((<Chunk*>link.item).touched):
            record = chunk_records(<Chunk*>link.item) + position
            if LIVE < load_flag(&record.state) < GONE:
                visit(books, record, context)
        link = link.next
    link = books.lives.next
    while link.item != NULL:
        record = <Record*>link.item
        if load_flag(&record.state) != LIVE and record.kind != GHOST:
            visit(books, record, context)
        link = link.next


cdef inline double age_of(uint64_t stamp) noexcept nogil:
    return max(<int64_t>(clock_ns() - stamp), 0) / 1e9


def counters(Ledger ledger not None):
    cdef list found = []
    lock()
    cdef Link* link = ledger.books.lanes.next
    while link.item != NULL:
        found.append(<object>(<Lane*>link.item).anchor.target)
        link = link.next
    unlock()
    return found


cdef object kind_in_slot(int slot):
    return KINDS[slot] if slot < CALLBACK else None


cdef Use awaited_point(Books* books, Record* record) noexcept nogil:
    """The next point that a queued record has to wait for. Its lane is NULL if there is none."""
    cdef Life* life = life_of(record)
    cdef uint32_t position = 0 if life == NULL else life.use_count
    if not reached(books, record.lane, record.value):
        return Use(record.lane, record.value)
    while position:
        position -= 1
        if not reached(books, life.uses[position].lane, life.uses[position].value):
            return life.uses[position]
    return Use(NULL, 0)


cdef Reason reason_for(Books* books, Record* record) noexcept nogil:
    cdef uint8_t state = load_flag(&record.state)
    cdef Life* life = life_of(record)
    if state == QUEUED and awaited_point(books, record).lane != NULL:
        return FOR_POINT
    if state == QUEUED and life != NULL and (is_held(life) or life.pins):
        state = PARKED  # As it will be when its turn comes.
    if state == PARKED or state == WITH_POOL:
        return FOR_RECORDING if (<Life*>record).recordings else FOR_HOLDERS
    if state == FOR_OWNER:
        return FOR_COLLECT
    return FOR_ITS_POOL if state == FOR_POOL else FOR_ITS_TURN


cdef struct Grouping:
    Group* groups
    uint64_t before


cdef void add_to_group(Books* books, Record* record, void* context) noexcept nogil:
    cdef Grouping* grouping = <Grouping*>context
    cdef Reason reason = reason_for(books, record)
    cdef Use point = awaited_point(books, record) if reason == FOR_POINT else Use(NULL, 0)
    cdef size_t number = point.lane.group if reason == FOR_POINT else <size_t>reason
    cdef Group* group = grouping.groups + number
    cdef int place = group.sample_count
    cdef uint64_t since = record.stamp
    if reason != FOR_POINT and record.waited > 0:
        since += <uint64_t>record.waited
    if since > grouping.before or group == grouping.groups:
        return
    if not is_counted(record) and books.phase == OPEN:
        return
    group.lowest = point.value if group.count == 0 else min(group.lowest, point.value)
    group.highest = max(group.highest, point.value)
    group.count += 1
    group.size += record.size
    group.kinds[record.kind] += 1
    while place and group.samples[place - 1].stamp > record.stamp:
        if place < SAMPLES:
            group.samples[place] = group.samples[place - 1]
        place -= 1
    if place < SAMPLES:
        group.samples[place] = record
        group.sample_count = min(group.sample_count + 1, <int>SAMPLES)


def survey(Ledger ledger not None, double older_than):
    """The backlog by what it waits for, with the oldest few of each group."""
    cdef Books* books = ledger.books
    cdef list lanes = counters(ledger), entries = [], found = []
    cdef Py_ssize_t position, count = REASONS + len(lanes)
    cdef bytearray space = bytearray(count * (sizeof(Group) + SAMPLES * sizeof(Record)))
    cdef Grouping grouping = Grouping(<Group*><char*>space, NEVER)
    cdef Record* copies = <Record*>(grouping.groups + count)
    cdef Record* record
    cdef Group* group
    cdef int sample
    if older_than:
        grouping.before = clock_ns() - min(<uint64_t>(older_than * 1e9), clock_ns())
    lock()
    for position in range(len(lanes)):
        (<Counter>lanes[position]).lane.group = REASONS + position
    visit_pending(books, add_to_group, &grouping)
    for position in range(count):
        group = grouping.groups + position
        for sample in range(group.sample_count):
            record = group.samples[sample]
            copy_record(copies + position * SAMPLES + sample, record)
            entries.append(entry_of(record))
    for position in range(len(lanes)):
        (<Counter>lanes[position]).lane.group = 0
    unlock()
    entries.reverse()
    for position in range(count):
        group = grouping.groups + position
        if group.count == 0:
            continue
        record = copies + position * SAMPLES
        found.append({
            "reason": Reason(position) if position < REASONS else Reason.FOR_POINT,
            "counter": None if position < REASONS else lanes[position - REASONS],
            "count": group.count,
            "size": group.size,
            "lowest": group.lowest,
            "highest": group.highest,
            "age": age_of(record.stamp),
            "kinds": {
                kind_in_slot(slot): group.kinds[slot]
                for slot in range(CALLBACK + 1) if group.kinds[slot]
            },
            "samples": [
                (entries.pop(), kind_in_slot(record[sample].kind), record[sample].handle)
                for sample in range(group.sample_count)
            ],
        })
    return found


cdef inline void copy_record(Record* copy, Record* record) noexcept nogil:
    # Not the state, which a batch writes without the lock.
    copy.handle, copy.kind = record.handle, record.kind
    copy.stamp, copy.size = record.stamp, record.size


def live_totals(Ledger ledger not None):
    """How many of the user's objects are live, and their bytes."""
    cdef uint64_t count = 0, size = 0
    cdef Record* record
    lock()
    cdef Link* link = ledger.books.lives.next
    while link.item != NULL:
        record = <Record*>link.item
        link = link.next
        if load_flag(&record.state) == LIVE and is_counted(record):
            count += 1
            size += record.size
    unlock()
    return count, size


def examine(Ledger ledger not None, source):
    """All that keeps one object: a Resource, or the handle of a tracked or pending one."""
    cdef Books* books = ledger.books
    cdef Entry entry = own_entry(ledger, source) if isinstance(source, Entry) else None
    cdef list lanes = [], values = [], holders = []
    cdef Handle handle
    cdef Match match
    cdef Record copy
    cdef Record* record
    cdef Link* link
    cdef Reason reason
    cdef uint8_t state
    if entry is None:
        read_handle(source, &handle)
    lock()
    if entry is None:
        match = find(books, handle.value, handle.kind)
        record = <Record*>match.live if match.live != NULL else match.pending
        if record == NULL or match.live_count > 1:
            unlock()
            find_tracked(ledger, handle, "explained")
            raise ValueError(f"{label(handle)} is neither tracked nor pending")
        entry = entry_of(record)
    else:
        record = &entry.life.record
    copy_record(&copy, record)
    state = load_flag(&record.state)
    reason = reason_for(books, record)
    if reason == FOR_POINT:
        lanes.append(<object>record.lane.anchor.target)
        values.append(record.value)
    if entry is not None:
        for position in range(entry.life.use_count):
            lanes.append(<object>entry.life.uses[position].lane.anchor.target)
            values.append(entry.life.uses[position].value)
        link = entry.life.holders.next
        while link.item != NULL:
            holders.append(<object>(<Hold*>link.item).holder.anchor.target)
            link = link.next
        if state == WITH_POOL:
            holders.append(<object>entry.life.pool.ending.anchor.target)
    unlock()
    return {
        "entry": entry,
        "kind": kind_in_slot(copy.kind) if entry is None else entry.kind,
        "handle": copy.handle,
        "is_ghost": copy.kind == GHOST,
        "reason": Reason(reason) if LIVE < state < GONE else None,
        "size": copy.size,
        "age": age_of(copy.stamp) if LIVE < state < GONE else 0.0,
        "points": list(zip(lanes, values)),
        "holders": holders,
        "pool": entry.pool if state == FOR_POOL else None,
    }
