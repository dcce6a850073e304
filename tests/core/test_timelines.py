"""Timelines and their ends, host timelines, and fences as points."""

import gc
import sys
import threading

import anyio
import pytest
import vulkan as vk

from reclaim import NOW, AlreadyRetiredError

from rig import PATIENCE, RepeatingAllocator, in_thread, outcome, until_blocked
from support import address, needs_allocator_calls, thread_count


def test_next_is_above_all_that_is_completed_or_handed_out(rig):
    semaphore = rig.gpu.create_timeline_semaphore(initial=10)
    timeline = rig.reclaimer.timeline(semaphore)
    assert [timeline.next().value, timeline.at(20).value, timeline.next().value] == [11, 20, 21]
    rig.gpu.signal(semaphore, 30)
    assert (timeline.next().value, timeline.completed) == (31, 30)
    assert rig.reclaimer.timeline(address(semaphore)) is timeline
    rig.reclaimer.close()
    assert rig.spy.destroyed == rig.calls("vkSignalSemaphore") == []
    vk.vkDestroySemaphore(rig.gpu.device, semaphore, None)


@pytest.mark.parametrize("own", [True, False])
def test_a_retired_semaphore_goes_after_all_that_is_tagged_on_it(rig, own):
    timeline = rig.reclaimer.timeline(None if own else rig.gpu.create_timeline_semaphore())
    semaphore, [buffer], [live] = timeline.semaphore, rig.buffers(1), rig.tracked(1)
    rig.reclaimer.retire(semaphore, timeline.at(1))
    rig.reclaimer.retire(buffer, timeline.at(2))
    live.use(timeline.at(3))
    timeline.signal(2)
    assert rig.gone(buffer, semaphore) == [buffer]
    timeline.signal(3)
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(buffer, semaphore) == [buffer, semaphore]
    calls = len(rig.spy.calls)
    assert (timeline.completed, timeline.at(3).reached, timeline.at(4).reached) == (3, True, False)
    for call in (timeline.at(4).wait_sync, lambda: live.use(timeline.at(4))):
        with pytest.raises(AlreadyRetiredError, match="ended"):
            call()
    with pytest.raises(AlreadyRetiredError, match="ended"):
        timeline.signal(4)
    assert len(rig.spy.calls) == calls


def test_a_retired_semaphore_outlasts_a_thread_that_waits_for_it(rig):
    timeline, (entered, proceed) = rig.reclaimer.timeline(), rig.block("vkWaitSemaphores")
    waiter = in_thread(timeline.at(1).wait_sync, PATIENCE)
    assert entered.wait(PATIENCE)
    rig.reclaimer.retire(timeline.semaphore, NOW)
    timeline.signal(1)
    assert rig.gone(timeline.semaphore) == []
    proceed.set()
    outcome(waiter)
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(timeline.semaphore) == [timeline.semaphore]


def test_a_retired_semaphore_outlasts_our_submit_that_waits_for_it(rig):
    queue, gate, signalled = rig.reclaimer.queue(rig.gpu.queue), rig.gpu.gate(), 1
    semaphore = rig.gpu.create_timeline_semaphore(initial=signalled)
    rig.gpu.submit(gate=gate)
    done = queue.submit([], after=rig.reclaimer.timeline(semaphore).at(signalled))
    gc.collect()
    rig.reclaimer.retire(semaphore, NOW)
    assert rig.gone(semaphore) == []
    gate.open()
    done.wait_sync(PATIENCE)
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(semaphore) == [semaphore]


def test_a_dropped_timeline_keeps_its_semaphore_until_its_points_are_reached(rig):
    timeline, gate = rig.reclaimer.timeline(), rig.gpu.gate()
    semaphore = timeline.semaphore
    rig.gpu.submit(gate=gate, signal=(semaphore, timeline.next().value))
    del timeline
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(semaphore) == []
    gate.open()
    rig.spy.wait_for(lambda: rig.gone(semaphore))


