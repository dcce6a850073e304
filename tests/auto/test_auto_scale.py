"""No call's cost grows with what else exists. Each runs at one size and at ten times it.

Work is the lines of Python that run in the library, the rounds of its compiled loops, and its own
calls of the driver.
"""

import collections
import contextlib
import gc
import os
import sys

import pytest
import vulkan
from bindless import Table
from tutorial import SIZE, Kernel

import reclaim
from reclaim import Config
from reclaim import auto as vk
from reclaim.auto._intercept import commands as command_table
from reclaim.auto._intercept.registry import command_named
from reclaim.auto._native.compiled import count_visits

from support import require_bindless

SMALL, LARGE = 40, 400
LIBRARY = os.path.dirname(reclaim.__file__)
OUT_OF_POOL_MEMORY = -1000069000

pytestmark = pytest.mark.parametrize("layer", ["no layer"], indirect=True)  # It is slow at scale.


@pytest.fixture
def work_of(make_skipping, spy, gpu, monkeypatch, on_real_wait):
    """`work_of(scenario, size)` gives the mean work of each command that the scenario measures."""
    require_bindless(gpu)

    def work_of(scenario, size, *, skips=False):
        app = make_skipping(Config(background=False, stall_after=600), skips=skips, bindless=True)
        totals, calls, lines = collections.Counter(), collections.Counter(), [0]

        def trace(frame, event, _):
            lines[0] += event == "line"
            path = frame.f_code.co_filename
            return trace if path.startswith(LIBRARY) and "testing" not in path else None

        def counted(name, function):
            def call(*args):
                before = lines[0] + count_visits() + len(spy.calls)
                sys.settrace(trace)
                try:
                    return function(*args)
                finally:
                    sys.settrace(None)
                    totals[name] += lines[0] + count_visits() + len(spy.calls) - before
                    calls[name] += 1

            return call

        @contextlib.contextmanager
        def measured():
            gc.collect()
            with monkeypatch.context() as patch:
                for name in [each for each in vk.__all__ if each.startswith("vk")]:
                    patch.setattr(vk, name, counted(name, getattr(vk, name)))
                yield

        scenario(app, size, measured)
        app.finish()
        on_real_wait.clear()
        return {name: totals[name] / calls[name] for name in calls}

    return work_of


def assert_no_growth(small, large, by=1.25):
    assert small.keys() == large.keys()
    grown = {
        name: (small[name], large[name]) for name in small if large[name] > by * small[name] + 8
    }
    assert grown == {}


def free(app, commands):
    vk.vkFreeCommandBuffers(app.device, app.pool, 1, [commands])


def everything_else(app, size, table, kernel):
    """`size` each of all that a call might be tempted to visit. Returns the shared memory."""
    needs = vk.vkGetBufferMemoryRequirements(app.device, app.bare_buffer())
    needs.size = 256 * (size + 50)
    shared = app.memory(needs)
    for index in range(size):
        vk.vkBindBufferMemory(app.device, app.bare_buffer(), shared, 256 * index)
        app.map(app.buffer()[1])
        app.submit(app.record(table.dispatch, once=False), app.fence())
    vk.vkDeviceWaitIdle(app.device)
    app.finish()
    garbage = [table.reached_by(way, slot) for slot in range(size) for way in ("table", "address")]
    for _ in range(size):
        app.record(table.dispatch)
    for each in garbage:
        app.destroy_buffer(*each)
    target = app.buffer()[0]
    for _ in range(size):
        descriptors = kernel.allocate(target)
        commands = app.record(lambda commands, each=descriptors: kernel.dispatch(commands, each))
        app.send_gated(commands)
        if app.state.deferred_waits:
            app.wait_idle()
        kernel.free(descriptors)
        free(app, commands)
        app.destroy_buffer(*app.buffer())
    return shared


