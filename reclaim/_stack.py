"""What the Python call stack says about the caller."""

import os
import sys
import weakref
from collections.abc import Iterator
from types import FrameType

from reclaim._core import in_collection
from reclaim._this_thread import this_thread

_PACKAGE = os.path.dirname(__file__) + os.sep
_FINALIZE = weakref.finalize.__call__.__code__
_MOST_CALLERS = 5
_RUNNERS = frozenset({"trio", "anyio", "_pytest", "pluggy"})


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_user_code(frame: FrameType) -> bool:
    path = frame.f_code.co_filename
    return not path.startswith(_PACKAGE) and frame.f_globals.get("__name__") != "contextlib"


class _CallSite(str):
    callers: tuple[str, ...]


def call_site() -> str:
    """The innermost source line outside this package. `callers_of` gives the lines above it."""
    lines: list[str] = []
    for frame in _frames():
        if _is_user_code(frame) and not (lines and _is_framework_code(frame)):
            lines.append(f"{frame.f_code.co_filename}:{frame.f_lineno}")
            if len(lines) > _MOST_CALLERS:
                break
    site = _CallSite(lines[0] if lines else "<unknown>")
    site.callers = tuple(lines[1:])
    return site


def callers_of(site: str | None) -> tuple[str, ...]:
    return site.callers if isinstance(site, _CallSite) else ()


def _is_framework_code(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in sys.stdlib_module_names or package in _RUNNERS


def level_of_call_site() -> int:
    """The `stacklevel` that puts the caller's warning at the innermost line of user code."""
    for level, frame in enumerate(_frames(), start=1):
        if _is_user_code(frame):
            return level
    return 1


def mark_as_finalizer_thread() -> None:
    """Note that the only user code on this thread is finalizers and loggers."""
    this_thread.token.runs_only_finalizers = True


def in_finalizer() -> bool:
    if in_collection() or this_thread.token.runs_only_finalizers:
        return True
    return any(f.f_code.co_name == "__del__" or f.f_code is _FINALIZE for f in _frames())
