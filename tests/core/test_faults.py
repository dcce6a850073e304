"""Device loss and driver errors, injected into each call that the reclaimer makes."""

import contextlib

import anyio
import pytest
import trio
import trio.testing
import vulkan as vk

from reclaim import NOW, DeviceLostError, ReclaimError
from reclaim.frames import Frames

from rig import (
    DEVICE_LOST,
    OUT_OF_DEVICE_MEMORY,
    OUT_OF_HOST_MEMORY,
    PATIENCE,
    in_thread,
    outcome,
    run_program,
    until_blocked,
)

READ = "vkGetSemaphoreCounterValue"
FAULTS = {
    "read lost": lambda spy: spy.fail(READ, DEVICE_LOST),
    "wait lost": lambda spy: spy.fail("vkWaitSemaphores", DEVICE_LOST),
    "counter at its maximum": lambda spy: spy.fake_counter(2**64 - 1),
}

pytestmark = pytest.mark.usefixtures("logs")


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
def test_a_loss_wakes_every_waiter_and_close_destroys_each_object_once(
    make_rig, background, fault, logs
):
    rig = make_rig(background=background, max_pending_bytes=10, shutdown_timeout=600)
    timeline, host, ran = rig.reclaimer.timeline(), rig.reclaimer.host_timeline(), []
    resource, _live = rig.tracked(2, size=10)
    resource.retire(timeline.at(1))
    rig.reclaimer.defer(lambda: ran.append(True), host.at(1))
    waiters = [
        in_thread(timeline.at(1).wait_sync),
        in_thread(host.at(1).wait_sync),
        in_thread(rig.reclaimer.drain_sync),
        in_thread(rig.reclaimer.reserve_sync(5).__enter__),
        *(
            in_thread(anyio.run, wait, backend=loop)
            for wait in (timeline.at(1).wait, rig.reclaimer.drain, resource.wait_destroyed)
            for loop in ("trio", "asyncio")
        ),
    ]
    rig.spy.wait_for(lambda: rig.calls("vkWaitSemaphores"))
    fault(rig.spy)
    for waiter in waiters:
        with pytest.raises(DeviceLostError):
            outcome(waiter)
    rig.reclaimer.retire(rig.gpu.create_buffer(), NOW)
    with pytest.raises(DeviceLostError):
        rig.reclaimer.collect()
    assert (rig.spy.destroyed, rig.reclaimer.statistics().device_lost) == ([], True)
    rig.reclaimer.close()
    assert (len(set(rig.spy.destroyed)), len(rig.spy.destroyed), ran) == (4, 4, [True])
    assert [log["event"] for log in logs] == ["reclaim.device_lost"]


def lose_the_device_for_waits(rig):
    """As in Mesa, where a killed job's semaphores are signalled, and a read reports no loss."""
    vk.vkDeviceWaitIdle(rig.gpu.device)
    for command in "vkWaitSemaphores", "vkWaitForFences":
        rig.spy.fail(command, DEVICE_LOST, times=None)


@pytest.mark.parametrize("source", ["queue", "own timeline", "user's semaphore", "fence"])
@pytest.mark.parametrize("was_read", [False, True])
@pytest.mark.parametrize("blocking", [False, True])
async def test_a_wait_raises_for_a_job_that_was_killed(rig, source, was_read, blocking):
    reclaimer, gpu = rig.reclaimer, rig.gpu
    if source == "queue":
        point = rig.queue().submit([])
    elif source == "fence":
        gpu.submit(fence=(fence := reclaimer.track(rig.fence())).handle)
        point = reclaimer.fence(fence)
    else:
        own = None if source == "own timeline" else reclaimer.track(gpu.create_timeline_semaphore())
        point = reclaimer.timeline(own).at(1)
        gpu.submit(signal=(point.timeline.semaphore, 1))
    lose_the_device_for_waits(rig)
    with contextlib.suppress(DeviceLostError):
        assert not was_read or point.reached
    for _ in range(2):
        with pytest.raises(DeviceLostError):
            point.wait_sync(PATIENCE) if blocking else await point.wait()


