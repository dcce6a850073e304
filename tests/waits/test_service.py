"""The service, and every wait that can be awaited."""

import threading

import anyio
import pytest
import structlog.testing
import trio
import trio.testing

from reclaim import NOW, AlreadyRetiredError, ShutdownTimeoutError

from rig import PATIENCE, assert_yields, open_rig, until_blocked
from support import address


async def test_the_service_runs_collect_work_on_the_loops_thread_unasked(gpu, spy, background):
    async with open_rig(gpu, spy, background=background) as rig:
        timeline, done, threads = rig.reclaimer.timeline(), anyio.Event(), []
        pool, [buffer] = rig.reclaimer.track(rig.command_pool()), rig.tracked(1)
        [commands] = rig.command_buffers(pool.handle, 1)
        rig.reclaimer.track(commands, pool=pool, holds=[buffer]).retire(timeline.at(1))
        buffer.retire()
        rig.reclaimer.defer(
            lambda: (threads.append(threading.get_ident()), done.set()), timeline.at(1)
        )
        await until_blocked()
        assert not done.is_set()
        gpu.signal(timeline.semaphore, 1)
        await done.wait()
        await anyio.to_thread.run_sync(spy.wait_for, lambda: buffer.destroyed)
        threads += [call.thread for call in rig.calls("vkFreeCommandBuffers")]
        assert threads == [threading.get_ident()] * 2


async def test_many_tasks_wait_for_their_own_points_without_the_service(rig):
    timelines, woken = [rig.reclaimer.timeline(), rig.reclaimer.host_timeline()], []

    async def wait(point):
        await point.wait()
        woken.append(point.value <= point.timeline.completed)

    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as nursery:
            for value in range(1, 101):
                nursery.start_soon(wait, timelines[value % 2].at(value))
            await until_blocked()
            assert woken == []
            for value in range(10, 101, 10):
                rig.gpu.signal(timelines[0].semaphore, value)
                timelines[1].signal(value)
                await anyio.lowlevel.checkpoint()
    assert woken == [True] * 100


async def test_every_async_call_is_a_checkpoint_and_can_be_cancelled(rig):
    point, (done, pending) = rig.reclaimer.timeline().at(1), rig.tracked(2)
    done.retire()
    for wait in (rig.reclaimer.drain, done.wait_destroyed, point.timeline.at(0).wait):
        with assert_yields():
            await wait()
    pending.retire(point)
    ended = []

    async def run(wait):
        ended.append(await wait())

    async with anyio.create_task_group() as nursery:
        for wait in (rig.reclaimer.drain, pending.wait_destroyed, point.wait):
            nursery.start_soon(run, wait)
        await until_blocked()
        assert ended == []
        nursery.cancel_scope.cancel()
    point.timeline.signal(1)
    await pending.wait_destroyed()


async def test_waiting_for_the_destroy_of_a_detached_object_is_an_error(rig):
    [resource] = rig.tracked(1)
    with pytest.RaisesGroup(AlreadyRetiredError), anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as nursery:
            nursery.start_soon(resource.wait_destroyed)
            await until_blocked()
            rig.reclaimer.retire(resource.detach(), NOW)


async def test_drain_does_not_wait_for_what_is_retired_after_it(rig):
    timeline, (before, after) = rig.reclaimer.timeline(), rig.tracked(2)
    before.retire(timeline.at(1))
    with anyio.fail_after(PATIENCE):
        async with anyio.create_task_group() as nursery:
            nursery.start_soon(rig.reclaimer.drain)
            await until_blocked()
            after.retire(timeline.at(2))
            timeline.signal(1)
    assert (before.destroyed, after.destroyed) == (True, False)


async def test_a_slow_destroy_does_not_delay_a_wait_on_the_same_timeline(gpu, spy):
    async with open_rig(gpu, spy) as rig:
        timeline, (entered, proceed) = rig.reclaimer.timeline(), rig.block("vkDestroyBuffer")
        rig.reclaimer.defer(lambda: None, timeline.at(1))
        rig.reclaimer.retire(gpu.create_buffer(), timeline.at(1))
        async with anyio.create_task_group() as nursery:
            nursery.start_soon(timeline.at(2).wait)
            gpu.signal(timeline.semaphore, 1)
            assert await anyio.to_thread.run_sync(entered.wait, PATIENCE)
            gpu.signal(timeline.semaphore, 2)
        assert rig.reclaimer.statistics().pending == 1
        proceed.set()


async def test_other_tasks_run_between_the_slices_of_a_flood(gpu, spy):
    async with open_rig(gpu, spy, background=False) as rig:
        rig.reclaimer.retire_many(rig.buffers(3000), NOW)
        counts = [0]
        while counts[-1] < 3000:
            await anyio.lowlevel.checkpoint()
            counts.append(len(spy.destroyed))
        assert len(set(counts)) > 5


