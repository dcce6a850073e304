"""The wrappers of queue commands: every submit signals its queue's timeline."""

import time
from typing import Any

from reclaim import ClosedError, Kind, Point, ReclaimError
from reclaim.auto import _allocators
from reclaim.auto._backlog import wait
from reclaim.auto._binding import Arguments, Command, Function, as_handles, as_pointer, ffi, vk
from reclaim.auto._device import Queue, command_buffers, find_device, find_queue, queues
from reclaim.auto._graph import Recording
from reclaim.auto._objects import Object
from reclaim.auto._recording import link_to_memory
from reclaim.auto._scan import Handles, scan_struct
from reclaim.auto._summary import Site, caller, count_idle_wait

_FENCE = ffi.typeof("VkFence")
_HANDLE = type(ffi.cast(_FENCE, 0))
_LONGEST_LAG = 1.0


class Fence(Object):
    __slots__ = ()

    def describe(self, info: Any) -> None:
        """A submit with a tracked fence would cost a second vkQueueSubmit, so do not track."""

    def destroy(self, site: Site) -> None:
        device = self.device
        for queue in device.queues:
            if queue.fence != self.handle or queue.fence_seen is queue.point:
                continue
            if vk.lib.vkGetFenceStatus(device.handle, self.handle):
                keeper = queue.fence_keeper = queue.fence_keeper or device.graph.begin()
                keeper.link([self])
                site.waited[self.kind] = site.waited.get(self.kind, 0) + 1
        super().destroy(site)


def _binding_error(error: ReclaimError) -> BaseException:
    """What the binding raises for the same VkResult."""
    if error.result is None or error.result not in vk.exception_codes:
        return error
    raised: BaseException = vk.exception_codes[error.result]()
    return raised


def _refuse(recording: Recording) -> ReclaimError:
    return ReclaimError(
        f"a command buffer of this submit uses {recording.lost}; record it again, or submit it "
        "before that"
    )


def _submitted(queue: Queue, point: Point, fence: Any, recordings: list[Recording]) -> None:
    device = queue.device
    queue.fence, queue.point = fence, point
    for recording in recordings:
        recording.points[queue] = point
        if not recording.submitted:
            device.graph.submitted(recording)
    if queue.fence_keeper is not None:
        queue.release_fence()
    if _allocators.waiting or device.polled:
        device.attend()


def submit(command: Command) -> Function:
    """vkQueueSubmit and vkQueueSubmit2. Each use of cffi shows in the cost, so there are few."""
    batch_pointer = command.types[2]
    batch_type = batch_pointer.item
    second_form = command.name != "vkQueueSubmit"
    typeof, cdata = ffi.typeof, ffi.CData

    def wrapper(*args: Any, **kwargs: Any) -> None:
        if kwargs or len(args) != 4:
            args = command.bind(args, kwargs)
        given_queue, count, given, fence = args
        queue = queues.get(given_queue) or find_queue(given_queue)
        if queue is None:
            command.function(*args)
            return
        start = given[0] if type(given) is list and given else given
        if count == 1 and isinstance(start, cdata) and typeof(start) is batch_type:
            batches = [start]  # One struct is its own array.
        else:
            start = as_pointer(given, batch_pointer)
            batches = [start[index] for index in range(count)]
        if type(fence) is not _HANDLE:
            fence = as_pointer(fence, _FENCE) if fence else None

        recordings = []
        for batch in batches:
            if second_form:
                array, length = batch.pCommandBufferInfos, batch.commandBufferInfoCount
            else:
                array, length = batch.pCommandBuffers, batch.commandBufferCount
            for index in range(length):
                handle = array[index].commandBuffer if second_form else array[index]
                commands = command_buffers.get(handle)
                if commands is not None and (recording := commands.recording) is not None:
                    if recording.lost:
                        raise _refuse(recording)
                    recordings.append(recording)
                    recordings += commands.secondaries

        try:
            point = queue.engine.submit((), batches=(count, start), fence=fence)
        except ClosedError:  # Halted at exit.
            command.function(*args)
            point = queue.engine.last
        except ReclaimError as error:
            raise _binding_error(error) from None
        finally:
            queue.device.epoch = object()
        _submitted(queue, point, fence, recordings)

    return wrapper


def _signal(queue: Queue) -> Point:
    """A point after the work that was just accepted."""
    try:
        return queue.engine.submit(())
    except ReclaimError:
        # The program's own call succeeded and must not fail, so cover its work by waiting.
        vk.lib.vkQueueWaitIdle(queue.handle)
        return queue.engine.last
    finally:
        queue.device.epoch = object()


def bind_sparse(command: Command) -> Function:
    info_type = command.types[2]

    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        queue = find_queue(args[0])
        if queue is None:
            command.function(*args)
            return
        device = queue.device
        # A later submit is not ordered after the binds, but it is after their fence's signal.
        fence = as_pointer(args[3], _FENCE)
        own_fence = None
        if not fence:
            fence = vk.vkCreateFence(device.handle, vk.VkFenceCreateInfo(), None)
            own_fence = Object(device, Kind.FENCE, fence, None, caller())
        try:
            with queue.engine.lock:
                command.function(*args[:3], fence)
                point = _signal(queue)
        finally:
            if own_fence is not None:
                own_fence.finish()
        infos = as_pointer(args[2], info_type)
        for index in range(args[1]):
            handles: Handles = []
            scan_struct(infos[index], info_type.item, handles)
            link_to_memory(device, handles)
        _submitted(queue, point, None, [])

    return wrapper


def wait_for_fences(command: Command) -> Function:
    """vkWaitForFences and vkGetFenceStatus.

    Mesa can show a submit's fence a moment before its timeline value. Wait out that moment, so
    that a correct program's next destroys are not deferred.
    """

    def fences(args: Arguments) -> list[Any]:
        if len(args) == 2:
            return [as_pointer(args[1], _FENCE)]
        return as_handles(args[2], command.types[2], args[1]) if args[3] or args[1] == 1 else []

    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        if len(args) > 2 and hasattr(args[2], "__next__"):
            args = (*args[:2], list(args[2]), *args[3:])
        device = find_device(args[0])
        last = [(queue, queue.fence, queue.point) for queue in device.queues] if device else []
        command.function(*args)
        for queue, fence, point in last:
            if fence and fence in fences(args):
                queue.fence_seen = point
                if not queue.reached(point):
                    wait([point], _LONGEST_LAG)
        if device is not None:
            device.epoch = object()
            if _allocators.waiting:
                device.attend()

    return wrapper


def queue_wait_idle(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        queue = find_queue(args[0])
        if queue is None:
            command.function(*args)
            return
        with queue.engine.lock:
            _timed(command, caller(), queue.handle)
            queue.went_idle()
        queue.device.attend()

    return wrapper


def device_wait_idle(command: Command) -> Function:
    def wrapper(*args: Any, **kwargs: Any) -> None:
        args = command.bind(args, kwargs)
        device = find_device(args[0])
        if device is None:
            command.function(*args)
            return
        with device.all_queues_locked():
            _timed(command, caller(), device.handle)
            for queue in device.queues:
                queue.went_idle()
        device.attend()

    return wrapper


def _timed(command: Command, site: Site, handle: Any) -> None:
    start = time.perf_counter()
    try:
        command.function(handle)
    finally:
        count_idle_wait(site, command.name, time.perf_counter() - start)


def locked(command: Command) -> Function:
    """Any other command that needs its queue to itself."""

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        args = command.bind(args, kwargs)
        queue = find_queue(args[0])
        if queue is None:
            return command.function(*args)
        with queue.engine.lock:
            return command.function(*args)

    return wrapper
