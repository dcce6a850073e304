"""What only asyncio does: `task.cancel()`, time-outs, task groups, and loops that stop."""

import asyncio
import gc
import sys
import threading

import anyio
import pytest

from reclaim import NOW, Config, open_reclaimer

from rig import PATIENCE, run_program, until_blocked

pytestmark = pytest.mark.only_on("asyncio")


class HeldClose:
    """A block with one object in flight, so that its close waits until `gate` is opened."""

    def __init__(self, gpu, background):
        self.gpu, self.config, self.gate = gpu, Config(background=background), gpu.gate()

    async def run(self, body):
        async with open_reclaimer(self.gpu.device, self.config) as self.reclaimer:
            self.gpu.submit(gate=self.gate)
            self.buffer = self.reclaimer.track(self.gpu.create_buffer())
            self.reclaimer.queue(self.gpu.queue).submit([], uses=[self.buffer])
            await body()

    async def until_closing(self):
        async with asyncio.timeout(PATIENCE):
            while not (hasattr(self, "buffer") and self.buffer.retired):
                await anyio.lowlevel.checkpoint()

    def is_done(self):
        return self.reclaimer.closed and self.buffer.destroyed


@pytest.fixture
def held(gpu, background):
    held = HeldClose(gpu, background)
    yield held
    held.gate.open()


async def fail():
    raise KeyError


@pytest.mark.parametrize("body", [anyio.sleep_forever, anyio.lowlevel.checkpoint])
@pytest.mark.parametrize("whom", ["the task", "all tasks"])
async def test_cancels_at_every_turn_of_a_close_are_put_off_until_it_has_ended(held, body, whom):
    task = asyncio.create_task(held.run(body))
    await until_blocked()
    for _ in range(30):
        for each in [task] if whom == "the task" else asyncio.all_tasks():
            if each is not asyncio.current_task():
                each.cancel()
        await asyncio.sleep(0)
    assert (held.buffer.retired, held.buffer.destroyed, task.done()) == (True, False, False)
    held.gate.open()
    await asyncio.wait([task], timeout=PATIENCE)
    assert (task.cancelled(), held.is_done()) == (True, True)
    assert asyncio.all_tasks() == {asyncio.current_task()}


@pytest.mark.parametrize(
    ("body", "error"),
    [
        (anyio.sleep_forever, TimeoutError),
        (anyio.lowlevel.checkpoint, TimeoutError),
        (fail, KeyError),
    ],
)
async def test_a_time_out_in_the_block_or_the_close_leaves_no_stray_cancellation(held, body, error):
    async def expire():
        await until_blocked()
        timeout.reschedule(0)
        await held.until_closing()
        await until_blocked()
        held.gate.open()

    expiring = asyncio.create_task(expire())
    with pytest.raises(error):
        async with asyncio.timeout(None) as timeout:
            await held.run(body)
    await expiring
    for _ in range(3):
        await asyncio.sleep(0)
    assert (held.is_done(), asyncio.current_task().cancelling()) == (True, 0)


async def test_an_error_goes_before_a_cancel_in_the_close_which_then_comes_once(held):
    async def carry_on():
        with pytest.raises(KeyError):
            await held.run(fail)
        with pytest.raises(asyncio.CancelledError, match="stop"):
            await asyncio.Event().wait()
        return asyncio.current_task().cancelling()

    task = asyncio.create_task(carry_on())
    await held.until_closing()
    task.cancel("stop")
    held.gate.open()
    await asyncio.wait([task], timeout=PATIENCE)
    assert (task.result(), held.is_done()) == (1, True)


@pytest.mark.parametrize("turns", range(6))
async def test_a_cancel_at_any_turn_after_the_blocks_error_is_not_lost(gpu, background, turns):
    async def fail_in_the_block():
        async with open_reclaimer(gpu.device, Config(background=background)):
            await go.wait()
            raise KeyError

    async def carry_on():
        with pytest.raises(KeyError):
            await fail_in_the_block()
        await asyncio.Event().wait()

    go, task = asyncio.Event(), asyncio.create_task(carry_on())
    await until_blocked()
    go.set()
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task], timeout=PATIENCE)
    assert task.cancelled()


async def test_a_callback_that_raises_cancelled_error_has_only_failed(gpu, background, logs):
    future, done = asyncio.Future(), asyncio.Event()
    future.cancel()
    with pytest.RaisesGroup(pytest.RaisesExc(RuntimeError, match="raised CancelledError")):
        async with open_reclaimer(gpu.device, Config(background=background)) as reclaimer:
            reclaimer.defer(future.result, NOW)
            await until_blocked()
            reclaimer.defer(done.set, NOW)
            await asyncio.wait_for(done.wait(), PATIENCE)


