# The engine's data. The lock guards all of it, except what `load_flag` and `load_word` read.
#
# A Link named `in_x` is the struct's node in the list x; any other Link is the head of a list.
# Times are in nanoseconds of the monotonic clock. "A block" is a recording in a `with` statement,
# such as `with queue.commands()`.

cdef uint64_t NEVER = UINT64_MAX

cdef enum:
    # Slots in the per-kind arrays: first the kinds table in its order, then these.
    SOME_POOL = 124  # A pool whose kind is not known yet.
    CALLBACK = 125
    # A keeper is a record with no Vulkan object. It stands in as the holder of other objects, or
    # pins a semaphore, until its own points are reached.
    KEEPER = 126
    # Counts one point's records in the collect queue. See `move_to_collect_queue`.
    ORDER_GUARD = 127
    KIND_SLOTS = 128
    ANY_KIND = -1

    SPARE_THREADS = 2  # Waiters beyond those that may block in the driver. See waiters.pxi.
    MAX_THREADS = 1024 + SPARE_THREADS
    COUNTER_SAMPLES = 16
    HISTOGRAM_BUCKETS = 180
    NO_SLOT = 0xFFFF
    NOT_DUE = -1
    TOPICS = 5

# The slots of the kinds that need special treatment, and two facts about every kind.
# `read_kinds_table` fills it in at import.
cdef struct KindFacts:
    int semaphore
    int fence
    int swapchain
    int command_buffer
    int command_pool
    int descriptor_pool
    int performance_configuration  # Its vkRelease* takes no allocator, and returns a VkResult.
    int pool_of[KIND_SLOTS]  # The kind of pool that it is freed into, or ANY_KIND if none.
    bint host_only[KIND_SLOTS]  # True if the GPU never uses objects of this kind.

cdef KindFacts kinds

# Where a record is. engine.pxi has the diagram. The code relies on this order.
cdef enum State:
    FRESH  # Not in the engine yet.
    LIVE  # Tracked, and not retired.
    QUEUED  # In its lane's queue.
    PARKED  # Retired and in no queue: it waits for its holders or pins to go, or in its outbox.
    IN_COLLECT_QUEUE  # Due, and waits in `Engine.collect_queue`.
    IN_POOL_QUEUE  # Due, and waits in `Pool.queue` to be freed.
    WITH_POOL  # Due, and will be freed by the destroy of its pool, which is retired.
    TAKEN  # In a batch that a thread is about to destroy.
    DYING  # Its destroy has begun, so the driver may already have reused the handle value.
    GONE
    # A marker is no object. It is the entry by which the index finds a lane, pool or order guard.
    LANE_MARKER
    POOL_MARKER
    GUARD_MARKER

# What has become of a tracked object. Its record may live on after that, as a keeper.
cdef enum Outcome:
    UNDECIDED
    DESTROYING_EARLY  # `destroy_early` is calling the driver for it.
    DESTROYED
    DETACHED  # Handed back to the user, who destroys it.

cdef enum Phase:
    OPEN
    CLOSING
    CLOSED

# The progress of the warning about an unrecorded use, which is logged once. See unrecorded.pxi.
cdef enum WarningState:
    NO_WARNING
    WARNING_DUE
    WARNING_OUT

# Where a lane's counter comes from. The code relies on this order.
cpdef enum Source:
    NO_SOURCE  # Every value counts as reached: the lane of NOW, and the collect queue.
    HOST  # A plain number that the user raises.
    SEMAPHORE  # A timeline semaphore that the user signals or submits with.
    QUEUE  # The timeline semaphore of a Queue, which each of its submits signals.
    FENCE  # A VkFence. Value n stands for its nth signal; see `engine_rearm`.

# The events that a wait can ask to be woken for. See notifiers.pxi.
cpdef enum Topic:
    PROGRESS = 1  # Records were destroyed, or moved on to wait for something else.
    WORK = 2  # There is something for `collect` to do.
    BACKLOG = 4  # The first object was retired, or the first thread or task began to wait.
    WANTED = 8  # There is a counter to poll, and no waiter thread to do it.
    TROUBLE = 16  # A driver call failed, a warning is due, or the reclaimer is closing.

