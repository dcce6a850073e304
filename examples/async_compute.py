"""Many concurrent compute jobs under a byte cap, one of them cancelled in flight: on trio.

python examples/async_compute.py
"""

import sys

import trio
from squarer import Squarer, checked_job, main


async def cancelled_job(squarer: Squarer) -> None:
    # The job waits on the GPU for this timeline, so it is certain to be in flight when cancelled.
    go_ahead, buffers = squarer.reclaimer.timeline(name="go-ahead"), []
    try:
        with trio.CancelScope() as scope:
            await squarer.compute(
                range(4096), [go_ahead.at(1)], lambda used: (buffers.append(used), scope.cancel())
            )
        if buffers[0].destroyed:
            raise RuntimeError("the cancelled job's buffer was destroyed in flight")
    finally:
        go_ahead.signal(1)
    await buffers[0].wait_destroyed()


async def run_jobs(squarer: Squarer, jobs: int) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(cancelled_job, squarer)
        for index in range(jobs):
            nursery.start_soon(checked_job, squarer, index)


if __name__ == "__main__":
    sys.exit(trio.run(main, run_jobs))
