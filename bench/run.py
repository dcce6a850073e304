"""Runs the sections, and shows how far they are."""

import gc
import sys
import time
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

import trio

from bench import (
    calls,
    cost,
    diagnosis,
    dispatch,
    hitches,
    idle,
    jobs,
    latency,
    loops,
    peers,
    uploads,
    whole,
)
from bench.results import Result, Section
from bench.rig import Rig, open_rig
from bench.settings import Settings

_MEASURE: dict[str, Callable[[Rig], Awaitable[Section]]] = {
    "cost": cost.cost,
    "calls": calls.calls,
    "threads": calls.threads,
    "imports": calls.imports,
    "backlog": cost.backlog,
    "memory": cost.memory,
    "latency": latency.latency,
    "gpu": latency.gpu,
    "kinds": latency.kinds,
    "wait": latency.wait,
    "wake_up": loops.wake_up,
    "crowd": loops.crowd,
    "frames": hitches.frames,
    "budget": hitches.budget,
    "tasks": hitches.tasks,
    "diagnosis": diagnosis.diagnosis,
    "idle": idle.idle,
    "auto": cost.auto,
    "dispatch": dispatch.dispatch,
    "start_up": whole.start_up,
    "outside": whole.outside,
    "uploads": uploads.uploads,
    "blocks": jobs.blocks,
    "jobs": jobs.jobs,
    "peers": peers.peers,
}


class _Progress:
    """One line a section, with a dot for each twentieth."""

    def __init__(self, label: str) -> None:
        self._dots = 0
        self._start = time.monotonic()
        print(f"{label:<16}", end="", file=sys.stderr, flush=True)

    def __call__(self, done: float) -> None:
        if (more := int(done * 20) - self._dots) > 0:
            self._dots += more
            print("." * more, end="", file=sys.stderr, flush=True)

    def end(self) -> None:
        print(f" {time.monotonic() - self._start:.1f} s", file=sys.stderr)


def run(
    result: Result, sections: Sequence[str], settings: Settings, device: int | str | None, to: Path
) -> None:
    """Add each section to `result` and save that, so that a later failure loses none."""
    for number, name in enumerate(sections, start=1):
        progress = _Progress(f"{number}/{len(sections)} {name}")
        gc.collect()
        gc.disable()
        try:
            with open_rig(settings, device, progress) as rig:
                result.sections[name] = trio.run(_MEASURE[name], rig)
            progress(1)
        finally:
            gc.enable()
            progress.end()
        result.save(to)
