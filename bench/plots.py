"""A result as pictures."""

import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bench import names
from bench.figures import median, printable
from bench.results import Result, Section

# reclaim is drawn solid, the baselines dashed, and the C waiter in black.
_COLOURS = {
    names.THREADS: "#0072b2",
    names.COLLECT: "#009e73",
    names.TRIO_THREADS: "#56b4e9",
    names.TRIO_POLLING: "#cc79a7",
    names.BUDGETED: "#009e73",
    names.MANY: "#009e73",
    names.DEQUE: "#d55e00",
    names.DEQUE_BUDGETED: "#d55e00",
    names.DEQUE_THREAD: "#e69f00",
    names.C_WAITER: "black",
}
_PLAIN_NUMBERS = "{x:,.10g}"


def available() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def draw(result: Result, folder: Path) -> dict[str, Path]:
    """Write a PNG for each section that has one. Returns them by section."""
    import matplotlib
    from matplotlib.figure import Figure

    style: Any = {"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.3, "font.size": 9}
    drawn = {}
    for name, plot in _PLOTS.items():
        section = result.sections.get(name)
        if section is None or not section.rows:
            continue
        with matplotlib.rc_context(style), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Of glyphs, and of sparse results.
            figure = Figure(figsize=(10, 4.8), layout="constrained")
            plot(figure, section, result)
            where = (result.machine.get(key, "") for key in ("device", "driver", "CPU"))
            figure.suptitle(printable("; ".join(where))[:160], fontsize=8, color="dimgray")
            folder.mkdir(parents=True, exist_ok=True)
            drawn[name] = folder / f"{name}.png"
            figure.savefig(drawn[name], dpi=100)
    return drawn


def _latency(figure: Any, section: Section, result: Result) -> None:
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    titles = {"idle": "Main thread idle", "busy": "Main thread computing in Python"}
    for axes, (load, title) in zip(panels, titles.items(), strict=True):
        for name, row in section.rows.items():
            if load in row:
                axes.ecdf(
                    [max(seconds * 1e6, 0.1) for seconds in row[load]],
                    label=printable(name),
                    color=_COLOURS.get(name, "gray"),
                    linestyle="-" if name in names.FOUR_WAYS else "--",
                )
        axes.set(title=title, xlabel="µs from the signal to vkDestroyBuffer")
        _logarithmic(axes, "x")
    panels[0].set(ylabel="share of destroys at or below")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _backlog(figure: Any, section: Section, result: Result) -> None:
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    lines = (
        ("total", "retire plus collect", "#0072b2", "-"),
        ("collect", "collect", "#009e73", "-"),
        ("retire", "retire", "#cc79a7", "-"),
        ("c_loop", "bare C loop, same order", "black", "--"),
    )
    for axes, order in zip(panels, (names.IN_ORDER, names.SHUFFLED), strict=True):
        rows = [row for name, row in section.rows.items() if name.endswith(order)]
        for metric, label, colour, style in lines:
            points = sorted(
                (max(row["count"][0], 1), median(row[metric]) * 1e9)
                for row in rows
                if {"count", metric} <= row.keys()
            )
            axes.plot(*zip(*points, strict=True), "o" + style, label=label, color=colour)
        axes.set(title=f"Values {order}", xlabel="objects pending")
        _logarithmic(axes, "x")
    panels[0].set(ylabel="ns per object", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _frames(figure: Any, section: Section, result: Result) -> None:
    figure.set_figheight(6)
    panels = figure.subplots(3, 4, sharex=True, sharey=True).flatten()
    rows = [(name, row) for name, row in section.rows.items() if {"frame", "worst"} <= row.keys()]
    for axes, (name, row) in zip(panels, rows, strict=False):
        length = max(len(row["frame"]) // len(row["worst"]), 1)
        for first in range(0, len(row["frame"]), length):
            times = [max(seconds * 1e3, 0.001) for seconds in row["frame"][first : first + length]]
            colour = _COLOURS.get(name, "gray")
            axes.plot(range(1, len(times) + 1), times, color=colour, linewidth=1, alpha=0.7)
        axes.set_title(printable(name).replace("off, ", "off,\n"), fontsize=9)
        _logarithmic(axes, "y")
    for axes in panels[len(rows) :]:
        axes.set_visible(False)
    figure.supxlabel("frame (one line for each round)", fontsize=9)
    figure.supylabel("frame time, ms", fontsize=9)


def _logarithmic(axes: Any, side: str) -> None:
    if axes.has_data():
        axes.set(**{f"{side}scale": "log"})
        axis = getattr(axes, f"{side}axis")
        axis.set_major_formatter(_PLAIN_NUMBERS)
        axis.set_minor_formatter("")


_PLOTS: dict[str, Callable[[Any, Section, Result], None]] = {
    "backlog": _backlog,
    "latency": _latency,
    "frames": _frames,
}
