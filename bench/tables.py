"""A result as Markdown."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from bench import targets
from bench.figures import Reduce, median, mib, ms, ns, number, p99, percent, printable, us, whole
from bench.results import Result, Section


class Column(NamedTuple):
    heading: str
    metric: str
    show: Callable[[float], str]
    reduce: Reduce = median


class Table(NamedTuple):
    title: str
    first_heading: str
    columns: Sequence[Column]


def _spread(heading: str, metric: str) -> list[Column]:
    reducers: dict[str, Reduce] = {"p50": median, "p99": p99, "max": max}
    return [Column(f"{heading} {name}", metric, us, reducers[name]) for name in reducers]


_COST = [Column(metric, metric, ns) for metric in ("retire", "collect", "total")]
_RANGE = [Column("best round", "total", ns, min), Column("worst round", "total", ns, max)]
_LATENCY = [*_spread("idle", "idle"), *_spread("busy", "busy")]

TABLES = {
    "cost": Table("Cost per object", "Contender", [*_COST, *_RANGE]),
    "calls": Table(
        "Cost per call",
        "Call",
        [Column("median", "each", ns), Column("best round", "each", ns, min)],
    ),
    "threads": Table(
        "Several threads retiring at once", "Threads", [Column("per object", "each", ns)]
    ),
    "imports": Table("Import time", "Statement", [Column("median", "each", ms)]),
    "backlog": Table(
        "Cost per object against backlog",
        "Pending",
        [*_COST, Column("bare C loop, same order", "c_loop", ns)],
    ),
    "memory": Table(
        "Memory",
        "Pending",
        [
            Column("bytes per object", "each", number),
            Column("taken", "taken", mib),
            Column("kept after the burst", "kept", mib),
        ],
    ),
    "latency": Table("Latency from a host signal to the destroy", "Contender", _LATENCY),
    "gpu": Table("Latency from the start of GPU work to the destroy", "Contender", _LATENCY),
    "kinds": Table(
        "Latency of the five shader kinds, main thread busy",
        "Kind",
        [
            Column("reclaim p50", "reclaim", us),
            Column("reclaim max", "reclaim", us, max),
            Column("C waiter p50", "c_waiter", us),
            Column("C waiter max", "c_waiter", us, max),
            Column("the destroy itself, p50", "destroy", us),
        ],
    ),
    "wait": Table("Latency from a host signal to a resumed task", "Wait", _LATENCY),
    "wake_up": Table("Waking a task, beside a bare wake-up of its loop", "Wait", _LATENCY),
    "crowd": Table(
        "One completion among waiting tasks",
        "Wait",
        [Column("few waiting", "few", us), Column("100 times as many", "many", us)],
    ),
    "frames": Table(
        "A frame loop that unloads",
        "Contender",
        [
            Column("median frame", "frame", ms),
            Column("worst frame, median round", "worst", ms),
            Column("worst frame of all", "worst", ms, max),
            Column("peak pending", "peak_bytes", mib, max),
            Column("frames with garbage", "frames_pending", whole),
        ],
    ),
    "budget": Table(
        "Overrun of a budget",
        "Call",
        [
            Column("calls a round", "calls", whole),
            Column("median overrun", "overrun", us),
            Column("worst, median round", "worst", us),
            Column("worst of all", "worst", us, max),
        ],
    ),
    "tasks": Table(
        "Delay to other trio tasks",
        "Contender",
        [
            Column("worst, median round", "worst", us),
            Column("worst of all", "worst", us, max),
            Column("watched for", "duration", ms),
        ],
    ),
    "diagnosis": Table(
        "Delay to a retire while another thread diagnoses",
        "Call",
        [
            Column("worst, median round", "worst", us),
            Column("worst of all", "worst", us, max),
            Column("the call itself", "call", ms),
        ],
    ),
    "idle": Table(
        "Idle cost",
        "State",
        [
            Column("threads", "threads", whole),
            Column("wake-ups a second", "wake_ups", number),
            Column("share of a core", "core", percent),
        ],
    ),
    "auto": Table(
        "Cost per call of reclaim.auto",
        "Call",
        [Column("the binding", "binding", us), Column("reclaim.auto", "auto", us)],
    ),
    "dispatch": Table(
        "The caller's CPU time for a one-shot dispatch",
        "Waited for with",
        [Column("the binding", "binding", us), Column("reclaim.auto", "auto", us)],
    ),
    "start_up": Table(
        "A script from start to exit",
        "Script",
        [Column("python", "plain", ms), Column("reclaim run", "run", ms)],
    ),
    "outside": Table(
        "One small operation in other projects' libraries",
        "Library",
        [Column("python", "plain", us), Column("reclaim run", "run", us)],
    ),
    "uploads": Table(
        "One-shot uploads beside GPU work",
        "Program run on",
        [
            Column("caller blocked", "blocked", ms),
            Column("until the last upload returns", "issued", ms),
            Column("until the data is read", "read", ms),
            Column("GPU work before each", "work", ms),
        ],
    ),
    "blocks": Table(
        "Cost of a retire beside blocks",
        "Beside",
        [Column("median", "each", ns), Column("best round", "each", ns, min)],
    ),
    # These two are last, because other libraries load drivers and start threads that stay.
    "jobs": Table(
        "Cost of one job",
        "Way",
        [Column("the caller's CPU time", "caller", us), Column("elapsed", "elapsed", us)],
    ),
    "peers": Table("Cost per buffer in other libraries", "Contender", [*_COST, *_RANGE]),
}


def markdown(result: Result) -> str:
    return f"{summary(result)}\n{sections(result)}"


def summary(result: Result) -> str:
    """The machine and the targets."""
    settings = ", ".join(f"{key}={value}" for key, value in result.settings.items())
    facts = _table(["Item", "Value"], result.machine.items())
    parts = ["### Machine", facts, f"Settings: {_text(settings)}."]
    if result.machine.get("device type", "").casefold() == "cpu":
        parts.append("This device is a CPU driver, not a GPU.")
    if verdicts := targets.judge(result):
        headings = ["What", "Target", "Measured", "From", "Outcome"]
        parts += ["### Targets", _table(headings, verdicts)]
        if result.settings.get("size") != "full" or result.settings.get("validation"):
            parts.append("The targets are set for a full-size run without validation, unlike this.")
    return "\n\n".join(parts) + "\n"


def sections(result: Result) -> str:
    parts = []
    for name, table in TABLES.items():
        if name in result.sections:
            parts += [f"### {table.title}", *_section(table, result.sections[name])]
    return "\n\n".join(parts) + "\n"


def _section(table: Table, section: Section) -> list[str]:
    headings = [table.first_heading, *(column.heading for column in table.columns)]
    rows = [
        [
            label,
            *(c.show(c.reduce(row[c.metric])) if c.metric in row else "" for c in table.columns),
        ]
        for label, row in section.rows.items()
    ]
    parts = [_table(headings, rows, figures=True)] if rows else []
    return parts + [_text(note) for note in section.notes]


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], figures: bool = False) -> str:
    """Padded, so that it reads in a terminal too."""
    cells = [[_text(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    to_right = [figures and position > 0 for position in range(len(widths))]
    layout = list(zip(widths, to_right, strict=True))
    cells.insert(1, ["-" * (width - 1) + (":" if right else "-") for width, right in layout])
    lines = []
    for row in cells:
        padded = (
            cell.rjust(width) if right else cell.ljust(width)
            for cell, (width, right) in zip(row, layout, strict=True)
        )
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def _text(text: str) -> str:
    return re.sub(r"[\\|<>*`\[\]&]|^#", r"\\\g<0>", printable(text))
