"""A real swapchain on a headless surface, with and without present fences."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest
import vulkan as vk

from reclaim import ClosedError, Config, CountingAllocator, Kind, Reclaimer
from reclaim.frames import Frames, Swapchain
from reclaim.frames._swapchain import _MOST_UNPROVEN
from reclaim.testing import _features

from ctrl_c import sweep
from support import require

MAINTENANCE = "VK_EXT_swapchain_maintenance1"
EVERY_STAGE = vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT

both_ways = pytest.mark.parametrize("fences", [True, False], ids=["present fences", "fallback"])


class Window:
    """A presenting program. `faults[command]` runs in place of that command's next call."""

    def __init__(self, gpu, reclaimer, fences, monkeypatch, *, timelines=True, allocator=None):
        self.gpu, self.reclaimer, self.faults = gpu, reclaimer, {}
        resolve = vk.vkGetDeviceProcAddr

        def with_faults(device, name):
            real = resolve(device, name)

            def call(*arguments):
                fault = self.faults.pop(name, None)
                return real(*arguments) if fault is None else fault(real, *arguments)

            call.__name__ = name
            return call if name in {"vkAcquireNextImageKHR", "vkQueuePresentKHR"} else real

        monkeypatch.setattr(vk, "vkGetDeviceProcAddr", with_faults)
        self.queue = reclaimer.queue(gpu.queue) if timelines else None
        self.frames = Frames(reclaimer, self.queue, budget=None)
        self.swapchain = Swapchain(
            self.frames, gpu.device, gpu.queue, present_fences=fences, allocator=allocator
        )

    def info(self, width=32):
        query = vk.vkGetInstanceProcAddr(
            self.gpu.instance, "vkGetPhysicalDeviceSurfaceCapabilitiesKHR"
        )
        return vk.VkSwapchainCreateInfoKHR(
            surface=self.gpu.surface,
            minImageCount=query(self.gpu.physical_device, self.gpu.surface).minImageCount,
            imageFormat=vk.VK_FORMAT_B8G8R8A8_UNORM,
            imageExtent=vk.VkExtent2D(width, 32),
            imageArrayLayers=1,
            imageUsage=vk.VK_IMAGE_USAGE_TRANSFER_DST_BIT,
            preTransform=vk.VK_SURFACE_TRANSFORM_IDENTITY_BIT_KHR,
            compositeAlpha=vk.VK_COMPOSITE_ALPHA_OPAQUE_BIT_KHR,
            presentMode=vk.VK_PRESENT_MODE_FIFO_KHR,
        )

    def recreate(self, width=32):
        self.swapchain.recreate(self.info(width))
        return self.swapchain.resource

    def render(self, frame, image):
        """Submit as an engine would on its own, so that only the frame records the use."""
        info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=self.gpu.queue_family)
        with self.reclaimer.create(vk.vkCreateCommandPool, info) as pool:
            info = vk.VkCommandBufferAllocateInfo(commandPool=pool.handle, commandBufferCount=1)
            commands = vk.vkAllocateCommandBuffers(self.gpu.device, info)[0]
            change = vk.VkImageMemoryBarrier(
                newLayout=vk.VK_IMAGE_LAYOUT_PRESENT_SRC_KHR,
                image=image.handle,
                subresourceRange=vk.VkImageSubresourceRange(1, 0, 1, 0, 1),
            )
            vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
            vk.vkCmdPipelineBarrier(
                commands, EVERY_STAGE, EVERY_STAGE, 0, 0, None, 0, None, 1, [change]
            )
            vk.vkEndCommandBuffer(commands)
            batch = vk.VkSubmitInfo(
                pWaitSemaphores=[image.ready.handle],
                pWaitDstStageMask=[EVERY_STAGE],
                pCommandBuffers=[commands],
                pSignalSemaphores=[image.rendered.handle],
            )
            with self.reclaimer.create(vk.vkCreateFence, vk.VkFenceCreateInfo()) as fence:
                vk.vkQueueSubmit(self.gpu.queue, 1, batch, fence.handle)
                frame.submitted(self.reclaimer.fence(fence.handle))

    def show(self):
        """One whole frame. Returns its image, or None if it was skipped."""
        with self.frames.begin_sync(timeout=10) as frame:
            if image := self.swapchain.acquire_sync(timeout=10):
                self.render(frame, image)
                self.swapchain.present(image)
        return image

    def settle(self):
        """Finish all work on the queue, and destroy all that this makes due."""
        for _ in range(3):
            with self.frames.begin_sync(timeout=10):
                self.queue.submit([]).wait_sync(10)
        self.reclaimer.collect()

    def close(self):
        self.swapchain.close()
        self.frames.close()
        if not self.reclaimer.closed:
            self.reclaimer.drain_sync(timeout=10)
        totals = self.reclaimer.statistics()
        assert (totals.live, totals.pending) == (0, 0)


