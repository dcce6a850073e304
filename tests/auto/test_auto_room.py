"""Deferral does not show: not at a limit, a full heap, imported memory or a newer recording."""

import threading

import pytest
import vulkan
from tutorial import SIZE, Kernel

from reclaim import Config, Kind, ReclaimError
from reclaim import auto as vk
from reclaim._internal_api import are_reached
from reclaim.auto._commands import lifetimes, memory_pressure

from support import WINDOWS, address, require_host_import

FULL = vk.VK_ERROR_OUT_OF_DEVICE_MEMORY
HOST_ALLOCATION = vk.VK_EXTERNAL_MEMORY_HANDLE_TYPE_HOST_ALLOCATION_BIT_EXT


@pytest.fixture
def no_waiting(monkeypatch):
    def wait(points, _timeout):
        assert are_reached(points), "the call waited for work that it does not need"
        return True

    for module in lifetimes, memory_pressure:
        monkeypatch.setattr(module, "end_in_time", wait)


def allocate(app, size, chain=None):
    info = vk.VkMemoryAllocateInfo(pNext=chain, allocationSize=size)
    return vk.vkAllocateMemory(app.device, info, None)


def filling(app, buffer, binding=vk):
    """A command buffer that `binding` has recorded."""
    info = vk.VkCommandBufferAllocateInfo(commandPool=app.command_pool(), commandBufferCount=1)
    commands = vk.vkAllocateCommandBuffers(app.device, info)[0]
    binding.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo(flags=1))
    binding.vkCmdFillBuffer(commands, buffer, 0, SIZE, 0)
    binding.vkEndCommandBuffer(commands)
    return commands


def open_at_first_wait(app):
    """Returns a list that has an item once this thread has waited for the GPU."""
    waits, thread = [], threading.get_ident()

    def on_wait(call):
        if call.thread == thread:
            waits.append(call)
            app.open_gate()

    app.spy.before("vkWaitSemaphores", on_wait)
    return waits


@pytest.mark.usefixtures("no_waiting")
@pytest.mark.parametrize("code", [FULL, vk.VK_ERROR_OUT_OF_HOST_MEMORY, -10])
def test_a_failed_allocation_takes_back_unused_memory_without_waiting(app, intercept, code):
    buffer, memory = app.buffer()
    app.submit(filling(app, buffer))
    app.settle()
    app.gate_queue()
    app.destroy_buffer(buffer, memory)
    vk.vkDestroySemaphore(app.device, app.semaphore(), None)
    attempts = []
    intercept(
        "vkAllocateMemory", lambda *_: None if attempts.append(1) or app.spy.count(memory) else code
    )
    allocate(app, 64)
    assert len(attempts) == 2
    app.settle()
    statistics = app.reclaimer.statistics()
    assert (app.spy.count(memory), statistics.destroyed, statistics.pending) == (1, 3, 0)


@pytest.mark.parametrize("how", ["seen", "unseen", "reclaimer", "pool destroyed", "secondary"])
def test_a_failed_allocation_waits_for_the_work_that_may_use_the_memory(app, intercept, how):
    buffer, memory = app.buffer()
    pool = app.command_pool()
    if how in ("seen", "unseen", "reclaimer"):
        commands = filling(app, buffer, vk if how == "seen" else vulkan)
    else:
        commands = app.begin(pool, secondary=how == "secondary")
        vk.vkCmdFillBuffer(commands, buffer, 0, SIZE, 0)
        vk.vkEndCommandBuffer(commands)
    if how == "secondary":
        secondary, commands = commands, app.begin(pool)
        vk.vkCmdExecuteCommands(commands, 1, [secondary])
        vk.vkEndCommandBuffer(commands)
    app.gate_queue()
    if how == "reclaimer":
        vk.reclaimer_of(app.device).queue(app.queue).submit([commands])
    else:
        app.submit(commands)
    if how == "pool destroyed":
        vk.vkDestroyCommandPool(app.device, pool, None)
    app.destroy_buffer(buffer, memory)
    waits = open_at_first_wait(app)
    intercept("vkAllocateMemory", lambda *_: None if app.spy.count(memory) else FULL)
    allocate(app, 64)
    assert waits


