"""Many concurrent compute jobs under a byte cap, one of them cancelled in flight: on asyncio.

python examples/async_compute_asyncio.py
"""

import asyncio
import sys

from squarer import Squarer, checked_job, main


async def cancelled_job(squarer: Squarer) -> None:
    # The job waits on the GPU for this timeline, so it is certain to be in flight when cancelled.
    go_ahead, submitted = squarer.reclaimer.timeline(name="go-ahead"), asyncio.Future()
    try:
        async with asyncio.TaskGroup() as group:
            job = squarer.compute(range(4096), [go_ahead.at(1)], submitted.set_result)
            task = group.create_task(job)
            buffer = await submitted
            task.cancel()
        if buffer.destroyed:
            raise RuntimeError("the cancelled job's buffer was destroyed in flight")
    finally:
        go_ahead.signal(1)
    await buffer.wait_destroyed()


async def run_jobs(squarer: Squarer, jobs: int) -> None:
    async with asyncio.TaskGroup() as group:
        group.create_task(cancelled_job(squarer))
        for index in range(jobs):
            group.create_task(checked_job(squarer, index))


if __name__ == "__main__":
    sys.exit(asyncio.run(main(run_jobs)))
