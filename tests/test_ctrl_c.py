"""Ctrl-C at any point: nothing goes early, nothing hangs, and the interrupt comes out as itself."""

import ast
import asyncio
import contextlib
import threading
from pathlib import Path

import anyio
import pytest
import trio
import vulkan as vk

import reclaim
from reclaim.frames import Frames

from ctrl_c import also_interrupted, sweep
from rig import PATIENCE, in_thread, outcome

CAP = 100

pytestmark = [
    # Python says so whenever an interrupt falls between a call and its `await`.
    pytest.mark.filterwarnings("ignore:coroutine .* was never awaited:RuntimeWarning"),
    # It also warns as it closes a socket that was made and not yet stored. Only Windows has those.
    pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning"),
]


class Scene:
    """A reclaimer whose submits stay in flight until `open_gate`."""

    def __init__(self, gpu, reclaimer):
        self.gpu, self.reclaimer = gpu, reclaimer
        self.queue = reclaimer.queue(gpu.queue, family=gpu.queue_family)
        self.gate = gpu.gate()
        gpu.submit(gate=self.gate)
        self.buffers, self.in_flight = [], []

    def buffer(self, size=0):
        self.buffers.append(self.reclaimer.track(self.gpu.create_buffer(), size=size))
        return self.buffers[-1]

    def garbage(self, size):
        buffer = self.buffer(size)
        buffer.retire(self.queue.submit([]))
        self.in_flight.append(buffer)
        return buffer

    def open_gate(self):
        if not self.reclaimer.closed:
            self.reclaimer.collect()
        # A waiter may still be about to destroy what is wrongly due.
        while self.reclaimer._engine.busy and not self.reclaimer.closed:
            self.reclaimer.collect()
        assert self.let_the_work_run() == []

    def let_the_work_run(self):
        """Returns the objects that were destroyed before it could."""
        early = [each for each in self.in_flight if each.destroyed]
        self.in_flight = []
        self.gate.open()
        return early

    @contextlib.contextmanager
    def opening_gate_when(self, condition):
        has_ended = threading.Event()

        def watch():
            while not (condition() or has_ended.wait(0.0005)):
                pass
            return self.let_the_work_run()

        watching = in_thread(watch)
        try:
            yield
        finally:
            has_ended.set()
            assert outcome(watching) == []

    def has_a_waiter(self):
        return bool(self.reclaimer._engine.waits())

    def finish(self):
        """Another thread can still do everything."""

        def use_and_close(reclaimer):
            if not reclaimer.closed:
                totals = reclaimer.statistics()
                assert (totals.reserved_bytes, totals.waiters) == (0, 0)
                assert reclaimer._engine.open_recordings() == []
                with reclaimer.reserve_sync(CAP, PATIENCE), self.queue.commands() as cmd:
                    cmd.submit().wait_sync(PATIENCE)
                reclaimer.drain_sync(PATIENCE)
                assert reclaimer.statistics().pending == 0
            reclaimer.close()

        try:
            self.open_gate()
        finally:
            self.gate.open()
        outcome(in_thread(use_and_close, self.reclaimer))
        assert all(each.destroyed for each in self.buffers)


@pytest.fixture
def config(background):
    return reclaim.Config(background=background, max_pending_bytes=CAP, stall_after=600)


@pytest.fixture
def run_sweep(gpu, config, monkeypatch):
    monkeypatch.setattr("reclaim._timeline.BLOCKING_SLICE", 0.001)

    def run(scenario):
        def in_scene(ctrl_c):
            scene = Scene(gpu, reclaim.Reclaimer(gpu.device, config))
            try:
                scenario(scene, ctrl_c)
                scene.finish()
            finally:
                scene.gate.open()
                scene.reclaimer.close()

        assert sweep(in_scene) >= 5

    return run


