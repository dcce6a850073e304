"""Retiring: never early, exactly once, prompt, ordered."""

import gc
import random
import sys
import threading
import weakref

import pytest
import vulkan as vk

import reclaim
from reclaim import NOW, AlreadyRetiredError, Kind

from rig import PATIENCE, PythonAllocator, RepeatingAllocator, in_thread, outcome, words_of
from support import WINE, address, needs_allocator_calls


def test_an_object_outlives_the_submission_that_uses_it(rig):
    timeline, gate, [buffer] = rig.reclaimer.timeline(), rig.gpu.gate(), rig.buffers(1)
    rig.gpu.submit(gate=gate, signal=(timeline.semaphore, 1))
    rig.reclaimer.retire(buffer, timeline.at(1))
    assert rig.gone(buffer) == []
    gate.open()
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(buffer) == [buffer]
    [call] = rig.calls("vkDestroyBuffer")
    assert (call.device, call.allocator) == (address(rig.gpu.device), None)


def test_an_object_tagged_with_unsubmitted_work_outlives_the_work_before(rig):
    timeline, [buffer] = rig.reclaimer.timeline(), rig.buffers(1)
    rig.reclaimer.retire(buffer, timeline.at(2))
    rig.gpu.submit(signal=(timeline.semaphore, 1))
    timeline.at(1).wait_sync(PATIENCE)
    assert rig.gone(buffer) == []
    timeline.signal(2)
    assert rig.gone(buffer) == [buffer]


def test_values_retired_in_any_order_from_any_thread_each_go_at_their_own(rig):
    timeline, buffers = rig.reclaimer.timeline(), dict(zip((5, 3, 4), rig.buffers(3), strict=True))
    for value, buffer in buffers.items():
        outcome(in_thread(rig.reclaimer.retire, buffer, timeline.at(value)))
    for value in (3, 4, 5):
        timeline.signal(value)
        assert rig.gone(*buffers.values()) == [buffers[v] for v in range(3, value + 1)]


def test_thousands_of_shuffled_values_go_by_value_then_by_retirement(rig):
    timeline, buffers, shuffle = rig.reclaimer.timeline(), rig.buffers(3000), random.Random(1)
    values = [shuffle.randrange(1, 400) for _ in buffers]
    for buffer, value in zip(buffers, values, strict=True):
        rig.reclaimer.retire(buffer, timeline.at(value))
    in_order = sorted(zip(values, range(3000), buffers, strict=True))
    for limit in (1, 150, 399):
        timeline.signal(limit)
        assert rig.gone(*buffers) == [buffer for value, _, buffer in in_order if value <= limit]


@pytest.mark.parametrize("first", [0, 1])
def test_an_object_used_on_two_timelines_waits_for_both(rig, first):
    timelines, [buffer] = [rig.reclaimer.timeline() for _ in range(2)], rig.buffers(1)
    rig.reclaimer.retire(buffer, (timeline.at(1) for timeline in timelines))
    timelines[first].signal(1)
    assert rig.gone(buffer) == []
    timelines[1 - first].signal(1)
    assert rig.gone(buffer) == [buffer]


def test_a_recorded_use_outranks_a_lower_after(rig):
    timeline, [resource] = rig.reclaimer.timeline(), rig.tracked(1)
    buffer = resource.handle
    resource.use(timeline.at(3))
    resource.use(timeline.at(2))
    rig.reclaimer.retire(buffer, timeline.at(1))
    timeline.signal(2)
    assert rig.gone(buffer) == []
    timeline.signal(3)
    assert rig.gone(buffer) == [buffer]
    with pytest.raises(AlreadyRetiredError, match="destroyed"):
        _ = resource.handle


def test_a_wait_that_times_out_destroys_nothing(rig):
    timeline, [buffer] = rig.reclaimer.timeline(name="slow"), rig.buffers(1)
    rig.reclaimer.retire(buffer, timeline.at(1))
    with pytest.raises(TimeoutError, match="slow"):
        timeline.at(1).wait_sync(0.01)
    with pytest.raises(TimeoutError, match=f"{address(buffer):#x}"):
        rig.reclaimer.drain_sync(0.01)
    assert rig.gone(buffer) == []


@pytest.mark.parametrize("max_waiters", [0, 1, 8])
def test_due_objects_go_with_no_call_from_the_application_past_stalled_timelines(
    make_rig, max_waiters
):
    rig = make_rig(max_waiters=max_waiters)
    timelines, buffers = [rig.reclaimer.timeline() for _ in range(12)], rig.buffers(15)
    for timeline, buffer in zip(timelines, buffers, strict=False):
        rig.reclaimer.retire(buffer, timeline.at(9))
    rig.reclaimer.retire(buffers[12], NOW)
    rig.reclaimer.retire(buffers[13], timelines[0].at(0))
    rig.reclaimer.retire(buffers[14], timelines[0].at(1))
    rig.gpu.signal(timelines[0].semaphore, 1)
    rig.gpu.signal(timelines[11].semaphore, 9)
    rig.spy.wait_for(lambda: len(rig.spy.destroyed) >= 4)
    assert set(rig.spy.destroyed) == {address(buffer) for buffer in buffers[11:]}
    assert len({call.thread for call in rig.spy.calls} - {threading.get_ident()}) <= max_waiters + 2


