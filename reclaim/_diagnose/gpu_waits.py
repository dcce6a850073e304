"""Follows the `after` points of submits, to find the point that a stalled queue waits for."""

from typing import NamedTuple

from reclaim._core import LaneRef


class AwaitedPoint(NamedTuple):
    timeline: str
    wanted: int
    last_wanted: int
    reached: int
    consequence: str = ""
    """If a submit waits for this point: text that says which values are delayed by that."""

    def __str__(self) -> str:
        point = self.timeline, self.wanted, self.last_wanted, self.reached
        return describe_point(*point) + self.consequence


def describe_point(timeline: object, wanted: object, last_wanted: object, reached: object) -> str:
    values = _span(wanted, last_wanted)
    return f"waiting for timeline {timeline!r} to reach {values}; it is at {reached}"


def point_to_blame(lane: LaneRef, wanted: int, last_wanted: int) -> AwaitedPoint:
    """The first point that must be reached before `lane` can reach `wanted` to `last_wanted`."""
    consequence, seen = "", {lane}
    while (found := _unreached_gpu_wait(lane)) is not None and found[0] not in seen:
        values = _span(wanted, last_wanted)
        consequence = (
            f"; a submit waits for that, so {lane.name!r} cannot reach {values}{consequence}"
        )
        lane, wanted = found
        last_wanted = wanted
        seen.add(lane)
    return AwaitedPoint(lane.name, wanted, last_wanted, lane.completed, consequence)


def _unreached_gpu_wait(queue: LaneRef) -> tuple[LaneRef, int] | None:
    for lane, value in queue.next_gpu_waits():
        if value > lane.completed:
            lane.read()  # Only the GPU waits for this point, so the cached counter may be old.
        if value > lane.completed:
            return lane, value
    return None


def _span(first: object, last: object) -> str:
    return f"{first}" if first == last else f"{first} to {last}"
