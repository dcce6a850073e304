"""A valid program behaves as on the bare binding: the same results, exceptions and messages."""

import pytest
import vulkan
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from random_programs import STEPS, Program

from reclaim import auto

PICK = st.integers(0, 255)
OPENING = [("create_buffer", 1, 0), ("create_buffer", 4, 1), ("allocate_set", 1, 2)]
# A buffer that only an unused binding names is destroyed behind other work, and its set is bound.
LATE_DESTROY = [
    ("submit", 0, 0), ("destroy_buffer", 1, 0), ("record", 1, 0), ("wait", 0, 0), ("submit", 0, 0)
]  # fmt: skip


@settings(
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.differing_executors],
)
@given(st.lists(st.tuples(st.sampled_from(STEPS), PICK, PICK), min_size=30, max_size=90), PICK)
@example(LATE_DESTROY, 0)
def test_a_random_valid_program_cannot_tell_the_difference(steps, seed):
    bare_log, bare_messages = Program(vulkan, seed).run(OPENING + steps)
    log, messages = Program(auto, seed).run(OPENING + steps)
    assert bare_messages == []
    assert (log, messages) == (bare_log, bare_messages)


def outcome(function, *args):
    try:
        return function(*args)
    except Exception as error:
        return type(error), str(error)


@pytest.mark.parametrize("through_lib", [False, True])
def test_arguments_that_the_binding_refuses_give_its_own_errors(app, through_lib):
    commands, buffer, null = app.begin(app.command_pool()), app.bare_buffer(), vulkan.ffi.NULL
    wrong = [
        ("vkDestroyBuffer", app.device, app.fence(), null),
        ("vkDestroyBuffer", app.device, object(), null),
        ("vkDestroyBuffer", app.device, buffer),
        ("vkDestroyBuffer", app.device, buffer, null, null),
        ("vkCreateBuffer", app.device, [vulkan.VkFenceCreateInfo()], null, null),
        ("vkCmdFillBuffer", commands, buffer, -1, 4, 0),
        ("vkCmdFillBuffer", commands, buffer, 0, 4, 2**32),
        ("vkCmdFillBuffer", commands, buffer, None, 4, 0),
        ("vkCmdFillBuffer", commands, buffer, 0, 4.0, 0),
        ("vkCmdBindVertexBuffers", commands, 0, -1, [buffer], [0]),
        ("vkCmdBindVertexBuffers", commands, 0, 1, [buffer], iter([0])),
        ("vkQueueSubmit", app.queue, 1, b"text", null),
        ("vkQueueSubmit", app.queue, "1", null, null),
    ]
    for name, *args in wrong:
        ours, bare = (getattr(each.lib if through_lib else each, name) for each in (auto, vulkan))
        expected = outcome(bare, *args)
        assert isinstance(expected, tuple), name
        assert outcome(ours, *args) == expected
    assert app.destroys(buffer) == [0]


@pytest.mark.parametrize("code", [-1, -3, -13, -1000069000, 1000297000, -123456])
def test_any_result_code_gives_what_the_binding_makes_of_it(app, spy, intercept, code):
    intercept("vkCreateEvent", lambda *_: code)
    intercept("vkQueueSubmit", lambda *_: code)
    spy.fail("vkQueueSubmit", code, times=None)
    info, out = vulkan.VkEventCreateInfo(), vulkan.ffi.new("VkEvent *")
    for name, *args in (
        ("vkCreateEvent", app.device, [info], vulkan.ffi.NULL, out),
        ("vkQueueSubmit", app.queue, 0, vulkan.ffi.NULL, vulkan.ffi.NULL),
    ):
        assert outcome(getattr(auto, name), *args) == outcome(getattr(vulkan, name), *args)
        assert getattr(auto.lib, name)(*args) == code
