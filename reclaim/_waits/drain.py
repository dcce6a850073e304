"""Waits for all that was retired so far to go."""

from reclaim._core import WatermarkRef
from reclaim._runtime import Runtime
from reclaim._waits.driver import Steps
from reclaim._waits.progress import Progress


def drain_steps(runtime: Runtime, on_event_loop: bool) -> Steps:
    runtime.refuse_reentry("drain")
    runtime.engine.check_working()
    backlog = WatermarkRef(runtime.engine)
    progress = Progress(runtime.engine)
    while True:
        pause = runtime.collect_slice(on_event_loop)
        if backlog.remaining:
            progress.check()
        if (pause != 0 or backlog.remaining == 0) and progress.is_exhausted(backlog):
            break
        yield progress.until_next_look(pause)
    runtime.engine.settle()
    while runtime.engine.drop_references(1000):
        yield 0
