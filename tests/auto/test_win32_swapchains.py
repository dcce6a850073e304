"""On Windows only the program's own calls destroy a swapchain: a waiter's could deadlock."""

import threading

import pytest
import vulkan as vk
from swapchain import Window
from tutorial import App

from reclaim import NOW, Config, Kind, Reclaimer
from reclaim.frames import Frames, Swapchain

import win32
from rig import PATIENCE
from support import address, windows_only

pytestmark = windows_only

SIDE = 64
PRESENTING = {
    "extensions": ["VK_KHR_swapchain"],
    "instance_extensions": ["VK_KHR_surface", "VK_KHR_win32_surface"],
}


class Program(App):
    def on_message(self, message):
        pass


@pytest.fixture(autouse=True)
def layer():
    """Once is enough, with the layer."""


@pytest.fixture
def open_window():
    with win32.window(SIDE) as (module, handle):

        def open_window(app):
            info = vk.VkWin32SurfaceCreateInfoKHR()
            info.hinstance = vk.ffi.cast(vk.ffi.typeof(info.hinstance), module)
            info.hwnd = vk.ffi.cast(vk.ffi.typeof(info.hwnd), handle)
            create = app.instance_function("vkCreateWin32SurfaceKHR")
            return Window(app, create(app.instance, info, None))

        yield open_window


@pytest.fixture
def window(open_window):
    timelines = vk.VkPhysicalDeviceTimelineSemaphoreFeatures(timelineSemaphore=True)
    app = Program(vk, (1, 2), features=timelines, **PRESENTING)
    window = open_window(app)
    yield window
    window.destroy_surface()
    app.close()
    assert app.messages == []


@pytest.fixture
def reclaimer(window, spy):
    with Reclaimer(window.app.device, get_device_proc_addr=spy.get_device_proc_addr) as reclaimer:
        yield reclaimer


def destroyers(spy, command="vkDestroySwapchainKHR"):
    return [call.thread for call in spy.calls if call.command == command]


def let_the_waiters_finish(reclaimer, spy, app):
    """They destroy a buffer, which shows that they run, and then all else that they would."""
    timeline, witness = reclaimer.timeline(), reclaimer.track(app.bare_buffer())
    witness.retire(timeline.at(1))
    timeline.signal(1)
    spy.wait_for(lambda: witness.destroyed)
    assert destroyers(spy, "vkDestroyBuffer")[-1] != threading.get_ident()
    reclaimer._engine.wait_for_driver_calls()


@pytest.mark.parametrize(
    ("way", "ending"),
    [("now", "collect"), ("point", "close"), ("tracked", "drain_sync"), ("held", "collect")],
)
def test_a_swapchain_that_is_due_waits_for_the_programs_call(window, reclaimer, spy, way, ending):
    window.create_swapchain(SIDE)
    window.destroy_targets()
    point = reclaimer.timeline().at(1)
    if way in ("now", "point"):
        reclaimer.retire(window.swapchain, NOW if way == "now" else point, force=True)
    else:
        swapchain = reclaimer.track(window.swapchain)
        if way == "held":
            holder = reclaimer.track(window.app.bare_buffer())
            holder.hold(swapchain)
            holder.retire(point)
        swapchain.retire(point if way == "tracked" else NOW, force=True)
    point.timeline.signal(1)
    let_the_waiters_finish(reclaimer, spy, window.app)
    assert destroyers(spy) == []
    getattr(reclaimer, ending)()
    assert destroyers(spy) == [threading.get_ident()]


def test_what_is_retired_after_a_swapchain_for_its_point_goes_after_it(window, reclaimer, spy):
    window.create_swapchain(SIDE)
    window.destroy_targets()
    point, follower = reclaimer.timeline().at(1), window.app.bare_buffer()
    reclaimer.retire(window.swapchain, point, force=True)
    reclaimer.retire(follower, point)
    point.timeline.signal(1)
    let_the_waiters_finish(reclaimer, spy, window.app)
    assert spy.count(follower) == 0
    reclaimer.drain_sync(PATIENCE)
    assert spy.destroyed.index(address(window.swapchain)) < spy.destroyed.index(address(follower))


def test_a_frame_loop_destroys_its_swapchains_on_its_own_thread(window, reclaimer, spy):
    app = window.app
    queue, pool = reclaimer.queue(app.queue), reclaimer.track(app.command_pool())
    stage = vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT

    def show(image):
        commands = app.begin(pool.handle)
        change = vk.VkImageMemoryBarrier(
            newLayout=vk.VK_IMAGE_LAYOUT_PRESENT_SRC_KHR,
            image=image.handle,
            subresourceRange=vk.VkImageSubresourceRange(1, 0, 1, 0, 1),
        )
        vk.vkCmdPipelineBarrier(commands, stage, stage, 0, 0, None, 0, None, 1, [change])
        vk.vkEndCommandBuffer(commands)
        queue.submit([commands], wait=[(image.ready, stage)], signal=[image.rendered], uses=[pool])
        swapchain.present(image)

    with (
        Frames(reclaimer, queue) as frames,
        Swapchain(frames, app.device, app.queue, present_fences=False) as swapchain,
    ):
        for number in range(40):
            with frames.begin_sync(PATIENCE):
                if number % 10 == 0:
                    swapchain.recreate(window.swapchain_info(SIDE))
                show(swapchain.acquire_sync(PATIENCE))
            let_the_waiters_finish(reclaimer, spy, app)
    assert len(destroyers(spy)) == 3  # They do not pile up until the end.
    queue.last.wait_sync(PATIENCE)
    let_the_waiters_finish(reclaimer, spy, app)
    reclaimer.close()
    assert destroyers(spy) == [threading.get_ident()] * 4


@pytest.mark.parametrize("stalled", [False, True])
def test_auto_destroys_a_swapchain_on_the_programs_thread(open_window, make_app, spy, stalled):
    app = make_app(config=Config(shutdown_timeout=0.05 if stalled else PATIENCE), **PRESENTING)
    window = open_window(app)
    window.create_swapchain(SIDE)
    window.frame()
    if stalled:
        app.gate_queue()
        window.draw(*window.acquire())
    window.destroy_targets()
    window.destroy_swapchain(window.swapchain)
    assert len(destroyers(spy)) == (0 if stalled else 1)
    app.open_gate()
    app.reclaimer.queue(app.queue).last.wait_sync(PATIENCE)
    app.reclaimer._engine.wait_for_driver_calls()
    window.destroy_surface()
    assert app.reclaimer.statistics().kinds[Kind.SWAPCHAIN_KHR].destroyed == 1
    assert destroyers(spy) == [threading.get_ident()]
    app.close()