@pytest.fixture
def open_window(make_gpu, spy, monkeypatch):
    with contextlib.ExitStack() as stack:

        def open_window(fences, *, background=False, timelines=True, allocator=None):
            if not fences:  # The fallback is for devices that really lack the feature.
                monkeypatch.delitem(_features._PRESENTATION, MAINTENANCE)
            gpu = make_gpu(presentation=True, timeline_semaphores=timelines)
            require(gpu, Kind.SWAPCHAIN_KHR)
            if fences and MAINTENANCE not in gpu.extensions:
                pytest.skip(f"needs {MAINTENANCE}")
            reclaimer = Reclaimer(
                gpu.device,
                Config(background=background),
                get_device_proc_addr=spy.get_device_proc_addr,
            )
            stack.enter_context(reclaimer)
            window = Window(
                gpu, reclaimer, fences, monkeypatch, timelines=timelines, allocator=allocator
            )
            stack.callback(window.close)
            return window

        yield open_window


def instead(error):
    def fault(real, *arguments):
        raise error

    return fault


def afterwards(error):
    def fault(real, *arguments):
        real(*arguments)
        raise error

    return fault


def withholding(fences):
    """Present, but leave the present fence for the test to signal."""

    def fault(real, queue, info):
        fences.append(vk.ffi.cast("VkSwapchainPresentFenceInfoEXT *", info.pNext).pFences[0])
        info.pNext = vk.ffi.NULL
        real(queue, info)

    return fault


def acquire_withholding(fences):
    def fault(real, device, swapchain, timeout, semaphore, fence, index):
        real(device, swapchain, timeout, semaphore, None, index)
        fences.append(fence)

    return fault


@both_ways
@pytest.mark.parametrize("background", [True, False])
def test_100_recreations_with_frames_in_flight(open_window, spy, fences, background):
    allocator = CountingAllocator()
    window = open_window(fences, background=background, allocator=allocator)
    swapchains, unproven, most_unproven = [window.recreate()], 0, 0
    for number in range(100):
        indices = [window.show().index for _ in range(number % 3)]
        gate = window.gpu.gate()
        with window.frames.begin_sync(timeout=10) as frame:
            image = window.swapchain.acquire_sync()
            window.render(frame, image)
            window.swapchain.present(image)
            # The gate comes after the present, because a CPU driver's present waits for the queue.
            window.gpu.submit(gate=gate)
            in_flight = window.queue.submit([])
        with window.frames.begin_sync(timeout=10):
            swapchains.append(window.recreate(width=32 + number))
        # The fallback's proof needs an image to come back, and which one comes is the driver's
        # choice: on a busy machine, the last one is often still being presented.
        came_back = len({*indices, image.index}) <= len(indices)
        unproven = 1 if fences or came_back else min(unproven + 1, _MOST_UNPROVEN)
        most_unproven = max(most_unproven, unproven)
        window.reclaimer.collect()
        was_kept = not in_flight.reached and not swapchains[-2].destroyed
        gate.open()
        assert was_kept
        if not background:
            assert sum(not each.destroyed for each in swapchains) <= most_unproven + 3
    window.close()
    commands = [call.command for call in spy.calls]
    assert commands.count("vkDestroySwapchainKHR") == 101
    assert not {"vkDeviceWaitIdle", "vkQueueWaitIdle"} & set(commands)
    assert allocator.allocations > 0
    assert allocator.blocks == 0


@both_ways
def test_recreation_works_without_timeline_semaphores(open_window, fences):
    window = open_window(fences, background=True, timelines=False)
    swapchains = []
    for _ in range(10):
        swapchains.append(window.recreate())
        assert all(window.show() for _ in range(3))
    window.close()
    assert all(each.destroyed for each in swapchains)


def test_semaphore_and_swapchain_stay_when_the_timeline_is_reached_and_the_present_fence_is_not(
    open_window,
):
    window, withheld = open_window(fences=True), []
    old = window.recreate()
    window.faults["vkQueuePresentKHR"] = withholding(withheld)
    image = window.show()
    window.recreate()
    window.show()
    window.show()
    window.settle()
    early = image.rendered.destroyed, old.destroyed
    window.gpu.submit(fence=withheld[0])
    window.settle()
    assert early == (False, False)
    assert (image.rendered.destroyed, old.destroyed) == (True, True)


