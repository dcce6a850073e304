"""From a signal to the entry of the real vkDestroy*, or to the return of a wait."""

import contextlib
import dataclasses
import itertools
import os
import select
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import trio
import vulkan as vk

from bench import names, native
from bench.contenders import Contender, Reclaim, open_contender, open_reclaim
from bench.results import BenchError, Section
from bench.rig import Batch, Rig, address, clock, compute, open_rig
from reclaim import Kind
from reclaim._workloads.compute import SHADER_KINDS, Compute, Job, expected
from reclaim.testing._instance import has_validation_layer

_LOADS = ("idle", "busy")
_BASELINES = (names.DEQUE, names.DEQUE_THREAD, names.C_WAITER)
_SETTLE = 0.0003  # For a contender's thread to reach its wait.
_DELAYS = 300_000, 2_300_000  # Nanoseconds. Random, so that no poller is in step with the signal.
_PATIENCE = 30.0
# A loop that lets go of the GIL for an instant each turn can starve a Python thread for seconds.
_BUSY_PERIOD = 0.02


class Stopwatch:
    """Signals from a native thread, and reads the timestamps that the shim takes."""

    def __init__(self, rig: Rig, send: Callable[..., None], notify_pipe: int) -> None:
        self._rig, self._send, self.notify_pipe = rig, send, notify_pipe
        self._shim = rig.native.shim
        self._signal = rig.command("vkSignalSemaphore")

    def signal_soon(self, semaphore: Any, value: int) -> None:
        self._shim.signalled = 0
        self._send(
            command=self._signal,
            device=self._rig.device,
            semaphore=address(semaphore),
            value=value,
            delay=self._rig.random.randrange(*_DELAYS),
        )

    def notify_soon(self) -> None:
        """Have the signalling thread write to `notify_pipe`, and signal no semaphore."""
        self._shim.signalled = 0
        self._send(delay=self._rig.random.randrange(*_DELAYS))

    def since_signal(self, stamp: int) -> float:
        if not 0 < self._shim.signalled <= stamp:
            raise BenchError("a destroy or a wake-up came before its signal")
        return float(stamp - self._shim.signalled) / 1e9

    async def time_destroy(
        self, contender: Contender, batch: Batch, load: str, job: Job | None = None
    ) -> tuple[float, float]:
        """The latency of one destroy, and its duration. With a `job`, the GPU gives the signal."""
        self._shim.left = 0
        contender.value += 1
        signal = contender.semaphore, contender.value
        if job:
            gate = self._rig.gpu.gate()
            self._rig.gpu.submit([job.commands], gate=gate, signal=signal)
            signal = gate.semaphore, 1
        contender.retire(batch)
        await contender.sleep(_SETTLE)
        self.signal_soon(*signal)
        deadline = clock() + _PATIENCE
        while not self._shim.left:
            if clock() > deadline:
                raise BenchError(f"an object was not destroyed within {_PATIENCE:g} s")
            await self._pass_time(contender, load)
        os.read(self.notify_pipe, 1)
        await contender.finish()
        return self.since_signal(self._shim.entered), (self._shim.left - self._shim.entered) / 1e9

    async def _pass_time(self, contender: Contender, load: str) -> None:
        period = self._rig.settings.poll_period
        if contender.polled:
            contender.poll()
        if load == "busy":
            compute(period)
            if contender.on_trio:
                await trio.lowlevel.checkpoint()
        elif contender.on_trio:
            with trio.move_on_after(_PATIENCE):
                await trio.lowlevel.wait_readable(self.notify_pipe)
        else:
            select.select([self.notify_pipe], [], [], period if contender.polled else _PATIENCE)


@contextlib.contextmanager
def open_stopwatch(rig: Rig) -> Iterator[Stopwatch]:
    """Close it before the semaphores: its thread may still be inside the last signal."""
    notify_pipe, rig.native.shim.notify_pipe = os.pipe()
    try:
        with native.native_thread(rig.native.run_signaller) as send:
            yield Stopwatch(rig, send, notify_pipe)
    finally:
        os.close(notify_pipe)
        os.close(rig.native.shim.notify_pipe)
        rig.native.shim.notify_pipe = -1


async def latency(rig: Rig) -> Section:
    return await _buffers(rig, (*names.FOUR_WAYS, *_BASELINES), rig.settings.latency_samples)


