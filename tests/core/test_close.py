"""What `close` destroys, what it waits for, and what it leaves and reports."""

import threading

import pytest
import structlog.testing
import trio
import trio.testing
import vulkan as vk

from reclaim import NOW, ClosedError, ShutdownTimeoutError
from reclaim._service import _close

from rig import PATIENCE, handles_of, in_thread, outcome
from support import address, thread_count


def test_close_retires_the_live_newest_first_after_all_known_work(rig):
    queue, gate, other = (
        rig.reclaimer.queue(rig.gpu.queue),
        rig.gpu.gate(),
        rig.reclaimer.timeline(),
    )
    resources = rig.tracked(4)
    handles = handles_of(resources)
    resources[2].use(other.at(1))
    rig.gpu.submit(gate=gate)
    queue.submit([])
    closing = in_thread(rig.reclaimer.close)
    rig.spy.wait_for(lambda: resources[0].retired)
    other.signal(1)
    assert rig.gone(*handles) == []
    gate.open()
    outcome(closing)
    assert [c.handles[0] for c in rig.calls("vkDestroyBuffer")] == [*map(address, handles[::-1])]


def test_close_leaves_what_may_be_in_use_names_it_and_can_be_repeated(make_rig, background):
    rig = make_rig(background=background, shutdown_timeout=0)
    timeline, (stuck, later, due) = rig.reclaimer.timeline(name="upload"), rig.buffers(3)
    rig.reclaimer.retire(stuck, timeline.at(7))
    rig.reclaimer.retire(later, timeline.at(9))
    rig.reclaimer.retire(due, NOW)
    with pytest.raises(ShutdownTimeoutError, match=f"(?s)'upload' to reach 7.*{address(stuck):#x}"):
        rig.reclaimer.close()
    assert (rig.spy.destroyed, rig.reclaimer.statistics().abandoned) == ([address(due)], 2)
    rig.gpu.signal(timeline.semaphore, 7)
    with pytest.raises(ShutdownTimeoutError, match="reach 9"):
        rig.reclaimer.close()
    rig.reclaimer.close(device_idle=True)
    rig.reclaimer.close()
    assert rig.spy.destroyed == [*map(address, (due, stuck, later, timeline.semaphore))]
    assert rig.reclaimer.statistics().abandoned == 0


def test_close_waits_for_a_slow_destroy_and_no_call_or_thread_follows(make_rig):
    threads = thread_count()
    rig = make_rig(shutdown_timeout=0)
    entered, proceed = rig.block("vkDestroyBuffer")
    rig.reclaimer.retire_many(rig.buffers(3), NOW)
    assert entered.wait(PATIENCE)
    closing = in_thread(rig.reclaimer.close)
    closing.thread.join(0.05)
    assert not closing.done()
    proceed.set()
    outcome(closing)
    assert len(rig.spy.destroyed) == 3
    rig.spy.wait_for(lambda: thread_count() <= threads)


def test_after_close_every_call_is_refused_and_the_handle_is_untouched(rig):
    timeline, queue = rig.reclaimer.timeline(), rig.reclaimer.queue(rig.gpu.queue)
    [buffer], reclaimer = rig.buffers(1), rig.reclaimer
    waiter = in_thread(timeline.at(1).wait_sync)
    rig.spy.wait_for(lambda: rig.calls("vkWaitSemaphores"))
    reclaimer.close()
    calls = len(rig.spy.calls)
    for call in (
        lambda: outcome(waiter),
        lambda: reclaimer.retire(buffer, NOW),
        lambda: reclaimer.retire_many([buffer], NOW),
        lambda: reclaimer.track(buffer),
        lambda: reclaimer.defer(print, NOW),
        lambda: reclaimer.reserve_sync(1).__enter__(),
        lambda: timeline.signal(1),
        lambda: queue.submit([]),
        reclaimer.timeline,
        reclaimer.host_timeline,
        reclaimer.recording,
        reclaimer.collect,
        reclaimer.drain_sync,
    ):
        with pytest.raises(ClosedError):
            call()
    assert (timeline.completed, reclaimer.closed, len(rig.spy.calls)) == (0, True, calls)
    vk.vkDestroyBuffer(rig.gpu.device, buffer, None)


