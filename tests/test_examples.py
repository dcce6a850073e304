"""The examples run clean, as scripts and under the call spy, and draw what they should."""

import collections
import contextlib
import dataclasses
import importlib
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
import vulkan as vk

from reclaim import Reclaimer, open_reclaimer

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@contextlib.contextmanager
def no_idle_waits():
    with pytest.MonkeyPatch.context() as patch:
        for command in ("vkDeviceWaitIdle", "vkQueueWaitIdle"):
            patch.setattr(vk, command, lambda handle: pytest.fail("an idle wait"))
        yield


def read_png(path):
    data = path.read_bytes()
    width, height = struct.unpack(">2I", data[16:24])
    rows = zlib.decompress(data[41:-16])

    def pixel(x, y):
        start = y * (4 * width + 1) + 1 + 4 * x
        return tuple(rows[start : start + 3])

    return (width, height), pixel


def count_commands(spy):
    counts = collections.Counter(call.command for call in spy.calls)
    assert counts["vkDeviceWaitIdle"] == counts["vkQueueWaitIdle"] == 0
    return counts


@pytest.mark.parametrize("presentation", [True, False])
def test_the_frame_loop_streams_reloads_resizes_and_draws(
    make_gpu, example, spy, tmp_path, presentation
):
    frame_loop, gpu = example("frame_loop"), make_gpu(presentation=presentation)
    config, resolver = frame_loop.CONFIG, spy.get_device_proc_addr
    with Reclaimer(gpu.device, config, get_device_proc_addr=resolver) as reclaimer:
        with no_idle_waits():
            peak = frame_loop.run(gpu, reclaimer, 49, tmp_path / "last.png")
        reclaimer.drain_sync()
        before_close = count_commands(spy)
    assert 0 < peak <= config.max_pending_bytes
    assert before_close["vkDestroyPipeline"] == 3
    assert before_close["vkDestroyFramebuffer"] == 2
    assert before_close["vkDestroyDescriptorPool"] == 12 * frame_loop.ROWS
    assert before_close["vkDestroySwapchainKHR"] == (0 if gpu.surface is None else 3)
    assert before_close["vkDestroyBuffer"] < 70  # For 76 uploads, so staging buffers were reused.

    size, pixel = read_png(tmp_path / "last.png")
    assert size == (600, 400)
    for column in range(frame_loop.COLUMNS):
        for row in range(frame_loop.ROWS):
            x, y = 100 * column, 100 * row
            expected = frame_loop.paint(12 + column, row)[:3]
            assert pixel(x + 52, y + 52) == pytest.approx(tuple(expected), abs=2)
            assert pixel(x + 8, y + 8) == pixel(0, 0)  # The reloaded shader cuts corners off.


@pytest.mark.parametrize("background", [True, False])
async def test_the_compute_jobs_are_right_and_stay_under_the_cap(
    gpu, example, spy, background, loop
):
    twin = example("async_compute" if loop == "trio" else "async_compute_asyncio")
    config = dataclasses.replace(example("squarer").CONFIG, background=background)
    resolver = spy.get_device_proc_addr
    async with open_reclaimer(gpu.device, config, get_device_proc_addr=resolver) as reclaimer:
        squarer = twin.Squarer(gpu, reclaimer)
        with no_idle_waits(), squarer.pools:
            await twin.run_jobs(squarer, 60)
        await reclaimer.drain()
        counts = count_commands(spy)
    assert config.max_pending_bytes // 2 < squarer.peak <= config.max_pending_bytes
    assert counts["vkDestroyBuffer"] == counts["vkFreeMemory"] == 2 * 61
    assert counts["vkDestroyCommandPool"] < 30


@pytest.mark.parametrize(
    "command",
    [
        ["frame_loop.py", "--frames", "25"],
        ["async_compute.py", "--jobs", "20"],
        ["async_compute_asyncio.py", "--jobs", "20"],
    ],
)
def test_an_example_runs_as_a_script(command, tmp_path):
    script, *arguments = command
    ran = subprocess.run(
        [sys.executable, "-W", "error", EXAMPLES / script, *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert ", 0 left" in ran.stdout
    assert "\n0 validation messages" in ran.stdout
