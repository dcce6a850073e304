"""What a reclaimer with `background` on costs while it has nothing to do."""

import itertools
import re
import sys
import time
from pathlib import Path

import trio

from bench import names
from bench.contenders import open_reclaim
from bench.results import Section
from bench.rig import Rig, clock

_THREADS = Path("/proc/self/task")
_SETTLE = 0.25


class _OtherTasks(trio.abc.Instrument):
    def __init__(self) -> None:
        self._own = trio.lowlevel.current_task()
        self.steps = 0

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self.steps += task is not self._own


async def idle(rig: Rig) -> Section:
    if sys.platform != "linux":
        return Section(notes=[f"Not measured: it needs Linux's {_THREADS}."])
    ways, states = (names.THREADS, names.TRIO_THREADS), (names.NOTHING_PENDING, names.STALLED)
    section = Section()
    for position, (way, state) in enumerate(itertools.product(ways, states)):
        rig.progress(position / 4)
        others = set(_switches())
        async with open_reclaim(rig, way) as contender:
            timelines = [contender.reclaimer.timeline() for _ in range(4)]
            for timeline in timelines:
                contender.reclaimer.retire(rig.gpu.create_buffer(), timeline.at(1))
            await trio.sleep(0.01)  # The waiters start, in either state.
            if state == names.NOTHING_PENDING:
                for timeline in timelines:
                    timeline.signal(1)
            await trio.sleep(_SETTLE)
            section.add(names.idling(way, state), **await _watch(rig.settings.idle_window, others))
            if state == names.STALLED:
                for timeline in timelines:
                    timeline.signal(1)
    return section


async def _watch(seconds: float, others: set[str]) -> dict[str, float]:
    tasks = _OtherTasks()
    trio.lowlevel.add_instrument(tasks)
    before = _switches()
    start, used = clock(), time.process_time()
    await trio.sleep(seconds)
    elapsed, used = clock() - start, time.process_time() - used
    after = _switches()
    trio.lowlevel.remove_instrument(tasks)
    own = after.keys() - others
    wake_ups = tasks.steps + sum(after[thread] - before.get(thread, 0) for thread in own)
    return {"threads": len(own), "wake_ups": wake_ups / elapsed, "core": used / elapsed}


def _switches() -> dict[str, int]:
    """The number of context switches of each thread."""
    counts = {}
    for thread in _THREADS.iterdir():
        try:
            status = (thread / "status").read_text()
        except OSError:  # It has just ended.
            continue
        counts[thread.name] = sum(map(int, re.findall(r"ctxt_switches:\s+(\d+)", status)))
    return counts