def test_close_finishes_what_callbacks_add_and_what_recordings_keep(rig):
    buffers = rig.buffers(40)

    def next_one():
        if buffers:
            rig.reclaimer.track(buffers.pop())
            rig.reclaimer.defer(next_one, NOW)

    rig.reclaimer.recording()
    rig.reclaimer.defer(next_one, None)
    rig.reclaimer.close()
    assert len(rig.spy.destroyed) == 40


def test_a_callback_that_defers_itself_for_ever_cannot_keep_close_from_ending(make_rig):
    rig, going = make_rig(shutdown_timeout=0.01), [True]

    def again():
        if going:
            rig.reclaimer.defer(again, NOW)

    rig.reclaimer.defer(again, NOW)
    with pytest.raises(ShutdownTimeoutError, match="again"):
        rig.reclaimer.close()
    going.clear()


def test_threads_that_close_together_destroy_each_object_once(rig):
    rig.tracked(300)
    for closing in [in_thread(rig.reclaimer.close) for _ in range(4)]:
        outcome(closing)
    assert len(set(rig.spy.destroyed)) == len(rig.spy.destroyed) == 300


def test_an_exception_leaves_objects_that_unrecorded_work_may_use(rig):
    timeline, (unknown, used, held) = rig.reclaimer.timeline(), rig.tracked(3, name="mesh")
    used.use(timeline.at(0))
    used.hold(held)
    with pytest.raises(KeyError) as raised, rig.reclaimer:
        raise KeyError
    assert "'mesh'" in raised.value.__notes__[0]
    assert [r.destroyed for r in (unknown, used, held)] == [False, True, True]
    rig.reclaimer.close(device_idle=True)
    assert unknown.destroyed


def test_an_exception_leaves_nothing_when_all_work_went_through_a_queue(rig):
    rig.reclaimer.queue(rig.gpu.queue).submit([])
    [resource] = rig.tracked(1)
    rig.reclaimer.defer(lambda: 1 / 0, NOW)
    with pytest.raises(KeyError) as raised, rig.reclaimer:
        raise KeyError
    assert resource.destroyed
    assert "ZeroDivisionError" in raised.value.__notes__[0]


@pytest.mark.parametrize("ending", [SystemExit, GeneratorExit])
def test_a_callbacks_error_is_logged_when_nobody_would_print_the_note(rig, ending):
    rig.reclaimer.defer(lambda: 1 / 0, NOW)
    with structlog.testing.capture_logs() as logs, pytest.raises(ending), rig.reclaimer:
        raise ending
    assert [(log["event"], log["count"]) for log in logs] == [("reclaim.callback_failed", 1)]


@pytest.mark.parametrize("call", ["retire", "track", "defer"])
def test_a_thread_that_keeps_adding_is_refused_so_that_close_ends(make_rig, background, call):
    rig = make_rig(background=background, shutdown_timeout=600)
    host, ran = rig.reclaimer.host_timeline(), []
    rig.reclaimer.retire(rig.gpu.create_buffer(), host.at(1))
    closing = in_thread(rig.reclaimer.close)
    rig.spy.wait_for(lambda: rig.reclaimer._engine.closing)
    add = {
        "retire": lambda buffer: rig.reclaimer.retire(buffer, NOW),
        "track": rig.reclaimer.track,
        "defer": lambda buffer: rig.reclaimer.defer(lambda: ran.append(buffer), NOW),
    }[call]
    buffers = rig.buffers(1025)
    for buffer in buffers[:-1]:
        add(buffer)
    with pytest.raises(ClosedError):
        add(buffers[-1])
    host.signal(1)
    outcome(closing)
    assert len(rig.spy.destroyed) + len(ran) == 1025
    for buffer in [*ran, buffers[-1]]:
        vk.vkDestroyBuffer(rig.gpu.device, buffer, None)


