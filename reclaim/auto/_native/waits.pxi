# The program's waits for the GPU: each is counted and timed, and tells us what has ended.

def handle_queue_wait_idle(Call call not None):
    cdef QueueBase queue = QUEUES.get(call.first)
    if queue is None:
        return call.hook.run(call.args)
    return idle_wait(call, queue.device, [queue])


def handle_device_wait_idle(Call call not None):
    cdef DeviceBase device = DEVICES.get(call.first)
    if device is None:
        return call.hook.run(call.args)
    return idle_wait(call, device, device.queues)


cdef idle_wait(Call call, DeviceBase device, list waited_for):
    total = count_wait(call)
    if device.deferred_waits is None:
        result = call_with_queues_locked(waited_for, wait_for_idle, (call, waited_for, total, True))
    else:
        result = device.deferred_waits.idle_wait(call, waited_for, total)
    device.run_pending_destroys_if_any()
    return result


cdef count_wait(Call call):
    total = current_site().waits[call.hook.name]
    total.count += 1
    return total


cpdef call_with_queues_locked(list locked, function, tuple args):
    cdef list taken = []
    cdef QueueBase queue
    try:
        for queue in locked:
            # Another thread may submit to such a queue while this one waits for it.
            if not queue.is_internally_synchronized and queue.take_lock():
                taken.append(queue)
        return function(*args)
    finally:
        for queue in taken:
            queue.release()


def wait_for_idle(Call call not None, list waited_for not None, total, bint is_awaited):
    cdef QueueBase queue
    cdef list before = []
    for queue in waited_for:
        before.append((queue, queue.point, list(queue.presents) if queue.presents else ()))
        if queue.binds is not None:
            before.append((queue.binds, queue.binds.point, ()))
    start = perf_counter()
    result = call.hook.run(call.args)
    total.seconds += perf_counter() - start
    if result == VK_SUCCESS:
        for queue, point, presents in before:
            note_idle(queue, point, presents, is_awaited)
        if waited_for:
            (<QueueBase>waited_for[0]).device.retired.prune()
    return result


cpdef note_idle(QueueBase queue, point, presents, bint is_awaited):
    cdef Graph graph = queue.device.graph
    cdef list released = []
    cdef bint paused = pause_gc()
    try:
        queue.completed = max(queue.completed, <uint64_t>point.value)
        queue.device.epoch += 1
        if is_awaited:
            QueueBase.note_awaited(queue, point)
        if queue.point is point:
            if queue.fence is not None and is_awaited:
                FenceBase.note_signalled(queue.fence)
            queue.release_fence(released)
        released = graph.without_other_cause(released)
    finally:
        resume_gc(paused)
    schedule_all(released)
    for record in presents:
        queue.presents.discard(record)
        graph.discard(record)


def handle_wait_for_fences(is_signalled, Call call not None):
    cdef DeviceBase device = DEVICES.get(call.first)
    if device is None:
        return call.hook.run(call.args)
    cdef Py_ssize_t count = call.args[1]
    cdef list fences = submitted_fences(device, <uint64_t*><uintptr_t>address(call.args[2]), count)
    result = run_wait(call, call.args[4])
    if result == VK_SUCCESS:
        if count > 1 and not call.args[3]:  # It waited for any one of them.
            fences = [each for each in fences if is_signalled(each[0])]
        note_fences_signalled(device, fences)
    return result


def handle_get_fence_status(Call call not None):
    cdef DeviceBase device = DEVICES.get(call.first)
    if device is None:
        return call.hook.run(call.args)
    cdef uint64_t handle = address(call.args[1])
    cdef list fences = submitted_fences(device, &handle, 1)
    result = call.hook.run(call.args)
    if result == VK_SUCCESS:
        note_fences_signalled(device, fences)
    return result


def handle_wait_for_semaphores(Call call not None):
    cdef DeviceBase device = DEVICES.get(call.first)
    if device is None:
        return call.hook.run(call.args)
    result = run_wait(call, call.args[2])
    device.epoch += 1
    return result


cdef run_wait(Call call, timeout):
    if not timeout:  # It only asks.
        return call.hook.run(call.args)
    total = count_wait(call)
    start = perf_counter()
    result = call.hook.run(call.args)
    total.seconds += perf_counter() - start
    return result


cdef list submitted_fences(DeviceBase device, uint64_t* handles, Py_ssize_t count):
    """Each with its point, read before the wait, since another thread may then submit it again."""
    cdef dict live = device.live[FENCE]
    cdef list fences = []
    cdef FenceBase fence
    cdef Py_ssize_t index
    for index in range(count if handles != NULL else 0):
        fence = live.get(handles[index])
        if fence is None:
            fence = device.foreign.get((FENCE, handles[index]))
        if fence is not None and fence.point is not None:
            fences.append((fence, fence.queue, fence.point))
    return fences


cdef int note_fences_signalled(DeviceBase device, list fences) except -1:
    cdef FenceBase fence
    cdef QueueBase queue
    device.epoch += 1
    for fence, queue, point in fences:
        QueueBase.note_awaited(queue, point)
        if fence.point is point:
            FenceBase.note_signalled(fence)
    if device.waiting_allocators:
        device.run_pending_destroys()
    return 0
