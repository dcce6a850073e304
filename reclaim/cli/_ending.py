"""Prints `reclaim run`'s summary after the program's last finalizer.

Exit handlers run too early for that: many programs clean up in the `__del__` of a global. Python
runs those later, and then clears the remaining modules in the reverse order of their import. So the
summary is printed by a finalizer in a marker module, which comes after reclaim's modules and before
the program's in `sys.modules`.
"""

import atexit
import contextlib
import ctypes
import gc
import os
import signal
import sys
import types
from collections.abc import Callable

_STATUS_CONTROL_C_EXIT = 0xC000013A - 2**32


class Outcome:
    interrupted: bool = False
    workers: int = 0


def report_at_the_end(summary: Callable[[int], str]) -> Outcome:
    """Call once all of reclaim is imported, and none of the program."""
    outcome = Outcome()
    atexit.register(_count_workers, outcome)
    marker = sys.modules[__name__ + "_marker"] = types.ModuleType(__name__ + "_marker")
    vars(marker)["report"] = _Report(summary, outcome)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(marker))  # Keeps it until modules are cleared.
    return outcome


def _count_workers(outcome: Outcome) -> None:
    if process := getattr(sys.modules.get("multiprocessing.process"), "BaseProcess", None):
        # multiprocessing numbers its process objects. So make one more, and read from its name,
        # such as "BaseProcess-3", how many came before.
        outcome.workers = int(process().name.rpartition("-")[2].rpartition(":")[2]) - 1


class _Report:
    def __init__(self, summary: Callable[[int], str], outcome: Outcome) -> None:
        self._summary, self._outcome, self._process = summary, outcome, os.getpid()

    def __del__(self) -> None:
        if os.getpid() == self._process:  # Not in a forked child.
            gc.collect()
            text = self._summary(self._outcome.workers)
            for stream, output in (sys.stdout, ""), (sys.__stderr__, text):
                with contextlib.suppress(AttributeError, OSError, ValueError):  # Gone or closed.
                    stream.write(output)  # type: ignore[union-attr]
                    stream.flush()  # type: ignore[union-attr]
        if self._outcome.interrupted:  # As Python does, so that a shell loop stops too.
            if sys.platform == "win32":  # There the signal's default action is status 3.
                os._exit(_STATUS_CONTROL_C_EXIT)
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
