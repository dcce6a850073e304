"""How a wait is written, so that a thread, trio and asyncio can all run the same code.

A wait is a generator, and a step is its code between two yields. Each step checks the wait's
condition, and then yields the longest time to sleep before the next step: seconds, 0 for no sleep,
or None for no limit. The sleep ends early when the engine wakes the wait's `WaitRef`, or notifies
one of the topics in `WaitRef.topics`.

A wait that subscribes to WORK must collect in each step. That lets the engine wake only one such
wait on each event loop.

Waits of one sort (drains, reservations, allocation retries, closes) stand in a line that the engine
keeps. Usually only the first in line is woken, so a destroy does not wake thousands of tasks.

The generator needs no clean-up: ending the `WaitRef` takes it out of its line, and releases all
else that the engine keeps for it.
"""

from collections.abc import Callable, Coroutine, Generator
from typing import Any, TypeAlias

from reclaim._core import Topic, WaitRef

# The topics as plain ints, because arithmetic on an enum is slow.
PROGRESS, WORK, BACKLOG = int(Topic.PROGRESS), int(Topic.WORK), int(Topic.BACKLOG)
CHANGES = PROGRESS | WORK  # Objects were destroyed or set aside, or there is work to collect.
# A blocking call on the main thread returns to Python this often, for signal handlers and Ctrl-C.
BLOCKING_SLICE = 0.05

Steps: TypeAlias = Generator[float | None, None, None]
MakeSteps: TypeAlias = Callable[[WaitRef], Steps]
Job: TypeAlias = Callable[[], Coroutine[Any, Any, None]]
