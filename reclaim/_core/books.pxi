# The ledger's data. All of it is guarded by the one lock; see ledger.pyx for the rules.

cdef enum:
    # Slots in the per-kind arrays: first the kinds table in its order, then these.
    SOME_POOL = 124  # A pool whose kind is not known yet.
    CALLBACK = 125
    GHOST = 126  # Destroys nothing: keeps holds or a semaphore until its points are reached.
    BARRIER = 127  # Counts the records of one point that are in the owner lane.
    KIND_SLOTS = 128
    ANY_KIND = -1

    BATCH_SIZE = 256
    SPARE_THREADS = 2
    MAX_THREADS = 1024 + SPARE_THREADS
    SIGHTINGS = 16
    HISTOGRAM_BUCKETS = 180
    NO_SLOT = 0xFFFF

cdef enum State:
    FRESH  # Not in the books yet.
    LIVE
    QUEUED  # In its lane's line.
    PARKED  # Waits for holders or pins.
    FOR_OWNER  # In the owner lane's line.
    FOR_POOL  # In its pool's line.
    WITH_POOL  # Due, and goes when its retired pool does.
    TAKEN  # In a batch.
    DYING  # Its destroy has begun, so the driver may already have reused the handle value.
    GONE
    MARKER  # No object: lets the index find a lane, a pool or a barrier.

cdef enum Fate:
    UNDECIDED
    DESTROYED
    DETACHED

cdef enum Phase:
    OPEN
    CLOSING
    CLOSED

cpdef enum Source:
    NO_SOURCE  # Always reached: NOW and the owner lane.
    HOST
    SEMAPHORE
    QUEUE
    FENCE

cpdef enum Topic:
    PROGRESS = 1  # An awaited counter rose.
    SETTLED = 2  # Records were destroyed, or set aside.
    WORK = 4  # There is something for `collect` to do.
    BACKLOG = 8  # The backlog is no longer empty.
    TROUBLE = 16  # A driver call failed, or the reclaimer is closing.

cdef struct Link:
    Link* previous
    Link* next
    void* item

# Keeps a Python object alive for native code, which can let go of it without the GIL.
cdef struct Anchor:
    PyObject* target
    Anchor* next_released
    size_t users
    bint owns_reference
    bint released

cdef struct Allocator:
    AllocationCallbacks callbacks
    Anchor anchor

cdef struct Record:
    uint64_t handle
    uint64_t value  # With `lane`, the point it waits for.
    uint64_t stamp  # When it was retired, in ns. Unique, so it also gives the order.
    uint64_t size
    Record* next
    Record* chain
    Lane* lane
    Allocator* allocator
    float waited  # From retired to due, in ns. Negative while the point is unreached.
    uint16_t slot  # Its place in its chunk, or NO_SLOT if it heads a Life.
    uint8_t kind
    uint8_t state

cdef struct Use:
    Lane* lane
    uint64_t value

cdef struct Hold:
    Life* holder
    Life* held
    Link in_holds
    Link in_holders

# A record with more to it than one handle and one point.
cdef struct Life:
    Record record
    Anchor anchor
    Link in_lives
    Link in_pool
    Link holds
    Link holders
    Use* uses  # The points still to wait for, one per lane, besides the record's own.
    uint32_t use_count
    uint32_t use_capacity
    uint32_t pins  # Submits and recordings that have yet to give it their point.
    uint32_t recordings
    Pool* pool
    Pool* ends_pool
    Lane* ends_lane  # For a ghost, the lane that it pins.
    Life* next_to_visit
    uint64_t visit
    Fate fate
    bint used
    bint internal  # A semaphore of our own, left out of the statistics.

cdef struct HeapItem:
    uint64_t value
    uint64_t stamp
    Record* record

cdef struct Line:
    Record* first
    Record* last
    HeapItem* heap
    size_t heap_count
    size_t heap_capacity
    bint ignores_values

