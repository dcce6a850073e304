# Command buffers and descriptor sets, and their pools. `_commands/pools.py` has the rarer steps.
#
# A free needs its pool to itself, which only the program can arrange. So a deferred free runs
# inside the program's next allocate, free or reset on that pool.

cdef struct CommandBufferAllocateInfo:
    int32_t type
    void* next
    uint64_t pool
    int32_t is_secondary
    uint32_t count

cdef object COMMAND_BUFFER = Kind.COMMAND_BUFFER
cdef object DESCRIPTOR_SET = Kind.DESCRIPTOR_SET


cdef class PoolBase(ObjectBase):
    cdef readonly dict children  # As keys, until they are really gone.
    cdef readonly object freed  # As keys, oldest first: those that the program has freed.
    cdef public dict unchecked_frees  # As keys: those that `free_unused` has yet to look at.
    # Running totals by descriptor type, for all `children` and for the `freed`.
    cdef readonly dict descriptors, freed_descriptors
    cdef public object pending_frees  # The outbox of its children.

    def __cinit__(self):
        self.children, self.freed, self.unchecked_frees = {}, OrderedDict(), {}
        self.descriptors, self.freed_descriptors = {}, {}

    # What the Python half supplies

    def before_allocate(self, list wanted):
        raise NotImplementedError

    def retry_allocate(self, Call call, list wanted, result):
        raise NotImplementedError

    def after_free(self):
        raise NotImplementedError


cdef int count_descriptors(dict totals, tuple needs, int sign) except -1:
    for descriptor_type, count in needs:
        add_to_count(totals, descriptor_type, sign * <Py_ssize_t>count)
    return 0


cdef class ChildBase(ObjectBase):
    """An object that lives in a pool."""

    cdef readonly PoolBase pool  # None if other code made it, until it is freed.
    cdef public tuple needs  # Pairs of a descriptor type and a count.
    # While the program's free of it runs, which has the pool to itself.
    cdef size_t freeing_thread

    def __cinit__(self):
        self.needs = ()

    cpdef join(self, PoolBase pool):
        ChildBase.leave_pool(self)
        self.pool, self.outbox = pool, pool.pending_frees
        pool.children[self] = None
        count_descriptors(pool.descriptors, self.needs, 1)
        add_edge(self, pool)

    cpdef leave_pool(self):
        cdef PoolBase pool = self.pool
        if pool is None or pool.children.pop(self, False) is False:
            return
        count_descriptors(pool.descriptors, self.needs, -1)
        if self.is_garbage and pool.freed.pop(self, False) is not False:
            count_descriptors(pool.freed_descriptors, self.needs, -1)
            pool.unchecked_frees.pop(self, None)

    cdef int become_garbage(self) except -1:
        if self in self.pool.children and self not in self.pool.freed:
            self.pool.freed[self] = None
            count_descriptors(self.pool.freed_descriptors, self.needs, 1)
        if self.retainers is None and self in self.pool.children:
            self.pool.unchecked_frees[self] = None
        return ObjectBase.become_garbage(self)

    cdef bint may_be_destroyed_here(self) except -1:
        return self.freeing_thread == <size_t>PyThread_get_thread_ident()

    cpdef retire(self, list points):
        if self.pool is None or self not in self.pool.children:
            return
        try:
            ObjectBase.retire(self, points)
        except AlreadyRetiredError:  # Another thread has reset its pool.
            pass

    cpdef forget(self):
        ChildBase.leave_pool(self)
        ObjectBase.forget(self)

    @property
    def is_recorded(self):
        return bool(self.unsubmitted_records or self.secondaries or self.retainers)

    cpdef list unfinished_seen_uses(self):
        if self.destroy_site is not None and self.retainers is None:
            return unfinished(self.last_uses)
        return unfinished(uses_of(transitive_users(self))[0])

    cpdef go_with_pool(self, site):
        if self.destroy_site is None:
            self.leave_table(site)
        if self.retainers is not None:
            self.device.graph.release(self)
        self.last_uses = own_uses(self)
        # A set whose layout we do not know passes on only possible uses, but its pool's is certain.
        if self.pool is not None:
            self.pool.last_uses = merged(self.pool.last_uses, self.last_uses)
        self.leave_graph()
        self.forget()
        if self.resource is not None:
            api.went_with_pool(self.resource)


