"""What the layers built on a reclaimer may ask of it, beyond its public interface.

`auto`, `frames` and the recycler wait and destroy only through this and the public calls.
"""

import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

from reclaim._core import NOW as NOW
from reclaim._core import EngineRef as EngineRef
from reclaim._core import LaneRef, ResourceBase, examine
from reclaim._core import OutboxRef as OutboxRef
from reclaim._core import call_locked as call_locked
from reclaim._core import destroy_now as destroy_now
from reclaim._core import is_waiting as is_waiting
from reclaim._core import note_work as note_work
from reclaim._core import submit_barrier as submit_barrier
from reclaim._core import submit_batches as submit_batches
from reclaim._core import went_with_pool as went_with_pool
from reclaim._errors import ClosedError, DeviceLostError, ReclaimError
from reclaim._reclaimer import Reclaimer
from reclaim._runtime import on_attach as on_attach
from reclaim._this_thread import this_thread as this_thread
from reclaim._timeline import Point, Timeline

# After one of these no point is reached, and what is pending waits for `close`.
HALTED = DeviceLostError, ClosedError


def engine_of(reclaimer: Reclaimer) -> EngineRef:
    return reclaimer._engine


def lane_of(timeline: Timeline) -> LaneRef:
    return timeline._lane


def track_with_name(engine: EngineRef, *arguments: Any) -> Any:
    """`engine.track`, which also gives the object its name for debuggers."""
    resource = engine.track(*arguments)
    resource._name_for_debuggers()
    return resource


def stay_open_at_exit(reclaimer: Reclaimer, on_exit: Callable[[], None]) -> None:
    """When the interpreter ends, stop only its threads, and then call `on_exit`."""
    reclaimer._shutdown.stay_open = on_exit


def are_reached(points: Iterable[Point]) -> bool:
    try:
        return all(point.reached for point in points)
    except ReclaimError:  # Only a counter that was read proves progress.
        return False


def wait_for_all(points: Iterable[Point], timeout: float | None) -> None:
    """Raises TimeoutError once `timeout` seconds have gone on all of them together."""
    start = time.monotonic()
    for point in points:
        spent = time.monotonic() - start
        point.wait_sync(None if timeout is None else max(0.0, timeout - spent))


def end_in_time(points: Iterable[Point], timeout: float) -> bool:
    """Wait for the work to end, well or not. True also once nothing more will be destroyed.

    No error of the driver comes out. If one hides the work's end, the answer is False.
    """
    left = [point for point in points if not point._was_seen()]
    try:
        wait_for_all(left, timeout)
    except HALTED:
        return True
    except (TimeoutError, ReclaimError):
        return all(point._was_seen() for point in left)
    return True


def is_destroying(reclaimer: Reclaimer) -> bool:
    """Whether some thread has taken due objects, and has yet to finish their destroys."""
    return reclaimer._engine.busy


def size_of(reclaimer: Reclaimer, resource: ResourceBase) -> int:
    size: int = examine(reclaimer._engine, resource, 0)["size"]
    return size


def is_idle(resource: ResourceBase) -> bool:
    """Whether all work that uses it, directly or through a holder, is complete."""
    engine = resource._engine
    users = [resource]
    seen = set(users)
    while users:
        user = users.pop()
        if user._is_pinned:  # First: the end of a frame turns its pin into uses.
            return False
        found = examine(engine, user, sys.maxsize)
        for lane, value in found["points"]:
            if value > lane.completed and (lane.read() or engine.lost):
                raise engine.failure()
            if value > lane.completed:
                return False
        users += [holder for holder in found["holders"] if holder not in seen]
        seen.update(found["holders"])
    return True
