"""The compute service of async_compute.py and async_compute_asyncio.py. It names no event loop."""

import argparse
from array import array
from collections.abc import Awaitable, Callable, Sequence

from boilerplate import Commands, ComputeKit, report
from device import Gpu, open_gpu

import reclaim

CONFIG = reclaim.Config(max_pending_bytes=256 * 1024, assume_in_use=True)


class Squarer:
    """Computes n * n + 1 on the GPU, for any number of tasks at once."""

    def __init__(self, gpu: Gpu, reclaimer: reclaim.Reclaimer) -> None:
        self.reclaimer = reclaimer
        self.kit = ComputeKit(gpu, reclaimer)
        self.queue = reclaimer.queue(gpu.queue)
        self.pools = reclaim.Recycler[Commands](reclaimer)
        self.peak = 0

    async def compute(
        self,
        numbers: Sequence[int],
        after: Sequence[reclaim.Point] = (),
        on_submit: Callable[[reclaim.Resource], object] = lambda _: None,
    ) -> list[int]:
        kit, size = self.kit, 4 * len(numbers)
        async with self.reclaimer.reserve(2 * size):  # Waits for room under the cap.
            # Leaving these blocks retires. On cancellation the GPU may still be at work, and
            # `uses` below keeps each object until it has finished.
            with (
                (staging := kit.buffer(size, mapped=True)).resource,
                (work := kit.buffer(size, mapped=False)).resource,
                (bindings := kit.bind(work)).resource,
            ):
                staging.mapped[:] = array("I", numbers).tobytes()
                commands = self.pools.acquire("compute") or kit.commands()
                kit.record(commands, staging, work, bindings)
                uses = [kit.pipeline, staging.resource, work.resource, bindings.resource]
                done = self.queue.submit([commands.handle], uses=uses, after=after)
                self.pools.release("compute", commands, done)

                totals = self.reclaimer.statistics()
                self.peak = max(self.peak, totals.pending_bytes + totals.reserved_bytes)
                on_submit(work.resource)
                await done.wait()
                return array("I", staging.mapped[:]).tolist()


async def checked_job(squarer: Squarer, index: int) -> None:
    numbers = range(1000 * index, 1000 * index + 1024 * (1 + index % 8))
    if await squarer.compute(numbers) != [(n * n + 1) % 2**32 for n in numbers]:
        raise RuntimeError(f"job {index} computed a wrong result")


async def main(run_jobs: Callable[[Squarer, int], Awaitable[None]]) -> int:
    parser = argparse.ArgumentParser(description="Run and check many concurrent compute jobs.")
    parser.add_argument("--jobs", type=int, default=200, help="how many (default: 200)")
    parser.add_argument("--validate", action="store_true", help="fail on any validation message")
    arguments = parser.parse_args()
    jobs = arguments.jobs
    if jobs < 0:
        parser.error("--jobs must be at least 0")
    with open_gpu(validate=arguments.validate) as gpu:
        async with reclaim.open_reclaimer(gpu.device, CONFIG) as reclaimer:
            squarer = Squarer(gpu, reclaimer)
            with squarer.pools:
                await run_jobs(squarer, jobs)
    print(f"{jobs} jobs correct, 1 cancelled in flight")
    return report(gpu, reclaimer, squarer.peak)
