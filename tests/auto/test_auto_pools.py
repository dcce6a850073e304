"""Frees run inside the program's own calls on the pool, and give its room back in time."""

import threading

import pytest
import vulkan
from tutorial import Kernel

from reclaim import AlreadyRetiredError, CountingAllocator, Kind, ReclaimError
from reclaim import auto as vk

from rig import in_thread, outcome

OUT_OF_POOL_MEMORY = -1000069000  # The driver's code. The binding's has the wrong sign.


def dispatched(app, kernel, *, submit=True):
    descriptors, commands = kernel.allocate(app.buffer()[0]), app.begin(app.command_pool())
    kernel.dispatch(commands, descriptors)
    vk.vkEndCommandBuffer(commands)
    if submit:
        app.submit(commands)
    return descriptors, commands


def full_until_freed(app, intercept, descriptors, then=lambda: None):
    """lavapipe's pools never run out, so do what other drivers do."""

    def allocate(*_):
        if app.count(descriptors):
            return None
        then()
        return OUT_OF_POOL_MEMORY

    intercept("vkAllocateDescriptorSets", allocate)


def test_a_command_buffer_in_flight_is_freed_by_a_later_call_on_its_pool(app):
    pool = app.command_pool()
    commands = app.begin(pool)
    vk.vkEndCommandBuffer(commands)
    app.gate_queue()
    app.submit(commands)
    vk.vkFreeCommandBuffers(app.device, pool, 2, [vk.VK_NULL_HANDLE, commands])
    app.begin(pool)
    app.settle()
    assert app.destroys(commands) == [0]
    thread = threading.Thread(target=app.begin, args=[pool])
    thread.start()
    thread.join()
    frees = [call for call in app.spy.calls if call.command == "vkFreeCommandBuffers"]
    assert [call.thread for call in frees] == [thread.ident]


@pytest.mark.parametrize("version", [(1, 0), (1, 2)])
def test_a_full_pool_can_be_freed_into_and_allocated_from_at_once(make_app, version):
    app = make_app(version)
    kernel = Kernel(app, sets=1)
    for submit in True, True, False, True:
        descriptors, _ = dispatched(app, kernel, submit=submit)
        kernel.free(descriptors)


def test_a_finished_set_gives_its_room_back_while_other_work_is_stalled(app, intercept):
    kernel = Kernel(app)
    descriptors, _ = dispatched(app, kernel)
    app.settle()
    app.gate_queue()
    kernel.free(descriptors)
    assert app.destroys(descriptors) == [0]
    full_until_freed(app, intercept, descriptors, then=lambda: pytest.fail("not yet freed"))
    kernel.allocate()


def test_an_allocation_from_a_full_pool_waits_for_a_set_in_flight(app, intercept):
    kernel = Kernel(app)
    app.gate_queue()
    descriptors, _ = dispatched(app, kernel)
    kernel.free(descriptors)
    full_until_freed(app, intercept, descriptors, then=app.open_gate)
    kernel.allocate()
    assert app.reclaimer.queue(app.queue).last.reached


def test_a_set_stays_in_flight_when_the_pool_of_its_command_buffer_is_gone(app):
    kernel, pool = Kernel(app, sets=2), app.command_pool()
    descriptors, commands = kernel.allocate(app.buffer()[0]), app.begin(pool)
    kernel.dispatch(commands, descriptors)
    vk.vkEndCommandBuffer(commands)
    app.gate_queue()
    app.submit(commands)
    vk.vkDestroyCommandPool(app.device, pool, None)
    kernel.free(descriptors)
    kernel.allocate()
    assert app.destroys(descriptors) == [0]


def test_a_set_in_an_unsubmitted_recording_is_given_up_only_when_its_pool_is_full(app, intercept):
    kernel = Kernel(app, sets=2)
    descriptors, commands = dispatched(app, kernel, submit=False)
    kernel.free(descriptors)
    kernel.allocate()
    assert app.destroys(descriptors) == [0]
    full_until_freed(app, intercept, descriptors)
    kernel.allocate()
    with pytest.raises(ReclaimError, match=r"VkDescriptorSet .* freed"):
        app.submit(commands)


@pytest.mark.parametrize("ending", ["reset", "destroy"])
def test_a_pending_set_is_not_freed_after_its_pool_is_reset_or_destroyed(app, ending):
    kernel = Kernel(app)
    descriptors = kernel.allocate()
    app.gate_queue()
    kernel.free(descriptors)
    if ending == "reset":
        vk.vkResetDescriptorPool(app.device, kernel.pool, 0)
        app.settle()
        kernel.allocate()
    else:
        kernel.destroy()
    app.close()
    assert app.spy.count(descriptors) == 0


