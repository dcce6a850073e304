"""Why objects are still alive, as data and in words."""

import collections
import dataclasses
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from reclaim._core import (
    CommandsBase,
    EngineRef,
    LaneRef,
    Reason,
    RecordingRef,
    ResourceBase,
    examine,
    live_totals,
    survey,
)
from reclaim._diagnose.gpu_waits import describe_point, point_to_blame
from reclaim._diagnose.waiters import describe_thread, group_waiters
from reclaim._errors import describe
from reclaim._kinds import Kind
from reclaim._stack import callers_of

Why = Literal["timeline", "holder", "recording", "owner_work", "pool", "outbox", "due", "live"]

_MOST_HOLDERS = 5
_MOST_LINES = 20
_MOST_CALLERS = 3
_WHY: dict[Reason, Why] = {
    Reason.FOR_POINT: "timeline",
    Reason.FOR_HOLDERS: "holder",
    Reason.FOR_RECORDING: "recording",
    Reason.FOR_COLLECT: "owner_work",
    Reason.FOR_ITS_POOL: "pool",
    Reason.FOR_ITS_OUTBOX: "outbox",
    Reason.FOR_ITS_TURN: "due",
}
_CAUSE_TEXT: dict[Why, str] = {
    "holder": "held",
    "recording": "waiting for an open block, recording or frame to end",
    "owner_work": "due, and waiting for a call of collect()",
    "pool": "due, and waiting for collect() on its pool's thread, or for the pool's lock",
    "outbox": "due, and waiting for the program's next call on its pool or with its allocator",
    "due": "due, and waiting only for a waiter or collect() to get there",
    "live": "live: not retired yet",
}


@dataclasses.dataclass(frozen=True, slots=True)
class Obstacle:
    """One thing that keeps one or more objects alive."""

    why: Why
    count: int
    size: int
    age: float
    """Seconds since the oldest of them was retired."""
    kinds: Mapping[str, int]
    objects: tuple[str, ...]
    """The oldest few, in words."""
    timeline: str | None = None
    wanted: int | None = None
    """The lowest value that one of them waits for."""
    last_wanted: int | None = None
    reached: int | None = None
    holders: tuple[str, ...] = ()
    """A few of their holders, pools or open blocks, in words."""
    _consequence: str = dataclasses.field(default="", repr=False, compare=False)

    def __str__(self) -> str:
        cause = cause_of(self)
        figures = f"{self.size} bytes" + (f", for {self.age:.3g} s" if self.age else "")
        if self.count == 1:
            return f"{self.objects[0]} ({figures}): {cause}"
        kinds = ", ".join(f"{count} {name}" for name, count in self.kinds.items())
        more = self.count - len(self.objects)
        objects = ", ".join(self.objects) + (f" and {more} more" if more else "")
        return f"{kinds} ({figures}): {cause}\n    {objects}"


def cause_of(obstacle: Obstacle) -> str:
    if obstacle.why == "timeline":
        point = obstacle.timeline, obstacle.wanted, obstacle.last_wanted, obstacle.reached
        return describe_point(*point) + obstacle._consequence
    joint = " by " if obstacle.why == "holder" else ": "
    return _CAUSE_TEXT[obstacle.why] + (
        joint + ", ".join(obstacle.holders) if obstacle.holders else ""
    )


@dataclasses.dataclass(frozen=True, slots=True)
class LiveGroup:
    """Tracked objects that nobody has retired, and that share a kind, a name and a source line."""

    kind: Kind
    name: str | None
    tracked_at: str | None
    """Known with `Config(debug=True)`."""
    count: int
    size: int
    _callers: str = dataclasses.field(default="", repr=False, compare=False)

    def __str__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        place = "" if self.tracked_at is None else f", tracked at {self.tracked_at}"
        return f"{self.count} {self.kind.type_name}{name} ({self.size} bytes){place}{self._callers}"


