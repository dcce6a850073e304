"""The `reclaim` command."""

# Now, since a program under `reclaim run` may hide the modules that it needs, such as `logging`.
import structlog as _structlog  # noqa: F401

from reclaim.cli._main import main

__all__ = ["main"]