@pytest.mark.parametrize("kind", ["command", "descriptor"])
def test_a_pool_reset_waits_for_its_children_in_flight(app, kind):
    kernel, pool = Kernel(app), app.command_pool()
    commands = app.begin(pool)
    kernel.dispatch(commands, kernel.allocate(app.buffer()[0]))
    vk.vkEndCommandBuffer(commands)
    app.gate_queue()
    app.submit(commands)
    app.spy.before("vkWaitSemaphores", lambda _: app.open_gate())
    if kind == "command":
        vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
        vk.vkResetCommandPool(app.device, pool, 0)
    else:
        vk.vkResetDescriptorPool(app.device, kernel.pool, 0)
    assert app.reclaimer.queue(app.queue).last.reached


def test_a_submit_after_its_descriptor_pool_was_reset_is_refused(app):
    kernel = Kernel(app)
    _, commands = dispatched(app, kernel, submit=False)
    vk.vkResetDescriptorPool(app.device, kernel.pool, 0)
    with pytest.raises(ReclaimError, match="reset with its pool"):
        app.submit(commands)


def test_a_wrong_free_raises_and_frees_nothing(app):
    pool, other = app.command_pool(), app.command_pool()
    good, freed, foreign = app.begin(pool), app.begin(pool), app.begin(other)
    vk.vkFreeCommandBuffers(app.device, pool, 1, [freed])
    for second, error, rule in (
        (freed, AlreadyRetiredError, "only once"),
        (good, AlreadyRetiredError, "listed twice"),
        (foreign, ValueError, "another pool"),
    ):
        with pytest.raises(error, match=rule):
            vk.vkFreeCommandBuffers(app.device, pool, 2, [good, second])
    assert app.destroys(good) == [0]
    vk.vkDestroyCommandPool(app.device, pool, None)
    with pytest.raises(AlreadyRetiredError, match="VkCommandPool"):
        vk.vkFreeCommandBuffers(app.device, pool, 1, [good])


def test_a_command_buffer_that_was_submitted_through_the_reclaimer_is_not_freed_early(app):
    pool = app.command_pool()
    commands = app.begin(pool)
    vk.vkEndCommandBuffer(commands)
    app.gate_queue()
    vk.reclaimer_of(app.device).queue(app.queue).submit([commands])
    vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
    app.begin(pool)
    assert app.destroys(commands) == [0]


def test_a_pool_that_is_full_anyway_leaves_a_recording_the_set_that_it_keeps(app, intercept):
    kernel = Kernel(app, sets=2)
    descriptors, commands = dispatched(app, kernel, submit=False)
    kernel.free(descriptors)
    kernel.allocate()
    intercept("vkAllocateDescriptorSets", lambda *_: OUT_OF_POOL_MEMORY)
    info = vk.VkDescriptorSetAllocateInfo(
        descriptorPool=kernel.pool, pSetLayouts=[kernel.set_layout] * 2
    )
    with pytest.raises(KeyError):  # What the binding makes of that code.
        vk.vkAllocateDescriptorSets(app.device, info)
    assert app.destroys(descriptors) == [0]
    app.submit(commands)


def test_children_that_native_commands_may_use_outlast_that_submit(app):
    kernel, pool = Kernel(app, sets=2), app.command_pool()
    descriptors = kernel.allocate(app.buffer()[0])
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
    commands = vk.vkAllocateCommandBuffers(app.device, info)[0]
    kernel.vk = vulkan
    vulkan.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
    kernel.dispatch(commands, descriptors)
    vulkan.vkEndCommandBuffer(commands)
    kernel.vk = vk
    app.gate_queue()
    app.submit(commands)
    kernel.free(descriptors)
    kernel.allocate()
    assert app.destroys(descriptors) == [0]
    app.spy.before("vkWaitSemaphores", lambda call: call.thread == me and app.open_gate())
    me = threading.get_ident()
    vk.vkResetCommandPool(app.device, pool, 0)
    assert app.reclaimer.queue(app.queue).last.reached


def test_statistics_and_explain_cover_children_and_objects_with_an_allocator(app):
    allocator, pool = CountingAllocator(), app.command_pool()
    buffer, (freed, _live) = app.bare_buffer(allocator), (app.begin(pool), app.begin(pool))
    app.gate_queue()
    vk.vkFreeCommandBuffers(app.device, pool, 1, [freed])
    outcome(in_thread(vk.vkDestroyBuffer, app.device, buffer, allocator))
    app.settle()

    def figures(kind):
        found = app.reclaimer.statistics().kinds[kind]
        return found.live, found.pending, found.destroyed

    assert (figures(Kind.COMMAND_BUFFER), figures(Kind.BUFFER)) == ((1, 1, 0), (0, 1, 0))
    assert [(each.why, each.count) for each in app.reclaimer.explain().obstacles] == [("outbox", 2)]
    vk.vkDestroyCommandPool(app.device, pool, None)
    app.bare_buffer(allocator)
    assert (figures(Kind.COMMAND_BUFFER), figures(Kind.BUFFER)) == ((0, 0, 2), (1, 0, 1))
    assert app.spy.count(freed) == 0
