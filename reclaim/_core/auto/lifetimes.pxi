# The creates and destroys of single objects. `reclaim/auto/_lifetimes.py` has the rarer cases.

def create_plainly(Call call not None, dict devices not None, StackCache sites not None, retry):
    cdef DeviceBase device = devices.get(call.first)
    if device is None or device.allocator is not None or address(call.args[-2]) != 0:
        return None
    kind = call.command.makes
    if kind in device.limits and device.dying[kind]:
        return None
    return create_one(call, device, sites.current(), None, retry)


cpdef create_one(Call call, DeviceBase device, site, allocator, retry):
    kind = call.command.makes
    # All is read first: the binding may have freed a nested array that the driver then overwrites.
    cdef list references = call.objects(device, call.command.steps)
    cdef ObjectBase new = classes[kind](device, kind)
    if kind in described_kinds:
        new.describe(call.args[1][0])
    result = call.door.run(call.args)
    if result != 0 and retry is not None:
        result = retry(device, call, result, allocator)
    if result == 0 and not site.in_reclaimer:
        new.enter(call.args[-1][0], site, allocator)
        for each in references:
            add_edge(new, <Node?>each)
    return result


cdef dict classes = {}
cdef set described_kinds = set()


def set_class(kind, object_class, bint describes):
    classes[kind] = object_class
    if describes:
        described_kinds.add(kind)


def new_object(DeviceBase device not None, kind):
    return classes[kind](device, kind)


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
