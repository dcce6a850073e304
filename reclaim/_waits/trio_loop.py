"""The trio end of the waits. `loops.Loop` says what each name does."""

import collections
import contextlib
from collections.abc import AsyncIterator
from typing import NoReturn

import trio

from reclaim._waits import hub
from reclaim._waits.steps import Job, Wait

Cancelled = trio.Cancelled
identity = trio.lowlevel.current_trio_token
current_task = trio.lowlevel.current_task
sleep = trio.sleep
checkpoint = trio.lowlevel.checkpoint
raise_if_cancelled = trio.lowlevel.checkpoint_if_cancelled
let_others_run = trio.lowlevel.cancel_shielded_checkpoint


class Hub(hub.Hub):
    """One of the sleeping tasks watches the pipe for all.

    A task of the hub's own would cost each wake-up another turn of the loop, and would be cancelled
    before the last tasks of a run have finished waiting.
    """

    def __init__(self, source: hub.Source) -> None:
        self._asleep: set[Wait] = set()
        self._parked: collections.OrderedDict[Wait, trio.lowlevel.Task] = collections.OrderedDict()
        self._watcher: Wait | None = None
        self._next_poll = 0.0
        super().__init__(source)

    @property
    def is_spent(self) -> bool:
        return not self._waits  # trio does not say whether a run has ended.

    async def sleep(self, wait: Wait, pause: float | None) -> None:
        if pause is None:
            await self._sleep(wait)
        else:
            with trio.move_on_after(pause):
                await self._sleep(wait)

    @trio.lowlevel.enable_ki_protection
    async def _sleep(self, wait: Wait) -> None:
        self._asleep.add(wait)
        try:
            while wait in self._asleep:
                await (self._watch(wait) if self._watcher is None else self._park(wait))
        finally:
            self._asleep.discard(wait)
            if self._watcher is None and self._parked:
                trio.lowlevel.reschedule(self._parked.popitem(last=False)[1])

    async def _park(self, wait: Wait) -> None:
        def abort(_raise_cancel: object) -> trio.lowlevel.Abort:
            del self._parked[wait]
            return trio.lowlevel.Abort.SUCCEEDED

        self._parked[wait] = current_task()
        await trio.lowlevel.wait_task_rescheduled(abort)

    async def _watch(self, wait: Wait) -> None:
        self._watcher = wait
        try:
            if (interval := self._source.poll_interval()) is None:
                await trio.lowlevel.wait_readable(self._pipe.read_end)
            else:
                with trio.move_on_at(self._next_poll):
                    await trio.lowlevel.wait_readable(self._pipe.read_end)
                if trio.current_time() >= self._next_poll:
                    self._source.engine.poll()
                    self._next_poll = trio.current_time() + interval
        finally:
            self._watcher = None
        self._answer()

    def _wake(self, wait: Wait) -> None:
        if wait is self._watcher:
            wait.fire()
            return
        self._asleep.discard(wait)
        if task := self._parked.pop(wait, None):
            trio.lowlevel.reschedule(task)


@contextlib.asynccontextmanager
async def run_beside(job: Job, name: str) -> AsyncIterator[None]:
    own_group = None
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(job, name=name)
            try:
                yield
            except BaseExceptionGroup as raised:
                if raised.subgroup(trio.Cancelled) is None:
                    own_group = raised  # The nursery passes on a copy, perhaps of another class.
                raise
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


async def run_shielded(job: Job) -> None:
    with trio.CancelScope(shield=True):
        await job()


def raise_beside(cancelled: BaseException, errors: Exception) -> NoReturn:
    # The scope that was cancelled takes its own part out of the group.
    raise BaseExceptionGroup("closing the reclaimer", [cancelled, errors]) from None
