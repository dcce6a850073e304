"""Objects of each kind are retired while work that uses them is in flight."""

from typing import Any

from reclaim import CountingAllocator, Kind
from reclaim._checks.context import Context, SkippedError, retire
from reclaim._workloads import everyday
from reclaim._workloads.compute import Compute
from reclaim._workloads.swapping import Swapper
from reclaim.testing._binding import vk

_SWAPS = 3
_POOLS = Kind.COMMAND_POOL, Kind.DESCRIPTOR_POOL


def check_shader_kind(kind: Kind, context: Context) -> None:
    compute = context.cleanup.enter_context(Compute(context.gpu))
    if reason := compute.missing(kind):
        origin = ", from the validation layer" if kind is Kind.VALIDATION_CACHE_EXT else ""
        raise SkippedError(reason + origin)
    reclaimer = context.open_reclaimer()
    swapper = Swapper(reclaimer, context.gpu, compute, context.audit, [kind])
    with context.gated(reclaimer):
        jobs = [job for _ in range(_SWAPS) for job in swapper.swap()]
        swapper.retire_current()
    for job in jobs:
        context.wait(job.done)
        job.note_result(context.audit)
    context.expect_drained(reclaimer, swapper.created)


def check_everyday(workload: everyday.Workload, context: Context) -> None:
    reclaimer = context.open_reclaimer()
    # A child is freed into a pool that stays, and goes with a pool that is retired.
    for pools_stay in True, False:
        with context.gated(reclaimer) as queue:
            # Two, so that a command pool that the queue reuses too soon spoils the first result.
            jobs = [context.submit(reclaimer, queue, workload) for _ in range(2)]
            used = [each for job in jobs for each in job.used]
            staying = [each for each in used if pools_stay and each.kind in _POOLS]
            retired = [each for each in used if each not in staying]
            retire(retired)
        for job in jobs:
            context.wait(job.work.done)
            job.finish()
        context.expect_drained(reclaimer, retired)
        retire(staying)


def check_query_pools(context: Context) -> None:
    if not context.gpu.families[context.gpu.queue_family].has_timestamps:
        raise SkippedError("needs timestamps on the compute queue")
    check_everyday(everyday.query_timestamp, context)


def check_events(context: Context) -> None:
    if reason := context.gpu.missing(Kind.EVENT):
        raise SkippedError(reason)
    check_everyday(everyday.copy_behind_event, context)


def check_fences(context: Context) -> None:
    """A fence as an object that work uses, and then as the point that an object waits for."""
    check_everyday(everyday.copy_with_fence, context)
    gpu, reclaimer = context.gpu, context.open_reclaimer()
    objects = context.objects(reclaimer)
    fence, buffer = objects.create("Fence"), objects.buffer(bytes(4))
    handle = fence.handle
    with context.audit.queue_gated():
        gpu.submit(fence=handle)
        for resource in objects.created:
            context.audit.note_used(
                resource, lambda: vk.lib.vkGetFenceStatus(gpu.device, handle) == 0
            )
        signalled = reclaimer.fence(fence)
        retire([buffer.resource, buffer.memory], signalled)
        context.destroy_what_is_due(reclaimer)
    signalled.wait_sync(context.patience)
    context.expect_drained(reclaimer, [buffer.resource, buffer.memory])
    fence.retire(signalled)


def check_mapped_memory(context: Context) -> None:
    reclaimer = context.open_reclaimer()
    job = context.submit(reclaimer, context.queue(reclaimer))
    memory = job.result.memory
    view = memory.map(size=job.result.size)
    with context.audit.used_on_host(memory, "a view of it"):
        retire([*job.used, job.result.resource, memory])
        context.wait(job.work.done)
        context.expect_drained(reclaimer, [*job.used, job.result.resource])
        if not context.audit.life(memory).ended.is_set():
            context.audit.note_result(memory.kind, correct=job.work.is_correct(view.tobytes()))
    del view
    context.expect_drained(reclaimer, [memory])


def check_allocators(context: Context) -> None:
    """Objects with two allocators and with none become due together, and go in order."""
    reclaimer, audit = context.open_reclaimer(), context.audit
    counting = [CountingAllocator(), CountingAllocator()]
    allocators: list[Any] = [*counting, None]
    buffers = []
    with context.gated(reclaimer) as queue:
        done = queue.submit([])
        for allocator in allocators * 10:
            handle = context.gpu.create_buffer(allocator=allocator)
            buffers.append(reclaimer.track(handle, allocator=allocator))
            audit.note_created(buffers[-1], allocator)
            audit.note_used(buffers[-1], done)
        for buffer in buffers:
            buffer.retire(done)
    context.wait(done)
    context.expect_drained(reclaimer, buffers)
    times = [audit.life(buffer).ended_at for buffer in buffers]
    if times != sorted(times):
        audit.fail("objects of one point were not destroyed in the order of their retirement")
    if left := sum(allocator.blocks for allocator in counting):
        audit.fail(f"the driver did not free {left} host allocations of its buffers")
