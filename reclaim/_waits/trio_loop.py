"""The trio backend of the waits. `loops.Loop` says what each name does."""

import collections
from collections.abc import AsyncGenerator, Callable
from typing import NoReturn

import trio

from reclaim._contexts import AwaitingContext, awaiting_context
from reclaim._core import WaitRef
from reclaim._waits import hub
from reclaim._waits.steps import Job

Cancelled = trio.Cancelled
identity = trio.lowlevel.current_trio_token
current_task = trio.lowlevel.current_task
sleep = trio.sleep
checkpoint = trio.lowlevel.checkpoint
raise_if_cancelled = trio.lowlevel.checkpoint_if_cancelled
let_others_run = trio.lowlevel.cancel_shielded_checkpoint

# Ctrl-C at the very start of `__aexit__` would leave the nursery of `run_in_background` open, and
# trio cannot recover from that.
trio.lowlevel.enable_ki_protection(AwaitingContext.__aexit__)


class Hub(hub.Hub):
    """One of the sleeping tasks, the watcher, waits on the pipe. The others are parked.

    A dedicated watcher task would add an iteration of the loop to each wake-up. It would also be
    cancelled before the last tasks of a run have finished waiting.
    """

    def __init__(self, poller: hub.Poller) -> None:
        self._identity = identity()
        self._asleep: set[WaitRef] = set()
        self._parked = collections.OrderedDict[WaitRef, trio.lowlevel.Task]()
        self._watcher: WaitRef | None = None
        self._last_poll = 0.0
        super().__init__(poller)

    @property
    def is_obsolete(self) -> bool:
        return not self.notifier.has_waits  # trio does not say whether a run has ended.

    def reference(self) -> Callable[[], hub.Hub]:
        return lambda: self  # A run cannot be dropped while it has tasks.

    async def sleep(self, wait: WaitRef, pause: float | None) -> None:
        if pause is None:
            await self._sleep(wait)
        else:
            with trio.move_on_after(pause):
                await self._sleep(wait)

    def note_wait_ended(self) -> None:
        """Nothing to do: a watcher passes the pipe to a parked task as its sleep ends."""

    def _find_watcher(self) -> None:
        if self._watcher is None and self._parked:
            self._unpark(next(iter(self._parked)))

    @trio.lowlevel.enable_ki_protection
    async def _sleep(self, wait: WaitRef) -> None:
        try:
            await self._until_woken(wait)
        finally:
            self._asleep.discard(wait)
            self._find_watcher()

    async def _until_woken(self, wait: WaitRef) -> None:
        self._asleep.add(wait)
        while wait in self._asleep:
            await (self._watch(wait) if self._watcher is None else self._park(wait))

    async def _park(self, wait: WaitRef) -> None:
        def abort(_raise_cancel: object) -> trio.lowlevel.Abort:
            del self._parked[wait]
            return trio.lowlevel.Abort.SUCCEEDED

        self._parked[wait] = current_task()
        await trio.lowlevel.wait_task_rescheduled(abort)

    def _unpark(self, wait: WaitRef) -> None:
        task = self._parked[wait]
        del self._parked[wait]
        trio.lowlevel.reschedule(task)

    async def _watch(self, wait: WaitRef) -> None:
        self._watcher = wait
        try:
            if (interval := self._poller.poll_interval()) is None:
                await trio.lowlevel.wait_readable(self._pipe.read_end)
            else:
                with trio.move_on_at(self._last_poll + interval):
                    await trio.lowlevel.wait_readable(self._pipe.read_end)
                if trio.current_time() >= self._last_poll + interval:
                    self._poller.poll()
                    self._last_poll = trio.current_time()
        finally:
            self._watcher = None
        self._dispatch()

    def _wake(self, wait: WaitRef) -> None:
        self._asleep.discard(wait)
        if wait in self._parked:
            self._unpark(wait)


@awaiting_context
async def run_in_background(job: Job, name: str) -> AsyncGenerator[None, BaseException | None]:
    own_group = None
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(job, name=name)
            error = yield
            if isinstance(error, BaseExceptionGroup) and error.subgroup(trio.Cancelled) is None:
                own_group = error  # The nursery passes on a copy, perhaps of another class.
            if error is not None:
                raise error
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        errors = [e for e in group.exceptions if not isinstance(e, trio.Cancelled)]
        if len(errors) > 1:
            raise
        failure = own_group or (errors or group.exceptions)[0]
    else:
        return
    context = failure.__context__
    try:
        raise failure
    finally:
        failure.__context__ = context


@trio.lowlevel.disable_ki_protection  # The job may run a callback that only Ctrl-C can end.
async def run_shielded(job: Job, _is_failing: bool) -> None:
    with trio.CancelScope(shield=True):
        await job()


def raise_during_cancel(cancelled: BaseException, errors: Exception) -> NoReturn:
    # The scope that was cancelled takes its own part out of the group.
    raise BaseExceptionGroup("closing the reclaimer", [cancelled, errors]) from None
