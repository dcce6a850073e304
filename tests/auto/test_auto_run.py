"""`reclaim run` starts and ends a program as `python` does, and then prints its summary."""

import re
import signal
import textwrap

import pytest

from support import WINDOWS, needs_fork

RUN = "-m", "reclaim", "run"
EMPTY_SUMMARY = "reclaim: saw no device: this process made none through the `vulkan` package\n"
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

makes_no_device = pytest.mark.parametrize("layer", ["layer"], indirect=True)  # So once is enough.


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
@makes_no_device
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
        ("raise KeyboardInterrupt", 0xC000013A if WINDOWS else -signal.SIGINT),
        ("def (", 1),
    ],
)
@makes_no_device
def test_each_way_of_ending_keeps_its_status_and_message(source, status, python, write):
    write("app.py", source)
    result = python(*RUN, "app.py")
    assert (result.returncode, result.stderr) == (status, python("app.py").stderr + EMPTY_SUMMARY)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([], "name a program"), (["absent.py"], "absent.py"), (["-m", "absent"], "named absent")],
)
@makes_no_device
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


@pytest.mark.parametrize("folder", ["", "game/"])
@pytest.mark.parametrize("module", ["logging", "random", "argparse", "trio"])
@makes_no_device
def test_the_programs_own_modules_win_over_those_that_the_command_imported(
    folder, module, python, write
):
    write(f"{folder}{module}.py", "NAME = 'local'")
    write(f"{folder}app.py", f"import vulkan, {module}; print({module}.NAME)")
    result = python(*RUN, f"{folder}app.py")
    assert (result.stdout, result.stderr) == ("local\n", EMPTY_SUMMARY)


@makes_no_device
def test_the_bindings_files_submodules_and_callbacks_stay_reachable(python, write):
    write(
        "app.py",
        """
        import importlib.resources, importlib.util, pkgutil
        import vulkan, vulkan._vulkancache
        from vulkan._vulkan import lib

        print(vulkan.__name__, vulkan.__file__, vulkan._vulkan.__file__, vulkan.__version__)
        print(importlib.util.find_spec("vulkan").origin, lib is vulkan.lib)
        print([each.name for each in pkgutil.iter_modules(vulkan.__path__)])
        print(len(importlib.resources.files("vulkan").joinpath("vulkan.cdef.h").read_bytes()))
        info = vulkan.VkDebugUtilsMessengerCreateInfoEXT(pfnUserCallback=lambda *_: 1)
        print(info.pfnUserCallback(1, 1, vulkan.ffi.NULL, vulkan.ffi.NULL))
        """,
    )
    plain, result = python("app.py"), python(*RUN, "app.py")
    assert plain.stdout.endswith("\n1\n")
    assert (result.stdout, result.stderr) == (plain.stdout, EMPTY_SUMMARY)


@pytest.mark.parametrize("holder", ["owner = Owner()", "owner = Owner(); owner.cycle = owner"])
@pytest.mark.parametrize("survives", ["", "sys.kept = sys.modules[__name__]"])
def test_a_librarys_global_that_cleans_up_at_exit_is_no_leak(holder, survives, python, write):
    write(
        "library.py",
        f"""
        import sys, tutorial

        class Owner(tutorial.App):
            def __del__(self):
                self.submit()
                self.vk.vkDeviceWaitIdle(self.device)
                self.destroy_buffer(*self.objects)
                self.close()
                print("cleaned")

        {holder}
        owner.objects = owner.buffer()
        owner.submit()
        {survives}
        """,
    )
    write("app.py", "import library")
    result = python("-W", "error", *RUN, "app.py")
    assert (result.returncode, result.stdout) == (0, "cleaned\n"), result.stderr
    assert result.stderr.startswith("reclaim: 0 destroys had to wait")
    assert result.stderr.endswith("reclaim: 0 objects leaked\n")


def test_a_call_through_wrapper_functions_is_reported_with_its_callers(python, write):
    program = write(
        "app.py",
        """
        import tutorial

        def make(app):
            return app.semaphore()  # wrapper

        app = tutorial.App()
        make(app)  # first
        make(app)  # second
        app.close()
        """,
    )
    lines = python(*RUN, "app.py").stderr.splitlines()
    assert lines[2] == "reclaim: 2 objects leaked"
    assert re.fullmatch(r"  2 VkSemaphore created at .*tutorial.py:\d+", lines[3])
    assert lines[4:] == [
        f"      from {line_of(program, '# wrapper')}",
        f"      from {line_of(program, 'first')}, {line_of(program, 'second')}",
    ]


