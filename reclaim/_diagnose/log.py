"""Events for structlog. Only trouble is logged, so a healthy run prints nothing."""

import sys
from collections.abc import Sequence
from typing import Any

import structlog


def logger() -> Any:
    if sys.is_finalizing():  # The usual processors import as they run, which fails by now.
        plain = structlog.processors.KeyValueRenderer(key_order=["event"])
        return structlog.wrap_logger(structlog.PrintLogger(sys.stderr), processors=[plain])
    if structlog.is_configured():
        return structlog.get_logger("reclaim")
    # Unconfigured, structlog writes to standard output, which belongs to the program.
    return structlog.wrap_logger(structlog.PrintLogger(sys.stderr))


def log_callback_errors(errors: Sequence[Exception]) -> None:
    logger().error("reclaim.callback_failed", count=len(errors), error=repr(errors[0]))
