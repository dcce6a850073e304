"""Closing a reclaimer, and stopping one that was never closed."""

import atexit
import sys
import threading
import time
import traceback
import warnings

from reclaim._core import ledger as core
from reclaim._engine import Engine
from reclaim._errors import ReclaimError, ShutdownTimeoutError
from reclaim._explain import explain_backlog
from reclaim._log import log_callback_errors, logger
from reclaim._outlook import Outlook
from reclaim._waiting import BLOCKING_SLICE, Steps

# Past the deadline, callbacks may still add work this many times over.
_LAST_ROUNDS = 16
# While `close` waits, other threads and their finalizers may add this many objects.
_STRAGGLERS = 1024
_LONGEST_HALT = 1.0
_MOST_NAMED = 20

_unclosed: set["Shutdown"] = set()


class Shutdown:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._ledger = engine.ledger
        self._lock = threading.RLock()
        self._in_doubt: set[core.Entry] = set()
        self._doubting = False
        self._finished = False
        self.warns = True
        _unclosed.add(self)

    def steps(self, device_idle: bool, on_event_loop: bool) -> Steps:
        if self._ledger.forked:
            return
        self._engine.refuse_reentry("close")
        while not self._lock.acquire(blocking=False):
            if sys.is_finalizing():
                raise ShutdownTimeoutError("the program ended while a daemon thread was in close")
            yield self._engine.config.poll_interval
        try:
            _unclosed.add(self)
            if not self._finished:
                yield from self._close(device_idle, on_event_loop)
        except BaseException:
            self._halt()
            raise
        finally:
            _unclosed.discard(self)
            self._lock.release()
        if not self._finished:
            self._report_left_behind()

    def doubt_unused(self, has_queues: bool) -> None:
        """An exception may have come between the user's own submit and their `use` calls."""
        if self._ledger.closed:
            return
        counters = [c for c in core.counters(self._ledger) if c.is_own_submit]
        # A timeline whose points are all reached, and tag nothing, has only gated our submits.
        unaccounted = [c for c in counters if not c.has_points or _has_unused_points(c)]
        if has_queues and not self._ledger.tagged and not unaccounted:
            return
        self._doubting = True
        for counter in unaccounted:
            timeline = counter.view and counter.view()
            if timeline and timeline._own_semaphore is not None:
                self._in_doubt.add(timeline._own_semaphore)

    def _close(self, device_idle: bool, on_event_loop: bool) -> Steps:
        engine, ledger = self._engine, self._ledger
        deadline = time.monotonic() + engine.config.shutdown_timeout
        outlook = Outlook(ledger)
        if device_idle:
            self._doubting = False
            self._in_doubt.clear()
        if engine.config.debug and not ledger.closed:
            self._report_live()
        # What another thread tracked from now on would be in doubt too.
        self._begin_closing(device_idle, 0 if self._doubting else _STRAGGLERS)
        if self._doubting:
            self._doubting = False
            unused = core.live_entries(ledger, only_unused=True)
            self._in_doubt.update(entry for entry in unused if not entry._is_internal)

        while not ledger.closed and self._retire_the_rest(device_idle):
            pause = engine.collect_slice(on_event_loop)
            left = deadline - time.monotonic()
            if left <= 0 or outlook.is_exhausted(core.Backlog(ledger)):
                break
            yield min(left, BLOCKING_SLICE if pause is None else pause)

        self._begin_closing(device_idle, 0)
        for _ in range(_LAST_ROUNDS):
            yield from self._until_quiet(deadline)
            was_lost = ledger.lost
            if not self._retire_the_rest(device_idle):
                break
            progressed = engine.collect(None).progressed
            if core.seal(ledger, only_if_empty=True):
                break
            if not progressed and ledger.lost == was_lost and core.stop_waiters(ledger):
                break

        self._finished = core.seal(ledger, only_if_empty=True)
        core.seal(ledger, only_if_empty=False)
        yield from self._until_quiet(deadline)
        engine.monitor.stop()
        engine.monitor.check()
        while ledger.let_go(1000):
            pass

    def _begin_closing(self, force: bool, stragglers: int) -> None:
        if self in _unclosed:  # Or this is a daemon thread, and the program's end has sealed it.
            core.begin_closing(self._ledger, force, stragglers)

    def _retire_the_rest(self, device_idle: bool) -> bool:
        """Retire what is live. Returns False if a lost device's objects are to be abandoned."""
        if self._ledger.lost:
            if self._engine.config.abandon_on_device_lost and not device_idle:
                return False
            self._in_doubt.clear()
            self._begin_closing(True, 0)
        live = [e for e in core.live_entries(self._ledger) if e not in self._in_doubt]
        core.retire_at_close(self._ledger, live)
        return True

    def _until_quiet(self, deadline: float) -> Steps:
        """Not bounded: returning during a destroy would let the caller destroy the device."""
        while not core.stop_waiters(self._ledger):
            if sys.is_finalizing() and time.monotonic() > deadline:
                break  # Python has ended the other threads, in the middle of their callbacks.
            yield 0.001
        self._engine.waits.threaded = False

    def _report_live(self) -> None:
        live = [e for e in core.live_entries(self._ledger) if not e._is_internal]
        if live:
            objects = [entry._describe() for entry in live[:_MOST_NAMED]]
            logger().warning("reclaim.live_at_close", count=len(live), objects=objects)

    def _report_left_behind(self) -> None:
        ledger = self._ledger
        live = core.live_entries(ledger)
        parts = [str(explain_backlog(ledger))] if ledger.outstanding else []
        if live:
            names = ", ".join(entry._describe() for entry in live[:_MOST_NAMED])
            more = f" and {len(live) - _MOST_NAMED} more" if len(live) > _MOST_NAMED else ""
            parts.append(f"live, and perhaps used by work that was never recorded: {names}{more}")
        count, report = len(live) + ledger.outstanding, "\n".join(parts)
        logger().error("reclaim.left_behind", count=count, device_lost=ledger.lost, report=report)
        if ledger.lost and self._engine.config.abandon_on_device_lost:
            return
        again = "" if self._in_doubt else "close() again when their work is complete, or "
        raise ShutdownTimeoutError(
            f"close left {count} objects that may still be in use. "
            f"Call {again}close(device_idle=True) once the device is idle.\n{report}"
        ) from self._engine.take_callback_errors()

    def _halt(self) -> None:
        """Stop all use of the device and destroy nothing more. A later `close` can resume."""
        core.seal(self._ledger, only_if_empty=False)
        deadline = time.monotonic() + (0 if self._ledger.inside else _LONGEST_HALT)
        while not core.stop_waiters(self._ledger) and time.monotonic() < deadline:
            time.sleep(0.001)
        self._engine.waits.threaded = False
        self._engine.monitor.stop()

    def abandon(self) -> None:
        """Stop a reclaimer that was never closed. Its device may be gone, so destroy nothing."""
        if self not in _unclosed or self._ledger.forked:
            return
        _unclosed.discard(self)
        self._halt()
        if errors := self._engine.take_callback_errors():
            traceback.print_exception(errors)
        if not self.warns:
            return
        warnings.warn(
            f"a Reclaimer was never closed, and left {self._ledger.outstanding} objects pending; "
            "use it in a `with` block, or call close()",
            ResourceWarning,
            stacklevel=2,
        )


def _has_unused_points(counter: core.Counter) -> bool:
    if counter.has_unused_points:  # Without any, its owner may have destroyed the semaphore.
        counter.read()
    return counter.has_unused_points


def callback_errors_in(error: Exception) -> ExceptionGroup[Exception] | None:
    """The errors of deferred callbacks that an error of `close` carries."""
    return next((e for e in (error, error.__cause__) if isinstance(e, ExceptionGroup)), None)


def note_on(original: BaseException, error: Exception) -> None:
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
        except Exception as error:  # A filter can make the warning one. The rest must still stop.
            traceback.print_exception(error)