def test_objects_that_other_code_made_are_counted(python, write):
    program = write(
        "app.py",
        """
        import tutorial, vulkan as vk

        app = tutorial.App()
        native = vk.ffi.cast("PFN_vkCreateEvent", vk.lib.vkCreateEvent)
        out = vk.ffi.new("VkEvent *")
        for _ in range(50):
            native(app.device, [vk.VkEventCreateInfo()], vk.ffi.NULL, out)
            vk.vkDestroyEvent(app.device, out[0], None)  # here
        app.close()
        """,
    )
    assert python(*RUN, "app.py").stderr.splitlines()[1:3] == [
        "reclaim: 50 objects came from other code",
        f"  50 VkEvent destroyed at {line_of(program, '# here')}",
    ]


@pytest.mark.parametrize("method", ["spawn", pytest.param("fork", marks=needs_fork)])
def test_the_summary_says_that_it_leaves_out_multiprocessing_workers(method, python, write):
    write(
        "app.py",
        f"""
        import multiprocessing, tutorial

        def work(number):
            tutorial.App().close()
            return number

        if __name__ == "__main__":
            with multiprocessing.get_context("{method}").Pool(2) as pool:
                print(pool.map(work, [1, 2]))
        """,
    )
    result = python(*RUN, "app.py")
    assert (result.returncode, result.stdout) == (0, "[1, 2]\n"), result.stderr
    assert result.stderr.startswith(
        EMPTY_SUMMARY + "reclaim: 2 multiprocessing workers not covered"
    )


def test_fence_and_semaphore_waits_are_counted_and_the_costliest_line_comes_first(python, write):
    program = write(
        "app.py",
        """
        import tutorial, vulkan as vk

        app = tutorial.App(version=(1, 2))
        kind = vk.VkSemaphoreTypeCreateInfo(semaphoreType=1)
        semaphore = vk.vkCreateSemaphore(app.device, vk.VkSemaphoreCreateInfo(pNext=kind), None)
        info = vk.VkSemaphoreWaitInfo(pSemaphores=[semaphore], pValues=[1])
        fence = vk.vkCreateFence(app.device, vk.VkFenceCreateInfo(flags=1), None)
        for timeout in 0, 1, 1, 1:
            vk.vkWaitForFences(app.device, 1, [fence], True, timeout)  # fence
        vk.lib.vkWaitSemaphores(app.device, [info], 200_000_000)  # semaphore
        """,
    )
    lines = python(*RUN, "app.py").stderr.splitlines()
    assert [re.sub(r", \d+\.\d{3} s", "", line) for line in lines[2:5]] == [
        "reclaim: 4 fence or semaphore waits",
        f"  1 vkWaitSemaphores called at {line_of(program, '# semaphore')}",
        f"  3 vkWaitForFences called at {line_of(program, '# fence')}",
    ]
    assert float(lines[2].split()[-2]) >= 0.1  # That wait ran out of time.


def test_the_summary_fits_on_a_screen_and_counts_what_it_leaves_out(python, write):
    helpers = "".join(
        f"def helper_{n}():\n    vk.vkDeviceWaitIdle(app.device)\n    return app.semaphore()\n"
        for n in range(30)
    )
    calls = "".join(f"helper_{n % 30}()\n" for n in range(300))
    write("app.py", f"import tutorial, vulkan as vk\napp = tutorial.App()\n{helpers}{calls}")
    text = python(*RUN, "--skip-idle-waits", "app.py").stderr
    assert len(text.splitlines()) <= 40
    assert "reclaim: 300 idle waits" in text
    assert re.search(r"\n  10 vkDeviceWaitIdle .*\n      from .* and 8 other lines\n", text)
    assert re.search(r"\n  2\d0 more at 2\d other places\n", text)


@pytest.mark.parametrize("module", ["threading_tools", "runpy_helpers", "vulkan_helpers"])
def test_a_module_whose_name_only_begins_like_one_of_ours_is_a_call_site(python, write, module):
    source = "import vulkan\ndef wait(device):\n    vulkan.vkDeviceWaitIdle(device)  # here\n"
    helper = write(f"{module}.py", source)
    write("app.py", f"import tutorial, {module}\n{module}.wait(tutorial.App().device)")
    assert f"called at {line_of(helper, '# here')}," in python(*RUN, "app.py").stderr


def test_the_summary_says_which_destroys_went_ahead_of_a_possible_use(python, write):
    write("settings.toml", "max_pending_bytes = 1")
    write(
        "app.py",
        """
        import tutorial, vulkan as vk

        features = vk.VkPhysicalDeviceVulkan12Features(bufferDeviceAddress=True)
        app = tutorial.App(version=(1, 2), features=features)
        kernel, work = tutorial.Kernel(app), app.addressed()
        kernel.dispatch(app.begin(app.command_pool()), kernel.allocate(app.buffer()[0]))
        app.destroy_buffer(*work)
        """,
    )
    lines = python(*RUN, "--config", "settings.toml", "app.py").stderr.splitlines()
    assert lines[1] == "reclaim: 1 destroy did not wait for a use that was only possible"
