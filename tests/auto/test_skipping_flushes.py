"""`skip_idle_waits`: which calls go ahead, and which perform the deferred wait.

The differential test has the ways in which a program can lean on a wait.
"""

import threading

import pytest
import vulkan
from leaning_programs import status
from skipping import OUT_OF_DEVICE_MEMORY, flushing, in_thread, skip_a_wait, upload
from swapchain import PRESENTING, Window
from tutorial import SIZE, Kernel

from reclaim import Config, CountingAllocator, Kind
from reclaim import auto as vk

from support import address, require_bindless

ffi = vulkan.ffi


@pytest.fixture
def app(make_skipping):
    return make_skipping()


def test_fresh_objects_queries_destroys_other_mappings_and_submits_go_ahead(app):
    used, used_memory = skip_a_wait(app)
    kernel, (buffer, memory) = Kernel(app), app.buffer()
    app.map(memory)
    whole = vk.VkMappedMemoryRange(memory=memory, size=2**64 - 1)
    vk.vkFlushMappedMemoryRanges(app.device, 1, [whole])
    vk.vkUnmapMemory(app.device, memory)
    vk.vkGetPhysicalDeviceMemoryProperties2(app.physical, vk.VkPhysicalDeviceMemoryProperties2())
    vk.vkGetDeviceQueue(app.device, 0, 0)
    app.addressed()
    app.run(lambda commands: kernel.dispatch(commands, kernel.allocate(buffer)))
    app.send_gated(app.record(lambda commands: app.copy(commands, used, buffer)), app.fence())
    app.wait_idle(device=True)
    kernel.destroy()
    app.destroy_buffer(used, used_memory)
    assert app.real_waits == 0
    with flushing(app):
        assert app.read(memory) == (7, 7, 7, 7)


def test_images_and_queries_pass_from_one_submit_to_the_next_on_the_gpu(app):
    (source, _), (target, memory) = app.buffer([1, 0, 3, 4]), app.buffer()
    side, general = vk.VkExtent3D(2, 2, 1), vk.VK_IMAGE_LAYOUT_GENERAL
    info = vk.VkImageCreateInfo(
        imageType=1, format=vk.VK_FORMAT_R32_UINT, extent=side, mipLevels=1, arrayLayers=1,
        samples=1, usage=3,
    )  # fmt: skip
    image = vk.vkCreateImage(app.device, info, None)
    needs = vk.vkGetImageMemoryRequirements(app.device, image)
    vk.vkBindImageMemory(app.device, image, app.memory(needs), 0)
    whole = vk.VkImageSubresourceRange(1, 0, 1, 0, 1)
    layout = [vk.VkImageMemoryBarrier(newLayout=general, image=image, subresourceRange=whole)]
    layers = vk.VkImageSubresourceLayers(1, 0, 0, 1)
    region = [vk.VkBufferImageCopy(imageSubresource=layers, imageExtent=side)]
    info = vk.VkQueryPoolCreateInfo(queryType=vk.VK_QUERY_TYPE_TIMESTAMP, queryCount=1)
    queries, available = vk.vkCreateQueryPool(app.device, info, None), 4
    for function, *args in (
        (vk.vkCmdPipelineBarrier, 1, 1, 0, 0, None, 0, None, 1, layout),
        (vk.vkCmdCopyBufferToImage, source, image, general, 1, region),
        (vk.vkCmdCopyImageToBuffer, image, general, target, 1, region),
        *[(vk.vkCmdResetQueryPool, queries, 0, 1), (vk.vkCmdWriteTimestamp, 1, queries, 0)] * 2,
        (vk.vkCmdCopyQueryPoolResults, queries, 0, 1, target, 0, 8, available),
    ):
        app.run(lambda commands, function=function, args=args: function(commands, *args))
    assert app.real_waits == 0
    _, availability, *copied = app.read(memory)
    assert (availability != 0, copied) == (True, [3, 4])


def through_pointer(app, name, *args):
    found = vk.lib.vkGetDeviceProcAddr(app.device, name.encode())
    return ffi.cast("PFN_" + name, found)(app.device, *args)


def budget(app):
    chained = vk.VkPhysicalDeviceMemoryBudgetPropertiesEXT()
    out = vk.VkPhysicalDeviceMemoryProperties2(pNext=chained)
    vk.vkGetPhysicalDeviceMemoryProperties2(app.physical, out)