cdef class CommandBufferBase(ChildBase):
    cdef CommandRecord record  # None unless we saw its begin.
    cdef readonly bint is_secondary

    cpdef reset(self):
        cdef CommandRecord record = self.record
        if record is not None:
            self.record = None
            self.device.graph.discard(record)

    cpdef leave_table(self, site):
        if COMMAND_BUFFERS.get(self.value) is self:
            del COMMAND_BUFFERS[self.value]
        ChildBase.leave_table(self, site)

    cpdef bint schedule_destroy(self, bint ignore_possible_uses) except -1:
        CommandBufferBase.reset(self)
        return ChildBase.schedule_destroy(self, ignore_possible_uses)

    cdef int find_uses(self) except -1:
        ChildBase.find_uses(self)
        # A submit that we see names its command buffers, whoever recorded them.
        if not self.device.has_submits_through_reclaimer:
            self.unseen_uses = NO_USES
        return 0

    cpdef go_with_pool(self, site):
        CommandBufferBase.reset(self)
        ChildBase.go_with_pool(self, site)


cdef list new_children(Call call, DeviceBase device, kind, list layouts):
    cdef CommandBufferAllocateInfo* info
    cdef ChildBase new
    cdef list made = []
    if kind is DESCRIPTOR_SET:
        for layout in layouts:
            new = new_object(device, kind)
            (<SetBase?>new).take_layout(layout)
            made.append(new)
        return made
    info = <CommandBufferAllocateInfo*><uintptr_t>address(call.args[1])
    for _ in range(info.count):
        new = new_object(device, kind)
        (<CommandBufferBase?>new).is_secondary = info.is_secondary
        made.append(new)
    return made


def handle_allocate(Call call not None):
    """vkAllocateCommandBuffers and vkAllocateDescriptorSets."""
    cdef DeviceBase device = DEVICES.get(call.first)
    cdef ChildBase new, freed_unseen
    if device is None:
        return call.hook.run(call.args)
    kind, site, out = call.hook.makes, current_site(), call.args[2]
    cdef list layouts = call.objects(device, call.hook.steps)
    if not layouts:  # It names no pool, which is the validation layer's to report.
        return call.hook.run(call.args)
    cdef PoolBase pool = layouts.pop(0)
    cdef list made = new_children(call, device, kind, layouts)
    if pool.freed or pool.allocator is not None or device.allocator is not None:
        pool.before_allocate(made)
    result = call.hook.run(call.args)
    if result != VK_SUCCESS:
        result = pool.retry_allocate(call, made, result)
        if result != VK_SUCCESS:
            return result
    for index, new in enumerate(made):
        handle = out[index]
        freed_unseen = new.table.get(address(handle))
        if freed_unseen is not None:
            freed_unseen.go_with_pool(site)
        ChildBase.join(new, pool)
        new.enter(handle, site, None)
        if layouts:
            add_edge(new, layouts[index])
        else:
            COMMAND_BUFFERS[new.value] = new
    return result


def handle_free(find_generally, Call call not None):
    """vkFreeCommandBuffers and vkFreeDescriptorSets."""
    cdef DeviceBase device = DEVICES.get(call.first)
    cdef ChildBase child
    if device is None:
        return call.hook.run(call.args)
    kind, site = call.hook.destroys, current_site()
    cdef dict children = find_children(call, device, kind)
    if children is None:
        children = find_generally(device, call)
    cdef bint has_pool = not DeviceBase.may_be_in_finalizer(device)
    cdef PoolBase pool = None
    for child, given in children.items():
        pool = child.pool
        child.freeing_thread = PyThread_get_thread_ident() if has_pool else 0
        try:
            child.on_program_destroy(given, site)
        finally:
            child.freeing_thread = 0
    if has_pool and pool is not None and pool.freed:
        pool.after_free()
    return VK_SUCCESS if kind is DESCRIPTOR_SET else None


cdef dict find_children(Call call, DeviceBase device, kind):
    """The children of a free, each with the Python object given for it. None if any is unusual."""
    cdef dict live = device.live[kind], children = {}
    cdef uint64_t pool = address(call.args[1])
    cdef uint64_t* handles = <uint64_t*><uintptr_t>address(call.args[3])
    cdef Py_ssize_t index, count = call.args[2]
    cdef ChildBase child
    listed = call.given[3] if type(call.given[3]) in (list, tuple) else None
    if handles == NULL or (listed is not None and len(listed) < count):
        return None
    for index in range(count):
        child = live.get(handles[index])
        if child is None or child.pool is None or child.pool.value != pool:
            return None
        if child.pool.destroy_site is not None or child in children or child.is_retired_by_program:
            return None
        children[child] = None if listed is None else listed[index]
    return children
