# With `skip_idle_waits`: which submits reach each object, and whether a wait for them must be real.
#
# It must if they reach an object that has a *reason*: mapped or external memory, say, whose
# accesses by the host we cannot see.
#
# Each submit writes its point into all that it reaches, so that a wait, a map or an update need
# only look at the objects that it names. The walk does not enter bindless sets or follow addresses.
# Work that does either is taken to reach every object that is in any such set, or has an address.

@cython.final
cdef class Reach:
    # Their `reached_by` is the work that follows addresses, and that which uses a bindless set.
    cdef Node address_work, bindless_work
    # Of the objects with an address, and those in a bindless set: how many have each reason.
    cdef dict reasons_by_address, reasons_by_bindless
    # By queue, the last point that reached an object with a lasting reason, and that reason.
    cdef dict work_with_reason
    # As keys, mapped memory that a submit has reached. It counts only until it is unmapped.
    cdef dict mapped_and_reached

    def __cinit__(self):
        self.address_work, self.bindless_work = Node(), Node()
        self.reasons_by_address, self.reasons_by_bindless = {}, {}
        self.work_with_reason, self.mapped_and_reached = {}, {}

    cdef int note_submit(self, QueueBase queue, dict uses, list stack) except -1:
        """`stack` has the objects and records of the submit, and is used up."""
        cdef Node node
        while stack:
            visit(1)
            node = stack.pop()
            if node is None or not note_reached(node, queue, uses):
                continue
            if isinstance(node, ObjectBase):
                self.note_reasons(<ObjectBase>node)
            elif isinstance(node, CommandRecord) and (<CommandRecord>node).follows_addresses:
                note_reached(self.address_work, queue, uses)
            if node.uses_are_optional:  # Even if it is empty, since it may be filled later.
                note_reached(self.bindless_work, queue, uses)
            else:
                stack.extend(node.refers_to)
        return 0

    cdef int note_reasons(self, ObjectBase each) except -1:
        if each.mapped_reason is not None and each.reached_by:
            self.mapped_and_reached[each] = None
        if each.real_wait_reason is not None:
            for queue, point in each.reached_by.items():
                known = self.work_with_reason.get(queue)
                if known is None or known[0] < point.value:
                    self.work_with_reason[queue] = point.value, each.real_wait_reason
        return 0

    def reason_to_wait(self):
        cdef QueueBase queue
        cdef ObjectBase memory
        for queue, (value, reason) in self.work_with_reason.items():
            if <uint64_t>value > queue.awaited:
                return reason
        while self.mapped_and_reached:
            visit(1)
            memory = self.mapped_and_reached.popitem()[0]
            if is_unawaited(memory.reached_by):
                self.mapped_and_reached[memory] = None
                return memory.mapped_reason
        if self.reasons_by_address and is_unawaited(self.address_work.reached_by):
            return next(iter(self.reasons_by_address))
        if self.reasons_by_bindless and is_unawaited(self.bindless_work.reached_by):
            return next(iter(self.reasons_by_bindless))
        return None

    def uses_before_skip(self, ObjectBase each not None, uint64_t skipped_at):
        if each.created_at > skipped_at:
            return NO_USES
        cdef dict uses = covered_by_skip(each)
        if each.indirect & BY_ADDRESS:
            uses = merged(uses, covered_by_skip(self.address_work))
        if each.indirect & BY_BINDLESS:
            uses = merged(uses, covered_by_skip(self.bindless_work))
        return uses


cdef bint note_reached(Node node, QueueBase queue, dict uses) except -1:
    """Returns False if this submit has been here already."""
    before = node.reached_by.get(queue)
    if before is uses[queue]:
        return False
    if before is not None and queue.awaited < <uint64_t>before.value <= queue.submitted_before_skip:
        node.reached_before_skip = merged(node.reached_before_skip, {queue: before})
    node.reached_by = with_latest(node.reached_by, queue, uses)
    return True


cdef bint is_unawaited(dict uses) except -1:
    cdef QueueBase queue
    for queue, point in uses.items():
        if <uint64_t>point.value > queue.awaited:
            return True
    return False


cdef dict covered_by_skip(Node node):
    """The last submits before a skipped wait that reach `node`, and are not yet awaited."""
    cdef dict uses = {}
    cdef QueueBase queue
    for queue, point in node.reached_by.items():
        if <uint64_t>point.value > queue.submitted_before_skip:
            point = node.reached_before_skip.get(queue)
        if point is not None and <uint64_t>point.value > queue.awaited:
            uses[queue] = point
    return uses


cdef int count_reasons(ObjectBase each, uint8_t ways, int change) except -1:
    reason = each.real_wait_reason or each.mapped_reason
    if reason is not None and ways & BY_ADDRESS:
        add_to_count(each.device.reach.reasons_by_address, reason, change)
    if reason is not None and ways & BY_BINDLESS:
        add_to_count(each.device.reach.reasons_by_bindless, reason, change)
    return 0


cdef int add_to_count(dict counts, key, Py_ssize_t change) except -1:
    count = counts.get(key, 0) + change
    if count:
        counts[key] = count
    else:
        counts.pop(key, None)
    return 0
