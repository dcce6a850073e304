"""`skip_idle_waits`: how far a program may run ahead, and faults of the driver."""

import pytest
import vulkan
from leaning_programs import status
from skipping import LOST, OUT_OF_HOST_MEMORY, flushing, skip_a_wait, upload
from tutorial import SIZE, Kernel

from reclaim import Config
from reclaim import auto as vk
from reclaim.auto._idle_waits import deferred


@pytest.fixture
def app(make_skipping):
    return make_skipping()


def test_garbage_stays_within_max_pending_bytes(make_skipping):
    app = make_skipping(Config(max_pending_bytes=10 * SIZE, background=False))
    peak = 0
    for _ in range(40):
        upload(app)
        peak = max(peak, app.state.engine.pending_bytes)
    assert (peak, app.real_waits) == (10 * SIZE, 3)


def test_without_that_setting_the_limit_is_256_mib(app):
    skip_a_wait(app)
    info = vk.VkMemoryAllocateInfo(allocationSize=100 << 20)
    for _ in range(2):
        vk.vkFreeMemory(app.device, vk.vkAllocateMemory(app.device, info, None), None)
    assert app.real_waits == 0
    with flushing(app):
        vk.vkFreeMemory(app.device, vk.vkAllocateMemory(app.device, info, None), None)


def test_a_program_runs_only_so_many_waits_ahead(app, monkeypatch):
    monkeypatch.setattr(deferred, "MOST_SKIPPED_WAITS", 8)
    for _ in range(8):
        skip_a_wait(app)
    app.send_gated()
    with flushing(app):
        app.wait_idle()


@pytest.mark.parametrize("first", ["a call with a result", "a call without", "a wait"])
def test_a_loss_that_the_skipped_wait_would_have_shown_reaches_the_program(app, spy, first):
    _, memory = skip_a_wait(app)
    spy.fail("vkWaitSemaphores", LOST)
    if first != "a call with a result":
        vk.vkTrimCommandPool(app.device, app.pool, 0)
    with pytest.raises(vulkan.VkErrorDeviceLost):
        app.wait_idle() if first == "a wait" else app.map(memory)
    with pytest.raises(vulkan.VkErrorDeviceLost):
        app.wait_idle(device=True)


def test_a_loss_reaches_the_program_though_the_counter_shows_the_work_as_done(make_skipping, spy):
    """Mesa's counter read does not ask the kernel, and so shows a killed job as complete."""
    app = make_skipping(Config(background=False))
    _, memory = skip_a_wait(app)
    app.finish()
    assert app.state.poll_queues() == []
    spy.fail("vkWaitSemaphores", LOST)
    with pytest.raises(vulkan.VkErrorDeviceLost):
        app.map(memory)


def test_a_loss_that_a_waiter_has_seen_reaches_the_next_call_that_could_flush(app):
    skip_a_wait(app)
    unrelated = app.buffer()[1]
    app.state.engine.note_loss()
    with pytest.raises(vulkan.VkErrorDeviceLost):
        app.map(unrelated)


def test_past_the_limit_garbage_still_waits_for_work_that_may_use_it(make_skipping):
    """The program has waited for that work, as far as it knows."""
    app = make_skipping(Config(max_pending_bytes=SIZE, background=False))
    kernel, work = Kernel(app), app.addressed()
    descriptors = kernel.allocate(app.buffer()[0])
    spare = app.record(lambda commands: kernel.dispatch(commands, descriptors))
    app.run(lambda commands: kernel.dispatch(commands, descriptors))
    app.destroy_buffer(*work)
    app.state.evict_all()
    vk.vkResetCommandBuffer(spare, 0)
    assert (app.real_waits, app.state.engine.pending_bytes) == (0, SIZE)


def test_a_wait_is_real_if_the_driver_refuses_to_keep_the_order(app, spy):
    app.send_gated()
    spy.fail("vkQueueSubmit", OUT_OF_HOST_MEMORY)
    with flushing(app):
        app.wait_idle()


def test_a_flush_outlasts_timelines_that_cannot_be_read(app, spy, on_real_wait, intercept):
    fence = app.fence()
    app.send_gated(fence=fence)
    app.wait_idle()
    on_real_wait.clear()
    intercept("vkQueueWaitIdle", lambda *_: app.open_gate())
    for name in "vkWaitSemaphores", "vkGetSemaphoreCounterValue":
        spy.fail(name, OUT_OF_HOST_MEMORY, times=None)
    seen = status(vk.vkGetFenceStatus, app.device, fence)
    spy.restore()
    assert (seen, app.real_waits) == (None, 1)


def test_an_interrupted_flush_leaves_the_wait_deferred(app, monkeypatch):
    _, memory = skip_a_wait(app)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(deferred, "wait_for_all", interrupt)
        app.map(memory)
    assert app.read(memory) == (7, 7, 7, 7)
