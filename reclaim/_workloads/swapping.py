"""Swap pipelines and shaders again and again, while the old ones are in flight."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from reclaim import Kind, Point, Reclaimer, Resource
from reclaim._workloads.audit import Audit
from reclaim._workloads.compute import Compute, Job, expected
from reclaim.testing import HeadlessDevice


class Submitted(NamedTuple):
    kind: Kind
    job: Job
    factors: list[int]
    done: Point

    def note_result(self, audit: Audit) -> None:
        """Call it once `done` is reached."""
        audit.note_result(self.kind, correct=self.job.values() == expected(*self.factors))


class Swapper:
    """Makes shader modules and pipelines; shader objects and the like only if in `kinds`."""

    def __init__(
        self,
        reclaimer: Reclaimer,
        gpu: HeadlessDevice,
        compute: Compute,
        audit: Audit,
        kinds: Collection[Kind],
    ) -> None:
        self.created: list[Resource] = []
        self._reclaimer = reclaimer
        self._queue = reclaimer.queue(gpu.queue, name="compute")
        self._compute = compute
        self._audit = audit
        self._kinds = kinds
        self._factors = itertools.count(1)
        self._current: list[Resource] = []

    def swap(self) -> list[Submitted]:
        """Retire the current objects, make new ones that compute something else, and run them."""
        self.retire_current()
        compute = self._compute
        factors = [next(self._factors), next(self._factors)]

        cache = None
        if Kind.VALIDATION_CACHE_EXT in self._kinds:
            cache = self._create(Kind.VALIDATION_CACHE_EXT, compute.create_validation_cache)
        module = self._create(
            Kind.SHADER_MODULE, compute.create_shader_module, cache and cache.handle
        )
        pipelines = [
            self._create(Kind.PIPELINE, compute.create_pipeline, module.handle, factor)
            for factor in factors
        ]
        submitted = [
            self._submit(compute.pipeline_job(pipeline.handle), [factor], pipeline)
            for pipeline, factor in zip(pipelines, factors, strict=True)
        ]

        if Kind.SHADER_EXT in self._kinds:
            factor = next(self._factors)
            shader = self._create(Kind.SHADER_EXT, compute.create_shader, factor)
            submitted.append(self._submit(compute.shader_job(shader.handle), [factor], shader))

        if (kind := Kind.INDIRECT_EXECUTION_SET_EXT) in self._kinds:
            handles = [pipeline.handle for pipeline in pipelines]
            execution_set = self._create(kind, compute.create_execution_set, handles)
            execution_set.hold(*pipelines)
            self._audit.note_held(execution_set, *pipelines)
            job = compute.execution_set_job(execution_set.handle, handles)
            submitted.append(self._submit(job, factors, execution_set, held=pipelines))
        return submitted

    def retire_current(self) -> None:
        while self._current:
            self._reclaimer.retire(self._current.pop())

    def _create(self, kind: Kind, create: Any, *arguments: Any) -> Resource:
        allocator = self._audit.allocators[kind]
        handle = create(*arguments, allocator=allocator)
        name = f"{kind.name.lower()} {self._audit.created[kind] + 1}"
        resource = self._reclaimer.track(handle, kind=kind, allocator=allocator, name=name)
        self._audit.note_created(resource, allocator)
        self._current.append(resource)
        self.created.append(resource)
        return resource

    def _submit(
        self, job: Job, factors: list[int], used: Resource, held: Sequence[Resource] = ()
    ) -> Submitted:
        done = self._queue.submit([job.commands], uses=[used])
        for resource in (used, *held):
            self._audit.note_used(resource, done)
        return Submitted(used.kind, job, factors, done)
