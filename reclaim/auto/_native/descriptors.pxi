# What each descriptor of a set refers to.
#
# A *slot* numbers a descriptor through all the bindings of its set, since an update may run from
# one binding into the next.

cdef dict NO_STARTS = {}


cdef class SetBase(ChildBase):
    cdef dict starts  # The first slot of each binding.
    cdef dict slots  # The objects in each.
    cdef tuple bindless_slots  # Ranges.
    cdef Node bindless  # Through this the set uses what is in those, which work need not use.

    def __cinit__(self):
        self.starts, self.slots = NO_STARTS, {}
        self.uses_are_optional = True  # Until we know its layout, any binding may be bindless.

    cdef int take_layout(self, layout) except -1:
        self.starts, self.needs, self.bindless_slots = layout.starts, layout.needs, layout.bindless
        self.uses_are_optional = self.bindless_slots is None
        if self.bindless_slots:
            self.bindless = Node()
            self.bindless.uses_are_optional = True
            add_edge(self, self.bindless)
        return 0

    cdef uint64_t slot(self, uint64_t binding, uint64_t element) except? 1:
        start = self.starts.get(binding)
        return (binding << 32 if start is None else <uint64_t>start) + element

    cdef Node user_at(self, uint64_t slot):
        if self.bindless is not None:
            for slots in self.bindless_slots:
                if slot in slots:
                    return self.bindless
        return self

    def write(self, binding, element, list descriptors not None):
        write_slots(self, self.slot(binding, element), descriptors, 0)

    cdef int unlink(self, dict certain, dict possible) except -1:
        self.slots.clear()
        if self.bindless is not None:
            self.bindless.unlink(certain, possible)
        return ChildBase.unlink(self, certain, possible)


cdef int write_slots(SetBase target, uint64_t slot, list items, Py_ssize_t first) except -1:
    cdef list objects, before
    cdef Py_ssize_t index
    cdef Node user
    cdef list replaced = []
    for index in range(first, len(items)):
        objects, before = items[index], target.slots.get(slot)
        if objects != before:
            user = target.user_at(slot)
            target.slots[slot] = objects
            for each in objects:
                add_edge(user, <Node?>each)
            if before:
                replaced.append((user, before))
        slot += 1
    for user, before in replaced:  # Last, so that an object that only moves is never released.
        DeviceBase.drop_uses(target.device, user, before)
    return 0


cdef int copy_slots(SetBase source, SetBase target, list copy) except -1:
    cdef uint64_t slot, first = source.slot(copy[1], copy[2])
    cdef list descriptors = []
    cdef ObjectBase each
    if source.pending_beneath:
        destroy_pending_beneath(source)
    for slot in range(first, first + <uint64_t>copy[6]):
        uses = source.user_at(slot).refers_to
        descriptors.append([each for each in source.slots.get(slot, ()) if each in uses])
    write_slots(target, target.slot(copy[4], copy[5]), descriptors, 0)
    if source.retained_beneath:  # The target may lead to some of those now.
        for node in reached_for_certain([each for objects in descriptors for each in objects]):
            if node in source.retained_beneath and (<ObjectBase>node).retainers is not None:
                source.device.graph.retain(node)
    return 0


def handle_update(tuple write_steps not None, tuple copy_steps not None, Call call not None):
    """vkUpdateDescriptorSets."""
    cdef DeviceBase device = DEVICES.get(call.first)
    cdef SetBase target
    cdef list write, copy
    if device is not None:
        for write in call.objects(device, write_steps):
            target = <SetBase?>write[0]
            write_slots(target, target.slot(write[1], write[2]), write, 3)
        if call.args[3]:
            for copy in call.objects(device, copy_steps):
                copy_slots(<SetBase?>copy[0], <SetBase?>copy[3], copy)
    return call.hook.run(call.args)
