"""Frozen records of what the reclaimer has done and has still to do."""

import bisect
import dataclasses
import itertools
import types
from collections.abc import Mapping
from typing import Any

from reclaim._core import EngineRef, tallies
from reclaim._kinds import Kind


@dataclasses.dataclass(frozen=True, slots=True)
class Percentiles:
    """Seconds, to within about 12%; `max` is exact."""

    p50: float
    p90: float
    p99: float
    max: float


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


def take_statistics(engine: EngineRef, reserved_bytes: int) -> Statistics:
    by_kind, by_lane = tallies(engine)
    figures = {
        kind: KindStatistics(**_fields(summary), live=summary["live"]) for kind, summary in by_kind
    }
    live = sum(each.live for each in figures.values())
    pending = sum(each.pending for each in figures.values())
    return Statistics(
        live=live,
        pending=pending,
        pending_bytes=sum(each.pending_bytes for each in figures.values()),
        reserved_bytes=reserved_bytes,
        destroyed=sum(each.destroyed for each in figures.values()),
        abandoned=live + pending if engine.closed else 0,
        device_lost=engine.lost,
        kinds=types.MappingProxyType({k: each for k, each in figures.items() if k is not None}),
        callbacks=figures[None],
        timelines=tuple(
            TimelineStatistics(**_fields(summary), name=lane.name, completed=lane.completed)
            for lane, summary in by_lane
        ),
    )


def _fields(summary: dict[str, Any]) -> dict[str, Any]:
    return {
        **{name: figure for name, figure in summary.items() if name != "live"},
        "oldest_age": summary["oldest_age"] if summary["pending"] else None,
        "gpu_wait": _percentiles(*summary["gpu_wait"]) if summary["destroyed"] else None,
        "latency": _percentiles(*summary["latency"]) if summary["destroyed"] else None,
    }


def _percentiles(buckets: list[tuple[float, int]], longest: float) -> Percentiles:
    totals = list(itertools.accumulate(count for _, count in buckets))
    places = (bisect.bisect_left(totals, share * totals[-1]) for share in (0.5, 0.9, 0.99))
    p50, p90, p99 = (min(buckets[place][0], longest) for place in places)
    return Percentiles(p50, p90, p99, longest)
