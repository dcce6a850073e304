"""A service that is stuck says why: who waits, for what, and the figures for a dashboard."""

import inspect
import io
import math
import sys

import anyio
import pytest
import structlog
import vulkan as vk

from reclaim import NOW, Kind, ShutdownTimeoutError

from rig import PATIENCE, in_thread, open_rig, outcome, run_program, until_blocked


async def until(condition):
    with anyio.fail_after(PATIENCE):
        while not condition():  # noqa: ASYNC110 (another thread makes it true)
            await anyio.sleep(0.001)


async def test_jobs_stuck_on_a_hung_gpu_are_explained_and_logged(make_rig, background, logs):
    rig = make_rig(background=background, stall_after=0.01, max_pending_bytes=1000)
    reclaimer, gate = rig.reclaimer, rig.gate_queue()
    queue = reclaimer.queue(rig.gpu.queue, name="compute")

    async def job():
        async with reclaimer.reserve(600):
            await queue.submit([]).wait()

    def logged():
        return {log["why"]: log for log in logs}

    async with anyio.create_task_group() as tasks:
        for _ in range(5):
            tasks.start_soon(job)
        await until(lambda: len(logged()) == 2 and logged()["reserve"]["waiters"] == 4)
        text, waiters = str(reclaimer.explain()), reclaimer.statistics().waiters
        stuck = logged()  # On a busy machine, the jobs that run next may be logged too.
        gate.open()
    expected = {"timeline": "compute", "wanted": 1, "reached": 0, "waiters": 1, "count": 0}
    assert stuck["timeline"].items() >= expected.items()
    assert "1 task in wait (" in text
    assert "waiting for timeline 'compute' to reach 1; it is at 0" in text
    assert "4 tasks in reserve (" in text
    assert "600 bytes; of max_pending_bytes=1000, 600 are reserved and 0 pending" in text
    assert (waiters, reclaimer.statistics().waiters) == (5, 0)
    assert str(reclaimer.explain()) == "nothing is waiting"


@pytest.mark.parametrize("call", ["wait", "host wait", "drain", "reserve", "retry_allocation"])
def test_a_stuck_thread_is_named(make_rig, background, logs, call):
    rig = make_rig(background=background, stall_after=0.01, max_pending_bytes=10)
    reclaimer, gate, [buffer] = rig.reclaimer, rig.gate_queue(), rig.tracked(1, size=10)
    host, point = reclaimer.host_timeline(), rig.queue().submit([])

    def allocate():
        if not buffer.destroyed:
            raise vk.VkErrorOutOfDeviceMemory

    def reserve():
        with reclaimer.reserve_sync(1):
            pass

    if "wait" not in call:
        buffer.retire(point)
    waiting = in_thread(
        {
            "wait": point.wait_sync,
            "host wait": host.at(1).wait_sync,
            "drain": reclaimer.drain_sync,
            "reserve": reserve,
            "retry_allocation": lambda: reclaimer.retry_allocation_sync(allocate),
        }[call]
    )
    try:
        log = rig.spy.wait_for(lambda: [log for log in logs if log["waiters"]])[0]
        text = str(reclaimer.explain())
    finally:
        gate.open()
        host.signal(1)
        outcome(waiting)
    words = f"thread {waiting.thread.name!r} in {call.removeprefix('host ')} ("
    assert (words in text, words in log["advice"]) == (True, True)


async def test_a_wait_for_the_destroy_of_a_live_object_says_so(rig):
    [buffer] = rig.tracked(1, name="mesh")
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(buffer.wait_destroyed)
        await until_blocked()
        text = str(rig.reclaimer.explain())
        buffer.retire()
    assert "1 task in wait_destroyed" in text
    assert "destroy of live VkBuffer" in text


