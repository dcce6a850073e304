"""The first four guarantees, against a plain model, under random use."""

import contextvars
import dataclasses
import itertools

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

import reclaim
from reclaim import AlreadyRetiredError
from reclaim.testing import CallSpy

from rig import PATIENCE, Rig, in_thread, outcome, words_of
from support import WINE, address

TIMELINES = 3
points = st.tuples(st.integers(0, TIMELINES - 1), st.integers(0, 5))
gates = st.tuples(st.integers(0, 1), st.integers(0, 5))
picks = st.integers(0, 1000)
routes = st.lists(st.integers(0, 4), min_size=2, max_size=3, unique=True)  # Of the five queues.
OPEN_GATE = 0, 0


@dataclasses.dataclass(eq=False)
class Thing:
    """The model of an object, a callback, or a cleared hold (which has no `key`)."""

    key: object = None
    allocator: object = None
    resource: object = None
    points: set = dataclasses.field(default_factory=set)
    holders: set = dataclasses.field(default_factory=set)
    retired_as: int | None = None
    was_held: bool = False  # Or had another reason to lose its place in the order.
    recordings: set = dataclasses.field(default_factory=set)  # The open ones that it waits for.
    views: list = dataclasses.field(default_factory=list)
    in_pool: bool = False
    size: int = 0

    def above(self):
        return {self}.union(*(holder.above() for holder in self.holders))

    def is_due(self, counters):
        return (
            self.retired_as is not None
            and not (self.recordings or self.views)
            and all(value <= counters[timeline] for timeline, value in self.points)
            and all(holder.is_due(counters) for holder in self.holders)
        )


@dataclasses.dataclass(eq=False)
class QueueModel:
    """The model of a queue."""

    handle: object
    queue: reclaim.Queue
    number: int  # The index of its timeline and of its counter.
    waits: list = dataclasses.field(default_factory=list)  # The points of each submit.
    gates: list = dataclasses.field(default_factory=list)  # With how many submits came before.

    @property
    def last(self):
        return self.number, len(self.waits)

    def can_advance(self, counters):
        done = counters[self.number]
        return (
            done < len(self.waits)
            and all(done < before for before, _ in self.gates)
            and all(value <= counters[timeline] for timeline, value in self.waits[done])
        )


