"""Deferred callbacks, and calls back into the reclaimer at awkward moments."""

import _thread
import functools
import gc
import signal
import threading
import weakref

import pytest

from reclaim import NOW, AlreadyRetiredError

from rig import PATIENCE, PythonAllocator, in_thread, outcome
from support import address, needs_allocator_calls


def test_callbacks_and_handles_of_one_point_go_in_the_order_of_their_retirement(rig):
    point, order, expected = rig.reclaimer.timeline().at(1), [], []
    rig.spy.before("vkDestroyBuffer", lambda call: order.append(call.handles[0]))
    for number, buffer in enumerate(rig.buffers(600)):
        rig.reclaimer.retire(buffer, point)
        expected.append(address(buffer))
        if number % 7 == 0 and not 100 < number < 450:
            rig.reclaimer.defer(lambda n=number: order.append(n), point)
            expected.append(number)
    rig.settle()
    assert order == []
    point.timeline.signal(1)
    rig.reclaimer.drain_sync(PATIENCE)
    assert order == expected


def test_an_uncollected_callback_holds_back_only_its_own_point(make_rig):
    rig, threads = make_rig(), []
    timeline, (behind, late, next_point, now) = rig.reclaimer.timeline(), rig.buffers(4)
    for after in (timeline.at(1), NOW):
        rig.reclaimer.defer(lambda: threads.append(threading.get_ident()), after)
    rig.reclaimer.retire(behind, timeline.at(1))
    timeline.signal(2)
    rig.reclaimer.retire(late, timeline.at(1))
    rig.reclaimer.retire(next_point, timeline.at(2))
    rig.reclaimer.retire(now, NOW)
    rig.spy.wait_for(lambda: rig.spy.count(next_point) and rig.spy.count(now))
    assert (len(rig.spy.destroyed), threads) == (2, [])
    assert (rig.gone(behind, late), threads) == ([behind, late], [threading.get_ident()] * 2)


def test_a_callback_waits_for_the_destroy_that_is_running_ahead_of_it(make_rig):
    rig, ran = make_rig(), []
    point, (entered, proceed) = rig.reclaimer.timeline().at(1), rig.block("vkDestroyBuffer")
    rig.reclaimer.retire(rig.gpu.create_buffer(), point)
    rig.reclaimer.defer(lambda: ran.append(True), point)
    point.timeline.signal(1)
    assert entered.wait(PATIENCE)
    assert (rig.reclaimer.collect(), ran) == (0, [])
    proceed.set()
    rig.reclaimer.drain_sync(PATIENCE)
    assert ran == [True]


@pytest.mark.parametrize("call", ["collect", "drain_sync", "close"])
def test_callbacks_that_raise_stop_no_other_and_reach_the_caller(rig, call):
    ran, point = [], rig.reclaimer.timeline().at(0)
    for callback in (lambda: 1 / 0, lambda: ran.append(True), lambda: [].pop()):
        rig.reclaimer.defer(callback, point)
    with pytest.RaisesGroup(ZeroDivisionError, IndexError):
        getattr(rig.reclaimer, call)()
    assert (ran, rig.reclaimer.statistics().pending) == ([True], 0)


def test_an_interrupt_in_a_callback_comes_straight_out_and_loses_nothing(rig):
    def interrupt():
        raise KeyboardInterrupt

    ran = []
    rig.reclaimer.defer(interrupt, NOW)
    rig.reclaimer.defer(lambda: ran.append(True), NOW)
    with pytest.raises(KeyboardInterrupt):
        rig.reclaimer.collect()
    assert (rig.reclaimer.collect(), ran) == (1, [True])


def test_a_callback_may_retire_defer_and_collect_but_not_wait_for_itself(rig):
    [buffer], ran = rig.buffers(1), []

    def callback():
        rig.reclaimer.retire(buffer, NOW)
        rig.reclaimer.defer(lambda: ran.append("inner"), NOW)
        ran.append(rig.reclaimer.collect())
        for wait in (rig.reclaimer.drain_sync, rig.reclaimer.close):
            with pytest.raises(RuntimeError, match="callback"):
                wait()

    rig.reclaimer.defer(callback, NOW)
    assert (rig.gone(buffer), ran) == ([buffer], [0, "inner"])


