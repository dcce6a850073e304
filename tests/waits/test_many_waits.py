"""A completion wakes the waits that it concerns, however many others there are."""

import collections
import random
import threading

import anyio
import pytest
import vulkan as vk

from reclaim import NOW
from reclaim._waits.driver import Waits

from rig import PATIENCE, in_thread, outcome, until_blocked

MANY = 60


@pytest.fixture
def steps(monkeypatch):
    """How many steps each wait has taken."""
    counts = collections.Counter()

    def counting(run):
        def run_counted(waits, make_steps, *arguments, **options):
            def counted(wait):
                for pause in make_steps(wait):
                    counts[wait] += 1
                    yield pause

            return run(waits, counted, *arguments, **options)

        return run_counted

    monkeypatch.setattr(Waits, "wait", counting(Waits.wait))
    monkeypatch.setattr(Waits, "block", counting(Waits.block))
    monkeypatch.setattr("reclaim._waits.driver._OTHER_THREADS_SLICE", PATIENCE)
    return counts


def count_woken(steps, before):
    return sum(steps[wait] > count for wait, count in before.items())


@pytest.mark.parametrize("call", ["wait", "wait_destroyed", "drain", "reserve"])
@pytest.mark.parametrize("with_callbacks", [False, True])
async def test_one_completion_leaves_the_other_tasks_asleep(
    make_rig, background, steps, call, with_callbacks
):
    rig = make_rig(background=background, max_pending_bytes=MANY)
    timeline, ended = rig.reclaimer.timeline(), [anyio.Event() for _ in range(MANY)]
    resources = rig.tracked(MANY, size=1)

    async def wait(number):
        point = timeline.at(number + 1)
        if with_callbacks:
            rig.reclaimer.defer(lambda: None, point)
        if call == "reserve":
            async with rig.reclaimer.reserve(1):
                ended[number].set()
                await ended[-1].wait()
            return
        resources[number].retire(point)
        waits = {"wait": point.wait, "wait_destroyed": resources[number].wait_destroyed}
        await waits.get(call, rig.reclaimer.drain)()
        ended[number].set()

    for number, resource in enumerate(resources if call == "reserve" else ()):
        resource.retire(timeline.at(number + 1))
    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as tasks:
            for number in range(MANY):
                tasks.start_soon(wait, number)
                await anyio.lowlevel.checkpoint()
            await until_blocked()
            before = steps.copy()
            timeline.signal(1)
            await ended[0].wait()
            await until_blocked()
            woken, still_waiting = count_woken(steps, before), not ended[1].is_set()
            timeline.signal(MANY)
    assert (len(before), still_waiting) == (MANY, True)
    assert woken <= 3


@pytest.mark.parametrize("call", ["wait_sync", "host wait_sync", "drain_sync", "reserve_sync"])
@pytest.mark.parametrize("with_callbacks", [False, True])
def test_one_completion_leaves_the_other_threads_asleep(make_rig, steps, call, with_callbacks):
    rig = make_rig(max_pending_bytes=MANY)
    reclaimer, leave = rig.reclaimer, threading.Event()
    timeline = reclaimer.host_timeline() if call == "host wait_sync" else reclaimer.timeline()
    ended, threads = [threading.Event() for _ in range(MANY)], []

    def wait(number):
        if call == "reserve_sync":
            with reclaimer.reserve_sync(1, PATIENCE):
                ended[number].set()
                assert leave.wait(PATIENCE)
        elif call == "drain_sync":
            reclaimer.drain_sync(PATIENCE)
        else:
            timeline.at(number + 1).wait_sync(PATIENCE)
        ended[number].set()

    for number, resource in enumerate(rig.tracked(MANY, size=1)):
        if with_callbacks and call in ("drain_sync", "reserve_sync"):
            reclaimer.defer(lambda: None, timeline.at(number + 1))
        resource.retire(timeline.at(number + 1))
        if call == "drain_sync":
            threads.append(in_thread(wait, number))
            rig.spy.wait_for(lambda: len(steps) == len(threads))
    while len(threads) < MANY:
        threads.append(in_thread(wait, len(threads)))
        rig.spy.wait_for(lambda: len(steps) == len(threads))
    rig.spy.wait_for(lambda: sum(count >= 2 for count in list(steps.values())) >= MANY - 4)
    before = steps.copy()
    for value in range(1, 3):
        timeline.signal(value)
        assert ended[value - 1].wait(PATIENCE)
    woken = count_woken(steps, before)
    leave.set()
    timeline.signal(MANY)
    for thread in threads:
        outcome(thread)
    assert woken <= 6


class Heap:
    """An allocator with room that callbacks give back."""

    def __init__(self):
        self.room = self.calls = 0

    def free(self):
        self.room += 1

    def allocate(self, size):
        self.calls += 1
        if size > self.room:
            raise vk.VkErrorOutOfDeviceMemory
        self.room -= size


@pytest.mark.parametrize("size", [1, 2])
async def test_tasks_that_retry_an_allocation_make_a_few_calls_each(rig, monkeypatch, size):
    monkeypatch.setattr("reclaim._waits.retry._TURN_INTERVAL", PATIENCE)
    heap, timeline, done = Heap(), rig.reclaimer.host_timeline(), []

    async def allocate():
        done.append(await rig.reclaimer.retry_allocation(lambda: heap.allocate(size)))

    for value in range(1, size * MANY + 1):
        rig.reclaimer.defer(heap.free, timeline.at(value))
    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as tasks:
            for _ in range(MANY):
                tasks.start_soon(allocate)
            for value in range(1, size * MANY + 1):
                await until_blocked()
                timeline.signal(value)
                while len(done) < value // size:
                    await anyio.lowlevel.checkpoint()
    assert heap.calls <= 8 * MANY


