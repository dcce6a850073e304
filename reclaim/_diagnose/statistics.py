"""Frozen records of what the reclaimer has done and has still to do."""

import bisect
import dataclasses
import itertools
import math
import types
from collections.abc import Mapping
from typing import Any

from reclaim._core import EngineRef, tallies
from reclaim._kinds import Kind

# The public bucket bounds, from about 1 µs to about a minute. They are powers of two nanoseconds,
# so each of the engine's finer buckets falls wholly between two of them.
_BOUNDS = (*(2**power / 1e9 for power in range(10, 37, 2)), math.inf)


@dataclasses.dataclass(frozen=True, slots=True)
class Percentiles:
    """Seconds. The percentiles are right to within about 12%, and the rest is exact."""

    p50: float
    p90: float
    p99: float
    max: float
    sum: float = 0.0
    buckets: tuple[tuple[float, int], ...] = dataclasses.field(default=(), repr=False)
    """Each upper bound, with how many took less. The bounds are fixed, and the last is infinity."""


@dataclasses.dataclass(frozen=True, slots=True)
class _Figures:
    pending: int
    pending_bytes: int
    destroyed: int
    destroyed_bytes: int
    waited: int
    """Destroyed objects that were held, or whose point had not been seen reached at `retire`."""
    oldest_age: float | None
    """Seconds since the oldest pending object was retired."""
    gpu_wait: Percentiles | None
    """From retired to due."""
    latency: Percentiles | None
    """From due to destroyed."""


@dataclasses.dataclass(frozen=True, slots=True)
class KindStatistics(_Figures):
    """The figures of one kind, or of the callbacks."""

    live: int


@dataclasses.dataclass(frozen=True, slots=True)
class TimelineStatistics(_Figures):
    """The figures of one timeline. An object counts on the one that it waited for last."""

    name: str
    completed: int
    """The highest value read so far."""


@dataclasses.dataclass(frozen=True, slots=True)
class Statistics:
    """One moment's figures. The totals include callbacks."""

    live: int
    pending: int
    pending_bytes: int
    reserved_bytes: int
    destroyed: int
    abandoned: int
    """The live and pending objects that `close` left behind."""
    device_lost: bool
    kinds: Mapping[Kind, KindStatistics]
    callbacks: KindStatistics
    timelines: tuple[TimelineStatistics, ...]
    live_bytes: int = 0
    held_bytes: int = 0
    """The part of `pending_bytes` that a live holder or a view keeps, directly or not."""
    waiters: int = 0
    """The threads and tasks that are waiting for a point, for room, or for objects to go."""


def take_statistics(engine: EngineRef) -> Statistics:
    totals, by_kind, by_lane = tallies(engine)
    figures = {
        kind: KindStatistics(**_fields(summary), live=summary["live"]) for kind, summary in by_kind
    }
    live = sum(each.live for each in figures.values())
    pending = sum(each.pending for each in figures.values())
    return Statistics(
        live=live,
        pending=pending,
        pending_bytes=sum(each.pending_bytes for each in figures.values()),
        reserved_bytes=engine.reserved_bytes,
        destroyed=sum(each.destroyed for each in figures.values()),
        abandoned=live + pending if engine.closed else 0,
        device_lost=engine.lost,
        kinds=types.MappingProxyType({k: each for k, each in figures.items() if k is not None}),
        callbacks=figures[None],
        timelines=tuple(
            TimelineStatistics(**_fields(summary), name=lane.name, completed=lane.completed)
            for lane, summary in by_lane
        ),
        live_bytes=totals["live_bytes"],
        held_bytes=totals["held_bytes"],
        waiters=engine.wait_count,
    )


def _fields(summary: dict[str, Any]) -> dict[str, Any]:
    return {
        **{name: figure for name, figure in summary.items() if name != "live"},
        "oldest_age": summary["oldest_age"] if summary["pending"] else None,
        "gpu_wait": _percentiles(*summary["gpu_wait"]) if summary["destroyed"] else None,
        "latency": _percentiles(*summary["latency"]) if summary["destroyed"] else None,
    }


def _percentiles(buckets: list[tuple[float, int]], longest: float, total: float) -> Percentiles:
    totals = list(itertools.accumulate(count for _, count in buckets))
    places = (bisect.bisect_left(totals, share * totals[-1]) for share in (0.5, 0.9, 0.99))
    p50, p90, p99 = (min(buckets[place][0], longest) for place in places)
    middles, below = [middle for middle, _ in buckets], [0, *totals]
    cumulative = tuple((bound, below[bisect.bisect_left(middles, bound)]) for bound in _BOUNDS)
    return Percentiles(p50, p90, p99, longest, total, cumulative)
