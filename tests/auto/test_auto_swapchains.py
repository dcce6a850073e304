"""No point covers a present, and a window may go right after its swapchain."""

import threading

import pytest
from swapchain import PRESENTING, Window

from reclaim import Config, Kind
from reclaim import auto as vk

from rig import PATIENCE, in_thread, outcome

pytestmark = pytest.mark.usefixtures("headless_surface")


def open_window(app):
    window = Window(app)
    window.create_swapchain(16)
    return window


def tear_down(window):
    window.destroy_targets()
    window.destroy_swapchain(window.swapchain)
    window.destroy_surface()


def test_a_present_semaphore_stays_until_its_image_is_presented_again(make_app):
    app = make_app(**PRESENTING)
    window, last = open_window(app), {}
    for _ in range(20):
        index, acquired, rendered = window.frame()
        vk.vkDestroySemaphore(app.device, acquired, None)
        vk.vkDestroySemaphore(app.device, rendered, None)
        app.reclaimer.queue(app.queue).last.wait_sync(10)
        assert app.destroys(acquired, rendered) == [1, 0]
        if index in last:
            assert app.destroys(last[index]) == [1]
        last[index] = rendered
    app.settle()
    assert set(app.destroys(*last.values())) == {1}
    tear_down(window)


def test_the_semaphore_of_an_unfinished_acquire_stays_until_the_swapchain_goes(make_app):
    app = make_app(**PRESENTING)
    window = open_window(app)
    _, acquired = window.acquire()
    vk.vkDestroySemaphore(app.device, acquired, None)
    assert app.destroys(acquired) == [0]
    tear_down(window)
    assert app.destroys(acquired) == [1]


def test_a_swapchain_is_gone_when_its_destroy_returns_and_after_its_presents(make_app, intercept):
    app = make_app(**PRESENTING)
    window, idle_waits = open_window(app), []
    intercept("vkQueueWaitIdle", lambda _: idle_waits.append(app.count(window.swapchain)))
    window.frame()
    window.destroy_targets()
    window.destroy_swapchain(window.swapchain)
    assert (idle_waits, app.count(window.swapchain)) == ([0], 1)
    assert app.reclaimer.statistics().kinds[Kind.SWAPCHAIN_KHR].destroyed == 1
    window.destroy_surface()


def test_a_finished_swapchain_does_not_wait_for_other_work(make_app):
    app = make_app(**PRESENTING)
    window = open_window(app)
    window.frame()
    app.settle()
    app.gate_queue()
    tear_down(window)
    assert app.count(window.swapchain) == 1
    assert "vkWaitSemaphores" not in [
        call.command for call in app.spy.calls if call.thread == app.spy.calls[0].thread
    ]


def test_a_swapchain_whose_work_is_stalled_goes_later_and_before_its_surface(make_app):
    app = make_app(config=Config(shutdown_timeout=0.05), **PRESENTING)
    window = open_window(app)
    app.gate_queue()
    window.draw(*window.acquire())
    tear_down(window)
    assert app.destroys(window.swapchain) == [0]
    app.settle()
    app.close()
    assert app.destroys(window.swapchain) == [1]


def test_a_surface_that_is_destroyed_first_waits_for_its_swapchain(make_app):
    app = make_app(**PRESENTING)
    window = open_window(app)
    window.frame()
    window.destroy_surface()
    window.destroy_targets()
    window.destroy_swapchain(window.swapchain)
    assert app.count(window.swapchain) == 1


def test_a_swapchain_does_not_wait_for_later_work_though_its_presents_are_unproven(make_app):
    app = make_app(config=Config(shutdown_timeout=0.05), **PRESENTING)
    window = open_window(app)
    window.frame()
    app.reclaimer.queue(app.queue).last.wait_sync(10)
    app.gate_queue()
    tear_down(window)
    assert app.count(window.swapchain) == 1


def test_a_creation_that_has_retired_its_old_swapchain_is_not_repeated(make_app):
    app = make_app(**PRESENTING)
    window, attempts = open_window(app), []
    garbage = app.bare_buffer()
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, garbage, None)
    vk.vkDestroyFence(app.device, app.fence(), None)  # It stays, and so would be worth a retry.

    @vk.ffi.callback("PFN_vkCreateSwapchainKHR")
    def full(*_):
        attempts.append(app.count(garbage))
        return vk.VK_ERROR_OUT_OF_DEVICE_MEMORY

    info = vk.VkSwapchainCreateInfoKHR(surface=window.surface, oldSwapchain=window.swapchain)
    with pytest.raises(vk.VkErrorOutOfDeviceMemory):
        vk._vulkan._wrap_vkCreateSwapchainKHR(full)(app.device, info, None)
    assert attempts == [1]
    tear_down(window)


def test_a_destroy_does_not_wait_for_another_threads_idle_wait(make_app, intercept):
    app, is_waiting = make_app(**PRESENTING), threading.Event()
    window = open_window(app)
    window.frame()
    vk.vkQueueWaitIdle(app.queue)
    window.destroy_targets()
    app.gate_queue()
    intercept("vkQueueWaitIdle", lambda *_: is_waiting.set())
    waiting = in_thread(vk.vkQueueWaitIdle, app.queue)
    try:
        assert is_waiting.wait(PATIENCE)
        outcome(in_thread(window.destroy_swapchain, window.swapchain))
    finally:
        app.open_gate()
    outcome(waiting)
    window.destroy_surface()
