# Queues and their submits. Each submit also signals the queue's timeline.

cdef object FENCE = Kind.FENCE
# Mesa can show a submit's fence a moment before its timeline value.
cdef double LONGEST_LAG = 1.0


cdef class FenceBase(ObjectBase):
    # Its last submit or sparse bind, until the program has seen it signalled.
    cdef readonly QueueBase queue
    cdef readonly object point

    def __cinit__(self):
        self.any_work_may_use = self.waits_only_for_its_uses = True

    cpdef note_signalled(self):
        if self.queue is not None and self.queue.fence is self:
            self.queue.fence = None
        self.point, self.last_uses = None, NO_USES


cdef class QueueBase:
    """The submits of a queue, or its sparse binds, which have a timeline of their own."""

    cdef readonly DeviceBase device
    cdef readonly object timeline
    cdef object lane  # The engine's side of `timeline`.
    cdef object value  # Of the VkQueue.
    cdef object acquire, release  # Of the queue's lock.
    cdef public bint is_internally_synchronized
    cdef bint is_alone  # It is its device's only signaller.
    cdef public QueueBase binds  # Its sparse binds, from the first on.

    cdef readonly object point  # Its latest.
    cdef readonly object last_submit  # The latest point, except those of `submit_barrier`.
    cdef uint64_t submitted_at  # The tick of that.
    cdef readonly uint64_t completed  # The highest value that is known to be reached.
    # The highest value that the program has synchronized with, by a fence or a real wait. Unlike
    # `completed`, it does not depend on how quick the GPU is.
    cdef readonly uint64_t awaited
    cdef uint64_t lag_waited  # The last `awaited` that the counter was given time to show.
    cdef public uint64_t submitted_before_skip  # Its `last_submit` at the last skipped wait.

    # Its last submit with commands that we did not see, and its last one that may follow
    # addresses, each as a uses dict and a tick.
    cdef readonly dict unseen_uses
    cdef dict address_work
    cdef uint64_t unseen_at, address_work_at

    # To reach a submit's point does not prove that its fence has signalled, or that a present is
    # done. The queue's next point proves the first, and an idle wait the second.
    cdef readonly FenceBase fence
    cdef CommandRecord fence_record  # Retains that fence, if the program has destroyed it.
    cdef readonly set presents  # Records that retain the semaphores and fences of presents.

    def __init__(self, DeviceBase device not None, handle, timeline, lock):
        self.device, self.value = device, address(handle)
        self.timeline, self.lane = timeline, api.lane_of(timeline)
        self.point = self.last_submit = timeline.at(0)
        self.acquire, self.release = lock.acquire, lock.release
        self.unseen_uses = self.address_work = NO_USES
        self.presents = set()
        device.signallers.append(self)
        (<QueueBase>device.signallers[0]).is_alone = len(device.signallers) == 1

    cpdef bint has_reached(self, point) except -1:
        cdef uint64_t value = point.value
        if value > self.completed:
            self.completed = max(self.completed, <uint64_t>self.lane.completed)
        if value > self.completed:
            self.read_counter()
        return value <= self.completed

    cdef int read_counter(self) except -1:
        """A failure is the engine's to log, and never comes out of the program's call."""
        cdef uint64_t awaited = self.awaited
        if self.lane.read() != VK_SUCCESS:
            self.completed = max(self.completed, awaited)
            return 0
        if awaited > max(<uint64_t>self.lane.completed, self.lag_waited):
            self.wait_out_lag(awaited)
        self.completed = max(self.completed, <uint64_t>self.lane.completed)
        return 0

    cdef int wait_out_lag(self, uint64_t awaited) except -1:
        """Wait for the counter to catch up with a fence that the program has seen signalled.

        Otherwise a correct program's next destroys would be deferred.
        """
        cdef double end = monotonic() + LONGEST_LAG
        engine, failures = self.device.engine, self.device.engine.failures
        while self.lane.completed < awaited and monotonic() < end:
            if engine.failures != failures or engine.lost or engine.closed:
                break
            self.lane.block(awaited, max(0.0, end - monotonic()))
        self.lag_waited = awaited
        return 0

    cpdef note_awaited(self, point):
        self.awaited = max(self.awaited, <uint64_t>point.value)
        self.device.epoch += 1

    def retain_fence(self):
        if self.fence_record is None:
            self.fence_record = self.device.graph.begin("the last submit of its queue")
        self.fence_record.add_use(self.fence)

    cdef bint take_lock(self) except -1:
        """Returns False in a forked child, where the lock may be held for ever."""
        if not self.acquire(False):
            if self.device.engine.closed:
                return False
            self.acquire()
        return True

    def call_if_free(self, double timeout, function, tuple args not None):
        if self.acquire(True, timeout):
            try:
                function(*args)
            finally:
                self.release()

    cpdef submit(self, count, first, fence, list named):
        if not self.take_lock():
            return None
        try:
            # The records are read before the submit, since once its work has ended, another thread
            # may begin a command buffer again.
            records = records_in(named)
            point = submit_batches(self.timeline, self.value, count, first, fence)
            released = self.note_submit(point, named, records)
        except ClosedError:
            return None
        except ReclaimError as error:
            if error.result is None:
                raise
            return error.result
        finally:
            self.release()
        self.after_submit(released)
        return VK_SUCCESS

    def bind_sparse(self, Call call not None, tuple args not None, value, list named not None):
        result = call.hook.run(args)
        if result == VK_SUCCESS:
            self.after_submit(self.note_submit(self.timeline.at(value), named, []))
        return result

    def submit_barrier(self):
        point = api.submit_barrier(self.timeline, self.value)
        self.after_submit(self.note_point(point, []))

    cdef list note_submit(self, point, list named, list records):
        """Returns the objects that were retained only until now."""
        cdef dict uses = {self: point}
        cdef list released = []
        cdef ObjectBase each
        cdef CommandRecord record
        cdef FenceBase fence = None
        cdef bint paused = pause_gc()
        try:
            self.last_submit, self.submitted_at = point, tick()
            for each in named:
                each.last_uses = with_latest(each.last_uses, self, uses)
                if each.kind is FENCE:
                    fence = each
            for record in records:
                self.note_record(record, uses, released)
            if self.device.reach is not None:
                self.device.reach.note_submit(self, uses, named + records)
            released = self.note_point(point, released)
            if fence is not None:
                self.fence, fence.queue, fence.point = fence, self, point
            return released
        finally:
            resume_gc(paused)

    cdef int note_record(self, CommandRecord record, dict uses, list released) except -1:
        if record is None or record.has_unseen_commands or not record.is_ended:
            self.unseen_uses, self.unseen_at = uses, self.submitted_at
        if record is None:
            return 0
        if record.follows_addresses:
            self.address_work, self.address_work_at = uses, self.submitted_at
        record.note_submit(self, uses)
        if record.is_unsubmitted:
            record.note_first_submit(self, uses)
            self.device.graph.submitted(record, released)
        return 0

    cdef list note_point(self, point, list released):
        cdef bint paused = pause_gc()
        try:
            self.point = point
            self.device.epoch += 1
            if self.fence is not None:
                self.fence.last_uses = merged(self.fence.last_uses, {self: point})
            self.release_fence(released)
            return self.device.graph.without_other_cause(released)
        finally:
            resume_gc(paused)

    cdef int release_fence(self, list released) except -1:
        cdef CommandRecord record = self.fence_record
        self.fence = self.fence_record = None
        if record is not None:
            self.device.graph.stop_retaining(record, released)
            record.leave_graph()
        return 0

    cdef inline int after_submit(self, list released) except -1:
        schedule_all(released)
        self.device.run_pending_destroys_if_any()
        return 0


