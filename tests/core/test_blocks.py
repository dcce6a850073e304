"""Whatever is retired with no `after` waits for the open blocks, and for the work of all blocks."""

import contextlib
import contextvars
import functools
import gc
import random
import threading

import anyio
import pytest
import vulkan as vk

import reclaim
from reclaim import NOW, AlreadyRetiredError, ClosedError, Kind, ReclaimError, ShutdownTimeoutError
from reclaim._workloads.compute import Compute
from reclaim.frames import Frames

from rig import DEVICE_LOST, OUT_OF_HOST_MEMORY, PATIENCE, in_thread, open_rig, outcome
from support import address, require


@contextlib.contextmanager
def commands(rig):
    with rig.queue().commands() as cmd:
        yield cmd.submit


@contextlib.contextmanager
def recording(rig):
    queue = rig.queue()
    with rig.reclaimer.recording():
        yield functools.partial(queue.submit, [])


@pytest.fixture(params=[commands, recording])
def block(request):
    """Either kind of block. It gives a function that submits."""
    return request.param


class OtherThread:
    """A block that stays open on a thread of its own, until `finish`."""

    def __init__(self, rig, block):
        entered, self.proceed = threading.Event(), threading.Event()

        def run():
            with block(rig) as submit:
                entered.set()
                assert self.proceed.wait(PATIENCE)
                return None if self.options is None else submit(**self.options)

        self.future = in_thread(run)
        assert entered.wait(PATIENCE)

    def finish(self, **options):
        self.options = options
        self.proceed.set()
        return outcome(self.future)

    def discard(self):
        self.options = None
        self.proceed.set()
        outcome(self.future)


def are_destroyed(rig, *resources):
    rig.settle()
    return [resource.destroyed for resource in resources]


# The rule


@pytest.mark.parametrize("moment", ["recording", "submitted", "ended"])
@pytest.mark.parametrize("kind", [Kind.PIPELINE, Kind.SHADER_EXT], ids=lambda kind: kind.name)
def test_a_shader_that_another_thread_retires_outlasts_its_dispatch(either_rig, logs, kind, moment):
    rig, device = either_rig, either_rig.gpu.device
    require(rig.gpu, kind)

    def retire_at(now):
        if now == moment:
            outcome(in_thread(shader.retire))
        assert are_destroyed(rig, shader) == [False]

    with Compute(rig.gpu) as work, rig.reclaimer.track(work.create_shader_module()) as module:
        values, mapped = work._filled_buffer(bytes(256), vk.VK_BUFFER_USAGE_STORAGE_BUFFER_BIT)
        sets, point = [work._descriptor_set(values)], vk.VK_PIPELINE_BIND_POINT_COMPUTE
        is_pipeline = kind is Kind.PIPELINE
        made = work.create_pipeline(module.handle, 3) if is_pipeline else work.create_shader(3)
        shader, gate = rig.reclaimer.track(made), rig.gate_queue()
        with rig.queue().commands() as cmd:
            retire_at("recording")
            if is_pipeline:
                vk.vkCmdBindPipeline(cmd.handle, point, shader.handle)
            else:
                bind = vk.vkGetDeviceProcAddr(device, "vkCmdBindShadersEXT")
                bind(cmd.handle, 1, [vk.VK_SHADER_STAGE_COMPUTE_BIT], [shader.handle])
            vk.vkCmdBindDescriptorSets(cmd.handle, point, work._layout, 0, 1, sets, 0, None)
            vk.vkCmdDispatch(cmd.handle, 1, 1, 1)
            cmd.submit()
            retire_at("submitted")
        retire_at("ended")
        rig.finish_work(gate)
        assert (memoryview(mapped).cast("I")[1], shader.destroyed, logs) == (6, True, [])


WAYS = {
    "retire": lambda r, buffer: r.track(buffer).retire(),
    "a raw handle": lambda r, buffer: r.retire(buffer),
    "retire_many": lambda r, buffer: r.retire_many(vk.ffi.new("VkBuffer[]", [buffer])),
    "an owner": lambda r, buffer: r.track(buffer, owner=threading.Event()),
    "defer": lambda r, buffer: r.defer(lambda: r.retire(buffer, NOW)),
}