def test_the_fallback_keeps_a_semaphore_until_its_image_is_acquired_again(open_window):
    window = open_window(fences=False)
    window.recreate()
    first = window.show()
    while True:
        window.settle()
        assert not first.rendered.destroyed
        if window.show().index == first.index:
            break
    window.settle()
    assert first.rendered.destroyed


def test_the_fallback_keeps_old_swapchains_until_an_image_of_a_later_one_comes_back(open_window):
    window, old = open_window(fences=False), []
    for _ in range(3):
        old.append(window.recreate())
        window.show()
    window.recreate()
    seen = set()
    while True:
        window.settle()
        assert not any(each.destroyed for each in old)
        if (index := window.show().index) in seen:
            break
        seen.add(index)
    window.settle()
    assert all(each.destroyed for each in old)


@pytest.mark.parametrize("timelines", [True, False])
def test_a_resize_on_every_frame_keeps_few_swapchains(open_window, timelines):
    window, swapchains, most = open_window(fences=False, timelines=timelines), [], 0
    for number in range(150):
        swapchains.append(window.recreate(32 + number))
        window.show()
        most = max(most, sum(not each.destroyed for each in swapchains))
    assert 3 < most < 16


def test_under_constant_resizes_the_oldest_swapchain_waits_for_the_queue_to_pass_its_present(
    open_window,
):
    window, swapchains = open_window(fences=False), []
    for _ in range(_MOST_UNPROVEN + 1):
        swapchains.append(window.recreate())
        window.show()
    window.settle()
    gate = window.gpu.gate()
    window.gpu.submit(gate=gate)
    window.recreate()
    window.reclaimer.collect()
    early = swapchains[0].destroyed
    gate.open()
    window.settle()
    assert (early, [each.destroyed for each in swapchains[:2]]) == (False, [True, False])


def test_the_fallback_needs_the_second_acquires_fence_and_not_only_its_return(open_window):
    window, withheld = open_window(fences=False), []
    window.recreate()
    first = window.show()
    while True:
        window.faults["vkAcquireNextImageKHR"] = acquire_withholding(withheld)
        if window.show().index == first.index:
            break
    window.settle()
    early = first.rendered.destroyed
    for fence in withheld:
        window.gpu.submit(fence=fence)
    window.settle()
    assert (early, first.rendered.destroyed) == (False, True)


def test_the_fallback_at_shutdown_waits_for_a_fence_behind_the_last_present(open_window):
    window = open_window(fences=False)
    last = window.recreate()
    image = window.show()
    window.settle()
    window.frames.close()
    gate = window.gpu.gate()
    window.gpu.submit(gate=gate)
    window.swapchain.close()
    window.reclaimer.collect()
    early = image.rendered.destroyed, last.destroyed
    gate.open()
    window.close()
    assert early == (False, False)
    assert last.destroyed


@both_ways
def test_a_swapchain_that_never_presented_needs_no_proof(open_window, fences):
    window = open_window(fences)
    assert window.swapchain.stale
    assert window.swapchain.acquire_sync() is None
    unused = window.recreate()
    window.recreate()
    window.settle()
    assert unused.destroyed


@both_ways
@pytest.mark.parametrize(
    ("command", "fault", "shown"),
    [
        ("vkAcquireNextImageKHR", afterwards(vk.VkSuboptimalKhr), True),
        ("vkAcquireNextImageKHR", instead(vk.VkErrorOutOfDateKhr), False),
        ("vkQueuePresentKHR", afterwards(vk.VkSuboptimalKhr), True),
        ("vkQueuePresentKHR", afterwards(vk.VkErrorOutOfDateKhr), True),
    ],
    ids=["acquire suboptimal", "acquire out of date", "present suboptimal", "present out of date"],
)
def test_a_changed_surface_makes_it_stale_and_strands_nothing(
    open_window, fences, command, fault, shown
):
    window = open_window(fences)
    old = window.recreate()
    window.show()
    assert not window.swapchain.stale
    window.faults[command] = fault
    assert (window.show() is not None) == shown
    assert window.swapchain.stale
    window.recreate()
    assert not window.swapchain.stale
    assert all(window.show() for _ in range(len(window.swapchain.images) + 1))
    window.settle()
    assert old.destroyed


