# Destroyed objects that command buffers still need.
#
# An object that the program destroys while an unsubmitted record (a CommandRecord) reaches it is
# *retained*. It goes to the reclaimer only after that record's submit, or its reset. A record
# without ONE_TIME_SUBMIT is *reusable*: until it is reset, it goes on retaining what was destroyed
# before its first submit. It also retains what those objects refer to, such as a buffer's memory,
# even if that is destroyed later. Nothing else is retained.
#
# The object is put in a Retainer for each cause, and is released when it is in none:
#
# - The unsubmitted records that name one node share that node's retainers, so the cost of a destroy
#   or a submit does not depend on how many they are. A certain use lasts while there is any such
#   record. A possible use lasts only while there is one that named the node before the destroy.
#   Otherwise a program that is always recording something would retain the object for ever.
# - A reusable record takes objects into retainers of its own at its first submit. For a possible
#   use only the first few records do so. Otherwise the cost would be records times objects.
# - Of the unsubmitted records that may follow an object's address, one takes it into its own
#   retainer. When the last retainer lets go, all causes are looked for again, which finds the next.
#
# An object that is retained only for possible uses is *evictable*: when garbage reaches its limit,
# it stops waiting for them.

# Vulkan lets a program destroy these once its command buffer is recorded.
cdef frozenset MAY_GO_BEFORE_THE_SUBMIT = frozenset(
    {Kind.PIPELINE_LAYOUT, Kind.DESCRIPTOR_SET_LAYOUT, Kind.DESCRIPTOR_UPDATE_TEMPLATE}
)

cdef enum:
    MOST_USERS_CHECKED_AT_ONCE = 32
    MOST_OFFERS = 16


@cython.final
cdef class Retainer:
    """Objects that are retained for the unsubmitted records of `node`, or else for `record`."""

    cdef Node node
    cdef CommandRecord record
    cdef bint is_certain
    cdef object objects  # In the order of their coming, each with the tick of that.
    # Those of `objects` that a reusable record may still take over. Each is dropped from here once
    # MOST_OFFERS records have considered it.
    cdef object to_take_over
    cdef uint64_t reported  # The summary has counted those that came before this tick.

    cdef records(self):
        return (self.record,) if self.node is None else self.node.unsubmitted_records


cdef Retainer retainer_new(Node node, CommandRecord record, bint is_certain):
    cdef Retainer made = Retainer.__new__(Retainer)
    made.node, made.record, made.is_certain, made.objects = node, record, is_certain, OrderedDict()
    if node is not None and not is_certain:
        made.to_take_over = OrderedDict()
    return made


cdef Retainer shared_retainer(Node node, bint is_certain):
    if is_certain and node.certain_retainer is None:
        node.certain_retainer = retainer_new(node, None, True)
    elif not is_certain and node.possible_retainer is None:
        node.possible_retainer = retainer_new(node, None, False)
    return node.certain_retainer if is_certain else node.possible_retainer


cdef Retainer own_retainer(CommandRecord record, bint is_certain):
    if is_certain and record.own_certain_retainer is None:
        record.own_certain_retainer = retainer_new(None, record, True)
    elif not is_certain and record.own_possible_retainer is None:
        record.own_possible_retainer = retainer_new(None, record, False)
    return record.own_certain_retainer if is_certain else record.own_possible_retainer


cdef list added_after(objects, uint64_t moment):
    """The newest keys of an OrderedDict whose values are ticks."""
    cdef list found = []
    for each, added in reversed(objects.items()):
        if <uint64_t>added <= moment:
            break
        visit(1)
        found.append(each)
    return found


cdef inline uint64_t first_named(Node node) except? 0:
    """The tick at which the oldest of its unsubmitted records named it."""
    return next(iter(node.unsubmitted_records.values()))


cdef uint64_t first_address(dict users) except? 0:
    cdef uint64_t first = 0
    cdef Node each
    for each in users:
        if each.addressed and not 0 < first < each.addressed:
            first = each.addressed
    return first


def _destroyed_at(ObjectBase each):
    return each.destroyed_at


