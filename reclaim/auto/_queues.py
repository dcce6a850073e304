"""The handlers of queue commands and waits: every submit signals its queue's timeline."""

import time
from functools import partial
from typing import Any

from reclaim._core import door
from reclaim._core.door import Call, address
from reclaim._errors import ReclaimError
from reclaim._kinds import Kind
from reclaim._timeline import Point
from reclaim.auto import _allocators
from reclaim.auto._backlog import wait
from reclaim.auto._binding import elements, vk
from reclaim.auto._objects import Device, UsedByQueues, devices, queues
from reclaim.auto._sites import Site, caller
from reclaim.auto._work import Queue

_LONGEST_LAG = 1.0


class Fence(UsedByQueues, kinds=[Kind.FENCE]):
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


submit = partial(door.submit, queues)


def signal_after(queue: Queue) -> Point:
    """A point after the work that was just accepted."""
    try:
        return queue.engine.submit(())
    except ReclaimError:
        # The program's own call succeeded and must not fail, so cover its work by waiting.
        vk.lib.vkQueueWaitIdle(queue.handle)
        return queue.engine.last
    finally:
        queue.device.end_epoch()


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
    device.end_epoch()
    if _allocators.waiting:
        device.attend()
    return result


def queue_wait_idle(call: Call) -> Any:
    queue = queues.get(call.first)
    if queue is None:
        return call.run()
    with queue.engine.lock:
        result = _idle_wait(call, queue.device, [queue])
    queue.device.attend()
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
        device.end_epoch()
        for queue in waited_for:
            queue.went_idle()
        device.prune()
    return result


def locked(call: Call) -> Any:
    """Any other command that needs its queue to itself."""
    if call.first not in queues:
        return call.run()
    with queues[call.first].engine.lock:
        return call.run()
