# The creates and destroys of single objects. `_commands/lifetimes.py` has the rarer cases.

cdef dict classes = {}  # By kind.
cdef set described_kinds = set()


def set_class(kind, object_class):
    classes[kind] = object_class
    if object_class.describe is not ObjectBase.describe:
        described_kinds.add(kind)


cpdef ObjectBase new_object(DeviceBase device, kind):
    return classes[kind](device, kind)


def handle_create(create_generally, retry, Call call not None):
    cdef DeviceBase device = DEVICES.get(call.first)
    if device is None or device.allocator is not None or address(call.args[-2]) != 0:
        return create_generally(call)
    kind = call.hook.makes
    if kind in device.limits and device.garbage_by_kind[kind] and is_near_limit(device, kind):
        return create_generally(call)
    return create_one(call, device, current_site(), None, retry)


cdef enum:
    LEFT_FOR_OTHER_CODE = 64  # Of a limited kind: objects that native code may have made unseen.


cpdef bint is_near_limit(DeviceBase device, kind) except -1:
    in_use = len(device.live[kind]) + len(device.garbage_by_kind[kind])
    return in_use + LEFT_FOR_OTHER_CODE >= device.limits[kind]


cpdef create_one(Call call, DeviceBase device, site, allocator, retry):
    kind = call.hook.makes
    # All is read first: the binding may have freed a nested array that the driver then overwrites.
    cdef list references = call.objects(device, call.hook.steps)
    cdef ObjectBase new = new_object(device, kind)
    if kind in described_kinds:
        new.describe(call.args[1][0])
    if new.size and device.needs_collect and device.garbage_by_kind[kind]:
        device.run_pending_destroys()  # What is due goes first, as the program expects.
    result = call.hook.run(call.args)
    if result != VK_SUCCESS and retry is not None:
        result = retry(device, call, result, allocator)
    if result == VK_SUCCESS:
        new.enter(call.args[-1][0], site, allocator)
        for each in references:
            add_edge(new, <Node?>each)
    return result


def handle_destroy(destroy_generally, Call call not None):
    cdef DeviceBase device = DEVICES.get(call.first)
    if device is None or device.allocator is not None or device.needs_collect:
        return destroy_generally(call)
    cdef ObjectBase found = (<dict>device.live[call.hook.destroys]).get(address(call.args[1]))
    if found is None or found.allocator is not None or found.is_retired_by_program:
        return destroy_generally(call)
    if len(call.args) != 3 or address(call.args[2]) != 0:
        return destroy_generally(call)
    found.on_program_destroy(call.given[1], current_site())
    return None


def handle_bind(Call call not None):
    """vkBind*: the first object, or the first in each struct, is bound to the others."""
    cdef DeviceBase device = DEVICES.get(call.first)
    cdef list groups, group
    if device is None:
        return call.hook.run(call.args)
    if (<Step>call.hook.steps[0]).kind is None:
        groups = call.objects(device, call.command.groups)
    else:
        groups = [call.objects(device, call.hook.steps)]
    result = call.hook.run(call.args)
    for group in groups:  # Also after a failure, which may have bound some.
        for each in group[1:]:
            add_edge(<Node?>group[0], <Node?>each)
    return result
