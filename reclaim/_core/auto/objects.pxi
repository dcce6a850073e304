# An object's usual way from its creation to its destroy. The rest is in `reclaim/auto/_objects.py`.

cdef enum:
    MOST_GARBAGE = 100_000

cdef frozenset USED_BY_GPU = frozenset([kind for kind in Kind if kind.used_by_gpu])
cdef object SWAPCHAIN = Kind.SWAPCHAIN_KHR


cpdef int prune(retired) except -1:
    cdef ObjectBase oldest
    while retired:
        oldest = retired[0]
        if is_waiting(oldest.resource):
            break
        if retired and retired[0] is oldest:  # Or another thread has taken it.
            retired.popleft()
            oldest.forget()
    return 0


cdef class DeviceBase:
    cdef readonly dict live, dying, limits
    cdef readonly object retired, graph, engine, allocator
    cdef readonly uint64_t epoch
    cdef public set waiting_allocators
    cdef public bint polled
    cdef readonly Node unseen  # Its uses are the last submits with commands that we did not see.
    cdef readonly Node surely_unseen  # Without those that another thread's look only took for such.
    cdef Node following_addresses  # And these the last that may follow a device address.
    cdef public tuple last_look
    cdef set active
    cdef dict kept
    cdef readonly uint64_t most_bytes
    cdef object track

    def __init__(self, engine, graph, allocator, retired, track, uint64_t most_bytes):
        self.engine, self.graph, self.active, self.kept = engine, graph, graph.active, graph.kept
        self.allocator, self.retired = allocator, retired
        self.track, self.most_bytes = track, most_bytes
        self.live = {kind: {} for kind in Kind}
        self.limits = {}
        self.dying = {kind: {} for kind in Kind}
        self.epoch, self.last_look = 1, (0, 0.0, [])
        self.unseen, self.surely_unseen, self.following_addresses = Node(), Node(), Node()

    cpdef list in_flight(self):
        epoch, expiry, points = self.last_look
        if <uint64_t>epoch == self.epoch and (not points or monotonic() < expiry):
            return points
        prune(self.retired)
        return self.look()

    cpdef note_unseen(self, dict uses):
        self.unseen.note_uses(uses)
        self.surely_unseen.note_uses(uses)

    def end_epoch(self):
        self.epoch += 1

    cpdef dict uses_of(self, dict above):
        cdef dict uses = NO_USES
        cdef Node each
        for each in above:
            uses = merged(uses, each.last_uses)
            if each.addressed:
                uses = merged(uses, self.following_addresses.last_uses)
        return uses

    cpdef drop_uses(self, Node user, list used):
        cdef dict uses = NO_USES
        if (user.users or user.last_uses or user.addressed) and DeviceBase.in_flight(self):
            uses = self.uses_of(user.above())
        cdef list dropped = drop_edges(user, used, uses)
        if dropped and self.kept:
            self.graph.let_go_beneath(dropped)

    cpdef bint has_no_room_for(self, size) except -1:
        if len(self.retired) >= MOST_GARBAGE:
            return True
        if self.waiting_allocators and self.engine.outstanding >= MOST_GARBAGE:
            return True
        return size and self.engine.pending_bytes >= self.most_bytes


cdef class ObjectBase(Node):
    cdef readonly DeviceBase device
    cdef readonly object kind
    cdef public object value, handle, size, allocator, created, destroyed, resource, outbox
    cdef readonly ObjectBase twin
    cdef readonly bint in_doubt
    cdef public bint scarce, came_early

    def __init__(self, DeviceBase device not None, kind):
        self.device, self.kind, self.value, self.size = device, kind, 0, 0

    cpdef enter(self, handle, site, allocator):
        cdef DeviceBase device = self.device
        cdef dict table = device.live[self.kind]
        self.handle, self.value = handle, address(handle)
        self.created, self.allocator = site, allocator
        if self.tracked_from_creation:
            ObjectBase.track(self, site.text)
        cdef ObjectBase old = table.get(self.value)
        if old is not None and old.created is not None and not old.is_handed_over():
            old.in_doubt, self.twin = True, old
        table[self.value] = self

    cpdef track(self, name):
        callbacks = None if self.allocator is None else self.allocator.callbacks
        pool = None if self.outbox is None or self.kind.pool is None else self.outbox.ref
        try:
            self.resource = self.device.track(
                self.handle, None, callbacks, pool, (), self.size, name, None
            )
        except ClosedError:  # In a forked child, or the program has closed the reclaimer.
            pass

    cpdef bint is_handed_over(self) except -1:
        return self.resource is not None and self.resource.retired

    cpdef leave_table(self, site):
        cdef dict table = self.device.live[self.kind]
        self.destroyed = site
        if table.get(self.value) is not self:
            self.device.foreign.pop((self.kind, self.value), None)
        elif self.twin is None:
            del table[self.value]
        else:
            table[self.value] = self.twin

    cpdef end(self, given, site):
        self.leave_table(site)
        mark_spent(given, self.device.live[self.kind], self.kind, self.created, site)
        if self.created is None:
            site.foreign[self.kind.type_name] += 1
        self.destroy(site)

    cpdef destroy(self, site):
        cdef DeviceBase device = self.device
        cdef dict waited
        if device.active and (self.users or self.addressed):
            device.dying[self.kind][self.value] = self  # First, as another thread may finish it.
            if device.graph.keep(self):
                return
        if self.finish():
            waited = site.waited
            waited[self.kind] = waited.get(self.kind, 0) + 1

    cpdef bint finish(self) except -1:
        cdef DeviceBase device = self.device
        cdef list points = DeviceBase.in_flight(device) if self.kind in USED_BY_GPU else []
        cdef dict above, uses = NO_USES
        if points:
            uses = self.last_uses
            if self.users or self.addressed:
                above = self.above()
                uses = device.uses_of(above)
                self.mark_stale(above)
            self.last_uses = uses = self.with_unnamed_uses(uses, points)
            if (self.scarce or DeviceBase.has_no_room_for(device, self.size)) and self.is_unused():
                points = []
        if self.uses or self.users:
            self.unlink(uses)
        self.retire(points)
        return len(points) > 0

    cpdef dict with_unnamed_uses(self, dict uses, list points):
        return merged(uses, self.device.unseen.last_uses)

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
            if not points and self.outbox is None and destroy_now(self.resource):
                self.forget()
                return
            self.hand_over(points[0] if len(points) == 1 else points or NOW)
        except ClosedError:
            return
        (<dict>device.dying[self.kind])[self.value] = self
        if self.outbox is not None:
            self.outbox.add(self)
            return
        device.retired.append(self)
        if not points:  # Otherwise the next look does it.
            prune(device.retired)

    cdef inline int hand_over(self, after) except -1:
        if self.kind is SWAPCHAIN:  # Its own class sees to its presents.
            self.resource.retire(after, force=True)
        else:
            self.resource.retire(after)
        return 0

    cpdef move_to(self, outbox):
        outbox.ref.adopt(self.resource, self.allocator and self.allocator.callbacks)
        self.outbox = outbox

    cpdef forget(self):
        cdef dict dying = self.device.dying[self.kind]
        if dying.get(self.value) is self:
            del dying[self.value]
        if self.stale_in is not None:
            self.unmark_stale()