# What a wait is for. Diagnosis shows the goals from A_POINT on, which are the user's own waits.
cpdef enum Goal:
    NO_GOAL
    A_TURN_TO_CLOSE  # Only one thread at a time runs `close`.
    A_POINT
    A_DESTROY
    A_DRAIN
    ROOM  # `reserve`: room under `max_pending_bytes`.
    AN_ALLOCATION  # `retry_allocation`: destroys that may let a failed allocation succeed.

# Why an entry point refused a call. A refused call has changed nothing.
cdef enum RefusalCause:
    ACCEPTED
    NOT_USABLE  # The object itself is not live, or the engine is closed.
    OTHER_NOT_USABLE  # The same, for one of the objects in a list that the call was given.
    TOO_LATE  # The engine is closed, or is closing and accepts no more objects.
    ALREADY_KNOWN  # The handle is listed twice, or already has a record.
    POOL_RETIRED
    NO_AFTER  # No `after` was given, and nothing else says when the GPU is done with the object.
    NO_PRESENT_FENCE
    BEYOND_END  # A point lies past the end of its timeline.
    CYCLE  # The hold would make an object hold itself, directly or not.
    AWAITED  # A callback waits for its destroy.
    NOT_HELD
    VIEWED  # A memoryview of the mapped memory is alive.
    NO_MEMORY
    COUNTER_UNAVAILABLE  # The timeline has ended, or the device is lost.

cdef struct Refusal:
    RefusalCause why
    size_t position  # Of the object or point at fault, in its list.

# A node of a circular, doubly linked list. `item` is the struct that contains it, or NULL in the
# head.
cdef struct Link:
    Link* previous
    Link* next
    void* item

# Keeps a Python object alive for native code, which can let go of it without the GIL. See `retain`
# and `release`.
cdef struct PyRef:
    PyObject* target
    PyRef* next_released  # In `Engine.released`.
    size_t users  # How many things in the engine need the object.
    bint owns_reference  # True while the engine holds one Python reference for all those users.
    bint released  # True while it is listed in `Engine.released`.

cdef struct Allocator:
    AllocationCallbacks callbacks
    PyRef ref

# One Vulkan object, callback or keeper.
cdef struct Record:
    uint64_t handle
    uint64_t value  # With `lane`, the point it waits for.
    # The time of its retire. No two are equal, so stamps also give the order of retires.
    uint64_t stamp
    uint64_t size  # In bytes, as the user gave it.
    Record* next  # In its queue.
    Record* next_in_bucket  # In `Engine.index`.
    Lane* lane
    Allocator* allocator
    float waited  # The time from its retire until it was due. NOT_DUE while its point is unreached.
    uint16_t slot  # A bare record's position in its chunk. NO_SLOT marks the record of a Tracked.
    uint8_t kind
    uint8_t state

cdef struct Point:
    Lane* lane
    uint64_t value

# An array of points that someone else owns, such as the `after` of a call.
cdef struct Points:
    Point* items
    size_t count
    bint given  # False if the argument was left out. NOW is given, and has no points.

# At most one point for each lane. See point_sets.pxi.
cdef struct PointSet:
    Point* items
    uint32_t count
    uint32_t capacity

# A growable array of pointers.
cdef struct Vector:
    void** items
    size_t count
    size_t capacity
    bint overflowed  # True once a push has failed for lack of memory.

# Objects that are pinned for the same reason, such as a submit that has no point yet.
cdef struct Pins:
    Link in_engine
    Vector members

# Work that is being recorded and has no point yet: a frame or a block. See recordings.pxi.
cdef struct Recording:
    Link in_engine
    # The pinned objects for which this is the newest open recording that they wait for.
    Link members
    PyRef ref
    # The points of older blocks that have ended. Its members get them when it ends.
    PointSet inherited
    uint64_t stamp  # When it began, on the scale of `Record.stamp`.
    uint8_t is_open
    bint is_block  # True if it is used in a `with` statement.
    # The `after` that it was begun with, if any. Objects that are retired meanwhile wait for these
    # points, and are not pinned.
    Points known
    # For a recording with `known` points: the points given to `end`. It stays in force until these
    # are reached.
    Points last