@pytest.mark.parametrize("style", ["block", "hooks", "own submit"])
@pytest.mark.parametrize("then", ["close", "next frame"])
def test_a_frame(run_sweep, style, then):
    def record(scene, frame, buffer, own):
        if style == "own submit":
            scene.gpu.submit(signal=(own.semaphore, 1))
            frame.submitted(own.at(1))
        else:
            scene.queue.submit([])
        buffer.retire()
        scene.in_flight.append(buffer)

    def scenario(scene, ctrl_c):
        reclaimer, buffer = scene.reclaimer, scene.buffer()
        own = reclaimer.timeline()
        with Frames(reclaimer, None if style == "own submit" else scene.queue) as frames:
            with ctrl_c.anywhere():
                if style == "hooks":
                    frame = frames.start_sync()
                    try:
                        record(scene, frame, buffer, own)
                    finally:
                        frames.end()
                else:
                    with frames.begin_sync() as frame:
                        record(scene, frame, buffer, own)
                if then == "close":
                    frames.close()
            if then == "next frame":
                with frames.begin_sync():
                    pass
        scene.open_gate()
        own.at(int(buffer.retired and style == "own submit")).wait_sync(PATIENCE)

    run_sweep(scenario)


def test_a_frame_that_waits_for_its_slot(run_sweep):
    def scenario(scene, ctrl_c):
        with Frames(scene.reclaimer, scene.queue, in_flight=1) as frames:
            with frames.begin_sync():
                scene.garbage(1)
            with (
                scene.opening_gate_when(scene.has_a_waiter),
                ctrl_c.anywhere(),
                frames.begin_sync(),
            ):
                pass
            with frames.begin_sync(PATIENCE):
                pass

    run_sweep(scenario)


def test_blocks(run_sweep):
    def scenario(scene, ctrl_c):
        first, second = scene.buffer(), scene.buffer()
        with ctrl_c.anywhere():
            with scene.queue.commands() as cmd:
                first.retire()
                cmd.submit()
                scene.in_flight.append(first)
            with scene.reclaimer.recording():
                second.retire()
                scene.queue.submit([])
                scene.in_flight.append(second)

    run_sweep(scenario)


def test_the_users_own_with_statements(run_sweep):
    @also_interrupted
    def job(reclaimer, frames, queue):
        with reclaimer.reserve_sync(CAP), frames.begin_sync():  # noqa: SIM117
            with reclaimer.recording(), queue.commands() as cmd:
                cmd.submit()

    def scenario(scene, ctrl_c):
        with Frames(scene.reclaimer, scene.queue) as frames, ctrl_c.anywhere():
            job(scene.reclaimer, frames, scene.queue)

    run_sweep(scenario)


@pytest.mark.parametrize("call", ["wait", "host wait", "reserve", "drain", "retry", "time-out"])
def test_a_blocking_wait(run_sweep, call):
    def scenario(scene, ctrl_c):
        reclaimer, garbage, host = (
            scene.reclaimer,
            scene.garbage(CAP),
            scene.reclaimer.host_timeline(),
        )

        def allocate():
            if not garbage.destroyed:
                raise vk.VkErrorOutOfDeviceMemory

        def is_waiting():
            if (found := scene.has_a_waiter()) and call == "host wait":
                host.signal(1)
            return found and call != "time-out"

        reclaimer.defer(lambda: None, scene.queue.last)
        with scene.opening_gate_when(is_waiting), ctrl_c.anywhere():
            if call == "reserve":
                with reclaimer.reserve_sync(CAP):
                    pass
            elif call == "time-out":
                with contextlib.suppress(TimeoutError), reclaimer.reserve_sync(CAP, 0):
                    pass
            elif call == "drain":
                reclaimer.drain_sync()
            elif call == "retry":
                reclaimer.retry_allocation_sync(allocate)
            else:
                (scene.queue.last if call == "wait" else host.at(1)).wait_sync()

    run_sweep(scenario)


