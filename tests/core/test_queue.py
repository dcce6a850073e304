"""Submits that get their own points."""

import pytest
import vulkan as vk

from reclaim import NOW, AlreadyRetiredError, Reclaimer, ReclaimError

from rig import OUT_OF_DEVICE_MEMORY, PATIENCE, handles_of, in_thread, outcome
from support import address

TOP = vk.VK_PIPELINE_STAGE_TOP_OF_PIPE_BIT


@pytest.fixture
def queue(rig):
    return rig.reclaimer.queue(rig.gpu.queue, name="compute")


def test_uses_last_until_the_submit_completes_which_waits_for_after(rig, queue):
    gate, [resource] = rig.reclaimer.timeline(), rig.tracked(1)
    buffer = resource.handle
    assert (queue.last.reached, rig.reclaimer.queue(rig.gpu.queue)) == (True, queue)
    done = queue.submit([], uses=[buffer], after=[gate.at(1), gate.at(2), NOW])
    resource.retire()
    gate.signal(1)
    assert (rig.gone(buffer), done.reached, queue.last) == ([], False, done)
    gate.signal(2)
    done.wait_sync(PATIENCE)
    assert rig.gone(buffer) == [buffer]


def test_a_queues_timeline_belongs_to_submit(queue):
    for call in (
        queue.timeline.next,
        lambda: queue.timeline.signal(1),
        lambda: queue.timeline.at(1),
    ):
        with pytest.raises(ValueError, match=r"compute.*submit"):
            call()
    assert queue.submit([]) == queue.timeline.at(1)


def test_binary_semaphores_and_a_tracked_fence_are_covered(rig, queue):
    gate = rig.reclaimer.timeline()
    semaphore, fence = (rig.reclaimer.track(h) for h in (rig.binary_semaphore(), rig.fence()))
    handles = handles_of([semaphore, fence])
    queue.submit([], signal=[semaphore])
    done = queue.submit([], after=gate.at(1), wait=[(semaphore, TOP)], fence=fence)
    rig.reclaimer.retire_many([semaphore, fence])
    assert rig.gone(*handles) == []
    # Only a later call's signal covers a fence.
    assert [bool(any(call.handles)) for call in rig.calls("vkQueueSubmit")] == [False, True, False]
    gate.signal(1)
    done.wait_sync(PATIENCE)
    assert rig.gone(*handles) == handles


def test_a_batch_for_another_device_of_a_group_is_refused(rig, queue):
    commands = [vk.ffi.cast("VkCommandBuffer", 8)]
    group = vk.VkDeviceGroupSubmitInfo(pCommandBufferDeviceMasks=[3])
    with pytest.raises(ValueError, match="other than the first of a device group"):
        queue.submit([], batches=(1, vk.VkSubmitInfo(pNext=group, pCommandBuffers=commands)))
    assert rig.calls("vkQueueSubmit") == []


@pytest.mark.parametrize("pointer_type", ["VkSubmitInfo *", "void *", "uintptr_t"])
def test_the_callers_own_batches_go_first_in_the_same_call(rig, queue, pointer_type):
    semaphore = rig.binary_semaphore()
    batch = vk.VkSubmitInfo(pSignalSemaphores=[semaphore])
    queue.submit([], batches=(1, vk.ffi.cast(pointer_type, vk.ffi.addressof(batch))))
    rig.reclaimer.retire(semaphore, queue.submit([], wait=[(semaphore, TOP)]))
    rig.reclaimer.drain_sync(PATIENCE)
    assert len(rig.calls("vkQueueSubmit")) == 2


def test_a_failed_submit_strands_nothing(rig, queue):
    gate, [resource] = rig.reclaimer.timeline(), rig.tracked(1)
    rig.spy.fail("vkQueueSubmit", OUT_OF_DEVICE_MEMORY)
    with pytest.raises(ReclaimError, match="DEVICE_MEMORY; nothing was submitted") as raised:
        queue.submit([], uses=[resource], after=gate.at(1))
    assert (raised.value.result, queue.last.value) == (OUT_OF_DEVICE_MEMORY, 0)
    rig.reclaimer.retire_many([resource, gate.semaphore])
    rig.reclaimer.drain_sync(PATIENCE)
    assert (resource.destroyed, queue.submit([]).value) == (True, 1)