@pytest.mark.parametrize("is_open", [True, False], ids=["open", "in flight"])
@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_retire_waits_for_earlier_blocks_and_not_for_later(rig, block, way, is_open):
    [buffer], gates = rig.buffers(1), rig.reclaimer.timeline()
    first = OtherThread(rig, block)
    done = None if is_open else first.finish(after=gates.at(1))
    WAYS[way](rig.reclaimer, buffer)
    later = OtherThread(rig, block)
    before_the_submit = rig.gone(buffer)
    done = done or first.finish(after=gates.at(1))
    later.finish(after=gates.at(2))
    in_flight = rig.gone(buffer)
    gates.signal(1)
    done.wait_sync(PATIENCE)
    found = rig.gone(buffer)
    gates.signal(2)
    assert (before_the_submit, in_flight, found) == ([], [], [buffer])


@pytest.mark.parametrize(
    "order", [(0, 1, 2), (2, 1, 0), (1, 0, 2), (1, 2, 0), (0, 2, 1), (2, 0, 1)]
)
def test_overlapping_blocks_may_end_in_any_order(rig, order):
    """Object n is retired when blocks 0 to n are open."""
    resources, blocks, gates = rig.tracked(3), [], rig.reclaimer.timeline()
    for resource in resources:
        blocks.append(OtherThread(rig, commands))
        resource.retire()
    points = [blocks[n].finish(after=gates.at(step + 1)) for step, n in enumerate(order)]
    found = [are_destroyed(rig, *resources)]
    for step, point in enumerate(points):
        gates.signal(step + 1)
        point.wait_sync(PATIENCE)
        found.append(are_destroyed(rig, *resources))
    due = [[set(range(n + 1)) <= set(order[:step]) for n in range(3)] for step in range(4)]
    assert found == due


@pytest.mark.parametrize("newer_ones", [1, 3])
def test_the_work_of_an_older_block_counts_though_the_newer_are_discarded(rig, block, newer_ones):
    [buffer], gate, older = rig.tracked(1), rig.gate_queue(), OtherThread(rig, block)
    newer = [OtherThread(rig, commands) for _ in range(newer_ones)]
    buffer.retire()
    older.finish()
    for each in newer:
        each.discard()
    assert are_destroyed(rig, buffer) == [False]
    rig.finish_work(gate)
    assert buffer.destroyed


@pytest.mark.parametrize("let_go", ["clear_holds", "drop_hold", "detach", "retire"])
def test_what_a_holder_lets_go_of_waits_for_the_block_too(rig, block, let_go):
    (holder, held), gate = rig.tracked(2), rig.gate_queue()
    holder.hold(held)
    held.retire()
    with block(rig) as submit:
        detached = getattr(holder, let_go)(*[held] * (let_go == "drop_hold"))
        assert are_destroyed(rig, held) == [False]
        submit()
    assert are_destroyed(rig, held) == [False]
    rig.finish_work(gate)
    rig.reclaimer.retire(detached, NOW)
    assert held.destroyed


def test_a_recycler_hands_nothing_out_that_a_block_may_use(rig, block):
    [buffer], gate = rig.tracked(1), rig.gate_queue()
    with reclaim.Recycler(rig.reclaimer) as recycler:
        with block(rig) as submit:
            recycler.release("key", buffer)
            assert recycler.acquire("key") is None
            submit()
        assert recycler.acquire("key") is None
        rig.finish_work(gate)
        assert recycler.acquire("key") is buffer


def test_an_after_ignores_the_blocks(rig, block):
    first, second = rig.tracked(2)
    with block(rig):
        first.retire(NOW)
        second.retire(rig.reclaimer.host_timeline().at(0))
        assert are_destroyed(rig, first, second) == [True, True]