async def test_a_loop_with_no_checkpoint_keeps_nothing(gpu, spy):
    async with open_rig(gpu, spy) as rig:
        queue = rig.reclaimer.queue(gpu.queue)
        for resource in rig.tracked(200):
            queue.submit([], uses=[resource])
            resource.retire()
        spy.wait_for(lambda: rig.reclaimer.statistics().destroyed == 200)


async def test_an_exception_comes_out_as_it_is_after_a_drain(gpu, spy, background):
    async def fail():
        async with open_rig(gpu, spy, background=background) as rig:
            rig.reclaimer.retire(gpu.create_buffer(), rig.reclaimer.queue(gpu.queue).submit([]))
            raise error

    error = KeyError()
    with pytest.raises(KeyError) as raised:
        await fail()
    assert (raised.value, error.__context__, len(spy.destroyed)) == (error, None, 2)


async def test_a_cancelled_block_still_drains(gpu, spy, background):
    gate = gpu.gate()
    with anyio.CancelScope() as scope:
        async with open_rig(gpu, spy, background=background) as rig:
            gpu.submit(gate=gate)
            [resource] = rig.tracked(1)
            rig.reclaimer.queue(gpu.queue).submit([], uses=[resource])
            rig.reclaimer.recording()
            rig.reclaimer.defer(lambda: None, None)
            spy.before("vkGetSemaphoreCounterValue", lambda _: resource.retired and gate.open())
            scope.cancel()
            await anyio.sleep_forever()
    assert (scope.cancelled_caught, resource.destroyed) == (True, True)


@pytest.mark.parametrize("error", [None, KeyError])
async def test_a_stalled_exit_is_bounded_and_hides_no_error(gpu, spy, background, error):
    async def stall():
        async with open_rig(gpu, spy, background=background, shutdown_timeout=0.01) as rig:
            rigs.append(rig)
            rig.reclaimer.retire(buffer, rig.reclaimer.timeline().at(1))
            if error:
                raise error

    buffer, rigs = gpu.create_buffer(), []
    with (
        structlog.testing.capture_logs(),
        pytest.raises(error or ShutdownTimeoutError, match=f"{address(buffer):#x}"),
    ):
        await stall()
    assert spy.destroyed == []
    rigs[0].finish()


@pytest.mark.parametrize("base", [ExceptionGroup, BaseExceptionGroup])
async def test_a_group_of_the_users_own_class_comes_out_as_it_is(gpu, spy, base):
    class UploadErrors(base):
        pass

    error = UploadErrors("uploads", [KeyError()])
    with pytest.raises(UploadErrors) as raised:
        async with open_rig(gpu, spy):
            raise error
    assert raised.value is error


@pytest.mark.parametrize("cancelled", [None, "alone", "with a nursery"])
async def test_an_error_in_a_callback_that_the_service_ran_is_raised_at_the_end(
    gpu, spy, background, cancelled
):
    async def serve():
        with anyio.CancelScope() as scope:
            async with open_rig(gpu, spy, background=background) as rig:
                done = anyio.Event()
                rig.reclaimer.defer(lambda: 1 / 0, NOW)
                rig.reclaimer.defer(done.set, NOW)
                await done.wait()
                if cancelled:
                    scope.cancel()
                if cancelled == "with a nursery":
                    async with anyio.create_task_group() as nursery:
                        nursery.start_soon(anyio.sleep_forever)
                elif cancelled:
                    await anyio.sleep_forever()

    with (
        structlog.testing.capture_logs() as logs,
        pytest.RaisesGroup(ZeroDivisionError, flatten_subgroups=True),
    ):
        await serve()
    assert [log["event"] for log in logs] == ["reclaim.callback_failed"]


@pytest.mark.parametrize("waiter", ["system task", "async generator"])
def test_a_shielded_wait_ends_while_the_run_does(rig, waiter):
    point, kept, reached = rig.reclaimer.timeline().at(1), [], []

    async def signal_in_the_end(is_ending):
        await is_ending.wait()
        await trio.testing.wait_all_tasks_blocked()
        rig.gpu.signal(point.timeline.semaphore, 1)

    async def wait(is_ending):
        with trio.move_on_after(PATIENCE, shield=True):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(signal_in_the_end, is_ending)
                await point.wait()
                reached.append(True)

    async def generate(is_ending):
        try:
            yield
        finally:
            await wait(is_ending)

    async def main():
        is_ending = trio.Event()
        if waiter == "system task":
            trio.lowlevel.spawn_system_task(wait, is_ending)
            await trio.testing.wait_all_tasks_blocked()
        else:
            kept.append(generate(is_ending))
            await anext(kept[0])
        is_ending.set()

    trio.run(main)
    assert reached == [True]