def test_collect_ends_although_each_destroy_brings_another(make_rig):
    rig = make_rig(background=False)
    rig.spy.before("vkDestroyBuffer", lambda _: spare and rig.reclaimer.retire(spare.pop(), NOW))
    spare = rig.buffers(5000)
    rig.reclaimer.retire(spare.pop(), NOW)
    assert 0 < rig.reclaimer.collect() < 5000
    rig.reclaimer.close()
    assert len(rig.spy.destroyed) == 5000


def test_close_waits_for_a_callback_that_another_thread_is_running(make_rig):
    rig = make_rig(background=False, shutdown_timeout=0)
    entered, proceed = threading.Event(), threading.Event()
    rig.reclaimer.defer(lambda: entered.set() or proceed.wait(PATIENCE), NOW)
    collecting = in_thread(rig.reclaimer.collect)
    assert entered.wait(PATIENCE)

    async def close_until_blocked():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_close, rig.reclaimer)
            await trio.testing.wait_all_tasks_blocked()
            proceed.set()

    trio.run(close_until_blocked)
    outcome(collecting)
    assert rig.reclaimer.statistics().abandoned == 0


@pytest.mark.parametrize("takes_a_point", [True, False])
def test_an_exception_leaves_objects_when_the_user_submits_beside_a_queue(rig, takes_a_point):
    rig.reclaimer.queue(rig.gpu.queue).submit([])
    timeline, [resource], gate = rig.reclaimer.timeline(), rig.tracked(1), rig.gpu.gate()
    semaphore = timeline.semaphore
    rig.gpu.submit(gate=gate, signal=(semaphore, timeline.next().value if takes_a_point else 1))
    with pytest.raises(KeyError), rig.reclaimer:
        raise KeyError
    assert (resource.destroyed, rig.spy.count(semaphore)) == (False, 0)
    gate.open()


def test_close_waits_for_a_read_on_another_thread_and_none_follows(make_rig):
    rig, closed = make_rig(background=False), []
    semaphore = rig.gpu.create_timeline_semaphore()
    timeline = rig.reclaimer.timeline(semaphore)
    entered, proceed = rig.block("vkGetSemaphoreCounterValue")
    reading = in_thread(lambda: timeline.completed)
    assert entered.wait(PATIENCE)

    async def close():
        await _close(rig.reclaimer)
        closed.append("after the read" if proceed.is_set() else "during the read")

    async def close_until_blocked():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(close)
            await trio.testing.wait_all_tasks_blocked()
            proceed.set()

    trio.run(close_until_blocked)
    outcome(reading)
    calls = len(rig.spy.calls)
    reached = timeline.at(1).reached
    vk.vkDestroySemaphore(rig.gpu.device, semaphore, None)
    assert (closed, reached, len(rig.spy.calls)) == (["after the read"], False, calls)


def test_close_keeps_what_an_open_recording_has_until_all_known_work_is_complete(
    make_rig, background
):
    rig = make_rig(background=background, shutdown_timeout=0)
    timeline, (recorded, tagged) = rig.reclaimer.timeline(), rig.buffers(2)
    rig.reclaimer.recording()
    rig.reclaimer.retire(recorded)
    rig.reclaimer.retire(tagged, timeline.at(1))
    with pytest.raises(ShutdownTimeoutError):
        rig.reclaimer.close()
    assert rig.spy.destroyed == []
    rig.gpu.signal(timeline.semaphore, 1)
    rig.reclaimer.close()
    assert rig.spy.count(recorded) == 1


def test_a_whole_life_makes_no_idle_wait_and_signals_nothing_unasked(gpu, rig):
    semaphore = gpu.create_timeline_semaphore()
    theirs, queue = rig.reclaimer.timeline(semaphore), rig.reclaimer.queue(gpu.queue)
    rig.tracked(1)[0].retire(queue.submit([], uses=rig.tracked(1), after=theirs.at(1)))
    gpu.signal(semaphore, 1)
    rig.reclaimer.drain_sync(PATIENCE)
    rig.reclaimer.close()
    counter = gpu.counter(semaphore)
    vk.vkDestroySemaphore(gpu.device, semaphore, None)
    assert counter == 1
    assert {call.command for call in rig.spy.calls} <= {
        "vkCreateSemaphore", "vkQueueSubmit", "vkGetSemaphoreCounterValue", "vkWaitSemaphores",
        "vkDestroyBuffer", "vkDestroySemaphore",
    }  # fmt: skip