@pytest.mark.parametrize("call", ["drain", "wait_destroyed", "frame"])
async def test_the_waits_for_a_killed_jobs_objects_and_slot_raise_too(make_rig, call):
    rig = make_rig(background=False)
    [buffer], frames = rig.tracked(1), Frames(rig.reclaimer, rig.queue(), in_flight=1)
    with frames.begin_sync():
        buffer.retire(rig.queue().submit([]))
    lose_the_device_for_waits(rig)
    rig.reclaimer.collect()
    waits = {"drain": rig.reclaimer.drain, "wait_destroyed": buffer.wait_destroyed}
    with pytest.raises(DeviceLostError):
        await waits.get(call, frames.start)()


@pytest.mark.parametrize("then", ["the timeline is dropped", "the host signals"])
def test_a_killed_job_is_not_hidden_by_what_becomes_of_its_timeline(make_rig, then):
    rig = make_rig(background=False)
    timeline = rig.reclaimer.timeline()
    rig.reclaimer.retire(rig.gpu.create_buffer(), timeline.at(1))
    rig.gpu.submit(signal=(timeline.semaphore, 1))
    lose_the_device_for_waits(rig)
    with contextlib.suppress(DeviceLostError):
        if then == "the host signals":
            timeline.signal(2)
    del timeline
    with pytest.raises(DeviceLostError):
        rig.reclaimer.drain_sync(PATIENCE)


def test_a_job_that_a_wait_has_seen_complete_stays_so_and_costs_no_further_call(make_rig):
    rig = make_rig(background=False)
    point = rig.queue().submit([])
    point.wait_sync(PATIENCE)
    lose_the_device_for_waits(rig)
    with pytest.raises(DeviceLostError):
        rig.queue().submit([]).wait_sync(PATIENCE)
    calls = len(rig.spy.calls)
    point.wait_sync(0)
    assert len(rig.spy.calls) == calls


def test_a_loss_that_only_close_sees_ends_it(make_rig, background):
    rig = make_rig(background=background, shutdown_timeout=600)
    [resource] = rig.tracked(1)
    resource.use(rig.reclaimer.queue(rig.gpu.queue).last)
    resource.use(rig.reclaimer.timeline().at(1))
    rig.spy.fail(READ, DEVICE_LOST, times=None)
    rig.reclaimer.close()
    assert resource.destroyed


def test_a_setting_abandons_the_objects_of_a_lost_device_and_reports_them(
    make_rig, background, logs
):
    rig = make_rig(background=background, abandon_on_device_lost=True)
    point = rig.reclaimer.timeline().at(1)
    rig.tracked(2)[0].retire(point)
    rig.spy.fail(READ, DEVICE_LOST, times=None)
    with pytest.raises(DeviceLostError):
        point.wait_sync(PATIENCE)
    rig.reclaimer.close()
    assert (rig.spy.destroyed, rig.reclaimer.statistics().abandoned) == ([], 2)
    assert logs[-1]["event"] == "reclaim.left_behind"


def use_a_fence(rig):
    fence = rig.reclaimer.track(rig.fence())
    rig.reclaimer.fence(fence).wait_sync(PATIENCE)


CALLS = {
    "vkCreateSemaphore": lambda rig: rig.reclaimer.timeline(),
    "vkSignalSemaphore": lambda rig: rig.reclaimer.timeline().signal(1),
    "vkQueueSubmit": lambda rig: rig.reclaimer.queue(rig.gpu.queue).submit([]),
    READ: lambda rig: rig.reclaimer.timeline().completed,
    "vkWaitSemaphores": lambda rig: rig.reclaimer.timeline().at(1).wait_sync(PATIENCE),
    "vkGetFenceStatus": use_a_fence,
    "vkWaitForFences": use_a_fence,
}


@pytest.mark.parametrize("result", [DEVICE_LOST, OUT_OF_HOST_MEMORY, OUT_OF_DEVICE_MEMORY])
@pytest.mark.parametrize("command", CALLS)
def test_a_failing_call_raises_its_result_and_nothing_is_lost(make_rig, command, result):
    rig = make_rig()
    [resource] = rig.tracked(1)
    rig.spy.fail(command, result, times=None)
    with pytest.raises(ReclaimError, match=command) as raised:
        CALLS[command](rig)
    assert raised.value.result == result
    assert rig.reclaimer.statistics().device_lost == (result == DEVICE_LOST)
    rig.spy.restore()
    rig.reclaimer.close()
    assert resource.destroyed