def test_a_shader_module_waits_for_the_block_and_not_for_its_work(rig, block):
    with Compute(rig.gpu) as work:
        module, gate = rig.reclaimer.track(work.create_shader_module()), rig.gate_queue()
    with block(rig) as submit:
        module.retire()
        assert are_destroyed(rig, module) == [False]
        submit()
    assert are_destroyed(rig, module) == [True]
    gate.open()


def test_a_discarded_block_delays_nothing_once_it_has_ended(rig):
    gate = rig.gate_queue()
    rig.queue().submit([])
    during, afterwards = rig.tracked(2)
    with contextlib.suppress(ZeroDivisionError), rig.queue().commands() as cmd:
        during.retire()
        assert are_destroyed(rig, during) == [False]
        raise ZeroDivisionError
    afterwards.retire()
    assert are_destroyed(rig, during, afterwards) == [True, True]
    assert "discarded" in repr(cmd)
    gate.open()


def test_an_exception_after_the_submit_changes_nothing(rig, block):
    [buffer], gate = rig.tracked(1), rig.gate_queue()
    with contextlib.suppress(ZeroDivisionError), buffer, block(rig) as submit:
        submit()
        raise ZeroDivisionError
    assert are_destroyed(rig, buffer) == [False]
    rig.finish_work(gate)
    assert buffer.destroyed


@pytest.mark.parametrize("again", [False, True])
def test_a_failed_submit_may_be_given_up_or_made_again(rig, again):
    [buffer], gate = rig.tracked(1), rig.gate_queue()
    with rig.queue().commands() as cmd:
        buffer.retire()
        rig.spy.fail("vkQueueSubmit", OUT_OF_HOST_MEMORY)
        with pytest.raises(ReclaimError, match="OUT_OF_HOST_MEMORY"):
            cmd.submit()
        with pytest.raises(RuntimeError, match="nothing more can be recorded"):
            _ = cmd.handle
        assert are_destroyed(rig, buffer) == [False]
        if again:
            cmd.submit()
    assert are_destroyed(rig, buffer) == [not again]
    rig.finish_work(gate)
    assert (buffer.destroyed, len(rig.calls("vkEndCommandBuffer"))) == (True, 1)


def test_a_bad_keyword_leaves_the_block_recording(rig):
    with rig.queue().commands() as cmd:
        with pytest.raises(ValueError, match="must be tracked"):
            cmd.submit(uses=[vk.ffi.cast("VkBuffer", 0x10000)])
        vk.vkCmdPipelineBarrier(cmd.handle, 1, 1, 0, 0, None, 0, None, 0, None)
        assert cmd.submit().value == 1


def test_submit_takes_the_keywords_of_the_queue(rig):
    reclaimer, gate = rig.reclaimer, rig.reclaimer.timeline()
    [buffer], fence = rig.tracked(1), reclaimer.track(rig.fence())
    binary = reclaimer.track(rig.binary_semaphore())
    with rig.queue().commands() as cmd:
        cmd.submit(signal=[binary])
    with rig.queue().commands() as cmd:
        done = cmd.submit(uses=[buffer], after=gate.at(1), wait=[(binary, 1)], fence=fence)
    reclaimer.retire_many([buffer, fence, binary], NOW)
    early = are_destroyed(rig, buffer, fence, binary)
    gate.signal(1)
    done.wait_sync(PATIENCE)
    assert (early, are_destroyed(rig, buffer, fence, binary)) == ([False] * 3, [True] * 3)


def test_a_block_that_ends_during_its_submit_still_covers_that_work(rig):
    [buffer], gate = rig.tracked(1), rig.gate_queue()
    with rig.queue().commands() as cmd:
        buffer.retire()
        entered, proceed = rig.block("vkQueueSubmit")
        submitting = in_thread(cmd.submit)
        assert entered.wait(PATIENCE)
    during = are_destroyed(rig, buffer)
    proceed.set()
    outcome(submitting)
    assert during + are_destroyed(rig, buffer) == [False, False]
    rig.finish_work(gate)
    assert buffer.destroyed


