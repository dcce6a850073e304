"""The recycler: reuse only after the GPU is done, within its caps, and nothing lost."""

import gc
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from reclaim import NOW, AlreadyRetiredError, ClosedError, Reclaimer, Recycler
from reclaim.frames import Frames


@pytest.fixture
def make(gpu, reclaimer):
    return lambda: reclaimer.track(gpu.create_buffer())


@pytest.fixture
def timeline(reclaimer):
    timeline = reclaimer.host_timeline()
    yield timeline
    timeline.signal(1000)


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr("reclaim._recycler.monotonic", lambda: clock.now)
    return clock


def destroyed(reclaimer, *resources):
    reclaimer.collect()
    return [resource.destroyed for resource in resources]


def test_an_object_comes_back_once_under_its_key_when_the_gpu_is_done(gpu, reclaimer, make):
    recycler, buffer, gate = Recycler(reclaimer), make(), gpu.gate()
    gpu.submit(gate=gate)
    done = reclaimer.queue(gpu.queue).submit([])
    recycler.release("staging", buffer, done)
    early = recycler.acquire("staging")
    gate.open()
    done.wait_sync()
    assert early is None
    assert recycler.acquire("other") is None
    assert recycler.acquire("staging") is buffer
    assert recycler.acquire("staging") is None


def test_every_point_must_be_reached_and_a_stalled_object_blocks_no_other(
    reclaimer, make, timeline
):
    recycler, stalled, quick = Recycler(reclaimer), make(), make()
    recycler.release("key", quick, timeline.at(1))
    recycler.release("key", stalled, iter([timeline.at(1), timeline.at(2)]))
    timeline.signal(1)
    assert [recycler.acquire("key"), recycler.acquire("key")] == [quick, None]


def test_an_item_may_wrap_its_resource(reclaimer, make):
    recycler, item = Recycler(reclaimer), types.SimpleNamespace(resource=make())
    recycler.release("key", item, NOW)
    assert recycler.acquire("key") is item


def test_a_second_release_is_caught_under_any_key_or_wrapper(reclaimer, make):
    recycler, buffer = Recycler(reclaimer), make()
    recycler.release("key", buffer, NOW)
    with pytest.raises(AlreadyRetiredError, match="already released"):
        recycler.release("other", types.SimpleNamespace(resource=buffer), NOW)
    assert len(recycler) == 1
    recycler.release("key", recycler.acquire("key"), NOW)


def test_a_retired_object_is_neither_taken_nor_given_out(reclaimer, make):
    recycler, buffer = Recycler(reclaimer), make()
    recycler.release("key", buffer, NOW)
    buffer.retire()
    assert recycler.acquire("key") is None
    with pytest.raises(AlreadyRetiredError):
        recycler.release("key", buffer, NOW)


def test_over_the_cap_the_oldest_idle_object_goes(reclaimer, make, timeline):
    recycler = Recycler(reclaimer, max_objects=3)
    buffers = [make() for _ in range(4)]
    for key, after in enumerate([timeline.at(1), NOW, NOW, NOW]):
        recycler.release(key, buffers[key], after)
    assert destroyed(reclaimer, *buffers) == [False, True, False, False]


def test_with_nothing_idle_the_newcomer_goes_but_not_before_its_point(reclaimer, make, timeline):
    recycler, first, second = Recycler(reclaimer, max_objects=1), make(), make()
    recycler.release("key", first, timeline.at(1))
    recycler.release("key", second, timeline.at(2))
    assert destroyed(reclaimer, first, second) == [False, False]
    timeline.signal(2)
    assert destroyed(reclaimer, first, second) == [False, True]


def test_bytes_are_capped_and_an_object_that_can_never_fit_evicts_no_other(reclaimer, make):
    recycler = Recycler(reclaimer, max_bytes=100)
    buffers = [make() for _ in range(4)]
    for buffer, size in zip(buffers, [50, 40, 60, 101], strict=True):
        recycler.release(size, buffer, NOW, size=size)
    assert destroyed(reclaimer, *buffers) == [True, False, False, True]


def test_a_surplus_ages_out_while_the_object_in_use_stays(reclaimer, make, clock):
    recycler, surplus, busy = Recycler(reclaimer, max_age=5), make(), make()
    recycler.release("key", surplus, NOW)
    recycler.release("key", busy, NOW)
    for clock.now in (2, 4, 6):
        assert not surplus.destroyed
        recycler.release("key", recycler.acquire("key"), NOW)
        reclaimer.collect()
    assert destroyed(reclaimer, surplus, busy) == [True, False]
    clock.now = 11
    recycler.trim()
    assert destroyed(reclaimer, busy) == [True]


@pytest.mark.parametrize("evicted", [False, True])
def test_a_release_without_after_waits_for_the_frame(reclaimer, make, timeline, evicted):
    recycler, buffer = Recycler(reclaimer), make()
    with Frames(reclaimer, budget=None) as frames:
        with frames.begin_sync() as frame:
            recycler.release("key", buffer)
            if evicted:
                recycler.clear()
            with pytest.raises(AlreadyRetiredError):
                recycler.release("key", buffer)
            frame.submitted(timeline.at(1))
        with frames.begin_sync():
            assert recycler.acquire("key") is None
            assert destroyed(reclaimer, buffer) == [False]
        timeline.signal(1)
        with frames.begin_sync():
            assert recycler.acquire("key") is (None if evicted else buffer)
            assert destroyed(reclaimer, buffer) == [evicted]


