"""A swapchain that presents on a queue of another family than the one that renders."""

import contextlib

import pytest
import vulkan as vk

from reclaim import Kind
from reclaim.frames import Frames, Swapchain
from reclaim.frames._swapchain import _MOST_UNPROVEN
from reclaim.testing import _features

import drivers
from rig import PATIENCE, in_thread, outcome
from support import require, take_messages

MAINTENANCE = "VK_EXT_swapchain_maintenance1"
EVERY_STAGE = vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
NO_FAMILY = 2**32 - 1  # VK_QUEUE_FAMILY_IGNORED.

both_ways = pytest.mark.parametrize("fences", [True, False], ids=["present fences", "fallback"])


class Window:
    def __init__(self, rig, fences):
        self.rig, self.gpu = rig, rig.gpu
        self.queue, self.presenter = rig.queue(), rig.gpu.queues[2]
        self.frames = Frames(rig.reclaimer, self.queue, budget=None)
        self.swapchain = Swapchain(
            self.frames, self.gpu.device, self.presenter.handle, present_fences=fences
        )

    def recreate(self):
        gpu = self.gpu
        query = vk.vkGetInstanceProcAddr(gpu.instance, "vkGetPhysicalDeviceSurfaceCapabilitiesKHR")
        info = vk.VkSwapchainCreateInfoKHR(
            surface=gpu.surface,
            minImageCount=query(gpu.physical_device, gpu.surface).minImageCount,
            imageFormat=vk.VK_FORMAT_B8G8R8A8_UNORM,
            imageExtent=vk.VkExtent2D(32, 32),
            imageArrayLayers=1,
            imageUsage=vk.VK_IMAGE_USAGE_TRANSFER_DST_BIT,
            imageSharingMode=vk.VK_SHARING_MODE_CONCURRENT,
            pQueueFamilyIndices=[gpu.queue_family, self.presenter.family],
            preTransform=vk.VK_SURFACE_TRANSFORM_IDENTITY_BIT_KHR,
            compositeAlpha=vk.VK_COMPOSITE_ALPHA_OPAQUE_BIT_KHR,
            presentMode=vk.VK_PRESENT_MODE_FIFO_KHR,
        )
        self.swapchain.recreate(info)
        return self.swapchain.resource

    def render(self):
        image = self.swapchain.acquire_sync(PATIENCE)
        change = vk.VkImageMemoryBarrier(
            newLayout=vk.VK_IMAGE_LAYOUT_PRESENT_SRC_KHR,
            srcQueueFamilyIndex=NO_FAMILY,
            dstQueueFamilyIndex=NO_FAMILY,
            image=image.handle,
            subresourceRange=vk.VkImageSubresourceRange(1, 0, 1, 0, 1),
        )
        with self.queue.commands() as cmd:
            stages = EVERY_STAGE, EVERY_STAGE
            vk.vkCmdPipelineBarrier(cmd.handle, *stages, 0, 0, None, 0, None, 1, [change])
            cmd.submit(wait=[(image.ready, EVERY_STAGE)], signal=[image.rendered])
        return image

    def show(self):
        with self.frames.begin_sync(PATIENCE):
            self.swapchain.present(image := self.render())
        return image

    def finish_rendering(self):
        self.queue.submit([]).wait_sync(PATIENCE)
        self.rig.settle()

    def close(self):
        self.gpu._open_gates()
        self.swapchain.close()
        self.frames.close()
        self.rig.reclaimer.drain_sync(PATIENCE)


@pytest.fixture
def open_window(make_multi_queue_gpu, make_rig, monkeypatch):
    with contextlib.ExitStack() as stack:

        def open_window(fences, *, background=False):
            if not fences:  # The fallback is for devices that really lack the feature.
                monkeypatch.delitem(_features._PRESENTATION, MAINTENANCE)
            gpu = make_multi_queue_gpu(presentation=True)
            require(gpu, Kind.SWAPCHAIN_KHR)
            if fences and MAINTENANCE not in gpu.extensions:
                pytest.skip(f"needs {MAINTENANCE}")
            window = Window(make_rig(gpu, background=background), fences)
            stack.callback(window.close)
            return window

        yield open_window


@both_ways
def test_recreations_with_both_queues_slowed_leave_nothing_behind(open_window, spy, fences):
    window, swapchains, images = open_window(fences, background=True), [], []
    for seed, queue in enumerate([window.gpu.queue, window.presenter.handle]):
        drivers.slow(queue, 0.001, seed)
    for number in range(20):
        swapchains.append(window.recreate())
        images += [window.show() for _ in range(1 + number % 5)]
    assert swapchains[0].destroyed
    window.close()
    assert all(each.destroyed for each in swapchains)
    assert all(each.ready.destroyed and each.rendered.destroyed for each in images)
    assert not {"vkDeviceWaitIdle", "vkQueueWaitIdle"} & {call.command for call in spy.calls}
    if not fences:
        # The layer takes an image's return as the end of its present only on the queue that
        # rendered it. Plain Vulkan calls draw the same message.
        take_messages(window.gpu, "VUID-vkDestroySemaphore-semaphore-05149")


@both_ways
def test_rendering_goes_on_while_a_present_is_held_and_does_not_free_its_semaphore(
    open_window, fences
):
    """The test driver's present blocks while its queue is behind a gate, so it gets a thread."""
    window = open_window(fences)
    window.recreate()
    with window.frames.begin_sync(PATIENCE):
        image = window.render()
    gate = window.gpu.gate_in_driver(window.presenter.handle)
    presenting = in_thread(window.swapchain.present, image)
    present_lock = window.rig.reclaimer.queue(window.presenter.handle).lock

    def is_presenting():
        if is_free := present_lock.acquire(blocking=False):
            present_lock.release()
        return not is_free

    try:
        window.rig.spy.wait_for(is_presenting)
        window.finish_rendering()
        assert (presenting.done(), image.rendered.destroyed) == (False, False)
    finally:
        gate.open()
        outcome(presenting)
    window.close()
    assert image.rendered.destroyed


@both_ways
def test_an_old_swapchain_waits_for_a_held_frame_although_its_presents_are_over(
    open_window, fences
):
    window = open_window(fences)
    old = window.recreate()
    window.show()
    window.finish_rendering()
    gate = window.gpu.gate_in_driver(window.gpu.queue)
    with window.frames.begin_sync(PATIENCE):
        window.swapchain.close()
        window.queue.submit([])
    window.rig.reclaimer.queue(window.presenter.handle).submit([]).wait_sync(PATIENCE)
    window.rig.settle()
    assert not old.destroyed
    gate.open()
    window.close()
    assert old.destroyed


def test_with_present_fences_later_work_of_the_present_queue_delays_nothing(open_window):
    window = open_window(fences=True)
    last = window.recreate()
    window.show()
    window.gpu.gate_in_driver(window.presenter.handle)
    window.swapchain.close()
    window.rig.reclaimer.drain_sync(PATIENCE)
    assert last.destroyed


@pytest.mark.parametrize("cause", ["close", "many recreations"])
def test_the_fallbacks_fence_is_behind_the_present_queue(open_window, cause):
    window, swapchains = open_window(fences=False), []
    for _ in range(1 if cause == "close" else _MOST_UNPROVEN + 1):
        swapchains.append(window.recreate())
        window.show()
    gate = window.gpu.gate_in_driver(window.presenter.handle)
    window.swapchain.close() if cause == "close" else window.recreate()
    window.finish_rendering()
    assert not swapchains[0].destroyed
    gate.open()
    window.rig.reclaimer.drain_sync(PATIENCE)
    assert swapchains[0].destroyed
