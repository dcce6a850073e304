# What refers to what, and so which submitted work may use an object.
#
# A descriptor set refers to its descriptors, a view to its image, an image to its memory. A
# CommandRecord refers to the objects that its commands name; in `auto`, "record" always means one
# of these. A node's *users* are the nodes that refer to it, except records, which it lists apart.
#
# A use is *certain* if work that uses the one must be able to use the other. It is only *possible*
# through a device address, or through a node whose uses are optional. That is the bindless part of
# a set, a sparse resource, or a layout with immutable samplers, and the names here say "bindless"
# for all three.
#
# A dict whose name ends in `uses` has the latest point on each queue. It is replaced and never
# changed, so that many nodes can share one.
#
# Thousands of records may name one node, so nothing here visits all the records of a node. A
# record's first submit writes its point into each node that it names. A later submit stores it on
# the record, where most nodes look it up. A question about an object walks up through its users.
# No Python code runs during a change of the graph, so other threads see each change whole.

cdef enum:
    MOST_RECORDS_LISTED = 16
    # The bits of `Node.indirect`.
    BY_ADDRESS = 1
    BY_BINDLESS = 2

cdef dict NO_USES = {}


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


cdef inline dict with_latest(dict uses, QueueBase queue, dict latest):
    """`merged`, where `latest` is the newest point of `queue`."""
    if not uses or queue.is_alone:
        return latest
    return merged(uses, latest)


cdef class Node:
    cdef readonly dict refers_to  # Each node with its number of edges.
    cdef readonly dict users  # As keys, the nodes that refer to it, except records.
    cdef public bint uses_are_optional  # Work may use it without using all that it refers to.
    cdef uint64_t addressed  # The tick at which the program first took its address, or 0.
    cdef uint8_t indirect  # How work may reach it though no command names it. Never cleared.
    cdef bint is_gone  # It stays in the graph only to lead its users to what it refers to.

    # The unsubmitted records that name it, oldest first, each with the tick of that command.
    cdef object unsubmitted_records
    # Up to 16 submitted records that name this node. `own_uses` reads their last submits, so a
    # resubmit need not update the node. Any further record writes to `last_uses` at each submit.
    cdef list submitted_records
    cdef set secondaries  # The submitted secondary records that name it.

    # The last submits that used it, besides those of its users and its `submitted_records`.
    cdef readonly dict last_uses
    cdef dict possible_uses  # The same for possible uses, which its former users have left it.

    # The destroyed objects that this node refers to, directly or not: those that the reclaimer has
    # yet to destroy, and those that are retained and that it uses for certain. The value is the
    # tick at which that use was known to be certain, or 0. It counts as 0 if it is older than
    # `edge_dropped_at`.
    cdef dict pending_beneath, retained_beneath
    cdef uint64_t edge_dropped_at

    # What is retained for its `unsubmitted_records`. See retention.pxi.
    cdef Retainer certain_retainer, possible_retainer

    # With `skip_idle_waits`: the last submits that reach it, and the last ones that a skipped wait
    # covers, if later ones have replaced those. See reach.pxi.
    cdef dict reached_by, reached_before_skip

    cdef object __weakref__

    def __cinit__(self):
        self.refers_to, self.users = {}, {}
        self.last_uses = self.possible_uses = self.reached_by = self.reached_before_skip = NO_USES

    def link(self, used):
        for each in used:
            add_edge(self, <Node?>each)

    def note_uses(self, dict uses not None):
        self.last_uses = merged(self.last_uses, uses)

    cdef int unlink(self, dict certain, dict possible) except -1:
        """Leave the graph. What it used inherits these uses."""
        cdef Node each
        cdef bint paused = pause_gc()
        try:
            visit(len(self.users) + len(self.refers_to))
            for each in self.users:
                each.refers_to.pop(self, None)
            self.users.clear()
            for each in self.refers_to:
                remove_user(each, self, certain, possible)
            self.refers_to.clear()
        finally:
            resume_gc(paused)
        return 0