def test_a_failed_free_is_reported(rig, logs):
    pool = rig.reclaimer.track(rig.descriptor_pool())
    rig.spy.fail("vkFreeDescriptorSets", OUT_OF_HOST_MEMORY)
    rig.reclaimer.retire_many(rig.descriptor_sets(pool.handle, 2), NOW, pool=pool)
    rig.settle()
    rig.spy.wait_for(lambda: logs)
    assert (logs[0]["event"], logs[0]["result"]) == ("reclaim.driver_error", OUT_OF_HOST_MEMORY)


@pytest.mark.parametrize("command", [READ, "vkWaitSemaphores"])
def test_a_transient_driver_error_is_retried(rig, command):
    timeline, [buffer] = rig.reclaimer.timeline(), rig.buffers(1)
    rig.spy.fail(command, OUT_OF_HOST_MEMORY, times=3)
    rig.reclaimer.retire(buffer, timeline.at(1))
    waiter = in_thread(timeline.at(1).wait_sync, PATIENCE)
    rig.spy.wait_for(lambda: sum(call.result == OUT_OF_HOST_MEMORY for call in rig.spy.calls) == 3)
    assert rig.gone(buffer) == []
    rig.gpu.signal(timeline.semaphore, 1)
    outcome(waiter)
    assert rig.gone(buffer) == [buffer]


def test_a_lasting_error_wakes_the_waiters_and_work_resumes_after_it(rig):
    timeline, [buffer] = rig.reclaimer.timeline(), rig.buffers(1)
    rig.spy.fail(READ, OUT_OF_HOST_MEMORY, times=None)
    rig.gpu.signal(timeline.semaphore, 1)
    rig.reclaimer.retire(buffer, timeline.at(1))
    point = timeline.at(1)
    for wait in (
        rig.reclaimer.drain_sync,
        lambda: trio.run(point.wait),
        lambda: anyio.run(point.wait, backend="asyncio"),
    ):
        with pytest.raises(ReclaimError, match="OUT_OF_HOST_MEMORY"):
            wait()
    assert rig.gone(buffer) == []
    rig.spy.restore()
    rig.reclaimer.drain_sync(PATIENCE)
    assert rig.gone(buffer) == [buffer]


def test_a_wait_that_wrongly_returns_success_destroys_nothing(make_rig):
    rig = make_rig()
    [buffer] = rig.buffers(1)
    rig.spy.fail("vkWaitSemaphores", 0, times=None)
    rig.reclaimer.retire(buffer, rig.reclaimer.timeline().at(1))
    rig.spy.wait_for(lambda: len(rig.calls("vkWaitSemaphores")) > 2)
    assert rig.gone(buffer) == []


def test_a_counter_that_falls_or_passes_all_submits_proves_nothing(rig):
    queue, gate, [buffer] = rig.reclaimer.queue(rig.gpu.queue), rig.gpu.gate(), rig.buffers(1)
    queue.submit([]).wait_sync(PATIENCE)
    rig.gpu.submit(gate=gate)
    done = queue.submit([])
    for nonsense in (0, 1000):
        rig.spy.fake_counter(nonsense, times=None)
        with pytest.raises(ReclaimError, match="impossible"):
            _ = done.reached
    rig.reclaimer.retire(buffer, done)
    assert (rig.gone(buffer), rig.reclaimer.statistics().device_lost) == ([], False)
    rig.spy.restore()
    gate.open()
    rig.reclaimer.drain_sync(PATIENCE)