@dataclasses.dataclass(frozen=True, slots=True)
class Explanation:
    """What keeps one object, or the whole backlog, alive. `str` gives it in words."""

    obstacles: tuple[Obstacle, ...]
    live: int = 0
    """With the whole backlog: the tracked objects that nobody has retired."""
    live_bytes: int = 0
    reserved_bytes: int = 0
    live_groups: tuple[LiveGroup, ...] = ()
    """The live objects, largest group first."""
    _open_blocks: str = dataclasses.field(default="", repr=False, compare=False)
    _waiters: tuple[str, ...] = dataclasses.field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        lines = [str(obstacle) for obstacle in self.obstacles[:_MOST_LINES]]
        if rest := self.obstacles[_MOST_LINES:]:
            count, size = sum(o.count for o in rest), sum(o.size for o in rest)
            lines.append(f"and {count} more ({size} bytes) behind {len(rest)} other obstacles")
        lines += self._waiters
        lines = lines or ["nothing is waiting"]
        if self.live:
            lines.append(f"live, and not retired yet: {self.live} ({self.live_bytes} bytes)")
        lines += [f"    {group}" for group in self.live_groups[:_MOST_LINES]]
        if others := self.live_groups[_MOST_LINES:]:
            counts = collections.Counter[str]()
            for group in others:
                counts[group.kind.type_name] += group.count
            kinds = ", ".join(f"{count} {name}" for name, count in counts.most_common())
            lines.append(f"    and {len(others)} other groups: {kinds}")
        if self.reserved_bytes:
            lines.append(f"reserved by blocks that have not ended: {self.reserved_bytes} bytes")
        if self._open_blocks:
            lines.append(self._open_blocks)
        return "\n".join(lines)


def explain_all(engine: EngineRef) -> Explanation:
    obstacles = explain_backlog(engine).obstacles
    blocks = describe_blocks([each for each in engine.open_recordings() if each._is_block])
    groups = group_waiters(engine)
    waiters = [str(group) for group in groups[:_MOST_LINES]]
    if rest := groups[_MOST_LINES:]:
        waiters.append(f"and {sum(group.number for group in rest)} more threads and tasks")
    return Explanation(
        obstacles,
        *live_totals(engine),
        engine.reserved_bytes,
        _open_blocks=blocks,
        _waiters=tuple(waiters),
    )


def describe_blocks(blocks: list[RecordingRef]) -> str:
    oldest = ", ".join(map(_describe_recording, blocks[:_MOST_HOLDERS]))
    more = f" and {len(blocks) - _MOST_HOLDERS} more" if len(blocks) > _MOST_HOLDERS else ""
    return f"open blocks: {oldest}{more}" if blocks else ""


def _describe_recording(recording: RecordingRef) -> str:
    what = "recording()" if recording._is_block else "a frame or Recording"
    if isinstance(recording, CommandsBase):
        what = f"commands() of {recording._timeline.name!r}"
    thread = describe_thread(recording._thread)
    place = "" if recording._opened_at is None else f" at {recording._opened_at}"
    return f"{what} [begun{place} on {thread}, {recording._age:.3g} s ago]"


def _oldest_recordings(engine: EngineRef) -> list[str]:
    return list(map(_describe_recording, engine.open_recordings()[:_MOST_HOLDERS]))


def group_live(resources: Iterable[ResourceBase]) -> tuple[LiveGroup, ...]:
    members: dict[tuple[Kind, str | None, str | None], list[ResourceBase]] = {}
    for each in resources:
        if not each._is_internal:
            members.setdefault((each.kind, each.name, each._tracked_at), []).append(each)
    groups = [
        LiveGroup(kind, name, line and str(line), len(found), _size_of(found), _callers(found))
        for (kind, name, line), found in members.items()
    ]
    return tuple(sorted(groups, key=lambda group: (-group.size, -group.count)))


def describe_leak(resource: ResourceBase) -> str:
    return resource._describe() + _callers([resource])


def _size_of(resources: list[ResourceBase]) -> int:
    return sum(each._size for each in resources)


def _callers(resources: list[ResourceBase]) -> str:
    """The callers of the line that tracked `resources`, which may be in a shared helper."""
    if resources[0]._tracked_at is None:
        return ""
    counts = collections.Counter(callers_of(each._tracked_at) for each in resources)
    text = ""
    for callers, count in counts.most_common(_MOST_CALLERS):
        if callers:
            text += f"; {count} " if len(counts) > 1 else ", "
            text += "called from " + ", from ".join(callers)
    return text + "; and others" * (len(counts) > _MOST_CALLERS)


