"""The service under trio and under asyncio: waits that are cancelled, and waits that are woken."""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable

import trio

from reclaim import open_reclaimer
from reclaim._checks.context import Context, retire

_ROUNDS = 5
_MOMENT = 0.01  # Long enough for a task to fall asleep.

Wait = Callable[[], Awaitable[None]]
EndsWithin = Callable[[float, Wait], Awaitable[bool]]


def check_trio(context: Context) -> None:
    async def ends_within(seconds: float, wait: Wait) -> bool:
        with trio.move_on_after(seconds):
            await wait()
            return True
        return False

    trio.run(_run_jobs, context, ends_within)


def check_asyncio(context: Context) -> None:
    async def ends_within(seconds: float, wait: Wait) -> bool:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(wait(), seconds)
            return True
        return False

    asyncio.run(_run_jobs(context, ends_within))


async def _run_jobs(context: Context, ends_within: EndsWithin) -> None:
    async def expect_to_end(wait: Wait) -> None:
        if not await ends_within(context.patience, wait):
            raise TimeoutError(f"{wait.__name__} did not return")

    audit, device = context.audit, context.gpu.device
    resolver = audit.spy.get_device_proc_addr
    async with open_reclaimer(device, context.config, get_device_proc_addr=resolver) as reclaimer:
        for _ in range(_ROUNDS):
            with audit.queue_gated() as gate:
                job = context.submit(reclaimer, context.queue(reclaimer))
                retire(job.used)
                context.destroy_what_is_due(reclaimer)
                if await ends_within(_MOMENT, job.work.done.wait) and not audit.violations:
                    audit.fail("a wait returned while its work was held")
                opener = threading.Timer(_MOMENT, gate.open)
                opener.start()
                try:
                    await expect_to_end(job.work.done.wait)
                finally:
                    opener.join()
            context.expect_reached(job.work.done)
            job.finish()
            await expect_to_end(job.result.memory.wait_destroyed)
            audit.expect_destroyed([job.result.memory], "when wait_destroyed returned")
            await expect_to_end(reclaimer.drain)
            audit.expect_destroyed([*job.used, job.result.resource], "by a drain")
