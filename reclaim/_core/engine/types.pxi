# The engine's data. The lock guards all of it, but for what `load_flag` and `load_word` read.

cdef uint64_t NEVER = UINT64_MAX

cdef enum:
    # Slots in the per-kind arrays: first the kinds table in its order, then these.
    SOME_POOL = 124  # A pool whose kind is not known yet.
    CALLBACK = 125
    KEEPER = 126  # Destroys nothing: keeps holds or a semaphore until its points are reached.
    ORDER_GUARD = 127  # Counts the records of one point that are in the collect queue.
    KIND_SLOTS = 128
    ANY_KIND = -1

    SPARE_THREADS = 2
    MAX_THREADS = 1024 + SPARE_THREADS
    COUNTER_SAMPLES = 16
    HISTOGRAM_BUCKETS = 180
    NO_SLOT = 0xFFFF
    NOT_DUE = -1
    TOPICS = 5

# What the engine must know of the kinds. The binding layer fills it in at import.
cdef struct KindFacts:
    int semaphore
    int fence
    int swapchain
    int command_buffer
    int command_pool
    int descriptor_pool
    int performance_configuration  # Its destroy takes no allocator, and has a result.
    int pool_of[KIND_SLOTS]  # ANY_KIND if it has no pool.
    bint host_only[KIND_SLOTS]

cdef KindFacts kinds

cdef enum State:
    FRESH  # Not in the engine yet.
    LIVE
    QUEUED  # In its lane's queue.
    PARKED  # In no queue: waits for holders or pins, or in its outbox.
    IN_COLLECT_QUEUE  # In the collect queue's queue.
    IN_POOL_QUEUE  # In its pool's queue.
    WITH_POOL  # Due, and goes when its retired pool does.
    TAKEN  # In a batch.
    DYING  # Its destroy has begun, so the driver may already have reused the handle value.
    GONE
    # No objects: these let the index find a lane, a pool or a barrier by its key.
    LANE_MARKER
    POOL_MARKER
    GUARD_MARKER

cdef enum Outcome:
    UNDECIDED
    DESTROYING_EARLY  # `destroy_early` is in the driver with it.
    DESTROYED
    DETACHED

cdef enum Phase:
    OPEN
    CLOSING
    CLOSED

# How far the one warning of an unrecorded use has got.
cdef enum WarningState:
    NO_WARNING
    WARNING_DUE
    WARNING_OUT

cpdef enum Source:
    NO_SOURCE  # Always reached: NOW and the collect queue.
    HOST
    SEMAPHORE
    QUEUE
    FENCE

cpdef enum Topic:
    PROGRESS = 1  # Records were destroyed, or set aside.
    WORK = 2  # There is something for `collect` to do.
    BACKLOG = 4  # The first object was retired, or the first thread or task began to wait.
    WANTED = 8  # There is a counter to poll, and no waiter thread to do it.
    TROUBLE = 16  # A driver call failed, or the reclaimer is closing.

# What a wait is for. From A_POINT on, it is one of the user's, which diagnosis shows.
cpdef enum Goal:
    NO_GOAL
    A_TURN_TO_CLOSE
    A_POINT
    A_DESTROY
    A_DRAIN
    ROOM
    AN_ALLOCATION

# Why an entry point refused. It has then changed nothing.
cdef enum RefusalCause:
    ACCEPTED
    NOT_USABLE  # The object itself is not live, or the engine is closed.
    OTHER_NOT_USABLE  # The same, of one in a list.
    TOO_LATE  # The engine is closed, or is closing and takes no more.
    ALREADY_KNOWN
    POOL_RETIRED
    NO_AFTER
    NO_PRESENT_FENCE
    BEYOND_END  # A point lies past the end of its timeline.
    CYCLE
    AWAITED  # A callback waits for its destroy.
    NOT_HELD
    VIEWED  # A view of the mapped memory is alive.
    NO_MEMORY
    COUNTER_UNAVAILABLE  # The timeline has ended, or the device is lost.

cdef struct Refusal:
    RefusalCause why
    size_t position  # Of the object or point at fault, in its list.

cdef struct Link:
    Link* previous
    Link* next
    void* item

# Keeps a Python object alive for native code, which can let go of it without the GIL.
cdef struct PyRef:
    PyObject* target
    PyRef* next_released
    size_t users
    bint owns_reference
    bint released

cdef struct Allocator:
    AllocationCallbacks callbacks
    PyRef ref

