"""The handlers of queue commands and waits: every submit signals its queue's timeline."""

import time
from functools import partial
from typing import Any

from reclaim._core import Call, address, handle_submit, prune
from reclaim._errors import ReclaimError
from reclaim._kinds import Kind
from reclaim._scheduling import end_in_time
from reclaim.auto import _allocators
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


def _submit_several(queue: Queue, call: Call) -> int | None:
    """A program may learn that one batch is done while a later one waits, so each gets a point."""
    _, count, batches, fence = call.args
    named = call.objects(queue.device, call.command.groups)
    info = "Info" * (call.command.name != "vkQueueSubmit")
    waits = [getattr(each, f"waitSemaphore{info}Count") for each in elements(batches, count)]
    start = 0
    for end in range(1, count + 1):
        signals = getattr(batches[end - 1], f"signalSemaphore{info}Count")
        if end < count and not (signals and any(waits[end:])):
            continue
        part = [each for group in named[start:end] for each in group]
        result = queue.submit(
            end - start, address(batches + start), fence if end == count else None, part
        )
        if result != vk.VK_SUCCESS:
            # Vulkan has no other word for a submit that fails after it has had an effect.
            return vk.VK_ERROR_DEVICE_LOST if start and result else result
        start = end
    return 0


submit = partial(handle_submit, queues, _submit_several)


def signal_after(queue: Queue) -> Any:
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
    handles = [args[1]] if len(args) == 2 else elements(args[2], args[1])
    if len(handles) > 1 and not args[3]:  # It waited for any one of them.
        handles = [each for each in handles if not vk.lib.vkGetFenceStatus(args[0], each)]
    signalled = [*map(address, handles)]
    for queue, fence, point in last:
        if fence in signalled:
            queue.fence_seen = point
            if not queue.reached(point):
                end_in_time([point], _LONGEST_LAG)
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
    if queue.device.debt:
        queue.device.debt.order_if_shared()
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
    site, name = caller(), call.command.name
    site.idle_waits[name] += 1
    if device.debt is None:
        return _wait_really(call, device, waited_for, site)
    really = partial(_wait_really, call, device, waited_for, site)
    return device.debt.idle_wait(waited_for, site, name, really)


def _wait_really(call: Call, device: Device, waited_for: list[Queue], site: Site) -> Any:
    start = time.perf_counter()
    result = call.run()
    site.spend(call.command.name, time.perf_counter() - start)
    if result == vk.VK_SUCCESS:
        device.end_epoch()
        for queue in waited_for:
            queue.went_idle()
        prune(device.retired)
    return result


def locked(call: Call) -> Any:
    """Any other command that needs its queue to itself."""
    if call.first not in queues:
        return call.run()
    with queues[call.first].engine.lock:
        return call.run()
