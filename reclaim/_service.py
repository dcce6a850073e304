"""The trio service: a Reclaimer, and a task that collects for it."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

import trio

from reclaim._config import Config
from reclaim._core import Topic
from reclaim._diagnose.log import log_callback_errors
from reclaim._reclaimer import Reclaimer
from reclaim._runtime import Runtime
from reclaim._shutdown import callback_errors_in, note_on
from reclaim._waits.driver import CHANGES, Steps


@contextlib.asynccontextmanager
async def open_reclaimer(
    device: Any, config: Config | None = None, *, get_device_proc_addr: Any = None
) -> AsyncIterator[Reclaimer]:
    """Attach a Reclaimer to `device` for the block, with a task that does its collecting.

    However the block ends, the reclaimer is closed, shielded from cancellation and bounded by
    `shutdown_timeout`. The block's own exception comes out as it is, in no ExceptionGroup.
    """
    await trio.lowlevel.checkpoint()
    reclaimer = Reclaimer(device, config, get_device_proc_addr=get_device_proc_addr)
    runtime = reclaimer._runtime
    try:
        async with _serving(runtime):
            yield reclaimer
    except GeneratorExit as original:  # There can be no more awaits.
        reclaimer.__exit__(type(original), original, None)
        raise
    except BaseException as original:
        reclaimer._doubt_unused()
        try:
            await _close(reclaimer)
        except Exception as error:
            if _is_cancellation(original) and (failures := callback_errors_in(error)):
                # A note would vanish with the cancellation, which its scope still takes out.
                raise BaseExceptionGroup("closing the reclaimer", [original, failures]) from None
            note_on(original, error)
        raise
    await _close(reclaimer)


def _is_cancellation(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):  # From a nursery in the block.
        return all(map(_is_cancellation, error.exceptions))
    return isinstance(error, trio.Cancelled)


@contextlib.asynccontextmanager
async def _serving(runtime: Runtime) -> AsyncIterator[None]:
    topics = Topic.WORK if runtime.config.background else CHANGES | Topic.BACKLOG
    own_group = None
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(runtime.waits.wait, _serve(runtime), topics, name="reclaim service")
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


def _serve(runtime: Runtime) -> Steps:
    while not runtime.engine.closed:
        known = len(runtime.callback_errors)
        pause = runtime.collect_slice(on_event_loop=True)
        if failed := runtime.callback_errors[known:]:
            # They are raised by the next collect, drain or close, which may be a long way off.
            log_callback_errors(failed)
        if pause is None and not runtime.config.background and runtime.engine.outstanding:
            pause = runtime.config.stall_after / 4  # No thread looks for stalls.
        yield pause


async def _close(reclaimer: Reclaimer) -> None:
    runtime = reclaimer._runtime
    with trio.CancelScope(shield=True):
        await runtime.waits.wait(reclaimer._shutdown.steps(False, on_event_loop=True), CHANGES)
    runtime.raise_callback_errors()