def test_a_rejected_present_still_waits_for_its_fence(open_window):
    window, withheld = open_window(fences=True), []
    window.recreate()

    def rejected(*arguments):
        withholding(withheld)(*arguments)
        raise vk.VkErrorOutOfDateKhr

    window.faults["vkQueuePresentKHR"] = rejected
    image = window.show()
    window.recreate()
    window.settle()
    early = image.rendered.destroyed
    window.gpu.submit(fence=withheld[0])
    window.settle()
    assert (early, image.rendered.destroyed) == (False, True)


def test_the_fallback_keeps_a_suboptimal_swapchain_until_earlier_ones_can_go(open_window):
    window, swapchains = open_window(fences=False), []
    for _ in range(40):
        if window.swapchain.stale:
            swapchains.append(window.recreate())
        window.faults["vkQueuePresentKHR"] = afterwards(vk.VkSuboptimalKhr)
        window.show()
        assert sum(not each.destroyed for each in swapchains) <= 4
    assert len(swapchains) > 4


@both_ways
@pytest.mark.parametrize(
    ("command", "fault", "error"),
    [
        ("vkAcquireNextImageKHR", instead, vk.VkErrorSurfaceLostKhr),
        ("vkQueuePresentKHR", instead, vk.VkErrorOutOfHostMemory),
        ("vkQueuePresentKHR", afterwards, vk.VkErrorSurfaceLostKhr),
        ("vkQueuePresentKHR", instead, KeyboardInterrupt),
        ("vkQueuePresentKHR", afterwards, KeyboardInterrupt),
    ],
)
def test_other_errors_reach_the_caller_and_strand_nothing(
    open_window, fences, command, fault, error
):
    window = open_window(fences)
    old = window.recreate()
    window.faults[command] = fault(error)
    with pytest.raises(error):
        window.show()
    assert window.swapchain.stale
    window.close()
    assert old.destroyed


@both_ways
@pytest.mark.parametrize("submitted", [True, False])
def test_an_image_that_is_never_presented_goes_after_its_frame(open_window, fences, submitted):
    window = open_window(fences)
    old, gate = window.recreate(), window.gpu.gate()
    with window.frames.begin_sync() as frame:
        image = window.swapchain.acquire_sync()
        window.gpu.submit(gate=gate)
        if submitted:
            window.render(frame, image)
        window.queue.submit([])
    stale, again = window.swapchain.stale, window.swapchain.acquire_sync()
    with window.frames.begin_sync():
        window.recreate()
    window.reclaimer.collect()
    early = image.ready.destroyed or image.rendered.destroyed or old.destroyed
    gate.open()
    assert (stale, again, early) == (True, None, False)
    with pytest.raises(ValueError, match="latest acquire"):
        window.swapchain.present(image)
    window.settle()
    assert old.destroyed


def test_an_abandoned_images_semaphore_waits_for_the_acquire(open_window):
    window, withheld = open_window(fences=True), []
    old = window.recreate()
    window.faults["vkAcquireNextImageKHR"] = acquire_withholding(withheld)
    image = window.swapchain.acquire_sync()
    window.recreate()
    window.settle()
    early = image.ready.destroyed, old.destroyed
    window.gpu.submit(fence=withheld[0])
    window.settle()
    assert early == (False, False)
    assert old.destroyed


def test_a_present_keeps_other_threads_off_the_queue(open_window):
    window, entered = open_window(fences=True), []
    window.recreate()

    def from_another_thread(real, *arguments):
        with ThreadPoolExecutor(1) as pool:
            entered.append(pool.submit(try_the_lock).result())
        real(*arguments)

    def try_the_lock():
        if taken := window.queue.lock.acquire(blocking=False):
            window.queue.lock.release()
        return taken

    window.faults["vkQueuePresentKHR"] = from_another_thread
    window.show()
    assert entered == [False]


def test_closing_the_frames_first_still_waits_for_them(open_window):
    window = open_window(fences=True)
    old, gate = window.recreate(), window.gpu.gate()
    with window.frames.begin_sync() as frame:
        image = window.swapchain.acquire_sync()
        window.gpu.submit(gate=gate)
        window.render(frame, image)
    window.frames.close()
    window.swapchain.close()
    window.reclaimer.collect()
    early = image.rendered.destroyed or old.destroyed
    gate.open()
    assert not early


