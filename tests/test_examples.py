"""The compute examples run clean, as scripts and under the call spy. See also test_window.py."""

import contextlib
import threading

import anyio
import pytest
import vulkan as vk
from examples_rig import count_commands, load, no_idle_waits, run_script, without_layers

from reclaim import Kind, Reclaimer

from rig import open_rig
from support import needs_loader_variables, needs_numpy

pytestmark = needs_numpy


@pytest.fixture
def listed_layer():
    layers = {layer.layerName for layer in vk.vkEnumerateInstanceLayerProperties()}
    if load("device").VALIDATION_LAYER not in layers:
        pytest.skip("--validate needs a loader that lists the validation layer, unlike Wine's")


@contextlib.asynccontextmanager
async def open_squarer(gpu, spy, loop, **settings):
    twin = load("async_compute" if loop == "trio" else "async_compute_asyncio")
    gpu.shader_objects = not gpu.missing(Kind.SHADER_EXT)
    async with open_rig(gpu, spy, **settings) as rig:
        yield rig, twin, twin.Squarer(gpu, rig.reclaimer, twin.in_thread)


@pytest.mark.parametrize("validation", [True, False])
async def test_the_jobs_are_right_beside_swaps_and_time_outs(
    make_gpu, spy, logs, background, loop, validation
):
    gpu = make_gpu(validation=validation)
    async with open_squarer(gpu, spy, loop, background=background) as (rig, twin, squarer):
        with no_idle_waits():
            await twin.run_jobs(squarer, 100)
    counts = count_commands(spy)
    recorders = {call.thread for call in rig.calls("vkBeginCommandBuffer")}
    assert (75 <= squarer.correct < 100, threading.get_ident() in recorders, logs) == (
        True,
        False,
        [],
    )
    assert counts["vkDestroyBuffer"] == counts["vkFreeMemory"] == 100
    assert counts["vkDestroyShaderEXT"] == 5 * gpu.shader_objects
    assert counts["vkDestroyShaderEXT"] + counts["vkDestroyPipeline"] == 11


async def test_a_job_that_times_out_in_flight_keeps_its_objects_and_shader(gpu, spy, loop):
    async with open_squarer(gpu, spy, loop) as (rig, _, squarer):
        gate, first = rig.gate_queue(), squarer.shader
        async with anyio.create_task_group() as group:
            group.start_soon(load("squarer").checked_job, squarer, 1)
            await anyio.to_thread.run_sync(spy.wait_for, lambda: squarer.queue.last.value)
            await squarer.swap_shader()
            group.cancel_scope.cancel()
        rig.settle()
        early = count_commands(spy)
        gate.open()
        await first.wait_destroyed()
    assert [
        early[name]
        for name in (
            "vkDestroyBuffer",
            "vkFreeMemory",
            "vkDestroyDescriptorPool",
            "vkDestroyPipeline",
        )
    ] == [0] * 4


async def test_a_result_is_no_copy_and_outlives_its_job(gpu, spy, loop):
    async with open_squarer(gpu, spy, loop) as (rig, _, squarer):
        result = await squarer.compute(load("squarer").np.arange(3, dtype="uint32"))
        await rig.reclaimer.drain()
        assert (result.tolist(), rig.calls("vkFreeMemory")) == ([1, 2, 5], [])
        del result
        await anyio.to_thread.run_sync(spy.wait_for, lambda: rig.calls("vkFreeMemory"))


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
    assert load("boilerplate").report(gpu, reclaimer) == 1
    assert "VkFence" in capsys.readouterr().out
