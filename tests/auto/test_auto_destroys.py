"""A destroy waits for all work submitted so far, and a wrong one raises at the call."""

import gc
import threading

import pytest
import vulkan
from tutorial import FIVE_QUEUES, SIZE, Kernel

from reclaim import AlreadyRetiredError, Config
from reclaim import auto as vk
from reclaim.auto._report.call_sites import sites

import drivers
from support import address


def gated_batch_2(app):
    app.gate_queue()
    app.open_gate()
    app._gate_value += 1
    wait = vk.VkSemaphoreSubmitInfo(
        semaphore=app._gate, value=app._gate_value, stageMask=vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
    )
    vk.vkDeviceWaitIdle(app.device)
    return vk.VkSubmitInfo2(pWaitSemaphoreInfos=[wait])


@pytest.mark.parametrize("background", [True, False])
def test_a_destroy_waits_for_earlier_submits_and_not_for_later_ones(make_app, background):
    app = make_app(config=Config(background=background))
    buffer = app.bare_buffer()
    app.gate_queue()
    first = app.reclaimer.queue(app.queue).last
    vk.vkDestroyBuffer(app.device, buffer, None)
    assert app.destroys(buffer) == [0]
    app.open_gate()
    first.wait_sync(10)
    app.gate_queue()
    app.spy.wait_for(lambda: app.count(buffer) == 1)


def test_kinds_that_the_gpu_never_uses_do_not_wait(app):
    kernel = Kernel(app)
    app.gate_queue()
    kernel.destroy()
    app.spy.wait_for(lambda: app.count(kernel.module))
    assert app.destroys(kernel.module, kernel.pipeline) == [1, 0]


@pytest.mark.parametrize("name", ["vkQueueSubmit2", "vkQueueSubmit2KHR"])
def test_the_second_form_of_submit_is_covered(make_app, name):
    features = vk.VkPhysicalDeviceSynchronization2Features(synchronization2=True)
    app = make_app((1, 3), features=features, extensions=["VK_KHR_synchronization2"])
    submit = app.device_function(name) if name.endswith("KHR") else vk.vkQueueSubmit2
    (early, memory), late, fence = app.buffer(), app.bare_buffer(), app.fence()
    commands = app.begin(app.command_pool())
    vk.vkCmdFillBuffer(commands, early, 0, SIZE, 5)
    vk.vkEndCommandBuffer(commands)
    vk.vkDestroyBuffer(app.device, early, None)
    work = vk.VkSubmitInfo2(
        pCommandBufferInfos=[vk.VkCommandBufferSubmitInfo(commandBuffer=commands)]
    )
    gated = gated_batch_2(app)
    submit(app.queue, 2, [gated, work], fence)
    vk.vkDestroyBuffer(app.device, late, None)
    assert app.destroys(early, late) == [0, 0]
    app.open_gate()
    app.wait(fence)
    app.reclaimer.drain_sync(10)
    assert (app.destroys(early, late), app.read(memory)) == ([1, 1], (5,) * 4)


def test_a_sparse_bind_is_covered(make_app, gpu):
    if not vk.vkGetPhysicalDeviceFeatures(gpu.physical_device).sparseBinding:
        pytest.skip("needs the sparseBinding feature")
    features = vk.VkPhysicalDeviceFeatures(sparseBinding=True)
    app = make_app(config=Config(background=False), core_features=features)
    info = vk.VkBufferCreateInfo(flags=vk.VK_BUFFER_CREATE_SPARSE_BINDING_BIT, size=SIZE, usage=3)
    buffer = vk.vkCreateBuffer(app.device, info, None)
    requirements = vk.vkGetBufferMemoryRequirements(app.device, buffer)
    memory = app.memory(requirements)
    binds = vk.VkSparseBufferMemoryBindInfo(
        buffer=buffer, pBinds=[vk.VkSparseMemoryBind(size=requirements.size, memory=memory)]
    )
    app.gate_queue()
    app.settle()
    vk.vkDestroyBuffer(app.device, app.bare_buffer(), None)  # It sees an idle queue.
    app._gate_value += 1
    values = vk.VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[app._gate_value])
    info = vk.VkBindSparseInfo(pNext=values, pWaitSemaphores=[app._gate], pBufferBinds=[binds])
    vk.vkQueueBindSparse(app.queue, 1, [info], None)
    app.destroy_buffer(buffer, memory)
    assert app.destroys(buffer, memory) == [0, 0]
    app.settle()
    assert app.destroys(buffer, memory) == [1, 1]


def test_a_failed_submit_raises_the_bindings_error_and_strands_nothing(app, spy):
    (recorded, _), other = app.buffer(), app.bare_buffer()
    commands = app.begin(app.command_pool())
    vk.vkCmdFillBuffer(commands, recorded, 0, SIZE, 0)
    vk.vkEndCommandBuffer(commands)
    spy.fail("vkQueueSubmit", vk.VK_ERROR_OUT_OF_HOST_MEMORY)
    with pytest.raises(vk.VkErrorOutOfHostMemory):
        app.submit(commands)
    vk.vkDestroyBuffer(app.device, recorded, None)
    vk.vkDestroyBuffer(app.device, other, None)
    assert app.destroys(recorded, other) == [0, 1]
    app.submit(commands)
    app.settle()
    assert app.destroys(recorded) == [1]