def test_close_does_not_wait_for_a_point_that_was_only_handed_out(rig):
    kept = rig.reclaimer.timeline().next()
    rig.reclaimer.timeline().next()
    rig.reclaimer.close()
    assert (len(rig.spy.destroyed), kept.reached) == (2, False)


def test_thousands_of_timelines_leak_no_semaphore_thread_or_counter(make_rig, background):
    rig = make_rig(background=background, max_waiters=3)
    threads = thread_count()
    for _ in range(20):
        points = [rig.reclaimer.timeline().next() for _ in range(100)]
        for point in points:
            rig.reclaimer.retire(rig.gpu.create_buffer(), point)
            point.timeline.signal(1)
    del points, point
    rig.reclaimer.drain_sync(PATIENCE)
    assert len(rig.calls("vkDestroySemaphore")) == len(rig.calls("vkDestroyBuffer")) == 2000
    rig.spy.wait_for(lambda: rig.reclaimer.statistics().timelines == ())
    assert thread_count() <= threads + 4


@needs_allocator_calls
def test_a_new_semaphore_with_an_old_ones_value_starts_afresh(make_gpu, make_rig):
    rig = make_rig(gpu=make_gpu(validation=False))  # The layer would make the values unique.
    repeating = RepeatingAllocator()

    def create_semaphore(initial):
        timeline = vk.VkSemaphoreTypeCreateInfo(
            semaphoreType=vk.VK_SEMAPHORE_TYPE_TIMELINE, initialValue=initial
        )
        info = vk.VkSemaphoreCreateInfo(pNext=timeline)
        return vk.vkCreateSemaphore(rig.gpu.device, info, repeating.callbacks)

    old = rig.reclaimer.timeline(create_semaphore(9))
    assert old.completed == 9
    vk.vkDestroySemaphore(rig.gpu.device, old.semaphore, repeating.callbacks)
    new = create_semaphore(0)
    assert new == old.semaphore
    assert not rig.reclaimer.timeline(new).at(5).reached
    assert rig.reclaimer._engine.failures == 0
    vk.vkDestroySemaphore(rig.gpu.device, new, repeating.callbacks)


def test_a_host_timeline_serves_an_engine_paced_by_fences(make_gpu, make_rig, background):
    rig = make_rig(gpu=make_gpu(timeline_semaphores=False), background=background)
    frames, buffers, fence = rig.reclaimer.host_timeline(), rig.buffers(3), rig.fence()
    waiter = in_thread(frames.at(3).wait_sync, PATIENCE)
    for frame, buffer in enumerate(buffers, 1):
        rig.gpu.submit(fence=fence)
        rig.reclaimer.retire(buffer, frames.at(frame))
        assert rig.gone(*buffers) == buffers[: frame - 1]
        vk.vkWaitForFences(rig.gpu.device, 1, [fence], True, vk.UINT64_MAX)
        vk.vkResetFences(rig.gpu.device, 1, [fence])
        frames.signal(frame)
    outcome(waiter)
    assert (rig.gone(*buffers), frames.semaphore) == (buffers, None)
    rig.reclaimer.retire(fence, NOW)


def test_a_fence_is_a_point_each_time_it_is_used(rig):
    fence = rig.fence()
    for last in (False, False, True):
        gate, [buffer] = rig.gpu.gate(), rig.buffers(1)
        rig.gpu.submit(gate=gate, fence=fence)
        point = rig.reclaimer.fence(fence)
        rig.reclaimer.retire(buffer, point)
        if last:
            rig.reclaimer.retire(fence, NOW)
        assert (rig.gone(buffer, fence), point.reached) == ([], False)
        gate.open()
        point.wait_sync(PATIENCE)
        if not last:
            vk.vkResetFences(rig.gpu.device, 1, [fence])
        rig.reclaimer.drain_sync(PATIENCE)
        assert (rig.gone(buffer, fence), point.reached) == ([buffer, fence][: 1 + last], True)