@cython.final
cdef class Graph:
    """The records of one device, and what they retain."""

    cdef dict records  # As keys: those that are unsubmitted, or have retainers of their own.
    cdef set executed  # The secondary records that an unsubmitted record executes.
    cdef readonly dict retained  # As keys, in the order of their destroys.
    cdef readonly uint64_t retained_bytes
    cdef object evictable  # As keys, oldest first.
    cdef object retained_with_address  # Like a retainer's `to_take_over`.
    cdef uint64_t latest_address  # The tick at which the program last took a new address.
    # An unsubmitted record that follows addresses has an entry in these two for its first command
    # after each new address.
    cdef list address_ticks, address_records

    def __cinit__(self):
        self.records, self.executed, self.retained = {}, set(), {}
        self.evictable, self.retained_with_address = OrderedDict(), OrderedDict()
        self.address_ticks, self.address_records = [], []

    cpdef CommandRecord begin(self, label):
        cdef CommandRecord record = CommandRecord.__new__(CommandRecord)
        record.graph, record.label, record.is_unsubmitted = self, label, True
        self.records[record] = None
        return record

    cpdef discard(self, CommandRecord record):
        cdef list released = []
        cdef bint paused = pause_gc()
        try:
            self.stop_retaining(record, released)
            record.leave_graph()
            released = self.without_other_cause(released)
        finally:
            resume_gc(paused)
        schedule_all(released)

    def discard_all(self):
        for record in list(self.records):
            self.discard(record)

    def force_release(self, ObjectBase needed not None, str reason not None):
        cdef list released = []
        cdef CommandRecord record
        cdef bint was_retained = needed.retainers is not None
        cdef bint paused = pause_gc()
        try:
            for record in self.records_that_need(needed):
                record.invalid_because = reason
                self.stop_retaining(record, released)
            self.release(needed)
            released = self.without_other_cause(released)
        finally:
            resume_gc(paused)
        schedule_all(released)
        if was_retained:
            needed.schedule_destroy(False)

    def labels_of(self, ObjectBase retained not None, Py_ssize_t most):
        cdef set labels = set()
        cdef Retainer retainer
        for retainer in list(retained.retainers or ()):
            labels.update([str(record) for _, record in zip(range(most), retainer.records())])
        return tuple(sorted(labels)[:most])

    cdef int note_command_after_address(self, CommandRecord record) except -1:
        if record.address_ticks is None:
            record.address_ticks = []
        elif <uint64_t>record.address_ticks[-1] > self.latest_address:
            return 0
        now = tick()
        record.address_ticks.append(now)
        self.address_ticks.append(now)
        self.address_records.append(record)
        return 0

    # Retaining

    cdef bint retain(self, ObjectBase destroyed) except -1:
        """Give it to all the retainers that should have it. Returns whether it is retained."""
        cdef dict users
        cdef bint paused = pause_gc()
        try:
            users = transitive_users(destroyed, self.executed)
            self.find_retainers(destroyed, users)
            if destroyed.retainers is not None:
                destroyed.mark_in_users(users)
        finally:
            resume_gc(paused)
        return destroyed.retainers is not None

    cdef int retain_beneath(self, Node user) except -1:
        """A record has named `user`, so retain for it too what is retained beneath that."""
        cdef ObjectBase each
        cdef set reached = None
        cdef bint paused = pause_gc()
        try:
            visit(len(user.retained_beneath))
            for each, marked_at in list(user.retained_beneath.items()):
                if <uint64_t>marked_at < user.edge_dropped_at:
                    reached = reached or reached_for_certain([user])
                    if each not in reached:
                        del user.retained_beneath[each]
                        continue
                    user.retained_beneath[each] = tick()
                if each.retainers is not None:  # If not, another thread has just released it.
                    self.add(shared_retainer(user, True), each)
        finally:
            resume_gc(paused)
        return 0

    cdef int find_retainers(self, ObjectBase destroyed, dict users) except -1:
        cdef Node user
        cdef Retainer retainer
        cdef bint is_certain
        for user, is_certain in users.items():
            if user.unsubmitted_records and (
                is_certain or first_named(user) < destroyed.destroyed_at
            ):
                self.add(shared_retainer(user, is_certain), destroyed)
            if user is not destroyed and isinstance(user, ObjectBase):
                # A reusable record that retains a buffer also needs the buffer's memory.
                for retainer in (<ObjectBase>user).retainers or ():
                    if retainer.record is not None and not retainer.record.is_unsubmitted:
                        self.add(
                            own_retainer(retainer.record, is_certain and retainer.is_certain),
                            destroyed,
                        )
        if destroyed.indirect & BY_ADDRESS:
            self.find_address_retainer(destroyed, first_address(users))
        return 0

    cdef int find_address_retainer(self, ObjectBase destroyed, uint64_t addressed) except -1:
        cdef Py_ssize_t start = bisect_left(self.address_ticks, addressed)
        cdef Py_ssize_t end = bisect_left(self.address_ticks, destroyed.destroyed_at)
        if addressed and start < end:
            # The middle one, so that it moves few times if the records go oldest or newest first.
            self.add(own_retainer(self.address_records[(start + end) // 2], False), destroyed)
            destroyed.first_address = addressed
            if destroyed.offers < MOST_OFFERS:
                self.retained_with_address.setdefault(destroyed, tick())
        return 0

    cdef int add(self, Retainer retainer, ObjectBase destroyed) except -1:
        visit(1)
        if destroyed.retainers is None:
            destroyed.retainers = set()
            self.retained[destroyed] = None
            self.retained_bytes += destroyed.size
        if retainer not in destroyed.retainers:
            destroyed.retainers.add(retainer)
            destroyed.certain_retainers += retainer.is_certain
            retainer.objects[destroyed] = tick()
            if retainer.to_take_over is not None:
                retainer.to_take_over[destroyed] = tick()
            self.update_evictable(destroyed)
        return 0

    cdef int remove(self, Retainer retainer, ObjectBase destroyed) except -1:
        """It stays among the `retained`, until `without_other_cause` has looked at it."""
        visit(1)
        del retainer.objects[destroyed]
        if retainer.to_take_over is not None:
            retainer.to_take_over.pop(destroyed, None)
        destroyed.retainers.remove(retainer)
        destroyed.certain_retainers -= retainer.is_certain
        self.update_evictable(destroyed)
        return 0

    cdef inline int update_evictable(self, ObjectBase destroyed) except -1:
        if destroyed.certain_retainers and not destroyed.may_have_lost_a_user:
            self.evictable.pop(destroyed, None)
        else:
            self.evictable[destroyed] = None
        return 0

    # Releasing. The lists called `released` collect objects that have lost a retainer.

    cdef int submitted(self, CommandRecord record, list released) except -1:
        """Call at its first submit."""
        cdef Node each
        cdef ObjectBase destroyed
        if self.retained:
            for each, named_at in record.refers_to.items():
                if each.certain_retainer is not None:
                    report_early_destroys(each.certain_retainer)
                if record.is_reusable:
                    self.take_over(record, each, named_at)
        if record.is_reusable and record.address_ticks:
            for destroyed in added_after(self.retained_with_address, record.address_ticks[0]):
                is_reached = destroyed.first_address < record.address_ticks[-1]
                named_at = record.address_ticks[0] if is_reached else destroyed.destroyed_at
                self.offer(record, destroyed, named_at, self.retained_with_address)
        self.leave_unsubmitted(record, released)
        if not record.is_reusable or (
            record.own_certain_retainer is None and record.own_possible_retainer is None
        ):
            self.stop_retaining(record, released)
        return 0

    cdef int take_over(self, CommandRecord record, Node node, uint64_t named_at) except -1:
        if node.certain_retainer is not None:
            for destroyed in list(node.certain_retainer.objects):
                self.add(own_retainer(record, True), destroyed)
        if node.possible_retainer is not None:
            candidates = node.possible_retainer.to_take_over
            for destroyed in added_after(candidates, named_at):
                self.offer(record, destroyed, named_at, candidates)
        return 0

    cdef int offer(
        self, CommandRecord record, ObjectBase destroyed, uint64_t named_at, candidates
    ) except -1:
        """`record` takes it over for a possible use, if that began before the destroy."""
        if named_at < destroyed.destroyed_at:
            self.add(own_retainer(record, False), destroyed)
        destroyed.offers += 1
        if destroyed.offers >= MOST_OFFERS:
            del candidates[destroyed]
        return 0

    cdef int leave_unsubmitted(self, CommandRecord record, list released) except -1:
        """Call when it is submitted for the first time, or discarded before that."""
        cdef Node each
        record.is_unsubmitted = False
        visit(len(record.refers_to))
        for each in record.refers_to:
            del each.unsubmitted_records[record]
            if each.possible_retainer is not None:
                self.release_oldest(each, released)
            if not each.unsubmitted_records:
                if each.certain_retainer is not None:
                    self.release_all(each.certain_retainer, released)
                each.certain_retainer = each.possible_retainer = None
                if record.executed is not None:
                    self.executed.discard(each)
        for moment in record.address_ticks or ():
            position = bisect_left(self.address_ticks, moment)
            del self.address_ticks[position], self.address_records[position]
        return 0

    cdef int stop_retaining(self, CommandRecord record, list released) except -1:
        """It retains nothing from now on."""
        if record.is_unsubmitted:
            self.leave_unsubmitted(record, released)
        if record.own_certain_retainer is not None:
            self.release_all(record.own_certain_retainer, released)
        if record.own_possible_retainer is not None:
            self.release_all(record.own_possible_retainer, released)
        record.own_certain_retainer = record.own_possible_retainer = None
        self.records.pop(record, None)
        return 0

    cdef int release_oldest(self, Node node, list released) except -1:
        cdef Retainer retainer = node.possible_retainer
        cdef ObjectBase oldest
        while retainer.objects:
            oldest = next(iter(retainer.objects))
            if node.unsubmitted_records and first_named(node) < oldest.destroyed_at:
                break
            self.remove(retainer, oldest)
            released.append(oldest)
        return 0

    cdef int release_all(self, Retainer retainer, list released) except -1:
        for destroyed in list(retainer.objects):
            self.remove(retainer, destroyed)
            released.append(destroyed)
        return 0

    cdef int release(self, ObjectBase destroyed) except -1:
        """It is no longer retained, whatever needs it."""
        if destroyed.retainers is not None:
            for retainer in list(destroyed.retainers):
                self.remove(retainer, destroyed)
            destroyed.retainers = None
            del self.retained[destroyed]
            self.evictable.pop(destroyed, None)
            self.retained_with_address.pop(destroyed, None)
            self.retained_bytes -= destroyed.size
        return 0

    cdef list without_other_cause(self, list released):
        """Those that nothing needs now, in the order of their destroys, for `schedule_all`."""
        cdef list free = []
        cdef ObjectBase each
        if not released:
            return released
        released.sort(key=_destroyed_at)
        for each in released:
            if each.retainers is not None and not each.retainers:
                self.find_retainers(each, transitive_users(each, self.executed))
                if not each.retainers:
                    self.release(each)
                    free.append(each)
        return free

    cdef list after_dropped_edges(self, list nodes):
        """`without_other_cause`, for what was retained through edges to `nodes` that are gone."""
        cdef list released = []
        cdef set seen = set(nodes), beneath_many = set()
        cdef Node node
        for node in nodes:  # The list grows as it is walked.
            is_slow_to_check = len(node.users) > MOST_USERS_CHECKED_AT_ONCE or node in beneath_many
            if isinstance(node, ObjectBase) and (<ObjectBase>node).retainers:
                if is_slow_to_check:  # So it is checked only when room is short.
                    (<ObjectBase>node).may_have_lost_a_user = True
                    self.update_evictable(<ObjectBase>node)
                else:
                    self.leave_retainers_out_of_reach(<ObjectBase>node)
                    released.append(node)
            visit(len(node.refers_to))
            for each in node.refers_to:
                if is_slow_to_check:
                    beneath_many.add(each)
                if each not in seen:
                    seen.add(each)
                    nodes.append(each)
        return self.without_other_cause(released)

    cdef int leave_retainers_out_of_reach(self, ObjectBase destroyed) except -1:
        cdef dict users = transitive_users(destroyed, self.executed)
        cdef Retainer retainer
        destroyed.may_have_lost_a_user = False
        self.update_evictable(destroyed)
        visit(len(destroyed.retainers))
        for retainer in list(destroyed.retainers):
            if retainer.node is not None:
                is_reached = retainer.node in users
            else:
                is_reached = not retainer.record.refers_to.keys().isdisjoint(users) or (
                    retainer.record.address_ticks and first_address(users)
                )
            if not is_reached:
                self.remove(retainer, destroyed)
        return 0

    cdef int evict(self, ObjectBase destroyed) except -1:
        """Release it, unless a certain use has come since its retainers were chosen."""
        cdef bint was_needed, paused = pause_gc()
        try:
            if destroyed.may_have_lost_a_user:
                self.leave_retainers_out_of_reach(destroyed)
            self.find_retainers(destroyed, transitive_users(destroyed, self.executed))
            if destroyed.certain_retainers:
                return 0
            was_needed = len(destroyed.retainers) > 0
            if was_needed:
                destroyed.destroy_site.ignored_uses[destroyed.kind.type_name] += 1
            self.release(destroyed)
        finally:
            resume_gc(paused)
        return destroyed.schedule_destroy(was_needed)

    cdef set records_that_need(self, ObjectBase needed):
        cdef set records = set()
        cdef Node user
        cdef Retainer retainer
        for user, is_certain in transitive_users(needed, self.executed).items():
            if is_certain and user.unsubmitted_records:
                records.update(user.unsubmitted_records)
        for retainer in needed.retainers or ():
            if retainer.is_certain:
                records.update(retainer.records())
        return records


cdef int report_early_destroys(Retainer retainer) except -1:
    cdef ObjectBase each
    for each in added_after(retainer.objects, retainer.reported):
        if not each.was_reported_early and each.kind not in MAY_GO_BEFORE_THE_SUBMIT:
            each.was_reported_early = True
            each.destroy_site.early[each.kind.type_name] += 1
    retainer.reported = tick()
    return 0


cdef inline int schedule_all(list released) except -1:
    cdef ObjectBase each
    for each in released:
        each.schedule_destroy(False)
    return 0


cdef int destroy_pending_beneath(ObjectBase user) except -1:
    """Call before a command or a copy names `user`.

    To destroy one of these after the command would invalidate the command buffer, so try it now.
    """
    cdef ObjectBase each
    visit(len(user.pending_beneath))
    for each, marked_at in list(user.pending_beneath.items()):
        each.destroy_before_new_use(<uint64_t>marked_at > user.edge_dropped_at)
        each.unmark_in_users()
    return 0
