"""Imports and runs the examples, for test_examples.py and test_window.py."""

import collections
import contextlib
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import vulkan as vk

EXAMPLES = Path(__file__).parents[1] / "examples"
# As `python SCRIPT`, except that an import of reclaim.testing fails.
_LAUNCH = """
import os, runpy, sys
sys.modules["reclaim.testing"] = None
del sys.argv[0]
sys.path[0] = os.path.dirname(sys.argv[0])
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def load(module):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLES)
        return importlib.import_module(module)


def command_for(script, *arguments):
    return [sys.executable, "-u", "-W", "error", "-c", _LAUNCH, EXAMPLES / script, *arguments]


def run_script(script, *arguments, env=None):
    command = command_for(script, *arguments)
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=60, check=False)


def without_layers(empty_folder):
    return {**os.environ, "VK_LAYER_PATH": str(empty_folder)}


@contextlib.contextmanager
def no_idle_waits():
    with pytest.MonkeyPatch.context() as patch:
        for command in ("vkDeviceWaitIdle", "vkQueueWaitIdle"):
            patch.setattr(vk, command, lambda handle: pytest.fail("an idle wait"))
        yield


def count_commands(spy):
    counts = collections.Counter(call.command for call in spy.calls)
    assert counts["vkDeviceWaitIdle"] == counts["vkQueueWaitIdle"] == 0
    return counts
