"""Pipelines, shader objects, execution sets, modules and validation caches, under real work.

The validation layer misses several of the possible faults, so the spy is the main witness.
Run as a program, this file is the control: it destroys an object that is in use.
"""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import anyio
import pytest
import trio
import vulkan as vk

from reclaim import NOW, Config, CountingAllocator, Kind, Reclaimer, open_reclaimer
from reclaim._workloads.compute import Compute, Job, expected
from reclaim.testing import CallSpy, HeadlessDevice

from support import WINE, address, preferred_device, require

USED_BY_GPU = [Kind.PIPELINE, Kind.SHADER_EXT, Kind.INDIRECT_EXECUTION_SET_EXT]
HOST_ONLY = [Kind.SHADER_MODULE, Kind.VALIDATION_CACHE_EXT]
TAKES_A_BLOCK = [Kind.SHADER_EXT, Kind.INDIRECT_EXECUTION_SET_EXT, Kind.SHADER_MODULE]
FACTORS = [3, 40, 500]

with_and_without_threads = pytest.mark.parametrize(
    "background", [True, False], ids=["threads", "no threads"]
)
both_openers = pytest.mark.parametrize("service", [False, True], ids=["plain", "service"])
with_and_without_allocator = pytest.mark.parametrize(
    "counted", [True, False], ids=["allocator", "no allocator"]
)


def kinds(*members):
    return pytest.mark.parametrize("kind", members, ids=lambda kind: kind.type_name)


@dataclasses.dataclass
class Work:
    subject: object  # The resource under test.
    job: Job
    result: list
    uses: list
    pipelines: list


class Scene:
    def __init__(self, gpu, spy, compute, reclaimer, *, automatic):
        self.gpu, self.spy, self.compute, self.reclaimer = gpu, spy, compute, reclaimer
        self.automatic = automatic
        self.queue = reclaimer.queue(gpu.queue)
        self.earlier = self.queue.submit([])
        self.gate = gpu.gate()
        gpu.submit(gate=self.gate)

    def prepare(self, kind, allocator=None):
        """Work that depends on an object of `kind`. Only that object gets the allocator."""
        compute = self.compute

        def create(made, function, *arguments):
            own = allocator if made is kind else None
            return self.reclaimer.track(function(*arguments, own), kind=made, allocator=own)

        if kind is Kind.SHADER_EXT:
            shader = create(kind, compute.create_shader, FACTORS[0])
            job = compute.shader_job(shader.handle)
            return Work(shader, job, expected(FACTORS[0]), [shader], [])

        cache = None
        if kind is Kind.VALIDATION_CACHE_EXT:
            cache = create(kind, compute.create_validation_cache)
        module = create(Kind.SHADER_MODULE, compute.create_shader_module, cache and cache.handle)
        factors = FACTORS if kind is Kind.INDIRECT_EXECUTION_SET_EXT else FACTORS[:1]
        pipelines = [
            create(Kind.PIPELINE, compute.create_pipeline, module.handle, factor)
            for factor in factors
        ]
        handles = [pipeline.handle for pipeline in pipelines]
        if kind is Kind.INDIRECT_EXECUTION_SET_EXT:
            execution_set = create(kind, compute.create_execution_set, handles)
            execution_set.hold(*pipelines)
            job = compute.execution_set_job(execution_set.handle, handles)
            return Work(execution_set, job, expected(*factors), [execution_set], pipelines)

        subject = {Kind.PIPELINE: pipelines[0], Kind.SHADER_MODULE: module}.get(kind, cache)
        job = compute.pipeline_job(handles[0])
        return Work(subject, job, expected(*factors), pipelines, pipelines)

    def submit(self, work):
        return self.queue.submit([work.job.commands], uses=work.uses)

    async def until_destroyed(self, resource):
        """Only a reclaimer without threads and without the service is given any help."""

        def gone():
            if not self.automatic:
                self.reclaimer.collect()
            return resource.destroyed

        await anyio.to_thread.run_sync(self.spy.wait_for, gone)

    async def destroy_what_is_due(self):
        """Once a later retire on this timeline is gone, the earlier ones have had their turn."""
        witness = self.reclaimer.track(self.gpu.create_buffer())
        witness.retire(self.earlier)
        await self.until_destroyed(witness)
        self.reclaimer.collect()

    def destroys(self, kind, handle):
        return [
            call
            for call in self.spy.calls
            if call.command == kind.commands[0] and call.handles == (handle,)
        ]


@contextlib.asynccontextmanager
async def open_scene(gpu, spy, *, service, background):
    arguments = gpu.device, Config(background=background)
    options = {"get_device_proc_addr": spy.get_device_proc_addr}
    async with contextlib.AsyncExitStack() as stack:
        compute = stack.enter_context(Compute(gpu))
        if service:
            reclaimer = await stack.enter_async_context(open_reclaimer(*arguments, **options))
        else:
            reclaimer = stack.enter_context(Reclaimer(*arguments, **options))
        scene = Scene(gpu, spy, compute, reclaimer, automatic=service or background)
        stack.callback(scene.gate.open)
        yield scene


