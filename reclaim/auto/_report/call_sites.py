"""The places in the program that call Vulkan, each with what happened there."""

import sys
from collections import defaultdict
from types import CodeType, FrameType

from reclaim.auto._native.compiled import set_site_look_up

_MOST_CALLERS = 5
_DEPTH = _MOST_CALLERS + 4  # Up to three frames are this package's and the binding's.
_OURS = "reclaim.auto", "vulkan._vulkan"
# What starts a program, a thread or an import. Nothing beyond these is worth showing.
_STARTERS = (
    "reclaim.cli",
    "runpy",
    "threading",
    "importlib._bootstrap",
    "importlib._bootstrap_external",
    "_frozen_importlib",
    "_frozen_importlib_external",
)


class Waits:
    """The calls of one command that waits for the GPU."""

    def __init__(self) -> None:
        self.count = 0
        self.seconds = 0.0
        self.skippable = 0  # The idle waits with `skip_idle_waits` on.
        self.needs = defaultdict[str, int](int)  # Those of them that were not skipped, by cause.


class Site:
    """A source line, and the lines that called it. The counts are by type name.

    They are not Counters, whose Python code would let another thread into a change of the graph.
    """

    def __init__(self, lines: tuple[str, ...]) -> None:
        self.text, *self.callers = lines or ("unknown",)
        self.waited = defaultdict[str, int](int)  # Destroys that had to wait for the GPU.
        self.early = defaultdict[str, int](int)  # Destroys that came before the submit.
        self.ignored_uses = defaultdict[str, int](int)  # Destroys in spite of a possible use.
        self.foreign = defaultdict[str, int](int)  # Destroys of objects that other code made.
        self.leaked = defaultdict[str, int](int)
        self.waits = defaultdict[str, Waits](Waits)  # By command.


sites: dict[tuple[str, ...], Site] = {}


def _look_up() -> tuple[Site, list[CodeType]]:
    frames: list[FrameType] = [sys._getframe(1)]
    while len(frames) < _DEPTH and (outer := frames[-1].f_back):
        frames.append(outer)
    shown: list[FrameType] = []
    for frame in frames:
        if _is_in(frame, _STARTERS):
            break
        if not _is_in(frame, _OURS):
            shown.append(frame)
    lines = tuple(
        f"{each.f_code.co_filename}:{each.f_lineno}" for each in shown[: 1 + _MOST_CALLERS]
    )
    site = sites.get(lines) or sites.setdefault(lines, Site(lines))
    return site, [each.f_code for each in frames]


def _is_in(frame: FrameType, packages: tuple[str, ...]) -> bool:
    module = str(frame.f_globals.get("__name__"))
    return any(module == each or module.startswith(each + ".") for each in packages)


set_site_look_up(_look_up, _DEPTH)