def test_a_callback_that_defers_itself_runs_once_per_collect(rig):
    runs = []

    def again():
        runs.append(True)
        if len(runs) < 3:
            rig.reclaimer.defer(again, NOW)

    rig.reclaimer.defer(again, NOW)
    assert [rig.reclaimer.collect() for _ in range(4)] == [1, 1, 1, 0]


def test_a_callback_is_let_go_once_it_has_run(rig):
    def callback():
        pass

    watch = weakref.ref(callback)
    rig.reclaimer.defer(callback, NOW)
    del callback
    rig.reclaimer.drain_sync(PATIENCE)
    rig.spy.wait_for(lambda: watch() is None)


def test_finalizers_retire_at_any_moment_on_any_thread(rig):
    queue = rig.reclaimer.queue(rig.gpu.queue)

    class Garbage:
        def __init__(self, buffer, tracked):
            self.cycle, self.buffer = self, buffer
            rig.reclaimer.track(tracked, owner=self)

        def __del__(self):
            rig.reclaimer.retire(self.buffer, [queue.last, NOW])

    def churn():
        for _ in range(100):
            Garbage(*rig.buffers(2))
            queue.submit([])
            rig.reclaimer.collect()
            rig.reclaimer.statistics()
            rig.reclaimer.explain()

    thresholds = gc.get_threshold()
    gc.set_threshold(1)
    try:
        for thread in [in_thread(churn) for _ in range(3)]:
            outcome(thread)
    finally:
        gc.set_threshold(*thresholds)
    gc.collect()
    rig.reclaimer.drain_sync(PATIENCE)
    assert len(rig.spy.destroyed) == len(set(rig.spy.destroyed)) == 600


def test_a_signal_handler_retires_while_the_main_thread_drains(rig):
    timeline, (stalled, buffer) = rig.reclaimer.timeline(), rig.buffers(2)

    def handler(*_):
        rig.reclaimer.retire(buffer, NOW)
        rig.gpu.signal(timeline.semaphore, 1)

    rig.reclaimer.retire(stalled, timeline.at(1))
    rig.reclaimer.defer(lambda: in_thread(signal.raise_signal, signal.SIGTERM), NOW)
    previous = signal.signal(signal.SIGTERM, handler)
    try:
        rig.reclaimer.drain_sync(PATIENCE)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert set(rig.gone(stalled, buffer)) == {stalled, buffer}


@needs_allocator_calls
def test_a_python_free_retires_on_a_waiter_while_another_thread_closes(make_rig):
    rig, entered = make_rig(), threading.Event()
    [follower] = rig.buffers(1)

    def on_free():
        if not entered.is_set():
            entered.set()
            rig.spy.wait_for(lambda: rig.reclaimer._engine.closing)
            rig.reclaimer.retire(follower, NOW)

    allocator = PythonAllocator(on_free)
    [buffer] = rig.buffers(1, allocator.callbacks)
    rig.reclaimer.retire(buffer, NOW, allocator=allocator.callbacks)
    assert entered.wait(PATIENCE)
    rig.reclaimer.close()
    assert (rig.spy.destroyed, allocator.native.blocks) == ([address(buffer), address(follower)], 0)


def test_a_ctrl_c_that_is_waiting_costs_no_callback(rig):
    ran = []
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        # Native code, so that the signal is still waiting when it returns.
        rig.reclaimer.defer(_thread.interrupt_main, NOW)
        rig.reclaimer.defer(lambda: ran.append(True), NOW)
        with pytest.raises(KeyboardInterrupt):
            rig.reclaimer.drain_sync(PATIENCE)
    finally:
        signal.signal(signal.SIGINT, previous)
    rig.reclaimer.drain_sync(PATIENCE)
    assert ran == [True]


def test_a_signal_that_arrives_in_the_last_callback_is_handled_outside_it(rig):
    previous = signal.signal(signal.SIGINT, lambda *_: rig.reclaimer.close())
    try:
        rig.reclaimer.defer(_thread.interrupt_main, rig.reclaimer.host_timeline().at(0))
        while not rig.reclaimer.closed:
            rig.reclaimer.collect()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert rig.reclaimer.statistics().abandoned == 0


