"""Time and memory per object: by contender, and against the size of the backlog."""

import gc
import itertools
import os
import sys
from pathlib import Path

import vulkan as vk

from bench import auto_overhead, names
from bench.contenders import open_contender, open_reclaim
from bench.results import Section
from bench.rig import Rig, clock, expect_destroyed

_STATM = Path("/proc/self/statm")


async def cost(rig: Rig) -> Section:
    contenders = (
        *names.FOUR_WAYS, names.POINT_PER_CALL, names.MANY, names.WAIT_IDLE,
        names.DEQUE, names.DEQUE_GC, names.DEQUE_RAW, names.DEQUE_THREAD, names.C_LOOP,
    )  # fmt: skip
    section = Section({name: {} for name in contenders})
    for keep_sample, name in rig.interleave(rig.settings.rounds, contenders):
        times = await cost_per_object(rig, name, rig.settings.objects)
        if keep_sample:
            section.add(name, **times)
    return section


async def cost_per_object(rig: Rig, name: str, count: int) -> dict[str, float]:
    batch = rig.buffers(count)
    if name == names.C_LOOP:
        each = rig.destroy_in_c(batch.array) / count
        return {"collect": each, "total": each}
    async with open_contender(rig, name) as contender:
        contender.value = 1
        start = clock()
        contender.retire(batch)
        retire = (clock() - start) / count
        expect_destroyed(f"before the signal, {name}", count - contender.pending(), 0)
        start = clock()
        rig.gpu.signal(contender.semaphore, 1)
        await contender.finish()
        collect = (clock() - start) / count
        expect_destroyed(name, count - contender.pending(), count)
    return {"retire": retire, "collect": collect, "total": retire + collect}


async def backlog(rig: Rig) -> Section:
    settings = rig.settings
    sizes = settings.objects // 100, settings.objects // 10, settings.objects
    values: dict[tuple[str, int], list[int]] = {}
    for count in (*sizes, settings.largest_backlog):
        values[names.IN_ORDER, count] = list(range(1, count + 1))
        values[names.SHUFFLED, count] = rig.shuffled(count)
    section = Section({names.sized(*case): {} for case in sorted(values)})
    for keep_sample, (order, count) in rig.interleave(settings.long_rounds, values):
        if not keep_sample and count > settings.objects:
            continue  # The smaller sizes are warm-up enough.
        retire, collect = await _retire_and_collect(rig, values[order, count])
        c_loop = _c_loop_by_value(rig, values[order, count])
        if keep_sample:
            row = names.sized(order, count)
            section.add(row, count=count, retire=retire, collect=collect, total=retire + collect)
            section.add(row, c_loop=c_loop)
    return section


async def _retire_and_collect(rig: Rig, values: list[int]) -> tuple[float, float]:
    count = len(values)
    async with open_reclaim(rig, names.COLLECT) as contender:
        retire = contender.reclaimer.retire
        points = list(map(contender.timeline.at, values))
        handles = rig.buffers(count).handles
        start = clock()
        for handle, point in zip(handles, points, strict=True):
            retire(handle, point)
        retiring = clock() - start
        rig.gpu.signal(contender.semaphore, count)
        start = clock()
        destroyed = contender.reclaimer.collect()
        collecting = clock() - start
    expect_destroyed("collect", destroyed, count)
    return retiring / count, collecting / count


def _c_loop_by_value(rig: Rig, values: list[int]) -> float:
    """The driver's share: the same destroys in the same order, sorted beforehand."""
    ordered = vk.ffi.new("VkBuffer[]", len(values))
    array = rig.buffer_array(len(values))
    slots = memoryview(vk.ffi.buffer(ordered)).cast("Q")
    for value, handle in zip(values, memoryview(vk.ffi.buffer(array)).cast("Q"), strict=True):
        slots[value - 1] = handle
    return rig.destroy_in_c(ordered) / len(values)


async def auto(rig: Rig) -> Section:
    section = Section()
    for number in range(rig.settings.long_rounds):
        rig.progress(number / rig.settings.long_rounds)
        for case, ns in auto_overhead.measure(rig.gpu, rig.settings.auto_calls).items():
            section.add(names.AUTO_CASES[case], binding=ns["plain"] / 1e9, auto=ns["auto"] / 1e9)
    return section


async def memory(rig: Rig) -> Section:
    if sys.platform != "linux":
        return Section(notes=[f"Not measured: it needs Linux's {_STATM}."])
    sizes = rig.settings.objects, rig.settings.largest_backlog
    cases = list(itertools.product((names.ONE_POINT, names.SHUFFLED), sizes))
    section = Section()
    await _burst(rig, rig.shuffled(100))  # Pages in the code.
    for position, (order, count) in enumerate(cases):
        rig.progress(position / len(cases))
        values = rig.shuffled(count) if order == names.SHUFFLED else [1] * count
        taken, kept = await _burst(rig, values)
        section.add(names.sized(order, count), each=taken / count, taken=taken, kept=kept)
    return section


async def _burst(rig: Rig, values: list[int]) -> tuple[int, int]:
    """How far the process has grown with the objects pending, and after they are collected."""
    batch = rig.buffers(len(values))
    # The driver's own frees would hide what the reclaimer keeps, so the shim skips the destroys.
    rig.native.shim.withhold = True
    try:
        async with open_reclaim(rig, names.COLLECT, timestamped=True) as contender:
            gc.collect()
            rig.native.trim_heap()  # Reusing free pages that are resident would hide growth.
            before = _resident()
            for handle, value in zip(batch.handles, values, strict=True):
                contender.reclaimer.retire(handle, contender.timeline.at(value))
            pending = _resident()
            rig.gpu.signal(contender.semaphore, len(values))
            expect_destroyed("collect", contender.reclaimer.collect(), len(values))
            return max(pending - before, 0), max(_resident() - before, 0)
    finally:
        rig.native.shim.withhold = False
        rig.destroy_in_c(batch.array)


def _resident() -> int:
    return int(_STATM.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