def explain_backlog(engine: EngineRef, older_than: float = 0.0) -> Explanation:
    obstacles = [_from_group(engine, group) for group in survey(engine, older_than)]
    return Explanation(tuple(sorted(obstacles, key=lambda o: (-o.size, -o.age))))


def explain_object(engine: EngineRef, source: Any) -> Explanation:
    for lane, _ in examine(engine, source, _MOST_HOLDERS)["points"]:
        lane.read()
    return Explanation(tuple(_obstacles(engine, examine(engine, source, _MOST_HOLDERS))))


def _from_group(engine: EngineRef, group: dict[str, Any]) -> Obstacle:
    holders: list[str] = []
    if group["reason"] in (Reason.FOR_HOLDERS, Reason.FOR_ITS_POOL):
        for resource, _, _ in group["examples"]:
            holders += _describe_holders(engine, examine(engine, resource, _MOST_HOLDERS))
    elif group["reason"] == Reason.FOR_RECORDING:
        holders = _oldest_recordings(engine)
    obstacle = Obstacle(
        why=_WHY[group["reason"]],
        count=group["count"],
        size=group["size"],
        age=group["age"],
        kinds=types.MappingProxyType({_type_name(k): n for k, n in group["kinds"].items()}),
        objects=tuple(_describe_object(*example) for example in group["examples"]),
        holders=tuple(dict.fromkeys(holders))[:_MOST_HOLDERS],
    )
    if group["lane"] is None:
        return obstacle
    return _on_timeline(obstacle, group["lane"], group["lowest"], group["highest"])


def _on_timeline(obstacle: Obstacle, lane: LaneRef, wanted: int, last_wanted: int) -> Obstacle:
    point = point_to_blame(lane, wanted, last_wanted)
    return dataclasses.replace(
        obstacle,
        why="timeline",
        holders=(),
        timeline=point.timeline,
        wanted=point.wanted,
        last_wanted=point.last_wanted,
        reached=point.reached,
        _consequence=point.consequence,
    )


def _obstacles(engine: EngineRef, found: dict[str, Any]) -> Iterator[Obstacle]:
    resource, reason = found["resource"], found["reason"]
    if found["is_keeper"] or (resource is not None and resource.destroyed):
        return
    plain = Obstacle(
        why="live" if reason is None else _WHY[reason],
        count=1,
        size=found["size"],
        age=found["age"],
        kinds=types.MappingProxyType({_type_name(found["kind"]): 1}),
        objects=(_describe_object(resource, found["kind"], found["handle"]),),
        holders=tuple(_describe_holders(engine, found)),
    )
    for lane, value in found["points"]:
        if value > lane.completed:
            yield _on_timeline(plain, lane, value, value)
    if plain.holders and plain.why != "pool":
        yield dataclasses.replace(plain, why="holder")
    if plain.why == "recording":
        yield dataclasses.replace(plain, holders=tuple(_oldest_recordings(engine)))
    elif plain.why not in ("timeline", "holder"):
        yield plain if plain.why == "pool" else dataclasses.replace(plain, holders=())


def _describe_holders(engine: EngineRef, found: dict[str, Any]) -> Iterator[str]:
    if found["pool"] is not None:
        yield found["pool"].describe()
    elif found["resource"] is not None and found["resource"]._is_viewed:
        yield "a view from map()"
    elif found["reason"] == Reason.FOR_HOLDERS and not found["holders"]:
        yield "a submit, a create or a wait that is under way"
    for holder in found["holders"][:_MOST_HOLDERS]:
        about = examine(engine, holder, _MOST_HOLDERS)
        text = "a cleared hold" if about["is_keeper"] else f"{holder._status} {holder._describe()}"
        for lane, value in about["points"][:_MOST_HOLDERS]:
            if value > lane.completed:
                text += f" [until {lane.name!r} reaches {value}; it is at {lane.completed}]"
        yield text


def _describe_object(resource: ResourceBase | None, kind: Kind | None, handle: int) -> str:
    if resource is None:
        return describe(kind, handle)
    return resource._describe() if resource.retired else describe_leak(resource)


def _type_name(kind: Kind | None) -> str:
    return "callback" if kind is None else kind.type_name