cdef struct Histogram:
    uint64_t counts[HISTOGRAM_BUCKETS]
    float longest

cdef struct Tally:
    uint64_t live
    uint64_t pending
    uint64_t pending_bytes
    uint64_t destroyed
    uint64_t destroyed_bytes
    uint64_t oldest  # The lowest pending stamp, or 0 if it must be searched for.
    Histogram gpu_wait
    Histogram latency

cdef struct Expected:
    Link in_lane
    uint64_t value

cdef struct Sighting:
    uint64_t value
    uint64_t time

# One counter, and the records that wait for it.
cdef struct Lane:
    Record marker
    Anchor anchor
    Line line
    Source source
    uint64_t completed  # The highest value read.
    uint64_t highest_used
    uint64_t highest_handed
    uint64_t highest_point  # `at` refuses more.
    uint64_t highest_possible  # A reading above this is nonsense.
    uint64_t number
    uint64_t round
    Link in_lanes
    Link in_ready
    Link in_wanted
    Link in_unwatched
    Link expectations  # Unreached, and in order of value.
    Link watches  # What waiters are blocked for, in order of value. Each is on its thread's stack.
    Life* ending  # Its retired semaphore or fence.
    uint32_t awaiters
    uint32_t pins  # Our submits that name its semaphore.
    uint32_t calls
    uint32_t barriers
    uint32_t failed_reads
    uint32_t failed_waits
    bint busy  # One thread at a time runs a lane, which keeps its order.
    bint ended
    bint dropped  # Its Timeline is gone, so `close` need not wait for unused points.
    bint is_own_submit  # Its points may stand for work that no Queue has seen.
    bint all_for_owner
    int sighting_count
    Sighting sightings[SIGHTINGS]
    size_t group
    Tally tally

cdef struct Pool:
    Record marker
    PyObject* entry
    Line line
    Link children
    Link in_due
    Life* ending
    bint ownerless
    bint freeing  # During `close` its own thread and the closer could otherwise both be at it.

cdef struct Chunk:
    Link in_chunks
    Link in_roomy
    Record* vacant
    size_t used
    size_t touched
    size_t capacity
    size_t bytes

cdef struct Batch:
    Link in_batches
    uintptr_t thread
    Lane* lane
    int count
    Record* records[BATCH_SIZE]

cdef struct Listener:
    Link in_listeners
    int descriptor
    int topics
    int rung

cdef struct Countdown:
    Link in_countdowns
    uint64_t stamp
    uint64_t remaining

cpdef enum TraceType:
    OBJECT_EVENT
    BATCH_EVENT
    COUNTER_EVENT
    BYTES_EVENT

cdef struct TraceEvent:
    TraceType type
    int kind
    uint64_t start
    uint64_t due
    uint64_t end
    uint64_t subject
    uint64_t lane
    uint64_t value
    uint64_t size