def test_an_exit_from_a_callback_still_closes(gpu, background):
    async def main():
        async with open_reclaimer(gpu.device, Config(background=background)) as reclaimer:
            buffers.append(reclaimer.track(gpu.create_buffer()))
            reclaimer.queue(gpu.queue).submit([], uses=buffers)
            reclaimer.defer(sys.exit, NOW)
            await asyncio.Event().wait()

    buffers = []
    with pytest.raises(SystemExit):
        asyncio.run(main())
    assert buffers[0].destroyed


async def test_a_task_group_that_fails_gives_its_room_back_and_destroys_nothing_early(held):
    held.config = Config(background=held.config.background, max_pending_bytes=100)
    buffers = []

    async def job(reclaimer):
        async with reclaimer.reserve(40):
            with reclaimer.track(held.gpu.create_buffer(), size=40) as buffer:
                buffers.append(buffer)
                await reclaimer.queue(held.gpu.queue).submit([], uses=[buffer]).wait()

    async def jobs():
        with pytest.RaisesGroup(KeyError):
            async with asyncio.TaskGroup() as group:
                for _ in range(5):
                    group.create_task(job(held.reclaimer))
                await until_blocked()
                group.create_task(fail())
        held.reclaimer.collect()
        totals = held.reclaimer.statistics()
        held.gate.open()
        assert (totals.reserved_bytes, totals.pending_bytes, totals.destroyed) == (0, 80, 0)

    await held.run(jobs)
    assert [buffer.destroyed for buffer in buffers] == [True, True]


async def test_a_cancel_never_loses_what_an_allocation_made(rig):
    def allocate():
        asyncio.current_task().cancel()
        return "memory"

    async def keep():
        kept.append(await rig.reclaimer.retry_allocation(allocate))

    kept = []
    await asyncio.wait([asyncio.create_task(keep())])
    assert kept == ["memory"]


async def test_waits_need_no_thread_and_no_timer(make_rig, monkeypatch):
    rig = make_rig(max_pending_bytes=10)
    point, [buffer] = rig.reclaimer.timeline().at(1), rig.tracked(1, size=10)
    buffer.retire(point)
    rig.spy.wait_for(lambda: rig.calls("vkWaitSemaphores"))
    threads = set(threading.enumerate())

    async def reserve():
        async with rig.reclaimer.reserve(1):
            pass

    with monkeypatch.context() as patch:
        patch.setattr(asyncio.get_running_loop(), "call_at", lambda *_, **__: pytest.fail("timer"))
        waits = point.wait, buffer.wait_destroyed, rig.reclaimer.drain, reserve
        tasks = [asyncio.create_task(wait()) for wait in waits * 20]
        for _ in range(10):
            await asyncio.sleep(0)
    assert set(threading.enumerate()) <= threads
    assert not any(task.done() for task in tasks)
    point.timeline.signal(1)
    await asyncio.wait_for(asyncio.gather(*tasks), PATIENCE)


def test_a_loop_that_is_closed_under_its_waits_spoils_no_other(rig):
    point, [buffer] = rig.reclaimer.timeline().at(1), rig.tracked(1)
    buffer.retire(point)
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    waits = [wait() for wait in (point.wait, buffer.wait_destroyed, rig.reclaimer.drain)]
    tasks = [loop.create_task(wait) for wait in waits]
    loop.run_until_complete(until_blocked())
    loop.close()
    point.timeline.signal(1)
    asyncio.run(asyncio.wait_for(rig.reclaimer.drain(), PATIENCE))
    for wait in waits:
        wait.close()
    del tasks
    gc.collect()
    assert buffer.destroyed


def test_an_async_call_without_a_loop_names_the_blocking_form(rig):
    rig.reclaimer.retire(rig.gpu.create_buffer(), NOW)
    with pytest.raises(RuntimeError, match=r"trio or asyncio.*_sync"):
        rig.reclaimer.drain().send(None)


@pytest.mark.parametrize("background", [True, False])
def test_top_level_await_in_ipython_works_across_cells(background, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    result = run_program(
        f"""
        from IPython.core.interactiveshell import InteractiveShell
        shell = InteractiveShell(user_ns={{"reclaim": reclaim, "gpu": gpu}})
        for cell in [
            "opener = reclaim.open_reclaimer(gpu.device, reclaim.Config(background={background}))",
            "r = await opener.__aenter__()",
            "queue, buffer = r.queue(gpu.queue), r.track(gpu.create_buffer())",
            "done = queue.submit([], uses=[buffer]); buffer.retire(); await done.wait()",
            "await buffer.wait_destroyed(); await r.drain()",
            "_ = await opener.__aexit__(None, None, None)",
            "print(buffer.destroyed, r.closed)",
        ]:
            shell.run_cell(cell).raise_error()
        gpu.close()
        """
    )
    assert (result.stdout, result.stderr) == ("True True\n", "")