cdef list records_in(list named):
    """Those of a submit's command buffers, with None for each that other code has recorded."""
    cdef list records = []
    cdef CommandRecord record
    for each in named:
        if isinstance(each, CommandBufferBase):
            record = (<CommandBufferBase>each).record
            records.append(record)
            if record is not None and record.executed is not None:
                records.extend(record.executed)
    return records


def handle_submit(submit_several, Call call not None):
    """vkQueueSubmit and vkQueueSubmit2."""
    cdef QueueBase queue = QUEUES.get(call.first)
    cdef ObjectBase each
    if queue is None:
        return call.hook.run(call.args)
    cdef list named = call.objects(queue.device, call.hook.steps)
    for each in named:
        if each.kind is COMMAND_BUFFER:
            check_submittable(<CommandBufferBase?>each)
    _, count, batches, fence = call.args
    if count > 1:
        result = submit_several(queue, call, named)
    else:
        result = QueueBase.submit(queue, count, address(batches), fence, named)
    return call.hook.run(call.args) if result is None else result


cdef int check_submittable(CommandBufferBase commands) except -1:
    cdef CommandRecord record = commands.record
    # One that other code allocated is only weakly referenced, and this submit must stay on record.
    if commands.create_site is None:
        commands.device.remember_foreign(commands)
    if record is None:
        return 0
    needed = record.invalid_because
    for record in record.executed or ():
        needed = needed or record.invalid_because
    if needed is not None:
        raise ReclaimError(
            f"a command buffer of this submit uses {needed}; record it again, or submit it "
            "before that"
        )
    return 0


def note_submit_through_reclaimer(queue_value, point):
    cdef QueueBase queue
    with cython.critical_section(TABLES):
        queue = QUEUES.get(queue_value)
        if queue is not None:
            queue.device.has_submits_through_reclaimer = True
            released = queue.note_submit(point, [], [None])
            schedule_all(released)
