"""Events for structlog. Only trouble is logged, so a healthy run prints nothing."""

import sys
from typing import Any

import structlog


def logger() -> Any:
    if structlog.is_configured():
        return structlog.get_logger("reclaim")
    # Unconfigured, structlog writes to standard output, which belongs to the program.
    return structlog.wrap_logger(structlog.PrintLogger(sys.stderr))
