"""`skip_idle_waits` on several queues: work keeps the order that the waits would have given it."""

import pytest
import vulkan
from leaning_programs import EVERYTHING
from tutorial import FIVE_QUEUES

from reclaim import auto as vk

import drivers
from rig import PATIENCE, in_thread, outcome

SEVENS = 7, 7, 7, 7


@pytest.fixture
def app(use_driver, make_skipping):
    use_driver("queues")
    return make_skipping(families=FIVE_QUEUES)


@pytest.fixture
def gate(app, on_real_wait):
    """`gate(index)` blocks that queue, with no semaphore, until the test or a real wait ends it."""
    gates = []

    def gate(index):
        gates.append(drivers.DriverGate(app.queues[index]))
        return gates[-1]

    def open_all():
        for each in gates:
            each.open()

    on_real_wait.append(open_all)
    yield gate
    open_all()


def record(app, index, write):
    commands = app.begin(app.command_pool(app.families[index]))
    write(commands)
    vk.vkEndCommandBuffer(commands)
    return commands


def submit(app, index, write, **semaphores):
    """Returns a fence."""
    info = vk.VkSubmitInfo(pCommandBuffers=[record(app, index, write)], **semaphores)
    vk.vkQueueSubmit(app.queues[index], 1, info, fence := app.fence())
    return fence


def copying(app, source, target):
    return lambda commands: app.copy(commands, source, target)


def is_signalled(app, fence, seconds=0):
    """On the bare binding, so that asking performs no deferred wait."""
    return vulkan.lib.vkWaitForFences(app.device, 1, [fence], True, seconds * 10**9) == 0


@pytest.mark.parametrize("through", ["auto", "the reclaimer"])
def test_a_submit_to_another_queue_performs_the_deferred_wait(app, gate, through):
    (source, _), (target, memory) = app.buffer(), app.buffer()
    gate(0)
    filled = submit(app, 0, app.filling(source))
    app.wait_idle()
    submit(app, 0, lambda _: None)
    assert not is_signalled(app, filled)
    if through == "auto":
        app.wait(submit(app, 4, copying(app, source, target)))
    else:
        queue = vk.reclaimer_of(app.device).queue(app.queues[4])
        queue.submit([record(app, 4, copying(app, source, target))]).wait_sync(PATIENCE)
    assert app.read(memory) == SEVENS


def test_a_wait_for_one_queue_does_not_wait_for_another(app, gate, on_real_wait):
    gate(2)
    unawaited = submit(app, 2, app.filling(app.buffer()[0]))
    first_gate = gate(0)
    submit(app, 0, app.filling(app.buffer()[0]))
    app.wait_idle()
    on_real_wait[:] = [first_gate.open]
    assert is_signalled(app, submit(app, 4, app.filling(app.buffer()[0])), PATIENCE)
    assert not is_signalled(app, unawaited)


@pytest.mark.parametrize("next_queue", [0, 4, 2])
def test_after_a_device_wait_any_submit_waits_for_the_other_queues(app, gate, next_queue):
    fences = []
    for index in 0, 4:
        gate(index)
        fences.append(submit(app, index, app.filling(app.buffer()[0])))
    app.wait_idle(device=True)
    assert not any(is_signalled(app, fence) for fence in fences)
    submit(app, next_queue, lambda _: None)
    assert app.state.deferred_waits.deferred_queues() == []
    assert all(is_signalled(app, fence, PATIENCE) for fence in fences)


@pytest.mark.parametrize("blocked", [0, 2])
def test_a_wait_is_real_if_any_queue_waits_for_a_signal(app, gate, on_real_wait, blocked):
    semaphore, waits = app.timeline(), []
    gate(0)
    submit(app, 0, lambda _: None)
    app.send(wait=[(semaphore, 1)], queue=app.queues[blocked])
    on_real_wait.append(lambda: waits or waits.append(app.signal(semaphore, 1, vulkan)))
    app.wait_idle()
    if not (was_real := bool(waits)):
        on_real_wait[-1]()
    assert was_real


def test_work_of_another_queue_that_the_wait_covered_by_a_semaphore_is_waited_for(app, gate):
    (buffer, memory), semaphore = app.buffer(), app.semaphore()
    gate(4)
    filled = submit(app, 4, app.filling(buffer), pSignalSemaphores=[semaphore])
    submit(app, 0, lambda _: None, pWaitSemaphores=[semaphore], pWaitDstStageMask=[EVERYTHING])
    app.wait_idle()
    assert not is_signalled(app, filled)
    assert app.read(memory) == SEVENS


@pytest.mark.parametrize("second_queue", [0, 2])
def test_another_threads_signal_starts_a_chain_that_an_idle_wait_blocks_on(app, second_queue):
    """Later work signals higher values of the same timeline, which cannot meet the first wait."""
    semaphore = app.timeline()
    app.send(wait=[(semaphore, 1)], signal=[(semaphore, 2)])
    app.send(wait=[(semaphore, 2)], signal=[(semaphore, 3)], queue=app.queues[second_queue])

    def signal():
        assert drivers.has_idle_wait(app.queue, PATIENCE)
        try:
            outcome(in_thread(app.signal, semaphore, 1))
        except TimeoutError:
            app.signal(semaphore, 1, vulkan)
            raise

    signalling = in_thread(signal)
    app.wait_idle(device=True)
    outcome(signalling)
    assert vulkan.vkGetSemaphoreCounterValue(app.device, semaphore) == 3