def one_of_each_call(app, size, measured):
    table, kernel = Table(app, size + 50), Kernel(app, sets=size + 50)
    shared, own = everything_else(app, size, table, kernel), Kernel(app)
    entry = vk.VkDescriptorUpdateTemplateEntry(0, 0, 1, kernel.type)
    info = vk.VkDescriptorUpdateTemplateCreateInfo(
        pDescriptorUpdateEntries=[entry], descriptorSetLayout=kernel.set_layout
    )
    template = vk.vkCreateDescriptorUpdateTemplate(app.device, info, None)

    def calls(turn):
        (buffer, memory), fence = app.buffer(), app.fence()
        vk.vkDestroyPipeline(
            app.device,
            vk.vkCreateComputePipelines(app.device, None, 1, [table.info], None)[0],
            None,
        )
        app.map(shared)
        vk.vkUnmapMemory(app.device, shared)
        streamed = [table.reached_by(way, size + turn) for way in ("table", "address")]
        descriptors = kernel.allocate(buffer)
        data = vk.ffi.new("VkDescriptorBufferInfo *", (buffer, 0, SIZE))
        vk.vkUpdateDescriptorSetWithTemplate(app.device, descriptors, template, data)
        secondary = app.record(app.filling(buffer), secondary=True)
        commands = app.begin(app.pool, once=False)
        kernel.dispatch(commands, descriptors)
        vk.vkCmdExecuteCommands(commands, 1, [secondary])
        vk.vkEndCommandBuffer(commands)
        app.send(commands, fence)
        vk.lib.vkGetFenceStatus(app.device, fence)
        for each in streamed:
            app.destroy_buffer(*each)
        spare = app.record(table.dispatch)
        vk.vkResetCommandBuffer(spare, 0)
        for each in commands, secondary, spare:
            free(app, each)
        kernel.free(descriptors)
        app.destroy_buffer(buffer, memory)
        vk.vkDestroyFence(app.device, fence, None)
        own.allocate()
        vk.vkResetDescriptorPool(app.device, own.pool, 0)
        vk.vkResetCommandPool(app.device, app.command_pool(), 0)

    def waits():
        fence, semaphore = app.fence(), app.timeline()
        app.send(fence=fence, signal=[(semaphore, 1)])
        app.wait(fence)
        vk.vkGetFenceStatus(app.device, fence)
        info = vk.VkSemaphoreWaitInfo(pSemaphores=[semaphore], pValues=[1])
        vk.vkWaitSemaphores(app.device, info, 10**10)
        for device in False, True:
            app.send_gated()
            app.wait_idle(device=device)
        app.finish()

    table.write(size, app.buffer()[0])
    calls(0)  # The first of each may take over what the set-up has left.
    with measured():
        for turn in range(1, 21):
            calls(turn)
    app.finish()
    waits()
    with measured():
        for _ in range(10):
            waits()


@pytest.mark.parametrize("skips", [False, True])
def test_each_handler(work_of, skips):
    small, large = (work_of(one_of_each_call, size, skips=skips) for size in (SMALL, LARGE))
    assert_no_growth(small, large)
    covered = {command_table.row_of(command_named(name)).handler for name in small}
    left = {name for name, row in command_table.TABLE.items() if row.handler not in covered}
    # These visit all that a device or a swapchain has, or need what few drivers have.
    rare = "Device", "Instance", "Swapchain", "Surface", "Acquire", "Queue", "PushDescriptorSet"
    assert {name for name in left if not any(word in name for word in rare)} == set()


def test_one_submit_of_many_command_buffers_whose_layout_has_gone(work_of):
    def scenario(app, size, measured):
        layout, data = Table(app, 1).layout, vk.ffi.new("int *")
        recorded = [
            app.record(lambda commands: vk.vkCmdPushConstants(commands, layout, 32, 0, 4, data))
            for _ in range(size)
        ]
        vk.vkDestroyPipelineLayout(app.device, layout, None)
        with measured():
            vk.vkQueueSubmit(app.queue, 1, [vk.VkSubmitInfo(pCommandBuffers=recorded)], None)

    small, large = (work_of(scenario, size)["vkQueueSubmit"] / size for size in (SMALL, LARGE))
    assert large <= small


@pytest.mark.parametrize("way", ["table", "address"])
@pytest.mark.parametrize("order", ["oldest first", "newest first"])
def test_freeing_spare_command_buffers_that_all_retain_much(work_of, way, order):
    def scenario(app, size, measured):
        table = Table(app, size)
        garbage = [table.reached_by(way, slot) for slot in range(size)]
        spares = [app.record(table.dispatch) for _ in range(size)]
        for each in garbage:
            app.destroy_buffer(*each)
        assert len(app.state.graph.retained) == 2 * size
        with measured():
            for each in spares if order == "oldest first" else reversed(spares):
                free(app, each)
        assert not app.state.graph.retained

    # An object with an address moves between the records, a logarithmic number of times.
    assert_no_growth(*(work_of(scenario, size) for size in (SMALL, LARGE)), by=1.7)


