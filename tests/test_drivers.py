"""The driver with several queues does what the tests on it rely on."""

import contextlib
import signal

import pytest
import vulkan as vk

import drivers
from rig import PATIENCE, in_thread, outcome, run_program
from support import address, take_messages

NANOSECONDS = PATIENCE * 10**9
EVERYTHING = vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
INTERNALLY_SYNCHRONIZED = 0x4


@pytest.fixture(params=["queues", "mock"])
def gpu(request, make_multi_queue_gpu):
    return make_multi_queue_gpu(request.param, validation=request.param == "queues")


def submit(gpu, queue, **fields):
    """Returns the fence."""
    vk.vkQueueSubmit(queue.handle, 1, vk.VkSubmitInfo(**fields), None)
    return gpu._fence_behind(queue.handle)


def is_signalled(gpu, fence, timeout=0):
    return vk.lib.vkWaitForFences(gpu.device, 1, [fence], True, timeout) == vk.VK_SUCCESS


def test_there_are_five_queues_in_three_families(gpu):
    assert [each.family for each in gpu.queues] == [0, 0, 1, 1, 2]
    assert [family.flags & 0b111 for family in gpu.families] == [0b111, 0b110, 0b100]


@pytest.mark.parametrize("way", ["gate_queue", "gate_in_driver"])
def test_a_held_queue_delays_no_other(gpu, way):
    for gated in gpu.queues:
        earlier = submit(gpu, gated)
        gate = getattr(gpu, way)(gated.handle)
        fences = [submit(gpu, queue) for queue in gpu.queues]
        for queue, fence in zip(gpu.queues, fences, strict=True):
            assert queue is gated or is_signalled(gpu, fence, NANOSECONDS)
        assert is_signalled(gpu, earlier, NANOSECONDS)
        late = fences[gpu.queues.index(gated)]
        assert not is_signalled(gpu, late)
        gate.open()
        assert is_signalled(gpu, late, NANOSECONDS)


def test_a_binary_semaphore_makes_one_queue_wait_for_another(gpu):
    first, second, third = gpu.queues[::2]
    semaphore = vk.vkCreateSemaphore(gpu.device, vk.VkSemaphoreCreateInfo(), None)
    gate = gpu.gate_in_driver(first.handle)
    submit(gpu, first, pSignalSemaphores=[semaphore])
    waiting = submit(gpu, second, pWaitSemaphores=[semaphore], pWaitDstStageMask=[EVERYTHING])
    assert is_signalled(gpu, submit(gpu, third), NANOSECONDS)
    assert not is_signalled(gpu, waiting)
    gate.open()
    assert is_signalled(gpu, waiting, NANOSECONDS)
    vk.vkDestroySemaphore(gpu.device, semaphore, None)


def test_a_slow_queue_is_overtaken(multi_queue_gpu):
    gpu = multi_queue_gpu
    slow, quick = gpu.queues[:2]
    drivers.slow(slow.handle, 0.1)
    backlog = [submit(gpu, slow) for _ in range(500)]  # About 50 s, unless it is sped up again.
    assert is_signalled(gpu, submit(gpu, quick), NANOSECONDS)
    assert not is_signalled(gpu, backlog[-1])
    drivers.slow(slow.handle, 0)
    assert is_signalled(gpu, backlog[-1], NANOSECONDS)


def test_the_layer_sees_an_early_reset_on_a_held_queue(multi_queue_gpu):
    gpu = multi_queue_gpu
    transfer = gpu.queues[-1]
    info = vk.VkCommandPoolCreateInfo(queueFamilyIndex=transfer.family)
    pool = vk.vkCreateCommandPool(gpu.device, info, None)
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
    [commands] = vk.vkAllocateCommandBuffers(gpu.device, info)
    vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
    vk.vkEndCommandBuffer(commands)
    gate = gpu.gate_in_driver(transfer.handle)
    fence = submit(gpu, transfer, pCommandBuffers=[commands])
    vk.vkResetCommandPool(gpu.device, pool, 0)  # As wrong as a destroy, and harmless while empty.
    assert take_messages(gpu, "VUID-vkResetCommandPool-commandPool-00040")
    gate.open()
    assert is_signalled(gpu, fence, NANOSECONDS)
    vk.vkDestroyCommandPool(gpu.device, pool, None)


