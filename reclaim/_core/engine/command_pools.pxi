# The command pools behind `Queue.commands`. Each has one command buffer, and serves one block at a
# time, so that it needs no lock and belongs to no thread.
#
# Each pool is tracked as an internal object. It is busy from its block's submit until the queue's
# counter has been read at that value. Then it becomes idle, or is retired if enough pools are idle.

cdef enum:
    MOST_IDLE_POOLS = 16  # For each queue.


cdef PyObject* engine_take_command_pool(Lane* lane, bint* has_busy) noexcept nogil:
    """Take an idle pool, and return a new reference to its Resource. NULL if there is none."""
    cdef PyObject* resource = NULL
    cdef CommandPool* pool
    lock()
    has_busy[0] = lane.busy_pool_count > 0
    if lane.idle_pool_count:
        pool = <CommandPool*>lane.idle_pools.previous.item
        list_remove(&pool.in_lane)
        lane.idle_pool_count -= 1
        resource = pool.tracked.ref.target
        Py_XINCREF(resource)
    unlock()
    return resource


cdef void engine_discard_commands(Engine* engine, Lane* lane, CommandPool* pool) noexcept nogil:
    lock()
    if engine.phase == OPEN:
        make_pool_idle(engine, lane, pool)
        update_lane_lists(engine, lane)
        wake_waiter(engine)
    unlock()


cdef void make_pool_busy(
    Engine* engine, Lane* lane, CommandPool* pool, uint64_t value
) noexcept nogil:
    """Call at the submit, which keeps the busy ones in order of value."""
    if engine.phase != OPEN:
        return
    pool.value = value
    retain(&lane.ref)
    list_append(&lane.busy_pools, &pool.in_lane, pool)
    lane.busy_pool_count += 1
    free_finished_pools(engine, lane)  # Another thread may have read the value already.
    update_lane_lists(engine, lane)


cdef void make_pool_idle(Engine* engine, Lane* lane, CommandPool* pool) noexcept nogil:
    if lane.idle_pool_count == MOST_IDLE_POOLS:
        begin_pending(engine, pool.tracked)
    else:
        list_append(&lane.idle_pools, &pool.in_lane, pool)
        lane.idle_pool_count += 1


cdef inline CommandPool* first_busy_pool(Lane* lane) noexcept nogil:
    return <CommandPool*>list_first(&lane.busy_pools)


cdef CommandPool* take_first_busy_pool(Engine* engine, Lane* lane) noexcept nogil:
    cdef CommandPool* pool = first_busy_pool(lane)
    list_remove(&pool.in_lane)
    lane.busy_pool_count -= 1
    release(engine, &lane.ref)
    return pool


cdef inline void free_finished_pools(Engine* engine, Lane* lane) noexcept nogil:
    while lane.busy_pool_count and first_busy_pool(lane).value <= lane.completed:
        make_pool_idle(engine, lane, take_first_busy_pool(engine, lane))


cdef inline uint64_t value_wanted_by_pools(Lane* lane) noexcept nogil:
    """The value that frees the next busy pool, if there are too many pools.

    Otherwise 0: reading the counter is worth a waiter thread only if a pool could be retired.
    """
    if lane.busy_pool_count and lane.busy_pool_count + lane.idle_pool_count > MOST_IDLE_POOLS:
        return first_busy_pool(lane).value
    return 0


cdef void forget_command_pools(Engine* engine, Lane* lane) noexcept nogil:
    """Empty the lane's lists of pools. `close` retires them with all other live objects."""
    while lane.busy_pool_count:
        take_first_busy_pool(engine, lane)
    list_init(&lane.idle_pools)
    lane.idle_pool_count = 0


cdef int32_t create_command_pool(
    Engine* engine, uint32_t family, CommandPool* pool, const char** command
) noexcept nogil:
    """Called without the lock. If it fails, nothing is left, and `command` names the call."""
    cdef CommandPoolCreateInfo info = CommandPoolCreateInfo(
        type=COMMAND_POOL_CREATE_INFO, next=NULL, flags=TRANSIENT_POOL, family=family
    )
    cdef DestroyCommand destroy = <DestroyCommand>engine.destroy_commands[kinds.command_pool]
    command[0] = "vkCreateCommandPool"
    cdef int32_t result = engine.create_command_pool(engine.device, &info, NULL, &pool.handle)
    if result != VK_SUCCESS:
        return result
    cdef CommandBufferAllocateInfo one = CommandBufferAllocateInfo(
        type=COMMAND_BUFFER_ALLOCATE_INFO, next=NULL, pool=pool.handle, level=PRIMARY_LEVEL, count=1
    )
    command[0] = "vkAllocateCommandBuffers"
    result = engine.allocate_command_buffers(engine.device, &one, &pool.command_buffer)
    if result != VK_SUCCESS:
        destroy(engine.device, pool.handle, NULL)
    return result


cdef int32_t begin_commands(Engine* engine, CommandPool* pool, const char** command) noexcept nogil:
    """Called without the lock. If it fails, `command` names the call."""
    cdef CommandBufferBeginInfo info = CommandBufferBeginInfo(
        type=COMMAND_BUFFER_BEGIN_INFO, next=NULL, flags=ONE_TIME_SUBMIT, inheritance=NULL
    )
    command[0] = "vkResetCommandPool"
    cdef int32_t result = engine.reset_command_pool(engine.device, pool.handle, 0)
    if result != VK_SUCCESS:
        return result
    command[0] = "vkBeginCommandBuffer"
    return engine.begin_command_buffer(pool.command_buffer, &info)
