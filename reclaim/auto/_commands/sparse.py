"""Sparse binds: a signal for each, and which memory is behind each part of a resource now.

A bind is not ordered with the submits of its queue, so no submit's signal covers it.
"""

import bisect
from collections.abc import Iterator
from typing import Any

from reclaim._errors import ReclaimError
from reclaim._internal_api import call_locked
from reclaim._kinds import Kind
from reclaim.auto._intercept.binding import chain, elements, ffi, vk
from reclaim.auto._native.compiled import Call, QueueBase, queues
from reclaim.auto._state.device import Device, Queue
from reclaim.auto._state.objects import Object

_VALUES = vk.VK_STRUCTURE_TYPE_TIMELINE_SEMAPHORE_SUBMIT_INFO
# The other structs that a batch's chain may have. One that is newer than the binding has an unknown
# size, so it is left out if it stands before the timeline values.
_OTHER_STRUCTS = {
    vk.VK_STRUCTURE_TYPE_DEVICE_GROUP_BIND_SPARSE_INFO: "VkDeviceGroupBindSparseInfo",
    vk.VK_STRUCTURE_TYPE_FRAME_BOUNDARY_EXT: "VkFrameBoundaryEXT",
}

_Span = tuple[int, int, Object]  # A start, an end, and the memory between them.
_Change = tuple["Bindable", object, int, int, Object | None]


class Bindable(Object, kinds=[Kind.BUFFER, Kind.IMAGE]):
    """A sparse one has rows of spans: one row for its opaque range, and one per row of tiles."""

    __slots__ = ("_rows",)

    def rebind(self, row: object, start: int, end: int, memory: Object | None) -> list[Object]:
        """Returns the memory of each span that is replaced, for the caller to unlink."""
        if not self.uses_are_optional:
            self._rows: dict[object, list[_Span]] = {}
            self.uses_are_optional = True  # Work need not touch every page.
        spans = self._rows.setdefault(row, [])
        first = bisect.bisect_right(spans, start, key=lambda span: span[1])
        last = bisect.bisect_left(spans, end, key=lambda span: span[0])
        old = spans[first:last]
        new = [(start, end, memory)] if memory else []
        if old and old[0][0] < start:
            new.insert(0, (old[0][0], start, old[0][2]))
        if old and old[-1][1] > end:
            new.append((end, old[-1][1], old[-1][2]))
        spans[first:last] = new
        self.link(span[2] for span in new if span[2] is memory or span[2] in self.refers_to)
        return [span[2] for span in old]


def bind(call: Call) -> Any:
    queue = queues.get(call.first)
    if queue is None or queue.device.engine.closed:
        return call.run()
    device, (_, count, infos, fence) = queue.device, call.args
    if not count and not fence:
        return call_locked(queue.lock, call.run)
    named = call.objects(device, call.command.steps)
    batches = elements(infos, count) or [vk.VkBindSparseInfo()]
    changes = [each for info in batches for each in _changes(device, call, info)]
    try:
        result = call_locked(queue.lock, _bind_and_signal, queue, call, batches, named)
    except ReclaimError as error:  # The timeline could not be made.
        return vk.VK_ERROR_DEVICE_LOST if error.result is None else error.result
    for resource, row, start, end, memory in changes if result == vk.VK_SUCCESS else ():
        if replaced := resource.rebind(row, start, end, memory):
            device.drop_uses(resource, replaced)
    return result


def _bind_and_signal(queue: Queue, call: Call, batches: list[Any], named: list[Object]) -> int:
    if queue.binds is None:
        timeline = queue.device.reclaimer.timeline(name=f"sparse binds of {queue.timeline.name}")
        queue.binds = QueueBase(queue.device, queue.handle, timeline, queue.lock)
    timeline, last = queue.binds.timeline, queue.binds.point.value
    copies = ffi.new("VkBindSparseInfo[]", batches)
    arrays: list[Any] = []
    for index, copy in enumerate(copies):
        arrays += _add_signal(copy, timeline.semaphore, last + index + 1)
    args = call.args[0], len(copies), copies, call.args[3]
    return queue.binds.bind_sparse(call, args, last + len(copies), named)