cdef inline int add_edge(Node user, Node used) except -1:
    cdef uint8_t indirect = user.indirect | (BY_BINDLESS if user.uses_are_optional else 0)
    user.refers_to[used] = user.refers_to.get(used, 0) + 1
    used.users[user] = None
    if indirect & ~used.indirect:
        mark_indirect(used, indirect)
    return 0


cdef int mark_indirect(Node node, uint8_t ways) except -1:
    ways &= ~node.indirect
    if ways:
        node.indirect |= ways
        if isinstance(node, ObjectBase):
            count_reasons(<ObjectBase>node, ways, 1)
        visit(len(node.refers_to))
        for each in list(node.refers_to):
            mark_indirect(<Node>each, ways)
    return 0


cdef int pass_on_uses(Node used, Node user, dict certain, dict possible) except -1:
    if user.uses_are_optional:
        possible = merged(possible, certain)
    elif certain:
        used.last_uses = merged(used.last_uses, certain)
    if possible:
        used.possible_uses = merged(used.possible_uses, possible)
    return 0


cdef int remove_user(Node used, Node user, dict certain, dict possible) except -1:
    pass_on_uses(used, user, certain, possible)
    used.users.pop(user, None)
    if used.is_gone and not used.users:
        used.unlink(own_uses(used), used.possible_uses)
    return 0


cdef list drop_edges(Node user, list used, dict certain, dict possible):
    """Undo one `link`. Returns the nodes that `user` no longer uses at all."""
    cdef list dropped = []
    cdef Node each
    user.edge_dropped_at = tick()
    for each in used:
        count = user.refers_to.get(each, 0)
        if count > 1:
            user.refers_to[each] = count - 1
        elif count:
            del user.refers_to[each]
            remove_user(each, user, certain, possible)
            dropped.append(each)
    return dropped


cdef dict transitive_users(Node node, set executed=None):
    """`node` and all that reach it, each with whether it does so for certain.

    Of the records, only the secondaries in `executed` are included.
    """
    cdef dict found = {node: True}
    cdef list stack
    cdef Node each, user
    cdef bint certain, paused
    if not node.users and not (executed and node.secondaries):
        return found
    paused = pause_gc()
    try:
        stack = [node]
        while stack:
            each = stack.pop()
            visit(len(each.users))
            for user in each.users:
                certain = found[each] and not user.uses_are_optional
                if user not in found or (certain and not found[user]):
                    found[user] = certain
                    stack.append(user)
            if executed and each.secondaries:
                for user in each.secondaries & executed:
                    visit(1)
                    found[user] = found[each] or found.get(user, False)
    finally:
        resume_gc(paused)
    return found


cdef set reached_for_certain(list nodes):
    """These nodes, and all that work which uses them must be able to use."""
    cdef set found = set(nodes)
    cdef Node node
    nodes = list(found)
    for node in nodes:  # The list grows as it is walked.
        if not node.uses_are_optional:
            visit(len(node.refers_to))
            for each in node.refers_to:
                if each not in found:
                    found.add(each)
                    nodes.append(each)
    return found


cdef dict own_uses(Node node):
    """The last submits that name `node`, and those that it has inherited."""
    cdef dict uses = node.last_uses
    cdef CommandRecord record
    if node.submitted_records is not None:
        visit(len(node.submitted_records))
        for record in node.submitted_records:
            uses = merged(uses, record.last_uses)
    return uses


cdef tuple uses_of(dict users):
    """The certain and the possible last uses of a node, from its `transitive_users`."""
    cdef dict certain = NO_USES, possible = NO_USES
    cdef Node each
    for each, is_certain in users.items():
        if is_certain:
            certain = merged(certain, own_uses(each))
        else:
            possible = merged(possible, own_uses(each))
        possible = merged(possible, each.possible_uses)
    return certain, possible


