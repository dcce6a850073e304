"""What threads share without a GIL. With one, these tests pass more easily."""

import sysconfig
import threading

import pytest
import vulkan as vk

import reclaim
from reclaim import NOW, Kind

from rig import PATIENCE, in_thread, outcome, run_program

THREADS = 4


def together(work):
    """The results of `work(number)` on several threads that start at once."""
    start = threading.Barrier(THREADS)

    def run(number):
        start.wait(PATIENCE)
        return work(number)

    return [outcome(each) for each in [in_thread(run, number) for number in range(THREADS)]]


@pytest.fixture
def gpu(make_gpu):
    return make_gpu(validation=False)  # The layer's own lock would take the threads in turn.


@pytest.fixture
def reclaimer(gpu):
    with reclaim.Reclaimer(gpu.device) as reclaimer:
        yield reclaimer


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="this Python has a GIL")
def test_the_gil_stays_off():
    result = run_program("import reclaim.auto, reclaim.cli; print(sys._is_gil_enabled())")
    assert (result.stdout, result.stderr) == ("False\n", "")


def test_no_two_threads_get_the_same_next_value(reclaimer):
    timeline = reclaimer.host_timeline()
    values = together(lambda _: [timeline.next().value for _ in range(20_000)])
    assert sorted(value for each in values for value in each) == list(range(1, 80_001))


def test_threads_that_pass_different_kinds_do_not_mix_them_up(gpu, reclaimer):
    makers = [
        (Kind.EVENT, lambda: vk.vkCreateEvent(gpu.device, vk.VkEventCreateInfo(), None)),
        (Kind.BUFFER, gpu.create_buffer),
    ]

    def track_again_and_again(number):
        kind, make = makers[number % 2]
        handle, found = make(), set()
        for _ in range(20_000):
            resource = reclaimer.track(handle)
            found.add(resource.kind)
            resource.detach()
        reclaimer.retire(handle, NOW)
        return found == {kind}

    assert together(track_again_and_again) == [True] * THREADS


def test_timelines_may_die_while_other_threads_look_them_up(gpu, reclaimer):
    semaphore = reclaimer.track(gpu.create_timeline_semaphore())

    def look_up(number):
        names = set()
        for _ in range(3000):
            if number:
                names.add(reclaimer.timeline(semaphore, name="shared").name)
            else:
                names.update(each.name for each in reclaimer.statistics().timelines)
        return names

    assert set().union(*together(look_up)) == {"shared"}


def test_each_object_goes_with_its_own_allocator(gpu, reclaimer):
    def retire_with_own(_):
        allocator = reclaim.CountingAllocator()
        for number in range(3000):
            buffer = gpu.create_buffer(allocator=allocator)
            if number % 2:
                reclaimer.retire(buffer, NOW, allocator=allocator)
            else:
                reclaimer.track(buffer, allocator=allocator).retire()
        reclaimer.drain_sync(PATIENCE)
        return allocator

    for allocator in together(retire_with_own):
        assert (allocator.blocks, allocator.frees) == (0, allocator.allocations)


def test_threads_share_the_tables_of_auto():
    result = run_program(
        """
        import concurrent.futures
        from reclaim import auto as vk

        instance = vk.vkCreateInstance(vk.VkInstanceCreateInfo(), None)
        queues = vk.VkDeviceQueueCreateInfo(pQueuePriorities=[1.0])
        physical = vk.vkEnumeratePhysicalDevices(instance)[0]
        info = vk.VkDeviceCreateInfo(pQueueCreateInfos=[queues])
        device = vk.vkCreateDevice(physical, info, None)
        queue, reclaimer = vk.vkGetDeviceQueue(device, 0, 0), vk.reclaimer_of(device)
        shared = vk.vkCreateEvent(device, vk.VkEventCreateInfo(), None)

        def work(_):
            pool = vk.vkCreateCommandPool(device, vk.VkCommandPoolCreateInfo(), None)
            one = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
            for _ in range(300):
                event = vk.vkCreateEvent(device, vk.VkEventCreateInfo(), None)
                commands = vk.vkAllocateCommandBuffers(device, one)[0]
                vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo(flags=1))
                for each in (event, shared):
                    vk.vkCmdSetEvent(commands, each, 0x10000)
                vk.vkEndCommandBuffer(commands)
                vk.vkDestroyEvent(device, event, None)
                reclaimer.explain()
                vk.vkQueueSubmit(queue, 1, [vk.VkSubmitInfo(pCommandBuffers=[commands])], None)
                vk.vkFreeCommandBuffers(device, pool, 1, [commands])
            vk.vkDestroyCommandPool(device, pool, None)

        with concurrent.futures.ThreadPoolExecutor(4) as threads:
            list(threads.map(work, range(4)))
        vk.vkDestroyEvent(device, shared, None)
        vk.vkDestroyDevice(device, None)
        vk.vkDestroyInstance(instance, None)
        gpu.close()
        totals = reclaimer.statistics()
        print(totals.kinds[reclaim.Kind.EVENT].destroyed, totals.pending, totals.live)
        """
    )
    assert (result.stdout, result.stderr) == ("1201 0 0\n", "")