cdef struct Record:
    uint64_t handle
    uint64_t value  # With `lane`, the point it waits for.
    uint64_t stamp  # When it was retired, in ns. Unique, so it also gives the order.
    uint64_t size
    Record* next  # In its queue.
    Record* next_in_bucket  # In its bucket of the index.
    Lane* lane
    Allocator* allocator
    float waited  # From retired to due, in ns. NOT_DUE while the point is unreached.
    uint16_t slot  # Its place in its chunk, or NO_SLOT if it heads a Tracked.
    uint8_t kind
    uint8_t state

cdef struct Point:
    Lane* lane
    uint64_t value

# The `after` of a call.
cdef struct Points:
    Point* items
    size_t count
    bint given  # False if it was left out.

cdef struct PointSet:
    Point* items
    uint32_t count
    uint32_t capacity

# A list that grows. If it cannot, it notes that.
cdef struct Vector:
    void** items
    size_t count
    size_t capacity
    bint overflowed

# Objects that are pinned for one reason, such as the point of a submit under way.
cdef struct Pins:
    Link in_engine
    Vector members

cdef struct Recording:
    Link in_engine
    Link members  # The pinned objects of which this is the newest recording that is still open.
    PyRef ref
    PointSet inherited  # The work of older blocks that have ended, for its members.
    uint64_t stamp  # When it began, on the scale of `Record.stamp`.
    uint8_t is_open
    bint is_block
    Points known  # If given, members wait for these and are not pinned.
    Points last  # Such a recording lasts beyond its end, until these are reached.

# A `create` under way.
cdef struct Creation:
    Link in_engine
    Vector named  # The objects that it has pinned.
    uintptr_t thread

# A pool of `Queue.commands`, with its one command buffer.
cdef struct CommandPool:
    Link in_lane  # Among the busy or the idle, unless a block is recording into it.
    Tracked* tracked
    uint64_t handle
    uint64_t command_buffer
    uint64_t value  # Of the submit that it is busy with.

# Due objects that only a certain caller may destroy, oldest first.
cdef struct Outbox:
    Link members
    uint64_t pool  # The handle of their pool, if they have one.

cdef struct Hold:
    Tracked* holder
    Tracked* held
    Link in_holds
    Link in_holders

# A record with more to it than one handle and one point.
cdef struct Tracked:
    Record record
    Chunk* chunk
    PyRef ref
    Link in_engine  # Among the live or the retired.
    Link in_pool
    Link in_outbox
    Link in_recording
    Link holds
    Link holders
    Link waits  # For its destroy.
    PointSet uses  # The points still to wait for, besides the record's own.
    uint32_t pins  # See pins.pxi. All open recordings together count as one.
    uint32_t views  # Those of its pins that are views of mapped memory.
    uint32_t live_holders  # Its holders that are live, or that a live holder or a view keeps.
    Outcome outcome
    Pool* pool  # That it is freed into.
    Outbox* outbox
    Pool* ends_pool  # If it is a pool with children.
    Lane* ends_lane  # If it is a semaphore or fence that a lane watches.
    Lane* pins_lane  # If it is a keeper for a submit that waits on that lane's semaphore.
    GpuWait* gpu_wait  # Of such a keeper, for diagnosis.
    PointSet suspected_uses  # Submits that may use it, though nobody said so. Checked when due.
    uint64_t submits_before  # How many the engine had made at its `track`.
    char* mapping  # Of memory that has had a view.
    uint64_t allocation_size  # Of memory that `create` allocated, or else 0.
    Tracked* next_to_visit
    uint64_t visit
    uint8_t used  # It has had a point.
    uint8_t was_held
    uint8_t is_keeper_of_close
    uint8_t may_block_on_app  # Since it was retired, it has needed more than the GPU and time.
    uint8_t internal  # A semaphore or command pool of our own, left out of the statistics.

# One point in the `after` of a submit.
cdef struct GpuWait:
    Link in_queue
    uint64_t submit_value
    Point point

cdef struct HeapItem:
    uint64_t value
    uint64_t stamp
    Record* record

cdef struct RecordQueue:
    Record* first
    Record* last
    HeapItem* heap
    size_t heap_count
    size_t heap_capacity
    bint ignores_values

cdef struct Histogram:
    uint64_t counts[HISTOGRAM_BUCKETS]
    double total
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