class Plain:
    """A device with the two queues of family 0, and without the layer.

    The layer takes a queue's binds and submits to complete in order, and may not know the flag.
    """

    def __init__(self, driver, physical_device, cleanup, flags):
        self.driver, self.cleanup = driver, cleanup
        self.can_bind = vk.vkGetPhysicalDeviceFeatures(physical_device).sparseBinding
        info = vk.VkDeviceCreateInfo(
            pNext=vk.VkPhysicalDeviceTimelineSemaphoreFeatures(timelineSemaphore=True),
            pQueueCreateInfos=[
                vk.VkDeviceQueueCreateInfo(flags=each, pQueuePriorities=[1.0] * flags.count(each))
                for each in dict.fromkeys(flags)
            ],
            pEnabledFeatures=vk.VkPhysicalDeviceFeatures(sparseBinding=self.can_bind),
        )
        self.device = vk.vkCreateDevice(physical_device, info, None)
        cleanup.callback(vk.vkDestroyDevice, self.device, None)
        self.queue = self.get_queue(flags[0], 0)
        self.openers, self.threads = [], []

    def finish(self):
        for open_it in self.openers:
            open_it()
        for future in self.threads:
            outcome(future)
        vk.vkDeviceWaitIdle(self.device)

    def get_queue(self, flags, index):
        info = vk.VkDeviceQueueInfo2(flags=flags, queueIndex=index)
        return vk.vkGetDeviceQueue2(self.device, info)

    def create(self, kind, info):
        handle = getattr(vk, f"vkCreate{kind}")(self.device, info, None)
        self.cleanup.callback(getattr(vk, f"vkDestroy{kind}"), self.device, handle, None)
        return handle

    def timeline(self):
        kind = vk.VkSemaphoreTypeCreateInfo(semaphoreType=vk.VK_SEMAPHORE_TYPE_TIMELINE)
        return self.create("Semaphore", vk.VkSemaphoreCreateInfo(pNext=kind))

    def counter(self, timeline):
        value = vk.ffi.new("uint64_t *")
        vk.lib.vkGetSemaphoreCounterValue(self.device, timeline, value)
        return value[0]

    def gate(self, line, queue=None):
        gate = drivers.DriverGate(queue or self.queue, self.driver, binds=line == "binds")
        self.openers.append(gate.open)
        return gate

    def give(self, line, *batches, queue=None):
        """Returns the fence."""
        fence = self.create("Fence", vk.VkFenceCreateInfo())
        command = vk.vkQueueBindSparse if line == "binds" else vk.vkQueueSubmit
        command(queue or self.queue, len(batches), list(batches) or None, fence)
        return fence

    def begin_idle_wait(self, scope):
        """Returns a future, once its thread is blocked in the driver."""
        if scope == "queue":
            self.threads.append(in_thread(vk.vkQueueWaitIdle, self.queue))
        else:
            self.threads.append(in_thread(vk.vkDeviceWaitIdle, self.device))
        assert drivers.has_idle_wait(self.queue, PATIENCE, self.driver)
        return self.threads[-1]


@pytest.fixture(params=["queues", "mock"])
def make_plain(request, make_multi_queue_gpu):
    physical_device = make_multi_queue_gpu(request.param, validation=False).physical_device
    made = []

    def make(flags=(0, 0)):
        made.append(Plain(request.param, physical_device, cleanup, flags))
        return made[-1]

    with contextlib.ExitStack() as cleanup:
        yield make
        for plain in made:
            plain.finish()


@pytest.fixture
def plain(make_plain):
    return make_plain()


def batch(line, waits=None, signals=None, **fields):
    """`waits` and `signals` map semaphores to values."""
    waits, signals = waits or {}, signals or {}
    fields |= {
        "pNext": vk.VkTimelineSemaphoreSubmitInfo(
            pWaitSemaphoreValues=list(waits.values()) or None,
            pSignalSemaphoreValues=list(signals.values()) or None,
        ),
        "pWaitSemaphores": list(waits) or None,
        "pSignalSemaphores": list(signals) or None,
    }
    if line == "binds":
        return vk.VkBindSparseInfo(**fields)
    return vk.VkSubmitInfo(pWaitDstStageMask=[EVERYTHING] * len(waits) or None, **fields)


