"""A sparse bind is not ordered with submits, so it has a signal of its own."""

import pytest
import vulkan
from tutorial import FIVE_QUEUES

from reclaim import Config
from reclaim import auto as vk

import drivers
from rig import PATIENCE
from support import address

PAGE = 1 << 16
ffi = vulkan.ffi


@pytest.fixture
def features(gpu):
    if not vk.vkGetPhysicalDeviceFeatures(gpu.physical_device).sparseResidencyBuffer:
        pytest.skip("needs the sparseResidencyBuffer feature")
    return vk.VkPhysicalDeviceFeatures(sparseBinding=True, sparseResidencyBuffer=True)


def page_bind(app, **fields):
    """A VkBindSparseInfo, and the buffer and memory that it binds."""
    buffer = vk.vkCreateBuffer(app.device, vk.VkBufferCreateInfo(flags=3, size=PAGE, usage=3), None)
    memory = app.memory(vk.VkMemoryRequirements(PAGE, 0, 1))
    pages = [vk.VkSparseMemoryBind(size=PAGE, memory=memory)]
    app.binds = vk.VkSparseBufferMemoryBindInfo(buffer=buffer, pBinds=pages)
    return vk.VkBindSparseInfo(pBufferBinds=[app.binds], **fields), buffer, memory


# The layer takes a later submit's fence to cover a bind.
@pytest.mark.parametrize("layer", ["no layer"], indirect=True)
@pytest.mark.parametrize("batches", [0, 1])
def test_what_a_bind_names_outlasts_later_submits(features, use_driver, make_app, batches):
    use_driver("queues")
    app = make_app(config=Config(background=False), core_features=features, families=FIVE_QUEUES)
    (info, buffer, memory), fence = page_bind(app), app.fence()
    held = drivers.DriverGate(app.queue, binds=True)
    try:
        vk.vkQueueBindSparse(app.queue, batches, [info], fence)
        vk.vkDestroyFence(app.device, fence, None)
        app.destroy_buffer(buffer, memory)
        for _ in range(2):
            app.submit(fence=(later := app.fence()))
            app.wait(later)
        assert app.destroys(fence, buffer, memory) == [0, 0, 0]
    finally:
        held.open()
    app.reclaimer.drain_sync(PATIENCE)
    assert app.destroys(fence, buffer, memory) == [1, 1, 1]


@pytest.mark.parametrize("layer", ["no layer"], indirect=True)
def test_a_binds_fence_stays_until_it_is_signalled_itself(features, make_app, intercept):
    """The bind's own signal does not cover it, so here the driver signals it much later."""
    app = make_app(config=Config(background=False), core_features=features)
    real, fence = intercept.real("vkQueueBindSparse"), app.fence()
    intercept("vkQueueBindSparse", lambda *args: real(*args[:3], ffi.NULL))
    app.gate_queue()
    values = vk.VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[app._gate_value])
    gated = vk.VkBindSparseInfo(pNext=values, pWaitSemaphores=[app._gate])
    vk.vkQueueBindSparse(app.queue, 1, [gated], fence)
    vk.vkDestroyFence(app.device, fence, None)
    app.open_gate()
    vulkan.vkQueueWaitIdle(app.queue)
    app.reclaimer.collect()
    assert app.count(fence) == 0
    vulkan.vkQueueSubmit(app.queue, 0, None, fence)
    assert app.destroys(fence) == [1]


def test_a_fence_that_was_waited_for_and_reset_goes_at_once(features, make_app):
    app = make_app(core_features=features)
    info, fence = page_bind(app)[0], app.fence()
    vk.vkQueueBindSparse(app.queue, 1, [info], fence)
    app.wait(fence)
    vk.vkResetFences(app.device, 1, [fence])
    vk.vkDestroyFence(app.device, fence, None)
    assert app.count(fence) == 1


@pytest.mark.parametrize("chain", ["values", "group, values", "values, group"])
def test_the_programs_own_semaphores_and_chain_reach_the_driver(
    features, make_skipping, intercept, chain
):
    app, seen = make_skipping(skips=False, core_features=features), []
    timeline, binary = app.timeline(initial=3), app.semaphore()
    structs = {
        "group": vk.VkDeviceGroupBindSparseInfo(),
        "values": vk.VkTimelineSemaphoreSubmitInfo(
            pWaitSemaphoreValues=[3], pSignalSemaphoreValues=[0, 9]
        ),
    }
    first, *rest = (structs[name] for name in chain.split(", "))
    first.pNext = ffi.addressof(rest[0]) if rest else ffi.NULL
    signals = [binary, timeline]
    info, *_ = page_bind(app, pNext=first, pWaitSemaphores=[timeline], pSignalSemaphores=signals)
    before = [bytes(ffi.buffer(ffi.addressof(each))) for each in (info, first)]

    def note_chain(_queue, _count, infos, _fence):
        link = ffi.cast("VkBaseInStructure *", infos[0].pNext)
        while link:
            seen.append(link.sType)
            link = link.pNext

    intercept("vkQueueBindSparse", note_chain)
    vk.vkQueueBindSparse(app.queue, 2, [info, vk.VkBindSparseInfo()], None)
    app.send(wait=[(binary, 0)])
    vk.vkQueueWaitIdle(app.queue)
    assert vk.vkGetSemaphoreCounterValue(app.device, timeline) == 9
    assert sorted(seen) == sorted(each.sType for each in (first, *rest))
    assert before == [bytes(ffi.buffer(ffi.addressof(each))) for each in (info, first)]
    assert app.state.queues[0].binds.timeline.completed == 2


def test_a_bind_that_fails_leaves_nothing_to_wait_for(features, make_app, intercept):
    app = make_app(core_features=features)
    info, buffer, memory = page_bind(app)
    results = [vk.VK_ERROR_OUT_OF_HOST_MEMORY, None]
    intercept("vkQueueBindSparse", lambda *_: results.pop(0))
    with pytest.raises(vk.VkErrorOutOfHostMemory):
        vk.vkQueueBindSparse(app.queue, 1, [info], None)
    assert app.state.poll_queues() == []
    vk.vkQueueBindSparse(app.queue, 1, [info], None)
    app.destroy_buffer(buffer, memory)
    app.settle()
    assert address(memory) in app.spy.destroyed