def test_without_background_only_collect_destroys_and_it_counts(make_rig):
    threads = threading.active_count()
    rig = make_rig(background=False)
    rig.reclaimer.retire_many(rig.buffers(700), NOW)
    assert (rig.spy.destroyed, threading.active_count()) == ([], threads)
    assert [rig.reclaimer.collect(), rig.reclaimer.collect()] == [700, 0]
    assert {call.thread for call in rig.spy.calls} == {threading.get_ident()}


def test_retire_makes_no_vulkan_call_and_runs_no_python(make_rig):
    rig = make_rig(background=False)
    allocator = reclaim.CountingAllocator()
    point, buffers = rig.reclaimer.timeline().at(1), rig.buffers(3)
    tracked, special = rig.tracked(1)[0], rig.gpu.create_buffer(allocator=allocator)
    rig.reclaimer.retire(buffers[0], point)
    calls, events, number = len(rig.spy.calls), [], address(buffers[2])
    sys.setprofile(lambda frame, event, _: event == "call" and events.append(frame))
    rig.reclaimer.retire(buffers[1], point, size=8)
    rig.reclaimer.retire(number, point, kind=Kind.BUFFER)
    rig.reclaimer.retire(special, point, allocator=allocator)
    tracked.retire(point)
    sys.setprofile(None)
    assert (events, len(rig.spy.calls), rig.reclaimer.statistics().pending) == ([], calls, 5)


def test_nearer_values_that_come_and_go_leave_one_waiter_on_a_far_one(make_rig):
    rig = make_rig()
    timeline, (far, *near) = rig.reclaimer.timeline(), rig.buffers(6)
    entered, proceed = rig.block("vkWaitSemaphores")
    rig.reclaimer.retire(far, timeline.at(100))
    assert entered.wait(PATIENCE)
    for value, buffer in enumerate(near, 1):
        rig.gpu.signal(timeline.semaphore, value)
        rig.reclaimer.retire(buffer, timeline.at(value))
        rig.spy.wait_for(lambda buffer=buffer: rig.spy.count(buffer))
    rig.settle()
    waits = len(rig.calls("vkWaitSemaphores"))
    proceed.set()
    assert waits == 1 + len(near)


@pytest.mark.parametrize("max_waiters", [0, 8])
def test_a_slow_destroy_delays_neither_retire_nor_another_timeline(make_rig, max_waiters):
    rig = make_rig(max_waiters=max_waiters)
    slow, other = rig.reclaimer.timeline(), rig.reclaimer.timeline()
    first, behind, elsewhere = rig.buffers(3)
    entered, proceed = rig.block("vkDestroyBuffer")
    rig.reclaimer.retire_many([first, behind], slow.at(1))
    slow.signal(1)
    assert entered.wait(PATIENCE)
    with pytest.raises(AlreadyRetiredError):
        rig.reclaimer.retire(behind, NOW)
    rig.reclaimer.retire(elsewhere, other.at(1))
    rig.gpu.signal(other.semaphore, 1)
    rig.spy.wait_for(lambda: rig.spy.count(elsewhere))
    assert rig.spy.count(behind) == 0
    proceed.set()
    assert rig.gone(first, behind) == [first, behind]


def test_a_budget_is_overrun_by_one_destroy_and_collect_resumes_in_order(make_rig):
    rig = make_rig(background=False)
    buffers = rig.buffers(5)
    rig.reclaimer.retire_many(buffers, rig.reclaimer.timeline().at(0))
    assert [rig.reclaimer.collect(0) for _ in range(6)] == [1, 1, 1, 1, 1, 0]
    assert rig.gone(*buffers) == buffers


def test_a_flood_of_handles_does_not_starve_callbacks_under_a_budget(make_rig):
    rig, ran = make_rig(background=False), []
    rig.reclaimer.defer(lambda: ran.append(True), NOW)
    rig.reclaimer.retire_many(rig.buffers(50), NOW)
    assert sum(rig.reclaimer.collect(0) for _ in range(3)) <= 3
    assert ran


def test_retire_many_takes_arrays_lists_and_generators_and_skips_nulls(rig):
    buffers, [tracked], fence = rig.buffers(6), rig.tracked(1), rig.fence()
    everything = [*buffers, tracked.handle, fence]
    point = rig.reclaimer.timeline().at(1)
    rig.reclaimer.retire_many(vk.ffi.new("VkBuffer[]", [*buffers[:2], vk.ffi.NULL]), point)
    numbers = vk.ffi.new("uint64_t[]", [address(buffer) for buffer in buffers[2:4]])
    rig.reclaimer.retire_many(numbers, point, kind=Kind.BUFFER)
    rig.reclaimer.retire_many(iter([buffers[4], None, buffers[5], tracked]), point)
    rig.reclaimer.retire_many([fence, vk.VK_NULL_HANDLE], point)
    rig.reclaimer.retire_many([], point)
    rig.reclaimer.retire(None)
    assert rig.gone(*everything) == []
    point.timeline.signal(1)
    assert rig.gone(*everything) == everything