async def test_waits_behind_a_timeline_that_advances_are_no_stall(rig):
    timeline, engine, [buffer] = (
        rig.reclaimer.host_timeline(),
        rig.reclaimer._engine,
        rig.tracked(1),
    )
    buffer.retire(timeline.at(2))
    async with anyio.create_task_group() as tasks:
        for wait in timeline.at(2).wait, rig.reclaimer.drain, buffer.wait_destroyed:
            tasks.start_soon(wait)
        await until(lambda: len(engine.waits(0.5)) == 3)
        timeline.signal(1)
        stuck, waiting = engine.waits(0.5), engine.waits()
        timeline.signal(2)
    assert (len(stuck), len(waiting)) == (0, 3)


def test_a_submit_behind_an_after_is_blamed_on_that_timeline(make_rig, background, logs):
    rig = make_rig(background=background, stall_after=0.01)
    reclaimer, [buffer] = rig.reclaimer, rig.tracked(1)
    queue = reclaimer.queue(rig.gpu.queue, name="compute")
    done, upload = reclaimer.timeline(name="done"), reclaimer.timeline(name="upload")
    rig.gpu.signal(done.semaphore, 1)
    queue.submit([], after=[done.at(1), upload.at(7)])
    buffer.retire(queue.submit([]))
    waiting = in_thread(queue.last.wait_sync)
    try:
        log = rig.spy.wait_for(lambda: [log for log in logs if log["waiters"]])[0]
        explanation, of_buffer = reclaimer.explain(), reclaimer.explain(buffer)
    finally:
        upload.signal(7)
        outcome(waiting)
    assert (log["timeline"], log["wanted"], log["reached"], log["count"]) == ("upload", 7, 0, 1)
    for (obstacle,) in explanation.obstacles, of_buffer.obstacles:
        assert (obstacle.timeline, obstacle.wanted, obstacle.reached) == ("upload", 7, 0)
    words = "'upload' to reach 7; it is at 0; a submit waits for that, so 'compute' cannot reach 2"
    assert str(explanation).count(words) == 2


def test_earlier_work_that_hangs_is_not_blamed_on_a_later_after(rig):
    reclaimer, [buffer], gate = rig.reclaimer, rig.tracked(1), rig.gate_queue()
    queue, upload = (
        reclaimer.queue(rig.gpu.queue, name="compute"),
        reclaimer.timeline(name="upload"),
    )
    first = queue.submit([])
    buffer.retire(queue.submit([], after=upload.at(1)))
    blamed = [reclaimer.explain(buffer).obstacles[0].timeline]
    gate.open()
    first.wait_sync(PATIENCE)
    blamed.append(reclaimer.explain(buffer).obstacles[0].timeline)
    upload.signal(1)
    assert blamed == ["compute", "upload"]


def test_a_leak_through_a_helper_shows_its_callers(make_rig, logs):
    rig = make_rig(debug=True)

    def make_buffer():
        return rig.reclaimer.track(rig.gpu.create_buffer())

    def load_mesh():
        return make_buffer()

    line = inspect.currentframe().f_lineno
    for _ in range(3):
        load_mesh()
    single = make_buffer()
    helper, mesh, loop, direct = (f"{__file__}:{line + step}" for step in (-5, -2, 2, 3))
    (group,) = rig.reclaimer.explain().live_groups
    assert (group.count, group.tracked_at, type(group.tracked_at)) == (4, helper, str)
    assert f"; 3 called from {mesh}, from {loop}" in str(group)
    assert f"; 1 called from {direct}" in str(group)
    assert f"called from {direct}" in str(rig.reclaimer.explain(single))
    rig.finish()
    assert f"called from {direct}" in logs[0]["objects"][0]


def test_live_and_held_bytes_follow_holds_and_views(rig):
    def totals():
        found = rig.reclaimer.statistics()
        return found.live_bytes, found.pending_bytes, found.held_bytes

    point = rig.reclaimer.host_timeline().at(1)
    [view], [image], memory = rig.tracked(1, size=1), rig.tracked(1, size=10), rig.memory(size=100)
    view.hold(image)
    image.hold(memory)
    array = memory.map()
    seen = [totals()]
    for resource in memory, image, view:
        resource.retire(point)
        seen.append(totals())
    del array
    seen.append(totals())
    assert seen == [(111, 0, 0), (11, 100, 100), (1, 110, 110), (0, 111, 100), (0, 111, 0)]


