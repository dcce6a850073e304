# An object's way from its creation to its destroy. `_state/objects.py` has the rarer steps.
#
# The program's destroy calls `on_program_destroy`. Then come:
# - `retain_or_schedule`, which may leave the object to the command buffers that need it;
# - `schedule_destroy`, which chooses the points to wait for;
# - `retire`, which destroys it at once or gives it to the reclaimer;
# - `forget`, once the driver has destroyed it.

cdef frozenset USED_BY_GPU = frozenset([kind for kind in Kind if kind.used_by_gpu])
# What was made from one of these goes on using its immutable samplers after it has gone.
cdef frozenset LEAD_TO_SAMPLERS = frozenset(
    {Kind.DESCRIPTOR_SET_LAYOUT, Kind.PIPELINE_LAYOUT, Kind.PIPELINE}
)
cdef object SWAPCHAIN = Kind.SWAPCHAIN_KHR
# One of these may hold megabytes of the driver's memory, which no size tells us. So only a few wait
# for work that cannot use them.
cdef frozenset MAY_BE_LARGE = frozenset({
    Kind.COMMAND_BUFFER, Kind.COMMAND_POOL, Kind.DESCRIPTOR_POOL, Kind.PIPELINE, Kind.QUERY_POOL,
    Kind.SHADER_EXT,
})

cdef enum:
    MOST_LARGE_OF_A_KIND = 256