def test_a_bad_submit_submits_nothing(rig, queue):
    (retired, live), [raw] = rig.tracked(2), rig.buffers(1)
    retired.retire(rig.reclaimer.timeline().at(1))
    for error, cause, options in [
        (AlreadyRetiredError, "submitted", {"uses": [live, retired]}),
        (ValueError, "tracked", {"uses": [live, raw]}),
        (ValueError, "no semaphore", {"after": rig.reclaimer.host_timeline().at(1)}),
        (ValueError, "VkFence", {"fence": live}),
        (ValueError, "binary", {"signal": [queue.timeline.semaphore]}),
        (ValueError, "binary", {"wait": [(queue.timeline.semaphore, TOP)]}),
        (TypeError, "pairs", {"wait": [raw]}),
        (TypeError, "iterable", {"uses": live}),
    ]:
        with pytest.raises(error, match=cause):
            queue.submit([], **options)
    rig.reclaimer.retire_many([live, raw], NOW)
    rig.settle()
    assert (rig.calls("vkQueueSubmit"), live.destroyed) == ([], True)


@pytest.mark.parametrize("released_by", ["retire", "clear_holds"])
def test_an_object_released_in_the_middle_of_a_submit_waits_for_it(rig, queue, released_by):
    gate, (holder, resource) = rig.reclaimer.timeline(), rig.tracked(2)
    buffer = resource.handle
    if released_by == "clear_holds":
        holder.hold(resource)
    entered, proceed = rig.block("vkQueueSubmit")
    used = resource if released_by == "retire" else holder
    submit = in_thread(queue.submit, [], uses=[used], after=gate.at(1))
    assert entered.wait(PATIENCE)
    resource.retire()
    holder.clear_holds()
    assert rig.gone(buffer) == []
    proceed.set()
    done = outcome(submit)
    assert rig.gone(buffer) == []
    gate.signal(1)
    done.wait_sync(PATIENCE)
    assert rig.gone(buffer) == [buffer]


def test_many_threads_submit_and_each_gets_its_own_value(rig, queue):
    def submit_and_retire():
        for resource in rig.tracked(25):
            yield queue.submit([], uses=[resource]).value
            resource.retire()

    threads = [in_thread(list, submit_and_retire()) for _ in range(8)]
    assert sorted(value for thread in threads for value in outcome(thread)) == [*range(1, 201)]
    rig.reclaimer.drain_sync(PATIENCE)
    assert len(set(rig.spy.destroyed)) == 200


@pytest.mark.parametrize("values", [(1, 2), (2, 1)], ids=["rising", "falling"])
def test_the_driver_is_told_to_wait_for_the_highest_point_of_a_timeline(gpu, spy, values):
    # That the GPU has not started early cannot be seen without timing, so read the submit itself.
    ffi, waits = vk.ffi, []
    resolve = ffi.cast("void *(*)(void *, char *)", spy.get_device_proc_addr)

    @ffi.callback("int(void *, uint32_t, VkSubmitInfo *, void *)")
    def submit(queue, count, batches, fence):
        timeline_info = ffi.cast("VkTimelineSemaphoreSubmitInfo *", batches.pNext)
        waits.extend(
            (address(batches.pWaitSemaphores[i]), timeline_info.pWaitSemaphoreValues[i])
            for i in range(batches.waitSemaphoreCount)
        )
        real = ffi.cast(ffi.typeof(submit), resolve(gpu.device, b"vkQueueSubmit"))
        return real(queue, count, batches, fence)

    @ffi.callback("void *(void *, char *)")
    def resolver(device, name):
        return submit if ffi.string(name) == b"vkQueueSubmit" else resolve(device, name)

    with Reclaimer(gpu.device, get_device_proc_addr=resolver) as reclaimer:
        gate = reclaimer.timeline()
        reclaimer.queue(gpu.queue).submit([], after=[gate.at(value) for value in values])
        gate.signal(2)
    assert waits == [(address(gate.semaphore), 2)]
