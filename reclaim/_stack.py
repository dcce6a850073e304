"""What the Python call stack says about the caller."""

import os
import sys
import weakref
from collections.abc import Iterator
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_FINALIZE = weakref.finalize.__call__.__code__


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(2)
    while frame is not None:
        yield frame
        frame = frame.f_back


def call_site() -> str:
    """The innermost source line outside this package."""
    for frame in _frames():
        path = frame.f_code.co_filename
        if not path.startswith(_PACKAGE) and frame.f_globals.get("__name__") != "contextlib":
            return f"{path}:{frame.f_lineno}"
    return "<unknown>"


def in_finalizer() -> bool:
    return any(f.f_code.co_name == "__del__" or f.f_code is _FINALIZE for f in _frames())
