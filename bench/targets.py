"""The targets, and how a result stands against each."""

import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bench import figures, names
from bench.results import Result

_Source = tuple[str, str, str]  # A section, a row and a metric.
_Show = Callable[[float], str]
_RELATIONS = {"at most": operator.le, "at least": operator.ge, "under": operator.lt}


class Target(NamedTuple):
    what: str
    measured: _Source
    against: _Source | None  # With this, the bound is on the ratio of the two.
    relation: str
    bound: float
    show_source: _Show
    show: _Show = figures.times


class Verdict(NamedTuple):
    what: str
    target: str
    measured: str
    origin: str
    outcome: str


def judge(result: Result) -> list[Verdict]:
    """A verdict on each target whose section was run."""
    return [_verdict(result, t) for t in _targets(result) if t.measured[0] in result.sections]


def _verdict(result: Result, target: Target) -> Verdict:
    bound = target.show(target.bound)
    figure = bound.rstrip("x%")
    if "." in figure:
        bound = figure.rstrip("0").rstrip(".") + bound[len(figure) :]
    goal = f"{target.relation} {bound}"
    samples = result.samples(*target.measured)
    reference = result.samples(*target.against) if target.against else [1.0]
    if not samples or not reference or figures.median(reference) < 1e-15:
        return Verdict(target.what, goal, "", "", "not measured")
    above, below = figures.median(samples), figures.median(reference)
    origin = f"{target.show_source(above)} / {target.show_source(below)}" if target.against else ""
    met = _RELATIONS[target.relation](above / below, target.bound)
    return Verdict(
        target.what, goal, target.show(above / below), origin, "met" if met else "MISSED"
    )