def assert_destroyed_once(scene, kind, handle, allocator):
    [call] = scene.destroys(kind, handle)
    assert call.device == address(scene.gpu.device)
    if allocator is None:
        assert call.allocator is None
    else:
        assert call.allocator == tuple(vk.ffi.cast("uintptr_t *", allocator)[0:6])
        assert allocator.blocks == 0
        assert allocator.frees > 0 or kind not in TAKES_A_BLOCK or WINE  # Wine ignores pAllocator.


@with_and_without_threads
@both_openers
@with_and_without_allocator
@kinds(*USED_BY_GPU)
async def test_an_object_in_flight_lives_until_its_work_is_done(
    gpu, spy, kind, counted, service, background
):
    require(gpu, kind)
    allocator = CountingAllocator() if counted else None
    async with open_scene(gpu, spy, service=service, background=background) as scene:
        work = scene.prepare(kind, allocator)
        handle = address(work.subject.handle)
        values_at_destroy = []
        spy.before(kind.commands[0], lambda call: values_at_destroy.append(work.job.values()))
        scene.submit(work)
        work.subject.retire()

        await scene.destroy_what_is_due()
        assert scene.destroys(kind, handle) == []
        assert work.job.values() == expected(0)

        scene.gate.open()
        await scene.until_destroyed(work.subject)
        assert values_at_destroy == [work.result]
    assert_destroyed_once(scene, kind, handle, allocator)


@with_and_without_threads
@both_openers
@with_and_without_allocator
@kinds(*HOST_ONLY)
async def test_a_host_object_goes_while_its_pipeline_is_in_flight(
    gpu, spy, kind, counted, service, background
):
    require(gpu, kind)
    allocator = CountingAllocator() if counted else None
    async with open_scene(gpu, spy, service=service, background=background) as scene:
        work = scene.prepare(kind, allocator)
        handle = address(work.subject.handle)
        done = scene.submit(work)
        work.subject.retire()

        await scene.until_destroyed(work.subject)
        assert not done.reached
        assert work.job.values() == expected(0)

        scene.gate.open()
        await done.wait()
        assert work.job.values() == work.result
    assert_destroyed_once(scene, kind, handle, allocator)


@with_and_without_threads
@both_openers
async def test_an_execution_set_keeps_its_retired_pipelines_usable(gpu, spy, service, background):
    require(gpu, Kind.INDIRECT_EXECUTION_SET_EXT)
    async with open_scene(gpu, spy, service=service, background=background) as scene:
        work = scene.prepare(Kind.INDIRECT_EXECUTION_SET_EXT)
        execution_set = address(work.subject.handle)
        pipelines = [address(pipeline.handle) for pipeline in work.pipelines]
        for pipeline in work.pipelines:
            pipeline.retire()
        await scene.destroy_what_is_due()
        assert not set(pipelines) & set(spy.destroyed)

        scene.submit(work)
        work.subject.retire()
        await scene.destroy_what_is_due()
        assert not {execution_set, *pipelines} & set(spy.destroyed)

        scene.gate.open()
        for pipeline in work.pipelines:
            await scene.until_destroyed(pipeline)
        assert work.job.values() == work.result
    first, *rest = [handle for handle in spy.destroyed if handle in {execution_set, *pipelines}]
    assert first == execution_set
    assert sorted(rest) == sorted(pipelines)


@kinds(*USED_BY_GPU)
def test_control_the_naive_destroy_is_caught(gpu, kind):
    require(gpu, kind)
    command, tests = (
        [sys.executable, "-m", "core.test_five_kinds", kind.name],
        Path(__file__).parents[1],
    )
    done = subprocess.run(command, cwd=tests, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert seen["destroys while held"] == 1
    if kind is Kind.PIPELINE:  # The only one of the three that every layer version notices.
        assert any("VUID-vkDestroyPipeline-pipeline-00765" in each for each in seen["messages"])


async def destroy_naively(kind):
    gpu = HeadlessDevice(device=preferred_device())
    async with open_scene(gpu, CallSpy(), service=False, background=False) as scene:
        work = scene.prepare(kind)
        handle = address(work.subject.handle)
        work.subject.detach()
        gpu.submit([work.job.commands])
        scene.reclaimer.retire(handle, NOW, kind=kind)
        await scene.destroy_what_is_due()
        seen = {"destroys while held": len(scene.destroys(kind, handle)), "messages": gpu.messages}
        print(json.dumps(seen), flush=True)
        os._exit(0)  # With the gate still closed: the work would now crash the driver.


if __name__ == "__main__":
    trio.run(destroy_naively, Kind[sys.argv[1]])