each_line = pytest.mark.parametrize("line", ["binds", "submits"])
each_scope = pytest.mark.parametrize("scope", ["queue", "device"])
OTHER = {"binds": "submits", "submits": "binds"}


@each_line
@pytest.mark.parametrize("batch_count", [0, 1, 3])
def test_a_hold_of_binds_or_submits_leaves_the_other_free(plain, line, batch_count):
    earlier = plain.give(line, batch(line))
    gate = plain.gate(line)
    gated = plain.give(line, *[batch(line)] * batch_count)
    free = plain.give(OTHER[line], *[batch(OTHER[line])] * batch_count)
    assert is_signalled(plain, free, NANOSECONDS)
    assert is_signalled(plain, earlier, NANOSECONDS)
    assert not is_signalled(plain, gated)
    gate.open()
    assert is_signalled(plain, gated, NANOSECONDS)


@each_line
@pytest.mark.parametrize("kind", ["binary", "timeline"])
def test_a_semaphore_orders_binds_and_submits(plain, line, kind):
    binary = plain.create("Semaphore", vk.VkSemaphoreCreateInfo())
    link = {binary if kind == "binary" else plain.timeline(): 1}
    gate = plain.gate(line)
    plain.give(line, batch(line, signals=link))
    waiting = plain.give(OTHER[line], batch(OTHER[line], waits=link))
    elsewhere = plain.give(OTHER[line], queue=plain.get_queue(0, 1))
    assert is_signalled(plain, elsewhere, NANOSECONDS)
    assert not is_signalled(plain, waiting)
    gate.open()
    assert is_signalled(plain, waiting, NANOSECONDS)


def test_each_batch_of_a_bind_has_its_own_timeline_values(plain):
    bound, submitted = plain.timeline(), plain.timeline()
    first = batch("binds", signals={bound: 3})
    second = batch("binds", waits={submitted: 2}, signals={bound: 7})
    fence = plain.give("binds", first, second)
    between = plain.give("submits", batch("submits", waits={bound: 3}, signals={submitted: 1}))
    assert is_signalled(plain, between, NANOSECONDS)
    assert (plain.counter(bound), is_signalled(plain, fence)) == (3, False)
    plain.give("submits", batch("submits", signals={submitted: 2}))
    assert is_signalled(plain, fence, NANOSECONDS)
    assert plain.counter(bound) == 7


def test_a_bind_of_memory_is_held_and_then_signals(plain):
    if not plain.can_bind:
        pytest.skip("needs the sparseBinding feature")
    info = vk.VkBufferCreateInfo(flags=vk.VK_BUFFER_CREATE_SPARSE_BINDING_BIT, size=2**16, usage=3)
    buffer, bound = plain.create("Buffer", info), plain.timeline()
    size = vk.vkGetBufferMemoryRequirements(plain.device, buffer).size
    memory = vk.vkAllocateMemory(plain.device, vk.VkMemoryAllocateInfo(allocationSize=size), None)
    plain.cleanup.callback(vk.vkFreeMemory, plain.device, memory, None)
    pages = [vk.VkSparseMemoryBind(size=size, memory=memory)]
    binds = [vk.VkSparseBufferMemoryBindInfo(buffer=buffer, pBinds=pages)]
    gate = plain.gate("binds")
    fence = plain.give("binds", batch("binds", signals={bound: 5}, pBufferBinds=binds))
    assert is_signalled(plain, plain.give("submits"), NANOSECONDS)
    assert plain.counter(bound) == 0
    gate.open()
    assert is_signalled(plain, fence, NANOSECONDS)
    assert plain.counter(bound) == 5


