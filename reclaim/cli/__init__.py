"""The `reclaim` command."""

from reclaim.cli._main import main

__all__ = ["main"]