def test_a_kind_that_the_gpu_never_uses_needs_no_point_but_honours_one(rig):
    timeline, info = rig.reclaimer.timeline(), vk.VkPipelineCacheCreateInfo()
    free, tagged = (vk.vkCreatePipelineCache(rig.gpu.device, info, None) for _ in range(2))
    rig.reclaimer.retire(tagged, timeline.at(1))
    rig.reclaimer.retire(free)
    assert rig.gone(free, tagged) == [free]


@pytest.mark.parametrize("tracked", [False, True])
@needs_allocator_calls
def test_a_reused_handle_value_raises_no_false_alarm(make_gpu, make_rig, background, tracked):
    gpu = make_gpu(validation=False)  # The layer would make the values unique.
    rig = make_rig(gpu=gpu, background=background)
    freed, proceed = threading.Event(), threading.Event()
    repeating = RepeatingAllocator(on_free=lambda: (freed.set(), proceed.wait(PATIENCE)))

    def create_and_retire():
        buffer = gpu.create_buffer(allocator=repeating.callbacks)
        source = rig.reclaimer.track(buffer, allocator=repeating.callbacks) if tracked else buffer
        rig.reclaimer.retire(source, NOW, allocator=repeating.callbacks)
        return address(buffer)

    value = create_and_retire()
    draining = in_thread(rig.reclaimer.drain_sync, PATIENCE)
    assert freed.wait(PATIENCE)
    try:
        assert create_and_retire() == value  # The first destroy has not returned yet.
    finally:
        proceed.set()
        outcome(draining)
        rig.reclaimer.drain_sync(PATIENCE)
    assert create_and_retire() == value
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.spy.destroyed == [value] * 3


def test_each_object_gets_its_own_allocator_though_the_struct_is_overwritten(rig):
    first, second = reclaim.CountingAllocator(), reclaim.CountingAllocator()
    struct, point = vk.ffi.new("VkAllocationCallbacks *"), rig.reclaimer.timeline().at(1)
    expected = {}
    for allocator in (first, second, None, first):
        if allocator:
            struct[0] = vk.ffi.cast("VkAllocationCallbacks *", allocator)[0]
        raw, tracked = rig.buffers(2, allocator and struct)
        rig.reclaimer.retire(raw, point, allocator=allocator and struct)
        rig.reclaimer.track(tracked, allocator=allocator and struct[0]).retire(point)
        expected |= dict.fromkeys(map(address, (raw, tracked)), allocator and words_of(allocator))
    vk.ffi.buffer(struct)[:] = b"\xff" * 48
    assert (first.blocks, second.blocks) == ((0, 0) if WINE else (4, 2))  # Wine ignores pAllocator.
    point.timeline.signal(1)
    rig.settle()
    assert {call.handles[0]: call.allocator for call in rig.calls("vkDestroyBuffer")} == expected
    assert (first.blocks, second.blocks) == (0, 0)


@pytest.mark.parametrize("tracked", [False, True])
def test_the_allocator_object_is_kept_until_the_destroy_and_no_longer(rig, tracked):
    native = reclaim.CountingAllocator()
    struct = vk.ffi.new(
        "VkAllocationCallbacks *", vk.ffi.cast("VkAllocationCallbacks *", native)[0]
    )
    buffer, point = rig.gpu.create_buffer(allocator=struct), rig.reclaimer.timeline().at(1)
    resource = rig.reclaimer.track(buffer, allocator=struct) if tracked else buffer
    rig.reclaimer.retire(resource, point, allocator=struct)
    watch = weakref.ref(struct)
    del struct
    gc.collect()
    assert watch() is not None
    point.timeline.signal(1)
    rig.reclaimer.drain_sync(PATIENCE)
    rig.spy.wait_for(lambda: watch() is None)


@needs_allocator_calls
def test_an_allocator_that_is_not_thread_safe_is_called_only_by_collect(make_rig):
    rig, threads = make_rig(thread_safe_allocators=False), []
    allocator = PythonAllocator(lambda: threads.append(threading.get_ident()))
    [guarded], [plain] = rig.buffers(1, allocator.callbacks), rig.buffers(1)
    rig.reclaimer.retire(guarded, NOW, allocator=allocator.callbacks)
    rig.reclaimer.retire(plain, NOW)
    rig.spy.wait_for(lambda: rig.spy.count(plain))
    assert rig.spy.count(guarded) == 0
    assert rig.gone(guarded) == [guarded]
    assert set(threads) == {threading.get_ident()}


@needs_allocator_calls
def test_create_passes_the_allocator_and_records_it(rig):
    allocator = reclaim.CountingAllocator()
    info = vk.VkBufferCreateInfo(size=16, usage=vk.VK_BUFFER_USAGE_TRANSFER_SRC_BIT)
    resource = rig.reclaimer.create(vk.vkCreateBuffer, info, allocator=allocator, name="staging")
    assert (resource.kind, resource.name, allocator.blocks) == (Kind.BUFFER, "staging", 1)
    resource.retire()
    rig.settle()
    assert (resource.destroyed, allocator.blocks) == (True, 0)