@each_line
@each_scope
def test_an_idle_wait_covers_binds_and_submits(plain, line, scope):
    gate = plain.gate(line)
    fence = plain.give(line, batch(line))
    assert not drivers.has_idle_wait(plain.queue, 0, plain.driver)
    waiting = plain.begin_idle_wait(scope)
    gate.open()
    outcome(waiting)
    assert is_signalled(plain, fence)
    assert not drivers.has_idle_wait(plain.queue, 0, plain.driver)


@pytest.mark.parametrize(
    ("line", "role"), [("bind", "fence"), ("bind", "wait"), ("submit", "signal")]
)
def test_destroying_what_held_work_names_aborts(use_driver, monkeypatch, line, role):
    use_driver("queues")
    monkeypatch.setattr("rig.preferred_device", lambda: 0)
    done = run_program(f"""
        import resource, vulkan as vk
        sys.path.insert(0, {str(drivers.SOURCES.parent)!r})
        import drivers
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        gpu = HeadlessDevice(validation=False)
        fence = vk.vkCreateFence(gpu.device, vk.VkFenceCreateInfo(), None)
        semaphore = vk.vkCreateSemaphore(gpu.device, vk.VkSemaphoreCreateInfo(), None)
        drivers.DriverGate(gpu.queue, binds={line == "bind"})
        if {role == "wait"}:
            vk.vkQueueSubmit(gpu.queue, 1, vk.VkSubmitInfo(pSignalSemaphores=[semaphore]), None)
            vk.vkQueueSubmit(gpu.queue, 0, None, fence)
            vk.vkWaitForFences(gpu.device, 1, [fence], True, {NANOSECONDS})
            info = vk.VkBindSparseInfo(pWaitSemaphores=[semaphore])
            vk.vkQueueBindSparse(gpu.queue, 1, info, None)
        elif {role == "signal"}:
            vk.vkQueueSubmit(gpu.queue, 1, vk.VkSubmitInfo(pSignalSemaphores=[semaphore]), None)
        else:
            vk.vkQueueBindSparse(gpu.queue, 0, None, fence)
        vk.vkDestroyFence(gpu.device, fence, None)
        vk.vkDestroySemaphore(gpu.device, semaphore, None)
        os._exit(0)
    """)
    assert done.returncode == -signal.SIGABRT, done.stderr
    assert f"test driver: the {'fence' if role == 'fence' else 'semaphore'} 0x" in done.stderr
    assert f"is destroyed before a {line} that names it ran" in done.stderr


def test_a_queue_is_found_only_by_the_flags_it_was_created_with(make_plain):
    flagged = make_plain([INTERNALLY_SYNCHRONIZED] * 2)
    queues = [flagged.get_queue(INTERNALLY_SYNCHRONIZED, index) for index in range(2)]
    assert len({0, *map(address, queues)}) == 3
    assert not flagged.get_queue(0, 0)
    mixed = make_plain([INTERNALLY_SYNCHRONIZED, 0])
    assert len({0, address(mixed.queue), address(mixed.get_queue(0, 0))}) == 3
    assert vk.vkGetDeviceQueue(mixed.device, 0, 0) == mixed.get_queue(0, 0)


@each_scope
def test_an_internally_synchronized_queue_takes_a_submit_during_an_idle_wait(make_plain, scope):
    plain = make_plain([INTERNALLY_SYNCHRONIZED] * 2)
    gate = plain.gate("binds")
    waiting = plain.begin_idle_wait(scope)
    assert is_signalled(plain, outcome(in_thread(plain.give, "submits")), NANOSECONDS)
    assert not waiting.done()
    gate.open()
    outcome(waiting)


@each_scope
def test_an_idle_wait_leaves_out_what_is_submitted_after_it_began(make_plain, scope):
    plain = make_plain([INTERNALLY_SYNCHRONIZED] * 2)
    gate = plain.gate("submits")
    earlier = plain.give("submits")
    waiting = plain.begin_idle_wait(scope)
    later = []
    for queue in plain.queue, plain.get_queue(INTERNALLY_SYNCHRONIZED, 1):
        plain.gate("submits", queue)
        later.append(plain.give("submits", queue=queue))
    gate.open()
    outcome(waiting)
    assert [is_signalled(plain, fence) for fence in (earlier, *later)] == [True, False, False]
