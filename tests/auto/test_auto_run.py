"""`reclaim run` starts and ends a program as `python` does, and then prints its summary."""

import re
import signal
import textwrap

import pytest

RUN = "-m", "reclaim", "run"
EMPTY_SUMMARY = (
    "reclaim: 0 destroys had to wait for the GPU\n"
    "reclaim: 0 idle waits, 0.000 s\n"
    "reclaim: 0 objects leaked\n"
)
INTROSPECTION = """
import atexit, pickle, sys
class Thing: pass
print(sys.argv, sys.path[0], __name__, __file__, __package__, __spec__ and __spec__.name)
print(sorted(globals()), input())
atexit.register(lambda: print(len(pickle.dumps(Thing())), sys.argv[0]))
def fail():
    raise LookupError("on purpose")
fail()
"""


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(textwrap.dedent(text))
        return path

    return write


def line_of(path, mark):
    lines = path.read_text().splitlines()
    return f"{path}:{next(i for i, line in enumerate(lines, 1) if line.endswith(mark))}"


@pytest.mark.parametrize("target", [["game/__main__.py"], ["-m", "game"], ["game"]])
def test_arguments_main_module_traceback_and_status_are_pythons(target, python, write):
    write("game/__main__.py", INTROSPECTION)
    arguments = *target, "--help", "-m", "--", "--config", "a b", ""
    plain = python(*arguments, input="typed")
    result = python(*RUN, *arguments, input="typed")
    assert "LookupError: on purpose" in plain.stderr
    assert (result.returncode, result.stdout) == (plain.returncode, plain.stdout)
    assert result.stderr == plain.stderr + EMPTY_SUMMARY


@pytest.mark.parametrize(
    ("source", "status"),
    [
        ("raise SystemExit(7)", 7),
        ("raise SystemExit('goodbye')", 1),
        ("raise KeyboardInterrupt", -signal.SIGINT),
        ("def (", 1),
    ],
)
def test_each_way_of_ending_keeps_its_status_and_message(source, status, python, write):
    write("app.py", source)
    result = python(*RUN, "app.py")
    assert (result.returncode, result.stderr) == (status, python("app.py").stderr + EMPTY_SUMMARY)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([], "name a program"), (["absent.py"], "absent.py"), (["-m", "absent"], "named absent")],
)
def test_a_missing_program_is_named_without_a_traceback(arguments, cause, python):
    result = python(*RUN, *arguments)
    assert result.returncode != 0
    assert cause in result.stderr.splitlines()[0]


def test_the_summary_gives_waits_idle_waits_and_leaks_with_their_lines(python, write):
    write("settings.toml", "stall_after = 77")
    program = write(
        "app.py",
        """
        from vulkan import *
        import reclaim.auto, tutorial

        app = tutorial.App(version=(1, 2))
        assert reclaim.auto.reclaimer_of(app.device).config.stall_after == 77
        timeline = VkSemaphoreTypeCreateInfo(semaphoreType=VK_SEMAPHORE_TYPE_TIMELINE)
        gate = vkCreateSemaphore(app.device, VkSemaphoreCreateInfo(pNext=timeline), None)  # leak
        values = VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[1])
        pool, (buffer, memory) = app.command_pool(), app.buffer()
        commands = app.begin(pool)
        vkCmdFillBuffer(commands, buffer, 0, 4, 0)
        vkEndCommandBuffer(commands)
        vkDestroyBuffer(app.device, buffer, None)  # early
        info = VkSubmitInfo(
            pNext=values, pWaitSemaphores=[gate], pWaitDstStageMask=[1], pCommandBuffers=[commands]
        )
        vkQueueSubmit(app.queue, 1, info, None)
        for _ in range(3):
            vkDestroyBuffer(app.device, app.bare_buffer(), None)  # wait
        vkSignalSemaphore(app.device, VkSemaphoreSignalInfo(semaphore=gate, value=1))
        vkDeviceWaitIdle(app.device)  # idle
        vkDestroyCommandPool(app.device, pool, None)
        vkFreeMemory(app.device, memory, None)
        app.close()
        """,
    )
    result = python(*RUN, "--config", "settings.toml", "app.py")
    assert (result.returncode, result.stdout) == (0, ""), result.stderr
    assert re.sub(r"\d+\.\d{3} s", "T s", result.stderr).splitlines() == [
        "reclaim: 3 destroys had to wait for the GPU",
        f"  3 VkBuffer destroyed at {line_of(program, '# wait')}",
        "reclaim: 1 destroy came before the submit",
        f"  1 VkBuffer destroyed at {line_of(program, '# early')}",
        "reclaim: 1 idle wait, T s",
        f"  1 vkDeviceWaitIdle called at {line_of(program, '# idle')}, T s",
        "reclaim: 1 object leaked",
        f"  1 VkSemaphore created at {line_of(program, '# leak')}",
    ]


def test_a_program_that_exits_with_work_stalled_keeps_its_status(python, write):
    write(
        "app.py",
        """
        import os, sys
        from vulkan import *
        import tutorial

        app = tutorial.App(version=(1, 2))
        timeline = VkSemaphoreTypeCreateInfo(semaphoreType=VK_SEMAPHORE_TYPE_TIMELINE)
        gate = vkCreateSemaphore(app.device, VkSemaphoreCreateInfo(pNext=timeline), None)
        values = VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[1])
        info = VkSubmitInfo(pNext=values, pWaitSemaphores=[gate], pWaitDstStageMask=[1])
        vkQueueSubmit(app.queue, 1, info, None)
        vkDestroyBuffer(app.device, app.bare_buffer(), None)
        sys.exit(9)
        """,
    )
    result = python(*RUN, "app.py")
    assert (result.returncode, result.stdout) == (9, "")
    assert "2 objects leaked" in result.stderr
    assert "1 VkDevice created at" in result.stderr


@pytest.mark.parametrize("ending", ["keep = Owner()", "atexit.register(clean_up)"])
def test_clean_up_at_exit_is_no_leak(ending, python, write):
    write(
        "app.py",
        f"""
        import atexit, tutorial

        def clean_up():
            app.submit()
            app.destroy_buffer(*buffer)
            app.close()
            print("cleaned")

        class Owner:
            def __del__(self):
                clean_up()

        {ending}
        app = tutorial.App()
        buffer = app.buffer()
        """,
    )
    result = python("-W", "error", *RUN, "app.py")
    assert (result.returncode, result.stdout) == (0, "cleaned\n"), result.stderr
    assert result.stderr.startswith("reclaim:")
    assert result.stderr.endswith("reclaim: 0 objects leaked\n")


def test_with_one_changed_line_a_finalizer_may_clean_up_as_the_interpreter_ends(python, write):
    write(
        "app.py",
        """
        from reclaim import auto as vk
        import tutorial

        class Owner(tutorial.App):
            def __del__(self):
                fence = self.fence()
                self.submit(fence=fence)
                vk.vkDestroyFence(self.device, fence, None)
                self.destroy_buffer(*self.objects)
                self.close()
                print("cleaned")

        app = Owner(vk)
        app.objects = app.buffer()
        app.submit()
        """,
    )
    result = python("app.py")
    assert (result.returncode, result.stdout, result.stderr) == (0, "cleaned\n", "")


def test_the_programs_own_modules_win_over_those_that_the_command_imported(python, write):
    write("game/logging.py", "NAME = 'local'")
    write("game/app.py", "import logging; print(logging.NAME)")
    result = python(*RUN, "game/app.py")
    assert (result.stdout, result.stderr) == ("local\n", EMPTY_SUMMARY)
