# The edges of the graph that `reclaim/auto/_graph.py` describes.
# Finalizers destroy at any allocation, so loops run over copies of a node's containers.

cdef dict NO_USES = {}
cdef frozenset NO_KEEPERS = frozenset()


cdef dict merged(dict first, dict second):
    cdef dict both = first
    if not first or first is second:
        return second
    for queue, point in second.items():
        known = first.get(queue)
        if known is None or known.value < point.value:
            if both is first:
                both = first.copy()
            both[queue] = point
    return both


cdef class Node:
    cdef readonly dict uses
    cdef readonly set users
    cdef readonly dict last_uses
    cdef readonly set stale
    cdef public frozenset keepers
    cdef public uint64_t addressed
    cdef public bint loose
    cdef list stale_in
    cdef object __weakref__

    def __cinit__(self):
        self.uses, self.users, self.last_uses, self.keepers = {}, set(), NO_USES, NO_KEEPERS

    def link(self, used):
        for each in used:
            add_edge(self, <Node?>each)

    cpdef unlink(self, dict in_flight):
        cdef Node each
        for each in list(self.uses):
            each.note_uses(in_flight)
            each.users.discard(self)
        self.uses.clear()
        for each in list(self.users):
            each.uses.pop(self, None)
        self.users.clear()

    cpdef note_uses(self, dict uses):
        cdef dict before, after
        while uses:  # Again if another thread has noted a point meanwhile.
            before = self.last_uses
            after = merged(before, uses)
            if self.last_uses is before:
                self.last_uses = after
                break

    cpdef dict above(self):
        cdef dict found = {self: True}
        cdef list stack = [self]
        cdef Node each, user
        cdef bint certain
        while stack:
            each = stack.pop()
            for user in list(each.users):
                certain = found[each] and not user.loose
                if user not in found or (certain and not found[user]):
                    found[user] = certain
                    stack.append(user)
        return found

    cpdef mark_stale(self, holders):
        cdef Node each
        self.unmark_stale()
        self.stale_in = [holder for holder in holders if holder is not self]
        for each in self.stale_in:
            if each.stale is None:
                fresh = set()
                each.stale = each.stale or fresh
            each.stale.add(self)

    cpdef unmark_stale(self):
        cdef Node each
        cdef list holders = self.stale_in
        self.stale_in = None
        for each in holders or ():
            if each.stale is not None:
                each.stale.discard(self)


cdef inline int add_edge(Node user, Node used) except -1:
    user.uses[used] = user.uses.get(used, 0) + 1
    used.users.add(user)
    return 0


cdef list drop_edges(Node user, list used, dict in_flight):
    """Undo one `link`. Returns the nodes that `user` no longer uses at all."""
    cdef list dropped = []
    cdef Node each
    for each in used:
        count = user.uses.get(each, 0)
        if count > 1:
            user.uses[each] = count - 1
        elif count:
            each.note_uses(in_flight)
            user.uses.pop(each, None)
            each.users.discard(user)
            dropped.append(each)
    return dropped


cdef class RecordingNode(Node):
    cdef public bint follows_addresses, is_opaque, is_ended, submitted
    cdef public str lost
    cdef readonly list secondaries
    cdef readonly uint64_t last_command

    def __cinit__(self):
        self.secondaries = []

    def note(self, list used not None):
        cdef ObjectBase each
        self.last_command = tick()
        for each in used:
            if each not in self.uses:
                add_edge(self, each)
                self.follows_addresses |= each.kind in RUN_SHADERS
            if each.stale:
                each.device.graph.refresh(each)


cdef frozenset RUN_SHADERS = frozenset(
    {Kind.PIPELINE, Kind.SHADER_EXT, Kind.ACCELERATION_STRUCTURE_KHR, Kind.MICROMAP_EXT}
)
cdef uint64_t ticks = 0


cpdef uint64_t tick() noexcept:
    global ticks
    ticks += 1
    return ticks
