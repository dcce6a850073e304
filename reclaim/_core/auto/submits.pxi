# vkQueueSubmit and vkQueueSubmit2: the program's batches, and a signal of the queue's timeline.

cdef object COMMAND_BUFFER = Kind.COMMAND_BUFFER


cdef class QueueBase:
    cdef readonly DeviceBase device
    cdef readonly object engine, point
    cdef public object fence_keeper
    cdef public uint64_t fence
    cdef object timeline, acquire, release, value
    cdef uint64_t last_value

    def __init__(self, DeviceBase device not None, engine, handle):
        self.device, self.engine, self.value = device, engine, address(handle)
        self.timeline, self.point = engine.timeline, engine.last
        self.acquire, self.release = engine.lock.acquire, engine.lock.release

    cpdef submit(self, count, first, fence, list named):
        if not self.acquire(False):
            if self.device.engine.closed:  # In a forked child, the lock may be held for ever.
                return None
            self.acquire()
        try:
            point = submit_batches(self.timeline, self.value, count, first, fence)
        except ClosedError:
            return None
        except ReclaimError as error:
            if error.result is None:
                raise
            return error.result
        finally:
            self.device.epoch += 1
            self.release()
        QueueBase.submitted(self, point, address(fence), named)
        return 0

    cpdef submitted(self, point, uint64_t fence, list named):
        cdef DeviceBase device = self.device
        cdef uint64_t value = point.value
        cdef dict uses = {self: point}
        cdef list first_time = []
        cdef ObjectBase each
        if value > self.last_value + 1:  # The program has submitted through the reclaimer.
            device.note_unseen({self: self.timeline.at(value - 1)})
        for each in named:
            note_latest(each, self, uses)
            if each.kind is COMMAND_BUFFER:
                if each.created is None:  # Or this use would be forgotten with it.
                    device.pin(each)
                note_submit(self, each.recording, uses, first_time)
        self.fence, self.point, self.last_value = fence, point, value
        for recording in first_time:
            device.graph.submitted(recording)
        if self.fence_keeper is not None:
            self.release_fence()
        if device.polled or device.waiting_allocators:
            device.attend()


cdef inline int note_latest(Node node, QueueBase queue, dict uses) except -1:
    if len(node.last_uses) == 1 and queue in node.last_uses:
        node.last_uses = uses  # No earlier submit to this queue can have a later point.
    else:
        Node.note_uses(node, uses)
    return 0


cdef int note_submit(QueueBase queue, RecordingNode recording, dict uses, list first) except -1:
    cdef DeviceBase device = queue.device
    if recording is None or recording.is_opaque or not recording.is_ended:
        device.note_unseen(uses)  # Other code has recorded some of it.
    if recording is None:
        return 0
    note_latest(recording, queue, uses)
    if recording.follows_addresses:
        device.following_addresses.note_uses(uses)
    if not recording.submitted:
        first.append(recording)
    for secondary in recording.secondaries:
        note_submit(queue, secondary, uses, first)
    return 0


def handle_submit(dict queues not None, submit_several, Call call not None):
    cdef QueueBase queue = queues.get(call.first)
    cdef RecordingNode recording
    cdef ObjectBase each
    if queue is None:
        return call.run()
    cdef list named = call.objects(queue.device, call.command.steps)
    for each in named:
        recording = each.recording if each.kind is COMMAND_BUFFER else None
        if recording is not None and recording.lost is not None:
            raise ReclaimError(
                f"a command buffer of this submit uses {recording.lost}; record it again, or "
                "submit it before that"
            )
        if recording is not None and recording.stale:
            queue.device.graph.refresh(recording)
    _, count, batches, fence = call.args
    if count > 1:
        result = submit_several(queue, call)
    else:
        result = QueueBase.submit(queue, count, address(batches), fence, named)
    return call.run() if result is None else result
