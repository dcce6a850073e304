"""What a check is given, and the steps that most checks share."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from reclaim import Config, Point, Queue, Reclaimer, Resource
from reclaim._internal_api import is_destroying
from reclaim._workloads import everyday
from reclaim._workloads.audit import Audit
from reclaim._workloads.device import DeviceQueue, MultiQueueDevice
from reclaim._workloads.objects import Buffer, Objects


class SkippedError(Exception):
    """The device lacks what the check needs. The message says what."""


@dataclasses.dataclass
class Submission:
    """A workload that has been submitted, and its objects."""

    audit: Audit
    work: everyday.Work
    used: list[Resource]
    result: Buffer

    def finish(self) -> None:
        """Check the result, and retire its buffer. Call it once the work is complete."""
        self.audit.note_result(self.used[0].kind, correct=self.work.is_correct(self.result.read()))
        retire([self.result.resource, self.result.memory], self.work.done)


def retire(resources: Sequence[Resource], after: Point | None = None) -> None:
    """The last one first, since a pool that is retired takes its children with it."""
    for resource in reversed(resources):
        resource.retire(after)


class Context:
    """`patience` is how long any one wait may take. Past it, the driver counts as hung."""

    def __init__(
        self,
        gpu: MultiQueueDevice,
        audit: Audit,
        patience: float,
        cleanup: contextlib.ExitStack,
    ) -> None:
        self.gpu = gpu
        self.audit = audit
        self.patience = patience
        self.cleanup = cleanup
        """Runs last, once any failure is reported, since a `close` may then hang or crash."""
        self.config = Config(stall_after=10 * patience, shutdown_timeout=patience)
        self.figures: dict[str, Any] = {}

    def open_reclaimer(self, **settings: Any) -> Reclaimer:
        config = dataclasses.replace(self.config, **settings)
        resolver = self.audit.spy.get_device_proc_addr
        reclaimer = Reclaimer(self.gpu.device, config, get_device_proc_addr=resolver)
        self.cleanup.enter_context(reclaimer)
        self.cleanup.callback(self.gpu._open_gates)
        return reclaimer

    def queue(self, reclaimer: Reclaimer, which: DeviceQueue | None = None) -> Queue:
        if which is None:
            return reclaimer.queue(self.gpu.queue, family=self.gpu.queue_family)
        return reclaimer.queue(which.handle, family=which.family, name=which.name)

    def objects(self, reclaimer: Reclaimer) -> Objects:
        return Objects(self.gpu, reclaimer, self.audit)

    def submit(
        self, reclaimer: Reclaimer, queue: Queue, workload: everyday.Workload = everyday.copy_buffer
    ) -> Submission:
        result = everyday.new_result(self.objects(reclaimer))
        objects = self.objects(reclaimer)
        work = workload(objects, queue, result)
        for resource in (*objects.created, result.resource, result.memory):
            if resource.kind.used_by_gpu:
                self.audit.note_used(resource, work.done)
        return Submission(self.audit, work, objects.created, result)

    @contextlib.contextmanager
    def gated(self, reclaimer: Reclaimer, which: DeviceQueue | None = None) -> Iterator[Queue]:
        """Keep the queue's new work in flight until the `with` statement ends."""
        queue = self.queue(reclaimer, which)
        with self.audit.queue_gated(which and which.handle):
            yield queue
            self.destroy_what_is_due(reclaimer)
            # After a wrong destroy, the audit has opened the gate itself.
            if self.audit.is_reached(queue.last) and not self.audit.violations:
                self.audit.fail("the driver signalled work that still waits for a semaphore")

    def destroy_what_is_due(self, reclaimer: Reclaimer) -> None:
        """Call it while objects are still in use, so that the audit sees any early destroy."""
        reclaimer.collect()
        self.wait_until(lambda: not is_destroying(reclaimer), "a destroy did not return")

    def wait(self, point: Point) -> None:
        point.wait_sync(self.patience)
        self.expect_reached(point)

    def expect_reached(self, point: Point) -> None:
        if not self.audit.is_reached(point):
            self.audit.fail("a wait returned before its work was complete")

    def wait_until(self, condition: Callable[[], bool], otherwise: str) -> None:
        deadline = time.monotonic() + self.patience
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(otherwise)
            time.sleep(0.001)

    def expect_drained(self, reclaimer: Reclaimer, resources: list[Resource]) -> None:
        reclaimer.drain_sync(self.patience)
        self.audit.expect_destroyed(resources, "by a drain")