def test_a_fence_is_not_reported_reached_while_a_waiter_is_still_inside_a_call_on_it(make_rig):
    rig = make_rig()
    fence, (entered, proceed) = rig.fence(), rig.block("vkWaitForFences")
    point, order = rig.reclaimer.fence(fence), []
    rig.reclaimer.retire(fence, point)
    assert entered.wait(PATIENCE)
    rig.gpu.submit(fence=fence)
    waiter = in_thread(lambda: (point.wait_sync(PATIENCE), order.append("returned")))
    rig.spy.wait_for(lambda: rig.reclaimer.statistics().timelines[0].completed)
    waiter.thread.join(0.02)
    order.append("left")
    proceed.set()
    outcome(waiter)
    assert order == ["left", "returned"]


def test_waiters_block_on_one_semaphore_and_park_when_nothing_is_pending(make_rig):
    rig = make_rig()
    timelines = [rig.reclaimer.timeline() for _ in range(2)]
    for timeline in timelines:
        rig.reclaimer.retire(rig.gpu.create_buffer(), timeline.at(1))
    rig.spy.wait_for(lambda: sum(c.result == vk.VK_TIMEOUT for c in rig.spy.calls) >= 2)
    waits = rig.calls("vkWaitSemaphores")
    assert {len(call.handles) for call in waits} == {1}
    assert len(waits) < 10  # Polling would have made hundreds of calls in the time of one wait.
    assert threading.get_ident() not in {call.thread for call in waits}
    for timeline in timelines:
        timeline.signal(1)
    rig.reclaimer.drain_sync(PATIENCE)
    rig.spy.wait_for(lambda: not rig.reclaimer._engine.wanted)


def test_a_retired_semaphore_goes_after_the_collect_work_on_it(make_rig):
    rig = make_rig(background=True)
    semaphore = rig.gpu.create_timeline_semaphore()  # `explain` leaves out the reclaimer's own.
    timeline, [buffer], seen = rig.reclaimer.timeline(semaphore), rig.buffers(1), []
    rig.reclaimer.defer(lambda: seen.append(rig.spy.count(semaphore)), timeline.at(1))
    rig.reclaimer.retire(buffer, timeline.at(1))
    rig.reclaimer.retire(semaphore, timeline.at(2))
    timeline.signal(2)
    rig.spy.wait_for(lambda: [o.why for o in rig.reclaimer.explain().obstacles] == ["owner_work"])
    assert (rig.gone(buffer, semaphore), seen) == ([buffer, semaphore], [0])


def test_a_semaphore_outlives_its_owner_until_the_points_handed_out_are_reached(rig):
    owner, semaphore = threading.Event(), rig.gpu.create_timeline_semaphore()
    rig.reclaimer.track(semaphore, owner=owner)
    point = rig.reclaimer.timeline(semaphore).next()
    del owner
    assert rig.gone(semaphore) == []
    rig.gpu.signal(semaphore, point.value)
    rig.spy.wait_for(lambda: rig.gone(semaphore))  # A waiter may still be inside a call on it.


def test_a_waiter_never_takes_a_reference(make_rig):
    rig = make_rig(background=True)
    ending, host = rig.reclaimer.timeline(), rig.reclaimer.host_timeline()
    entered, proceed = rig.block("vkDestroySemaphore")
    rig.reclaimer.retire(ending.semaphore, host.at(1))
    references = sys.getrefcount(ending._lane)
    host.signal(1)
    assert entered.wait(PATIENCE)
    during_the_destroy = sys.getrefcount(ending._lane)
    proceed.set()
    assert during_the_destroy == references


