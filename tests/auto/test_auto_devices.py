"""Device creation turns timeline semaphores on; its destroy ends the reclaimer."""

import gc
import re
import weakref

import pytest
import vulkan
from tutorial import Kernel

from reclaim import ClosedError, Config, ShutdownTimeoutError, UnsupportedKindError
from reclaim import auto as vk
from reclaim.auto._commands import features as device_features

from support import address


def raw(struct):
    return bytes(vk.ffi.buffer(vk.ffi.addressof(struct)))


def destroy_in_flight(app):
    (buffer, memory), pool = app.buffer(), app.command_pool()
    commands = app.begin(pool)
    vk.vkCmdFillBuffer(commands, buffer, 0, 4, 0)
    vk.vkEndCommandBuffer(commands)
    app.submit(commands)
    app.destroy_buffer(buffer, memory)
    app.reclaimer.drain_sync(10)
    assert app.destroys(buffer, memory) == [1, 1]


@pytest.mark.parametrize("version", [None, (1, 0), (1, 1), (1, 2), (1, 3)])
def test_every_api_version_gets_timeline_semaphores(make_app, version):
    app = make_app(version)
    destroy_in_flight(app)
    assert (app.device_info.enabledExtensionCount, app.device_info.pNext) == (0, vk.ffi.NULL)


@pytest.mark.parametrize(
    ("version", "make", "extensions"),
    [
        ((1, 2), vk.VkPhysicalDeviceVulkan12Features, []),
        ((1, 2), vk.VkPhysicalDeviceTimelineSemaphoreFeatures, []),
        ((1, 1), vk.VkPhysicalDeviceTimelineSemaphoreFeatures, ["VK_KHR_timeline_semaphore"]),
        ((1, 1), vk.VkPhysicalDeviceMultiviewFeatures, []),
    ],
)
def test_a_feature_chain_is_used_and_left_unchanged(make_app, version, make, extensions):
    last = make()
    first = vk.VkPhysicalDeviceFeatures2(pNext=last)
    before = raw(first), raw(last)
    destroy_in_flight(make_app(version, features=first, extensions=extensions))
    assert (raw(first), raw(last)) == before


def test_a_failed_creation_raises_the_bindings_error_and_leaves_the_chain(app, intercept):
    features = vk.VkPhysicalDeviceVulkan12Features()
    intercept("vkCreateDevice", lambda *_: vk.VK_ERROR_FEATURE_NOT_PRESENT)
    with pytest.raises(vk.VkErrorFeatureNotPresent):
        vk.vkCreateDevice(app.physical, vk.VkDeviceCreateInfo(pNext=features), None)
    assert not features.timelineSemaphore


def test_a_device_without_timeline_semaphores_is_refused_by_name(make_app, monkeypatch):
    app = make_app((1, 1))
    names = device_features._names
    monkeypatch.setattr(
        device_features, "_names", lambda all_: names(all_) - {device_features._TIMELINE}
    )
    name = re.escape(vk.vkGetPhysicalDeviceProperties(app.physical).deviceName)
    with pytest.raises(UnsupportedKindError, match=f"{name} has no VK_KHR_timeline_semaphore"):
        vk.vkCreateDevice(app.physical, app.device_info, None)


def test_the_device_goes_after_its_work_its_garbage_and_its_leaks(app, spy):
    kernel, (buffer, memory), fence = Kernel(app), app.buffer(), app.fence()
    commands = app.begin(app.command_pool())
    kernel.dispatch(commands, kernel.allocate(buffer))
    vk.vkEndCommandBuffer(commands)
    app.submit(commands, fence)
    vk.vkDestroyBuffer(app.device, buffer, None)
    app.close()
    assert app.reclaimer.closed
    assert app.destroys(buffer, memory, fence, kernel.pipeline, kernel.pool) == [1] * 5
    with pytest.raises(ClosedError, match="already destroyed"):
        vk.vkDestroyDevice(app.device, None)
    with pytest.raises(ClosedError, match="already destroyed"):
        vk.vkFreeMemory(app.device, memory, None)


