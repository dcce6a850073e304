"""A waiter that has gone, or whose loop does not run, keeps nothing and holds nobody up."""

import asyncio
import contextlib
import gc
import threading
import warnings
import weakref

import anyio
import pytest

from reclaim import NOW, open_reclaimer

from rig import PATIENCE, in_thread, outcome, until_blocked
from support import open_files

CAP = 1024


@pytest.fixture
def rig(make_rig, background):
    return make_rig(background=background, max_pending_bytes=CAP)


@pytest.fixture
def full(rig):
    """Garbage takes all the room, until this timeline is at 1."""
    timeline = rig.reclaimer.host_timeline()
    rig.reclaimer.retire(rig.gpu.create_buffer(), timeline.at(1), size=CAP)
    return timeline


async def reserve(reclaimer, size):
    async with reclaimer.reserve(size):
        return reclaimer.statistics().reserved_bytes


def reserve_sync(reclaimer, size, timeout=PATIENCE):
    with reclaimer.reserve_sync(size, timeout):
        return reclaimer.statistics().reserved_bytes


def stopped_loop(*waits):
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    tasks = [loop.create_task(wait) for wait in waits]
    loop.run_until_complete(until_blocked())
    return loop, tasks


@pytest.mark.parametrize("size", [CAP // 2, CAP])
@pytest.mark.parametrize("state", ["stopped", "closed"])
@pytest.mark.parametrize("later", ["thread", "trio", "asyncio"])
def test_tasks_whose_loop_does_not_run_hold_up_no_line(rig, full, size, state, later):
    reclaimer = rig.reclaimer
    waits = [reserve(reclaimer, size) for _ in range(3)]
    loop, tasks = stopped_loop(*waits)
    with contextlib.closing(loop):
        if state == "closed":
            loop.close()
        if later == "thread":
            waiting = in_thread(reserve_sync, reclaimer, size)
        else:
            waiting = in_thread(anyio.run, reserve, reclaimer, size, backend=later)
        rig.spy.wait_for(lambda: reclaimer.statistics().waiters == 4)
        full.signal(1)
        assert outcome(waiting) == size
        if state == "stopped":  # They have kept their places.
            assert loop.run_until_complete(asyncio.gather(*tasks)) == [size] * 3
    del loop, tasks, waits
    gc.collect()
    assert (reclaimer.statistics().waiters, reclaimer.statistics().reserved_bytes) == (0, 0)


def test_room_that_is_enough_for_all_is_taken_without_waiting_for_a_stopped_loop(rig, full):
    loop, tasks = stopped_loop(reserve(rig.reclaimer, CAP // 2))
    with contextlib.closing(loop):
        full.signal(1)
        rig.reclaimer.drain_sync(PATIENCE)
        with pytest.raises(TimeoutError):
            outcome(in_thread(reserve_sync, rig.reclaimer, CAP // 2 + 1, 0))
        assert outcome(in_thread(reserve_sync, rig.reclaimer, CAP // 2, 0)) == CAP // 2
        loop.run_until_complete(tasks[0])


async def test_a_loop_that_blocks_on_a_thread_does_not_hold_that_thread_up(rig, full):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(reserve, rig.reclaimer, CAP)
        await until_blocked()
        full.signal(1)
        assert outcome(in_thread(reserve_sync, rig.reclaimer, CAP)) == CAP


async def test_a_task_on_a_running_loop_is_not_passed(rig, full):
    order = []

    async def large():
        async with rig.reclaimer.reserve(CAP):
            order.append("large")

    def small():
        with rig.reclaimer.reserve_sync(1, PATIENCE):
            order.append("small")

    full.signal(1)
    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as tasks, rig.reclaimer.reserve(1):
            tasks.start_soon(large)
            await until_blocked()
            tasks.start_soon(anyio.to_thread.run_sync, small)
            while rig.reclaimer.statistics().waiters < 2 and not order:
                await anyio.lowlevel.checkpoint()
    assert order == ["large", "small"]


@pytest.mark.parametrize("closed", [True, False])
def test_a_dropped_loop_is_freed_with_its_tasks_and_descriptors(rig, full, closed):
    reclaimer, [buffer] = rig.reclaimer, rig.tracked(1)
    gc.collect()
    files = open_files()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)  # asyncio's own, for an unclosed loop.
        for _ in range(2):
            waits = full.at(1).wait(), reclaimer.drain(), buffer.wait_destroyed()
            loop, tasks = stopped_loop(reserve(reclaimer, 1), *waits)
            references = [weakref.ref(each) for each in (loop, *tasks)]
            if closed:
                loop.close()
            del loop, tasks, waits
            gc.collect()
            assert [each() for each in references] == [None] * 5
    assert (open_files(), reclaimer.statistics().waiters) == (files, 0)


@pytest.mark.only_on("asyncio")
async def test_a_task_that_only_its_loop_refers_to_is_kept(rig, full):
    done = asyncio.Event()
    asyncio.create_task(full.at(1).wait()).add_done_callback(lambda _: done.set())
    await until_blocked()
    gc.collect()
    full.signal(1)
    await asyncio.wait_for(done.wait(), PATIENCE)


@pytest.mark.only_on("asyncio")
@pytest.mark.parametrize("client", ["fails", "is cancelled", "is this task"])
async def test_a_dropped_async_generator_gives_its_room_back(rig, client):
    async def stream():
        async with rig.reclaimer.reserve(CAP):
            yield

    async def read(tokens):
        async for _ in tokens:
            if client == "fails":
                raise ConnectionResetError
            if client == "is cancelled":
                asyncio.current_task().cancel()
                await asyncio.Event().wait()
            return

    if client == "is this task":
        await read(stream())
    else:
        await asyncio.gather(read(stream()), return_exceptions=True)
        await until_blocked()
        gc.collect()
    async with asyncio.timeout(PATIENCE):
        assert await reserve(rig.reclaimer, CAP) == CAP


@pytest.mark.only_on("asyncio")
async def test_the_room_of_dropped_generators_is_no_deadlock(rig):
    async def stream():
        async with rig.reclaimer.reserve(400):
            await both_have_room.wait()
            yield

    async def job():
        async for _ in stream():
            break
        return await reserve(rig.reclaimer, 400)

    both_have_room = asyncio.Barrier(2)
    assert max(await asyncio.wait_for(asyncio.gather(job(), job()), PATIENCE)) <= 800


@pytest.mark.only_on("asyncio")
async def test_a_cancel_in_a_close_that_stands_in_an_except_clause_is_not_lost(gpu):
    async def fall_back():
        try:
            raise OSError
        except OSError:
            async with open_reclaimer(gpu.device) as reclaimer:
                reclaimer.defer(asyncio.current_task().cancel, NOW)

    task = asyncio.create_task(fall_back())
    await asyncio.wait([task], timeout=PATIENCE)
    assert task.cancelled()


def test_a_thread_behind_others_is_woken_to_free_into_its_own_pool(make_rig, monkeypatch):
    monkeypatch.setattr("reclaim._waits.driver._OTHER_THREADS_SLICE", 10 * PATIENCE)
    rig, has_retired, may_drain = make_rig(), threading.Event(), threading.Event()
    reclaimer, timeline = rig.reclaimer, rig.reclaimer.host_timeline()

    def claim_a_pool_and_drain():
        pool = reclaimer.track(rig.command_pool())
        reclaimer.retire(*rig.command_buffers(pool.handle, 1), timeline.at(1), pool=pool)
        has_retired.set()
        assert may_drain.wait(PATIENCE)
        reclaimer.drain_sync()

    pool_thread = in_thread(claim_a_pool_and_drain)
    assert has_retired.wait(PATIENCE)
    first = in_thread(reclaimer.drain_sync)
    rig.spy.wait_for(lambda: reclaimer.statistics().waiters == 1)
    may_drain.set()
    rig.spy.wait_for(lambda: reclaimer.statistics().waiters == 2)
    timeline.signal(1)
    assert (outcome(first), outcome(pool_thread), reclaimer.statistics().pending) == (None, None, 0)


async def test_the_context_managers_still_decorate_functions(rig):
    @rig.reclaimer.reserve_sync(5)
    def blocking():
        return rig.reclaimer.statistics().reserved_bytes

    @rig.reclaimer.reserve(7)
    async def awaited():
        return rig.reclaimer.statistics().reserved_bytes

    assert [blocking(), await awaited(), blocking(), await awaited()] == [5, 7, 5, 7]
