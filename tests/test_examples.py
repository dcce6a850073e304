"""The compute examples run clean, as scripts and under the call spy. See also test_window.py."""

import dataclasses

import pytest
import vulkan as vk
from examples_rig import count_commands, load, no_idle_waits, run_script, without_layers

from reclaim import Reclaimer, open_reclaimer

from support import needs_loader_variables


@pytest.fixture
def listed_layer():
    layers = {layer.layerName for layer in vk.vkEnumerateInstanceLayerProperties()}
    if load("device").VALIDATION_LAYER not in layers:
        pytest.skip("--validate needs a loader that lists the validation layer, unlike Wine's")


@pytest.mark.parametrize("background", [True, False])
async def test_the_compute_jobs_are_right_and_stay_under_the_cap(gpu, spy, background, loop):
    twin = load("async_compute" if loop == "trio" else "async_compute_asyncio")
    config = dataclasses.replace(load("squarer").CONFIG, background=background)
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


@pytest.mark.parametrize("script", ["async_compute.py", "async_compute_asyncio.py"])
def test_an_example_runs_as_a_script(script, listed_layer):
    ran = run_script(script, "--jobs", "20", "--validate")
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert ", 0 left" in ran.stdout
    assert "\n0 validation messages" in ran.stdout


@pytest.mark.parametrize("script", ["async_compute.py", "async_compute_asyncio.py"])
def test_an_example_starts_without_the_validation_layer(script, tmp_path):
    ran = run_script(script, "--jobs", "2", env=without_layers(tmp_path))
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert "validation" not in ran.stdout


@needs_loader_variables
def test_validate_says_when_the_layer_is_missing(tmp_path):
    ran = run_script("async_compute.py", "--validate", env=without_layers(tmp_path))
    assert ran.returncode == 1
    assert "VK_LAYER_KHRONOS_validation is not installed" in ran.stderr


def test_a_validation_message_fails_the_run(capsys, listed_layer):
    with load("device").open_gpu(validate=True) as gpu, Reclaimer(gpu.device) as reclaimer:
        vk.vkCreateFence(gpu.device, vk.VkFenceCreateInfo(), None)  # Never destroyed.
    assert load("boilerplate").report(gpu, reclaimer, peak=0) == 1
    assert "VkFence" in capsys.readouterr().out