@pytest.mark.parametrize("retired_first", [False, True])
def test_a_callback_after_a_resource_waits_for_the_commands_that_hold_it(rig, retired_first):
    timeline, (commands, buffer), seen = rig.reclaimer.timeline(), rig.tracked(2), []
    handle = buffer.handle
    commands.hold(buffer)
    if retired_first:
        buffer.retire()
    rig.reclaimer.defer(lambda: seen.append(rig.spy.count(handle)), buffer)
    if not retired_first:
        buffer.clear_holds()
        buffer.retire()
    rig.reclaimer.drain_sync(PATIENCE)
    commands.retire(timeline.at(1))
    rig.settle()
    assert seen == []
    timeline.signal(1)
    rig.reclaimer.drain_sync(PATIENCE)
    assert seen == [1]


@pytest.mark.parametrize("last", range(3))
def test_a_callback_waits_for_each_resource_and_point_in_its_after(rig, last):
    timeline, (first, second, gone), seen = rig.reclaimer.timeline(), rig.tracked(3), []
    gone.retire()
    rig.settle()
    after = iter([first, timeline.at(1), second, gone, first, NOW])
    rig.reclaimer.defer(lambda: seen.append(True), after)
    steps = [first.retire, second.retire, lambda: timeline.signal(1)]
    for step in (*steps[:last], *steps[last + 1 :], steps[last]):
        rig.settle()
        assert seen == []
        step()
    rig.reclaimer.drain_sync(PATIENCE)
    assert seen == [True]


@pytest.mark.parametrize("awaited", ["pool", "child"])
def test_a_callback_after_a_pool_or_its_child_runs_after_the_pools_destroy(rig, awaited):
    pool, seen = rig.reclaimer.track(rig.command_pool()), []
    child = rig.reclaimer.track(rig.command_buffers(pool.handle, 1)[0], pool=pool)
    pool.hold(child)
    resource = pool if awaited == "pool" else child
    rig.reclaimer.defer(lambda: seen.append(len(rig.calls("vkDestroyCommandPool"))), resource)
    pool.retire()
    rig.reclaimer.drain_sync(PATIENCE)
    assert seen == [1]


def test_close_runs_a_callback_after_the_live_object_that_it_waits_for(rig):
    [buffer], seen = rig.tracked(1), []
    rig.reclaimer.defer(lambda: seen.append(buffer.destroyed), buffer)
    rig.reclaimer.close()
    assert seen == [True]


def test_a_callback_never_waits_for_an_object_that_is_not_ours_to_destroy(rig, make_rig):
    (awaited, detached), [foreign], seen = rig.tracked(2), make_rig().tracked(1), []
    rig.reclaimer.defer(lambda: seen.append("awaited"), awaited)
    with pytest.raises(ValueError, match="callback waits for the destroy"):
        awaited.detach()
    rig.reclaimer.retire(detached.detach(), NOW)
    with pytest.raises(AlreadyRetiredError, match="detached"):
        rig.reclaimer.defer(lambda: seen.append("detached"), [awaited, detached])
    with pytest.raises(ValueError, match="another reclaimer"):
        rig.reclaimer.defer(lambda: seen.append("foreign"), foreign)
    awaited.retire()
    rig.reclaimer.drain_sync(PATIENCE)
    assert seen == ["awaited"]


def test_an_async_callback_is_refused_in_each_of_its_forms(rig):
    class Job:
        async def free(self, *_):
            pass

    for callback in (Job.free, Job().free, functools.partial(Job().free, 1)):
        with pytest.raises(TypeError, match="is async"):
            rig.reclaimer.defer(callback, NOW)


def test_a_drain_skips_a_callback_after_a_child_that_was_left_to_a_held_pool(rig):
    pool, [holder], seen = rig.reclaimer.track(rig.command_pool()), rig.tracked(1), []
    child = rig.reclaimer.track(rig.command_buffers(pool.handle, 1)[0], pool=pool)
    holder.hold(pool)
    pool.retire()
    rig.settle()
    rig.reclaimer.defer(lambda: seen.append(pool.destroyed), child)
    rig.reclaimer.drain_sync(PATIENCE)
    assert seen == []
    holder.retire()
    rig.reclaimer.drain_sync(PATIENCE)
    assert seen == [True]