cdef class ObjectBase(Node):
    cdef readonly DeviceBase device
    cdef readonly object kind
    cdef public object value, handle, allocator, resource, outbox
    cdef public uint64_t size
    cdef public object create_site, destroy_site  # The first is None if other code made it.
    cdef uint64_t created_at, destroyed_at  # Ticks. `created_at` is 0 if other code made it.
    cdef readonly ObjectBase older  # A live object that was given the same handle value before.
    cdef readonly bint handle_reused  # A newer object has its value, so it may be gone unseen.
    # The program could notice a delay, since a file stays open or a device limit is reached. So it
    # waits only for work that is known to use it.
    cdef public bint destroy_promptly
    cdef public bint any_work_may_use  # Work can use it without a command or submit naming it.
    # It waits only for work that may use it, even while garbage is below its limits.
    cdef bint waits_only_for_its_uses
    cdef bint is_garbage  # The program has destroyed it, and the driver's destroy was put off.
    cdef dict table  # The device's `live` objects of its kind.
    cdef list marked_in  # The nodes that have it in `pending_beneath` or `retained_beneath`.

    # From `schedule_destroy` on: the last submits that may use it, whose commands we did not see.
    cdef dict unseen_uses

    # While it is retained. See retention.pxi.
    cdef set retainers
    cdef Py_ssize_t certain_retainers
    cdef uint64_t first_address  # The earliest `addressed` among the nodes that reach it.
    cdef int offers  # To how many reusable records it has been offered, for a possible use.
    cdef bint may_have_lost_a_user  # So that some of its retainers may no longer need it.
    cdef bint was_reported_early

    # With `skip_idle_waits`: why a wait for work that reaches it must be real, as text for the
    # summary. The second reason lasts only while it is mapped. See reach.pxi.
    cdef readonly str real_wait_reason, mapped_reason

    def __init__(self, DeviceBase device not None, kind):
        self.device, self.kind, self.value, self.unseen_uses = device, kind, 0, NO_USES
        self.table = device.live[kind]

    # What the Python half supplies

    def describe(self, info):
        pass

    def destroy_before_new_use(self, bint is_certain):
        raise NotImplementedError

    # Creation

    cpdef enter(self, handle, site, allocator):
        cdef dict table = self.table
        self.handle, self.value = handle, address(handle)
        self.create_site, self.created_at, self.allocator = site, tick(), allocator
        if self.kind is not FENCE:  # A submit with a tracked fence costs a second vkQueueSubmit.
            ObjectBase.track(self, site.text)
        cdef ObjectBase old = table.get(self.value)
        if old is not None and old.create_site is not None and not old.is_retired_by_program:
            old.handle_reused, self.older = True, old
        table[self.value] = self

    cpdef track(self, name):
        callbacks = None if self.allocator is None else self.allocator.callbacks
        pool = self.outbox.ref if self.outbox is not None and isinstance(self, ChildBase) else None
        try:
            self.resource = self.device.track(
                self.handle, None, callbacks, pool, (), self.size, name, None
            )
        except ClosedError:  # In a forked child, or the program has closed the reclaimer.
            pass

    def note_address_taken(self):
        if not self.addressed:
            self.addressed = self.device.graph.latest_address = tick()
            mark_indirect(self, BY_ADDRESS)

    @property
    def is_retired_by_program(self):
        return self.resource is not None and self.resource.retired

    @property
    def is_retained(self):
        return self.retainers is not None

    # Destruction

    cpdef leave_table(self, site):
        cdef dict table = self.table
        self.destroy_site, self.destroyed_at = site, tick()
        if table.get(self.value) is not self:
            if self.device.foreign.get((self.kind, self.value)) is self:
                self.device.foreign.pop((self.kind, self.value), None)
        elif self.older is None:
            del table[self.value]
        else:
            table[self.value] = self.older

    cpdef on_program_destroy(self, given, site):
        self.leave_table(site)
        remember_destroyed(given, self.table, self.kind, self.create_site, site)
        if self.create_site is None:
            site.foreign[self.kind.type_name] += 1
        self.retain_or_schedule(site)

    cpdef retain_or_schedule(self, site):
        cdef DeviceBase device = self.device
        cdef Graph graph = device.graph
        if graph.records and self.may_be_recorded():
            if graph.retain(self):
                self.become_garbage()
                can_never_fit = self.size > device.most_bytes
                if (self.destroy_promptly or can_never_fit) and not self.certain_retainers:
                    graph.evict(self)
                if graph.evictable:
                    device.evict_for(0)
                return
        if graph.evictable and not self.destroy_promptly and device.in_flight():
            device.evict_for(self.size)
        if self.schedule_destroy(False):
            site.waited[self.kind.type_name] += 1

    cdef inline bint may_be_recorded(self) except -1:
        return bool(self.unsubmitted_records or self.users or self.secondaries) or self.addressed

    cpdef bint schedule_destroy(self, bint ignore_possible_uses) except -1:
        cdef DeviceBase device = self.device
        cdef list points = device.in_flight() if self.kind in USED_BY_GPU else []
        if points:
            self.find_uses()
            if ignore_possible_uses or self.destroy_promptly or device.is_at_limit_for(self.size):
                points = self.unfinished_uses(True)
                if not ignore_possible_uses:
                    self.count_if_possible_use_ignored()
            elif self.waits_only_for_its_uses or (
                self.kind in MAY_BE_LARGE
                and len(device.garbage_by_kind[self.kind]) >= MOST_LARGE_OF_A_KIND
            ):
                points = self.unfinished_uses(False)
        ObjectBase.leave_graph(self)
        self.retire(points)
        return len(points) > 0

    cdef int find_uses(self) except -1:
        """Gather the uses of all that reach it, before it leaves the graph."""
        cdef dict users
        cdef QueueBase queue
        if self.users:
            users = transitive_users(self)
            self.last_uses, self.possible_uses = uses_of(users)
            self.mark_in_users(users)
        else:
            self.last_uses = own_uses(self)
        # Work cannot use what was created after its submit, except through a bindless set.
        for queue in self.device.signallers:
            if queue.unseen_at > self.created_at:
                self.unseen_uses = merged(self.unseen_uses, queue.unseen_uses)
            elif self.indirect & BY_BINDLESS:
                self.possible_uses = merged(self.possible_uses, queue.unseen_uses)
            if self.indirect & BY_ADDRESS and queue.address_work_at > self.created_at:
                self.possible_uses = merged(self.possible_uses, queue.address_work)
            if self.any_work_may_use and queue.submitted_at > self.created_at:
                self.possible_uses = merged(self.possible_uses, {queue: queue.point})
        return 0

    cpdef list unfinished_uses(self, bint ignore_possible_uses, bint with_unseen=True):
        return unfinished(self.uses_to_wait_for(ignore_possible_uses, with_unseen))

    cdef dict uses_to_wait_for(self, bint ignore_possible_uses, bint with_unseen):
        cdef dict uses = merged(self.last_uses, self.unseen_uses if with_unseen else NO_USES)
        if not ignore_possible_uses:
            uses = merged(uses, self.possible_uses)
        if self.indirect or self.any_work_may_use:
            # The program thinks that the work before a skipped wait has ended.
            uses = merged(uses, self.device.deferred_points)
        return uses

    cpdef count_if_possible_use_ignored(self):
        cdef dict waited_for = self.uses_to_wait_for(True, True)
        cdef QueueBase queue
        for queue, point in self.possible_uses.items():
            known = waited_for.get(queue)
            if point.value > max(queue.completed, 0 if known is None else known.value):
                self.destroy_site.ignored_uses[self.kind.type_name] += 1
                return

    cpdef int leave_graph(self) except -1:
        cdef Node each
        if self.real_wait_reason is not None or self.mapped_reason is not None:
            self.set_real_wait_reason(None)
            self.set_mapped_reason(None)
        if self.refers_to and self.users and self.kind in LEAD_TO_SAMPLERS:
            self.is_gone = True
            for each in list(self.refers_to):
                pass_on_uses(each, self, self.last_uses, self.possible_uses)
        elif self.refers_to or self.users:
            self.unlink(self.last_uses, self.possible_uses)
        return 0

    cpdef retire(self, list points):
        cdef DeviceBase device = self.device
        if self.resource is None:
            self.resource = device.engine.find(self.handle)
        if self.resource is None:
            ObjectBase.track(self, None)
            if self.resource is None:
                return
        try:
            if self.outbox is None and (self.allocator is not None or device.allocator is not None):
                # The reclaimer destroys on threads of its own, where no allocator may run.
                self.move_to((self.allocator or device.allocator).outbox_on(device))
            if not points and self.may_be_destroyed_here() and destroy_now(self.resource):
                self.forget()
                return
            after = points[0] if len(points) == 1 else points or NOW
            if self.kind is SWAPCHAIN:  # Its own class sees to its presents.
                self.resource.retire(after, force=True)
            else:
                self.resource.retire(after)
        except ClosedError:
            return
        self.become_garbage()
        if self.outbox is not None:
            self.outbox.add(self)
            return
        device.retired.append(self)
        if not points:  # Otherwise the next poll does it.
            device.retired.prune()

    cdef int become_garbage(self) except -1:
        self.is_garbage = True
        (<dict>self.device.garbage_by_kind[self.kind])[self.value] = self
        return 0

    cdef bint may_be_destroyed_here(self) except -1:
        return self.outbox is None

    cpdef move_to(self, outbox):
        outbox.ref.assign(self.resource, self.allocator and self.allocator.callbacks)
        self.outbox = outbox

    cpdef forget(self):
        cdef dict garbage
        if self.is_garbage:
            garbage = self.device.garbage_by_kind[self.kind]
            if garbage.get(self.value) is self:
                del garbage[self.value]
        self.unmark_in_users()

    cdef int mark_in_users(self, dict users) except -1:
        cdef Node each
        self.unmark_in_users()
        self.marked_in = []
        for each, is_certain in users.items():
            if each is not self:
                self.mark_in(each, is_certain)
        return 0

    cdef int mark_in(self, Node user, bint is_certain) except -1:
        if user.pending_beneath is None:
            user.pending_beneath, user.retained_beneath = {}, {}
        if self.retainers is None:
            user.pending_beneath[self] = tick() if is_certain else 0
        elif is_certain:
            user.retained_beneath[self] = tick()
        self.marked_in.append(user)
        return 0

    cdef int unmark_in_users(self) except -1:
        cdef Node each
        cdef list users = self.marked_in
        if users is not None:
            self.marked_in = None
            for each in users:
                each.pending_beneath.pop(self, None)
                each.retained_beneath.pop(self, None)
        return 0

    # With `skip_idle_waits`

    cpdef set_real_wait_reason(self, str reason):
        count_reasons(self, self.indirect, -1)
        self.real_wait_reason = reason
        count_reasons(self, self.indirect, 1)
        if reason is not None:
            self.device.reach.note_reasons(self)

    cpdef set_mapped_reason(self, str reason):
        count_reasons(self, self.indirect, -1)
        self.mapped_reason = reason
        count_reasons(self, self.indirect, 1)
        if reason is not None:
            self.device.reach.note_reasons(self)
        elif self.device.reach is not None:
            self.device.reach.mapped_and_reached.pop(self, None)


cdef list unfinished(dict uses):
    """Those of the points that were not reached at the last poll."""
    cdef list points = []
    cdef QueueBase queue
    for queue, point in uses.items():
        if <uint64_t>point.value > queue.completed:
            points.append(point)
    return points