def test_the_last_fence_waits_for_a_later_submit_unless_it_has_signalled(app):
    pending, signalled = app.fence(), app.fence()
    app.gate_queue()
    app.submit(fence=pending)
    vk.vkDestroyFence(app.device, pending, None)
    app.open_gate()
    app.reclaimer.queue(app.queue).last.wait_sync(10)
    assert app.destroys(pending) == [0]
    app.submit(fence=signalled)
    app.wait(signalled)
    vk.vkDestroyFence(app.device, signalled, None)
    assert app.destroys(pending, signalled) == [1, 1]


def test_a_binary_semaphore_outlives_the_submit_that_signals_it(app):
    semaphore = app.semaphore()
    app.gate_queue()
    vk.vkQueueSubmit(app.queue, 1, vk.VkSubmitInfo(pSignalSemaphores=[semaphore]), None)
    vk.vkDestroySemaphore(app.device, semaphore, None)
    assert app.destroys(semaphore) == [0]
    app.settle()
    assert app.destroys(semaphore) == [1]


@pytest.mark.parametrize("getter", ["device_function", "instance_function"])
def test_functions_from_proc_addr_are_covered(make_app, getter):
    app = make_app(extensions=["VK_KHR_descriptor_update_template"])
    entry = vk.VkDescriptorUpdateTemplateEntry(0, 0, 1, vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER)
    info = vk.VkDescriptorUpdateTemplateCreateInfo(
        pDescriptorUpdateEntries=[entry], descriptorSetLayout=Kernel(app).set_layout
    )
    create = getattr(app, getter)("vkCreateDescriptorUpdateTemplateKHR")
    destroy = getattr(app, getter)("vkDestroyDescriptorUpdateTemplateKHR")
    template = create(app.device, info, None)
    app.gate_queue()
    destroy(app.device, template, None)
    assert app.destroys(template) == [0]
    app.settle()
    assert app.destroys(template) == [1]
    with pytest.raises(vk.ExtensionNotSupportedError):
        getattr(app, getter)("vkCreateBuffer")


def test_keywords_ints_out_pointers_and_null_handles_work_as_in_the_binding(app):
    out = vk.ffi.new("VkBuffer *")
    info = vk.VkBufferCreateInfo(size=SIZE, usage=1)
    device = address(app.device)
    assert vk.vkCreateBuffer(device, pAllocator=0, pBuffer=out, pCreateInfo=info) is out
    assert app.reclaimer.statistics().live == 1
    vk.vkQueueSubmit(queue=address(app.queue), submitCount=0, pSubmits=None, fence=0)
    vk.vkQueueSubmit(app.queue, 1, (vk.VkSubmitInfo(),), vk.ffi.NULL)
    app.gate_queue()
    vk.vkDestroyBuffer(device=device, buffer=address(out[0]), pAllocator=vk.ffi.NULL)
    for null in None, vk.VK_NULL_HANDLE, vk.ffi.NULL:
        vk.vkDestroyBuffer(app.device, null, None)
    assert app.destroys(out[0]) == [0]
    with pytest.raises(TypeError, match="pAllocator"):
        vk.vkDestroyBuffer(app.device, None)
    with pytest.raises(TypeError, match="VkBuffer"):
        vk.vkDestroyBuffer(app.device, app.fence(), None)


def test_a_second_destroy_raises_while_pending_and_after_with_both_lines(app):
    buffer = app.bare_buffer()
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, buffer, None)
    for _ in "pending", "destroyed":
        with pytest.raises(AlreadyRetiredError, match=r"tutorial.py:\d+.*destroys.py:\d+.*once"):
            vk.vkDestroyBuffer(app.device, buffer, None)
        app.settle()
    assert app.destroys(buffer) == [1]


def test_the_wrong_device_raises_and_changes_nothing(make_app):
    own, other = make_app(), make_app()
    buffer = own.bare_buffer()
    with pytest.raises(ValueError, match=r"another device.*VUID-vkDestroyBuffer-buffer-parent"):
        vk.vkDestroyBuffer(other.device, buffer, None)
    vk.vkDestroyBuffer(own.device, buffer, None)
    assert own.destroys(buffer) == [1]


def test_a_handle_value_that_is_used_again_is_no_second_destroy(app):
    pool = app.command_pool()  # The layer makes other handles unique, but not these.
    values = set()
    for _ in range(50):
        commands = app.begin(pool)
        values.add(address(commands))
        vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
    assert len(values) < 50


def test_an_object_whose_value_is_handed_out_again_is_not_destroyed_as_a_leak(app, intercept):
    value = app.bare_buffer()

    def same_value(device, info, allocator, out):
        out[0] = value
        return vk.VK_SUCCESS

    intercept("vkCreateBuffer", same_value)
    app.bare_buffer()
    vk.vkDestroyBuffer(app.device, value, None)
    app.close()
    assert app.destroys(value) == [1]