async def test_an_acquire_may_time_out_or_be_cancelled_and_then_be_repeated(open_window):
    window = open_window(fences=True)
    window.recreate()
    window.faults["vkAcquireNextImageKHR"] = instead(vk.VkNotReady)
    with pytest.raises(TimeoutError):
        window.swapchain.acquire_sync(timeout=0)
    live = window.reclaimer.statistics().live

    def not_ready(*arguments):
        scope.cancel()
        raise vk.VkNotReady

    window.faults["vkAcquireNextImageKHR"] = not_ready
    with anyio.CancelScope() as scope:
        await window.swapchain.acquire()
    assert scope.cancelled_caught
    assert window.reclaimer.statistics().live == live
    window.faults["vkAcquireNextImageKHR"] = instead(vk.VkNotReady)
    async with window.frames.begin() as frame:
        image = await window.swapchain.acquire()
        window.render(frame, image)
        window.swapchain.present(image)
    assert not window.swapchain.stale


def test_a_failed_recreate_gives_up_the_old_swapchain_as_vulkan_does(open_window, monkeypatch):
    window = open_window(fences=True)
    old, real = window.recreate(), window.swapchain._vk_create
    window.show()

    def vkCreateSwapchainKHR(*arguments):
        window.reclaimer.track(real(*arguments)).retire(force=True)
        raise vk.VkErrorOutOfDeviceMemory

    with monkeypatch.context() as patch:
        patch.setattr(window.swapchain, "_vk_create", vkCreateSwapchainKHR)
        with pytest.raises(vk.VkErrorOutOfDeviceMemory):
            window.recreate()
    assert (window.swapchain.stale, window.swapchain.resource) == (True, None)
    window.settle()
    assert old.destroyed
    window.recreate()
    assert window.show()


def test_bad_calls_are_refused_and_leave_the_swapchain_working(open_window):
    window = open_window(fences=True)
    current = window.recreate()
    with pytest.raises(ValueError, match="minimized"):
        window.recreate(width=0)
    with pytest.raises(TypeError, match="VkSwapchainCreateInfoKHR"):
        window.swapchain.recreate(vk.VkFenceCreateInfo())
    with pytest.raises(TypeError, match="VkQueue"):
        Swapchain(window.frames, window.gpu.device, window.queue, present_fences=True)
    with pytest.raises(ValueError, match="latest acquire"):
        window.swapchain.present(window.show())
    assert window.swapchain.resource is current
    assert window.show()
    window.swapchain.close()
    with pytest.raises(ClosedError):
        window.swapchain.acquire_sync()


def test_a_device_that_cannot_present_is_refused(gpu):
    with (
        Reclaimer(gpu.device) as reclaimer,
        Frames(reclaimer) as frames,
        pytest.raises(ValueError, match="VK_KHR_swapchain"),
    ):
        Swapchain(frames, gpu.device, gpu.queue, present_fences=False)


@pytest.mark.parametrize("fences", [True, False])
def test_an_exception_leaves_nothing_behind_when_frames_go_through_a_queue(open_window, fences):
    window = open_window(fences)
    reclaimer, swapchain = window.reclaimer, window.swapchain
    scene = reclaimer.track(window.gpu.create_buffer())
    window.recreate()

    def interrupted_frame():
        with reclaimer, window.frames, swapchain, window.frames.begin_sync():
            image = swapchain.acquire_sync(timeout=10)
            window.queue.submit([], wait=[(image.ready, EVERY_STAGE)], signal=[image.rendered])
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted_frame()
    assert (scene.destroyed, reclaimer.statistics().abandoned) == (True, 0)


@both_ways
def test_after_ctrl_c_at_any_point_of_a_windows_frame_everything_closes(
    open_window, monkeypatch, fences
):
    gpu = open_window(fences).gpu

    def scenario(ctrl_c):
        with Reclaimer(gpu.device, Config(background=False)) as reclaimer:
            with monkeypatch.context() as patch:
                window = Window(gpu, reclaimer, fences, patch)
            swapchain, info = window.swapchain, window.info()
            with window.frames as frames, swapchain:
                window.recreate()
                with frames.begin_sync() as frame:
                    with ctrl_c.anywhere():
                        image = swapchain.acquire_sync(10)
                    if not ctrl_c.was_caught:
                        window.render(frame, image)
                        with ctrl_c.anywhere():
                            swapchain.present(image)
                            swapchain.recreate(info)
                            swapchain.close()
        assert gpu.messages == []

    assert sweep(scenario) > 50
