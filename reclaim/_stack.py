"""What the Python call stack says about the caller."""

import os
import sys
import weakref
from collections.abc import Iterator
from types import FrameType

from reclaim._core.ledger import in_collection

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
    return in_collection() or any(_is_finalizer(frame) for frame in _frames())


def _is_finalizer(frame: FrameType) -> bool:
    code = frame.f_code
    # The monitor's thread runs no code of the user's but finalizers and loggers.
    in_monitor = frame.f_globals.get("__name__") == "reclaim._monitor" and code.co_name == "_run"
    return in_monitor or code.co_name == "__del__" or code is _FINALIZE