OTHER_CALLS = {
    "a wrapper": lambda app: vk.vkTrimCommandPool(app.device, app.pool, 0),
    "lib": lambda app: vk.lib.vkGetEventStatus(app.device, app.event()),
    "a pointer": lambda app: through_pointer(app, "vkResetEvent", app.event()),
    "an extension": lambda app: app.instance_function("vkQueueInsertDebugUtilsLabelEXT")(
        app.queue, vk.VkDebugUtilsLabelEXT(pLabelName="here")
    ),
    "an unknown function": lambda app: vk._vulkan._callApi(ffi.callback("int(int)", abs), 1),
    "an instance": lambda app: app.instance_function("vkDestroyDebugUtilsMessengerEXT")(
        app.instance, None, None
    ),
    "a memory budget": budget,
    "a sparse bind": lambda app: vk.vkQueueBindSparse(app.queue, 0, None, None),
}


@pytest.mark.parametrize("case", OTHER_CALLS)
def test_any_other_call_flushes_first(app, case, intercept):
    intercept("vkQueueBindSparse", lambda *_: 0)  # Not every lavapipe has it.
    skip_a_wait(app)
    with flushing(app):
        OTHER_CALLS[case](app)


def test_a_flush_waits_only_as_far_as_it_must_and_has_no_time_limit(make_skipping, on_real_wait):
    app = make_skipping(Config(shutdown_timeout=0))
    (_, first), (_, second) = skip_a_wait(app), skip_a_wait(app)
    on_real_wait[:] = [lambda: on_real_wait.clear() or app.signal(app.gate, 1, vulkan)]
    assert app.read(first) == (7, 7, 7, 7)
    on_real_wait.append(app.open_gate)
    with flushing(app):
        assert app.read(second) == (7, 7, 7, 7)


def test_another_thread_flushes_too(app, spy):
    _, memory = skip_a_wait(app)

    def read():
        thread = threading.get_ident()
        spy.before("vkWaitSemaphores", lambda call: call.thread == thread and app.open_gate())
        return app.read(memory)

    assert in_thread(read) == (7, 7, 7, 7)


@pytest.mark.parametrize("name", ["vkUnmapMemory", "vkFlushMappedMemoryRanges"])
def test_a_mapping_that_other_code_made_of_used_memory_flushes_when_it_is_seen(app, name):
    _, memory = skip_a_wait(app)
    vulkan.vkMapMemory(app.device, memory, 0, SIZE, 0)
    whole = vk.VkMappedMemoryRange(memory=memory, size=2**64 - 1)
    with flushing(app):
        getattr(vk, name)(app.device, *([memory] if name == "vkUnmapMemory" else [1, [whole]]))


def test_a_frame_that_names_nothing_of_the_work_goes_ahead(make_skipping, headless_surface):
    app = make_skipping(**PRESENTING)
    window, fence, commands = Window(app), app.fence(), app.record(lambda _: None, once=False)
    window.create_swapchain(16)
    app.submit(commands, fence)
    app.wait(fence)
    skip_a_wait(app)
    app.wait(fence)
    assert status(vk.vkGetFenceStatus, app.device, fence) is None
    vk.vkResetFences(app.device, 1, [fence])
    vk.vkResetCommandBuffer(commands, 0)
    vk.vkResetCommandPool(app.device, app.command_pool(), 0)
    acquire = app.device_function("vkAcquireNextImageKHR")
    acquire(app.device, window.swapchain, 2**64 - 1, None, fence)
    app.wait(fence)
    assert app.real_waits == 0
    app.finish()
    window.destroy_targets()
    window.destroy_swapchain(window.swapchain)
    window.destroy_surface()


@pytest.mark.parametrize("names_work", [False, True])
def test_a_present_flushes_only_for_a_semaphore_of_the_work(
    make_skipping, headless_surface, intercept, names_work
):
    app = make_skipping(**PRESENTING)
    window, semaphore = Window(app), app.semaphore()
    window.create_swapchain(16)
    intercept("vkQueuePresentKHR", lambda *_: 0)  # The image is neither acquired nor ready.
    app.send_gated(signal=[(semaphore, 0)] if names_work else [])
    app.wait_idle()
    if not names_work:
        app.send(signal=[(semaphore, 0)])
    info = vk.VkPresentInfoKHR(
        pWaitSemaphores=[semaphore], pSwapchains=[window.swapchain], pImageIndices=[0]
    )
    vk.lib.vkQueuePresentKHR(app.queue, ffi.addressof(info))
    assert app.real_waits == names_work
    app.finish()
    window.destroy_targets()
    window.destroy_swapchain(window.swapchain)
    window.destroy_surface()


@pytest.mark.parametrize("call", ["status", "reset", "short wait"])
def test_a_fence_of_earlier_work_waits_for_that_work_alone(app, on_real_wait, call):
    app.send_gated(fence=(fence := app.fence()))
    app.due += 1
    skip_a_wait(app)
    on_real_wait[:] = [lambda: on_real_wait.clear() or app.signal(app.gate, 1, vulkan)]
    if call == "reset":
        vk.vkResetFences(app.device, 1, [fence])
    elif call == "status":
        vk.vkGetFenceStatus(app.device, fence)
    else:
        vk.vkWaitForFences(app.device, 1, [fence], True, 1)
    assert on_real_wait == []


