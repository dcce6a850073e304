"""The calls that the manual recommends, retires from several threads, and the import."""

import collections
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable

import vulkan as vk

import reclaim
from bench import names
from bench.results import BenchError, Section
from bench.rig import Rig, clock, expect_destroyed

_BATCH = 100  # Objects between two collects, as in a busy frame.
_THREADS = 1, 2, 4
_IMPORT = "import time; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"


async def calls(rig: Rig) -> Section:
    section = Section({name: {} for name in _CALLS})
    count = rig.settings.objects // 10
    for keep_sample, name in rig.interleave(3 * rig.settings.rounds, _CALLS):
        config = reclaim.Config(background=name == names.IDLE_COLLECT_THREADS)
        with reclaim.Reclaimer(rig.gpu.device, config) as reclaimer:
            seconds = _CALLS[name](rig, reclaimer, count)
        if keep_sample:
            section.add(name, each=seconds / count)
    return section


def _append(rig: Rig, _reclaimer: reclaim.Reclaimer, count: int) -> float:
    batch, value = rig.buffers(count), 1
    append = collections.deque[object]().append
    start = clock()
    for handle in batch.handles:
        append((value, handle))
    seconds = clock() - start
    rig.destroy_in_c(batch.array)
    return seconds


def _track(rig: Rig, reclaimer: reclaim.Reclaimer, count: int) -> float:
    handles, track = rig.buffers(count).handles, reclaimer.track
    start = clock()
    for handle in handles:
        track(handle)
    return clock() - start


def _defer(_rig: Rig, reclaimer: reclaim.Reclaimer, count: int) -> float:
    defer, point = reclaimer.defer, reclaimer.timeline().at(1)

    def callback() -> None:
        pass

    start = clock()
    for _ in range(count):
        defer(callback, point)
    seconds = clock() - start
    point.timeline.signal(1)
    expect_destroyed("collect", reclaimer.collect(), count)
    return seconds


def _idle_collect(_rig: Rig, reclaimer: reclaim.Reclaimer, count: int) -> float:
    collect = reclaimer.collect
    start = clock()
    for _ in range(count):
        collect()
    return clock() - start


def _early_collect(rig: Rig, reclaimer: reclaim.Reclaimer, count: int) -> float:
    point = reclaimer.timeline().at(1)
    reclaimer.retire(rig.gpu.create_buffer(), point)
    seconds = _idle_collect(rig, reclaimer, count)
    point.timeline.signal(1)
    return seconds


def _buffer_info() -> object:
    return vk.VkBufferCreateInfo(size=256, usage=vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT)


def _bare_life(rig: Rig, _reclaimer: reclaim.Reclaimer, count: int) -> float:
    device, info = rig.gpu.device, _buffer_info()
    start = clock()
    for _ in range(count):
        vk.vkDestroyBuffer(device, vk.vkCreateBuffer(device, info, None), None)
    return clock() - start


def _managed_life(batch: int) -> Callable[[Rig, reclaim.Reclaimer, int], float]:
    def measure(_rig: Rig, reclaimer: reclaim.Reclaimer, count: int) -> float:
        info, point, destroyed = _buffer_info(), reclaimer.timeline().at(0), 0
        start = clock()
        for number in range(1, count + 1):
            reclaimer.create(vk.vkCreateBuffer, info).retire(point)
            if number % batch == 0:
                destroyed += reclaimer.collect()
        destroyed += reclaimer.collect()
        seconds = clock() - start
        expect_destroyed("collect", destroyed, count)
        return seconds

    return measure


_CALLS = {
    names.APPEND: _append,
    names.TRACK: _track,
    names.DEFER: _defer,
    names.IDLE_COLLECT: _idle_collect,
    names.IDLE_COLLECT_THREADS: _idle_collect,
    names.EARLY_COLLECT: _early_collect,
    names.BARE_LIFE: _bare_life,
    names.MANAGED_LIFE: _managed_life(_BATCH),
    names.MANAGED_LIFE_ALONE: _managed_life(1),
}


async def threads(rig: Rig) -> Section:
    section, count = Section({str(several): {} for several in _THREADS}), rig.settings.objects
    for keep_sample, several in rig.interleave(rig.settings.long_rounds, _THREADS):
        with reclaim.Reclaimer(rig.gpu.device) as reclaimer:
            seconds = _retire_at_once(reclaimer, rig.buffers(count).handles, several)
            reclaimer.drain_sync()
            expect_destroyed("the waiters", reclaimer.statistics().destroyed, count)
        if keep_sample:
            section.add(str(several), each=seconds / count)
    has_gil = getattr(sys, "_is_gil_enabled", lambda: True)()
    section.notes.append(f"The GIL is {'on' if has_gil else 'off'}.")
    return section


def _retire_at_once(reclaimer: reclaim.Reclaimer, handles: list[object], several: int) -> float:
    timeline, times = reclaimer.timeline(), []
    all_ready = threading.Barrier(several)

    def retire_all(share: list[object]) -> None:
        retire, point = reclaimer.retire, timeline.at(1)
        all_ready.wait()
        times.append(clock())
        for handle in share:
            retire(handle, point)
        times.append(clock())

    shares = [handles[number::several] for number in range(several)]
    workers = [threading.Thread(target=retire_all, args=(share,)) for share in shares]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    timeline.signal(1)
    return max(times) - min(times)


async def imports(rig: Rig) -> Section:
    section = Section()
    with tempfile.TemporaryDirectory() as bytecode:  # The warm-up round fills it, for both alike.
        for keep_sample, module in rig.interleave(rig.settings.rounds, ("reclaim", "trio")):
            seconds = _time_import(module, bytecode)
            if keep_sample:
                section.add(f"import {module}", each=seconds)
    return section


def _time_import(module: str, bytecode: str) -> float:
    variables = os.environ | {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-c", _IMPORT.format(module)]
    done = subprocess.run(command, capture_output=True, text=True, env=variables, check=False)
    if done.returncode:
        raise BenchError(f"importing {module} failed: {done.stderr.strip()}")
    return float(done.stdout)
