"""Our own faults, threads and locks do not show, and each object has one owner."""

import gc
import threading

import pytest
import vulkan
from tutorial import FIVE_QUEUES, SIZE, Kernel

from reclaim import NOW, Config, CountingAllocator, Kind, Reclaimer
from reclaim import auto as vk

import drivers
from rig import PATIENCE, in_thread, outcome
from support import address

INFO = vk.VkBufferCreateInfo(size=SIZE, usage=3)
INTERNALLY_SYNCHRONIZED = 4


@pytest.mark.parametrize("wait", ["fence", "idle", "unseen"])
def test_a_failure_of_our_counter_reads_never_comes_out(make_app, spy, intercept, logs, wait):
    app = make_app(config=Config(background=False))
    kernel, pool, work, fence = Kernel(app), app.command_pool(), app.buffer(), app.fence()
    descriptors, commands = kernel.allocate(work[0]), app.begin(pool)
    kernel.dispatch(commands, descriptors)
    vk.vkEndCommandBuffer(commands)
    for name in "vkGetSemaphoreCounterValue", "vkWaitSemaphores":
        spy.fail(name, vk.VK_ERROR_OUT_OF_HOST_MEMORY, times=None)
    app.submit(commands, fence)
    if wait == "fence":
        app.wait(fence)
    else:
        (vk if wait == "idle" else vulkan).vkQueueWaitIdle(app.queue)
    vk.vkResetCommandPool(app.device, pool, 0)
    kernel.free(descriptors)
    vk.vkResetDescriptorPool(app.device, kernel.pool, 0)
    app.destroy_buffer(*work)
    results = [vk.VK_ERROR_OUT_OF_DEVICE_MEMORY, None]
    intercept("vkAllocateMemory", lambda *_: results.pop(0) if results else None)
    try:
        app.buffer()
    except vk.VkErrorOutOfDeviceMemory:  # As on the bare binding, if there was no garbage to free.
        assert wait != "unseen"
    app.close()
    assert app.destroys(kernel.pipeline) == [1]


def test_a_finalizer_inside_a_waiters_destroy_makes_no_pool_call(app, spy):
    pool, has_freed = app.command_pool(), threading.Event()
    commands = app.begin(pool)

    def finalize(_call):
        vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
        has_freed.set()

    spy.before("vkDestroyBuffer", finalize)
    app.gate_queue()
    vk.vkDestroyBuffer(app.device, app.bare_buffer(), None)
    app.open_gate()
    assert has_freed.wait(PATIENCE)
    assert app.count(commands) == 0
    app.settle()
    app.begin(pool)
    assert address(commands) in spy.destroyed


def on_monitor_thread(app, finalize):
    """Have the collector run `finalize` there."""
    monitor, has_run = app.reclaimer._runtime.monitor, threading.Event()

    class Owner:
        def __del__(self):
            finalize()
            has_run.set()

    def check():
        del monitor.check
        owner = Owner()
        owner.cycle = owner
        del owner
        gc.collect()

    monitor.check = check
    app.reclaimer.defer(lambda: None, NOW)  # Wakes the monitor.
    assert has_run.wait(PATIENCE)


def test_a_finalizer_on_the_monitor_thread_leaves_pools_and_allocators_alone(app, intercept):
    kernel, pool, allocator, threads = Kernel(app, 2), app.command_pool(), CountingAllocator(), []
    descriptors, freed, reset = kernel.allocate(), app.begin(pool), app.begin(pool)
    buffer = app.bare_buffer(allocator)
    vk.vkEndCommandBuffer(reset)
    intercept("vkResetCommandBuffer", lambda *_: threads.append(threading.get_ident()))

    def finalize():
        kernel.free(descriptors)
        vk.vkFreeCommandBuffers(app.device, pool, 1, [freed])
        vk.vkResetCommandBuffer(reset, 0)
        vk.vkDestroyBuffer(app.device, buffer, allocator)

    on_monitor_thread(app, finalize)
    assert (app.spy.destroyed, threads) == ([], [])
    vk.vkBeginCommandBuffer(reset, vk.VkCommandBufferBeginInfo())
    kernel.allocate(), app.begin(pool), app.bare_buffer(allocator)
    assert app.spy.destroyed == [*map(address, (descriptors, freed, buffer))]