def test_replacing_retained_descriptors_whose_buffers_share_their_memory(work_of):
    def scenario(app, size, measured):
        table, fresh = Table(app, size), app.buffer()[0]
        buffers = [app.bare_buffer() for _ in range(size)]
        memory = app.memory(vk.VkMemoryRequirements(256 * size, 0, 1))
        for slot, buffer in enumerate(buffers):
            vk.vkBindBufferMemory(app.device, buffer, memory, 256 * slot)
            table.write(slot, buffer)
        app.record(table.dispatch)
        for buffer in buffers:
            vk.vkDestroyBuffer(app.device, buffer, None)
        vk.vkFreeMemory(app.device, memory, None)
        with measured():
            for slot in range(size):
                table.write(slot, fresh)
        assert not app.state.graph.retained

    assert_no_growth(*(work_of(scenario, size) for size in (SMALL, LARGE)))


def test_submitting_a_large_command_buffer_again(work_of):
    def scenario(app, size, measured):
        buffers = [app.buffer()[0] for _ in range(size)]
        commands = app.record(lambda c: [app.filling(each)(c) for each in buffers], once=False)
        app.submit(commands)
        with measured():
            for _ in range(5):
                vulkan.vkQueueWaitIdle(app.queue)
                app.submit(commands)

    assert_no_growth(*(work_of(scenario, size) for size in (SMALL, LARGE)))


def test_allocating_from_a_pool_that_is_full_of_freed_sets(work_of, intercept, spy):
    frees_seen = [None]

    def fails_until_a_set_is_freed(*_):
        if frees_seen[0] is not None and len(spy.destroyed) == frees_seen[0]:
            return OUT_OF_POOL_MEMORY
        return None

    intercept("vkAllocateDescriptorSets", fails_until_a_set_is_freed)

    def scenario(app, size, measured):
        kernel, buffer = Kernel(app, sets=2 * size), app.buffer()[0]
        for _ in range(size):
            descriptors = kernel.allocate(buffer)
            app.send_gated(
                app.record(lambda commands, each=descriptors: kernel.dispatch(commands, each))
            )
            app.due += 1
            kernel.free(descriptors)
        kernel.allocate()
        with measured():
            for app.due in range(1, 11):  # Each real wait lets one more dispatch run.
                frees_seen[0] = len(spy.destroyed)
                kernel.allocate()
        frees_seen[0], app.due = None, size

    assert_no_growth(*(work_of(scenario, size) for size in (SMALL, LARGE)))


@pytest.mark.parametrize("way", ["table", "address"])
def test_one_submit_of_many_reusable_command_buffers_that_all_retain_much(work_of, way):
    def scenario(app, size, measured):
        table = Table(app, size)
        garbage = [table.reached_by(way, slot) for slot in range(size)]
        recorded = [app.record(table.dispatch, once=False) for _ in range(size)]
        for each in garbage:
            app.destroy_buffer(*each)
        with measured():
            vk.vkQueueSubmit(app.queue, 1, [vk.VkSubmitInfo(pCommandBuffers=recorded)], None)

    small, large = (work_of(scenario, size)["vkQueueSubmit"] / size for size in (SMALL, LARGE))
    assert large <= 1.25 * small


def test_binding_each_of_many_sets_after_the_buffer_that_they_shared_is_replaced(work_of):
    def scenario(app, size, measured):
        kernel, old, new = Kernel(app, sets=size), app.buffer(), app.buffer()[0]
        sets = [kernel.allocate(old[0]) for _ in range(size)]
        app.record(lambda commands: kernel.dispatch(commands, sets[-1]))
        app.destroy_buffer(*old)
        commands = app.begin(app.pool)
        with measured():
            for each in sets[:20]:
                kernel.update(each, new)
                kernel.dispatch(commands, each)

    small, large = (work_of(scenario, size) for size in (SMALL + 20, LARGE))
    assert_no_growth(small, large)


def test_copying_from_and_binding_a_set_in_which_much_is_retained(work_of):
    def scenario(app, size, measured):
        kernel = Kernel(app, sets=2, bindings=1 + size)
        source, target = kernel.allocate(app.buffer()[0]), kernel.allocate()
        garbage = [app.buffer() for _ in range(size)]
        for binding, each in enumerate(garbage, 1):
            kernel.update(source, each[0], binding)
        app.record(lambda commands: kernel.dispatch(commands, source))
        for each in garbage:
            app.destroy_buffer(*each)
        copy = vk.VkCopyDescriptorSet(srcSet=source, dstSet=target, descriptorCount=1)
        with measured():
            vk.vkUpdateDescriptorSets(app.device, 0, None, 1, [copy])
            app.record(lambda commands: kernel.dispatch(commands, source))

    assert_no_growth(*(work_of(scenario, size) for size in (SMALL, LARGE)))
