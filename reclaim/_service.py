"""`open_reclaimer`: a Reclaimer with a task, called the service, that collects for it."""

from collections.abc import AsyncGenerator
from functools import partial
from typing import Any

from reclaim._config import Config
from reclaim._contexts import awaiting_context
from reclaim._core import WaitRef
from reclaim._diagnose.log import log_callback_errors
from reclaim._reclaimer import Reclaimer
from reclaim._runtime import Runtime
from reclaim._shutdown import add_close_error_note, callback_errors_in
from reclaim._waits.loops import Loop, running_loop
from reclaim._waits.steps import BACKLOG, CHANGES, WORK, Steps


@awaiting_context
async def open_reclaimer(
    device: Any, config: Config | None = None, *, get_device_proc_addr: Any = None
) -> AsyncGenerator[Reclaimer, BaseException | None]:
    """Attach a Reclaimer to `device` for the block, with a task that does its collecting.

    It works under trio and asyncio. However the block ends, the reclaimer is closed, shielded from
    cancellation and bounded by `shutdown_timeout`. The block's own exception comes out as it is.
    """
    loop = running_loop()
    await loop.checkpoint()
    reclaimer = Reclaimer(device, config, get_device_proc_addr=get_device_proc_addr)
    try:
        runtime = reclaimer._runtime
        serve = partial(runtime.waits.wait, partial(_serve, runtime), private_hub=True)
        try:
            async with loop.run_in_background(serve, "reclaim service"):
                if (error := (yield reclaimer)) is not None:
                    raise error
        except BaseException as original:
            if not isinstance(original, GeneratorExit):
                await _close_after(original, reclaimer, loop)
            raise
        await loop.run_shielded(partial(_close, reclaimer), False)
    except BaseException as original:
        # GeneratorExit allows no more awaits, and Ctrl-C may have come before the close began.
        if not reclaimer.closed:
            reclaimer.__exit__(type(original), original, None)
        raise


async def _close_after(original: BaseException, reclaimer: Reclaimer, loop: Loop) -> None:
    reclaimer._note_error(original)
    try:
        await loop.run_shielded(partial(_close, reclaimer), True)
    except Exception as error:
        if _is_cancellation(loop, original) and (failures := callback_errors_in(error)):
            # A note would be lost when the cancellation is caught.
            loop.raise_during_cancel(original, failures)
        add_close_error_note(original, error)


def _is_cancellation(loop: Loop, error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):  # From a nursery in the block.
        return all(_is_cancellation(loop, each) for each in error.exceptions)
    return isinstance(error, loop.Cancelled)


def _serve(runtime: Runtime, wait: WaitRef) -> Steps:
    """The steps of the service task: collect whenever there is work, until the close."""
    wait.topics = WORK if runtime.config.background else CHANGES | BACKLOG
    while not runtime.engine.closed:
        known = len(runtime.callback_errors)
        pause = runtime.collect_slice(wait)
        if failed := runtime.callback_errors[known:]:
            # They are raised by the next collect, drain or close, which may be a long way off.
            log_callback_errors(failed)
        if pause is None and not runtime.config.background and runtime.engine.outstanding:
            pause = runtime.config.stall_after / 4  # No thread looks for stalls.
        yield pause


async def _close(reclaimer: Reclaimer) -> None:
    runtime = reclaimer._runtime
    await runtime.waits.wait(partial(reclaimer._shutdown.steps, False))
    runtime.engine.raise_callback_errors()