def test_held_bytes_of_a_long_chain_and_of_a_set_that_is_reset(rig):
    reclaimer, chain = rig.reclaimer, rig.tracked(5000, size=1)
    pool = reclaimer.track(rig.descriptor_pool())
    held_set = reclaimer.track(*rig.descriptor_sets(pool.handle, 1), pool=pool, size=10_000)
    chain[-1].hold(held_set)
    held_set.retire(NOW)
    for holder, held in zip(chain[-2::-1], chain[:0:-1], strict=True):
        holder.hold(held)
        held.retire(NOW)
    seen = [reclaimer.statistics().held_bytes]
    reclaimer.forget_sets(pool)
    seen.append(reclaimer.statistics().held_bytes)
    chain[0].use(reclaimer.host_timeline().at(1))
    chain[0].clear_holds()
    assert [*seen, reclaimer.statistics().held_bytes] == [14_999, 4_999, 0]


def test_latency_comes_as_cumulative_buckets_with_a_sum(make_rig):
    rig = make_rig(background=False)
    timeline, buffers = rig.reclaimer.host_timeline(), rig.buffers(10)
    rig.reclaimer.retire(buffers[0], timeline.at(1))
    rig.reclaimer.retire_many(buffers[1:], NOW)
    rig.settle()
    timeline.signal(1)
    rig.settle()
    figures = rig.reclaimer.statistics().kinds[Kind.BUFFER]
    wait, latency = figures.gpu_wait, figures.latency
    assert wait.sum == pytest.approx(wait.max)
    assert wait.buckets == tuple((bound, 9 + (wait.max < bound)) for bound, _ in latency.buckets)
    assert latency.buckets[-1] == (math.inf, 10)
    assert latency.max < latency.sum <= 10 * latency.max * 1.001


@pytest.fixture(params=["closed", "broken", "none", "failing logger"])
def break_the_log(request, monkeypatch):
    class Broken(io.StringIO):
        def write(self, _text):
            raise BrokenPipeError

    def break_it():
        structlog.reset_defaults()
        stream = {"broken": Broken(), "none": None}.get(request.param, io.StringIO())
        if request.param == "closed":
            stream.close()
        monkeypatch.setattr(sys, "stderr", stream)
        if request.param == "failing logger":
            structlog.configure(processors=[lambda *_: 1 / 0])

    yield break_it
    structlog.reset_defaults()


async def test_a_log_that_cannot_be_written_stops_nothing(gpu, spy, break_the_log, capsys):
    break_the_log()
    with pytest.raises(ShutdownTimeoutError):  # noqa: PT012
        async with open_rig(gpu, spy, background=False, debug=True, shutdown_timeout=0) as rig:
            for _ in range(2):
                has_run = anyio.Event()
                rig.reclaimer.defer(lambda: 1 / 0, NOW)
                rig.reclaimer.defer(has_run.set, NOW)
                await has_run.wait()
            rig.tracked(1)[0].use(rig.reclaimer.host_timeline().at(1))
    rig.finish()
    assert capsys.readouterr().out == ""


def test_a_closed_standard_error_ends_neither_the_monitor_nor_a_close():
    result = run_program(
        """
        import vulkan as vk

        sys.stderr.close()
        r = reclaim.Reclaimer(gpu.device, reclaim.Config(stall_after=0.01))
        point, monitor = r.host_timeline().at(1), r._runtime.monitor
        r.retire(gpu.create_buffer(), point)
        CallSpy().wait_for(lambda: r._engine.scans_begun > 2)
        print(monitor._thread.is_alive())
        point.timeline.signal(1)
        r.create(vk.vkAllocateMemory, vk.VkMemoryAllocateInfo(allocationSize=64), owner=gpu)
        r.close()
        """
    )
    assert (result.returncode, result.stdout) == (0, "True\n")
