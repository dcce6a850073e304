"""Frozen records of what the reclaimer has done and has still to do."""

import dataclasses
import types
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from reclaim._core.ledger import Ledger, summaries
from reclaim._kinds import Kind

if TYPE_CHECKING:
    from reclaim._core.ledger import _Summary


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


def take_statistics(ledger: Ledger, reserved_bytes: int) -> Statistics:
    by_kind, by_counter = summaries(ledger)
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
        abandoned=live + pending if ledger.closed else 0,
        device_lost=ledger.lost,
        kinds=types.MappingProxyType({k: each for k, each in figures.items() if k is not None}),
        callbacks=figures[None],
        timelines=tuple(
            TimelineStatistics(**_fields(summary), name=counter.name, completed=counter.completed)
            for counter, summary in by_counter
        ),
    )


def _fields(summary: "_Summary") -> dict[str, Any]:
    return {
        **{name: figure for name, figure in summary.items() if name != "live"},
        "oldest_age": summary["oldest_age"] if summary["pending"] else None,
        "gpu_wait": Percentiles(**summary["gpu_wait"]) if summary["destroyed"] else None,
        "latency": Percentiles(**summary["latency"]) if summary["destroyed"] else None,
    }