def test_an_object_that_was_created_unseen_is_deferred_too(app):
    buffer = vulkan.vkCreateBuffer(app.device, vk.VkBufferCreateInfo(size=SIZE, usage=1), None)
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, buffer, None)
    assert app.destroys(buffer) == [0]
    app.settle()
    assert app.destroys(buffer) == [1]


def test_the_reclaimer_can_be_used_beside_it(app):
    made = app.reclaimer.create(vk.vkCreateBuffer, vk.VkBufferCreateInfo(size=SIZE, usage=1))
    handles = made.handle, app.bare_buffer()
    made.retire()
    app.reclaimer.retire(handles[1])
    app.close()
    assert app.destroys(*handles) == [1, 1]


def test_an_idle_wait_keeps_the_reclaimers_users_off_the_queue(app, intercept):
    lock, held = app.reclaimer.queue(app.queue).lock, []

    def try_lock(*_):
        thread = threading.Thread(target=lambda: held.append(not lock.acquire(blocking=False)))
        thread.start()
        thread.join()

    intercept("vkQueueWaitIdle", try_lock)
    intercept("vkDeviceWaitIdle", try_lock)
    vk.vkQueueWaitIdle(app.queue)
    vk.vkDeviceWaitIdle(app.device)
    assert held == [True, True]


def test_finalizers_may_destroy_in_the_middle_of_any_call(app):
    class Owner:
        def __init__(self):
            self.cycle = self
            self.objects = app.buffer()

        def __del__(self):
            app.destroy_buffer(*self.objects)

    kernel, pool, handles = Kernel(app, sets=60), app.command_pool(), []
    thresholds = gc.get_threshold()
    gc.set_threshold(1, 1, 1000)
    try:
        for _ in range(60):
            owner, commands = Owner(), app.begin(pool)
            handles += owner.objects
            kernel.dispatch(commands, kernel.allocate(owner.objects[0]))
            del owner
            vk.vkEndCommandBuffer(commands)
            app.submit(commands)
    finally:
        gc.set_threshold(*thresholds)
    gc.collect()
    app.settle()
    # By command, since an object of another kind may have taken over a handle's value.
    calls = [each for each in app.spy.calls if each.command in ("vkDestroyBuffer", "vkFreeMemory")]
    assert sorted(each.handles[0] for each in calls) == sorted(map(address, handles))


def test_a_fence_that_was_waited_for_and_reset_does_not_wait(app):
    fence = app.fence()
    app.submit(fence=fence)
    app.wait(fence)
    vk.vkResetFences(app.device, 1, [fence])
    vk.vkDestroyFence(app.device, fence, None)
    assert app.destroys(fence) == [1]


def test_a_fence_that_is_submitted_again_waits_again_and_is_counted(app):
    def counted():
        return sum(site.waited.get("VkFence", 0) for site in sites.values())

    fence, before = app.fence(), counted()
    app.submit(fence=fence)
    app.wait(fence)
    vk.vkResetFences(app.device, 1, [fence])
    app.gate_queue()
    app.submit(fence=fence)
    vk.vkDestroyFence(app.device, fence, None)
    app.open_gate()
    app.reclaimer.queue(app.queue).last.wait_sync(10)
    assert (app.destroys(fence), counted()) == ([0], before + 1)


@pytest.mark.parametrize("through", ["auto", "reclaimer"])
def test_a_submit_between_two_destroys_is_seen_by_the_second(make_app, through):
    app = make_app(config=Config(background=False))  # So an early destroy shows at once.
    first, second, third = (app.bare_buffer() for _ in range(3))
    app.gate_queue()
    app.settle()
    vk.vkDestroyBuffer(app.device, first, None)
    if through == "auto":
        app.gate_queue()
    else:
        reclaimer = vk.reclaimer_of(app.device)
        vk.vkDestroyBuffer(app.device, second, None)
        app._gate_value += 1
        gate = reclaimer.timeline(app._gate).at(app._gate_value)
        reclaimer.queue(app.queue).submit([], after=gate)
    vk.vkDestroyBuffer(app.device, third, None)
    assert app.destroys(third) == [0]


def test_a_destroy_waits_for_every_queue(use_driver, make_app):
    use_driver("queues")
    app = make_app(config=Config(background=False), families=FIVE_QUEUES)
    for busy in app.queues:
        buffer = app.bare_buffer()
        gates = {queue: drivers.DriverGate(queue) for queue in app.queues}
        try:
            for queue in app.queues:
                vk.vkQueueSubmit(queue, 1, vk.VkSubmitInfo(), None)
            vk.vkDestroyBuffer(app.device, buffer, None)
            for queue in gates.keys() - {busy}:
                gates[queue].open()
                app.reclaimer.queue(queue).last.wait_sync(10)
            app.reclaimer.collect()
            early = app.count(buffer)
        finally:
            for gate in gates.values():
                gate.open()
        vk.vkQueueWaitIdle(busy)
        assert (early, app.destroys(buffer)) == (0, [1])