def test_commands_inside_a_recording_cover_what_that_has_kept(rig):
    [buffer], gate = rig.tracked(1), rig.gate_queue()
    with contextlib.ExitStack() as later:
        with rig.reclaimer.recording():
            buffer.retire()
            cmd = later.enter_context(rig.queue().commands())
        assert buffer.handle
        cmd.submit()
    assert are_destroyed(rig, buffer) == [False]
    rig.finish_work(gate)
    assert buffer.destroyed


@pytest.mark.parametrize("place", ["inside a frame", "between frames", "across frames"])
def test_a_block_beside_frames(rig, block, logs, place):
    [buffer], gates = rig.tracked(1), rig.reclaimer.timeline()
    with Frames(rig.reclaimer, rig.queue(), in_flight=3) as frames:
        frames.start_sync()
        if place == "between frames":
            frames.end()
        other = OtherThread(rig, block)
        buffer.retire()
        if place == "across frames":
            frames.end()
            frames.start_sync()
        early = are_destroyed(rig, buffer)
        done = other.finish(after=gates.at(1))
        if place != "between frames":
            frames.end()
        early += are_destroyed(rig, buffer)
        gates.signal(1)
        done.wait_sync(PATIENCE)
        assert (early, are_destroyed(rig, buffer), logs) == ([False, False], [True], [])


def test_the_work_of_blocks_on_every_queue_counts(multi_queue_gpu, make_rig, background):
    gpu = multi_queue_gpu
    rig = make_rig(gpu, background=background)
    queues = [rig.reclaimer.queue(each.handle, family=each.family) for each in gpu.queues]
    for slow, held in enumerate(gpu.queues):
        hold, (during, afterwards) = gpu.gate_in_driver(held.handle), rig.tracked(2)
        with contextlib.ExitStack() as stack:
            blocks = [stack.enter_context(queue.commands()) for queue in queues]
            during.retire()
            points = [cmd.submit() for cmd in blocks]
        afterwards.retire()
        last = points.pop(slow)
        for point in points:
            point.wait_sync(PATIENCE)
        assert are_destroyed(rig, during, afterwards) == [False] * 2
        hold.open()
        last.wait_sync(PATIENCE)
        assert are_destroyed(rig, during, afterwards) == [True] * 2


def test_a_thousand_open_blocks_and_ten_thousand_objects(make_rig):
    rig = make_rig()
    queue, gate, resources = rig.queue(), rig.gate_queue(), rig.tracked(10_000)
    blocks = [queue.commands() for _ in range(1000)]
    for number, cmd in enumerate(blocks):
        cmd.__enter__()
        rig.reclaimer.retire_many(resources[number::1000])
    random.Random(0).shuffle(blocks)
    for cmd in blocks:
        cmd.submit()
        cmd.__exit__(None, None, None)
    assert not any(are_destroyed(rig, *resources))
    rig.finish_work(gate)
    assert all(are_destroyed(rig, *resources))


@pytest.mark.parametrize("moment", ["before the block", "recording", "in flight"])
async def test_a_job_is_cancelled_while_its_worker_goes_on(gpu, spy, moment):
    reached, proceed, results = threading.Event(), threading.Event(), []

    def pause_at(now):
        if now == moment:
            reached.set()
            assert proceed.wait(PATIENCE)

    def record(queue, event):
        pause_at("before the block")
        with queue.commands() as cmd:
            pause_at("recording")
            vk.vkCmdSetEvent(cmd.handle, event.handle, vk.VK_PIPELINE_STAGE_TRANSFER_BIT)
            cmd.submit()
        pause_at("in flight")

    async def job(event):
        with event:
            results.append(in_thread(record, queue, event))
            await anyio.sleep_forever()

    async with open_rig(gpu, spy) as rig:
        queue, gate = rig.queue(), rig.gate_queue()
        event = rig.reclaimer.create(vk.vkCreateEvent, vk.VkEventCreateInfo())
        async with anyio.create_task_group() as group:
            group.start_soon(job, event)
            await anyio.to_thread.run_sync(reached.wait, PATIENCE)
            group.cancel_scope.cancel()
        proceed.set()
        results[0].thread.join(PATIENCE)
        too_late = moment == "before the block"
        assert isinstance(results[0].exception(0), AlreadyRetiredError) == too_late
        assert are_destroyed(rig, event) == [too_late]
        gate.open()
        await event.wait_destroyed()