# A call of `create` that has not returned yet.
cdef struct Creation:
    Link in_engine
    Vector named  # The objects among its arguments, which it has pinned.
    uintptr_t thread

# A pool of `Queue.commands`, with its one command buffer.
cdef struct CommandPool:
    Link in_lane  # Among the busy or the idle, unless a block is recording into it.
    Tracked* tracked
    uint64_t handle
    uint64_t command_buffer
    uint64_t value  # While it is busy, the value that its submit signals.

# Retired objects that only a certain caller may destroy, oldest first. See outboxes.pxi.
cdef struct Outbox:
    Link members
    uint64_t pool  # The handle of their pool, if they have one.

# One edge in the graph of holds: `held` is not destroyed before `holder`.
cdef struct Hold:
    Tracked* holder
    Tracked* held
    Link in_holds  # In `holder.holds`.
    Link in_holders  # In `held.holders`.

# A record that needs more than one handle and one point. Its Python Resource owns it.
cdef struct Tracked:
    Record record
    Chunk* chunk  # The chunk that it was allocated from.
    PyRef ref  # Its Resource, which the engine keeps alive until `finish_tracked`.
    Link in_engine  # In `Engine.live`, then in `Engine.retired`.
    Link in_pool  # In `Pool.children`.
    Link in_outbox  # In `Outbox.members`, once it is retired.
    Link in_recording  # In `Recording.members`, while it waits for an open recording.
    Link holds  # A Hold for each object that it keeps alive. They are dropped when it is destroyed.
    # A Hold for each object that keeps it alive. It stays parked until there are none.
    Link holders
    Link waits  # The waits for its destroy. `set_outcome` wakes and removes them.
    # The points that it must still wait for, besides the one in `record`. `add_use` adds them, and
    # `enqueue_for_next_point` moves them into `record` one at a time.
    PointSet uses
    # How many host uses keep it; see pins.pxi. All open recordings together count as one.
    uint32_t pins
    uint32_t views  # How many of those pins are memoryviews from `Resource.map`.
    # How many of its holders are live, have a memoryview, or are held by such an object. See
    # held_bytes.pxi.
    uint32_t app_kept_holders
    Outcome outcome
    Pool* pool  # For a command buffer or descriptor set, the pool that it is freed into.
    Outbox* outbox  # If set, it is destroyed only by a caller who runs this outbox, or by `close`.
    Pool* ends_pool  # For a retired pool, the Pool whose children go with it. Set by `end_pool`.
    # For a retired semaphore or fence, the lane that reads it, and so ends with it. Set by
    # `claim_lane_of`.
    Lane* ends_lane
    # For the keeper of a submit's GPU-side wait, the lane whose semaphore is waited on. That
    # semaphore stays until the keeper goes. Set by `add_gpu_wait`.
    Lane* pins_lane
    GpuWait* gpu_wait  # For the same keeper, a description of that wait, for diagnosis.
    # Submits that may use it, though no use was recorded. They do not delay it, but are checked for
    # a warning when it is due. See unrecorded.pxi.
    PointSet suspected_uses
    # `Engine.submits_made` when it was tracked. Those submits cannot have used it.
    uint64_t submits_before
    char* mapping  # For device memory, its host address, from the first `Resource.map` on.
    uint64_t allocation_size  # For device memory that `create` allocated, its size. Otherwise 0.
    Tracked* next_to_visit  # The link of the stack in a walk over the graph of holds.
    uint64_t visit  # The number of the last walk that visited it. See `Engine.last_visit`.
    uint8_t used  # True once `add_use` has given it a point, even if that has since been reached.
    uint8_t was_held  # True once it has had a holder, or for a retired pool, a child.
    # True for the keeper that `engine_retire_at_close` makes the holder of all remaining objects.
    uint8_t is_keeper_of_close
    # True if it has a size and, at some time since its retire, has had a holder, pin, pool, outbox
    # or lane that could make it wait for the application. See stuck.pxi.
    uint8_t may_block_on_app
    # True for reclaim's own semaphores and command pools, which statistics leave out.
    uint8_t internal

# One point in the `after` of a submit, which the GPU waits for before it runs that submit.
cdef struct GpuWait:
    Link in_queue
    uint64_t submit_value
    Point point

