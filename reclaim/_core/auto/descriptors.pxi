# What each descriptor of a set refers to.

cdef class SetBase(ObjectBase):
    cdef public dict starts
    cdef readonly dict slots
    cdef public tuple bindless_slots
    cdef public Node bindless

    def __cinit__(self):
        self.starts, self.slots = NO_STARTS, {}

    cpdef uint64_t slot(self, uint64_t binding, uint64_t element) except? 1:
        start = self.starts.get(binding)
        return (binding << 32 if start is None else <uint64_t>start) + element

    cpdef Node user_at(self, uint64_t slot):
        if self.bindless is not None:
            for slots in self.bindless_slots:
                if slot in slots:
                    return self.bindless
        return self

    def write(self, binding, element, list descriptors not None):
        write_slots(self, SetBase.slot(self, binding, element), descriptors, 0)


cdef dict NO_STARTS = {}


cdef int write_slots(SetBase target, uint64_t slot, list items, Py_ssize_t first) except -1:
    cdef list objects, before
    cdef Py_ssize_t index
    cdef Node user
    cdef list replaced = []
    for index in range(first, len(items)):
        objects, before = items[index], target.slots.get(slot)
        if objects != before:
            user = SetBase.user_at(target, slot)
            target.slots[slot] = objects
            for each in objects:
                add_edge(user, <Node?>each)
            if before:
                replaced.append((user, before))
        slot += 1
    for user, before in replaced:  # Last, so that an object that only moves is never let go.
        DeviceBase.drop_uses(target.device, user, before)
    return 0


def update_sets(dict devices not None, tuple steps not None, copy, Call call not None):
    cdef DeviceBase device = devices.get(call.first)
    cdef SetBase target
    cdef list write
    if device is not None:
        for write in call.objects(device, steps):
            target = <SetBase?>write[0]
            write_slots(target, SetBase.slot(target, write[1], write[2]), write, 3)
        if call.args[3]:
            copy(device, call)
    return call.door.run(call.args)