async def test_the_blocks_of_tasks_on_one_thread_are_apart(gpu, spy):
    async with open_rig(gpu, spy) as rig:
        [buffer], queue, handles = rig.tracked(1), rig.queue(), []
        retired, second_done = anyio.Event(), anyio.Event()

        async def first():
            with queue.commands() as cmd:
                buffer.retire()
                retired.set()
                await second_done.wait()
                handles.extend([cmd.handle, buffer.handle])
                await cmd.submit().wait()

        async with anyio.create_task_group() as group:
            group.start_soon(first)
            await retired.wait()
            with queue.commands() as cmd:
                handles.append(cmd.handle)
                with pytest.raises(AlreadyRetiredError, match="too late"):
                    _ = buffer.handle
            second_done.set()
        await buffer.wait_destroyed()
        assert len(set(map(address, handles))) == 3


# Handles inside a block


def test_the_handle_of_an_object_that_was_retired_before_the_block_raises(rig, block):
    [buffer], timeline = rig.tracked(1, name="old"), rig.reclaimer.host_timeline()
    buffer.retire(timeline.at(1))
    assert buffer.handle
    with block(rig), pytest.raises(AlreadyRetiredError, match=r"'old'.*too late"):
        _ = buffer.handle


def test_a_handle_that_a_block_is_given_stays_valid_whatever_its_after(rig, block):
    [buffer], timeline, gate = rig.tracked(1), rig.reclaimer.host_timeline(), rig.gate_queue()
    with block(rig) as submit:
        buffer.retire(timeline.at(1))
        assert buffer.handle
        timeline.signal(1)
        assert are_destroyed(rig, buffer) == [False]
        submit()
    assert are_destroyed(rig, buffer) == [False]
    rig.finish_work(gate)
    assert buffer.destroyed


def test_a_retired_object_that_a_live_one_holds_may_be_used(rig, block):
    (holder, held), gate = rig.tracked(2), rig.gate_queue()
    holder.hold(held)
    held.retire()
    with block(rig) as submit:
        assert held.handle
        holder.retire(NOW)
        submit()
    assert are_destroyed(rig, holder, held) == [True, False]
    rig.finish_work(gate)
    assert held.destroyed


def track_a_holder(rig, _submit, buffer):
    [handle] = rig.buffers(1)
    try:
        rig.reclaimer.track(handle, holds=[buffer])
    except AlreadyRetiredError:
        rig.reclaimer.retire(handle, NOW)
        raise


USES = {
    "uses": lambda rig, submit, buffer: submit(uses=[buffer]),
    "uses, as a handle": lambda rig, submit, buffer: submit(uses=[buffer.handle]),
    "hold": lambda rig, submit, buffer: rig.tracked(1)[0].hold(buffer),
    "track": track_a_holder,
    "create": lambda rig, submit, buffer: rig.memory(holds=[buffer]),
}


@pytest.mark.parametrize("use", USES)
def test_reclaims_own_calls_take_what_the_block_may_use_and_no_more(rig, block, use):
    (before, during), timeline = rig.tracked(2), rig.reclaimer.host_timeline()
    gate = rig.gate_queue()
    before.retire(timeline.at(1))
    with block(rig) as submit:
        during.retire(timeline.at(1))
        with pytest.raises(AlreadyRetiredError):
            USES[use](rig, submit, before)
        USES[use](rig, submit, during)
    timeline.signal(1)
    assert are_destroyed(rig, before, during) == [True, False]
    gate.open()


