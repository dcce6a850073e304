"""Gives back what the program has destroyed, when a creation needs its room.

First goes what no work can reach, then what work or a command buffer only may reach, then the rest
as its own work ends, and last what unsubmitted command buffers need. A valid program needs only the
first two steps, and so waits only for work whose commands we did not see.
"""

import contextlib
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

from reclaim import _errors
from reclaim._internal_api import end_in_time
from reclaim._kinds import Kind
from reclaim.auto._intercept.binding import ffi, vk
from reclaim.auto._native.compiled import Call, is_near_limit
from reclaim.auto._state.allocators import Allocator
from reclaim.auto._state.device import Device
from reclaim.auto._state.objects import Object

OUT_OF_MEMORY = frozenset(
    {_errors.VK_ERROR_OUT_OF_HOST_MEMORY, _errors.VK_ERROR_OUT_OF_DEVICE_MEMORY}
)
_EXHAUSTED = OUT_OF_MEMORY | {
    _errors.VK_ERROR_TOO_MANY_OBJECTS,
    _errors.VK_ERROR_FRAGMENTATION,
    _errors.VK_ERROR_INVALID_OPAQUE_CAPTURE_ADDRESS,
}

_UNPOOLED = [kind for kind in Kind if not kind.pool]


def try_again(
    device: Device,
    call: Call,
    result: int,
    allocator: Allocator | None,
    may_repeat: Callable[[], bool],
) -> int:
    """Run a call that gave `result` again, after each step that frees something."""
    if result in _EXHAUSTED and may_repeat():
        device.wait_for_skipped_work()
        for _ in _free_for(device, call, allocator):
            result = call.run()
            if result not in _EXHAUSTED or not may_repeat():
                break
    return result


def destroy_unused(device: Device, allocator: Allocator | None) -> None:
    """For a call that cannot be repeated."""
    _destroy_at_once(device, _UNPOOLED, allocator, ignore_possible_uses=False)


def free_memory(device: Device, allocator: Allocator | None) -> Iterator[None]:
    """The steps that wait for nothing. Yields after each that may have freed something."""
    return _free_at_once(device, _UNPOOLED, allocator)


def stay_within_limit(device: Device, kind: Kind, allocator: Allocator | None) -> None:
    """To pass the limit is undefined behaviour, and gives no error to answer."""

    def room() -> int:
        return device.limits[kind] - len(device.live[kind]) - len(device.garbage_by_kind[kind])

    if not is_near_limit(device, kind):
        return
    device.wait_for_skipped_work()
    for _ in _free(device, [kind], allocator):
        if room() > 0:
            return
    for each in device.garbage([kind]):
        if room() <= 0 and each.is_retained:
            _force_release(device, [each], allocator)


def _free_for(device: Device, call: Call, allocator: Allocator | None) -> Iterator[None]:
    yield from _free(device, _UNPOOLED, allocator)
    ours = sum(each.is_pending() and not each.is_retained for each in device.garbage(Kind))
    if device.engine.outstanding > ours:  # The program has retired objects on the reclaimer itself.
        with contextlib.suppress(TimeoutError, _errors.ReclaimError):
            device.reclaimer.drain_sync(device.timeout)
        yield
    if call.command.makes is Kind.DEVICE_MEMORY:
        retained = [each for each in device.garbage([Kind.DEVICE_MEMORY]) if each.is_retained]
        if retained and _would_help(device, call.args[1][0], sum(each.size for each in retained)):
            _force_release(device, retained, allocator)
            yield


def _free(device: Device, kinds: list[Kind], allocator: Allocator | None) -> Iterator[None]:
    """Yields after each step that may have freed garbage of these kinds."""
    yield from _free_at_once(device, kinds, allocator)
    yield from _free_as_work_ends(device, device.garbage(kinds), allocator)
    # If work with commands that we did not see has outlasted the wait, its use is only possible.
    if _destroy_at_once(device, kinds, allocator, ignore_possible_uses=True, with_unseen=False):
        yield


def _free_at_once(device: Device, kinds: list[Kind], allocator: Allocator | None) -> Iterator[None]:
    # A waiter thread may have destroyed some since the call failed, so any garbage is worth a try.
    had_garbage = any(device.garbage_by_kind[kind] for kind in kinds)
    _destroy_at_once(device, kinds, allocator, ignore_possible_uses=False)
    if had_garbage:
        yield
    had_evictable = device.evict_all()
    if _destroy_at_once(device, kinds, allocator, ignore_possible_uses=True) or had_evictable:
        yield


def _destroy_at_once(
    device: Device, kinds: list[Kind], allocator: Allocator | None, **which: bool
) -> int:
    device.poll_queues()
    return sum(each.try_destroy_now(allocator, **which) for each in device.garbage(kinds))


def _free_as_work_ends(
    device: Device, garbage: list[Object], allocator: Allocator | None
) -> Iterator[None]:
    """Waits for the oldest work first, so that the GPU stays fed."""
    deadline = monotonic() + device.timeout
    # A semaphore or fence has next to no memory, and its work may be waiting for the program.
    worth_a_wait = [
        each
        for each in garbage
        if not each.is_retained and each.kind not in (Kind.SEMAPHORE, Kind.FENCE)
    ]
    by_work: dict[frozenset[Any], list[Object]] = {}
    for each in worth_a_wait:
        by_work.setdefault(frozenset(each.unfinished_uses(True)), []).append(each)
    for points in sorted(by_work, key=lambda points: sum(point.value for point in points)):
        if not end_in_time(points, deadline - monotonic()):
            continue
        device.poll_queues()
        if sum(
            each.try_destroy_now(allocator, ignore_possible_uses=True) for each in by_work[points]
        ):
            yield


def _force_release(device: Device, retained: list[Object], allocator: Allocator | None) -> None:
    for each in retained:
        device.graph.force_release(
            each, f"{each}, which was freed and then needed for an allocation"
        )
    for _ in _free_as_work_ends(device, retained, allocator):
        pass


def _would_help(device: Device, info: Any, retained_bytes: int) -> bool:
    """Whether the allocation would fit without the retained memory. If not, that must stay."""
    rest = info.allocationSize - retained_bytes
    if rest <= 0:
        return True
    if retained_bytes < info.allocationSize // 16:  # Heaps fragment, so a near miss proves nothing.
        return False
    trial = vk.VkMemoryAllocateInfo(allocationSize=rest, memoryTypeIndex=info.memoryTypeIndex)
    memory = ffi.new("VkDeviceMemory *")
    if vk.lib.vkAllocateMemory(device.handle, ffi.addressof(trial), ffi.NULL, memory):
        return False
    vk.lib.vkFreeMemory(device.handle, memory[0], ffi.NULL)
    return True
