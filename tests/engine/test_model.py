"""The first four guarantees, against a plain model, under random use."""

import dataclasses
import itertools

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import reclaim
from reclaim import AlreadyRetiredError
from reclaim.testing import CallSpy

from rig import Rig, words_of
from support import address

TIMELINES = 3
points = st.tuples(st.integers(0, TIMELINES - 1), st.integers(0, 5))
picks = st.integers(0, 1000)


@dataclasses.dataclass(eq=False)
class Thing:
    """The model of an object, a callback, or a cleared hold (which has no key)."""

    key: object = None
    allocator: object = None
    resource: object = None
    points: set = dataclasses.field(default_factory=set)
    holders: set = dataclasses.field(default_factory=set)
    retired_as: int | None = None
    was_held: bool = False

    def above(self):
        return {self}.union(*(holder.above() for holder in self.holders))

    def is_due(self, counters):
        return (
            self.retired_as is not None
            and all(value <= counters[timeline] for timeline, value in self.points)
            and all(holder.is_due(counters) for holder in self.holders)
        )


class Machine(RuleBasedStateMachine):
    def __init__(self, gpu, background):
        super().__init__()
        self.rig = Rig(gpu, CallSpy(), background=background, max_waiters=1)
        reclaimer = self.rig.reclaimer
        self.timelines = [reclaimer.timeline(), reclaimer.timeline(), reclaimer.host_timeline()]
        self.counters = [0] * TIMELINES
        self.allocator = reclaim.CountingAllocator()
        self.things, self.log, self.clock = [], [], itertools.count()
        self.rig.spy.before("vkDestroyBuffer", lambda call: self.log.append(call.handles[0]))

    def teardown(self):
        self.rig.reclaimer.close(device_idle=True)
        keyed = [thing for thing in self.things if thing.key]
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
        thing.resource = self.rig.reclaimer.track(buffer, allocator=thing.allocator)
        return thing

    def retired(self, thing, after):
        thing.points.update(after)
        thing.retired_as = next(self.clock)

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
            cleared = Thing()
            self.retired(cleared, set().union(*(thing.points for thing in holder.above())))
            for thing in self.things:
                if holder in thing.holders:
                    thing.holders ^= {holder, cleared}

    @rule(pick=picks, after=st.lists(points, max_size=2))
    def retire_tracked(self, pick, after):
        thing = self.tracked(pick)
        if not self.refused(retire := lambda: thing.resource.retire(self.at(after) or None), thing):
            retire()
            self.retired(thing, after)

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
        if semaphore := self.timelines[timeline].semaphore:
            self.rig.gpu.signal(semaphore, self.counters[timeline])
        else:
            self.timelines[timeline].signal(self.counters[timeline])

    @rule(budget=st.sampled_from([0, None]))
    def collect(self, budget):
        self.rig.reclaimer.collect(budget)

    @rule()
    def all_that_is_due_goes(self):
        self.rig.settle()
        assert set(self.log) == {t.key for t in self.things if t.is_due(self.counters)}

    @invariant()
    def nothing_goes_early_twice_or_out_of_order(self):
        log = self.log.copy()
        assert len(set(log)) == len(log)
        place = {key: position for position, key in enumerate(log)}
        for thing in (thing for thing in self.things if thing.key in place):
            assert thing.is_due(self.counters)
            ahead = [holder for holder in thing.holders if holder.key]
            if len(thing.points) == 1:
                ahead += [
                    other
                    for other in self.things
                    if other.points == thing.points
                    and not (other.was_held or thing.was_held or other.retired_as is None)
                    and other.retired_as < thing.retired_as
                ]
            assert all(place.get(other.key, len(log)) < place[thing.key] for other in ahead)


def test_the_guarantees_hold_under_random_use(gpu, background):
    run_state_machine_as_test(
        lambda: Machine(gpu, background),
        settings=settings(
            max_examples=60,
            stateful_step_count=60,
            derandomize=True,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
