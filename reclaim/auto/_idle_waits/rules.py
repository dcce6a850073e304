"""What each command does about a deferred wait before it runs.

`_intercept/commands.py` gives each command its rule. A rule may return a function, which then gets
the call's result.
"""

from collections.abc import Callable, Iterator
from typing import Any

from reclaim._kinds import Kind
from reclaim.auto._commands.queues import Semaphore
from reclaim.auto._idle_waits.deferred import DeferredIdleWaits
from reclaim.auto._intercept.binding import elements, find_in_chain, vk
from reclaim.auto._native.compiled import Call, address, current_site, queues
from reclaim.auto._state.objects import Object

Afterwards = Callable[[Any], None]
Rule = Callable[[DeferredIdleWaits, Call], Afterwards | None]

_FOREVER = 2**64 - 1
_VALUES = vk.VK_STRUCTURE_TYPE_TIMELINE_SEMAPHORE_SUBMIT_INFO
_NOT_SEEN_BOUND = "a buffer, image or descriptor set that other code has bound or written"


def flush(waits: DeferredIdleWaits, call: Call) -> None:
    waits.flush(call.name)


def flush_if_used(waits: DeferredIdleWaits, call: Call) -> None:
    """Flush as far as the work uses an object that the call names."""
    if waits.deferred_queues():
        _flush_for(waits, call, _named(waits, call))


def flush_if_recorded(waits: DeferredIdleWaits, call: Call) -> None:
    """The same for the command buffer that is the call's first argument."""
    if waits.deferred_queues():
        waits.flush_for(_find(waits, call, Kind.COMMAND_BUFFER, call.args[0]), call.name)


def flush_for_budget(waits: DeferredIdleWaits, call: Call) -> None:
    """A memory budget, which is asked for through the chain, would count the garbage."""
    if call.args[1][0].pNext:
        waits.flush(call.name)


def wait_for_fences(waits: DeferredIdleWaits, call: Call) -> None:
    if call.args[4] != _FOREVER:  # Otherwise it cannot tell that the wait was skipped.
        use_fences(waits, call)


def use_fences(waits: DeferredIdleWaits, call: Call) -> None:
    _flush_for(waits, call, _named(waits, call))


def use_semaphores(waits: DeferredIdleWaits, call: Call) -> None:
    waits.note_thread(call.name)
    waits.flush(call.name)


def destroy(waits: DeferredIdleWaits, call: Call) -> None:
    kind, args = call.command.destroys, call.args
    if not waits.deferred_queues():
        return
    found = None if kind.pool else waits.device.live[kind].get(address(args[1]))
    if call.command.allocator_at is not None and args[call.command.allocator_at]:
        waits.flush(call.name)  # The program would see that its callbacks have not run.
    elif found and found.destroy_promptly:
        waits.flush_for([found], call.name)
    if waits.device.would_exceed_limits(found.size if found else 0):
        waits.wait_for_garbage()
        waits.device.collect()


def _flush_for(waits: DeferredIdleWaits, call: Call, objects: list[Any]) -> None:
    for each in objects:
        if each.kind is Kind.FENCE:
            waits.flush_for_fence(each, call.name)
    waits.flush_for([each for each in objects if each.kind is not Kind.FENCE], call.name)


def _find(waits: DeferredIdleWaits, call: Call, kind: Kind, *handles: Any) -> list[Any]:
    return [waits.device.find(call, kind, each) for each in handles if each]


def _named(waits: DeferredIdleWaits, call: Call) -> list[Any]:
    return call.objects(waits.device, call.command.steps)


# Until we see a buffer or an image bound, or a set written, we assume that native code does it.
# Work that uses it may then reach anything, so no wait for that work is skipped.


def create_unbound(waits: DeferredIdleWaits, call: Call) -> Afterwards:
    kind = call.command.makes
    count = call.args[1][0].descriptorSetCount if kind.pool else 1

    def afterwards(result: int) -> None:
        for handle in elements(call.args[-1], count if result == vk.VK_SUCCESS else 0):
            made = waits.device.live[kind].get(address(handle))
            if made and (kind is not Kind.DESCRIPTOR_SET or made.needs):
                made.set_real_wait_reason(_NOT_SEEN_BOUND)

    return afterwards


def _note_bound(objects: list[Object]) -> None:
    for each in objects:
        if each.real_wait_reason is _NOT_SEEN_BOUND:
            each.set_real_wait_reason(None)


def bind_memory(waits: DeferredIdleWaits, call: Call) -> None:
    _note_bound(_named(waits, call))


