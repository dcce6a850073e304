"""`skip_idle_waits`: the waits that are not skipped."""

import threading

import pytest
import vulkan
from bindless import Table
from leaning_programs import EVERYTHING
from skipping import flushing, in_thread, skip_a_wait
from swapchain import PRESENTING, Window
from tutorial import SIZE, Kernel

from reclaim import Reclaimer
from reclaim import auto as vk
from reclaim.auto._intercept.registry import TABLE

from support import needs_exported_descriptors, require_bindless

ffi = vulkan.ffi


@pytest.fixture
def app(make_skipping):
    return make_skipping()


def exported(app):
    external = vk.VkExternalMemoryBufferCreateInfo(handleTypes=1)
    info = vk.VkBufferCreateInfo(pNext=external, size=SIZE, usage=3)
    buffer = vk.vkCreateBuffer(app.device, info, None)
    needs = vk.vkGetBufferMemoryRequirements(app.device, buffer)
    memory = app.memory(needs, vk.VkExportMemoryAllocateInfo(handleTypes=1))
    vk.vkBindBufferMemory(app.device, buffer, memory, 0)
    app.send_gated(app.record(app.filling(buffer)))


def mapped_and_addressed(app):
    kernel = Kernel(app)
    app.map(app.addressed()[1])
    descriptors = kernel.allocate(app.buffer()[0])
    app.send_gated(app.record(lambda commands: kernel.dispatch(commands, descriptors)))


def mapped_behind_destroyed_objects(app):
    buffer, memory = app.buffer()
    app.map(memory)
    commands = app.record(app.filling(buffer))
    app.send_gated(commands)
    vk.vkFreeCommandBuffers(app.device, app.pool, 1, [commands])
    vk.vkDestroyBuffer(app.device, buffer, None)


def through_the_reclaimer(app):
    app.send_gated()
    vk.reclaimer_of(app.device).queue(app.queue).submit([])


def waiting_for_an_event(app):
    event = app.event()
    vk.vkSetEvent(app.device, event)
    host = vk.VK_PIPELINE_STAGE_HOST_BIT
    rest = host, EVERYTHING, 0, None, 0, None, 0, None
    app.send_gated(app.record(lambda commands: vk.vkCmdWaitEvents(commands, 1, [event], *rest)))


def newer_than_the_binding(app):
    if not vk.lib.vkGetInstanceProcAddr(app.instance, b"vkCopyImageToMemory"):
        pytest.skip("needs a loader of Vulkan 1.4")
    app.send_gated()


def submitted_by_other_code(app):
    app.vk = vulkan
    app.send_gated()
    app.vk = vk


@pytest.mark.parametrize(
    "submit",
    [
        pytest.param(exported, marks=needs_exported_descriptors),
        mapped_and_addressed,
        mapped_behind_destroyed_objects,
        through_the_reclaimer,
        waiting_for_an_event,
        newer_than_the_binding,
        submitted_by_other_code,
    ],
)
def test_a_wait_is_real_if_the_host_could_tell_unseen(submit, make_skipping):
    app = make_skipping(extensions=["VK_KHR_external_memory_fd"] if submit is exported else [])
    submit(app)
    with flushing(app):
        app.wait_idle()


def test_a_second_reclaimer_flushes_and_makes_every_wait_real(app):
    app.send_gated()
    app.wait_idle()
    with flushing(app):
        Reclaimer(app.device).close(device_idle=True)
    app.send_gated()
    with flushing(app):
        app.wait_idle()
    vk.vkDestroyCommandPool(app.device, app.pool, None)  # Leaks are no longer destroyed.
    vk.vkDestroySemaphore(app.device, app.gate, None)
    app.finish = lambda: None


def test_a_call_waits_for_the_work_that_it_names_and_not_for_later_work(app, on_real_wait):
    buffer, memory = app.buffer()
    app.submit(app.record(app.filling(buffer)))
    vulkan.vkQueueWaitIdle(app.queue)
    skip_a_wait(app)
    on_real_wait.clear()  # So the later work stays held.
    assert app.read(memory) == (7, 7, 7, 7)


@pytest.mark.parametrize("barrier", ["plain", "with an address"])
def test_a_command_reaches_addresses_by_what_it_was_given(app, barrier, intercept):
    intercept("vkCmdPipelineBarrier2", lambda *_: False)  # No driver here knows that struct.
    app.map(app.addressed()[1])
    chained = ffi.new(
        "VkBaseInStructure *", [TABLE["address_types"]["VkMemoryRangeBarriersInfoKHR"]]
    )
    info = vk.VkDependencyInfo(pNext=None if barrier == "plain" else chained)
    app.run(lambda commands: vk.vkCmdPipelineBarrier2(commands, info))
    assert app.real_waits == (barrier != "plain")


def test_a_mapping_counts_only_while_it_lasts_and_unfinished_work_reaches_it(app, intercept):
    (buffer, memory), (other, other_memory), fence = app.buffer(), app.buffer(), app.fence()
    app.map(memory)
    app.submit(app.record(app.filling(buffer)), fence)
    app.wait(fence)
    intercept("vkMapMemory", lambda *_: -5)
    with pytest.raises(vulkan.VkErrorMemoryMapFailed):
        app.map(other_memory)
    app.run(app.filling(other))
    vk.vkUnmapMemory(app.device, memory)
    app.run(app.filling(buffer))
    assert app.real_waits == 0