def test_with_no_garbage_a_failed_allocation_is_made_once_and_raises(app, intercept):
    attempts = []
    intercept("vkAllocateMemory", lambda *_: attempts.append(1) or FULL)
    with pytest.raises(vk.VkErrorOutOfDeviceMemory):
        allocate(app, 64)
    assert len(attempts) == 1


@pytest.mark.parametrize("size", [1 << 30, 8192])
def test_an_allocation_that_fails_anyway_leaves_a_recording_what_it_keeps(app, intercept, size):
    buffer = app.bare_buffer()
    memory = allocate(app, 4096)
    vk.vkBindBufferMemory(app.device, buffer, memory, 0)
    commands = filling(app, buffer)
    app.destroy_buffer(buffer, memory)
    limit = size if size > 8192 else 0
    intercept(
        "vkAllocateMemory", lambda _, info, *rest: FULL if info.allocationSize >= limit else None
    )
    with pytest.raises(vk.VkErrorOutOfDeviceMemory):
        allocate(app, size)
    assert app.destroys(memory) == [0]
    app.submit(commands)


def test_memory_that_a_recording_only_may_reach_is_given_up_and_the_submit_goes_ahead(
    make_app, intercept
):
    app = make_app(features=vk.VkPhysicalDeviceVulkan12Features(bufferDeviceAddress=True))
    kernel, commands, (buffer, memory) = Kernel(app), app.begin(app.command_pool()), app.addressed()
    kernel.dispatch(commands, kernel.allocate(app.buffer()[0]))
    vk.vkEndCommandBuffer(commands)
    app.destroy_buffer(buffer, memory)
    assert app.destroys(memory) == [0]
    intercept("vkAllocateMemory", lambda *_: None if app.spy.count(memory) else FULL)
    allocate(app, SIZE)
    app.submit(commands)


def test_memory_that_a_recording_needs_is_given_up_last_and_the_submit_is_refused(app, intercept):
    buffer, memory = app.buffer()
    commands = filling(app, buffer)
    app.destroy_buffer(buffer, memory)
    intercept("vkAllocateMemory", lambda *_: None if app.spy.count(memory) else FULL)
    app.buffer()
    with pytest.raises(ReclaimError, match=r"VkDeviceMemory .* freed"):
        app.submit(commands)


def test_a_batch_that_is_partly_made_is_not_repeated_and_what_it_made_is_known(app, intercept):
    kernel, attempts = Kernel(app), []
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, app.bare_buffer(), None)

    def only_the_first(device, cache, _count, *rest):
        attempts.append(intercept.real("vkCreateComputePipelines")(device, cache, 1, *rest))
        return vk.VK_ERROR_OUT_OF_HOST_MEMORY

    intercept("vkCreateComputePipelines", only_the_first)
    out = vk.ffi.new("VkPipeline[2]", [kernel.pipeline] * 2)  # Left over from an earlier call.
    with pytest.raises(vk.VkErrorOutOfHostMemory):
        vk.vkCreateComputePipelines(app.device, None, 2, [kernel.info] * 2, None, out)
    app.close()
    assert (attempts, app.destroys(out[0], kernel.pipeline)) == ([0], [1, 1])


@pytest.mark.usefixtures("no_waiting")
@pytest.mark.parametrize("kind", [Kind.SAMPLER, Kind.DEVICE_MEMORY])
def test_garbage_never_takes_a_program_past_a_limit(app, kind):
    limits = app.state.limits
    properties = vk.vkGetPhysicalDeviceProperties(app.physical)  # It owns its `limits`.
    reported = properties.limits
    assert [*limits.values()] == [
        reported.maxSamplerAllocationCount,
        reported.maxMemoryAllocationCount,
    ]
    limits[kind] = 100
    app.gate_queue()
    for made in range(1, 301):
        if kind is Kind.SAMPLER:
            handle = vk.vkCreateSampler(app.device, vk.VkSamplerCreateInfo(), None)
        else:
            handle = allocate(app, 64)
        assert made - len(app.spy.destroyed) <= 100
        getattr(vk, kind.commands[0])(app.device, handle, None)
    assert 0 < len(app.spy.destroyed) < 300


