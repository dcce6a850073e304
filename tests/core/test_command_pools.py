"""The pools behind `queue.commands()` are reused, stay few, and need no `collect`."""

import contextlib
import threading

import pytest
import vulkan as vk

from rig import PATIENCE, in_thread, outcome

MOST_IDLE = 16


def pools(rig):
    return len(rig.calls("vkCreateCommandPool")) - len(rig.calls("vkDestroyCommandPool"))


def run_job(queue):
    with queue.commands() as cmd:
        vk.vkCmdPipelineBarrier(cmd.handle, 1, 1, 0, 0, None, 0, None, 0, None)
        return cmd.submit()


def test_one_pool_serves_jobs_in_turn_however_many_threads_come_and_go(rig):
    queue = rig.queue()
    for _ in range(100):
        outcome(in_thread(run_job, queue)).wait_sync(PATIENCE)
        with queue.commands():
            pass
    assert len(rig.calls("vkCreateCommandPool")) == 1


def test_a_pool_is_reused_though_nobody_waited_for_its_work(make_rig):
    rig = make_rig(background=False)
    for _ in range(3):
        run_job(rig.queue())
        vk.vkQueueWaitIdle(rig.gpu.queue)
    assert pools(rig) == 1


def test_no_pool_is_reset_while_its_work_is_in_flight(either_rig):
    rig, gate = either_rig, either_rig.gate_queue()
    for _ in range(5):
        run_job(rig.queue())
    reset = [call.handles for call in rig.calls("vkResetCommandPool")]
    gate.open()
    assert len(set(reset)) == 5


@pytest.mark.parametrize("burst", [100, 1000])
def test_the_pools_of_a_burst_go_with_no_call_from_the_user(make_rig, burst):
    rig = make_rig()
    gate = rig.gate_queue()
    for _ in range(burst):
        run_job(rig.queue())
    most = pools(rig)
    gate.open()
    rig.spy.wait_for(lambda: pools(rig) == MOST_IDLE, PATIENCE)
    totals = rig.reclaimer.statistics()
    assert (most, totals.live, totals.pending, totals.destroyed) == (burst, 0, 0, 0)


def test_without_threads_a_collect_on_any_thread_frees_them(make_rig):
    rig = make_rig(background=False)
    gate = rig.gate_queue()
    for _ in range(50):
        outcome(in_thread(run_job, rig.queue()))
    gate.open()
    vk.vkQueueWaitIdle(rig.gpu.queue)
    rig.reclaimer.collect()
    assert pools(rig) == MOST_IDLE


def test_the_pools_of_many_discarded_blocks_are_freed_too(rig):
    with contextlib.ExitStack() as blocks:
        for _ in range(50):
            blocks.enter_context(rig.queue().commands())
    rig.settle()
    assert pools(rig) == MOST_IDLE


def test_threads_record_at_once_with_no_lock_of_their_own(either_rig):
    rig, all_inside = either_rig, threading.Barrier(8)

    def work(queue):
        for _ in range(25):
            event = rig.reclaimer.create(vk.vkCreateEvent, vk.VkEventCreateInfo())
            with event, queue.commands() as cmd:
                all_inside.wait(PATIENCE)
                vk.vkCmdSetEvent(cmd.handle, event.handle, vk.VK_PIPELINE_STAGE_TRANSFER_BIT)
                cmd.submit()

    for future in [in_thread(work, rig.queue()) for _ in range(8)]:
        outcome(future)
    rig.reclaimer.drain_sync(PATIENCE)
    assert len(rig.calls("vkDestroyEvent")) == rig.queue().last.value == 200
