"""`reclaim run` imports only what it needs, and nothing once the program has started."""

import re
import sys

import pytest

from support import REMEDIES, needs_loader_variables

pytestmark = pytest.mark.parametrize("layer", ["no layer"], indirect=True)

RUN = "-m", "reclaim", "run"
LOG = """
from reclaim._diagnose.log import log
log("warning", "reclaim.event", word="plain", text="two\\nlines", advice="do it", objects=["a"])
"""


@pytest.fixture
def run_beside_own_modules(python, tmp_path):
    """Run a program that has its own module for every standard one, and for structlog."""

    def run(source):
        folder = tmp_path / "game"
        folder.mkdir()
        for name in {*sys.stdlib_module_names, "structlog", "cffi", "trio"}:
            (folder / f"{name}.py").write_text(f"print('ran', {name!r})")
        (folder / "app.py").write_text(source)
        return python(*RUN, folder / "app.py")

    return run


def test_run_leaves_out_what_only_other_commands_need(python, tmp_path):
    (tmp_path / "app.py").write_text("import sys, vulkan; print(*sys.modules)")
    loaded = set(python(*RUN, "app.py").stdout.split()) - set(python("app.py").stdout.split())
    assert "reclaim.auto" in loaded
    others = {"asyncio", "cffi", "difflib", "logging", "structlog", "subprocess", "trio"}
    ours = {"testing", "_checks", "_workloads", "cli._check", "cli._demo", "cli._doctor"}
    assert loaded & {*others, *(f"reclaim.{name}" for name in ours)} == set()


def test_a_warning_is_readable_and_runs_none_of_the_programs_modules(run_beside_own_modules):
    result = run_beside_own_modules("import logging\n" + LOG)
    assert (result.returncode, result.stdout) == (0, "ran logging\n"), result.stderr
    assert re.search(r"\[warning *\] reclaim.event +advice='do it' .* word=plain\n", result.stderr)


def test_a_warning_is_written_although_the_program_has_a_structlog_of_its_own(
    run_beside_own_modules,
):
    result = run_beside_own_modules("import structlog\n" + LOG)
    assert (result.returncode, result.stdout) == (0, "ran structlog\n"), result.stderr
    assert re.search(r"reclaim.event.*do it", result.stderr)


def test_a_warning_looks_the_same_with_and_without_structlog(python, tmp_path):
    (tmp_path / "app.py").write_text(f"{LOG}\nimport structlog\n{LOG}")
    lines = python(*RUN, "app.py").stderr.splitlines()[:2]
    without, with_it = (re.sub(r"\d", "0", line).split() for line in lines)
    assert "reclaim.event" in without
    assert without == with_it


def test_a_program_that_configures_structlog_gets_the_warning(python, tmp_path):
    set_up = "import structlog as s; s.configure(processors=[s.processors.JSONRenderer()])"
    (tmp_path / "app.py").write_text(set_up + LOG)
    result = python(*RUN, "app.py")
    assert '"event": "reclaim.event"' in result.stdout
    assert "reclaim.event" not in result.stderr


@needs_loader_variables
def test_the_remedy_for_no_driver_runs_none_of_the_programs_modules(
    run_beside_own_modules, monkeypatch
):
    monkeypatch.setenv("VK_LOADER_DRIVERS_DISABLE", "*")
    result = run_beside_own_modules(
        "import vulkan as vk; vk.vkCreateInstance(vk.VkInstanceCreateInfo(), None)"
    )
    assert (result.returncode, result.stdout) == (1, "")
    assert re.match(f"reclaim: no Vulkan driver.*{REMEDIES['driver']}", result.stderr)


def test_with_a_driver_the_same_error_keeps_its_traceback(python, tmp_path):
    (tmp_path / "app.py").write_text("import vulkan; raise vulkan.VkErrorIncompatibleDriver")
    result = python(*RUN, "app.py")
    assert result.returncode == 1
    assert result.stderr.startswith(python("app.py").stderr)


def test_the_test_helpers_suggest_a_name_without_difflib(python):
    program = """
import sys
from reclaim.testing._spelling import nearest
names = ["vkDestroyBufferView", "vkDestroyBuffer", "vkDestroyImage"]
print(nearest("vkdestroybufer", names), nearest("triangle", names), "difflib" in sys.modules)
"""
    assert python("-c", program).stdout == "vkDestroyBuffer None False\n"