def test_a_semaphore_and_a_fence_that_were_retired_during_the_block_are_submitted(rig, block):
    fence, binary = map(rig.reclaimer.track, [rig.fence(), rig.binary_semaphore()])
    gate = rig.gate_queue()
    with block(rig) as submit:
        rig.reclaimer.retire_many([fence, binary])
        submit(signal=[binary], fence=fence)
    assert are_destroyed(rig, fence, binary) == [False, False]
    rig.finish_work(gate)
    assert (fence.destroyed, binary.destroyed) == (True, True)


def test_a_block_inside_a_recording_may_use_what_that_may(rig, block):
    [buffer] = rig.tracked(1)
    with rig.reclaimer.recording():
        buffer.retire()
        with rig.reclaimer.recording(), block(rig):
            assert buffer.handle


@pytest.mark.parametrize("around", ["a frame", "a block"])
def test_a_callback_reads_the_handle_of_an_object_that_goes_after_it(rig, around):
    [buffer], point, seen = rig.tracked(1), rig.reclaimer.host_timeline().at(1), []
    handle = buffer.handle
    rig.reclaimer.defer(lambda: seen.append(buffer.handle), point)
    buffer.retire(point)
    with (
        Frames(rig.reclaimer) as frames,
        frames.begin_sync() if around == "a frame" else commands(rig),
    ):
        point.timeline.signal(1)
        assert (are_destroyed(rig, buffer), seen) == ([True], [handle])


def test_the_handle_of_an_object_whose_destroy_has_begun_raises(make_rig, block):
    rig = make_rig()
    [buffer], (entered, proceed) = rig.tracked(1), rig.block("vkDestroyBuffer")
    with block(rig):
        buffer.retire(NOW)
        assert entered.wait(PATIENCE)
        try:
            with pytest.raises(AlreadyRetiredError):
                _ = buffer.handle
        finally:
            proceed.set()


# Waiting and diagnosing


def test_reserve_and_drain_inside_a_block_do_not_wait_for_it(make_rig, background, block):
    rig = make_rig(background=background, max_pending_bytes=100)
    with block(rig):
        [buffer] = rig.tracked(1, size=100)
        buffer.retire()
        rig.reclaimer.drain_sync(PATIENCE)
        with rig.reclaimer.reserve_sync(100, PATIENCE):
            assert not buffer.destroyed


async def test_async_reserve_and_drain_inside_a_block_do_not_wait_for_it(gpu, spy, block):
    async with open_rig(gpu, spy, max_pending_bytes=100) as rig:
        with block(rig):
            [buffer] = rig.tracked(1, size=100)
            buffer.retire()
            await rig.reclaimer.drain()
            async with rig.reclaimer.reserve(100):
                assert not buffer.destroyed


def test_drain_waits_for_the_work_of_a_block_that_has_ended(rig, block):
    [buffer], gate = rig.tracked(1), rig.gate_queue()
    with buffer, block(rig) as submit:
        submit()
    with pytest.raises(TimeoutError, match="queue 1"):
        rig.reclaimer.drain_sync(0)
    gate.open()
    rig.reclaimer.drain_sync(PATIENCE)
    assert buffer.destroyed


def test_an_open_block_shows_in_explain_and_in_the_stall_warning(make_rig, logs, block):
    rig = make_rig(stall_after=0.01, debug=True)
    [buffer], other = rig.tracked(1), OtherThread(rig, block)
    try:
        alone = str(rig.reclaimer.explain())
        buffer.retire()
        rig.spy.wait_for(lambda: logs)
        (obstacle,) = rig.reclaimer.explain(buffer).obstacles
    finally:
        other.discard()
    for text in alone, obstacle.holders[0], str(logs[0]):
        assert f"{block.__name__}()" in text
        assert other.future.thread.name in text
        assert "test_blocks.py" in text
    assert (logs[0]["event"], logs[0]["why"], obstacle.why) == (
        "reclaim.stalled",
        *["recording"] * 2,
    )
    assert "open blocks" not in str(rig.reclaimer.explain())