def test_what_only_work_after_the_wait_uses_goes_ahead(app):
    buffer, memory = app.buffer()
    skip_a_wait(app)
    app.send_gated(app.record(app.filling(buffer)))
    app.map(memory)
    assert app.real_waits == 0


@pytest.mark.parametrize("way", ["address", "table"])
def test_memory_that_the_work_only_may_reach_flushes_unless_it_is_newer(make_skipping, gpu, way):
    if way == "table":
        require_bindless(gpu)
    app = make_skipping(bindless=way == "table")
    kernel = Kernel(app, bindings=2, binding_flags=4 * (way == "table"))
    descriptors, (reached, memory) = kernel.allocate(app.buffer()[0]), app.addressed()
    if way == "table":
        reached, memory = app.buffer()
        kernel.update(descriptors, reached, binding=1)
    app.run(lambda commands: kernel.dispatch(commands, descriptors))
    app.read(app.addressed()[1])
    assert app.real_waits == 0
    with flushing(app):
        app.map(memory)
    app.send_gated(app.record(lambda commands: kernel.dispatch(commands, descriptors)))
    with flushing(app):
        app.wait_idle()


def test_a_submit_flushes_for_a_binary_semaphore_of_the_work(app):
    semaphore = app.semaphore()
    app.send_gated(signal=[(semaphore, 0)])
    app.wait_idle()
    with flushing(app):
        app.send_gated(wait=[(semaphore, 0)])


def test_a_set_that_names_a_destroyed_object_flushes_when_it_is_bound(app):
    if not app.bears_stale_descriptors():
        pytest.skip("this driver reads the destroyed buffer of an unused binding")
    kernel, (buffer, memory), spare = Kernel(app, bindings=2), app.buffer(), app.buffer()
    descriptors = kernel.allocate(buffer)
    kernel.update(descriptors, spare[0], binding=1)
    app.run(lambda commands: kernel.dispatch(commands, descriptors))
    app.destroy_buffer(*spare)
    with flushing(app):
        commands = app.record(lambda commands: kernel.dispatch(commands, descriptors))
    app.state.reclaimer.drain_sync(10)  # A late destroy would now spoil the recording.
    app.submit(commands)
    app.wait_idle()
    assert app.read(memory) == (2, 4, 6, 8)


def test_a_destroy_whose_deferral_would_show_flushes(make_skipping, spy):
    app, allocator = make_skipping(), CountingAllocator()
    callbacks = ffi.cast("VkAllocationCallbacks *", int(allocator))
    event = vk.vkCreateEvent(app.device, vk.VkEventCreateInfo(), callbacks)
    skip_a_wait(app)
    with flushing(app):
        vk.vkDestroyEvent(app.device, event, callbacks)
    assert address(event) in spy.destroyed
    buffer, memory = skip_a_wait(app)
    # Like a sampler with a custom border colour.
    app.state.live[Kind.BUFFER][address(buffer)].destroy_promptly = True
    with flushing(app):
        app.destroy_buffer(buffer, memory)


@pytest.mark.parametrize("name", ["vkCreateEvent", "vkAllocateCommandBuffers"])
def test_a_creation_that_runs_out_of_room_flushes_and_then_succeeds(make_skipping, intercept, name):
    app = make_skipping(Config(shutdown_timeout=0))
    upload(app)
    intercept(name, lambda *_: None if app.real_waits else OUT_OF_DEVICE_MEMORY)
    assert app.event() if name == "vkCreateEvent" else app.begin(app.pool)


def test_a_full_pool_and_a_device_limit_flush_before_the_driver_is_asked(make_skipping):
    app = make_skipping(Config(shutdown_timeout=0))
    kernel, (buffer, _) = Kernel(app, sets=2), app.buffer()
    for _ in range(2):
        descriptors = kernel.allocate(buffer)
        app.run(lambda commands, each=descriptors: kernel.dispatch(commands, each))
        kernel.free(descriptors)
    assert app.real_waits == 0
    with flushing(app):
        kernel.allocate()
    upload(app)
    app.state.limits[Kind.DEVICE_MEMORY] = 3
    with flushing(app):
        app.buffer()


def test_a_fence_that_is_reset_after_a_wait_for_finished_work_does_not_wait_for_later_work(app):
    app.submit(fence=(fence := app.fence()))
    vulkan.vkQueueWaitIdle(app.queue)
    app.wait_idle()
    vk.vkResetFences(app.device, 1, [fence])
    app.send_gated()
    assert status(vk.vkGetFenceStatus, app.device, fence) is vulkan.VkNotReady
    app.submit(fence=fence)
