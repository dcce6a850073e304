"""A use that nobody recorded: `assume_in_use` covers it, and the default warns of it."""

import contextlib
import threading
from pathlib import Path

import pytest
import structlog
import vulkan as vk

from reclaim import NOW, Config, Recycler
from reclaim._workloads.compute import Compute, expected
from reclaim.frames import Frames

from rig import PATIENCE, in_thread, outcome, run_program


class Busy:
    """A queue whose submits stay in flight until `finish`."""

    def __init__(self, rig):
        self.rig, self.queue = rig, rig.reclaimer.queue(rig.gpu.queue)
        self.gate = rig.gpu.gate()
        rig.gpu.submit(gate=self.gate)

    def finish(self):
        self.gate.open()
        self.queue.last.wait_sync(PATIENCE)
        self.rig.settle()


@pytest.fixture
def make_busy(make_rig, background):
    made = []

    def make(**settings):
        made.append(Busy(make_rig(background=background, **settings)))
        return made[-1]

    yield make
    for busy in made:
        busy.gate.open()


@pytest.fixture
def assuming(make_busy):
    return make_busy(assume_in_use=True)


@pytest.mark.parametrize("preset", ["frame-loop", "async-compute"])
def test_the_presets_assume_use_and_the_default_does_not(preset):
    config = Config.load(Path(__file__).parents[2] / f"config/{preset}.toml")
    assert (config.assume_in_use, Config().assume_in_use) == (True, False)


@pytest.mark.parametrize("validation", [True, False])
def test_a_pipeline_left_out_of_uses_outlives_its_dispatch(make_gpu, make_rig, validation):
    gpu = make_gpu(validation=validation)
    rig = make_rig(gpu, assume_in_use=True)
    with Compute(gpu) as work, rig.reclaimer.track(work.create_shader_module()) as module:
        busy = Busy(rig)
        with rig.reclaimer.track(work.create_pipeline(module.handle, 1)) as pipeline:
            job = work.pipeline_job(pipeline.handle)
            busy.queue.submit([job.commands])
        rig.settle()
        early = pipeline.destroyed
        busy.finish()
        assert (early, pipeline.destroyed, job.values()) == (False, True, expected(1))


WAYS = {
    "retire": lambda r, buffer: r.track(buffer).retire(),
    "a raw handle": lambda r, buffer: r.retire(buffer),
    "retire_many": lambda r, buffer: r.retire_many([buffer]),
    "an owner": lambda r, buffer: r.track(buffer, owner=threading.Event()),
    "defer": lambda r, buffer: r.defer(lambda: r.retire(buffer, NOW)),
}


@pytest.mark.parametrize("way", WAYS)
def test_with_no_after_it_waits_for_earlier_submits_and_not_for_later_ones(assuming, logs, way):
    rig, [buffer], later = assuming.rig, assuming.rig.buffers(1), assuming.rig.reclaimer.timeline()
    first = assuming.queue.submit([])
    WAYS[way](rig.reclaimer, buffer)
    assuming.queue.submit([], after=later.at(1))
    early = rig.gone(buffer)
    assuming.gate.open()
    first.wait_sync(PATIENCE)
    found = rig.gone(buffer)
    later.signal(1)
    assert (early, found, logs) == ([], [buffer], [])


def test_an_explicit_after_is_trusted_and_a_host_object_waits_for_nothing(assuming):
    rig, reached = assuming.rig, assuming.rig.reclaimer.host_timeline().at(0)
    cache = vk.vkCreatePipelineCache(rig.gpu.device, vk.VkPipelineCacheCreateInfo(), None)
    first, second = rig.buffers(2)
    assuming.queue.submit([])
    rig.reclaimer.track(first).retire(NOW)
    rig.reclaimer.retire(second, reached)
    rig.reclaimer.retire(cache)
    assert len(rig.gone(first, second, cache)) == 3


@pytest.mark.parametrize("let_go", ["clear_holds", "detach", "retire"])
def test_a_holder_whose_use_was_not_recorded_keeps_what_it_held(assuming, let_go):
    holder, held = assuming.rig.tracked(2)
    holder.hold(held)
    held.retire()
    assuming.queue.submit([])
    detached = getattr(holder, let_go)()
    assuming.rig.settle()
    early = held.destroyed
    assuming.finish()
    assuming.rig.reclaimer.retire(detached)
    assert (early, held.destroyed) == (False, True)


def test_a_recycler_hands_nothing_out_that_running_work_may_use(assuming):
    [buffer] = assuming.rig.tracked(1)
    with Recycler(assuming.rig.reclaimer) as recycler:
        assuming.queue.submit([])
        recycler.release("key", buffer)
        early = recycler.acquire("key")
        assuming.finish()
        assert (early, recycler.acquire("key")) == (None, buffer)


def test_a_submit_under_way_on_another_thread_counts(assuming):
    rig, [buffer] = assuming.rig, assuming.rig.buffers(1)
    entered, proceed = rig.block("vkQueueSubmit")
    submitting = in_thread(assuming.queue.submit, [])
    assert entered.wait(PATIENCE)
    rig.reclaimer.retire(buffer)
    during = rig.gone(buffer)
    proceed.set()
    outcome(submitting)
    assert (during, rig.gone(buffer)) == ([], [])
    assuming.finish()
    assert rig.gone(buffer) == [buffer]


def test_a_program_that_submits_by_itself_must_still_give_after(make_rig):
    rig = make_rig(assume_in_use=True)
    first, second = rig.buffers(2)
    rig.reclaimer.retire(first)
    rig.reclaimer.host_timeline()  # Dropped at once, as the point of a fence often is.
    with pytest.raises(ValueError, match="`after` must say"):
        rig.reclaimer.retire(second)
    rig.reclaimer.retire(second, NOW)
    assert rig.gone(first, second) == [first, second]