def test_a_stall_is_reported_for_what_a_dropped_hold_keeps(make_rig, logs):
    rig = make_rig(stall_after=0.01)
    holder, held = rig.tracked(2)
    holder.hold(held)
    held.retire()
    with rig.queue().commands():
        holder.drop_hold(held)
        assert rig.spy.wait_for(lambda: logs)[0]["why"] == "recording"


def test_blocks_that_overlap_do_not_keep_each_other(rig):
    def count_blocks():
        gc.collect()
        return sum(type(each) is reclaim.Recording for each in gc.get_objects())

    at_first, older = count_blocks(), rig.reclaimer.recording().__enter__()
    for _ in range(1000):
        newer = rig.reclaimer.recording().__enter__()
        older.__exit__()
        older = newer
    older.__exit__()
    assert count_blocks() - at_first < 10


# Misuse


def test_a_blocks_command_buffer_is_refused_by_the_queues_own_submit(rig):
    with rig.queue().commands() as cmd, rig.reclaimer.recording():
        with pytest.raises(ValueError, match=r"call cmd\.submit"):
            rig.queue().submit([cmd.handle])
        assert cmd.submit().value == 1


@pytest.mark.parametrize(
    ("family", "error"), [(-1, ValueError), (2**32 - 1, ValueError), ("0", TypeError)]
)
def test_a_family_must_be_an_index(reclaimer, gpu, family, error):
    with pytest.raises(error, match="family"):
        reclaimer.queue(gpu.queue, family=family)


def test_commands_need_the_family_which_is_given_once(reclaimer, gpu):
    queue = reclaimer.queue(gpu.queue)
    with pytest.raises(ValueError, match="family=index"):
        queue.commands()
    assert (
        reclaimer.queue(gpu.queue, family=gpu.queue_family) is reclaimer.queue(gpu.queue) is queue
    )
    with pytest.raises(ValueError, match="was given family"):
        reclaimer.queue(gpu.queue, family=gpu.queue_family + 1)
    with queue.commands() as cmd:
        assert cmd.handle


def test_a_block_serves_once_and_only_while_it_is_open(rig):
    def assert_refused(cause):
        for use in cmd.submit, lambda: cmd.handle:
            with pytest.raises(RuntimeError, match=cause):
                use()

    cmd = rig.queue().commands()
    assert_refused("has not begun")
    with cmd:
        cmd.submit()
        assert_refused("already submitted")
    assert_refused("has ended")
    with pytest.raises(RuntimeError, match="one block"), cmd:
        pass
    with rig.reclaimer.recording() as ended:
        pass
    with pytest.raises(RuntimeError, match="one block"), ended:
        pass
    with pytest.raises(ValueError, match="takes no `after`"), rig.reclaimer.recording(NOW):
        pass
    assert len(rig.calls("vkQueueSubmit")) == 1


def test_a_closed_reclaimer_refuses_blocks(rig):
    queue = rig.queue()
    unbegun = queue.commands()
    with queue.commands() as cmd:
        rig.reclaimer.close()
        calls = len(rig.spy.calls)
        for use in (
            cmd.submit,
            lambda: cmd.handle,
            queue.commands,
            unbegun.__enter__,
            rig.reclaimer.recording,
        ):
            with pytest.raises(ClosedError):
                use()
    assert len(rig.spy.calls) == calls


# Faults and close


@pytest.mark.parametrize(
    "command",
    [
        "vkCreateCommandPool",
        "vkAllocateCommandBuffers",
        "vkResetCommandPool",
        "vkBeginCommandBuffer",
        "vkEndCommandBuffer",
    ],
)
def test_a_failure_of_the_driver_ends_the_block_and_leaks_nothing(rig, command):
    [buffer], queue = rig.tracked(1), rig.queue()
    rig.spy.fail(command, OUT_OF_HOST_MEMORY)
    with pytest.raises(ReclaimError, match=command) as caught, queue.commands() as cmd:
        cmd.submit()
    buffer.retire()
    assert (caught.value.result, are_destroyed(rig, buffer)) == (OUT_OF_HOST_MEMORY, [True])
    with queue.commands() as cmd:
        assert cmd.submit().value == 1