def test_a_collect_leaves_no_pool_locked(run_sweep):
    def scenario(scene, ctrl_c):
        reclaimer, lock = scene.reclaimer, threading.Lock()
        info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=scene.gpu.queue_family)
        pool = reclaimer.create(vk.vkCreateCommandPool, info)
        reclaimer.pool(pool, lock=lock)
        info = vk.VkCommandBufferAllocateInfo(commandPool=pool.handle, commandBufferCount=1)
        reclaimer.create(vk.vkAllocateCommandBuffers, info).retire(reclaim.NOW)
        reclaimer.defer(lambda: None, reclaim.NOW)
        with ctrl_c.anywhere():
            reclaimer.drain_sync()
        assert not lock.locked()

    run_sweep(scenario)


def test_timelines_and_a_recycler(run_sweep):
    def scenario(scene, ctrl_c):
        buffers = [scene.buffer(1) for _ in range(2)]
        with reclaim.Recycler(scene.reclaimer, max_objects=1) as recycler, ctrl_c.anywhere():
            scene.reclaimer.timeline().signal(1)
            for buffer in buffers:
                recycler.release("key", buffer, reclaim.NOW)
            recycler.acquire("key")
        assert repr(recycler) == "<Recycler: 0 objects, 0 bytes, closed>"
        outcome(in_thread(lambda: scene.reclaimer.timeline().signal(1)))

    run_sweep(scenario)


@pytest.mark.parametrize("how", ["call", "with", "with an error"])
def test_a_close(run_sweep, how):
    def scenario(scene, ctrl_c):
        reclaimer, live = scene.reclaimer, scene.buffer()
        scene.garbage(1)
        scene.in_flight.append(live)
        with scene.opening_gate_when(lambda: live.retired), ctrl_c.caught():
            if how == "call":
                with ctrl_c.armed():
                    reclaimer.close()
            else:
                with contextlib.ExitStack() as arming, contextlib.suppress(KeyError), reclaimer:
                    arming.enter_context(ctrl_c.armed())
                    if how == "with an error":
                        raise KeyError
        assert reclaimer.closed or how == "call"

    run_sweep(scenario)


def test_an_interrupted_close_still_suspects_unrecorded_uses(gpu, config, logs):
    def scenario(ctrl_c):
        reclaimer = reclaim.Reclaimer(gpu.device, config)
        unrecorded = reclaimer.track(gpu.create_buffer())
        with (
            ctrl_c.caught(),
            contextlib.ExitStack() as arming,
            contextlib.suppress(KeyError),
            reclaimer,
        ):
            arming.enter_context(ctrl_c.armed())
            raise KeyError
        with pytest.raises(reclaim.ShutdownTimeoutError):
            reclaimer.close()
        assert not unrecorded.destroyed
        reclaimer.close(device_idle=True)

    assert sweep(scenario) >= 5


def run_through_interrupts(loop, main, ctrl_c):
    """As IPython does, go on with an asyncio loop that an interrupt has stopped."""
    if loop == "trio":
        return trio.run(main)
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        task = loop.create_task(main())
        while not task.done():
            with ctrl_c.caught():
                loop.run_until_complete(task)
        loop.run_until_complete(loop.shutdown_asyncgens())
        return task.result()


async def until_done(job, ctrl_c):
    while True:
        with ctrl_c.caught():
            return await job()


