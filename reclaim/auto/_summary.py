"""The program's source lines, and the counts that `reclaim run` prints by them."""

import sys
from collections import Counter
from types import FrameType

from reclaim import Kind

_LINES_SHOWN = 10


class Site:
    """A place in the program that calls Vulkan."""

    def __init__(self, frame: FrameType | None) -> None:
        self.code = frame and frame.f_code
        self.waited: dict[Kind, int] = {}  # Its destroys that had to wait for the GPU.
        self.text = f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "unknown"
        self.in_reclaimer = bool(
            frame and str(frame.f_globals.get("__name__")).startswith("reclaim._")
        )


_sites: dict[tuple[int, int], Site] = {}
_UNKNOWN = Site(None)
_recent: dict[int, Site] = {}  # By offset alone, which is quicker to look up.

# Each counts (site, the name of a type or command). Threads take no lock to count.
early: Counter[tuple[Site, str]] = Counter()
idle_waits: Counter[tuple[Site, str]] = Counter()
idle_seconds: dict[tuple[Site, str], float] = {}
leaked: Counter[tuple[Site, str]] = Counter()


def caller() -> Site:
    """Where the function that calls this was called."""
    try:
        frame = sys._getframe(2)
    except ValueError:  # Called straight from C, as an atexit handler is.
        return _UNKNOWN
    site = _recent.get(frame.f_lasti)
    if site is None or site.code is not frame.f_code:
        key = id(frame.f_code), frame.f_lasti
        site = _recent[frame.f_lasti] = _sites.get(key) or _sites.setdefault(key, Site(frame))
    return site


def count_idle_wait(site: Site, command: str, seconds: float) -> None:
    idle_waits[site, command] += 1
    idle_seconds[site, command] = idle_seconds.get((site, command), 0.0) + seconds


def summary(still_live: Counter[tuple[Site, str]]) -> str:
    """The summary's text. `still_live` counts the objects of devices that were not destroyed."""
    waits = Counter(
        {
            (site, kind.type_name): count
            for site in (_UNKNOWN, *list(_sites.values()))
            for kind, count in site.waited.copy().items()
        }
    )
    leaks = leaked + still_live
    seconds = idle_seconds.copy()
    lines = [f"reclaim: {_number(waits.total(), 'destroy')} had to wait for the GPU"]
    lines += _places(waits, "destroyed")
    if early:
        lines.append(f"reclaim: {_number(early.total(), 'destroy')} came before the submit")
        lines += _places(early, "destroyed")
    lines.append(
        f"reclaim: {_number(idle_waits.total(), 'idle wait')}, {sum(seconds.values()):.3f} s"
    )
    lines += _places(idle_waits, "called", seconds)
    lines.append(f"reclaim: {_number(leaks.total(), 'object')} leaked")
    lines += _places(leaks, "created")
    return "".join(_printable(line) + "\n" for line in lines)


def _places(
    counts: Counter[tuple[Site, str]],
    verb: str,
    seconds: dict[tuple[Site, str], float] | None = None,
) -> list[str]:
    by_line: Counter[tuple[str, str]] = Counter()
    times: dict[tuple[str, str], float] = {}
    for (site, name), count in list(counts.items()):
        key = site.text, name
        by_line[key] += count
        times[key] = times.get(key, 0.0) + (seconds or {}).get((site, name), 0.0)
    ranked = sorted(by_line, key=lambda key: (-times[key], -by_line[key]))
    lines = [
        f"  {by_line[place, name]} {name} {verb} at {place}"
        + (f", {times[place, name]:.3f} s" if seconds else "")
        for place, name in ranked[:_LINES_SHOWN]
    ]
    if rest := ranked[_LINES_SHOWN:]:
        more = sum(by_line[key] for key in rest)
        lines.append(f"  {more} more at {_number(len(rest), 'other line')}")
    return lines


def _number(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _printable(text: str) -> str:
    # A file's name may hold a line break or a terminal's escape codes.
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