def test_no_other_thread_adds_objects_to_a_close_that_suspects_unrecorded_uses(
    make_rig, background
):
    rig = make_rig(background=background, shutdown_timeout=600)
    host, (pending, late) = rig.reclaimer.host_timeline(), rig.buffers(2)
    rig.reclaimer.retire(pending, host.at(1))
    closing = in_thread(rig.reclaimer.__exit__, KeyError, KeyError(), None)
    rig.spy.wait_for(lambda: rig.reclaimer._engine.closing)
    with pytest.raises(ClosedError):
        rig.reclaimer.track(late)
    host.signal(1)
    outcome(closing)
    vk.vkDestroyBuffer(rig.gpu.device, late, None)


def test_no_error_after_close_says_that_the_user_must_destroy_a_destroyed_object(rig):
    buffer, other = rig.tracked(2)
    handle, point = buffer.handle, rig.reclaimer.host_timeline().at(0)
    rig.reclaimer.close()
    for call in (
        buffer.retire,
        buffer.detach,
        buffer.clear_holds,
        lambda: buffer.use(point),
        lambda: buffer.hold(other),
        lambda: rig.reclaimer.retire(buffer),
        lambda: rig.reclaimer.retire(handle),
        lambda: rig.reclaimer.retire_many([buffer, other]),
    ):
        with pytest.raises(ClosedError) as caught:
            call()
        assert "yours" not in str(caught.value)


@pytest.mark.parametrize("in_a_recording", [False, True])
def test_with_many_timelines_every_object_still_waits_for_each_of_them(
    make_rig, background, in_a_recording, logs
):
    rig = make_rig(background=background, shutdown_timeout=0)
    reclaimer, resources = rig.reclaimer, rig.tracked(20)
    timelines = [reclaimer.timeline(name=f"t{number}") for number in range(30)]
    pool = reclaimer.track(rig.command_pool())
    child = reclaimer.track(*rig.command_buffers(pool.handle, 1), pool=pool)
    for timeline in timelines:
        resources[1].use(timeline.at(1))
    if in_a_recording:
        reclaimer.recording()
        resources[0].retire()
    for timeline in timelines[:15] + timelines[16:]:
        rig.gpu.signal(timeline.semaphore, 1)
    with pytest.raises(ShutdownTimeoutError, match=r"20 VkBuffer.*timeline 't15' to reach 1"):
        reclaimer.close()
    assert not any(each.destroyed for each in (*resources, pool, child))
    rig.gpu.signal(timelines[15].semaphore, 1)
    reclaimer.close()
    assert all(each.destroyed for each in (*resources, pool, child))


def test_a_close_with_many_running_timelines_goes_on_once_all_are_reached(make_rig, background):
    rig = make_rig(background=background, shutdown_timeout=PATIENCE)
    timelines, resources = [rig.reclaimer.timeline() for _ in range(40)], rig.tracked(40)
    handles = handles_of(resources)
    for resource, timeline in zip(resources, timelines, strict=True):
        resource.use(timeline.at(1))
    closing = in_thread(rig.reclaimer.close)
    rig.spy.wait_for(lambda: resources[0].retired)
    for timeline in timelines[:20] + timelines[21:]:
        rig.gpu.signal(timeline.semaphore, 1)
    rig.spy.wait_for(lambda: f"{timelines[20].name!r} to reach" in str(rig.reclaimer.explain()))
    early = rig.spy.destroyed
    rig.gpu.signal(timelines[20].semaphore, 1)
    outcome(closing)
    order = [value for value in rig.spy.destroyed if value in set(map(address, handles))]
    assert (early, order) == ([], [address(handle) for handle in reversed(handles)])
