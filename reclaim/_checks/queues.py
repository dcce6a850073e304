"""Every queue runs work, and a queue that is behind a gate delays only its own objects."""

from reclaim import Point, Reclaimer, Resource
from reclaim._checks.context import Context, SkippedError, Submission, retire
from reclaim._workloads import everyday
from reclaim._workloads.device import DeviceQueue


def check_every_queue(context: Context) -> None:
    reclaimer = context.open_reclaimer()
    for which in context.gpu.queues:
        with context.gated(reclaimer, which):
            job = _submit(context, reclaimer, which)
            retire(job.used)
        context.wait(job.work.done)
        job.finish()
        context.expect_drained(reclaimer, job.used)


def check_independence(context: Context) -> None:
    if len(context.gpu.queues) < 2:
        raise SkippedError("the device has one queue")
    reclaimer = context.open_reclaimer()
    for gated in context.gpu.queues:
        shared = context.objects(reclaimer).buffer(bytes(4))
        with context.gated(reclaimer, gated):
            slow = _submit(context, reclaimer, gated)
            retire(slow.used)
            _use(context, shared.resource, slow.work.done)
            for other in context.gpu.queues:
                if other is not gated:
                    _use(
                        context,
                        shared.resource,
                        _run_on_other_queue(context, reclaimer, other, gated),
                    )
            retire([shared.resource, shared.memory])
        context.wait(slow.work.done)
        slow.finish()
        context.expect_drained(reclaimer, [*slow.used, shared.resource, shared.memory])


def _run_on_other_queue(
    context: Context, reclaimer: Reclaimer, which: DeviceQueue, gated: DeviceQueue
) -> Point:
    job = _submit(context, reclaimer, which)
    # Without `after`, they would wait for the gated queue's submit too.
    retire(job.used, job.work.done)
    try:
        context.wait(job.work.done)
    except TimeoutError:
        raise TimeoutError(f"{which.name} did not run while {gated.name} was held") from None
    job.finish()

    def are_destroyed() -> bool:
        reclaimer.collect()  # Not a drain, which would wait for the gated queue's objects too.
        return all(context.audit.life(each).ended.is_set() for each in job.used)

    context.wait_until(are_destroyed, f"objects of {which.name} waited for {gated.name}")
    return job.work.done


def _use(context: Context, resource: Resource, until: Point) -> None:
    resource.use(until)
    context.audit.note_used(resource, until)


def _submit(context: Context, reclaimer: Reclaimer, which: DeviceQueue) -> Submission:
    workload = everyday.copy_buffer if which.can_copy else everyday.submit_no_commands
    return context.submit(reclaimer, context.queue(reclaimer, which), workload)
