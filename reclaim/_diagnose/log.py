"""Events for structlog. Only trouble is logged, so a healthy run prints nothing.

This module never imports structlog. That is slow, and by the time of an event the program's own
`logging.py` or `queue.py` may hide one of its imports. A program that has not imported it
cannot have configured it, so there each event is written to standard error in its default layout.

Nothing here raises when the output is broken, since a collect or a close must go on.
"""

import contextlib
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, Literal

from reclaim._core import ResourceBase
from reclaim._stack import level_of_call_site


def log(level: Literal["warning", "error"], event: str, **fields: object) -> None:
    if sys.is_finalizing():  # structlog imports as it runs, which fails by then.
        _print_plainly(event=event, **fields)
        return
    try:
        if (structlog := sys.modules.get("structlog")) is None:
            _print(_line(level, event, fields))
        else:
            getattr(_logger(structlog), level)(event, **fields)
    except Exception as error:
        _print_plainly(event=event, **fields, logger_error=error)


def print_error(error: BaseException) -> None:
    with contextlib.suppress(Exception):
        _print("".join(traceback.format_exception(error)).rstrip("\n"))


def warn(message: str, category: type[Warning]) -> None:
    """Raises only where a filter of the program's makes the warning an error."""
    with contextlib.suppress(ValueError):  # From a closed file. `warnings` ignores an OSError.
        warnings.warn(message, category, stacklevel=level_of_call_site())


def _line(level: str, event: str, fields: dict[str, object]) -> str:
    pairs = " ".join(f"{key}={_shown(fields[key])}" for key in sorted(fields))
    return f"{time.strftime('%Y-%m-%d %H:%M:%S')} [{level:9}] {event:30} {pairs}".rstrip()


def _shown(value: object) -> str:
    if isinstance(value, str) and value.isprintable() and set(value).isdisjoint(" =\"'"):
        return value
    return repr(value)


def _logger(structlog: Any) -> Any:
    if structlog.is_configured():
        return structlog.get_logger("reclaim")
    if sys.stderr is None:
        return structlog.wrap_logger(structlog.ReturnLogger())
    # Unconfigured, structlog writes to standard output, which belongs to the program.
    return structlog.wrap_logger(structlog.PrintLogger(sys.stderr))


def _print_plainly(**fields: object) -> None:
    with contextlib.suppress(Exception):
        _print(" ".join(f"{key}={value!r}" for key, value in fields.items()))


def _print(text: str) -> None:
    if sys.stderr is not None:  # With file=None, `print` would use standard output.
        print(text, file=sys.stderr)


def log_callback_errors(errors: Sequence[Exception]) -> None:
    try:
        first = repr(errors[0])
    except Exception:
        first = type(errors[0]).__name__
    log("error", "reclaim.callback_failed", count=len(errors), error=first)


def log_unrecorded_use(resource: ResourceBase) -> None:
    advice = (
        "it is being destroyed with no recorded use, while a submit made since its track is still "
        "running; record in `with queue.commands()` or `with reclaimer.recording()`, list it in "
        "submit(uses=...), or set Config(assume_in_use=True). If the GPU does not use it, retire "
        "it with reclaim.NOW"
    )
    if resource._tracked_at is None:
        advice += ". Config(debug=True) shows its source line"
    log("warning", "reclaim.unrecorded_use", object=resource._describe(), advice=advice)
