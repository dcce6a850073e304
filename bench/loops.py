"""Waking a task, on trio and on asyncio: how soon, and how the cost grows with those that wait."""

import asyncio
import contextlib
import functools
import itertools
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import trio

import reclaim
from bench import names
from bench.latency import Stopwatch, open_stopwatch
from bench.results import Section
from bench.rig import Rig, clock, compute

_SETTLE = 0.0003
_COMPLETIONS = 50


class _Trio:
    name = "trio"
    run, sleep, event = staticmethod(trio.run), staticmethod(trio.sleep), trio.Event

    @contextlib.asynccontextmanager
    async def tasks(self) -> AsyncIterator[Callable[..., None]]:
        async with trio.open_nursery() as nursery:
            yield nursery.start_soon

    @contextlib.contextmanager
    def watch(self, pipe: int) -> Any:
        yield functools.partial(trio.lowlevel.wait_readable, pipe)


class _Asyncio:
    name = "asyncio"
    sleep, event = staticmethod(asyncio.sleep), asyncio.Event

    def run(self, main: Callable[..., Any], *arguments: Any) -> None:
        asyncio.run(main(*arguments))

    @contextlib.asynccontextmanager
    async def tasks(self) -> AsyncIterator[Callable[..., object]]:
        async with asyncio.TaskGroup() as group:
            yield lambda job, *arguments: group.create_task(job(*arguments))

    @contextlib.contextmanager
    def watch(self, pipe: int) -> Any:
        """The reader is added and removed outside the timing, which is asyncio's best case."""
        loop = asyncio.get_running_loop()
        readable = loop.create_future()
        loop.add_reader(pipe, lambda: readable.done() or readable.set_result(None))
        try:
            yield lambda: readable
        finally:
            loop.remove_reader(pipe)


async def _on_each_loop(measure: Callable[..., Awaitable[None]], rig: Rig) -> Section:
    section = Section()
    for loop in (_Trio(), _Asyncio()):
        await trio.to_thread.run_sync(loop.run, measure, loop, rig, section)
    return section


async def wake_up(rig: Rig) -> Section:
    return await _on_each_loop(_wake_up, rig)


async def _wake_up(loop: Any, rig: Rig, section: Section) -> None:
    turns = itertools.product((names.POINT_WAIT, names.BARE_PIPE), ("idle", "busy"))
    async with reclaim.open_reclaimer(rig.gpu.device) as reclaimer:
        timeline = reclaimer.timeline()
        with open_stopwatch(rig) as stopwatch:
            for keep_sample, (way, load) in rig.interleave(
                rig.settings.latency_samples // 2, turns
            ):
                point = timeline.next() if way == names.POINT_WAIT else None
                seconds = await _time_wake_up(loop, rig, stopwatch, point, load)
                if keep_sample:
                    section.add(names.on_loop(way, loop.name), **{load: seconds})


async def _time_wake_up(
    loop: Any, rig: Rig, stopwatch: Stopwatch, point: reclaim.Point | None, load: str
) -> float:
    woken = False

    async def signal_and_pass_time() -> None:
        await loop.sleep(_SETTLE)
        if point is None:
            stopwatch.notify_soon()
        else:
            stopwatch.signal_soon(point.timeline.semaphore, point.value)
        while load == "busy" and not woken:
            compute(rig.settings.poll_period)
            await loop.sleep(0)

    with loop.watch(stopwatch.notify_pipe) as readable:
        async with loop.tasks() as start:
            start(signal_and_pass_time)
            await (readable() if point is None else point.wait())
            now, woken = rig.native.now(), True
    if point is None:
        os.read(stopwatch.notify_pipe, 1)
    return stopwatch.since_signal(now)


async def crowd(rig: Rig) -> Section:
    return await _on_each_loop(_crowd, rig)


async def _crowd(loop: Any, rig: Rig, section: Section) -> None:
    sizes = {"few": max(rig.settings.unloaded // 100, 2), "many": rig.settings.unloaded}
    turns = itertools.product(names.CROWD_WAITS, sizes)
    for keep_sample, (call, size) in rig.interleave(min(rig.settings.rounds, 3), turns):
        seconds = await _time_completions(loop, rig, call, sizes[size if keep_sample else "few"])
        if keep_sample:
            section.add(names.on_loop(call, loop.name), **{size: seconds})


async def _time_completions(loop: Any, rig: Rig, call: str, count: int) -> float:
    """Each of `count` tasks waits for an object of its own.

    Signals the first few points one at a time, and returns the mean time until each task wakes.
    """
    config = reclaim.Config(max_pending_bytes=count, stall_after=600)
    ended, waiting = [loop.event() for _ in range(count)], []
    async with reclaim.open_reclaimer(rig.gpu.device, config) as reclaimer:
        timeline = reclaimer.timeline()
        buffers = [reclaimer.track(handle, size=1) for handle in rig.buffers(count).handles]

        async def wait() -> None:
            number = len(waiting)
            waiting.append(point := timeline.at(number + 1))
            if call == "reserve":
                async with reclaimer.reserve(1):
                    ended[number].set()
                    await ended[-1].wait()
                return
            buffers[number].retire(point)
            waits = {"drain": reclaimer.drain, "wait_destroyed": buffers[number].wait_destroyed}
            await waits.get(call, point.wait)()
            ended[number].set()

        for number, buffer in enumerate(buffers if call == "reserve" else ()):
            buffer.retire(timeline.at(number + 1))
        async with loop.tasks() as start:
            for _ in range(count):
                start(wait)
            for _ in range(3):
                await loop.sleep(0.001)
            timed = min(_COMPLETIONS, count // 2)
            begun = clock()
            for number in range(timed):
                timeline.signal(number + 1)
                await ended[number].wait()
            seconds = clock() - begun
            timeline.signal(count)
    return seconds / timed
