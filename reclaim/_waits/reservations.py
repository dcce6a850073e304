"""The steps of `reserve`: waits for room, meaning unused bytes under `max_pending_bytes`.

The engine keeps the line of waiting reservations, and the byte totals.
"""

import time
import weakref
from collections.abc import Generator

from reclaim._core import AccountRef, Grant, ReservationRef, WaitRef, read_count
from reclaim._errors import ReclaimError
from reclaim._runtime import Runtime
from reclaim._this_thread import this_thread
from reclaim._waits.loops import current_task
from reclaim._waits.progress import Progress
from reclaim._waits.steps import BLOCKING_SLICE, CHANGES, Steps

# An event loop takes a few iterations to close an async generator that was dropped inside
# `reserve`. Until then the generator's reservation counts against its task. So a task retries for
# this many seconds before it gets an error.
_TIME_TO_FINALIZE = 0.1
_FINAL_ANSWERS = frozenset({Grant.GRANTED, Grant.DEADLOCK})


class Reservations:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._cap = runtime.config.max_pending_bytes
        # What each thread or task has reserved. The keys are weak: a finished task's traceback may
        # be the last reference to a generator that has a reservation.
        self._accounts: dict[weakref.ref[object], AccountRef] = {}

    def make(self, size: int, *, is_blocking: bool) -> ReservationRef:
        """A reservation that `steps` will grant. The caller must `release` it in every case."""
        size = read_count(size, "size", 1 << 62)
        if self._cap is not None and size > self._cap:
            raise ValueError(
                f"{size} bytes can never fit under max_pending_bytes={self._cap}; "
                "reserve less or raise the cap"
            )
        self._runtime.engine.check_working()
        thread = self._account_of(this_thread.token)
        task = thread if (running := current_task()) is None else self._account_of(running)
        return ReservationRef(self._runtime.engine, size, thread, task, is_blocking)

    def steps(self, reservation: ReservationRef, wait: WaitRef) -> Steps:
        wait.topics = CHANGES
        deadline = None
        while (refusal := (yield from self._take_room(reservation, wait))) is not None:
            deadline = deadline or time.monotonic() + _TIME_TO_FINALIZE
            if wait.loop is None or time.monotonic() > deadline:
                raise refusal
            yield 0

    def _take_room(
        self, reservation: ReservationRef, wait: WaitRef
    ) -> Generator[float | None, None, Exception | None]:
        """Wait until the reservation is granted, and return None.

        Returns an error if it never can be, because of what the same task or thread has already
        reserved.
        """
        if self._cap is not None and (own := reservation.own_bytes) + reservation.size > self._cap:
            return ValueError(
                f"{reservation.size} bytes can never fit beside the {own} that the caller has "
                f"reserved, under max_pending_bytes={self._cap}; reserve them together"
            )
        wait.for_room(reservation)
        progress = Progress(self._runtime.engine)
        while (answer := wait.take_room(None)) not in _FINAL_ANSWERS:
            self._runtime.refuse_reentry("reserve")
            pause = self._runtime.collect_slice(wait)
            progress.check()
            if (answer := progress.take_room(wait)) in _FINAL_ANSWERS:
                break
            if pause is None and answer == Grant.OTHERS_ARE_AHEAD:
                pause = BLOCKING_SLICE
            yield progress.limit_pause(wait, pause)
        if answer == Grant.GRANTED:
            return None
        return ReclaimError(
            "nested reservations are waiting for each other's room; reserve the total at once"
        )

    def _account_of(self, thread_or_task: object) -> AccountRef:
        account = self._accounts.get(weakref.ref(thread_or_task))
        if account is None:  # No WeakKeyDictionary: its Python callback could swallow a Ctrl-C.
            account = self._accounts[weakref.ref(thread_or_task, self._accounts.pop)] = AccountRef()
        return account
