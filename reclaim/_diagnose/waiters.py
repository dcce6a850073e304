"""The threads and tasks that are waiting, grouped by what they wait for."""

import collections
import threading
from typing import NamedTuple

from reclaim._core import EngineRef, Goal, LaneRef, WaitRef
from reclaim._diagnose.gpu_waits import AwaitedPoint, point_to_blame

_MOST_NAMED = 5
_CALLS = {
    Goal.A_POINT: "wait",
    Goal.A_DESTROY: "wait_destroyed",
    Goal.A_DRAIN: "drain",
    Goal.ROOM: "reserve",
    Goal.AN_ALLOCATION: "retry_allocation",
}


class WaitGroup(NamedTuple):
    """A group of threads and tasks that wait in the same call, and on the same timeline if any."""

    call: str
    number: int
    who: str
    age: float
    """Seconds since the first of them began to wait."""
    cause: str
    point: AwaitedPoint | None

    def __str__(self) -> str:
        return f"{self.who} in {self.call} (for {self.age:.3g} s): {self.cause}"


def group_waiters(engine: EngineRef, stuck_for: float = 0.0) -> list[WaitGroup]:
    """Oldest first. With `stuck_for`, only those that have seen no progress for that long."""
    groups: dict[tuple[Goal, LaneRef | None], list[WaitRef]] = collections.defaultdict(list)
    for wait in engine.waits(stuck_for):
        groups[wait.goal, wait.subject if wait.goal == Goal.A_POINT else None].append(wait)
    found = []
    for (goal, lane), waits in groups.items():
        values = [wait.value for wait in waits]
        point = None if lane is None else point_to_blame(lane, min(values), max(values))
        cause = _cause(engine, goal, waits) if point is None else str(point)
        found.append(WaitGroup(_CALLS[goal], len(waits), _who(waits), waits[0].age, cause, point))
    return found


def describe_thread(ident: int) -> str:
    names = [each.name for each in threading.enumerate() if each.ident == ident]
    return f"thread {names[0]!r}" if names else f"thread {ident}"


def _who(waits: list[WaitRef]) -> str:
    threads = [wait.thread for wait in waits if wait.loop is None]
    tasks = len(waits) - len(threads)
    parts = [f"{tasks} task{'s' * (tasks > 1)}"] if tasks else []
    parts += map(describe_thread, threads[:_MOST_NAMED])
    if len(threads) > _MOST_NAMED:
        parts.append(f"{len(threads) - _MOST_NAMED} more threads")
    return ", ".join(parts)


def _cause(engine: EngineRef, goal: Goal, waits: list[WaitRef]) -> str:
    if goal == Goal.ROOM:
        return (
            f"waiting for room, the first for {waits[0].subject.size} bytes; of "
            f"max_pending_bytes={engine.byte_cap}, {engine.reserved_bytes} are reserved and "
            f"{engine.pending_bytes} pending"
        )
    if goal == Goal.A_DESTROY:
        resources = [wait.subject for wait in waits[:_MOST_NAMED]]
        objects = ", ".join(f"{each._status} {each._describe()}" for each in resources)
        return f"waiting for the destroy of {objects}" + " and others" * (len(waits) > _MOST_NAMED)
    return f"waiting for pending objects to go, of which there are {engine.outstanding}"