@pytest.mark.parametrize("layer", ["no layer"], indirect=True)  # It does not know the flag.
@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("whole_device", [False, True])
def test_another_thread_may_submit_during_the_idle_wait_of_an_internally_synchronized_queue(
    use_driver, make_app, spy, skips, whole_device
):
    use_driver("queues")
    app = make_app(families=FIVE_QUEUES)
    vk.configure(get_device_proc_addr=spy.get_device_proc_addr, skip_idle_waits=skips)
    request = vk.VkDeviceQueueCreateInfo(flags=INTERNALLY_SYNCHRONIZED, pQueuePriorities=[1.0])
    device = vk.vkCreateDevice(
        app.physical, vk.VkDeviceCreateInfo(pQueueCreateInfos=[request]), None
    )
    queue = vk.vkGetDeviceQueue2(device, vk.VkDeviceQueueInfo2(flags=INTERNALLY_SYNCHRONIZED))
    first = drivers.DriverGate(queue)
    vk.vkQueueSubmit(queue, 1, [vk.VkSubmitInfo()], None)
    waiting = in_thread(
        vk.vkDeviceWaitIdle if whole_device else vk.vkQueueWaitIdle,
        device if whole_device else queue,
    )
    try:
        assert drivers.has_idle_wait(queue, PATIENCE)
        second = drivers.DriverGate(queue)
        outcome(in_thread(vk.vkQueueSubmit, queue, 1, [vk.VkSubmitInfo()], None))
    finally:
        first.open()
    outcome(waiting)
    buffer = vk.vkCreateBuffer(device, INFO, None)
    vk.vkDestroyBuffer(device, buffer, None)
    went_early = address(buffer) in spy.destroyed  # The wait did not cover the later submit.
    second.open()
    vk.vkDestroyDevice(device, None)
    assert not went_early


@pytest.mark.parametrize("how", ["directly", "wrapper", "wrapper on a thread", "track", "second"])
@pytest.mark.parametrize("ending", ["retire", "vkDestroyBuffer", "close"])
def test_an_object_that_a_reclaimer_takes_is_destroyed_once(app, how, ending):
    reclaimer = app.reclaimer
    if how == "second":
        reclaimer = Reclaimer(app.device, get_device_proc_addr=app.spy.get_device_proc_addr)
    makers = {
        "wrapper": lambda *args: vk.vkCreateBuffer(*args),
        "wrapper on a thread": lambda *args: outcome(in_thread(vk.vkCreateBuffer, *args)),
    }
    if how == "track":
        made = reclaimer.track(app.bare_buffer())
    else:
        made = reclaimer.create(makers.get(how, vk.vkCreateBuffer), INFO)
    handle = made.handle
    assert app.state.live[Kind.BUFFER] == {}
    if ending == "retire" or how == "second":
        made.retire(NOW)
    elif ending == "vkDestroyBuffer":
        vk.vkDestroyBuffer(app.device, handle, None)
    if how == "second":
        reclaimer.close(device_idle=True)
    app.close()
    assert app.destroys(handle) == [1]


def test_a_wrapper_keeps_what_it_makes_on_the_way_and_may_allocate_from_a_pool(app):
    pool, others = app.command_pool(), []

    def allocate(device, info):
        others.append(app.bare_buffer())
        return vk.vkAllocateCommandBuffers(device, info)

    info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
    made = app.reclaimer.create(allocate, info)
    handle = made.handle
    made.retire(NOW)
    app.reclaimer.drain_sync(PATIENCE)
    app.close()
    assert app.destroys(handle, *others) == [1, 1]


