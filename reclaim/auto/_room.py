"""Gives back what the program has destroyed, when a creation needs its room.

First goes what no work can reach, then the rest as its own work ends, and last what unsubmitted
recordings keep. A valid program needs only the first step, and so never waits.
"""

import contextlib
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

from reclaim import _errors
from reclaim._core import Call
from reclaim._kinds import Kind
from reclaim._scheduling import HALTED, end_in_time
from reclaim.auto._allocators import Allocator
from reclaim.auto._binding import ffi, vk
from reclaim.auto._objects import Device, Object, UsedByQueues

OUT_OF_MEMORY = frozenset(
    {_errors.VK_ERROR_OUT_OF_HOST_MEMORY, _errors.VK_ERROR_OUT_OF_DEVICE_MEMORY}
)
_EXHAUSTED = OUT_OF_MEMORY | {
    _errors.VK_ERROR_TOO_MANY_OBJECTS,
    _errors.VK_ERROR_FRAGMENTATION,
    _errors.VK_ERROR_INVALID_OPAQUE_CAPTURE_ADDRESS,
}

_UNPOOLED = [kind for kind in Kind if not kind.pool]
_LEFT_FOR_OTHER_CODE = 64  # Of a limited kind: objects that native code may have made unseen.


def try_again(
    device: Device,
    call: Call,
    result: int,
    allocator: Allocator | None,
    may_repeat: Callable[[], bool],
) -> int:
    """Run a call that gave `result` again, after each step that frees something."""
    if result in _EXHAUSTED and may_repeat():
        device.pay_debt("a creation that ran out of room")
        for _ in _free_for(device, call, allocator):
            result = call.run()
            if result not in _EXHAUSTED or not may_repeat():
                break
    return result


def let_go_unused(device: Device, allocator: Allocator | None) -> None:
    """For a call that cannot be repeated."""
    for each in device.garbage(_UNPOOLED):
        each.hurry(allocator)


def stay_within_limit(device: Device, kind: Kind, allocator: Allocator | None) -> None:
    """To pass the limit is undefined behaviour, and gives no error to answer."""

    def room() -> int:
        return device.limits[kind] - len(device.live[kind]) - len(device.dying[kind])

    if kind is Kind.DEVICE_MEMORY:
        device.collect()  # What is due goes first, as the program expects.
    if room() > _LEFT_FOR_OTHER_CODE:
        return
    device.pay_debt(f"the device's limit on {kind.type_name} objects")
    for _ in _free(device, device.garbage([kind]), allocator):
        if room() > 0:
            return
    for each in device.garbage([kind]):
        if room() <= 0 and each.keepers:
            _give_up(device, [each], allocator)


def _free_for(device: Device, call: Call, allocator: Allocator | None) -> Iterator[None]:
    yield from _free(device, device.garbage(_UNPOOLED), allocator)
    if device.engine.outstanding > sum(
        each.is_pending() and not each.keepers for each in device.garbage(Kind)
    ):
        # The program has retired objects on the reclaimer itself.
        with contextlib.suppress(TimeoutError, *HALTED):
            device.reclaimer.drain_sync(device.timeout)
        yield
    if call.command.makes is Kind.DEVICE_MEMORY:
        kept = [each for each in device.garbage([Kind.DEVICE_MEMORY]) if each.keepers]
        if kept and _would_help(device, call.args[1][0], sum(each.size for each in kept)):
            _give_up(device, kept, allocator)
            yield


def _free(device: Device, garbage: list[Object], allocator: Allocator | None) -> Iterator[None]:
    """Yields after each round that may have freed some of `garbage`."""
    deadline = monotonic() + device.timeout
    left = [each for each in garbage if not each.keepers]
    while left:
        left = [each for each in left if not each.hurry(allocator)]
        yield
        left = [each for each in left if each.last_uses and not isinstance(each, UsedByQueues)]
        if not left:
            return
        oldest = min(left, key=lambda each: sum(p.value for p in each.last_uses.values()))
        if not end_in_time(oldest.last_uses.values(), deadline - monotonic()):
            return
        if not oldest.hurry(allocator):  # It is held, or its allocator is another thread's.
            left.remove(oldest)


def _give_up(device: Device, kept: list[Object], allocator: Allocator | None) -> None:
    for each in kept:
        device.graph.give_up(each, f"{each}, which was freed and then needed for an allocation")
    for _ in _free(device, kept, allocator):
        pass


def _would_help(device: Device, info: Any, kept_bytes: int) -> bool:
    """Whether the allocation would fit without the kept memory. If not, that must stay."""
    rest = info.allocationSize - kept_bytes
    if rest <= 0:
        return True
    if kept_bytes < info.allocationSize // 16:  # Heaps fragment, so a near miss proves nothing.
        return False
    trial = vk.VkMemoryAllocateInfo(allocationSize=rest, memoryTypeIndex=info.memoryTypeIndex)
    memory = ffi.new("VkDeviceMemory *")
    if vk.lib.vkAllocateMemory(device.handle, ffi.addressof(trial), ffi.NULL, memory):
        return False
    vk.lib.vkFreeMemory(device.handle, memory[0], ffi.NULL)
    return True
