"""Ctrl-C at any point of `reclaim.auto`: no old bytes, no early destroy, no queue left locked."""

import pytest
import vulkan
from leaning_programs import GatedApp
from swapchain import PRESENTING, Window
from tutorial import Kernel

from reclaim import Config, CountingAllocator
from reclaim import auto as vk
from reclaim.auto._native.compiled import devices

from ctrl_c import sweep
from rig import in_thread, outcome
from support import address

SEVENS = 7, 7, 7, 7

pytestmark = pytest.mark.parametrize("layer", ["no layer"], indirect=True)  # It takes many devices.


@pytest.fixture
def run_sweep(spy, on_real_wait, monkeypatch):
    monkeypatch.setattr("reclaim._timeline.BLOCKING_SLICE", 0.001)

    def run(scenario, *, skips, **options):
        def with_app(ctrl_c):
            config = Config(background=False, stall_after=600)
            vk.configure(
                config, get_device_proc_addr=spy.get_device_proc_addr, skip_idle_waits=skips
            )
            app = GatedApp(vk, **options)
            app.state = devices[address(app.device)]
            on_real_wait[:] = [app.open_gate]
            try:
                scenario(app, ctrl_c)
            finally:
                app.finish()
            # Another thread can still use the queue, and end the device.
            outcome(in_thread(lambda: (app.submit(), vk.vkDeviceWaitIdle(app.device), app.close())))

        try:
            assert sweep(with_app) >= 3  # The usual paths are compiled, and so have no such place.
        finally:
            vk.configure()

    return run


@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("whole_device", [False, True])
def test_an_upload_and_its_read(run_sweep, skips, whole_device):
    def scenario(app, ctrl_c):
        (buffer, memory), fence, semaphore = app.buffer(), app.fence(), app.timeline(initial=1)
        commands, has_waited = app.record(app.filling(buffer)), False
        with ctrl_c.anywhere():
            app.send_gated(commands, fence, wait=[(semaphore, 1)])
            app.wait_idle(device=whole_device)
            has_waited = True
            vk.vkGetFenceStatus(app.device, fence)
            assert app.read(memory) == SEVENS
            vk.vkFreeCommandBuffers(app.device, app.pool, 1, [commands])
        if not has_waited and app.state.queues[0].point.value:
            app.wait_idle()
        if app.state.queues[0].point.value:
            vulkan.lib.vkUnmapMemory(app.device, memory)
            assert app.read(memory) == SEVENS

    run_sweep(scenario, skips=skips)


def test_a_submit_that_waits_for_a_later_signal(run_sweep, on_real_wait):
    def scenario(app, ctrl_c):
        semaphore, signals = app.timeline(), []
        with ctrl_c.anywhere():
            app.send(wait=[(semaphore, 1)])
        on_real_wait.append(lambda: signals or signals.append(app.signal(semaphore, 1, vulkan)))
        app.wait_idle()
        was_real = bool(signals)
        on_real_wait.pop()()
        assert was_real  # Or the signal would have to perform the wait, and never end.

    run_sweep(scenario, skips=True)


def test_a_mapping_that_an_interrupted_call_made_or_ended(run_sweep):
    def scenario(app, ctrl_c):
        buffer, memory = app.buffer()
        pointer = vulkan.ffi.new("void **")
        app.run(app.filling(buffer, 1))
        with ctrl_c.anywhere():
            vk.lib.vkMapMemory(app.device, memory, 0, 16, 0, pointer)
            app.run(app.filling(buffer, 2))
        if pointer[0]:
            app.run(app.filling(buffer, 7))
            assert vulkan.ffi.cast("uint32_t *", pointer[0])[0] == 7

    run_sweep(scenario, skips=True)


@pytest.mark.parametrize("skips", [False, True])
def test_destroys_frees_and_resets_beside_work_in_flight(run_sweep, spy, skips):
    def scenario(app, ctrl_c):
        kernel, allocator, fence = Kernel(app, sets=2), CountingAllocator(), app.fence()
        work, with_allocator = app.addressed(), app.bare_buffer(allocator)
        descriptors = kernel.allocate(work[0])
        commands = app.record(lambda commands: kernel.dispatch(commands, descriptors))
        before, handles = len(spy.destroyed), {*map(address, (*work, descriptors, commands, fence))}
        app.send(wait=[(app.gate, 1)], vk=vulkan)
        with ctrl_c.anywhere():
            app.destroy_buffer(*work)
            app.send(commands, fence)
            vk.vkDestroyFence(app.device, fence, None)
            kernel.free(descriptors)
            kernel.allocate()
            vk.vkFreeCommandBuffers(app.device, app.pool, 1, [commands])
            vk.vkDestroyBuffer(app.device, with_allocator, allocator)
            vk.vkResetCommandPool(app.device, app.command_pool(), 0)
        if app.state.queues[0].point.value:
            app.state.collect()
            assert not handles & set(spy.destroyed[before:])

    run_sweep(scenario, skips=skips)


def test_a_sparse_bind(run_sweep, gpu):
    if not vk.vkGetPhysicalDeviceFeatures(gpu.physical_device).sparseBinding:
        pytest.skip("needs the sparseBinding feature")

    def scenario(app, ctrl_c):
        with ctrl_c.anywhere():
            vk.vkQueueBindSparse(app.queue, 1, [vk.VkBindSparseInfo()], None)
        vk.vkQueueBindSparse(app.queue, 1, [vk.VkBindSparseInfo()], None)
        vk.vkQueueWaitIdle(app.queue)
        binds = app.state.queues[0].binds
        assert binds.timeline.completed == binds.point.value

    run_sweep(scenario, skips=True, core_features=vk.VkPhysicalDeviceFeatures(sparseBinding=True))


def test_a_present(run_sweep, headless_surface):
    def scenario(app, ctrl_c):
        window = Window(app)
        window.create_swapchain(16)
        with ctrl_c.anywhere():
            window.frame()
        vk.vkDeviceWaitIdle(app.device)
        window.destroy_targets()
        window.destroy_swapchain(window.swapchain)
        window.destroy_surface()

    run_sweep(scenario, skips=False, **PRESENTING)


# An interrupt just as its reclaimer has been made leaves that to its finalizer.
@pytest.mark.filterwarnings("ignore:a Reclaimer was never closed:ResourceWarning")
def test_a_device_that_is_made_or_destroyed(make_app):
    app = make_app()

    def scenario(ctrl_c):
        before, made = set(devices), []
        with ctrl_c.anywhere():
            made.append(vk.vkCreateDevice(app.physical, app.device_info, None))
            vk.vkCreateFence(made[0], vk.VkFenceCreateInfo(), None)
            vk.vkDestroyDevice(made[0], None)
        for value in set(devices) - before:  # It can be called again, on any thread.
            outcome(in_thread(vk.vkDestroyDevice, vk.ffi.cast("VkDevice", value), None))
        assert set(devices) == before

    assert sweep(scenario) >= 5
