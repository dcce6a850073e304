# The parts of the handlers that run most often.

def destroy_plainly(Call call not None, dict devices not None, StackCache sites not None):
    cdef DeviceBase device = devices.get(call.first)
    if device is None or device.allocator is not None or device.polled:
        return False
    cdef ObjectBase found = (<dict>device.live[call.command.destroys]).get(address(call.args[1]))
    if found is None or found.allocator is not None or found.is_handed_over():
        return False
    if len(call.args) != 3 or address(call.args[2]) != 0:
        return False
    found.end(call.given[1], sites.current())
    return True


cpdef write_descriptors(ObjectBase target, uint64_t binding, uint64_t element, list descriptors):
    cdef dict slots = target.slots
    cdef list objects, before, replaced = []
    cdef uint64_t slot = <uint64_t>(<dict?>target.starts).get(binding, binding << 32) + element
    for objects in descriptors:
        before = slots.get(slot)
        if objects != before:
            slots[slot] = objects
            for each in objects:
                add_edge(target, <Node?>each)
            if before is not None:
                replaced += before
        slot += 1
    if replaced:
        target.device.drop_uses(target, replaced)


def apply_writes(list writes not None):
    cdef list write
    for write in writes:
        write_descriptors(<ObjectBase?>write[0], write[1], write[2], write[3:])