@pytest.mark.parametrize("through", ["a set", "a pipeline"])
def test_an_immutable_sampler_is_followed_through_layouts_that_have_gone(app, through, layer):
    if layer and through == "a pipeline":
        pytest.skip("a recent layer wants maintenance4 for a pipeline whose layout has gone")
    kernel, stage = Kernel(app), vk.VK_SHADER_STAGE_COMPUTE_BIT
    sampler = vk.vkCreateSampler(app.device, vk.VkSamplerCreateInfo(), None)
    binding = vk.VkDescriptorSetLayoutBinding(0, 0, 1, stage, [sampler])
    info = vk.VkDescriptorSetLayoutCreateInfo(pBindings=[binding])
    set_layouts = [vk.vkCreateDescriptorSetLayout(app.device, info, None) for _ in range(2)]
    info = vk.VkPipelineLayoutCreateInfo(pSetLayouts=[kernel.set_layout, set_layouts[0]])
    layout = vk.vkCreatePipelineLayout(app.device, info, None)
    info = vk.VkDescriptorPoolCreateInfo(maxSets=1, pPoolSizes=[vk.VkDescriptorPoolSize(0, 1)])
    pool = vk.vkCreateDescriptorPool(app.device, info, None)
    info = vk.VkDescriptorSetAllocateInfo(descriptorPool=pool, pSetLayouts=set_layouts[1:])
    (descriptors,) = vk.vkAllocateDescriptorSets(app.device, info)
    info = vk.VkComputePipelineCreateInfo(stage=kernel.stage, layout=layout)
    (pipeline,) = vk.vkCreateComputePipelines(app.device, None, 1, [info], None)
    for each in set_layouts:
        vk.vkDestroyDescriptorSetLayout(app.device, each, None)
    commands = app.begin(app.command_pool())
    if through == "a set":
        vk.vkCmdBindDescriptorSets(commands, 1, layout, 1, 1, [descriptors], 0, None)
    else:
        vk.vkDestroyPipelineLayout(app.device, layout, None)
        vk.vkCmdBindPipeline(commands, 1, pipeline)
    node = app.state.live[Kind.SAMPLER][address(sampler)]
    assert app.destroys(*set_layouts) == [1, 1]
    vk.vkDestroySampler(app.device, sampler, None)
    assert app.destroys(sampler) == [0]
    vk.vkResetCommandBuffer(commands, 0)
    assert (app.destroys(sampler), node.users) == ([1], {})


def test_a_layout_that_has_gone_leaves_the_graph_with_its_last_user(app):
    kernel = Kernel(app)
    node = app.state.live[Kind.DESCRIPTOR_SET_LAYOUT][address(kernel.set_layout)]
    vk.vkDestroyPipelineLayout(app.device, kernel.layout, None)
    assert len(node.users) == 1
    vk.vkDestroyPipeline(app.device, kernel.pipeline, None)
    assert node.users == {}


@pytest.mark.parametrize("struct", ["VK_STRUCTURE_TYPE_IMPORT_MEMORY_WIN32_HANDLE_INFO_KHR", 999])
def test_any_unknown_struct_makes_memory_external_for_both_rules(make_skipping, intercept, struct):
    app = make_skipping()

    def without_the_chain(device, info, *rest):
        plain = vk.ffi.new("VkMemoryAllocateInfo *", info[0])
        plain.pNext = vk.ffi.NULL
        return intercept.real("vkAllocateMemory")(device, plain, *rest)

    intercept("vkAllocateMemory", without_the_chain)
    chained = vk.ffi.new("VkBaseInStructure *", [getattr(vk, str(struct), struct)])
    buffer = app.bare_buffer()
    used, unused = (app.memory(vk.VkMemoryRequirements(4096, 0, 1), chained) for _ in range(2))
    vk.vkBindBufferMemory(app.device, buffer, used, 0)
    app.send_gated(app.record(app.filling(buffer)))
    vk.vkFreeMemory(app.device, unused, None)
    assert app.state.engine.destroyed == 1
    app.wait_idle()
    assert app.real_waits == 1


def test_what_a_reclaimer_has_taken_and_destroyed_leaves_the_graph(app):
    memory = app.memory(vk.VkMemoryRequirements(4096, 0, 1))
    for _ in range(400):
        made = app.reclaimer.create(vk.vkCreateBuffer, INFO)
        vk.vkBindBufferMemory(app.device, made.handle, memory, 0)
        made.retire(NOW)
        app.reclaimer.drain_sync(PATIENCE)
    assert len(app.state.live[Kind.DEVICE_MEMORY][address(memory)].users) < 100


@pytest.mark.parametrize("layer", ["no layer"], indirect=True)
def test_secondaries_that_execute_each_other_do_not_keep_their_own_pool(app, intercept):
    intercept("vkCmdExecuteCommands", lambda *_: False)  # Few drivers allow the nesting.
    pool, inner = app.command_pool(), None
    for _ in range(3):
        outer = app.begin(pool, secondary=True)
        if inner:
            vk.vkCmdExecuteCommands(outer, 1, [inner])
        vk.vkEndCommandBuffer(inner := outer)
    vk.vkDestroyCommandPool(app.device, pool, None)
    assert app.destroys(pool) == [1]