@cython.final
cdef class CommandRecord(Node):
    """A command buffer's contents, from one vkBeginCommandBuffer to its reset.

    A record also serves as a placeholder that retains the objects of a present, or a submit's
    fence. In `refers_to`, each value is the tick of the first command that named the node.
    """

    cdef Graph graph
    cdef object label  # Text, or the handle value of its command buffer.
    cdef bint is_unsubmitted, is_reusable, is_secondary, is_ended
    cdef bint follows_addresses  # It runs shaders, or a command was given a device address.
    cdef bint has_unseen_commands  # It executes a secondary that other code recorded.
    cdef str invalid_because  # Describes a destroyed object that it needs.
    cdef list executed  # The secondary records that it executes, at any depth.
    cdef list written_at_submit  # The nodes that have no room for it in `submitted_records`.
    cdef list address_ticks  # Its entries in `Graph.address_ticks`.
    cdef Retainer own_certain_retainer, own_possible_retainer  # See retention.pxi.

    def __str__(self):
        if type(self.label) is str:
            return self.label
        return f"unsubmitted VkCommandBuffer {self.label:#x}"

    def link(self, used):
        for each in used:
            self.add_use(<Node?>each)

    cdef int add_use(self, Node used) except -1:
        if not self.is_unsubmitted or used in self.refers_to:
            return 0
        if used.unsubmitted_records is None:
            records = OrderedDict()  # A plain dict is slow to give its first key after removals.
            if used.unsubmitted_records is None:  # That allocation may have run a finalizer.
                used.unsubmitted_records = records
        self.refers_to[used] = used.unsubmitted_records[self] = tick()
        return 0

    cdef int note_command(self, list named) except -1:
        """Call before the driver records a command that names these objects."""
        cdef ObjectBase each
        for each in named:
            if each not in self.refers_to:
                self.add_use(each)
                self.follows_addresses |= each.kind in RUN_SHADERS
                # If another unsubmitted record names it, their shared retainer has them already.
                if each.retained_beneath and len(each.unsubmitted_records or ()) == 1:
                    self.graph.retain_beneath(each)
            if each.pending_beneath:
                destroy_pending_beneath(each)
        if self.follows_addresses and self.graph.latest_address and self.is_unsubmitted:
            self.graph.note_command_after_address(self)
        return 0

    cdef int note_first_submit(self, QueueBase queue, dict uses) except -1:
        cdef Node each
        visit(len(self.refers_to))
        for each in self.refers_to:
            each.last_uses = with_latest(each.last_uses, queue, uses)
            if each.submitted_records is None:
                each.submitted_records = []
            if len(each.submitted_records) < MOST_RECORDS_LISTED:
                each.submitted_records.append(self)
            elif self.written_at_submit is None:
                self.written_at_submit = [each]
            else:
                self.written_at_submit.append(each)
            if self.is_secondary:
                if each.secondaries is None:
                    each.secondaries = set()
                each.secondaries.add(self)
        return 0

    cdef int note_submit(self, QueueBase queue, dict uses) except -1:
        cdef Node each
        self.last_uses = with_latest(self.last_uses, queue, uses)
        if self.written_at_submit is not None:
            visit(len(self.written_at_submit))
            for each in self.written_at_submit:
                each.last_uses = with_latest(each.last_uses, queue, uses)
        return 0

    cdef int leave_graph(self) except -1:
        """Call after `Graph.stop_retaining`."""
        cdef Node each
        visit(len(self.refers_to))
        for each in self.refers_to:
            if each.submitted_records is not None and self in each.submitted_records:
                each.submitted_records.remove(self)
                each.last_uses = merged(each.last_uses, self.last_uses)
            if each.secondaries is not None:
                each.secondaries.discard(self)
        self.refers_to.clear()
        self.written_at_submit = self.executed = None
        return 0


cdef frozenset RUN_SHADERS = frozenset(
    {Kind.PIPELINE, Kind.SHADER_EXT, Kind.ACCELERATION_STRUCTURE_KHR, Kind.MICROMAP_EXT}
)