cdef struct HeapItem:
    uint64_t value
    uint64_t stamp
    Record* record

# A priority queue of records. See queues.pxi.
cdef struct RecordQueue:
    Record* first
    Record* last
    HeapItem* heap
    size_t heap_count
    size_t heap_capacity
    bint ignores_values  # True if it is ordered by stamp alone.

cdef struct Histogram:
    uint64_t counts[HISTOGRAM_BUCKETS]
    double total
    float longest

# The statistics of one kind, or of one lane.
cdef struct Tally:
    uint64_t live
    uint64_t pending
    uint64_t pending_bytes
    uint64_t destroyed
    uint64_t destroyed_bytes
    uint64_t oldest  # The lowest pending stamp, or 0 if it must be searched for.
    Histogram gpu_wait  # From retire until due.
    Histogram latency  # From due until destroyed.

# One call in which a thread or task waits. See waits.pxi.
cdef struct Wait:
    PyObject* wrapper  # Its WaitRef. Borrowed.
    Goal goal
    uintptr_t thread
    uintptr_t loop  # Identifies its event loop. 0 if it blocks its thread.
    uint64_t since  # When it began to sleep.
    Link in_engine
    Notifier* notifier
    int topics  # The Topic bits that it is to be woken for.
    Link in_topic[TOPICS]
    Link in_woken
    Link in_tracked  # In `Tracked.waits`, if it waits for a destroy.
    Lane* lane  # With `value`, the point that it waits for, if any.
    uint64_t value
    uint64_t number  # Waits for the same value are woken in this order, in which they began.
    size_t place  # In its lane's heap, counted from 1. 0 if it is not there.
    WaitLine* line
    Link in_line
    int64_t rank  # Its order among the waits of all lines for its goal. The lowest goes first.
    Reservation* reservation  # The room that it waits for, if its goal is ROOM.

# The waits with one goal on one event loop, or on all blocking threads. See wait_lines.pxi.
cdef struct WaitLine:
    Link in_engine
    Goal goal
    uintptr_t loop
    Link waits  # In order of rank.
    size_t length
    Link* last_woken  # The wait after which `engine_wake_behind` continues.
    # When another line woke this one to see whether its event loop still runs. 0 once it has
    # replied. See reservations.pxi.
    uint64_t asked_at
    uint64_t reply_timeout  # How long it has to reply before other lines may overtake it.

# What one thread or task has reserved, and is waiting to reserve.
cdef struct Account:
    uint64_t granted_bytes
    size_t waiting  # How many of its reservations are waiting for room.
    size_t blocking  # Those of the waiting reservations that block their thread.

cdef struct Reservation:
    Link in_engine
    uint64_t size
    Account* thread
    Account* task  # The same as `thread` outside any task.
    bint is_blocking

# The value for which a waiter thread is blocked in the driver. It is on that thread's stack.
cdef struct Watch:
    Link in_lane
    uint64_t value

cdef struct CounterSample:
    uint64_t value
    uint64_t time

