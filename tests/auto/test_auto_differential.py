"""A valid program behaves as on the bare binding: the same results, exceptions and messages."""

import random

import pytest
import vulkan
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from leaning_programs import WAYS, GatedApp
from random_programs import STEPS, LeaningProgram, Program, SeveralQueuesProgram

from reclaim import auto

from support import WINE, false_alarms, require_host_import, without_false_alarms

HOST_MEMORY = ["VK_EXT_external_memory_host"]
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


def test_a_random_program_cannot_tell_that_its_idle_waits_are_skipped(
    spy, on_real_wait, sync_validation
):
    names, skipped = [*STEPS, *["record", "submit"] * 3, "rewrite_buffer"], 0
    for seed in range(12):
        pick = random.Random(seed)
        steps = [(pick.choice(names), *pick.randbytes(2)) for _ in range(90)]
        on_real_wait.clear()
        bare_log, bare_messages = LeaningProgram(vulkan, seed).run(OPENING + steps)
        auto.configure(get_device_proc_addr=spy.get_device_proc_addr, skip_idle_waits=True)
        try:
            program = LeaningProgram(auto, seed)
        finally:
            auto.configure()
        on_real_wait.append(program.open_gate)
        assert bare_messages == []
        log, messages = program.run(OPENING + steps)
        assert log == bare_log, seed
        assert without_false_alarms(messages) == []
        skipped += program.skipped
    assert skipped > 30


def test_a_random_program_on_several_queues_cannot_tell_the_difference(
    use_driver, spy, on_real_wait
):
    use_driver("queues")
    names = [*STEPS, *["record", "submit"] * 4, "create_buffer", "wait", "hand_over"]
    skipped = 0
    for seed in range(3):
        pick = random.Random(seed)
        steps = OPENING + [(pick.choice(names), *pick.randbytes(2)) for _ in range(300)]
        bare_log, bare_messages = SeveralQueuesProgram(vulkan, seed).run(steps)
        assert bare_messages == []
        for is_skipping in False, True:
            auto.configure(
                get_device_proc_addr=spy.get_device_proc_addr, skip_idle_waits=is_skipping
            )
            try:
                program = SeveralQueuesProgram(auto, seed, is_skipping=is_skipping)
            finally:
                auto.configure()
            on_real_wait[:] = [program.open_gate]
            log, messages = program.run(steps)
            assert log == bare_log, (seed, is_skipping)
            assert without_false_alarms(messages) == []
            skipped += program.skipped
    assert skipped > 15


def on_the_bare_binding(way, waits):
    """What the program observes, and the layer's messages."""
    app = GatedApp(vulkan, waits, extensions=HOST_MEMORY)
    app.refuses_mistakes = True
    try:
        if way == "reads_imported_host_memory":
            require_host_import(app.physical)
        seen = outcome(WAYS[way], app, vulkan)
        app.finish()
        return seen, app.messages.copy()  # The programs leave their objects to the device's end.
    finally:
        app.refuses_mistakes = False
        app.close()


@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_lean_on_an_idle_wait_holds_when_it_is_skipped_and_not_when_dropped(
    way, make_skipping, layer
):
    expected, messages = on_the_bare_binding(way, "real")
    assert messages == []
    assert "Error" not in repr(expected)
    app = make_skipping(extensions=HOST_MEMORY)
    assert WAYS[way](app, auto) == expected
    # Only a recent layer keeps each mistake from the driver. Wine hides its synchronization checks.
    if layer and not (false_alarms() or WINE):
        assert on_the_bare_binding(way, "dropped") != (expected, [])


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
