"""One call is interrupted by another wherever it can be, as a thread or a finalizer may do."""

import itertools
import os
import sys
import threading
from functools import partial

import pytest
import vulkan
from tutorial import SIZE, Kernel

from reclaim import AlreadyRetiredError, Config, Kind
from reclaim import auto as vk

from rig import in_thread, outcome
from support import address

FOLDER = os.path.dirname(vk.__file__)
OUR_DRIVER_CALLS = "vkGetSemaphoreCounterValue", "vkDestroyBuffer", "vkFreeMemory"


@pytest.fixture
def app(make_app):
    return make_app(config=Config(background=False))  # So that an early destroy shows at once.


@pytest.fixture
def interrupted(spy, intercept):
    """`interrupted(call, step, interruption)` runs both, and says whether `call` had that step.

    A step is a line of Python in `reclaim.auto`, or a call of the driver, where the compiled code
    lets other threads run. The fixture fails if no call was ever interrupted.
    """
    on_step, interruptions = {}, []

    def in_driver(*_):
        if step := on_step.get(threading.get_ident()):
            step(lambda interruption: outcome(in_thread(interruption)))

    for name in OUR_DRIVER_CALLS:
        spy.before(name, in_driver)
    for name in "vkAllocateMemory", "vkResetCommandBuffer":
        intercept(name, in_driver)

    def interrupted(call, chosen, interruption):
        steps = itertools.count()

        def step(run):
            if next(steps) == chosen:
                del on_step[threading.get_ident()]
                interruptions.append(run(interruption))

        def trace(frame, event, _):
            if not frame.f_code.co_filename.startswith(FOLDER):
                return None
            if event == "line":
                step(lambda interruption: interruption())
            return trace

        on_step[threading.get_ident()], previous = step, sys.gettrace()
        sys.settrace(trace)
        try:
            call()
        finally:
            sys.settrace(previous)
            was_interrupted = on_step.pop(threading.get_ident(), None) is None
        if not was_interrupted:
            interruption()
        return was_interrupted

    yield interrupted
    assert len(interruptions) >= 2


def test_a_destroy_may_meet_the_reset_of_a_command_buffer_that_used_the_object(app, interrupted):
    pool = app.command_pool()
    for step in itertools.count():
        (buffer, memory), commands = app.buffer(), app.begin(pool)
        vk.vkCmdFillBuffer(commands, buffer, 0, SIZE, 0)
        vk.vkEndCommandBuffer(commands)
        app.submit(commands)
        app.settle()
        destroy = partial(app.destroy_buffer, buffer, memory)
        more = interrupted(destroy, step, partial(vk.vkResetCommandBuffer, commands, 0))
        assert app.destroys(buffer, memory) == [1, 1]
        if not more:
            break


def test_a_second_destroy_is_caught_in_the_middle_of_a_creation(app, interrupted):
    def destroy_again(buffer):
        with pytest.raises(AlreadyRetiredError):
            vk.vkDestroyBuffer(app.device, buffer, None)

    app.gate_queue()  # Or the creation could be given the destroyed buffer's value.
    for step in itertools.count():
        buffer = app.bare_buffer()
        vk.vkDestroyBuffer(app.device, buffer, None)
        allocate = partial(app.memory, vk.VkMemoryRequirements(SIZE, 0, 1))
        if not interrupted(allocate, step, partial(destroy_again, buffer)):
            break
    assert len(app.state.live[Kind.DEVICE_MEMORY]) == step + 1


def test_a_set_that_is_let_go_during_its_pools_reset_is_not_freed_afterwards(app, interrupted):
    kernel, pool, (buffer, _) = Kernel(app, sets=2), app.command_pool(), app.buffer()
    reset_pool = partial(vk.vkResetDescriptorPool, app.device, kernel.pool, 0)
    for step in itertools.count():
        descriptors, commands = kernel.allocate(buffer), app.begin(pool)
        kernel.dispatch(commands, descriptors)
        kernel.free(descriptors)
        more = interrupted(partial(vk.vkResetCommandBuffer, commands, 0), step, reset_pool)
        later = kernel.allocate()
        before = len(app.spy.destroyed)
        kernel.free(later)
        assert app.spy.destroyed[before:] == [address(later)]
        assert address(descriptors) == address(later) or app.destroys(descriptors) == [0]
        if not more:
            break


def test_a_submit_in_the_middle_of_a_destroy_is_seen_by_the_next_destroy(app, interrupted):
    for step in itertools.count():
        first, second = app.bare_buffer(), app.bare_buffer()
        app.submit()
        vulkan.vkQueueWaitIdle(app.queue)  # So the destroy has a counter to read.
        destroy = partial(vk.vkDestroyBuffer, app.device, first, None)
        more = interrupted(destroy, step, app.gate_queue)
        vk.vkDestroyBuffer(app.device, second, None)
        assert app.destroys(second) == [0]
        app.settle()
        if not more:
            break
