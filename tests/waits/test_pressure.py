"""Memory pressure: reservations, and allocations that are retried."""

import itertools
import sys
from types import SimpleNamespace

import anyio
import pytest
import vulkan as vk

from reclaim import NOW, ReclaimError

from rig import PATIENCE, in_thread, open_rig, outcome, until_blocked


@pytest.fixture
def rig(make_rig, background):
    return make_rig(background=background, max_pending_bytes=100)


def test_retire_never_refuses_and_reserve_waits_for_the_oldest_garbage_only(rig):
    timeline = rig.reclaimer.timeline()
    for value, buffer in enumerate(rig.buffers(3), 1):
        rig.reclaimer.retire(buffer, timeline.at(value), size=40)
    with pytest.raises(TimeoutError, match="120 bytes"), rig.reclaimer.reserve_sync(20, 0.01):
        pass
    timeline.signal(1)
    with rig.reclaimer.reserve_sync(20, PATIENCE):
        statistics = rig.reclaimer.statistics()
    assert (statistics.pending_bytes, statistics.reserved_bytes) == (80, 20)
    assert rig.reclaimer.statistics().reserved_bytes == 0


def test_a_size_that_can_never_fit_is_refused_at_once(rig):
    with pytest.raises(ValueError, match="never fit"), rig.reclaimer.reserve_sync(101):
        pass
    with (
        rig.reclaimer.reserve_sync(60),
        rig.reclaimer.reserve_sync(40),
        pytest.raises(ValueError, match="never fit beside"),
        rig.reclaimer.reserve_sync(1),
    ):
        pass


def test_reserve_runs_collect_work_and_does_not_hang_on_what_a_live_object_holds(rig):
    holder, held = rig.tracked(2, size=90)
    holder.hold(held)
    held.retire()
    rig.reclaimer.defer(lambda: None, NOW, size=90)
    with rig.reclaimer.reserve_sync(50, PATIENCE):
        assert rig.reclaimer.statistics().pending_bytes == 90


def test_room_that_is_reserved_is_given_to_no_other_thread(rig):
    def reserve(size):
        with rig.reclaimer.reserve_sync(size, 0):
            return rig.reclaimer.statistics().reserved_bytes

    with rig.reclaimer.reserve_sync(60):
        assert outcome(in_thread(reserve, 40)) == 100
        with pytest.raises(TimeoutError):
            outcome(in_thread(reserve, 41))
    assert outcome(in_thread(reserve, 41)) == 41


def test_a_finalizer_may_give_room_back_at_any_step_of_a_reserve(rig):
    def keep(size):
        with rig.reclaimer.reserve_sync(size):
            yield

    def reserve_with_finalizer_at(step):
        dropped, calls = keep(5), itertools.count()
        outcome(in_thread(next, dropped))
        sys.setprofile(lambda *_: next(calls) == step and dropped.close())
        try:
            with pytest.raises(TimeoutError), rig.reclaimer.reserve_sync(20, 0):
                pass
        finally:
            sys.setprofile(None)
            dropped.close()
        assert rig.reclaimer.statistics().reserved_bytes == 90
        return next(calls) > step

    other = keep(60)
    outcome(in_thread(next, other))
    with rig.reclaimer.reserve_sync(30):
        assert sum(itertools.takewhile(bool, map(reserve_with_finalizer_at, range(9999)))) > 50
    other.close()


def test_many_threads_keep_the_cap(rig):
    queue = rig.reclaimer.queue(rig.gpu.queue)

    def produce(size):
        for _ in range(30):
            with rig.reclaimer.reserve_sync(size, PATIENCE):
                rig.reclaimer.retire(rig.gpu.create_buffer(), queue.submit([]), size=size)
                yield rig.reclaimer.statistics().pending_bytes

    producers = [in_thread(max, produce(size)) for size in (10, 20, 30, 45, 70, 100)]
    assert max(outcome(producer) for producer in producers) <= 100


async def test_waiters_are_served_in_order_and_a_cancelled_one_leaves_the_line(
    gpu, spy, background
):
    async with open_rig(gpu, spy, background=background, max_pending_bytes=100) as rig:
        timeline, served, scopes = rig.reclaimer.timeline(), [], {}
        rig.reclaimer.retire(gpu.create_buffer(), timeline.at(1), size=90)

        async def reserve(size):
            with anyio.CancelScope() as scopes[size]:
                async with rig.reclaimer.reserve(size):
                    served.append(size)

        async with anyio.create_task_group() as nursery:
            for size in (80, 100, 5, 99):
                nursery.start_soon(reserve, size)
                await until_blocked()
            assert served == []
            scopes[80].cancel()
            timeline.signal(1)
        assert (served, rig.reclaimer.statistics().reserved_bytes) == ([100, 5, 99], 0)