# The engine's side of one timeline: its counter, and the records and waits that need a value of it.
# Its Python LaneRef owns it.
cdef struct Lane:
    Record marker  # Its entry in the index, which has the handle of its semaphore or fence.
    PyRef ref  # Its LaneRef, retained by each record, use and wait that refers to the lane.
    # The retired records whose current point is on this lane, lowest value first. `enqueue` and
    # `queue_records` add them, and `fill_batch` takes them out once the value is reached.
    RecordQueue queue
    Source source
    # The highest value that the counter has been read at. Set by `set_completed`.
    uint64_t completed
    uint64_t advanced_at  # When `completed` last rose.
    # The highest value for which a wait in the driver has reported no loss of the device, which a
    # read of the counter alone may not show. See confirm.pxi.
    uint64_t confirmed
    uint64_t highest_used  # The highest value that a retire, use, recording or submit has named.
    # The highest value made into a Python Point. Atomic, and not under the lock.
    uint64_t highest_issued
    # The highest value that `Timeline.at` accepts. For a queue it is that of the last submit, and
    # for a fence that of its next signal.
    uint64_t highest_point
    # A counter that reads higher than this is a driver fault. It exceeds `highest_point` only
    # during a submit.
    uint64_t highest_possible
    uint64_t number  # Counts from 1 in order of creation, and identifies it in reports and traces.
    # The last round of `read_wanted` that read it, so that a round reads it only once.
    uint64_t round
    # The number of its latest submit, as `Engine.submits_made` counts them. An object that was
    # tracked later cannot be used by that submit. Those of `Queue.commands` are not counted.
    uint64_t last_submit_number
    uint64_t last_submit_value  # The value that that submit signals.
    Link in_lanes  # This and the next four are its nodes in the Engine lists of the same names.
    Link in_queues
    Link in_ready
    Link in_wanted
    Link in_unwatched
    # A heap of the waits for values not yet reached. `wake_waits_up_to` takes them out.
    Vector waits
    Link watches  # A Watch for each waiter thread that is blocked on it, lowest value first.
    Link gpu_waits  # For a queue, the GpuWaits of its submits that are in flight, oldest first.
    # For a queue, the pools of `Queue.commands` whose submits are in flight, lowest value first.
    # `free_finished_pools` moves them to `idle_pools`.
    Link busy_pools
    Link idle_pools  # The pools that the next `Queue.commands` can reuse.
    uint32_t busy_pool_count
    uint32_t idle_pool_count
    Tracked* retired_object  # Its semaphore or fence, from that one's retire until its destroy.
    uint32_t wait_count  # The waits that are under way on it, even those whose value is reached.
    # How many submits need its semaphore: one that is being made to this queue, and those in flight
    # that wait on it.
    uint32_t pins
    uint32_t calls  # How many threads are inside a Vulkan call on its handle.
    uint32_t guards  # How many order guards its points have. See `move_to_collect_queue`.
    uint32_t failed_reads  # How many reads of the counter in a row have failed.
    # How many waits in the driver in a row have failed since the counter last rose.
    uint32_t failed_waits
    bint busy  # True while a thread runs a batch of it. Only one may, so its records go in order.
    # True once its handle may no longer be used, so the counter cannot rise. See `end_lane`.
    bint ended
    # True once its Timeline has been garbage collected. `close` then does not wait for points that
    # were issued and never used.
    bint dropped
    # True if the user submits to it without a Queue, so `close` cannot know all the objects that
    # its work uses.
    bint app_submits_directly
    # True if there was no memory for an order guard. To keep the order, all its records then go
    # through the collect queue.
    bint all_to_collect_queue
    int sample_count
    # When recent values were first read, which is when their records came due. `sample_counter`
    # adds them, for the latency statistics.
    CounterSample samples[COUNTER_SAMPLES]
    Tally tally

# A command pool or descriptor pool of the user's. See pools.pxi.
cdef struct Pool:
    Record marker  # Its entry in the index.
    PyObject* wrapper  # The PoolRef that owns it. Borrowed.
    RecordQueue queue  # Its due children, which wait for a caller that may free them.
    Link children  # The live and retired objects that were allocated from it.
    Link in_due  # In `Engine.due_pools`, while `queue` is not empty.
    Tracked* retired_object  # The pool's own record, from its retire until its destroy.
    bint is_stuck  # Set only during a StuckSearch, if nobody can be expected to free its children.
    bint had_children
    bint cannot_free  # A descriptor pool without VK_DESCRIPTOR_POOL_CREATE_FREE_DESCRIPTOR_SET_BIT.
    # True while a thread frees its children. During `close`, the pool's own thread and the closing
    # thread could otherwise do so at the same time.
    bint freeing

# The header of an allocation that is divided into records. See storage.pxi.
cdef struct Chunk:
    Link in_chunks
    Link in_with_space
    Record* free_list
    size_t used  # How many records are in use.
    size_t touched  # How many records have ever been in use. The rest have never been written to.
    size_t capacity
    size_t bytes

# Chunks of records of one size.
cdef struct Store:
    Link chunks
    Link with_space  # The chunks that are not full.

# Records that one thread destroys in a row, without the lock. It is on that thread's stack, and has
# nothing to do with the batches of vkQueueSubmit.
cdef struct Batch:
    Link in_batches
    uintptr_t thread
    Lane* lane
    int count
    Record* records[BATCH_SIZE]