async def test_a_small_allocation_gets_its_turn_behind_large_ones(rig, monkeypatch):
    monkeypatch.setattr("reclaim._waits.retry._TURN_INTERVAL", 0.001)
    heap, timeline, done = Heap(), rig.reclaimer.host_timeline(), anyio.Event()

    async def allocate(size):
        await rig.reclaimer.retry_allocation(lambda: heap.allocate(size))
        done.set()

    for value in 1, 2:
        rig.reclaimer.defer(heap.free, timeline.at(value))
    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as tasks:
            for size in [100] * MANY + [1]:
                tasks.start_soon(allocate, size)
                await anyio.lowlevel.checkpoint()
            await until_blocked()
            timeline.signal(1)
            await done.wait()
            tasks.cancel_scope.cancel()
    assert heap.room == 0


async def test_an_impossible_allocation_amid_destroys_holds_up_no_other(rig, monkeypatch):
    monkeypatch.setattr("reclaim._waits.retry._TURN_INTERVAL", PATIENCE)
    reclaimer, heap, done = rig.reclaimer, Heap(), []
    timeline = reclaimer.host_timeline()

    def fail_beside_a_destroy():
        if heap.room:
            reclaimer.defer(lambda: None, NOW)
            reclaimer.collect()
        raise vk.VkErrorOutOfDeviceMemory

    async def allocate():
        done.append(await reclaimer.retry_allocation(lambda: heap.allocate(1)))
        if len(done) == MANY:
            tasks.cancel_scope.cancel()

    reclaimer.defer(heap.free, timeline.at(1))
    reclaimer.defer(lambda: None, timeline.at(2))
    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(reclaimer.retry_allocation, fail_beside_a_destroy)
            await until_blocked()
            for _ in range(MANY):
                tasks.start_soon(allocate)
            await until_blocked()
            heap.room = 2 * MANY
            timeline.signal(1)
    assert len(done) == MANY


async def test_waits_that_begin_and_are_cancelled_in_any_order_end_at_their_own_values(rig):
    chance, timeline = random.Random(5), rig.reclaimer.host_timeline()
    values, scopes, ended = [chance.randint(1, 40) for _ in range(300)], {}, {}

    async def wait(number):
        with anyio.CancelScope() as scopes[number]:
            await timeline.at(values[number]).wait()
            ended[number] = timeline.completed

    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as tasks:
            for number in range(300):
                tasks.start_soon(wait, number)
            await until_blocked()
            for number in (cancelled := chance.sample(range(300), 100)):
                scopes[number].cancel()
            await until_blocked()
            kept = {number: values[number] for number in range(300) if number not in cancelled}
            for value in range(1, 41):
                timeline.signal(value)
                while len(ended) < sum(each <= value for each in kept.values()):
                    await anyio.lowlevel.checkpoint()
    assert ended == kept


async def test_drains_in_line_skip_what_is_held_and_outlive_a_cancelled_one(rig):
    timeline, (holder, held), ended = rig.reclaimer.timeline(), rig.tracked(2), []
    holder.hold(held)
    held.retire(NOW)
    resources, scopes = rig.tracked(4), {}

    async def drain(number):
        with anyio.CancelScope() as scopes[number]:
            await rig.reclaimer.drain()
            ended.append((number, [each.destroyed for each in resources[: number + 1]]))

    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as tasks:
            for number, resource in enumerate(resources):
                resource.retire(timeline.at(4 - number))  # So the oldest goes last.
                tasks.start_soon(drain, number)
                await until_blocked()
            scopes[0].cancel()
            scopes[2].cancel()
            timeline.signal(3)
            await resources[1].wait_destroyed()
            await until_blocked()
            assert ended == []
            timeline.signal(4)
    assert ended == [(1, [True] * 2), (3, [True] * 4)]


async def test_a_blocking_drain_passes_a_task_whose_thread_it_blocks(rig):
    timeline, (holder, held, last) = rig.reclaimer.timeline(), rig.tracked(3)
    holder.hold(held)
    held.retire(NOW)
    last.retire(timeline.at(1))
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(rig.reclaimer.drain)
        await until_blocked()
        timeline.signal(1)
        rig.reclaimer.drain_sync(PATIENCE)
        assert last.destroyed


def test_one_reclaimer_is_awaited_from_several_loops_at_once(make_rig, background):
    rig = make_rig(background=background, max_pending_bytes=100)
    reclaimer, queue = rig.reclaimer, rig.reclaimer.queue(rig.gpu.queue)

    async def job(found):
        for _ in range(10):
            async with reclaimer.reserve(30):
                with reclaimer.track(rig.gpu.create_buffer(), size=30) as buffer:
                    await queue.submit([], uses=[buffer]).wait()
                    found.append(reclaimer.statistics().reserved_bytes)
            await buffer.wait_destroyed()
            await reclaimer.drain()

    async def main():
        found = []
        with anyio.fail_after(PATIENCE):
            async with anyio.create_task_group() as tasks:
                for _ in range(4):
                    tasks.start_soon(job, found)
        return found

    runs = [in_thread(anyio.run, main, backend=loop) for loop in ("trio", "asyncio") * 2]
    reserved = [size for run in runs for size in outcome(run)]
    assert (len(reserved), reclaimer.statistics().destroyed) == (160, 160)
    assert max(reserved) <= 90