def test_garbage_that_no_work_uses_does_not_pile_up_behind_a_long_submit(make_app):
    app = make_app(config=Config(max_pending_bytes=1 << 16))
    used = app.buffer()
    app.gate_queue()
    app.submit(filling(app, used[0]))
    for _ in range(100):
        vk.vkFreeMemory(app.device, allocate(app, 1 << 14), None)
    app.destroy_buffer(*used)
    assert len(app.spy.destroyed) == 96
    assert app.destroys(*used) == [0, 0]


def imported_buffer(app):
    require_host_import(app.physical)
    block = vk.ffi.new("char[]", 3 * 65536)
    imported = vk.VkImportMemoryHostPointerInfoEXT(
        handleType=HOST_ALLOCATION, pHostPointer=(address(block) + 65535) & -65536
    )
    memory = allocate(app, 65536, imported)
    external = vk.VkExternalMemoryBufferCreateInfo(handleTypes=HOST_ALLOCATION)
    info = vk.VkBufferCreateInfo(pNext=external, size=SIZE, usage=3)
    buffer = vk.vkCreateBuffer(app.device, info, None)
    vk.vkBindBufferMemory(app.device, buffer, memory, 0)
    return buffer, memory, block


@pytest.mark.parametrize("in_use", [False, True])
def test_imported_host_memory_is_gone_on_return_after_its_own_work_alone(make_app, in_use):
    app = make_app(extensions=["VK_EXT_external_memory_host"])
    buffer, memory, _block = imported_buffer(app)
    app.gate_queue()
    app.submit(filling(app, buffer) if in_use else None)
    waits = open_at_first_wait(app)
    app.destroy_buffer(buffer, memory)
    assert (app.count(memory), bool(waits)) == (1, in_use)


@pytest.mark.usefixtures("no_waiting")
def test_imported_host_memory_that_a_recording_kept_blocks_no_submit(make_app):
    app = make_app(extensions=["VK_EXT_external_memory_host"])
    buffer, memory, _block = imported_buffer(app)
    commands = filling(app, buffer)
    app.destroy_buffer(buffer, memory)
    app.gate_queue()
    app.submit(commands)
    assert app.destroys(memory) == [0]
    app.close()


@pytest.mark.parametrize("through_copy", [False, True])
def test_a_pending_object_goes_before_a_set_that_names_it_is_used_again(app, through_copy):
    kernel, unused = Kernel(app, sets=2, bindings=2), app.buffer()
    descriptors = kernel.allocate(app.buffer()[0])
    kernel.update(descriptors, unused[0], binding=1)
    app.gate_queue()
    app.destroy_buffer(*unused)
    assert app.destroys(*unused) == [0, 0]
    if through_copy:
        copy = vk.VkCopyDescriptorSet(
            srcSet=descriptors, dstSet=kernel.allocate(), descriptorCount=1
        )
        vk.vkUpdateDescriptorSets(app.device, 0, None, 1, [copy])
        assert app.count(unused[0]) == 1
    commands = app.begin(app.command_pool())
    kernel.dispatch(commands, descriptors)
    vk.vkEndCommandBuffer(commands)
    assert app.count(unused[0]) == 1
    app.settle()
    if app.bears_stale_descriptors():
        app.submit(commands)


def test_a_kept_object_stays_for_a_newer_recording_whose_set_names_it(app):
    kernel, unused, pool = Kernel(app, bindings=2), app.buffer(), app.command_pool()
    descriptors, given_up = kernel.allocate(app.buffer()[0]), app.begin(pool)
    kernel.update(descriptors, unused[0], binding=1)
    kernel.dispatch(given_up, descriptors)
    app.destroy_buffer(*unused)
    commands = app.begin(pool, once=False)
    kernel.dispatch(commands, descriptors)
    vk.vkEndCommandBuffer(commands)
    for _ in range(2):
        app.submit(commands)
        app.settle()
        vk.vkResetCommandBuffer(given_up, 0)
    assert app.destroys(*unused) == [0, 0]
    vk.vkResetCommandBuffer(commands, 0)
    assert app.destroys(*unused) == [1, 1]


