"""The demo's job: swap pipelines and shaders again and again while the old ones are in flight."""

import itertools
from collections.abc import Sequence
from typing import Any

import trio

from reclaim import Config, Kind, Reclaimer, Resource, open_reclaimer
from reclaim.cli._demo_audit import Audit
from reclaim.testing import HeadlessDevice
from reclaim.testing._compute import Compute, Job, expected

_ROUNDS = 4
_SWAPS_PER_ROUND = 3


async def run_job(gpu: HeadlessDevice, compute: Compute, audit: Audit, config: Config) -> Reclaimer:
    """Returns the closed reclaimer, for its statistics and its trace."""
    resolver = audit.spy.get_device_proc_addr
    async with open_reclaimer(gpu.device, config, get_device_proc_addr=resolver) as reclaimer:
        swapper = _Swapper(reclaimer, gpu, compute, audit)
        for _ in range(_ROUNDS):
            async with trio.open_nursery() as nursery:
                # The jobs are so small that only a gate makes sure they are still in flight.
                with audit.queue_held():
                    for _ in range(_SWAPS_PER_ROUND):
                        swapper.swap(nursery)
                        await trio.lowlevel.checkpoint()
        swapper.retire_current()
        await reclaimer.drain()
    return reclaimer


class _Swapper:
    def __init__(
        self, reclaimer: Reclaimer, gpu: HeadlessDevice, compute: Compute, audit: Audit
    ) -> None:
        self._reclaimer = reclaimer
        self._queue = reclaimer.queue(gpu.queue, name="compute")
        self._compute = compute
        self._audit = audit
        self._factors = itertools.count(1)
        self._current: list[Resource] = []

    def swap(self, nursery: trio.Nursery) -> None:
        """Retire the current objects, make new ones that compute something else, and run them."""
        self.retire_current()
        compute = self._compute
        factors = [next(self._factors), next(self._factors)]

        cache = None
        if not compute.missing(Kind.VALIDATION_CACHE_EXT):
            cache = self._create(Kind.VALIDATION_CACHE_EXT, compute.create_validation_cache)
        module = self._create(
            Kind.SHADER_MODULE, compute.create_shader_module, cache and cache.handle
        )
        pipelines = [
            self._create(Kind.PIPELINE, compute.create_pipeline, module.handle, factor)
            for factor in factors
        ]
        for pipeline, factor in zip(pipelines, factors, strict=True):
            self._submit(nursery, compute.pipeline_job(pipeline.handle), [factor], pipeline)

        if not compute.missing(Kind.SHADER_EXT):
            factor = next(self._factors)
            shader = self._create(Kind.SHADER_EXT, compute.create_shader, factor)
            self._submit(nursery, compute.shader_job(shader.handle), [factor], shader)

        if not compute.missing(kind := Kind.INDIRECT_EXECUTION_SET_EXT):
            handles = [pipeline.handle for pipeline in pipelines]
            execution_set = self._create(kind, compute.create_execution_set, handles)
            execution_set.hold(*pipelines)
            job = compute.execution_set_job(execution_set.handle, handles)
            self._submit(nursery, job, factors, execution_set, held=pipelines)

    def retire_current(self) -> None:
        while self._current:
            self._reclaimer.retire(self._current.pop())

    def _create(self, kind: Kind, create: Any, *arguments: Any) -> Resource:
        allocator = self._audit.allocators[kind]
        handle = create(*arguments, allocator=allocator)
        self._audit.note_created(kind, handle)
        name = f"{kind.name.lower()} {self._audit.created[kind]}"
        resource = self._reclaimer.track(handle, kind=kind, allocator=allocator, name=name)
        self._current.append(resource)
        return resource

    def _submit(
        self,
        nursery: trio.Nursery,
        job: Job,
        factors: list[int],
        used: Resource,
        held: Sequence[Resource] = (),
    ) -> None:
        done = self._queue.submit([job.commands], uses=[used])
        for resource in (used, *held):
            self._audit.note_used(resource.kind, resource.handle, done)

        async def check_result() -> None:
            await done.wait()
            self._audit.note_result(used.kind, correct=job.values() == expected(*factors))

        nursery.start_soon(check_result)