@pytest.mark.parametrize("debug", [False, True])
def test_the_default_destroys_and_warns_once_with_both_remedies(make_busy, logs, debug):
    busy = make_busy(debug=debug)
    resources = busy.rig.tracked(3, name="mesh")
    busy.queue.submit([])
    for resource in resources:
        resource.retire()
    busy.rig.reclaimer.drain_sync(PATIENCE)
    (log,) = logs
    assert (log["event"], log["log_level"]) == ("reclaim.unrecorded_use", "warning")
    assert all(cure in log["advice"] for cure in ("uses=", "assume_in_use=True"))
    assert ("'mesh'" in log["object"], f"retired at {__file__}" in log["object"]) == (True, debug)
    assert all(resource.destroyed for resource in resources)


def test_one_collect_warns_and_destroys(make_rig, logs):
    busy = Busy(make_rig(background=False))
    [resource] = busy.rig.tracked(1)
    busy.queue.submit([])
    resource.retire()
    destroyed = busy.rig.reclaimer.collect()
    busy.finish()
    assert (destroyed, len(logs)) == (1, 1)


@pytest.mark.parametrize("background", [True, False])
def test_the_warning_is_logged_before_a_destroy_that_ends_the_process(background):
    result = run_program(
        f"""
        spy = CallSpy()
        config = reclaim.Config(background={background})
        r = reclaim.Reclaimer(gpu.device, config, get_device_proc_addr=spy.get_device_proc_addr)
        spy.before("vkDestroyBuffer", lambda _: os._exit(3))
        buffer = r.track(gpu.create_buffer())
        r.queue(gpu.queue).submit([], after=r.timeline().at(1))
        buffer.retire()
        spy.wait_for(lambda: not {background} and r.collect())
        """
    )
    assert (result.returncode, result.stderr.count("reclaim.unrecorded_use")) == (3, 1)


def test_no_object_with_a_suspected_use_goes_before_the_warning_is_logged(make_rig):
    busy, entered, proceed = Busy(make_rig()), threading.Event(), threading.Event()

    def slow_log(*_):
        entered.set()
        assert proceed.wait(PATIENCE)
        raise structlog.DropEvent

    *suspected, certain = busy.rig.tracked(21)
    busy.queue.submit([])
    structlog.configure(processors=[slow_log])
    try:
        suspected[0].retire()
        assert entered.wait(PATIENCE)
        busy.rig.reclaimer.retire_many(suspected[1:])
        certain.retire(NOW)
        busy.rig.spy.wait_for(lambda: certain.destroyed)
        early = [each for each in suspected if each.destroyed]
    finally:
        proceed.set()
        structlog.reset_defaults()
    busy.finish()
    busy.rig.reclaimer.drain_sync(PATIENCE)  # The thread that logs may not have returned yet.
    assert (early, all(each.destroyed for each in suspected)) == ([], True)


@pytest.mark.parametrize("frame_is_open", [False, True])
def test_frames_do_not_silence_the_warning_of_a_submit_outside_them(make_busy, logs, frame_is_open):
    busy = make_busy()
    [resource] = busy.rig.tracked(1)
    with Frames(busy.rig.reclaimer) as frames:
        busy.queue.submit([])
        with frames.begin_sync() if frame_is_open else contextlib.nullcontext():
            resource.retire()
        busy.rig.reclaimer.drain_sync(PATIENCE)
    assert [log["event"] for log in logs] == ["reclaim.unrecorded_use"]


def test_a_logger_that_fails_keeps_no_object(make_rig, capsys):
    busy = Busy(make_rig(background=False))
    [resource] = busy.rig.tracked(1)
    busy.queue.submit([])
    resource.retire()
    structlog.configure(processors=[lambda *_: 1 / 0])
    try:
        busy.rig.reclaimer.collect()
    finally:
        structlog.reset_defaults()
        busy.finish()
    printed = capsys.readouterr().err
    assert resource.destroyed
    assert "reclaim.unrecorded_use" in printed
    assert "logger_error=ZeroDivisionError" in printed


@pytest.mark.parametrize(
    "case", ["tracked later", "complete", "submitted later", "NOW", "used", "held", "in a frame"]
)
def test_no_warning_is_given_without_cause(make_busy, logs, case):
    busy = make_busy()
    rig, queue = busy.rig, busy.queue
    holder, resource = rig.tracked(2)
    if case != "submitted later":
        queue.submit([], uses=[resource] * (case == "used"))
    if case == "tracked later":
        [resource] = rig.tracked(1)
    elif case == "complete":  # Without the reclaimer, so that it has to read the counter.
        busy.gate.open()
        vk.vkQueueWaitIdle(rig.gpu.queue)
    elif case == "held":
        holder.hold(resource)
    recording = rig.reclaimer.recording() if case == "in a frame" else None
    resource.retire(NOW if case == "NOW" else None)
    if case == "submitted later":
        queue.submit([])
    if recording:
        recording.end(NOW)
    holder.retire(NOW)
    rig.settle()
    busy.finish()
    assert (resource.destroyed, logs) == (True, [])


def test_a_pool_whose_children_have_gone_draws_no_warning(make_busy, logs):
    busy = make_busy()
    reclaimer = busy.rig.reclaimer
    pool = reclaimer.track(busy.rig.command_pool())
    reclaimer.retire(busy.rig.command_buffers(pool.handle, 1)[0], NOW, pool=pool)
    busy.rig.settle()
    busy.queue.submit([])
    pool.retire()
    busy.rig.settle()
    busy.finish()
    assert (pool.destroyed, logs) == (True, [])