# One thread's or task's wait.
cdef struct Wait:
    PyObject* wrapper
    Goal goal
    uintptr_t thread
    uintptr_t loop  # Identifies its event loop. 0 if it blocks its thread.
    uint64_t since  # When it began to sleep.
    Link in_engine
    Notifier* notifier
    int topics  # That it listens for.
    Link in_topic[TOPICS]
    Link in_woken
    Link in_tracked
    Lane* lane
    uint64_t value
    uint64_t number  # Those for one value fire in the order in which they began.
    size_t place  # In its lane's heap, counted from 1. 0 if it is not there.
    WaitLine* line
    Link in_line
    int64_t rank  # The lowest goes first, among all lines for its goal.
    Reservation* reservation  # That it is in line for.

# The waits for one goal of one event loop, or of all blocking threads. See wait_lines.pxi.
cdef struct WaitLine:
    Link in_engine
    Goal goal
    uintptr_t loop
    Link waits  # In order of rank.
    size_t length
    Link* last_woken  # Where `engine_wake_behind` goes on.
    uint64_t asked_at  # When another line asked for a sign of life that has not come, or 0.
    uint64_t reply_timeout  # How long that may take.

# What one thread or task has reserved, and is waiting to reserve.
cdef struct Account:
    uint64_t granted_bytes
    size_t waiting
    size_t blocking  # Those of the waiting reservations that block their thread.

cdef struct Reservation:
    Link in_engine
    uint64_t size
    Account* thread
    Account* task  # The same as `thread` outside any task.
    bint is_blocking

# The value that a waiter thread is blocked for. It is on that thread's stack.
cdef struct Watch:
    Link in_lane
    uint64_t value

cdef struct CounterSample:
    uint64_t value
    uint64_t time

# One counter, and the records that wait for it.
cdef struct Lane:
    Record marker
    PyRef ref
    RecordQueue queue
    Source source
    uint64_t completed  # The highest value read.
    uint64_t advanced_at  # When that last rose.
    uint64_t confirmed  # The highest value whose work is known not to have lost the device.
    uint64_t highest_used  # By a retire, a use or a submit.
    uint64_t highest_issued  # Out as a Point. Atomic, and not under the lock.
    uint64_t highest_point  # `at` refuses more.
    uint64_t highest_possible  # A reading above this is nonsense.
    uint64_t number
    uint64_t round  # The last round of reads that took it.
    uint64_t last_submit  # The number of its latest outside `commands`, among all of the engine.
    uint64_t last_submit_value
    Link in_lanes
    Link in_queues
    Link in_ready
    Link in_wanted
    Link in_unwatched
    Vector waits  # The unreached ones, as a heap.
    Link watches  # In order of value.
    Link gpu_waits  # Of a queue's submits that are in flight, oldest first.
    Link busy_pools  # A queue's command pools, in order of value.
    Link idle_pools
    uint32_t busy_pool_count
    uint32_t idle_pool_count
    Tracked* ending  # Its retired semaphore or fence.
    uint32_t awaiters  # Waits under way, reached or not.
    uint32_t pins  # Our submits that name its semaphore.
    uint32_t calls  # Threads inside a Vulkan call on its handle.
    uint32_t guards
    uint32_t failed_reads
    uint32_t failed_waits
    bint busy  # One thread at a time runs a lane, which keeps its order.
    bint ended
    bint dropped  # Its Timeline is gone, so `close` need not wait for unused points.
    # The user submits to it directly, so `close` cannot know all its uses.
    bint app_submits_directly
    bint all_to_collect_queue  # A barrier found no memory, so the collect queue takes everything.
    int sample_count
    CounterSample samples[COUNTER_SAMPLES]
    Tally tally

cdef struct Pool:
    Record marker
    PyObject* wrapper
    RecordQueue queue
    Link children
    Link in_due
    Tracked* ending
    bint is_stuck
    bint had_children
    bint cannot_free  # A descriptor pool that was made without the flag for it.
    bint freeing  # During `close` its own thread and the closer could otherwise both be at it.

cdef struct Chunk:
    Link in_chunks
    Link in_with_space
    Record* free_list
    size_t used
    size_t touched
    size_t capacity
    size_t bytes

# Chunks of records of one size.
cdef struct Store:
    Link chunks
    Link with_space

cdef struct Batch:
    Link in_batches
    uintptr_t thread
    Lane* lane
    int count
    Record* records[BATCH_SIZE]

# Wakes one thread or event loop, when one of its topics is rung or one of its waits fires.
cdef struct Notifier:
    Link in_topic[TOPICS]
    Link waits[TOPICS]  # That listen for each topic. All its waits listen for TROUBLE.
    Link woken
    int notified_topics
    bint is_awake
    int64_t descriptor  # An event loop's pipe, or NO_PIPE for a thread that waits on `condition`.
    Condition condition