async def test_nested_reservations_that_wait_for_each_other_raise(rig):
    async def nest():
        async with rig.reclaimer.reserve(50):
            await anyio.lowlevel.checkpoint()
            async with rig.reclaimer.reserve(50):
                pass

    with pytest.RaisesGroup(ReclaimError), anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as nursery:
            nursery.start_soon(nest)
            nursery.start_soon(nest)


def test_an_allocation_is_retried_as_garbage_goes_and_fails_when_none_is_left(rig):
    timeline, attempts = rig.reclaimer.timeline(), []
    for value, buffer in enumerate(rig.buffers(2), 1):
        rig.reclaimer.retire(buffer, timeline.at(value))

    def allocate():
        attempts.append(len(rig.spy.destroyed))
        if len(attempts) <= 2:
            rig.gpu.signal(timeline.semaphore, len(attempts))
        raise vk.VkErrorOutOfDeviceMemory

    with pytest.raises(vk.VkErrorOutOfDeviceMemory):
        rig.reclaimer.retry_allocation_sync(allocate, PATIENCE)
    assert attempts == [0, 1, 2]


async def test_the_retry_happens_though_a_waiter_freed_the_garbage_first(make_rig):
    rig = make_rig()
    point, [resource] = rig.reclaimer.timeline().at(1), rig.tracked(1)
    resource.retire(point)

    def allocate():
        if resource.destroyed:
            return "memory"
        point.timeline.signal(1)
        rig.spy.wait_for(lambda: resource.destroyed)
        raise vk.VkErrorOutOfDeviceMemory

    assert await rig.reclaimer.retry_allocation(allocate) == "memory"


@pytest.mark.parametrize("code", [-2, -10, -12, -1000069000, -1000161000])
def test_each_code_for_a_lack_of_room_is_retried_as_the_binding_raises_it(rig, code):
    pool, timeline = rig.descriptor_pool(), rig.reclaimer.host_timeline()
    rig.reclaimer.track(pool)
    (old,) = rig.descriptor_sets(pool, 1)
    rig.reclaimer.retire(old, timeline.at(1), pool=pool)
    real = vk.lib.vkAllocateDescriptorSets

    @vk.ffi.callback("PFN_vkAllocateDescriptorSets")
    def full_until_freed(*arguments):
        if rig.spy.count(old):
            return real(*arguments)
        if not timeline.completed:
            timeline.signal(1)
        return code

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vk._vulkan, "lib", SimpleNamespace(vkAllocateDescriptorSets=full_until_freed))
        assert rig.reclaimer.retry_allocation_sync(lambda: rig.descriptor_sets(pool, 1), PATIENCE)
    assert rig.spy.count(old) == 1


@pytest.mark.parametrize("fail", [lambda: 1 / 0, lambda: {}[-2], lambda: {}[()]], ids=range(3))
def test_other_errors_are_not_retried(rig, fail):
    rig.reclaimer.retire(rig.gpu.create_buffer(), rig.reclaimer.timeline().at(1))
    with pytest.raises((ZeroDivisionError, KeyError)):
        rig.reclaimer.retry_allocation_sync(fail, PATIENCE)


async def test_a_blocking_reservation_passes_the_tasks_whose_thread_it_blocks(rig):
    async def job():
        async with rig.reclaimer.reserve(100):
            pass

    async with anyio.create_task_group() as nursery:
        async with rig.reclaimer.reserve(100):
            nursery.start_soon(job)
            await until_blocked()
        with rig.reclaimer.reserve_sync(10, PATIENCE):
            assert rig.reclaimer.statistics().reserved_bytes == 10


def test_an_impossible_allocation_fails_though_there_is_always_new_garbage(rig):
    queue = rig.reclaimer.queue(rig.gpu.queue)

    def allocate():
        rig.reclaimer.retire(rig.gpu.create_buffer(), queue.submit([]))
        raise vk.VkErrorOutOfDeviceMemory

    with pytest.raises(vk.VkErrorOutOfDeviceMemory):
        rig.reclaimer.retry_allocation_sync(allocate, PATIENCE)


async def test_an_async_allocator_is_refused(rig):
    with pytest.raises(TypeError, match="is async"):
        await rig.reclaimer.retry_allocation(anyio.lowlevel.checkpoint)


async def test_a_task_cannot_wait_for_the_room_of_its_own_blocking_reservation(rig):
    with rig.reclaimer.reserve_sync(60), pytest.raises(ValueError, match="never fit beside"):
        await rig.reclaimer.reserve(60).__aenter__()