cdef struct Books:
    Link in_process
    uint64_t device
    void* destroy_commands[KIND_SLOTS]
    CreateSemaphore create_semaphore
    GetCounter get_counter
    WaitSemaphores wait_semaphores
    InfoCommand signal_semaphore
    InfoCommand set_name
    HandleCommand get_fence_status
    WaitForFences wait_for_fences
    QueueSubmit queue_submit
    QueueSubmit queue_submit2

    Phase phase
    uint8_t paused  # No destroy may begin. Batches read it without the lock.
    uintptr_t closer  # The thread that is closing.
    size_t stragglers  # How many more objects it will take from other threads.
    bint forked
    bint lost
    bint forced  # Every point counts as reached.
    bint tagged
    bint thread_safe_allocators
    size_t destroying  # Threads inside a destroy, a free or a callback.
    size_t calls  # Threads inside another Vulkan call of ours.
    uint64_t failures
    int32_t last_failure
    const char* last_failed_command

    Record** index
    size_t index_size
    size_t index_count
    Link chunks
    Link roomy_chunks
    Link lives
    Link lanes
    Link ready  # Lanes that have something due and nobody running them.
    Link wanted  # Lanes whose counter somebody waits for.
    Link unwatched  # Those of them for which no waiter will wake in time.
    Link due_pools
    Link batches
    Link listeners
    Link countdowns
    Anchor* released
    size_t wanted_count
    size_t owner_only_count
    uint64_t outstanding  # Retired and not destroyed, ghosts aside.
    uint64_t pending_bytes
    uint64_t destroyed
    uint64_t last_stamp
    uint64_t last_visit
    uint64_t last_round
    uint64_t steps  # Rises whenever a record moves on.

    bint background
    bint threads_wanted
    bint waking  # A thread is on its way to take the next job.
    bint polling
    bint napping  # A thread will look for ready lanes in a moment, unasked.
    pthread_cond_t work
    int max_watchers
    int watchers
    int idle_threads
    int running_threads
    int thread_count
    uint64_t poll_interval
    uint64_t next_poll
    pthread_t threads[MAX_THREADS]

    TraceEvent* trace
    size_t trace_capacity
    uint64_t trace_count

    Lane now
    Lane owner
    Tally kinds[KIND_SLOTS]


cdef inline void list_init(Link* head) noexcept nogil:
    head.previous = head.next = head
    head.item = NULL


cdef inline void* list_first(Link* head) noexcept nogil:
    return head.next.item


cdef inline bint listed(Link* link) noexcept nogil:
    return link.next != NULL


cdef inline void list_append(Link* head, Link* link, void* item) noexcept nogil:
    link.item = item
    link.previous = head.previous
    link.next = head
    head.previous.next = link
    head.previous = link


cdef inline void list_remove(Link* link) noexcept nogil:
    if listed(link):
        link.previous.next = link.next
        link.next.previous = link.previous
        link.next = NULL


cdef inline void retain(Anchor* anchor) noexcept nogil:
    retain_for(anchor, 1)


cdef inline void retain_for(Anchor* anchor, size_t users) noexcept nogil:
    # Only a caller with the GIL meets an anchor that has no reference yet.
    anchor.users += users
    if not anchor.owns_reference:
        anchor.owns_reference = True
        Py_XINCREF(anchor.target)


cdef inline void release(Books* books, Anchor* anchor) noexcept nogil:
    anchor.users -= 1
    if anchor.users == 0 and not anchor.released:
        anchor.released = True
        anchor.next_released = books.released
        books.released = anchor


cdef inline Life* life_of(Record* record) noexcept nogil:
    return <Life*>record if record.slot == NO_SLOT else NULL


cdef inline bint reached(Books* books, Lane* lane, uint64_t value) noexcept nogil:
    if value <= lane.completed or books.forced:
        return True
    return lane.dropped and books.phase == CLOSING and lane.highest_used <= lane.completed


cdef bint is_inside(Books* books) noexcept nogil:
    """Whether this thread is inside one of our destroys, callbacks or waiters."""
    cdef Link* link = books.batches.next
    while link.item != NULL and (<Batch*>link.item).thread != this_thread():
        link = link.next
    return link.item != NULL or on_waiter_thread


cdef inline bint admit(Books* books, size_t count) noexcept nogil:
    """Whether to take on new objects. A thread that keeps adding must not keep `close` going."""
    if books.phase != CLOSING:
        return books.phase == OPEN
    if books.closer == this_thread() or is_inside(books):
        return True
    if count > books.stragglers:
        return False
    books.stragglers -= count
    return True


cdef inline void ring(Books* books, int topic) noexcept nogil:
    """Wake the Python code that listens for `topic`, without needing the GIL."""
    cdef Link* link = books.listeners.next
    cdef Listener* listener
    while link.item != NULL:
        listener = <Listener*>link.item
        if listener.topics & topic:
            if listener.rung or write(listener.descriptor, b"!", 1) == 1:
                listener.rung |= topic
        link = link.next