# Counts down the objects that were retired up to `stamp`, and after the watermark before it.
cdef struct Watermark:
    uint64_t stamp
    uint64_t count

# Where a walk over all records has got to. It gives up the lock on the way.
cdef struct Scan:
    Link in_scans
    Link* next_chunk
    size_t position  # In that chunk.
    Link* next_tracked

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

cdef struct Engine:
    Link in_process
    uint64_t device
    void* destroy_commands[KIND_SLOTS]
    CreateCommand create_semaphore
    GetCounter get_counter
    WaitSemaphores wait_semaphores
    InfoCommand signal_semaphore
    InfoCommand set_name
    HandleCommand get_fence_status
    WaitForFences wait_for_fences
    QueueSubmit queue_submit
    QueueSubmit queue_submit2
    CreateCommand create_command_pool
    AllocateCommand allocate_command_buffers
    ResetCommandPool reset_command_pool
    InfoCommand begin_command_buffer
    EndCommandBuffer end_command_buffer
    MapMemory map_memory
    UnmapMemory unmap_memory

    Phase phase
    uint8_t paused  # No destroy may begin. Batches read it without the lock.
    uintptr_t closer  # The thread that is closing.
    size_t late_allowance  # How many more objects it will take from other threads.
    bint forked
    bint lost
    bint forced  # Every point counts as reached.
    bint has_direct_submit_points  # The user has given a point that no Queue gave out.
    bint thread_safe_allocators
    bint assume_in_use
    bint has_had_block
    WarningState warning
    Tracked* to_warn_of
    Pins kept_for_warning
    size_t destroying  # Threads inside a destroy, a free or a callback.
    size_t calls  # Threads inside another Vulkan call of ours.
    uint64_t failures
    int32_t last_failure
    const char* last_failed_command

    Record** index
    size_t index_size
    size_t index_count
    Store store  # Of its bare records.
    Link live
    Link retired  # The tracked ones, oldest first.
    Link lanes
    Link queues  # The lanes of Queues.
    Link ready  # Lanes that have something due and nobody running them.
    Link wanted  # Lanes whose counter somebody waits for.
    Link unwatched  # Those of them for which no waiter will wake in time.
    Link due_pools
    Link batches
    Link notifiers[TOPICS]
    Link waits  # The user's that have begun to sleep, oldest first.
    Link lines
    Link reservations  # The granted ones.
    Vector watermarks  # Oldest first.
    uint64_t unmarked  # Outstanding, and retired after the last of those.
    Link recordings  # The open ones, whose points are still to come. Oldest first.
    Link known_recordings  # Those that were begun with their points.
    PointSet block_work  # What the blocks that have ended had submitted.
    Link submits  # Those under way.
    Link creations  # Likewise.
    Link scans
    PyRef* released
    size_t wait_count  # With the threads in `engine_block_if_few`, which are not listed.
    size_t wanted_count
    size_t collect_only_count
    bint collect_queue_missed  # A `collect` found it busy, and must hear of what is left.
    uint64_t outstanding  # Retired and not destroyed, keepers aside.
    uint64_t pending_bytes
    uint64_t may_block_bytes  # Those of them that may stick.
    uint64_t held_bytes  # Those of them that a live holder or a view keeps.
    uint64_t live_bytes
    uint64_t reserved_bytes
    uint64_t byte_cap  # For pending and reserved bytes together, or NEVER.
    uint64_t granted_at  # When room was last granted.
    uint64_t destroyed
    uint64_t progressed_at  # The last destroy, or rise of a counter that objects wait for.
    uint64_t last_stamp
    uint64_t last_visit
    uint64_t last_round
    uint64_t lanes_made
    uint64_t waits_begun
    uint64_t submits_made
    uint64_t scans_begun
    uint64_t steps  # Rises whenever a record moves on.

    bint background
    bint threads_wanted
    bint waking  # A thread is on its way to take the next job.
    bint polling
    bint in_burst_sleep  # A thread will look for ready lanes in a moment, unasked.
    Condition work
    int max_watchers
    int watchers
    int idle_threads
    int running_threads
    int thread_count
    uint64_t poll_interval
    uint64_t next_poll
    uint64_t next_stall_check  # Without threads.
    Thread threads[MAX_THREADS]

    TraceEvent* trace
    size_t trace_capacity
    uint64_t trace_count

    Lane now
    Lane collect_queue
    Tally tallies[KIND_SLOTS]