def _targets(result: Result) -> Iterator[Target]:
    objects, largest = result.settings["objects"], result.settings["largest_backlog"]
    ns, us, percent = figures.ns, figures.us, figures.percent
    modes = (("background off", names.COLLECT), ("background on", names.THREADS))

    append = "cost", names.DEQUE, "retire"
    for mode, row in modes:
        what = f"retire / deque.append, {mode}"
        yield Target(what, ("cost", row, "retire"), append, "at most", 2.5, ns)
    what = "retire_many / deque.append"
    yield Target(what, ("cost", names.MANY, "retire"), append, "at most", 0.6, ns)
    c_loop = "cost", names.C_LOOP, "collect"
    what = "collect / bare C loop"
    yield Target(what, ("cost", names.COLLECT, "collect"), c_loop, "at most", 2, ns)
    for mode, row in modes:
        what = f"deque / retire plus collect, {mode}"
        deque = "cost", names.DEQUE, "total"
        yield Target(what, deque, ("cost", row, "total"), "at least", 10, ns)

    for row in (names.MANAGED_LIFE, names.MANAGED_LIFE_ALONE):
        what, bare = f"{row} / {names.BARE_LIFE}", ("calls", names.BARE_LIFE, "each")
        yield Target(what, ("calls", row, "each"), bare, "at most", 1, ns)
    for row in (names.TRACK, names.DEFER, names.IDLE_COLLECT, names.IDLE_COLLECT_THREADS):
        what, append = f"{row} / deque.append", ("calls", names.APPEND, "each")
        yield Target(what, ("calls", row, "each"), append, "at most", 5, ns)
    what, by_hand = (
        "one job in a block / by hand, the caller's CPU time",
        ("jobs", names.BARE_JOB, "caller"),
    )
    yield Target(what, ("jobs", names.BLOCK_JOB, "caller"), by_hand, "at most", 0.35, us)
    for state in names.BLOCK_STATES:
        few, many = (names.beside_blocks(count, state) for count in names.BLOCK_COUNTS)
        what = f"retire, {many} / {few}"
        yield Target(what, ("blocks", many, "each"), ("blocks", few, "each"), "at most", 1.2, ns)
    ours, trios = (("imports", f"import {module}", "each") for module in ("reclaim", "trio"))
    yield Target("import reclaim / import trio", ours, trios, "at most", 0.6, figures.ms)

    for loop in names.LOOPS:
        row, bare_row = names.on_loop(names.POINT_WAIT, loop), names.on_loop(names.BARE_PIPE, loop)
        for load in ("idle", "busy"):
            what = f"signal to resumed task / a bare pipe, {loop}, {load}"
            bare = "wake_up", bare_row, load
            yield Target(what, ("wake_up", row, load), bare, "at most", 2, us)
        for row in (names.on_loop(call, loop) for call in names.CROWD_WAITS):
            what = f"one completion, 100 times the tasks: {row}"
            yield Target(what, ("crowd", row, "many"), ("crowd", row, "few"), "at most", 2, us)

    for row in (names.THREADS, names.TRIO_THREADS):
        what = f"median latency when busy / bare C waiter: {row}"
        c_waiter = "latency", names.C_WAITER, "busy"
        yield Target(what, ("latency", row, "busy"), c_waiter, "at most", 3, us)

    large, small = names.sized(names.SHUFFLED, largest), names.sized(names.SHUFFLED, objects)
    what = f"retire plus collect, {large} / {small}"
    yield Target(what, ("backlog", large, "total"), ("backlog", small, "total"), "at most", 2, ns)

    for order in (names.ONE_POINT, names.SHUFFLED):
        row = names.sized(order, objects)
        what = f"bytes per pending object, {order}"
        yield Target(what, ("memory", row, "each"), None, "at most", 128, ns, figures.number)
        what = f"share of that memory kept after the burst, {order}"
        kept, taken = ("memory", row, "kept"), ("memory", row, "taken")
        yield Target(what, kept, taken, "at most", 0.1, figures.mib, percent)

    for way in (names.THREADS, names.TRIO_THREADS):
        row = names.idling(way, names.NOTHING_PENDING)
        what = f"wake-ups a second: {row}"
        yield Target(what, ("idle", row, "wake_ups"), None, "at most", 0, ns, figures.number)
        row = names.idling(way, names.STALLED)
        what = f"share of a core: {row}"
        yield Target(what, ("idle", row, "core"), None, "under", 0.01, ns, percent)

    for row in (names.EXPLAIN, names.STATISTICS):
        what = f"worst delay to a retire, {largest:,} pending: {row}"
        yield Target(what, ("diagnosis", row, "worst"), None, "at most", 0.001, us, us)

    for row in names.AUTO_CASES.values():
        bound = 1.2 if row == names.AUTO_SUBMIT else 1
        what = f"reclaim.auto / the binding, {row}"
        yield Target(what, ("auto", row, "auto"), ("auto", row, "binding"), "at most", bound, us)

    for row in names.DISPATCH_WAITS:
        what = f"reclaim.auto / the binding, a one-shot dispatch with {row}, the caller's CPU time"
        bare = "dispatch", row, "binding"
        yield Target(what, ("dispatch", row, "auto"), bare, "at most", 1, us)
    what = "reclaim run / python, a script that only imports vulkan"
    run, python = (("start_up", names.ONLY_IMPORT, way) for way in ("run", "plain"))
    yield Target(what, run, python, "at most", 4, figures.ms)
    for library in names.OUTSIDE_LIBRARIES:
        for row in (names.with_arrays(library, arrays) for arrays in names.ARRAYS):
            what, python = f"reclaim run / python, {row}", ("outside", row, "plain")
            yield Target(what, ("outside", row, "run"), python, "at most", 1.1, us)

    what = "caller blocked in one-shot uploads, skip_idle_waits / the binding"
    skipping, plain = names.SKIPPING_UPLOADS, names.PLAIN_UPLOADS
    blocked, plain_blocked = ("uploads", skipping, "blocked"), ("uploads", plain, "blocked")
    yield Target(what, blocked, plain_blocked, "at most", 0.1, figures.ms)
