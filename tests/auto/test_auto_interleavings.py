"""One call is interrupted by another at each of its lines, as a thread or a finalizer may do."""

import itertools
import os
import sys
from functools import partial

import pytest
from tutorial import SIZE, Kernel

from reclaim import AlreadyRetiredError, Config
from reclaim import auto as vk

from support import address

FOLDER = os.path.dirname(vk.__file__)


def interrupted(call, line, interruption):
    """Run both, and say whether `call` had that many lines in `reclaim.auto`."""
    lines = itertools.count()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(FOLDER):
            return None
        if event == "line" and next(lines) == line:
            interruption()
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    finally:
        sys.settrace(previous)
    if next(lines) > line:
        return True
    interruption()
    return False


def test_a_destroy_may_meet_the_reset_of_a_command_buffer_that_used_the_object(app):
    pool = app.command_pool()
    for line in itertools.count():
        (buffer, memory), commands = app.buffer(), app.begin(pool)
        vk.vkCmdFillBuffer(commands, buffer, 0, SIZE, 0)
        vk.vkEndCommandBuffer(commands)
        app.submit(commands)
        app.settle()
        destroy = partial(app.destroy_buffer, buffer, memory)
        more = interrupted(destroy, line, partial(vk.vkResetCommandBuffer, commands, 0))
        assert app.destroys(buffer, memory) == [1, 1]
        if not more:
            break


def test_a_second_destroy_is_caught_in_the_middle_of_a_creation(app):
    def destroy_again(buffer):
        with pytest.raises(AlreadyRetiredError):
            vk.vkDestroyBuffer(app.device, buffer, None)

    app.hold_queue()  # Or the creation could be given the destroyed buffer's value.
    for line in itertools.count():
        buffer = app.bare_buffer()
        vk.vkDestroyBuffer(app.device, buffer, None)
        if not interrupted(app.bare_buffer, line, partial(destroy_again, buffer)):
            break


def test_a_set_that_is_let_go_during_its_pools_reset_is_not_freed_afterwards(app):
    kernel, pool, (buffer, _) = Kernel(app, sets=2), app.command_pool(), app.buffer()
    reset_pool = partial(vk.vkResetDescriptorPool, app.device, kernel.pool, 0)
    for line in itertools.count():
        descriptors, commands = kernel.allocate(buffer), app.begin(pool)
        kernel.dispatch(commands, descriptors)
        kernel.free(descriptors)
        more = interrupted(partial(vk.vkResetCommandBuffer, commands, 0), line, reset_pool)
        later = kernel.allocate()
        before = len(app.spy.destroyed)
        kernel.free(later)
        assert app.spy.destroyed[before:] == [address(later)]
        assert address(descriptors) == address(later) or app.destroys(descriptors) == [0]
        if not more:
            break


def test_a_submit_in_the_middle_of_a_destroy_is_seen_by_the_next_destroy(make_app):
    app = make_app(config=Config(background=False))  # So an early destroy shows at once.
    for line in itertools.count():
        first, second = app.bare_buffer(), app.bare_buffer()
        destroy = partial(vk.vkDestroyBuffer, app.device, first, None)
        more = interrupted(destroy, line, app.hold_queue)
        vk.vkDestroyBuffer(app.device, second, None)
        assert app.destroys(second) == [0]
        app.settle()
        if not more:
            break