class Machine(RuleBasedStateMachine):
    def __init__(self, gpu, background, queues):
        """`queues` are pairs of a VkQueue and its family."""
        super().__init__()
        self.rig = Rig(gpu, CallSpy(), background=background, max_waiters=1)
        reclaimer = self.rig.reclaimer
        self.timelines = [reclaimer.timeline(), reclaimer.timeline(), reclaimer.host_timeline()]
        self.queues = [
            QueueModel(handle, reclaimer.queue(handle, family=family), number)
            for number, (handle, family) in enumerate(queues, start=TIMELINES)
        ]
        self.timelines += [each.queue.timeline for each in self.queues]
        self.counters = [0] * len(self.timelines)
        self.recording = None
        self.blocks = {}  # The open ones, each with the points of its work so far.
        self.unsubmitted = {}  # The queue of each open block that may still submit.
        self.block_work = set()  # The points of those that have ended.
        self.pool = reclaimer.track(self.rig.descriptor_pool())
        self.sets = self.rig.descriptor_sets(self.pool.handle, 16)
        self.live_at_first = reclaimer.statistics().live
        self.allocator = reclaim.CountingAllocator()
        self.things, self.log, self.clock = [], [], itertools.count()
        for command in "vkDestroyBuffer", "vkFreeDescriptorSets":
            self.rig.spy.before(command, lambda call: self.log.extend(call.handles))
        # Wine reuses the handle values of memory, even under the layer.
        keys = self.keys_of_memory = {}
        self.rig.spy.before("vkFreeMemory", lambda call: self.log.append(keys[call.handles[0]]))
        self.during_submit = lambda: None
        self.rig.spy.before("vkQueueSubmit", lambda _: outcome(in_thread(self.during_submit)))

    def teardown(self):
        while self.blocks:
            self.end_a_block(0)
        for thing in self.things:
            thing.views.clear()
        for timeline in range(2):
            self.signal(timeline, 10)
        for each in self.queues:
            each.queue.last.wait_sync(PATIENCE)
        self.rig.reclaimer.close(device_idle=True)
        # A set that is still there goes with its pool.
        keyed = [t for t in self.things if t.key and (t.key in self.log or not t.in_pool)]
        assert sorted(self.log) == sorted(thing.key for thing in keyed)
        expected = {thing.key: thing.allocator and words_of(thing.allocator) for thing in keyed}
        assert all(c.allocator == expected[c.handles[0]] for c in self.rig.calls("vkDestroyBuffer"))

    def at(self, after):
        return [self.timelines[timeline].at(value) for timeline, value in after]

    def tracked(self, pick):
        tracked = [thing for thing in self.things if thing.resource]
        return tracked[pick % len(tracked)] if tracked else self.new_tracked(False)

    def new_buffer(self, with_allocator):
        allocator = self.allocator if with_allocator else None
        buffer = self.rig.gpu.create_buffer(allocator=allocator)
        self.things.append(Thing(address(buffer), allocator))
        return buffer, self.things[-1]

    def new_tracked(self, with_allocator):
        buffer, thing = self.new_buffer(with_allocator)
        thing.resource = self.rig.reclaimer.track(buffer, allocator=thing.allocator, size=1)
        thing.size = 1
        return thing

    def retired(self, thing, after):
        thing.points.update(after)
        thing.retired_as = next(self.clock)

    def retire_tracked_thing(self, thing, after):
        thing.resource.retire(self.at(after) or None)
        self.retired(thing, after)
        if not after:
            self.wait_for_recordings(thing)

    def wait_for_recordings(self, thing):
        thing.recordings = {self.recording, *self.blocks} - {None}
        thing.points |= self.block_work
        thing.was_held |= bool(thing.recordings or self.block_work)

    def recording_ended(self, recording, end):
        for thing in self.things:
            if recording in thing.recordings:
                thing.points.update(end)
                thing.recordings.remove(recording)

    def let_go(self, holder, held):
        cleared = Thing()
        self.retired(cleared, set().union(*(thing.points for thing in holder.above())))
        self.wait_for_recordings(cleared)
        self.things.append(cleared)
        for thing in held:
            thing.holders ^= {holder, cleared}

    def queue(self, pick):
        return self.queues[pick % len(self.queues)]

    def waits(self, gate):
        """The points that the next submit waits for."""
        return [gate]

    def submitted(self, queue, waits):
        queue.waits.append(waits)
        self.advance_queues()
        return queue.last

    def advance_queues(self):
        while ready := [each for each in self.queues if each.can_advance(self.counters)]:
            for each in ready:
                self.counters[each.number] += 1

    def refused(self, call, *things):
        if all(thing.retired_as is None for thing in things):
            return False
        with pytest.raises(AlreadyRetiredError):
            call()
        return True

    @rule(with_allocator=st.booleans())
    def track(self, with_allocator):
        self.new_tracked(with_allocator)

    @rule(pick=picks, point=points)
    def use(self, pick, point):
        thing = self.tracked(pick)
        if not self.refused(use := lambda: thing.resource.use(*self.at([point])), thing):
            use()
            thing.points.add(point)

    @rule(first=picks, second=picks)
    def hold(self, first, second):
        holder, held = self.tracked(first), self.tracked(second)
        if self.refused(hold := lambda: holder.resource.hold(held.resource), holder, held):
            return
        if held in holder.above():
            with pytest.raises(ValueError, match="cycle"):
                hold()
        else:
            hold()
            held.holders.add(holder)
            held.was_held = True

    @rule(pick=picks)
    def clear_holds(self, pick):
        holder = self.tracked(pick)
        if not self.refused(holder.resource.clear_holds, holder):
            holder.resource.clear_holds()
            self.let_go(holder, [thing for thing in self.things if holder in thing.holders])

    @rule(first=picks, second=picks)
    def drop_hold(self, first, second):
        holder = self.tracked(first)
        held = [thing for thing in self.things if holder in thing.holders]
        if held and holder.retired_as is None:
            dropped = held[second % len(held)]
            holder.resource.drop_hold(dropped.resource)
            self.let_go(holder, [dropped])

    @rule()
    def map_new_memory(self):
        resource = self.rig.memory(size=1000)
        views = [resource.map(), resource.map()[8:]]
        key = self.keys_of_memory[address(resource.handle)] = -1 - len(self.things)
        self.things.append(Thing(key, None, resource, was_held=True, views=views, size=1000))

    @rule(pick=picks)
    def drop_a_view(self, pick):
        if viewed := [thing for thing in self.things if thing.views]:
            viewed[pick % len(viewed)].views.pop()

    @rule(has_commands=st.booleans(), where=picks)
    def begin_a_block(self, has_commands, where):
        queue = self.queue(where)
        block = queue.queue.commands() if has_commands else self.rig.reclaimer.recording()
        contextvars.Context().run(block.__enter__)  # As a task of its own would.
        self.blocks[block] = set()
        if has_commands:
            self.unsubmitted[block] = queue

    @rule(pick=picks, gate=gates)
    def submit_a_block(self, pick, gate):
        if self.unsubmitted:
            block = list(self.unsubmitted)[pick % len(self.unsubmitted)]
            waits, self.during_submit = self.waits(gate), lambda: None
            self.blocks[block].add(self.submitted(self.unsubmitted.pop(block), waits))
            block.submit(after=self.at(waits))

    @rule(pick=picks)
    def end_a_block(self, pick):
        if self.blocks:
            block = list(self.blocks)[pick % len(self.blocks)]
            work = self.blocks.pop(block)
            self.unsubmitted.pop(block, None)
            if isinstance(block, reclaim.Recording):
                work = {each.last for each in self.queues}
            self.block_work |= work
            self.recording_ended(block, work)
            block.__exit__(None, None, None)

    @rule(pick=picks, after=st.lists(points, max_size=2))
    def retire_tracked(self, pick, after):
        thing = self.tracked(pick)
        if not self.refused(lambda: thing.resource.retire(self.at(after) or None), thing):
            self.retire_tracked_thing(thing, after)

    @rule()
    def track_a_set(self):
        if self.sets:
            handle = self.sets.pop()
            resource = self.rig.reclaimer.track(handle, pool=self.pool)
            self.things.append(Thing(address(handle), None, resource, was_held=True, in_pool=True))

    @rule(pick=picks, gate=gates, race=st.booleans(), where=picks)
    def submit(self, pick, gate, race, where):
        """With `race`, another thread retires the object and explains it during the submit."""
        thing, queue, waits = self.tracked(pick), self.queue(where), self.waits(gate)

        def submit():
            queue.queue.submit([], uses=[thing.resource], after=self.at(waits))

        def retire_and_explain():
            self.retire_tracked_thing(thing, [])
            self.explain(pick)

        if not self.refused(submit, thing):
            thing.points.add(self.submitted(queue, waits))
            thing.was_held |= race
            self.during_submit = retire_and_explain if race else lambda: None
            submit()
            self.explain(pick)

    @rule(after=st.lists(points, max_size=2))
    def begin_or_end_a_recording(self, after):
        if self.recording is None:
            self.recording = self.rig.reclaimer.recording()
            return
        self.recording.end(self.at(after))
        self.recording_ended(self.recording, after)
        self.recording = None

    @rule(pick=picks)
    def explain(self, pick):
        thing = self.tracked(pick)
        explanation = self.rig.reclaimer.explain(thing.resource)
        causes = {each.why for each in explanation.obstacles}
        assert str(explanation)
        assert ("live" in causes) == (thing.retired_as is None)
        if any(value > self.counters[timeline] for timeline, value in thing.points):
            assert causes & {"timeline", "holder", "recording"}

    @rule()
    def statistics_and_explain_agree_with_the_model(self):
        self.all_that_is_due_goes()
        statistics, explanation = self.rig.reclaimer.statistics(), self.rig.reclaimer.explain()
        retired = [thing for thing in self.things if thing.key and thing.retired_as is not None]
        live = self.live_at_first + sum(thing.retired_as is None for thing in self.things)
        assert (statistics.live, explanation.live) == (live, live)
        assert statistics.destroyed == len(self.log)
        assert statistics.pending == len(retired) - len(self.log)
        assert sum(each.count for each in explanation.obstacles) == statistics.pending
        held = [t for t in retired if any(a.retired_as is None or a.views for a in t.above())]
        assert statistics.held_bytes == sum(thing.size for thing in held)
        assert statistics.live_bytes == sum(t.size for t in self.things if t.retired_as is None)
        assert all(
            bool(each.oldest_age) == bool(each.pending) for each in statistics.kinds.values()
        )

    @rule(after=st.lists(points, max_size=2), with_allocator=st.booleans())
    def retire_raw(self, after, with_allocator):
        buffer, thing = self.new_buffer(with_allocator)
        given = self.at(after)
        given = given[0] if len(given) == 1 else given or reclaim.NOW
        self.rig.reclaimer.retire(buffer, given, allocator=thing.allocator)
        self.retired(thing, after)

    @rule(after=st.lists(points, max_size=2))
    def defer(self, after):
        thing = Thing(-1 - len(self.things))
        self.things.append(thing)
        self.rig.reclaimer.defer(lambda: self.log.append(thing.key), self.at(after))
        self.retired(thing, after)

    @rule(timeline=st.integers(0, TIMELINES - 1), step=st.integers(1, 3))
    def signal(self, timeline, step):
        self.counters[timeline] += step
        self.advance_queues()
        if semaphore := self.timelines[timeline].semaphore:
            self.rig.gpu.signal(semaphore, self.counters[timeline])
        else:
            self.timelines[timeline].signal(self.counters[timeline])

    @rule(budget=st.sampled_from([0, None]))
    def collect(self, budget):
        self.rig.reclaimer.collect(budget)

    @rule()
    def all_that_is_due_goes(self):
        for each in self.queues:
            each.queue.timeline.at(self.counters[each.number]).wait_sync(PATIENCE)
        self.rig.settle()
        assert [each.queue.timeline.completed for each in self.queues] == self.counters[TIMELINES:]
        assert set(self.log) == {t.key for t in self.things if t.key and t.is_due(self.counters)}

    @invariant()
    def nothing_goes_early_twice_or_out_of_order(self):
        log = self.log.copy()
        assert len(set(log)) == len(log)
        place = {key: position for position, key in enumerate(log)}
        for thing in (thing for thing in self.things if thing.key and thing.key in place):
            assert thing.is_due(self.counters)
            ahead = [holder for holder in thing.holders if holder.key and not holder.in_pool]
            if len(thing.points) == 1:
                ahead += [
                    other
                    for other in self.things
                    if other.key
                    and other.points == thing.points
                    and not (other.was_held or thing.was_held or other.retired_as is None)
                    and other.retired_as < thing.retired_as
                ]
            assert all(place.get(other.key, len(log)) < place[thing.key] for other in ahead)