def test_a_waiter_does_not_read_a_counter_that_nothing_waits_for_any_more(make_rig):
    rig = make_rig(background=True)
    semaphore = rig.gpu.create_timeline_semaphore()
    timeline = rig.reclaimer.timeline(semaphore)
    entered, proceed = rig.block("vkWaitSemaphores")
    rig.reclaimer.retire(rig.gpu.create_buffer(), timeline.at(1))
    assert entered.wait(PATIENCE)
    timeline.signal(1)
    rig.spy.wait_for(lambda: rig.reclaimer.statistics().pending == 0)
    proceed.set()
    rig.reclaimer.close()
    vk.vkDestroySemaphore(rig.gpu.device, semaphore, None)
    assert {c.thread for c in rig.calls("vkGetSemaphoreCounterValue")} == {threading.get_ident()}


def test_a_retired_semaphore_outlasts_a_read_of_its_counter(rig):
    timeline = rig.reclaimer.timeline()
    entered, proceed = rig.block("vkGetSemaphoreCounterValue")
    reading = in_thread(lambda: timeline.completed)
    assert entered.wait(PATIENCE)
    rig.reclaimer.retire(timeline.semaphore, NOW)
    assert rig.gone(timeline.semaphore) == []
    proceed.set()
    outcome(reading)
    assert rig.gone(timeline.semaphore) == [timeline.semaphore]


def test_the_user_may_reuse_a_fence_once_its_point_is_reached(rig):
    fence = rig.fence()
    rig.gpu.submit(fence=fence)
    point = rig.reclaimer.fence(fence)
    point.wait_sync(PATIENCE)
    calls = len(rig.spy.calls)
    completed = point.timeline.completed
    vk.vkDestroyFence(rig.gpu.device, fence, None)
    assert (completed, len(rig.spy.calls)) == (point.value, calls)


async def test_waiters_block_only_for_values_that_are_wanted_and_take_up_a_lower_one(make_rig):
    rig = make_rig(background=True)
    timeline, (late, early) = rig.reclaimer.timeline(), rig.buffers(2)
    entered, proceed = rig.block("vkWaitSemaphores")
    rig.reclaimer.retire(late, timeline.at(50))
    assert entered.wait(PATIENCE)
    rig.reclaimer.retire(early, timeline.at(30))
    rig.gpu.signal(timeline.semaphore, 30)
    rig.spy.wait_for(lambda: rig.spy.count(early))
    async with anyio.create_task_group() as nursery:
        nursery.start_soon(timeline.at(40).wait)
        await until_blocked()
        rig.gpu.signal(timeline.semaphore, 40)
    proceed.set()
    rig.gpu.signal(timeline.semaphore, 50)
    rig.spy.wait_for(lambda: rig.spy.count(late))
    assert rig.spy.destroyed == [address(early), address(late)]


def test_a_watched_semaphore_outlives_its_owner_while_a_recording_is_open(rig):
    owner, semaphore = threading.Event(), rig.gpu.create_timeline_semaphore()
    rig.reclaimer.track(semaphore, owner=owner)
    timeline, recording = rig.reclaimer.timeline(semaphore), rig.reclaimer.recording()
    del owner
    assert rig.gone(timeline.semaphore) == []
    recording.end(NOW)
    assert rig.gone(semaphore) == [semaphore]


@pytest.mark.parametrize("count", [2, 50])
def test_one_collect_destroys_an_object_whose_timelines_are_all_reached(make_rig, count):
    rig = make_rig(background=False)
    timelines, [buffer] = [rig.reclaimer.timeline() for _ in range(count)], rig.tracked(1)
    buffer.retire([each.at(1) for each in timelines])
    assert rig.reclaimer.collect() == 0  # The first also looks for stalls, and takes a longer way.
    for each in timelines:
        rig.gpu.signal(each.semaphore, 1)
    reads = len(rig.calls("vkGetSemaphoreCounterValue"))
    assert rig.reclaimer.collect() == 1
    assert len(rig.calls("vkGetSemaphoreCounterValue")) - reads == count
