"""How long a `retire` on one thread waits while another diagnoses a large backlog."""

import threading
import time
from collections.abc import Callable

from bench import names
from bench.contenders import open_reclaim
from bench.results import Section
from bench.rig import Rig, clock
from reclaim import Reclaimer, Timeline

_GROUPS = 1000  # The backlog's points. One is reached before each call, so its oldest changes.
_CALLS = 5
_PAUSE = 0.0001
_CONTROL_CALL = 0.01


async def diagnosis(rig: Rig) -> Section:
    count = rig.settings.largest_backlog
    groups = min(_GROUPS, count)
    section = Section()
    async with open_reclaim(rig, names.THREADS) as contender:
        reclaimer = contender.reclaimer
        backlog, never = reclaimer.host_timeline(), reclaimer.host_timeline()
        for value in range(1, groups + 1):
            reclaimer.retire_many(rig.buffer_array(count // groups), backlog.at(value))
        calls: dict[str, Callable[[], object]] = {
            names.NO_DIAGNOSIS: lambda: time.sleep(_CONTROL_CALL),
            names.EXPLAIN: reclaimer.explain,
            names.STATISTICS: reclaimer.statistics,
        }
        for keep_sample, name in rig.interleave(rig.settings.rounds, calls):
            figures = _retire_beside(rig, reclaimer, calls[name], backlog, never)
            if keep_sample:
                section.add(name, **figures)
        backlog.signal(backlog.completed + groups)
        never.signal(1)
    return section


def _retire_beside(
    rig: Rig, reclaimer: Reclaimer, call: Callable[[], object], backlog: Timeline, never: Timeline
) -> dict[str, float]:
    durations: list[float] = []

    def diagnose() -> None:
        for _ in range(_CALLS):
            backlog.signal(backlog.completed + 1)
            time.sleep(0.001)
            start = clock()
            call()
            durations.append(clock() - start)

    thread, point, turns = threading.Thread(target=diagnose), never.at(1), [0.0]
    thread.start()
    while thread.is_alive():
        buffer = rig.gpu.create_buffer()
        start = clock()
        time.sleep(_PAUSE)  # Releases the GIL, so a sample includes the wait to get it back.
        reclaimer.retire(buffer, point)
        turns.append(clock() - start - _PAUSE)
    thread.join()
    return {"worst": max(turns), "call": max(durations)}
