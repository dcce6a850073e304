"""Frames in flight: pacing, and what a retire inside or between frames waits for."""

import contextlib
import threading

import anyio
import pytest
import vulkan as vk

from reclaim import (
    NOW,
    ClosedError,
    Config,
    DeviceLostError,
    Reclaimer,
    ShutdownTimeoutError,
    open_reclaimer,
)
from reclaim.frames import Frames

from rig import PATIENCE, assert_yields, in_thread, outcome, until_blocked

NO_THREADS = Config(background=False)


@pytest.fixture
def queue(gpu, reclaimer):
    return reclaimer.queue(gpu.queue)


@pytest.fixture
def buffer(gpu, reclaimer):
    return reclaimer.track(gpu.create_buffer())


@pytest.fixture
def gate_queue(gpu, reclaimer):
    """Call it to block the queue; it returns the gate."""
    with contextlib.ExitStack() as gates:

        def gate_queue():
            gate = gpu.gate()
            gates.callback(gate.open)
            gpu.submit(gate=gate)
            return gate

        yield gate_queue


def survives(reclaimer, resource):
    reclaimer.collect()
    return not resource.destroyed


def test_a_retire_waits_for_its_frame_although_other_submits_finish_first(
    reclaimer, queue, buffer, gate_queue
):
    with Frames(reclaimer, queue) as frames:
        with frames.begin_sync():
            buffer.retire()
            queue.submit([]).wait_sync()
            assert survives(reclaimer, buffer)
            gate = gate_queue()
            done = queue.submit([])
        assert survives(reclaimer, buffer)
        gate.open()
        done.wait_sync()
        assert not survives(reclaimer, buffer)


def test_raw_handles_and_callbacks_are_tagged_too(gpu, spy):
    watched = Reclaimer(gpu.device, NO_THREADS, get_device_proc_addr=spy.get_device_proc_addr)
    with watched, Frames(watched) as frames:
        timeline, handle, called = watched.host_timeline(), gpu.create_buffer(), []
        with frames.begin_sync() as frame:
            watched.retire(handle)
            watched.defer(lambda: called.append(spy.count(handle)), None)
            frame.submitted(timeline.at(1))
        watched.collect()
        assert (spy.count(handle), called) == (0, [])
        timeline.signal(1)
        watched.collect()
        assert (spy.count(handle), called) == (1, [1])


def test_an_explicit_after_is_not_delayed_by_the_frame(reclaimer, buffer):
    with Frames(reclaimer) as frames, frames.begin_sync():
        buffer.retire(NOW)
        assert not survives(reclaimer, buffer)


@pytest.mark.parametrize("ending", ["skipped", "failed", "cancelled", "on another timeline"])
async def test_a_frame_that_ends_early_waits_for_earlier_frames_and_no_longer(
    reclaimer, buffer, ending
):
    graphics, transfer = reclaimer.host_timeline(), reclaimer.host_timeline()
    with Frames(reclaimer) as frames:
        async with frames.begin() as frame:
            frame.submitted(graphics.at(1))
        with contextlib.suppress(ZeroDivisionError), anyio.CancelScope() as scope:
            async with frames.begin() as frame:
                buffer.retire()
                if ending == "failed":
                    raise ZeroDivisionError
                if ending == "cancelled":
                    scope.cancel()
                    await anyio.sleep_forever()
                if ending == "on another timeline":
                    frame.submitted(transfer.at(1))
                    transfer.signal(1)
        assert survives(reclaimer, buffer)
        graphics.signal(1)
        assert not survives(reclaimer, buffer)


def test_a_frame_that_fails_after_its_submit_waits_for_that_submit(
    reclaimer, queue, buffer, gate_queue
):
    with Frames(reclaimer, queue) as frames:
        gate = gate_queue()
        with contextlib.suppress(ZeroDivisionError), frames.begin_sync():
            buffer.retire()
            done = queue.submit([])
            raise ZeroDivisionError
        assert survives(reclaimer, buffer)
        gate.open()
        done.wait_sync()
        assert not survives(reclaimer, buffer)


@pytest.mark.parametrize("then", ["begin", "close", "pause"])
def test_another_threads_retire_between_frames_waits_for_those_in_flight(reclaimer, buffer, then):
    timeline = reclaimer.host_timeline()
    with Frames(reclaimer) as frames, contextlib.ExitStack() as stack:
        with frames.begin_sync() as frame:
            frame.submitted(timeline.at(1))
        loader = threading.Thread(target=buffer.retire)
        loader.start()
        loader.join()
        assert survives(reclaimer, buffer)
        if then == "begin":
            stack.enter_context(frames.begin_sync())
        elif then == "close":
            frames.close()
        assert survives(reclaimer, buffer)
        timeline.signal(1)
        assert not survives(reclaimer, buffer)