async def gpu(rig: Rig) -> Section:
    contenders = (*names.FOUR_WAYS, names.WAIT_IDLE, *_BASELINES)
    with open_job(rig) as (job,):
        return await _buffers(rig, contenders, rig.settings.latency_samples // 2, job)


@contextlib.contextmanager
def open_job(rig: Rig, copies: int = 1) -> Iterator[list[Job]]:
    """Command buffers with one small dispatch each."""
    with Compute(rig.gpu) as work, contextlib.ExitStack() as stack:
        pipeline = _pipeline(rig, work)
        stack.callback(vk.vkDestroyPipeline, rig.gpu.device, pipeline, None)
        yield [_run_once(rig, work.pipeline_job(pipeline)) for _ in range(copies)]


async def _buffers(rig: Rig, rows: Sequence[str], samples: int, job: Job | None = None) -> Section:
    section = Section({name: {} for name in rows})
    async with contextlib.AsyncExitStack() as stack:
        contenders = {
            name: await stack.enter_async_context(open_contender(rig, name, timestamped=True))
            for name in rows
        }
        stopwatch = stack.enter_context(open_stopwatch(rig))
        for keep_sample, (name, load) in rig.interleave(samples, itertools.product(rows, _LOADS)):
            seconds, _ = await stopwatch.time_destroy(contenders[name], rig.buffers(1), load, job)
            if keep_sample:
                section.add(name, **{load: seconds})
    return section


async def kinds(rig: Rig) -> Section:
    section = Section()
    for position, kind in enumerate(SHADER_KINDS):

        def progress(done: float, position: int = position) -> None:
            rig.progress((position + done) / len(SHADER_KINDS))

        # The layer, not the driver, provides validation caches.
        layered = kind is Kind.VALIDATION_CACHE_EXT and has_validation_layer()
        settings = dataclasses.replace(rig.settings, validation=rig.settings.validation or layered)
        with open_rig(settings, rig.choice, progress) as own, Compute(own.gpu) as work:
            if reason := work.missing(kind):
                section.notes.append(f"Not measured: {kind.type_name} {reason}.")
            else:
                await _time_kind(own, work, kind, section)
    return section


async def _time_kind(rig: Rig, work: Compute, kind: Kind, section: Section) -> None:
    async with contextlib.AsyncExitStack() as stack:
        pipeline = _pipeline(rig, work)
        stack.callback(vk.vkDestroyPipeline, rig.gpu.device, pipeline, None)
        contenders = {
            metric: await stack.enter_async_context(
                open_contender(rig, name, kind, timestamped=True)
            )
            for metric, name in (("reclaim", names.THREADS), ("c_waiter", names.C_WAITER))
        }
        stopwatch = stack.enter_context(open_stopwatch(rig))
        for keep_sample, metric in rig.interleave(rig.settings.kind_samples, contenders):
            batch = Batch.of(_used_object(rig, work, kind, pipeline))
            seconds, duration = await stopwatch.time_destroy(contenders[metric], batch, "busy")
            if keep_sample:
                section.add(kind.type_name, **{metric: seconds}, destroy=duration)


def _used_object(rig: Rig, work: Compute, kind: Kind, pipeline: Any) -> Any:
    """Drivers compile at first use, so what the GPU can use has run once."""
    if kind is Kind.SHADER_MODULE:
        return work.create_shader_module()
    if kind is Kind.VALIDATION_CACHE_EXT:
        return work.create_validation_cache()
    if kind is Kind.PIPELINE:
        handle = _pipeline(rig, work)
        job = work.pipeline_job(handle)
    elif kind is Kind.SHADER_EXT:
        handle = work.create_shader(1)
        job = work.shader_job(handle)
    else:
        handle = work.create_execution_set([pipeline])
        job = work.execution_set_job(handle, [pipeline])
    _run_once(rig, job)
    return handle


def _pipeline(rig: Rig, work: Compute) -> Any:
    module = work.create_shader_module()
    pipeline = work.create_pipeline(module, 1)
    vk.vkDestroyShaderModule(rig.gpu.device, module, None)
    return pipeline


def _run_once(rig: Rig, job: Job) -> Job:
    rig.gpu.submit([job.commands])
    vk.vkQueueWaitIdle(rig.gpu.queue)
    if job.values() != expected(1):
        raise BenchError("the compute job gave a wrong result")
    return job


async def wait(rig: Rig) -> Section:
    async with (
        open_reclaim(rig, names.TRIO_THREADS) as threads,
        open_reclaim(rig, names.TRIO_POLLING) as polling,
    ):
        rows = {
            "await point.wait(), background on": (threads, _wait_for_point),
            "await point.wait(), background off": (polling, _wait_for_point),
            "vkWaitSemaphores in trio.to_thread": (polling, _wait_in_thread),
        }
        section = Section({name: {} for name in rows})
        turns = itertools.product(rows, _LOADS)
        with open_stopwatch(rig) as stopwatch:
            for keep_sample, (name, load) in rig.interleave(
                rig.settings.latency_samples // 2, turns
            ):
                contender, wait_for = rows[name]
                contender.value += 1
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(_signal_and_pass_time, stopwatch, contender, load)
                    await wait_for(contender)
                    seconds = stopwatch.since_signal(rig.native.now())
                    nursery.cancel_scope.cancel()
                if keep_sample:
                    section.add(name, **{load: seconds})
    return section


async def _wait_for_point(contender: Reclaim) -> None:
    await contender.timeline.at(contender.value).wait()


async def _wait_in_thread(contender: Reclaim) -> None:
    await trio.to_thread.run_sync(contender.rig.wait, contender.semaphore, contender.value)


async def _signal_and_pass_time(stopwatch: Stopwatch, contender: Reclaim, load: str) -> None:
    await trio.sleep(_SETTLE)
    stopwatch.signal_soon(contender.semaphore, contender.value)
    end = clock() + _BUSY_PERIOD
    while load == "busy" and clock() < end:
        compute(contender.rig.settings.poll_period)
        await trio.lowlevel.checkpoint()