def test_a_device_whose_work_cannot_finish_stays_until_it_can(make_app):
    app = make_app(config=Config(shutdown_timeout=0.05))
    buffer = app.bare_buffer()
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, buffer, None)
    with pytest.raises(ShutdownTimeoutError, match="still has work in flight"):
        vk.vkDestroyDevice(app.device, None)
    assert app.destroys(buffer) == [0]
    app.settle()
    app.close()
    assert app.destroys(buffer) == [1]


def test_destroying_the_instance_ends_a_forgotten_device_first(app):
    app.submit()
    app.close_instance()
    app.closed = True
    assert app.reclaimer.closed


def test_each_device_has_its_own_reclaimer_and_does_not_wait_for_another(make_app):
    stalled, other = make_app(), make_app()
    stalled.gate_queue()
    buffer = other.bare_buffer()
    vk.vkDestroyBuffer(other.device, buffer, None)
    assert other.destroys(buffer) == [1]
    assert vk.reclaimer_of(address(other.device)) is other.reclaimer is not stalled.reclaimer


def test_a_device_that_was_created_unseen_is_left_to_the_binding(gpu):
    vk.vkDestroyBuffer(gpu.device, gpu.create_buffer(), None)
    fence = vk.vkCreateFence(gpu.device, vk.VkFenceCreateInfo(), None)
    vk.vkQueueSubmit(gpu.queue, 0, None, fence)
    vk.vkDeviceWaitIdle(gpu.device)
    vk.vkDestroyFence(gpu.device, fence, None)
    with pytest.raises(ValueError, match="has no reclaimer"):
        vk.reclaimer_of(gpu.device)


def test_a_lost_device_gives_the_bindings_error_and_can_still_be_torn_down(app, spy):
    buffer = app.bare_buffer()
    app.submit()
    vulkan.vkDeviceWaitIdle(app.device)
    spy.fail("vkQueueSubmit", vk.VK_ERROR_DEVICE_LOST)
    for _ in range(2):
        with pytest.raises(vk.VkErrorDeviceLost):
            app.submit()
    vk.vkDestroyBuffer(app.device, buffer, None)
    app.close()
    assert app.destroys(buffer) == [1]


def test_configure_refuses_what_is_no_config():
    with pytest.raises(TypeError, match=r"reclaim\.Config"):
        vk.configure({"background": False})


def test_queue_priorities_are_read_before_their_memory_can_be_reused(app, intercept):
    request = vk.VkDeviceQueueCreateInfo(pQueuePriorities=[0.5])
    seen = []

    def reuse(*_):
        request.pQueuePriorities[0] = 7.0

    def note(physical, info, *_):
        seen.append(info.pQueueCreateInfos[0].pQueuePriorities[0])

    intercept("vkEnumeratePhysicalDevices", reuse)
    intercept("vkCreateDevice", note)
    info = vk.VkDeviceCreateInfo(pQueueCreateInfos=[request])
    vk.vkDestroyDevice(vk.vkCreateDevice(app.physical, info, None), None)
    assert (seen, request.pQueuePriorities[0]) == ([0.5], 7.0)


def test_the_last_fence_goes_only_after_an_idle_wait(app, intercept):
    fence, destroyed_before = app.fence(), []
    app.gate_queue()
    app.submit(fence=fence)
    vk.vkDestroyFence(app.device, fence, None)
    intercept("vkDeviceWaitIdle", lambda _: destroyed_before.append(app.count(fence)))
    app.close()
    assert (destroyed_before, app.destroys(fence)) == ([0], [1])


def test_a_group_of_several_physical_devices_is_refused_and_a_group_of_one_is_not(app):
    def create(count):
        group = vk.VkDeviceGroupDeviceCreateInfo(pPhysicalDevices=[app.physical] * count)
        request = vk.VkDeviceQueueCreateInfo(pQueuePriorities=[1.0])
        info = vk.VkDeviceCreateInfo(pNext=group, pQueueCreateInfos=[request])
        return vk.vkCreateDevice(app.physical, [info], None)

    vk.vkDestroyDevice(create(1), None)
    with pytest.raises(UnsupportedKindError, match="device group of 2 physical devices"):
        create(2)


def test_nothing_of_a_destroyed_device_stays(make_app):
    app = make_app()
    app.gate_queue()
    app.begin(app.command_pool())
    app.destroy_buffer(*app.buffer())
    device = weakref.ref(vars(app).pop("state"))
    app.close()
    gc.collect()
    assert device() is None
