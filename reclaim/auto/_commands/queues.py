"""Fences, semaphores, and the rarer queue commands. `_native/queues.pxi` has the usual submit."""

from functools import partial
from typing import Any

from reclaim._errors import ClosedError
from reclaim._kinds import Kind
from reclaim._timeline import Point
from reclaim.auto._intercept.binding import elements, find_in_chain, vk
from reclaim.auto._native.compiled import (
    Call,
    FenceBase,
    address,
    call_with_queues_locked,
    handle_submit,
    handle_wait_for_fences,
    queues,
)
from reclaim.auto._report.call_sites import Site
from reclaim.auto._state.device import Device, Queue
from reclaim.auto._state.objects import Object

_SEMAPHORE_TYPE = vk.VK_STRUCTURE_TYPE_SEMAPHORE_TYPE_CREATE_INFO


class Fence(Object, FenceBase, kinds=[Kind.FENCE]):
    """A submit's point does not cover its own fence, but the next point of its queue does."""

    _is_of_unfinished_bind = False

    def is_signalled(self) -> bool:
        return bool(vk.lib.vkGetFenceStatus(self.device.handle, self.handle) == vk.VK_SUCCESS)

    def retain_or_schedule(self, site: Site) -> None:
        queue, point = self.queue, self.point
        if point is not None:
            if point.value < queue.awaited or self.is_signalled():
                self.note_signalled()
            elif not isinstance(queue, Queue) and not queue.has_reached(point):
                self._is_of_unfinished_bind = True
            elif queue.fence is self:
                queue.retain_fence()
                site.waited[self.kind.type_name] += 1
        super().retain_or_schedule(site)

    def retire(self, points: list[Point]) -> None:
        if self._is_of_unfinished_bind:  # No later point is sure to cover it.
            try:
                points = [*points, self.device.reclaimer.fence(self.handle)]
            except ClosedError:
                return
        super().retire(points)


class Semaphore(Object, kinds=[Kind.SEMAPHORE]):
    is_timeline: bool | None = None  # None if other code made it.
    highest_signal = 0  # With `skip_idle_waits`: the highest value that a submit signals.

    def describe(self, info: Any) -> None:
        kind = find_in_chain(info, _SEMAPHORE_TYPE, "VkSemaphoreTypeCreateInfo")
        self.is_timeline = bool(kind and kind.semaphoreType)


class PerformanceConfiguration(Object, kinds=[Kind.PERFORMANCE_CONFIGURATION_INTEL]):
    def __init__(self, device: Device, kind: Kind) -> None:
        super().__init__(device, kind)
        self.any_work_may_use = True


def _submit_several(queue: Queue, call: Call, named: list[Object]) -> int | None:
    """Split the call after each batch that signals a semaphore, if a later batch waits on one.

    Each part gets its own point, since the program may learn that it is done while the next waits.
    """
    _, count, batches, fence = call.args
    groups = call.objects(queue.device, call.command.groups)
    info = "Info" * (call.command.name != "vkQueueSubmit")
    waits = [getattr(each, f"waitSemaphore{info}Count") for each in elements(batches, count)]
    last_waiting = max((index for index in range(count) if waits[index]), default=0)
    start = 0
    for end in range(1, count + 1):
        signals = getattr(batches[end - 1], f"signalSemaphore{info}Count")
        if end < count and not (signals and end <= last_waiting):
            continue
        part = [each for group in groups[start:end] for each in group]
        own_fence = fence if end == count else None
        if own_fence:
            part.append(named[-1])
        result = queue.submit(end - start, address(batches + start), own_fence, part)
        if result != vk.VK_SUCCESS:
            # Vulkan has no other word for a submit that fails after it has had an effect.
            return vk.VK_ERROR_DEVICE_LOST if start else result
        start = end
    return 0


submit = partial(handle_submit, _submit_several)
wait_for_fences = partial(handle_wait_for_fences, Fence.is_signalled)


def locked(call: Call) -> Any:
    """Any other command that needs its queue to itself."""
    if call.first not in queues:
        return call.run()
    return call_with_queues_locked([queues[call.first]], call.run, ())