def test_a_device_that_is_lost_in_a_block_still_closes(rig, logs):
    [buffer] = rig.tracked(1)
    rig.spy.fail("vkQueueSubmit", DEVICE_LOST)
    with pytest.raises(reclaim.DeviceLostError), buffer, rig.queue().commands() as cmd:
        cmd.submit()
    rig.reclaimer.close()
    assert (buffer.destroyed, len(rig.calls("vkDestroyCommandPool"))) == (True, 1)


def test_close_waits_for_the_block_of_another_thread_and_for_its_work(rig, block):
    [buffer], gate = rig.tracked(1), rig.gate_queue()
    other, closing = OtherThread(rig, block), in_thread(rig.reclaimer.close)

    rig.wait_until_closing()
    done = other.finish()
    rig.spy.wait_for(lambda: buffer.retired)
    early = buffer.destroyed
    gate.open()
    outcome(closing)
    assert (early, done.reached, buffer.destroyed) == (False, True, True)


def test_close_destroys_nothing_under_a_block_that_stays_open(make_rig, background, logs, block):
    rig = make_rig(background=background, shutdown_timeout=0)
    [buffer], other = rig.tracked(1), OtherThread(rig, block)
    try:
        with pytest.raises(ShutdownTimeoutError, match=rf"still open(?s:.*){block.__name__}\(\)"):
            rig.reclaimer.close()
        assert rig.spy.destroyed == []
    finally:
        other.discard()
    rig.reclaimer.close()
    assert buffer.destroyed


def test_close_destroys_nothing_under_a_block_of_another_task_on_its_thread(make_rig, logs):
    rig = make_rig(shutdown_timeout=0)
    cmd, task = rig.queue().commands(), contextvars.Context()
    task.run(cmd.__enter__)
    with pytest.raises(ShutdownTimeoutError, match="still open"):
        rig.reclaimer.close()
    assert rig.spy.destroyed == []
    task.run(cmd.__exit__)
    rig.reclaimer.close()


@pytest.mark.parametrize("has_exited", [False, True])
def test_close_destroys_nothing_under_its_callers_block_while_another_thread_submits_it(
    make_rig, has_exited
):
    rig = make_rig()
    with contextlib.ExitStack() as own:
        cmd = own.enter_context(rig.queue().commands())
        entered, proceed = rig.block("vkQueueSubmit")
        submitting = in_thread(cmd.submit)
        assert entered.wait(PATIENCE)
        if has_exited:
            own.close()

        def release_the_submit():
            rig.wait_until_closing()
            early = rig.spy.destroyed
            proceed.set()
            return early

        releasing = in_thread(release_the_submit)
        rig.reclaimer.close()
    assert (outcome(releasing), outcome(submitting).reached) == ([], True)


async def test_an_async_close_does_not_wait_for_its_own_tasks_block(gpu, spy):
    with contextlib.ExitStack() as own:
        async with open_rig(gpu, spy, shutdown_timeout=0) as rig:
            own.enter_context(rig.reclaimer.recording())
    assert rig.reclaimer.statistics().abandoned == 0


def test_a_second_close_still_knows_the_blocks_in_flight(make_rig, logs):
    rig = make_rig(shutdown_timeout=0)
    [buffer], gate, host = rig.buffers(1), rig.gate_queue(), rig.reclaimer.host_timeline()
    memory = rig.memory()
    view = memory.map()
    rig.reclaimer.defer(lambda: rig.reclaimer.retire(buffer), memory)
    memory.retire(host.at(0))
    with rig.queue().commands() as cmd:
        cmd.submit()
    for _ in range(2):
        with pytest.raises(ShutdownTimeoutError):
            rig.reclaimer.close()
        view.release()
    assert (memory.destroyed, rig.spy.count(buffer)) == (True, 0)
    gate.open()