def test_a_wait_after_a_present_is_real(make_skipping, headless_surface):
    app = make_skipping(**PRESENTING)
    window = Window(app)
    window.create_swapchain(16)
    window.frame()
    app.submit(fence=(done := app.fence()))
    app.wait(done)
    app.send_gated()
    with flushing(app):
        app.wait_idle()
    skip_a_wait(app)
    window.destroy_targets()
    with flushing(app):
        window.destroy_swapchain(window.swapchain)
    window.destroy_surface()


def test_a_wait_after_a_sparse_bind_is_real(make_skipping, gpu):
    if not vk.vkGetPhysicalDeviceFeatures(gpu.physical_device).sparseBinding:
        pytest.skip("needs the sparseBinding feature")
    app = make_skipping(core_features=vk.VkPhysicalDeviceFeatures(sparseBinding=True))
    vk.vkQueueBindSparse(app.queue, 1, [vk.VkBindSparseInfo()], None)
    app.send_gated()
    with flushing(app):
        app.wait_idle()
    skip_a_wait(app)


@pytest.mark.parametrize("form", ["vkQueueSubmit", "vkQueueSubmit2"])
def test_a_wait_is_real_while_work_waits_for_a_timeline_value(app, on_real_wait, form):
    semaphore = app.timeline()

    def wait_for(value):
        app.send_gated()
        if form == "vkQueueSubmit":
            app.send(wait=[(semaphore, value)])
        else:
            wait = vk.VkSemaphoreSubmitInfo(semaphore=semaphore, value=value, stageMask=EVERYTHING)
            vk.vkQueueSubmit2(app.queue, 1, vk.VkSubmitInfo2(pWaitSemaphoreInfos=[wait]), None)

    wait_for(2)
    on_real_wait.append(lambda: on_real_wait.pop() and app.signal(semaphore, 2, vulkan))
    with flushing(app):
        app.wait_idle()
    wait_for(3)
    app.signal(semaphore, 3)
    app.wait_idle()
    assert app.real_waits == 1


def test_a_binary_semaphores_value_is_ignored(app):
    semaphore = app.semaphore()
    app.send(signal=[(semaphore, 0)])
    app.send(wait=[(semaphore, 99)])
    assert app.state.deferred_waits._semaphore_waits == {}


SECOND_THREADS_CALLS = {
    "a submit": lambda app, _: app.submit(),
    "a queue wait": lambda app, _: vk.vkQueueWaitIdle(app.queue),
    "a device wait": lambda app, _: vk.vkDeviceWaitIdle(app.device),
    "a signal": lambda app, semaphore: app.signal(semaphore, 1),
    "a read": lambda app, semaphore: vk.vkGetSemaphoreCounterValue(app.device, semaphore),
    "a semaphore wait": lambda app, semaphore: vk.vkWaitSemaphores(
        app.device, vk.VkSemaphoreWaitInfo(pSemaphores=[semaphore], pValues=[0]), 0
    ),
    "the reclaimer's submit": lambda app, _: app.state.reclaimer.queue(app.queue).submit([]),
}


@pytest.mark.parametrize("case", SECOND_THREADS_CALLS)
def test_a_second_thread_performs_the_deferred_wait_and_ends_all_skipping(app, spy, case):
    semaphore = app.timeline()
    skip_a_wait(app)

    def call():
        thread = threading.get_ident()
        spy.before("vkWaitSemaphores", lambda call: call.thread == thread and app.open_gate())
        SECOND_THREADS_CALLS[case](app, semaphore)

    with flushing(app):
        in_thread(call)
    vk.vkQueueWaitIdle(app.queue)
    app.send_gated()
    with flushing(app):
        app.wait_idle()


def test_a_second_thread_that_only_creates_and_records_does_not(app):
    skip_a_wait(app)
    in_thread(lambda: app.record(app.filling(app.buffer()[0])))
    skip_a_wait(app)


def test_a_set_that_another_codes_template_wrote_may_reach_anything(app):
    kernel, (buffer, _) = Kernel(app), app.buffer()
    entry = vk.VkDescriptorUpdateTemplateEntry(0, 0, 1, kernel.type)
    info = vk.VkDescriptorUpdateTemplateCreateInfo(
        pDescriptorUpdateEntries=[entry], descriptorSetLayout=kernel.set_layout
    )
    template = vulkan.vkCreateDescriptorUpdateTemplate(app.device, info, None)
    descriptors, data = kernel.allocate(), ffi.new("VkDescriptorBufferInfo *", (buffer, 0, SIZE))
    vk.vkUpdateDescriptorSetWithTemplate(app.device, descriptors, template, data)
    vk.vkDestroyDescriptorUpdateTemplate(app.device, template, None)
    with flushing(app):
        app.run(lambda commands: kernel.dispatch(commands, descriptors))


def test_work_may_reach_what_is_put_in_its_table_after_the_submit(make_skipping, gpu):
    require_bindless(gpu)
    app = make_skipping(bindless=True)
    table = Table(app, 1)
    app.send_gated(app.record(table.dispatch))
    app.map(table.reached_by("table", 0)[1])
    with flushing(app):
        app.wait_idle()
