"""Sparse binds: which memory is behind each part of a resource now."""

import bisect
from collections.abc import Iterator
from typing import Any

from reclaim._core import Call
from reclaim._kinds import Kind
from reclaim.auto._binding import elements, ffi, vk
from reclaim.auto._objects import Device, Object, queues
from reclaim.auto._queues import Fence, signal_after

_Span = tuple[int, int, Object]  # A start, an end, and the memory between them.
_Change = tuple["Bindable", object, int, int, Object | None]


class Bindable(Object, kinds=[Kind.BUFFER, Kind.IMAGE]):
    """A sparse one has rows of spans: one row for its opaque range, and one per row of tiles."""

    __slots__ = ("_rows",)

    def rebind(self, row: object, start: int, end: int, memory: Object | None) -> list[Object]:
        """Returns the memory of each span that is replaced, for the caller to unlink."""
        if not self.loose:
            self.loose = True  # Work need not touch every page.
            self._rows: dict[object, list[_Span]] = {}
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
        self.link(span[2] for span in new if span[2] is memory or span[2] in self.uses)
        return [span[2] for span in old]


def bind(call: Call) -> Any:
    queue = queues.get(call.first)
    if queue is None:
        return call.run()
    device = queue.device
    handle, count, infos, fence = call.args
    named = call.objects(device, call.command.steps)
    changes = [each for info in elements(infos, count) for each in _changes(device, call, info)]
    # A later submit is not ordered after the binds, but it is after their fence's signal.
    own_fence = None
    if not fence:
        own_fence = Fence(device, Kind.FENCE)
        own_fence.handle = fence = vk.vkCreateFence(device.handle, vk.VkFenceCreateInfo(), None)
    try:
        with queue.engine.lock:
            result = call.run(handle, count, infos, fence)
            if result != vk.VK_SUCCESS:
                return result
            point = signal_after(queue)
    finally:
        if own_fence is not None:
            own_fence.finish()
    queue.submitted(point, 0, named)
    for resource, row, start, end, memory in changes:
        if replaced := resource.rebind(row, start, end, memory):
            device.drop_uses(resource, replaced)
    return result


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