@pytest.mark.parametrize("seen_by", ["the reclaimer", "the program"])
def test_with_abandon_on_device_lost_nothing_is_destroyed_after_the_loss(
    make_app, intercept, monkeypatch, seen_by
):
    monkeypatch.setenv("TUTORIAL_LAYER", "off")  # It would report what is abandoned.
    app = make_app(config=Config(abandon_on_device_lost=True))
    work, pool, _leak = app.buffer(), app.command_pool(), app.fence()
    commands, fence = app.begin(pool), app.fence()
    app.spy.fail("vkQueueSubmit", vk.VK_ERROR_DEVICE_LOST)
    intercept("vkGetFenceStatus", lambda *_: vk.VK_ERROR_DEVICE_LOST)
    with pytest.raises(vk.VkErrorDeviceLost):
        app.submit() if seen_by == "the reclaimer" else vk.vkGetFenceStatus(app.device, fence)
    app.destroy_buffer(*work)
    vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
    vk.vkDestroyFence(app.device, fence, None)
    app.close()
    assert (app.spy.destroyed, app.reclaimer.closed) == ([], True)


@pytest.mark.usefixtures("no_waiting")
def test_a_batch_that_is_done_does_not_wait_for_a_later_one_of_the_same_submit(make_app):
    app = make_app(extensions=["VK_EXT_external_memory_host"])
    buffer, memory, _block = imported_buffer(app)
    app.gate_queue()
    app.settle()
    app._gate_value += 1
    timeline = vk.VkSemaphoreTypeCreateInfo(semaphoreType=vk.VK_SEMAPHORE_TYPE_TIMELINE)
    done = vk.vkCreateSemaphore(app.device, vk.VkSemaphoreCreateInfo(pNext=timeline), None)
    signals = vk.VkTimelineSemaphoreSubmitInfo(pSignalSemaphoreValues=[1])
    waits = vk.VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[app._gate_value])
    batches = [
        vk.VkSubmitInfo(
            pNext=signals, pCommandBuffers=[filling(app, buffer)], pSignalSemaphores=[done]
        ),
        vk.VkSubmitInfo(pNext=waits, pWaitSemaphores=[app._gate], pWaitDstStageMask=[1]),
    ]
    queue = app.reclaimer.queue(app.queue)
    before = queue.last.value
    vk.vkQueueSubmit(app.queue, 2, batches, None)
    queue.timeline.at(before + 1).wait_sync(10)
    app.destroy_buffer(buffer, memory)
    assert (app.count(memory), queue.last.reached) == (1, False)


def test_memory_that_may_hold_a_file_descriptor_waits_only_for_its_own_work(make_app):
    app = make_app(extensions=[] if WINDOWS else ["VK_KHR_external_memory_fd"])
    types = 0 if WINDOWS else vk.VK_EXTERNAL_MEMORY_HANDLE_TYPE_OPAQUE_FD_BIT
    app.gate_queue()
    memory = allocate(app, 4096, vk.VkExportMemoryAllocateInfo(handleTypes=types))
    vk.vkFreeMemory(app.device, memory, None)
    assert app.count(memory) == 1


def test_a_failed_creation_takes_back_the_semaphores_that_no_work_names(app, intercept):
    named, unnamed, attempts = app.semaphore(), app.semaphore(), []
    app.gate_queue()
    vk.vkQueueSubmit(app.queue, 1, vk.VkSubmitInfo(pSignalSemaphores=[named]), None)
    for each in named, unnamed:
        vk.vkDestroySemaphore(app.device, each, None)
    intercept("vkAllocateMemory", lambda *_: attempts.append(1) or FULL)
    with pytest.raises(vk.VkErrorOutOfDeviceMemory):
        allocate(app, 64)
    assert (app.destroys(named, unnamed), len(attempts)) == ([0, 1], 2)
