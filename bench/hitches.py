"""What a flood of destroys does to a frame loop, to a budget, and to other trio tasks."""

import trio

from bench import names
from bench.contenders import Contender, open_contender, open_reclaim
from bench.latency import open_job
from bench.results import Section
from bench.rig import Rig, clock, compute, expect_destroyed
from reclaim._workloads.compute import Job

_FRAMES_IN_FLIGHT = 2
_UNLOAD_FRAME = 4
_CONTROL = "control: nothing due"
_CONTROL_SECONDS_PER_OBJECT = 2e-7  # The control watches for about as long as a flood lasts.


async def frames(rig: Rig) -> Section:
    contenders = (
        *names.FOUR_WAYS, names.BUDGETED, names.MANY,
        names.WAIT_IDLE, names.DEQUE, names.DEQUE_BUDGETED, names.DEQUE_THREAD, names.C_WAITER,
    )  # fmt: skip
    section = Section({name: {} for name in contenders})
    with open_job(rig, _FRAMES_IN_FLIGHT) as jobs:
        for keep_sample, name in rig.interleave(rig.settings.long_rounds, contenders):
            async with open_contender(rig, name) as contender:
                times, pending = await _frame_loop(rig, contender, jobs)
                await contender.finish()
                count = rig.settings.unloaded
                expect_destroyed(name, count - contender.pending(), count)
            if keep_sample:
                peak = max(pending) * rig.settings.object_bytes
                lingering = sum(map(bool, pending))
                section.add(name, worst=max(times), peak_bytes=peak, frames_pending=lingering)
                for seconds in times:
                    section.add(name, frame=seconds)
    return section


async def _frame_loop(
    rig: Rig, contender: Contender, jobs: list[Job]
) -> tuple[list[float], list[int]]:
    """Each frame's time from when it should have begun, and the objects pending at its submit."""
    settings, semaphore = rig.settings, contender.semaphore
    batch = rig.buffers(settings.unloaded)
    times, pending = [], []
    due = clock()
    for frame in range(1, settings.frames + 1):
        rig.wait(semaphore, max(frame - len(jobs), 0))
        if contender.polled:
            contender.poll()
        compute(settings.frame_work)
        contender.value = frame
        if frame == _UNLOAD_FRAME:
            contender.retire(batch)
        paused = clock()
        pending.append(contender.pending())
        resumed = clock()
        rig.gpu.submit([jobs[frame % len(jobs)].commands], signal=(semaphore, frame))
        now = clock()
        times.append((paused - due) + (now - resumed))
        due = max(due + settings.frame_period, now)
        await contender.sleep(due - now)
    rig.wait(semaphore, settings.frames)
    return times, pending


async def budget(rig: Rig) -> Section:
    settings = rig.settings
    budgets = {f"collect({each:g})": each for each in (settings.budget / 10, settings.budget)}
    section = Section({name: {} for name in budgets})
    for keep_sample, name in rig.interleave(settings.rounds, budgets):
        async with open_reclaim(rig, names.COLLECT) as contender:
            contender.value = 1
            contender.retire(rig.buffers(settings.objects))
            rig.gpu.signal(contender.semaphore, 1)
            overruns, total, destroyed = [], 0, 1
            while destroyed and total < settings.objects:
                start = clock()
                destroyed = contender.reclaimer.collect(budgets[name])
                overruns.append(max(clock() - start - budgets[name], 0))
                total += destroyed
        expect_destroyed(name, total, settings.objects)
        if keep_sample:
            section.add(name, worst=max(overruns), calls=len(overruns))
            for seconds in overruns:
                section.add(name, overrun=seconds)
    return section


async def tasks(rig: Rig) -> Section:
    rows = (names.TRIO_THREADS, names.TRIO_POLLING, _CONTROL)
    section = Section({name: {} for name in rows})
    count = rig.settings.objects
    for keep_sample, name in rig.interleave(rig.settings.rounds, rows):
        async with open_reclaim(rig, names.TRIO_POLLING if name == _CONTROL else name) as contender:
            least = count * _CONTROL_SECONDS_PER_OBJECT if name == _CONTROL else 0
            batch = rig.buffers(1 if name == _CONTROL else count)
            contender.value = 1
            contender.retire(batch)
            # Retired last, so destroyed last. Checking it costs less than statistics() or drain().
            last = contender.reclaimer.track(rig.gpu.create_buffer())
            last.retire(contender.timeline.at(1))
            await trio.sleep(rig.settings.poll_period)
            rig.gpu.signal(contender.semaphore, 1)
            start = turn = clock()
            worst = 0.0
            while not last.destroyed or turn - start < least:
                await trio.lowlevel.checkpoint()
                previous, turn = turn, clock()
                worst = max(worst, turn - previous)
        if keep_sample:
            section.add(name, worst=worst, duration=turn - start)
    return section