# Wakes one thread or event loop on behalf of its waits. See notifiers.pxi.
cdef struct Notifier:
    Link in_topic[TOPICS]
    # Its waits, by the topic that they listen for. All of them listen for TROUBLE.
    Link waits[TOPICS]
    Link woken  # The waits that were woken one by one, and that it has yet to pass on.
    int notified_topics  # The topics that were notified since it last passed its waits on.
    bint is_awake  # True if it has been woken since then, so that it need not be woken again.
    int64_t descriptor  # An event loop's pipe, or NO_PIPE for a thread that waits on `condition`.
    Condition condition

# A moment in the order of retires, for a wait that concerns only what was retired before it. See
# watermarks.pxi.
cdef struct Watermark:
    uint64_t stamp
    # The objects not yet destroyed that were retired between the previous watermark and this one.
    uint64_t count

# The position of a walk over all records. The walk releases the lock now and then, so whoever
# removes a chunk or record moves it on; see `step_scans_past`.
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

# All that the core knows about one VkDevice. Its Python EngineRef owns it.
cdef struct Engine:
    Link in_process  # In `all_engines`.
    uint64_t device
    # The vkDestroy* or vkFree* of each kind. NULL if the device lacks it.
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
    # True while no destroy may begin: once closed, or after a device loss until `close` forces
    # them. Batches read it without the lock.
    uint8_t paused
    uintptr_t closer  # The thread that is closing.
    # How many more objects other threads may add during `close`. See `admit`.
    size_t late_allowance
    bint forked  # True in the child of a fork, which must not use the device.
    bint lost  # True once a call has shown that the device is lost.
    bint forced  # True if `close` has said that every point is to count as reached.
    # True once the user has passed in a point of a lane with `app_submits_directly`.
    bint has_direct_submit_points
    # From Config: waiter threads may destroy objects with an allocator.
    bint thread_safe_allocators
    # From Config: a retire with no `after` waits for all that the queues have submitted.
    bint assume_in_use
    bint has_had_block  # True from the first block on. See `uses_recordings`.
    WarningState warning
    Tracked* to_warn_of  # The object that the due warning is about, until Python takes it.
    Pins kept_for_warning  # Objects whose destroy is held back until that warning has been logged.
    size_t destroying  # How many threads are inside a destroy, a free or a callback.
    size_t calls  # How many threads are inside any other Vulkan call that reclaim makes.
    # How many driver calls have failed. `note_result` sets this and the next two.
    uint64_t failures
    int32_t last_failure
    const char* last_failed_command

    # A hash table, by handle, of the live and retired objects and the markers. It is how a second
    # retire of the same handle is caught. See storage.pxi.
    Record** index
    size_t index_size
    size_t index_count
    Store store  # The memory of its bare records.
    Link live  # The tracked objects that are not retired, oldest first. Added by `engine_track`.
    # The retired Tracked records, oldest first, from `park_as_retired` until `finish_tracked`. Bare
    # records are not listed.
    Link retired
    Link lanes  # All lanes that have a LaneRef, in order of number.
    Link queues  # The lanes of Queues.
    # The lanes whose first record's value is reached, and that no thread is running.
    # `update_lane_lists` maintains this list and the next two.
    Link ready
    Link wanted  # The lanes on which a record, a wait or a command pool needs the counter to rise.
    Link unwatched  # The wanted lanes on which no waiter thread is blocked for a low enough value.
    Link due_pools  # The pools that have children to free. Added by `move_to_pool_queue`.
    Link batches  # A Batch for each thread that is destroying objects or running callbacks.
    Link notifiers[TOPICS]  # The notifiers that listen for each topic.
    Link waits  # The user's waits, oldest first, from their first sleep until `engine_end_wait`.
    Link lines  # Every WaitLine. A line is made by its first wait and freed by its last.
    Link reservations  # The reservations that have been granted and not yet released.
    Vector watermarks  # Oldest first. Each is listed for as long as its WatermarkRef lives.
    uint64_t unmarked  # How many outstanding objects were retired after the newest watermark.
    Link recordings  # The open recordings whose points are still to come, oldest first.
    # The recordings that were begun with their points. `drop_finished_recordings` removes them.
    Link known_recordings
    # The highest points that finished blocks have submitted. Later retires with no `after` wait for
    # them.
    PointSet block_work
    Link submits  # The Pins of each submit that is inside vkQueueSubmit now.
    Link creations  # A Creation for each `create` that has not returned yet.
    Link scans  # A Scan for each `visit_pending` that is under way.
    # A stack of the PyRefs that lost their last user. `release` pushes them, and a Python thread
    # pops them with `engine_take_released`.
    PyRef* released
    size_t wait_count  # The length of `waits`, plus the threads in `engine_block_if_few`.
    size_t wanted_count  # The length of `wanted`.
    # How many records in the collect queue only `collect` may run. The others are there just to
    # keep their order.
    size_t collect_only_count
    # True if a `collect` found another thread running the collect queue, and so must be notified if
    # that thread leaves work behind.
    bint collect_queue_missed
    # How many objects and callbacks are retired and not yet destroyed. Keepers do not count.
    uint64_t outstanding
    uint64_t pending_bytes  # The sum of their sizes.
    uint64_t may_block_bytes  # The part of `pending_bytes` whose records have `may_block_on_app`.
    uint64_t held_bytes  # The part of `pending_bytes` that a live holder or a memoryview keeps.
    uint64_t live_bytes  # The sum of the sizes of the user's live objects.
    uint64_t reserved_bytes  # The sum of the sizes in `reservations`.
    # The limit on pending plus reserved bytes, `max_pending_bytes`. NEVER if there is none.
    uint64_t byte_cap
    uint64_t granted_at  # When a reservation was last granted.
    uint64_t destroyed  # How many objects and callbacks have left `outstanding` so far.
    # The time of the last destroy, or rise of a counter that objects wait for.
    uint64_t progressed_at
    uint64_t last_stamp  # The last result of `next_stamp`.
    # Numbers the walks over tracked records, so that no walk has to clear its marks.
    uint64_t last_visit
    uint64_t last_round  # Numbers the rounds of `read_wanted`.
    uint64_t lanes_made  # The source of `Lane.number`.
    uint64_t waits_begun  # The source of `Wait.number` and `Wait.rank`.
    # How many submits the Queues have made, not counting those of `Queue.commands`.
    uint64_t submits_made
    uint64_t scans_begun  # How many times `visit_pending` has walked the whole backlog.
    uint64_t steps  # Rises whenever a record moves on, so that a caller can tell whether any did.

    # True if waiter threads read the counters. Otherwise `collect` and the waits must.
    bint background
    bint threads_wanted  # The waiter threads exit once this is False.
    bint waking  # True while a waiter has been woken or started, and has yet to look for a job.
    bint polling  # True while a waiter has the job of polling the unwatched lanes.
    # True while a waiter sleeps for BURST_SLEEP. It will then look for ready lanes by itself, so a
    # retire need not wake one.
    bint in_burst_sleep
    Condition work  # Idle waiters sleep on this.
    int max_blocked_waiters  # How many may block in the driver at once: `max_waiters` in Config.
    int blocked_waiters  # How many waiters are blocked in the driver now.
    int idle_threads  # How many waiters are asleep on `work`.
    int running_threads  # How many waiters have been started and have not exited.
    int thread_count  # How many waiters have been started and have not been joined.
    uint64_t poll_interval
    uint64_t next_poll  # When a waiter is next to poll the unwatched lanes.
    uint64_t next_stall_check  # Without waiter threads, when `collect` is next to look for stalls.
    Thread threads[MAX_THREADS]

    TraceEvent* trace  # A ring buffer of the latest events, or NULL if tracing is off.
    size_t trace_capacity
    uint64_t trace_count  # How many events were ever written, including those since overwritten.

    Lane now  # The lane of records that have no point to wait for, such as those retired with NOW.
    # A lane with no counter, for due records that must wait for `collect`: see `needs_collect`.
    # `move_to_collect_queue` adds them, and they leave in the order of their retires.
    Lane collect_queue
    Tally tallies[KIND_SLOTS]  # The statistics of each kind.
