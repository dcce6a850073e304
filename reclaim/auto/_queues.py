"""The handlers of queue commands and waits: every submit signals its queue's timeline."""

import time
from typing import Any

from reclaim._core.door import Call, address
from reclaim._errors import ClosedError, ReclaimError
from reclaim._kinds import Kind
from reclaim._timeline import Point
from reclaim.auto import _allocators
from reclaim.auto._backlog import wait
from reclaim.auto._binding import elements, vk
from reclaim.auto._graph import Recording, Uses
from reclaim.auto._objects import Device, Object, devices, queues
from reclaim.auto._pools import CommandBuffer
from reclaim.auto._sites import Site, caller
from reclaim.auto._work import Queue

_LONGEST_LAG = 1.0


class Fence(Object, kinds=[Kind.FENCE]):
    tracked_from_creation = False  # A submit with a tracked fence costs a second vkQueueSubmit.

    def destroy(self, site: Site) -> None:
        device = self.device
        for queue in device.queues:
            if queue.fence != self.value or queue.fence_seen is queue.point:
                continue
            if vk.lib.vkGetFenceStatus(device.handle, self.handle):
                if queue.fence_keeper is None:
                    queue.fence_keeper = device.graph.begin("the last submit of its queue")
                queue.fence_keeper.link([self])
                site.waited[self.kind] = site.waited.get(self.kind, 0) + 1
        super().destroy(site)


def submit(call: Call) -> Any:
    """vkQueueSubmit and vkQueueSubmit2."""
    known = queues.get(call.first)
    if known is None:
        return call.run()
    device, queue = known
    _, count, batches, fence = call.args
    recordings = []
    is_opaque = False
    for each in device.objects_in(call, call.command.steps):
        if type(each) is CommandBuffer:
            recording = each.recording
            if recording is None:
                is_opaque = True
                continue
            if recording.lost:
                raise ReclaimError(
                    f"a command buffer of this submit uses {recording.lost}; record it again, or "
                    "submit it before that"
                )
            if recording.stale:
                device.graph.refresh(recording)
            is_opaque |= recording.is_opaque
            recordings.append(recording)
            recordings += each.secondaries

    try:
        point = queue.engine.submit((), batches=(count, batches), fence=fence)
    except ClosedError:  # Halted at exit.
        if result := call.run():
            return result
        point = queue.engine.last
    except ReclaimError as error:
        if error.result is None:
            raise
        return error.result
    finally:
        device.epoch = object()
    if is_opaque:
        device.note_unseen({queue: point})
    submitted(device, queue, point, address(fence), recordings)
    return vk.VK_SUCCESS


def submitted(
    device: Device, queue: Queue, point: Point, fence: int, recordings: list[Recording]
) -> None:
    if point.value > queue.point.value + 1:  # The program has submitted through the reclaimer.
        device.note_unseen({queue: point.timeline.at(point.value - 1)})
    uses: Uses = {queue: point}
    for recording in recordings:
        recording.last_uses = recording.last_uses | uses
        if recording.follows_addresses:
            device.note_following_addresses(uses)
    queue.fence, queue.point = fence, point
    for recording in recordings:
        if not recording.submitted:
            device.graph.submitted(recording)
    if queue.fence_keeper is not None:
        queue.release_fence()
    if _allocators.waiting or not device.config.background:
        device.attend()


def signal_after(device: Device, queue: Queue) -> Point:
    """A point after the work that was just accepted."""
    try:
        return queue.engine.submit(())
    except ReclaimError:
        # The program's own call succeeded and must not fail, so cover its work by waiting.
        vk.lib.vkQueueWaitIdle(queue.handle)
        return queue.engine.last
    finally:
        device.epoch = object()


def wait_for_fences(call: Call) -> Any:
    """vkWaitForFences and vkGetFenceStatus.

    Mesa can show a submit's fence a moment before its timeline value. Wait out that moment, so
    that a correct program's next destroys are not deferred.
    """
    device, args = devices.get(call.first), call.args
    if device is None:
        return call.run()
    last = [(queue, queue.fence, queue.point) for queue in device.queues if queue.fence]
    result = call.run()
    if result != vk.VK_SUCCESS:
        return result
    if len(args) == 2:
        signalled = [address(args[1])]
    else:
        signalled = [*map(address, elements(args[2], args[1]))] if args[3] or args[1] == 1 else []
    for queue, fence, point in last:
        if fence in signalled:
            queue.fence_seen = point
            if not queue.reached(point):
                wait([point], _LONGEST_LAG)
    device.epoch = object()
    if _allocators.waiting:
        device.attend()
    return result


def queue_wait_idle(call: Call) -> Any:
    if call.first not in queues:
        return call.run()
    device, queue = queues[call.first]
    with queue.engine.lock:
        result = _idle_wait(call, device, [queue])
    device.attend()
    return result


def device_wait_idle(call: Call) -> Any:
    device = devices.get(call.first)
    if device is None:
        return call.run()
    with device.all_queues_locked():
        result = _idle_wait(call, device, device.queues)
    device.attend()
    return result


def _idle_wait(call: Call, device: Device, waited_for: list[Queue]) -> Any:
    site, name, start = caller(), call.command.name, time.perf_counter()
    result = call.run()
    site.idle_waits[name] += 1
    site.idle_seconds[name] = site.idle_seconds.get(name, 0.0) + time.perf_counter() - start
    if result == vk.VK_SUCCESS:
        device.epoch = object()
        for queue in waited_for:
            queue.went_idle()
        device.prune()
    return result


def locked(call: Call) -> Any:
    """Any other command that needs its queue to itself."""
    if call.first not in queues:
        return call.run()
    with queues[call.first][1].engine.lock:
        return call.run()
