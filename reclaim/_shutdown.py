"""Closing a reclaimer, and stopping one that was never closed."""

import atexit
import gc
import sys
import time
import traceback
from collections.abc import Callable

from reclaim._core import (
    LaneRef,
    RecordingRef,
    ResourceBase,
    WaitRef,
    live_totals,
    repeat_if_interrupted,
)
from reclaim._diagnose.explain import describe_blocks, describe_leak, explain_backlog
from reclaim._diagnose.log import log, log_callback_errors, print_error, warn
from reclaim._errors import MemoryViewedError, ReclaimError, ShutdownTimeoutError
from reclaim._kinds import Kind
from reclaim._runtime import Runtime
from reclaim._waits.progress import Progress
from reclaim._waits.steps import BLOCKING_SLICE, CHANGES, Steps

# Once it has stopped waiting, `close` collects at most this many times, for what callbacks add.
_LAST_ROUNDS = 16
# While `close` waits, other threads and their finalizers may add this many objects.
_MOST_LATE_OBJECTS = 1024
_LONGEST_HALT = 1.0  # Seconds to wait for the threads to end, when stopping without a close.
_MOST_NAMED = 20

_unclosed: set["Shutdown"] = set()


class Shutdown:
    """The state of closing one reclaimer. It lasts across calls, since `close` can be repeated."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._engine = runtime.engine
        # Live objects that `close` must leave alone, because unrecorded work may be using them.
        self._suspected_in_use: set[ResourceBase] = set()
        # True if the next `close` must add every live object with no recorded use to that set.
        self._suspects_unrecorded_uses = False
        self._finished = False  # True once a `close` has left nothing behind.
        self._memory_with_live_owner: list[ResourceBase] = []
        # If this is set, interpreter exit only stops the threads, and then calls it.
        self.stay_open: Callable[[], None] | None = None
        _unclosed.add(self)

    def steps(self, device_idle: bool, wait: WaitRef) -> Steps:
        """The wait that `close` runs. Concurrent closes take turns."""
        if self._engine.forked:
            return
        self._runtime.refuse_reentry("close")
        if self._engine.is_creating(on_this_thread=True):
            raise RuntimeError("close would wait for the create that it was called from")
        wait.for_turn_to_close()
        while wait.is_behind_in_line:
            if sys.is_finalizing():
                raise ShutdownTimeoutError("the program ended while a daemon thread was in close")
            yield None
        try:
            _unclosed.add(self)
            if not self._finished:
                yield from self._close(device_idle, wait)
        except BaseException:
            repeat_if_interrupted(self._halt)
            raise
        finally:
            _unclosed.discard(self)
        try:
            if not self._finished:
                self._report_left_behind()
        finally:
            self._warn_of_owners()

    def suspect_unrecorded_uses(self, has_queues: bool) -> None:
        """Called when an exception ends the reclaimer's block.

        The exception may have come between the user's own vkQueueSubmit and their `use` calls. If
        the user submits directly, an object with no recorded use may therefore be in use.
        """
        if self._engine.closed:
            return
        lanes = [lane for lane in self._engine.lanes() if lane.app_submits_directly]
        # The user has no work of their own on a timeline if its points are all reached and no
        # object was used at one. It only served as the `after` of submits through a Queue.
        with_unknown_work = [
            lane for lane in lanes if not lane.has_points or _has_unused_points(lane)
        ]
        if has_queues and not self._engine.has_direct_submit_points and not with_unknown_work:
            return
        self._suspects_unrecorded_uses = True
        for lane in with_unknown_work:
            timeline = lane.timeline_ref and lane.timeline_ref()
            if timeline and timeline._own_semaphore is not None:
                self._suspected_in_use.add(timeline._own_semaphore)

    def _close(self, device_idle: bool, wait: WaitRef) -> Steps:
        wait.topics = CHANGES
        runtime, engine = self._runtime, self._engine
        deadline = time.monotonic() + runtime.config.shutdown_timeout
        progress = Progress(engine)
        if device_idle:
            self._suspects_unrecorded_uses = False
            self._suspected_in_use.clear()
        if runtime.config.debug and not engine.closed:
            self._report_live()
        # If uses are suspected, allow other threads no new objects: those would be suspect too.
        self._begin_closing(
            device_idle, 0 if self._suspects_unrecorded_uses else _MOST_LATE_OBJECTS
        )
        yield from self._until_blocks_and_creates_end(deadline)
        if not device_idle and (blocks := self._blocks_of_others()):
            raise self._open_blocks_error(blocks)
        if engine.viewed_resources() or self._owned_memory():
            gc.collect()  # The traceback of a cancelled job can keep its arrays in a cycle.
        self._memory_with_live_owner += self._owned_memory()
        if self._suspects_unrecorded_uses:
            unused = engine.live_resources(only_unused=True)
            self._suspected_in_use.update(each for each in unused if not each._is_internal)
            self._suspects_unrecorded_uses = False

        # Collect until nothing more can be destroyed, or the time is up.
        while not engine.closed and self._retire_the_rest(device_idle):
            pause = runtime.collect_slice(wait)
            left = deadline - time.monotonic()
            if left <= 0 or progress.is_blocked_on_app():
                break
            yield min(left, BLOCKING_SLICE if pause is None else pause)

        # Stop the waiter threads, and destroy on this thread what is still due.
        self._begin_closing(device_idle, 0)
        for _ in range(_LAST_ROUNDS):
            yield from self._until_engine_idle(deadline)
            was_lost = engine.lost
            if not self._retire_the_rest(device_idle):
                break
            progressed = runtime.collect(None).progressed
            if engine.seal(only_if_empty=True):
                break
            if not progressed and engine.lost == was_lost and engine.stop_waiters():
                break

        self._finished = engine.seal(only_if_empty=True)
        engine.seal(only_if_empty=False)
        yield from self._until_engine_idle(deadline)
        runtime.monitor.stop()
        runtime.monitor.check()
        while engine.drop_references(1000):
            pass

    def _until_blocks_and_creates_end(self, deadline: float) -> Steps:
        """A block or a `create` may use any live object or pool, so nothing is collected yet."""
        engine = self._engine
        while time.monotonic() < deadline and (
            self._blocks_of_others() or engine.is_creating(on_this_thread=False)
        ):
            yield 0.001
        if engine.is_creating(on_this_thread=False):
            self._begin_closing(False, 0)
            yield from self._until_engine_idle(deadline)

    def _blocks_of_others(self) -> list[RecordingRef]:
        recordings = self._engine.open_recordings()
        return [each for each in recordings if each._is_block and not each._is_callers_own]

    def _open_blocks_error(self, blocks: list[RecordingRef]) -> ShutdownTimeoutError:
        count = live_totals(self._engine)[0] + self._engine.outstanding
        report, lost = describe_blocks(blocks), self._engine.lost
        log("error", "reclaim.left_behind", count=count, device_lost=lost, report=report)
        return ShutdownTimeoutError(
            f"close left {count} objects, because a block that may use them is still open "
            f"(shutdown_timeout is {self._runtime.config.shutdown_timeout:g} s). "
            f"Call close() again when it has ended.\n{report}"
        )

    def _owned_memory(self) -> list[ResourceBase]:
        live = self._engine.live_resources()
        return [each for each in live if each.kind is Kind.DEVICE_MEMORY and each._has_owner]

    def _warn_of_owners(self) -> None:
        freed = [each for each in dict.fromkeys(self._memory_with_live_owner) if each.destroyed]
        self._memory_with_live_owner = [
            each for each in self._memory_with_live_owner if not each.destroyed
        ]
        if freed:
            warn(
                f"close has freed memory whose owner is still alive, and must not read or write it "
                f"any more: {_names(freed)}. A view from map() keeps its memory",
                RuntimeWarning,
            )

    def _begin_closing(self, force: bool, late_objects: int) -> None:
        if self in _unclosed:  # False on a daemon thread, once interpreter exit has stopped it.
            self._engine.begin_closing(force, late_objects)

    def _retire_the_rest(self, device_idle: bool) -> bool:
        """Retire what is live. Returns False if a lost device's objects are to be abandoned."""
        if self._engine.lost:
            if self._runtime.config.abandon_on_device_lost and not device_idle:
                return False
            self._suspected_in_use.clear()
            self._begin_closing(True, 0)
        live = [e for e in self._engine.live_resources() if e not in self._suspected_in_use]
        self._engine.retire_at_close(live)
        return True

    def _until_engine_idle(self, deadline: float) -> Steps:
        """Stop the waiter threads, and wait for running destroys, callbacks and driver calls.

        This has no time-out: returning during a destroy would let the caller destroy the device.
        """
        while not self._engine.stop_waiters():
            if sys.is_finalizing() and time.monotonic() > deadline:
                break  # Python has ended the other threads, in the middle of their callbacks.
            yield 0.001
        self._runtime.waits.note_threads_ended()

    def _report_live(self) -> None:
        live = [e for e in self._engine.live_resources() if not e._is_internal]
        if live:
            objects = [describe_leak(each) for each in live[:_MOST_NAMED]]
            log("warning", "reclaim.live_at_close", count=len(live), objects=objects)

    def _report_left_behind(self) -> None:
        engine = self._engine
        live = engine.live_resources()
        parts = [str(explain_backlog(engine))] if engine.outstanding else []
        if live:
            parts.append(f"live, and perhaps used by work that was never recorded: {_names(live)}")
        count, report = len(live) + engine.outstanding, "\n".join(parts)
        log("error", "reclaim.left_behind", count=count, device_lost=engine.lost, report=report)
        if engine.lost and self._runtime.config.abandon_on_device_lost:
            return
        if viewed := engine.viewed_resources():
            raise MemoryViewedError(
                f"close left {count} objects, and a view from map() still refers to "
                f"{_names(viewed)}. Drop the views and their arrays, and call close() again. A "
                f"loop variable, a finished task or the traceback of an exception may be keeping "
                f"one.\n{report}"
            ) from self._engine.take_callback_errors()
        again = "" if self._suspected_in_use else "close() again when their work is complete, or "
        raise ShutdownTimeoutError(
            f"close left {count} objects that may still be in use "
            f"(shutdown_timeout is {self._runtime.config.shutdown_timeout:g} s). "
            f"Call {again}close(device_idle=True) once the device is idle.\n{report}"
        ) from self._engine.take_callback_errors()

    def _halt(self) -> None:
        """Stop all use of the device and destroy nothing more. A later `close` can resume."""
        self._engine.seal(only_if_empty=False)
        self._stop_threads()

    def _stop_threads(self) -> None:
        deadline = time.monotonic() + (0 if self._engine.inside else _LONGEST_HALT)
        while not self._engine.stop_waiters() and time.monotonic() < deadline:
            time.sleep(0.001)
        self._runtime.waits.note_threads_ended()
        self._runtime.monitor.stop()

    def abandon(self) -> None:
        """Stop a reclaimer that was never closed. Its device may be gone, so destroy nothing."""
        if self not in _unclosed or self._engine.forked:
            return
        _unclosed.discard(self)
        if self.stay_open is not None:
            self._stop_threads()
            self.stay_open()
            return
        self._halt()
        if errors := self._engine.take_callback_errors():
            print_error(errors)
        warn(
            f"a Reclaimer was never closed, and left {self._engine.outstanding} objects pending "
            f"and {live_totals(self._engine)[0]} live; use it in a `with` block, or call close()",
            ResourceWarning,
        )