def update_sets(waits: DeferredIdleWaits, call: Call) -> None:
    _, write_count, writes, copy_count, copies = call.args
    for each in elements(writes, write_count):
        _write(waits, call, *_find(waits, call, Kind.DESCRIPTOR_SET, each.dstSet))
    for each in elements(copies, copy_count):
        _write(waits, call, *_find(waits, call, Kind.DESCRIPTOR_SET, each.dstSet, each.srcSet))


def update_with_template(waits: DeferredIdleWaits, call: Call) -> None:
    target, template = _named(waits, call)
    _write(waits, call, target, template)  # One that other code made writes what we cannot see.


def _write(
    waits: DeferredIdleWaits, call: Call, target: Object, source: Object | None = None
) -> None:
    waits.flush_for([target], call.name)
    if source and source.real_wait_reason:
        target.set_real_wait_reason("descriptors from a set or template that other code made")
    else:
        _note_bound([target])


# Commands


def wait_for_events(waits: DeferredIdleWaits, call: Call) -> None:
    """The host may be about to set one, and vkSetEvent flushes first."""
    for each in _named(waits, call):
        if each.kind is Kind.EVENT:
            each.set_real_wait_reason(f"{call.name} at {current_site().text}")


def launch_kernel(waits: DeferredIdleWaits, call: Call) -> None:
    """A kernel's arguments are raw addresses."""
    for each in _named(waits, call):
        each.set_real_wait_reason(f"{call.name} at {current_site().text}")


# Mappings


def map_memory(waits: DeferredIdleWaits, call: Call) -> Afterwards:
    memory = _named(waits, call)
    fresh = [each for each in memory if each.mapped_reason is None]
    for each in fresh:  # First, or a wait on another thread could be skipped in between.
        each.set_mapped_reason(f"memory that was mapped at {current_site().text}")
    waits.flush_for(memory, call.name)
    return lambda result: _forget_mappings(fresh if result else [])


def unmap_memory(waits: DeferredIdleWaits, call: Call) -> Afterwards:
    memory = _named(waits, call)
    waits.flush_for(memory, call.name)
    return lambda result: _forget_mappings([] if result else memory)


def _forget_mappings(memory: list[Object]) -> None:
    for each in memory:
        each.set_mapped_reason(None)


# Submits


def submit(waits: DeferredIdleWaits, call: Call) -> Afterwards | None:
    queue, named = queues.get(call.first), _named(waits, call)
    is_bind = call.name == "vkQueueBindSparse"
    waits.note_thread(call.name)
    if is_bind or any(each is not queue for each in waits.deferred_queues()):
        waits.flush(call.name)  # Nothing else would put this work after that of the wait.
    if queue is None:
        return None
    if is_bind:
        _note_bound(named)
    semaphores = [each for each in named if isinstance(each, Semaphore)]
    # The order on the GPU is all that a timeline semaphore needs.
    _flush_for(waits, call, [each for each in named if not getattr(each, "is_timeline", False)])
    if not semaphores:
        return None
    waited, signalled = (list(_timeline_values(waits, call, verb)) for verb in ("Wait", "Signal"))

    def afterwards(result: int) -> None:
        for semaphore, value in waited if result == vk.VK_SUCCESS else ():
            waits.note_semaphore_wait(queue.binds if is_bind else queue, semaphore, value)
        for semaphore, value in signalled if result == vk.VK_SUCCESS else ():
            semaphore.highest_signal = max(value, semaphore.highest_signal)

    return afterwards


def _timeline_values(
    waits: DeferredIdleWaits, call: Call, verb: str
) -> Iterator[tuple[Semaphore, int]]:
    """Each timeline semaphore that the batches "Wait" for or "Signal", with the value."""
    for batch in elements(call.args[2], call.args[1]):
        if call.command.plain_name == "vkQueueSubmit2":
            pairs = [(each.semaphore, each.value) for each in _array(batch, verb, "Info")]
        else:
            chained = find_in_chain(batch, _VALUES, "VkTimelineSemaphoreSubmitInfo")
            values = _array(chained, verb, "Value") if chained else []
            pairs = list(zip(_array(batch, verb, ""), values, strict=False))
        for handle, value in pairs:
            for semaphore in _find(waits, call, Kind.SEMAPHORE, handle) if value else ():
                if semaphore.is_timeline is not False:
                    yield semaphore, value


def _array(struct: Any, verb: str, noun: str) -> list[Any]:
    array = getattr(struct, f"p{verb}Semaphore{noun}s")
    return elements(array, getattr(struct, f"{verb.lower()}Semaphore{noun}Count")) if array else []