def _add_signal(batch: Any, semaphore: Any, value: int) -> list[Any]:
    """Have `batch` signal `value`. Returns what it points to now.

    Batches may complete in any order, and a timeline only rises, so it also waits for the value
    before.
    """
    values, others = _split_chain(batch)
    kept = [values, others]
    for verb, own_value in ("Wait", value - 1), ("Signal", value):
        count_name, value_count_name = (f"{verb.lower()}Semaphore{n}Count" for n in ("", "Value"))
        count = getattr(batch, count_name)
        given = elements(
            getattr(values, f"p{verb}SemaphoreValues"), getattr(values, value_count_name)
        )
        handles = [*elements(getattr(batch, f"p{verb}Semaphores"), count), semaphore]
        numbers = [*(given + [0] * count)[:count], own_value]  # A binary semaphore's is ignored.
        kept += ffi.new("VkSemaphore[]", handles), ffi.new("uint64_t[]", numbers)
        setattr(batch, f"p{verb}Semaphores", kept[-2])
        setattr(values, f"p{verb}SemaphoreValues", kept[-1])
        setattr(batch, count_name, count + 1)
        setattr(values, value_count_name, count + 1)
    batch.pNext = values
    return kept


def _split_chain(batch: Any) -> tuple[Any, list[Any]]:
    """A VkTimelineSemaphoreSubmitInfo of our own, at the head of the batch's other structs.

    It has the contents of the batch's own, if there is one. The structs before that one are copied
    to lead around it, and are returned as well.
    """
    values = ffi.new("VkTimelineSemaphoreSubmitInfo *", {"sType": _VALUES, "pNext": batch.pNext})
    links = list(chain(batch))
    position = next((i for i, link in enumerate(links) if link.sType == _VALUES), None)
    if position is None:
        return values, []
    values[0] = ffi.cast("VkTimelineSemaphoreSubmitInfo *", links[position])[0]
    copies = []
    for link in reversed(links[:position]):
        if name := _OTHER_STRUCTS.get(link.sType):
            copies.append(ffi.new(name + " *", ffi.cast(name + " *", link)[0]))
            copies[-1].pNext, values.pNext = values.pNext, copies[-1]
    return values, copies


def _changes(device: Device, call: Call, info: Any) -> Iterator[_Change]:
    def memory(each: Any) -> Object | None:
        return device.find(call, Kind.DEVICE_MEMORY, each.memory) if each.memory else None

    opaque = [
        (device.find(call, Kind.BUFFER, group.buffer), group)
        for group in elements(info.pBufferBinds, info.bufferBindCount)
    ] + [
        (device.find(call, Kind.IMAGE, group.image), group)
        for group in elements(info.pImageOpaqueBinds, info.imageOpaqueBindCount)
    ]
    for resource, group in opaque:
        for each in elements(group.pBinds, group.bindCount):
            start = each.resourceOffset
            yield resource, each.flags, start, start + each.size, memory(each)
    for group in elements(info.pImageBinds, info.imageBindCount):
        image, tiles = device.find(call, Kind.IMAGE, group.image), _tiles(device, group.image)
        for each in elements(group.pBinds, group.bindCount):
            part, at, size = each.subresource, each.offset, each.extent
            height, depth = next((tile for mask, tile in tiles if mask & part.aspectMask), (1, 1))
            for z in range(at.z, at.z + size.depth, depth):
                for y in range(at.y, at.y + size.height, height):
                    row = part.aspectMask, part.mipLevel, part.arrayLayer, z, y
                    yield image, row, at.x, at.x + size.width, memory(each)


def _tiles(device: Device, image: Any) -> list[tuple[int, tuple[int, int]]]:
    """The height and depth of an image's tiles, by the mask of its aspects."""
    count = ffi.new("uint32_t *", 8)
    found = ffi.new("VkSparseImageMemoryRequirements[]", count[0])
    vk.lib.vkGetImageSparseMemoryRequirements(device.handle, image, count, found)
    formats = [each.formatProperties for each in elements(found, count[0])]
    return [
        (each.aspectMask, (each.imageGranularity.height or 1, each.imageGranularity.depth or 1))
        for each in formats
    ]