async def test_close_after_a_loss_ends_while_a_task_still_waits(make_rig):
    rig = make_rig(background=True)
    semaphore = rig.gpu.create_timeline_semaphore()
    point = rig.reclaimer.timeline(semaphore).at(1)
    rig.reclaimer.retire(rig.gpu.create_buffer(), point)

    async def wait():
        with pytest.raises(ReclaimError):
            await point.wait()

    async with anyio.create_task_group() as nursery:
        nursery.start_soon(wait)
        await until_blocked()
        rig.spy.fail("vkWaitSemaphores", DEVICE_LOST)
        with pytest.raises(DeviceLostError):
            rig.reclaimer.drain_sync(PATIENCE)
        rig.reclaimer.close()
    assert len(rig.spy.destroyed) == 1
    vk.vkDestroySemaphore(rig.gpu.device, semaphore, None)


@pytest.mark.parametrize("failures", [1, 3])
def test_a_failed_signal_after_a_tracked_fence_strands_nothing(rig, failures):
    queue, fence = rig.reclaimer.queue(rig.gpu.queue), rig.reclaimer.track(rig.fence())
    submits = []

    def fail_the_second(call):
        submits.append(call)
        if len(submits) == 1:
            rig.spy.fail("vkQueueSubmit", OUT_OF_HOST_MEMORY, times=failures)

    rig.spy.before("vkQueueSubmit", fail_the_second)
    if failures == 1:
        queue.submit([], fence=fence)
        fence.retire()
    else:
        with pytest.raises(ReclaimError, match="the work is running"):
            queue.submit([], fence=fence)
        handle = fence.handle
        fence.retire()
        assert rig.gone(handle) == []
        queue.submit([])
    rig.reclaimer.drain_sync(PATIENCE)
    assert fence.destroyed


def test_a_failed_signal_hands_out_no_value(rig):
    timeline = rig.reclaimer.timeline()
    rig.spy.fail("vkSignalSemaphore", OUT_OF_HOST_MEMORY)
    with pytest.raises(ReclaimError):
        timeline.signal(100)
    assert timeline.next().value == 1


def test_a_loss_stops_a_batch_after_the_destroy_that_is_running(make_rig):
    rig = make_rig(background=False)
    timeline, (entered, proceed) = rig.reclaimer.timeline(), rig.block("vkDestroyBuffer")
    buffers = rig.buffers(3)
    rig.reclaimer.retire_many(buffers, NOW)
    collecting = in_thread(rig.reclaimer.collect)
    assert entered.wait(PATIENCE)
    rig.spy.fail(READ, DEVICE_LOST)
    with pytest.raises(DeviceLostError):
        _ = timeline.completed
    proceed.set()
    with pytest.raises(DeviceLostError):
        outcome(collecting)
    assert [rig.spy.count(buffer) for buffer in buffers] == [1, 0, 0]
    rig.reclaimer.close()
    assert [rig.spy.count(buffer) for buffer in buffers] == [1, 1, 1]


def test_a_memory_error_at_any_allocation_leaves_the_lock_free():
    pytest.importorskip("_testcapi")
    result = run_program(
        """
        import _testcapi, contextlib

        reclaimer = reclaim.Reclaimer(gpu.device, reclaim.Config(background=False))
        queue, recording, failures = reclaimer.queue(gpu.queue), reclaimer.recording(), 0
        engine, no_lock = reclaimer._engine, contextlib.nullcontext()
        for allowed in range(60):
            holder, held, used = (reclaimer.track(gpu.create_buffer()) for _ in range(3))
            holder.hold(held)
            for call in (
                held.retire,
                holder.clear_holds,
                lambda: reclaim._core.submit(
                    queue.timeline, queue._address, no_lock, (), [used], (), (), (), None, None
                ),
                lambda: reclaim._core.examine(engine, held, 5),
                lambda: reclaim._core.survey(engine, 0),
                engine.live_resources,
            ):
                try:
                    _testcapi.set_nomemory(allowed, allowed + 1)
                    call()
                    _testcapi.remove_mem_hooks()
                except MemoryError:
                    _testcapi.remove_mem_hooks()
                    failures += 1
                engine.outstanding  # It takes the lock.
        queue.last.wait_sync(10)
        reclaimer.close(device_idle=True)
        gpu.close()
        print(failures > 20, gpu.messages)
        """
    )
    assert result.stdout == "True []\n", result.stderr