def _names(resources: list[ResourceBase]) -> str:
    more = f" and {len(resources) - _MOST_NAMED} more" if len(resources) > _MOST_NAMED else ""
    return ", ".join(each._describe() for each in resources[:_MOST_NAMED]) + more


def _has_unused_points(lane: LaneRef) -> bool:
    if lane.has_unused_points:  # Otherwise the user may have destroyed the semaphore.
        lane.read()
    return lane.has_unused_points


def callback_errors_in(error: Exception) -> ExceptionGroup[Exception] | None:
    """The errors of deferred callbacks that an error of `close` carries."""
    return next((e for e in (error, error.__cause__) if isinstance(e, ExceptionGroup)), None)


def add_close_error_note(original: BaseException, error: Exception) -> None:
    """Report an error of `close` without hiding the exception that ended the block."""
    # Nothing prints the notes of a SystemExit, a GeneratorExit or a cancellation.
    if not isinstance(original, Exception) and (failed := callback_errors_in(error)):
        log_callback_errors(failed.exceptions)
    if isinstance(error, ReclaimError) and error.__cause__ is None:
        original.add_note(f"While closing the reclaimer: {type(error).__name__}: {error}")
    else:
        error.__suppress_context__ = True
        original.add_note(
            "While closing the reclaimer:\n" + "".join(traceback.format_exception(error))
        )


@atexit.register
def _abandon_all() -> None:
    # Drivers and layers tear themselves down at exit, and crash a thread that is inside them.
    for shutdown in list(_unclosed):
        try:
            shutdown.abandon()
        except Exception as error:  # A warnings filter may raise. The others must still stop.
            print_error(error)