def test_close_retires_each_object_after_its_point(reclaimer, make, timeline):
    idle, in_flight, late = make(), make(), make()
    with Recycler(reclaimer) as recycler:
        recycler.release("key", idle, NOW)
        recycler.release("key", in_flight, timeline.at(1))
    with pytest.raises(ClosedError):
        recycler.release("key", late, NOW)
    assert destroyed(reclaimer, idle, in_flight, late) == [True, False, False]
    timeline.signal(1)
    assert destroyed(reclaimer, in_flight) == [True]


def test_closing_the_reclaimer_first_loses_nothing(reclaimer, make):
    recycler, buffers = Recycler(reclaimer, max_objects=2), [make() for _ in range(3)]
    recycler.release("key", buffers[0], NOW)
    with Frames(reclaimer) as frames, frames.begin_sync():
        recycler.release("key", buffers[1])
        recycler.release("key", buffers[2])
        recycler.clear()
    reclaimer.close()
    recycler.close()
    assert all(buffer.destroyed for buffer in buffers)


def test_a_bad_release_leaves_the_object_with_its_caller(gpu, reclaimer, make):
    recycler, buffer = Recycler(reclaimer), make()
    with pytest.raises(TypeError, match="track"):
        recycler.release("key", buffer.handle, NOW)
    with pytest.raises(TypeError, match="unhashable"):
        recycler.release([], buffer, NOW)
    with pytest.raises(TypeError, match="after"):
        recycler.release("key", buffer, 3)
    with pytest.raises(ValueError, match="after"):
        recycler.release("key", buffer)
    with pytest.raises(ValueError, match="size"):
        recycler.release("key", buffer, NOW, size=-1)
    with Reclaimer(gpu.device) as other, pytest.raises(ValueError, match="reclaimer"):
        recycler.release("key", buffer, other.host_timeline().at(1))
    assert len(recycler) == 0
    buffer.retire()


@pytest.mark.parametrize("setting", ["max_objects", "max_bytes", "max_age"])
def test_a_bad_setting_is_named(reclaimer, setting):
    with pytest.raises(ValueError, match=setting):
        Recycler(reclaimer, **{setting: -1})


def test_threads_never_share_an_object_and_lose_none(reclaimer, make):
    recycler, users = Recycler(reclaimer, max_objects=3), {}

    def work(thread):
        for round_ in range(1500):
            buffer = recycler.acquire(round_ % 2) or make()
            assert users.setdefault(buffer, thread) == thread
            del users[buffer]
            recycler.release(round_ % 2, buffer, NOW)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with recycler, ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    reclaimer.collect()
    assert (reclaimer.statistics().live, reclaimer.statistics().pending) == (0, 0)


def test_finalizers_may_release_in_the_middle_of_another_call(reclaimer, make):
    recycler = Recycler(reclaimer, max_objects=4)

    class Owner:
        def __init__(self, key):
            self.key, self.buffer, self.cycle = key, recycler.acquire(key) or make(), self

        def __del__(self):
            recycler.release(self.key, self.buffer, NOW)

    thresholds = gc.get_threshold()
    try:
        for number in range(600):
            gc.set_threshold(1 + number % 13, 1, 10**6)
            Owner(number % 5)
            recycler.release(number % 5, recycler.acquire(number % 5) or make(), NOW)
    finally:
        gc.set_threshold(*thresholds)
    gc.collect()
    recycler.close()
    reclaimer.collect()
    assert (reclaimer.statistics().live, reclaimer.statistics().pending) == (0, 0)


def test_a_recorded_use_keeps_an_object_from_coming_back(reclaimer, make, timeline):
    recycler, first, second = Recycler(reclaimer), make(), make()
    first.use(timeline.at(1))
    second.use(timeline.at(1))
    recycler.release("first", first, NOW)
    recycler.release("second", second)
    assert (recycler.acquire("first"), recycler.acquire("second")) == (None, None)
    timeline.signal(1)
    assert (recycler.acquire("first"), recycler.acquire("second")) == (first, second)


def test_what_overflows_in_a_frame_is_pending_with_its_tracked_size(gpu, reclaimer, timeline):
    recycler = Recycler(reclaimer, max_bytes=999)
    buffer = reclaimer.track(gpu.create_buffer(), size=1000)
    with Frames(reclaimer) as frames, frames.begin_sync() as frame:
        recycler.release("key", buffer)
        assert (len(recycler), reclaimer.statistics().pending_bytes) == (0, 1000)
        frame.submitted(timeline.at(1))
    assert destroyed(reclaimer, buffer) == [False]
    timeline.signal(1)
    assert destroyed(reclaimer, buffer) == [True]
    assert reclaimer.statistics().callbacks.destroyed == 0


def test_idle_objects_stay_if_evicting_them_would_not_make_room(reclaimer, make, timeline):
    recycler = Recycler(reclaimer, max_bytes=100)
    assert recycler
    recycler.release("in flight", make(), timeline.at(1), size=60)
    for _ in range(4):
        recycler.release("idle", make(), NOW, size=10)
    recycler.release("large", make(), NOW, size=50)
    assert (len(recycler), recycler.acquire("large")) == (5, None)


def test_work_that_uses_a_holder_keeps_an_object_from_coming_back(reclaimer, make, timeline):
    recycler, buffer, view, commands = Recycler(reclaimer), make(), make(), make()
    view.hold(buffer)
    commands.hold(view)
    commands.retire(timeline.at(1))
    recycler.release("key", buffer, NOW)
    assert recycler.acquire("key") is None
    timeline.signal(1)
    assert recycler.acquire("key") is buffer


def test_frames_that_are_over_do_not_stand_in_for_after(reclaimer, make, timeline):
    with Frames(reclaimer) as frames, frames.begin_sync() as frame:
        frame.submitted(timeline.at(1))
    timeline.signal(1)
    with pytest.raises(ValueError, match="no recorded uses"):
        Recycler(reclaimer).release("key", make())
