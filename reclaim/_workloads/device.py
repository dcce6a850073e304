"""A headless device with queues of every family."""

import functools
import time
from typing import Any, NamedTuple

from reclaim.testing import Gate, HeadlessDevice
from reclaim.testing._binding import check, vk

_QUEUES_PER_FAMILY = 2
_GRAPHICS_COMPUTE_OR_TRANSFER = 0b111


class Family(NamedTuple):
    flags: int
    queue_count: int
    has_timestamps: bool


class DeviceQueue(NamedTuple):
    handle: Any
    family: int
    name: str
    can_copy: bool  # A family may be for video or sparse binds alone.


class MultiQueueDevice(HeadlessDevice):
    """`queue` is still the first queue that can compute."""

    @functools.cached_property
    def families(self) -> list[Family]:
        array = vk.vkGetPhysicalDeviceQueueFamilyProperties(self.physical_device)
        return [
            Family(each.queueFlags, each.queueCount, each.timestampValidBits > 0) for each in array
        ]

    @functools.cached_property
    def queues(self) -> list[DeviceQueue]:
        return [
            DeviceQueue(
                handle,
                family,
                f"queue {index} of family {family}",
                can_copy=bool(self.families[family].flags & _GRAPHICS_COMPUTE_OR_TRANSFER),
            )
            for (family, index), handle in self._queues.items()
        ]

    def gate_queue(self, queue: Any) -> Gate:
        """Keep all later work of this VkQueue in flight, until the gate is opened."""
        gate = self.gate()
        self._submit_to(queue, gate=gate)
        return gate

    def timed_signal(self, semaphore: Any, value: int) -> float:
        """As `signal`. Returns the `time.perf_counter` of the moment before the driver's call."""
        command = self._timeline_command("vkSignalSemaphore")
        info = vk.VkSemaphoreSignalInfo(semaphore=semaphore, value=value)
        pointer = vk.ffi.addressof(info)
        began_at = time.perf_counter()
        check("vkSignalSemaphore", command(self.device, pointer))
        return began_at

    def _queue_counts(self) -> dict[int, int]:
        return {
            family: min(properties.queue_count, _QUEUES_PER_FAMILY)
            for family, properties in enumerate(self.families)
        }