@pytest.mark.parametrize("in_flight", [1, 2, 3])
def test_begin_waits_for_the_frame_that_had_its_slot_and_for_no_other(reclaimer, in_flight):
    timeline = reclaimer.host_timeline()
    with Frames(reclaimer, in_flight=in_flight) as frames:
        for number in range(in_flight):
            with frames.begin_sync(timeout=0) as frame:
                assert (frame.number, frame.slot) == (number, number)
                frame.submitted(timeline.at(number + 1))
        assert sorted(point.value for point in frames.points) == list(range(1, in_flight + 1))
        with pytest.raises(TimeoutError), frames.begin_sync(timeout=0):
            pass
        timeline.signal(1)
        with frames.begin_sync(timeout=0) as frame:
            assert (frame.number, frame.slot) == (in_flight, 0)
    if in_flight > 1:
        timeline.signal(in_flight)


@pytest.mark.parametrize("background", [True, False])
async def test_a_begin_that_is_cancelled_while_it_waits_takes_no_frame(gpu, background):
    async with open_reclaimer(gpu.device, Config(background=background)) as reclaimer:
        queue, gate, begun = reclaimer.queue(gpu.queue), gpu.gate(), []

        async def one_frame():
            async with frames.begin() as frame:
                begun.append(frame.number)
                queue.submit([])

        with Frames(reclaimer, queue, in_flight=1) as frames:
            gpu.submit(gate=gate)
            await one_frame()
            async with anyio.create_task_group() as nursery:
                nursery.start_soon(one_frame)
                await until_blocked()
                nursery.cancel_scope.cancel()
            gate.open()
            assert begun == [0]
            await one_frame()
            assert begun == [0, 1]


async def test_begin_is_a_checkpoint_even_with_a_free_slot(reclaimer):
    with Frames(reclaimer) as frames, assert_yields():
        async with frames.begin():
            pass


def test_a_frame_on_the_engines_fence_waits_for_that_fence(gpu, reclaimer, buffer):
    fence, gate = reclaimer.create(vk.vkCreateFence, vk.VkFenceCreateInfo()), gpu.gate()
    with Frames(reclaimer, in_flight=1, budget=None) as frames:
        with frames.begin_sync() as frame:
            buffer.retire()
            gpu.submit(gate=gate, fence=fence.handle)
            frame.submitted(reclaimer.fence(fence.handle))
        alive = survives(reclaimer, buffer)
        gate.open()
        with frames.begin_sync():
            assert alive
            assert buffer.destroyed


@pytest.mark.parametrize("background", [True, False])
def test_fences_pace_a_device_without_timeline_semaphores(make_gpu, background):
    gpu = make_gpu(timeline_semaphores=False)
    with Reclaimer(gpu.device, Config(background=background)) as reclaimer:
        fences = [reclaimer.create(vk.vkCreateFence, vk.VkFenceCreateInfo()) for _ in range(2)]
        with Frames(reclaimer) as frames:
            for _ in range(60):
                with frames.begin_sync(timeout=10) as frame:
                    fence = fences[frame.slot].handle
                    vk.vkResetFences(gpu.device, 1, [fence])
                    reclaimer.retire(gpu.create_buffer())
                    if frame.number % 7 == 3:
                        continue  # Leaves a reset fence that nothing will signal.
                    gpu.submit(fence=fence)
                    frame.submitted(reclaimer.fence(fence))
        reclaimer.drain_sync(timeout=10)
        assert reclaimer.statistics().destroyed == 60


def test_a_budget_spreads_what_is_due_over_several_frames(reclaimer):
    called = []
    for number in range(3):
        reclaimer.defer(lambda number=number: called.append(number), NOW)
    with Frames(reclaimer, budget=0) as frames:
        with frames.begin_sync():
            assert len(called) <= 1
        for _ in range(10):
            with frames.begin_sync():
                pass
    assert called == [0, 1, 2]


def test_an_error_from_a_callback_comes_out_of_begin_and_takes_no_frame(reclaimer):
    with Frames(reclaimer, budget=None) as frames:
        reclaimer.defer(lambda: 1 / 0, NOW)
        with pytest.RaisesGroup(ZeroDivisionError), frames.begin_sync():
            pass
        with frames.begin_sync() as frame:
            assert frame.number == 0


def test_a_refused_point_leaves_the_frame_able_to_end(gpu, reclaimer, buffer):
    with Reclaimer(gpu.device, NO_THREADS) as other, Frames(reclaimer) as frames:
        with frames.begin_sync() as frame:
            buffer.retire()
            with pytest.raises(ValueError, match="reclaimer"):
                frame.submitted(other.host_timeline().at(1))
            with pytest.raises(TypeError, match=r"reclaimer\.fence"):
                frame.submitted(7)
        assert not survives(reclaimer, buffer)
        with pytest.raises(RuntimeError, match="has ended"):
            frame.submitted(reclaimer.host_timeline().at(1))


