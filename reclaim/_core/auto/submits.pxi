# vkQueueSubmit and vkQueueSubmit2: the program's batches, and a signal of the queue's timeline.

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

    cdef object submit(self, count, first, fence):
        if not self.acquire(False):
            if self.device.ledger.closed:  # In a forked child, the lock may be held for ever.
                raise ClosedError
            self.acquire()
        try:
            return submit_batches(self.timeline, self.value, count, first, fence)
        finally:
            self.release()

    cpdef submitted(self, point, uint64_t fence, list recordings):
        cdef DeviceBase device = self.device
        cdef RecordingBase recording
        cdef uint64_t value = point.value
        cdef dict uses = {self: point}
        if value > self.last_value + 1:  # The program has submitted through the reclaimer.
            device.note_unseen({self: self.timeline.at(value - 1)})
        for recording in recordings:
            recording.note_uses(uses)
            if recording.follows_addresses:
                device.following_addresses.note_uses(uses)
            if recording.is_opaque:
                device.note_unseen(uses)
        self.fence, self.point, self.last_value = fence, point, value
        for recording in recordings:
            if not recording.submitted:
                device.graph.submitted(recording)
        if self.fence_keeper is not None:
            self.release_fence()
        if device.polled or device.waiting_allocators:
            device.attend()


cdef object COMMAND_BUFFER = Kind.COMMAND_BUFFER


def submit(dict queues not None, Call call not None):
    cdef QueueBase queue = queues.get(call.first)
    if queue is None:
        return call.run()
    cdef list recordings = recordings_in(call, queue.device)
    _, count, batches, fence = call.args
    try:
        point = queue.submit(count, address(batches), fence)
    except ClosedError:  # Halted at exit.
        return call.run()
    except ReclaimError as error:
        if error.result is None:
            raise
        return error.result
    finally:
        queue.device.epoch += 1
    QueueBase.submitted(queue, point, address(fence), recordings)
    return 0


cdef list recordings_in(Call call, DeviceBase device):
    cdef list recordings = []
    cdef ObjectBase each
    cdef RecordingBase recording
    for each in call.objects(device, call.command.steps):
        if each.kind is not COMMAND_BUFFER:
            continue
        recording = each.recording
        if recording is None:
            recording = RecordingBase()  # Other code has recorded it.
            recording.is_opaque = recording.submitted = True
        if recording.lost is not None:
            raise ReclaimError(
                f"a command buffer of this submit uses {recording.lost}; record it again, or "
                "submit it before that"
            )
        if recording.stale:
            device.graph.refresh(recording)
        recordings.append(recording)
        recordings += recording.secondaries
    return recordings