@pytest.mark.parametrize("loop", ["trio", "asyncio"])
@pytest.mark.parametrize("call", ["wait", "wait_destroyed", "reserve", "drain", "retry", "frame"])
def test_tasks_that_wait(run_sweep, loop, call):
    def scenario(scene, ctrl_c):
        reclaimer, garbage = scene.reclaimer, scene.garbage(CAP)
        point, finished, have_finished = scene.queue.last, [], anyio.Event()
        reclaimer.defer(lambda: None, point)

        def allocate():
            if not garbage.destroyed:
                raise vk.VkErrorOutOfDeviceMemory

        @also_interrupted
        async def reserve():
            async with reclaimer.reserve(CAP):
                await anyio.lowlevel.checkpoint()

        @also_interrupted
        async def frame():
            async with frames.begin():
                await anyio.lowlevel.checkpoint()

        jobs = {
            "wait": [point.wait] * 2,
            "wait_destroyed": [garbage.wait_destroyed] * 2,
            "reserve": [reserve] * 2,
            "drain": [reclaimer.drain] * 2,
            "retry": [lambda: reclaimer.retry_allocation(allocate)] * 2,
            "frame": [frame, point.wait],
        }[call]

        async def run(job):
            finished.append(await until_done(job, ctrl_c))
            if len(finished) == len(jobs):
                have_finished.set()

        async def until_finished():
            # A task that polls may never be idle while it is traced, so this counts the waits.
            while scene.in_flight and len(reclaimer._engine.waits()) < len(jobs):
                await anyio.lowlevel.checkpoint()
            await anyio.lowlevel.checkpoint()
            scene.in_flight.clear()
            scene.gate.open()
            await have_finished.wait()

        async def main():
            with anyio.fail_after(PATIENCE):
                async with anyio.create_task_group() as tasks:
                    with ctrl_c.armed():
                        for job in jobs:
                            tasks.start_soon(run, job)
                        await until_done(until_finished, ctrl_c)
                    await until_done(anyio.lowlevel.checkpoint, ctrl_c)

        with Frames(reclaimer, scene.queue, in_flight=1) as frames:
            with frames.begin_sync():
                pass
            run_through_interrupts(loop, main, ctrl_c)

    run_sweep(scenario)


@pytest.mark.parametrize("loop", ["trio", "asyncio"])
def test_the_service(gpu, config, loop):
    def scenario(ctrl_c):
        scenes = []

        async def serve(arming):
            async with reclaim.open_reclaimer(gpu.device, config) as reclaimer:
                scenes.append(scene := Scene(gpu, reclaimer))
                scene.gate.open()
                scene.garbage(1)
                arming.enter_context(ctrl_c.armed())
                for _ in range(2):  # Only the service's task runs these.
                    has_run = anyio.Event()
                    reclaimer.defer(has_run.set, reclaim.NOW)
                    await has_run.wait()

        async def main():
            with anyio.fail_after(PATIENCE), ctrl_c.caught():
                with contextlib.ExitStack() as arming:
                    await serve(arming)
                await anyio.lowlevel.checkpoint()

        run_through_interrupts(loop, main, ctrl_c)
        (scene,) = scenes
        assert scene.reclaimer.closed
        scene.in_flight.clear()
        scene.finish()

    assert sweep(scenario) >= 5


LOOPS = ast.For, ast.AsyncFor, ast.While, ast.ListComp, ast.SetComp, ast.DictComp


def guarded_statements(node):
    """The statements that `node` must clean up after, if Ctrl-C interrupts them."""
    if isinstance(node, ast.With | ast.AsyncWith):
        return node.body
    if isinstance(node, ast.Try) and node.finalbody:
        return node.body + node.handlers + node.orelse
    if isinstance(node, ast.Try) and any("BaseException" in ast.dump(h) for h in node.handlers):
        return node.body
    return []


def test_no_loop_is_inside_a_try_or_with_that_must_clean_up():
    """From Python 3.12 on, Ctrl-C at the end of an iteration can skip the enclosing clean-up.

    This reads the source, because the sweeps above do not reach every path.
    """
    package = Path(reclaim.__file__).parent
    folders = ".", "_*", "frames", "auto/*"
    paths = [path for folder in folders for path in package.glob(f"{folder}/*.py")]
    # No user's program runs these, and the process of the checks ignores Ctrl-C.
    paths = [path for path in paths if path.parent.name not in ("_checks", "_workloads")]
    found = [
        f"{path.name}:{inner.lineno}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_bytes()))
        for statement in guarded_statements(node)
        for inner in ast.walk(statement)
        if isinstance(inner, LOOPS)
    ]
    assert {"driver.py", "_frames.py", "_shutdown.py", "deferred.py"} <= {
        path.name for path in paths
    }
    assert found == []