def test_frames_do_not_nest_and_do_not_begin_after_close(reclaimer):
    frames = Frames(reclaimer)
    with frames.begin_sync():
        with pytest.raises(RuntimeError, match="still open"), frames.begin_sync():
            pass
        with pytest.raises(RuntimeError, match="still open"):
            frames.close()
    frames.close()
    frames.close()
    with pytest.raises(ClosedError), frames.begin_sync():
        pass


def test_clean_up_after_the_loop_waits_for_the_last_frames(gpu, reclaimer, buffer):
    timeline, handle = reclaimer.host_timeline(), gpu.create_buffer()
    with Frames(reclaimer) as frames, frames.begin_sync() as frame:
        frame.submitted(timeline.at(1))
    buffer.retire()
    assert survives(reclaimer, buffer)
    timeline.signal(1)
    assert not survives(reclaimer, buffer)
    with pytest.raises(ValueError, match="after"):  # No frame is left to stand for it.
        reclaimer.retire(handle)
    reclaimer.retire(handle, NOW)


def test_the_reclaimers_close_spares_live_objects_while_a_fenced_frame_is_in_flight(gpu):
    reclaimer, gate = Reclaimer(gpu.device, Config(shutdown_timeout=0.01)), gpu.gate()
    buffer = reclaimer.track(gpu.create_buffer())
    fence = reclaimer.create(vk.vkCreateFence, vk.VkFenceCreateInfo())
    with Frames(reclaimer) as frames, frames.begin_sync() as frame:
        gpu.submit(gate=gate, fence=fence.handle)
        frame.submitted(reclaimer.fence(fence.handle))
    with pytest.raises(ShutdownTimeoutError):
        reclaimer.close()
    assert not buffer.destroyed
    gate.open()
    vk.vkDeviceWaitIdle(gpu.device)
    reclaimer.close(device_idle=True)
    assert buffer.destroyed


def test_a_lost_device_comes_out_of_begin_and_the_frames_still_close(gpu, spy):
    reclaimer = Reclaimer(gpu.device, NO_THREADS, get_device_proc_addr=spy.get_device_proc_addr)
    queue, buffer = reclaimer.queue(gpu.queue), reclaimer.track(gpu.create_buffer())
    with Frames(reclaimer, queue, in_flight=1) as frames:
        with frames.begin_sync():
            buffer.retire()
            queue.submit([])
        vk.vkDeviceWaitIdle(gpu.device)
        spy.fail("vkGetSemaphoreCounterValue", vk.VK_ERROR_DEVICE_LOST, times=None)
        with pytest.raises(DeviceLostError), frames.begin_sync():
            pass
    with contextlib.suppress(DeviceLostError):
        reclaimer.close()
    assert buffer.destroyed


def test_closing_the_reclaimer_first_loses_nothing(reclaimer, queue, buffer):
    frames = Frames(reclaimer, queue)
    with frames.begin_sync():
        queue.submit([])
    buffer.retire()
    reclaimer.close()
    frames.close()
    assert buffer.destroyed


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"in_flight": 0}, ValueError),
        ({"in_flight": 1.5}, TypeError),
        ({"budget": float("nan")}, ValueError),
        ({"queue": 5}, TypeError),
    ],
)
def test_a_bad_setting_is_named(reclaimer, options, error):
    with pytest.raises(error, match=next(iter(options))):
        Frames(reclaimer, **options)


@pytest.mark.parametrize("inside_the_frame", [True, False])
def test_the_reclaimers_close_knows_the_frames_though_they_were_never_closed(gpu, inside_the_frame):
    reclaimer = Reclaimer(gpu.device, Config(shutdown_timeout=0))
    fence, gate = reclaimer.create(vk.vkCreateFence, vk.VkFenceCreateInfo()), gpu.gate()
    with contextlib.ExitStack() as block:
        frame = block.enter_context(Frames(reclaimer).begin_sync())
        buffer = reclaimer.track(gpu.create_buffer())
        gpu.submit(gate=gate, fence=fence.handle)
        frame.submitted(reclaimer.fence(fence))
        if not inside_the_frame:
            block.close()
        with pytest.raises(ShutdownTimeoutError):
            reclaimer.close()
    early = buffer.destroyed, fence.destroyed
    gate.open()
    vk.vkQueueWaitIdle(gpu.queue)
    reclaimer.close()
    assert early == (False, False)


