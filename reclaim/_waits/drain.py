"""The steps of `drain`: waits until the objects that were retired before it are destroyed."""

from reclaim._core import WaitRef, WatermarkRef
from reclaim._runtime import Runtime
from reclaim._waits.progress import Progress
from reclaim._waits.steps import CHANGES, Steps


def drain_steps(runtime: Runtime, wait: WaitRef) -> Steps:
    engine = runtime.engine
    runtime.refuse_reentry("drain")
    engine.check_working()
    yield from _until_destroyed(runtime, wait, WatermarkRef(engine))
    wait.leave_line()
    engine.confirm_progress()
    engine.wait_for_driver_calls()
    while engine.drop_references(1000):
        yield 0


def _until_destroyed(runtime: Runtime, wait: WaitRef, backlog: WatermarkRef) -> Steps:
    """Collect until `backlog` is destroyed, or until the rest of it waits for the application.

    A drain cannot end before an earlier one, so drains wait in line.
    """
    wait.for_drain(backlog)
    wait.topics = CHANGES
    progress = Progress(runtime.engine)
    while True:
        pause = runtime.collect_slice(wait)
        if not backlog.has_objects:
            return
        progress.check()
        should_scan = pause != 0 and progress.is_responsible_for_scan(wait)
        if should_scan and progress.is_blocked_on_app(backlog):
            return
        yield progress.limit_pause(wait, pause)