class SeveralQueuesMachine(Machine):
    """Its queues also wait for each other, and are held in the driver, unknown to the reclaimer.

    Its further rules take several steps at once, since chance alone seldom has work in flight on
    two queues while an object waits for both.
    """

    def __init__(self, gpu, background):
        super().__init__(gpu, background, [(each.handle, each.family) for each in gpu.queues])
        self.followed = []

    def teardown(self):
        try:
            while self.blocks:
                self.end_a_block(0)
            while any(each.gates for each in self.queues):
                self.open_a_driver_gate(len(self.things))
        finally:
            self.rig.gpu._open_gates()
            super().teardown()

    def waits(self, gate):
        followed, self.followed = self.followed, []
        return [gate, *followed]

    @initialize(held=routes, used=routes, is_chained=st.booleans(), in_blocks=routes)
    def begin_with_work_in_flight(self, held, used, is_chained, in_blocks):
        for where in held:
            self.gate_a_queue(where)
        self.use_on_several_queues(0, used, is_chained)
        self.work_in_blocks_and_retire(in_blocks, has_commands=True)

    @rule(timeline=st.integers(0, TIMELINES - 1), step=st.integers(1, 3))
    def signal(self, timeline, step):
        """Skips no value: a 1.3 layer stalls for 10 s if a thread was waiting for that one."""
        for _ in range(step):
            super().signal(timeline, 1)

    @rule(where=picks)
    def gate_a_queue(self, where):
        queue = self.queue(where)
        queue.gates.append((len(queue.waits), self.rig.gpu.gate_in_driver(queue.handle)))

    @rule(pick=picks)
    def open_a_driver_gate(self, pick):
        if gates := [(each, gate) for each in self.queues for gate in each.gates]:
            queue, gate = gates[pick % len(gates)]
            queue.gates.remove(gate)
            self.advance_queues()
            gate[1].open()
            self.all_that_is_due_goes()

    @rule(pick=picks, route=routes, is_chained=st.booleans())
    def use_on_several_queues(self, pick, route, is_chained):
        for where in route:
            self.submit(pick, OPEN_GATE, False, where)
            self.followed = [self.queue(where).last] * is_chained

    @rule(route=routes, has_commands=st.booleans())
    def work_in_blocks_and_retire(self, route, has_commands):
        for where in route:
            self.begin_a_block(has_commands, where)
            if has_commands:
                self.submit_a_block(-1, OPEN_GATE)
            else:
                self.submit(where, OPEN_GATE, False, where)
            self.end_a_block(-1)
        self.retire_tracked_thing(self.new_tracked(False), [])
        self.all_that_is_due_goes()

    @rule(pick=picks, route=routes)
    def retire_after_queues(self, pick, route):
        self.retire_tracked(pick, [self.queue(where).last for where in route])


def test_the_guarantees_hold_under_random_use(gpu, background):
    queues = [(gpu.queue, gpu.queue_family)]
    # Under Wine, 60 examples can come close to the time limit.
    run(lambda: Machine(gpu, background, queues), examples=20 if WINE else 60)


def test_the_guarantees_hold_on_several_queues(multi_queue_gpu, background):
    run(lambda: SeveralQueuesMachine(multi_queue_gpu, background), examples=20)


def run(make_machine, examples):
    run_state_machine_as_test(
        make_machine,
        settings=settings(
            max_examples=examples,
            stateful_step_count=80,
            derandomize=True,
            phases=[Phase.generate],  # To shrink a failure on the device takes minutes.
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