def test_closed_frames_leave_no_collect_work_in_the_way(gpu, spy):
    with Reclaimer(gpu.device, get_device_proc_addr=spy.get_device_proc_addr) as reclaimer:
        queue, gate, buffer = reclaimer.queue(gpu.queue), gpu.gate(), gpu.create_buffer()
        with Frames(reclaimer, queue) as frames, frames.begin_sync():
            gpu.submit(gate=gate)
            queue.submit([])
        reclaimer.retire(buffer)
        gate.open()
        assert spy.wait_for(lambda: spy.count(buffer)) == 1


def test_a_queue_of_another_reclaimer_is_refused_at_once(gpu, queue):
    with Reclaimer(gpu.device) as other, pytest.raises(ValueError, match="another reclaimer"):
        Frames(other, queue)


@pytest.mark.parametrize("validation", [True, False])
def test_an_engine_that_has_waited_for_idle_may_destroy_its_fences(
    make_gpu, make_rig, background, validation
):
    rig = make_rig(make_gpu(validation=validation), background=background)
    device, reclaimer = rig.gpu.device, rig.reclaimer
    with Frames(reclaimer) as frames:
        for _ in range(3):
            fences = [rig.fence() for _ in range(2)]
            for _ in range(4):
                frame = frames.start_sync(PATIENCE)
                vk.vkResetFences(device, 1, [fences[frame.slot]])
                rig.gpu.submit(fence=fences[frame.slot])
                frame.submitted(reclaimer.fence(fences[frame.slot]))
                frames.end()
            vk.vkDeviceWaitIdle(device)
            reclaimer.note_device_idle()
            calls_before = len(rig.spy.calls)
            for fence in fences:
                vk.vkDestroyFence(device, fence, None)
            [buffer] = rig.buffers(1)
            reclaimer.retire(buffer)
            reclaimer.drain_sync(PATIENCE)
            assert [call.command for call in rig.spy.calls[calls_before:]] == ["vkDestroyBuffer"]


def test_saying_that_the_device_is_idle_outlasts_a_call_on_a_fence(make_rig):
    rig = make_rig()
    fence, (entered, proceed) = rig.fence(), rig.block("vkWaitForFences")
    rig.gpu.submit(fence=fence)
    point = rig.reclaimer.fence(fence)
    rig.reclaimer.retire(rig.gpu.create_buffer(), point)
    assert entered.wait(PATIENCE)
    vk.vkDeviceWaitIdle(rig.gpu.device)
    noting = in_thread(rig.reclaimer.note_device_idle)
    rig.spy.wait_for(lambda: rig.spy.destroyed)
    returned_early = noting.done()
    proceed.set()
    outcome(noting)
    vk.vkDestroyFence(rig.gpu.device, fence, None)
    assert not returned_early


def test_an_idle_device_proves_no_present_and_no_value_that_is_still_to_come(rig):
    reclaimer, fence, buffers = rig.reclaimer, rig.reclaimer.track(rig.fence()), rig.buffers(4)
    points = [
        reclaimer.queue(rig.gpu.queue).submit([]),
        reclaimer.fence(fence, presentation=True),
        reclaimer.timeline().at(1),
        reclaimer.host_timeline().at(1),
    ]
    for buffer, point in zip(buffers, points, strict=True):
        reclaimer.retire(buffer, point)
    vk.vkDeviceWaitIdle(rig.gpu.device)
    reclaimer.note_device_idle()
    assert rig.gone(*buffers) == buffers[:1]


@pytest.mark.parametrize("blocking", [True, False])
async def test_start_and_end_drive_frames_without_a_block(
    reclaimer, queue, buffer, gate_queue, blocking
):
    gate = gate_queue()
    with Frames(reclaimer, queue, in_flight=1) as frames:
        frame = frames.start_sync() if blocking else await frames.start()
        buffer.retire()
        with pytest.raises(RuntimeError, match="still open"):
            frames.start_sync()
        assert survives(reclaimer, buffer)
        queue.submit([])
        frames.end()
        with pytest.raises(RuntimeError, match="no frame has been started"):
            frames.end()
        with pytest.raises(TimeoutError):
            frames.start_sync(0)
        assert survives(reclaimer, buffer)
        gate.open()
        assert (frame.number, (await frames.start()).number) == (0, 1)
        assert not survives(reclaimer, buffer)


def test_closing_ends_a_frame_that_an_exception_left_open(reclaimer, queue, buffer, gate_queue):
    def run_engine():
        with Frames(reclaimer, queue) as frames:
            frames.start_sync()
            buffer.retire()
            queue.submit([])
            raise KeyError

    gate = gate_queue()
    with pytest.raises(KeyError):
        run_engine()
    assert survives(reclaimer, buffer)
    gate.open()
    reclaimer.drain_sync(PATIENCE)
    assert buffer.destroyed
