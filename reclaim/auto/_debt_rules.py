"""Which calls may go ahead of a skipped wait. A command that is not listed here pays first."""

from collections.abc import Callable, Iterator
from typing import Any

from reclaim._core import Call, address
from reclaim._errors import VK_ERROR_DEVICE_LOST
from reclaim._kinds import Kind
from reclaim.auto._binding import chain, elements, find_in_chain, vk
from reclaim.auto._debt import Debt
from reclaim.auto._objects import Object, device_behind, devices, queues
from reclaim.auto._registry import Command
from reclaim.auto._sites import caller

_Afterwards = Callable[[Any], None]  # Gets the call's result.
_Rule = Callable[[Debt, Call], _Afterwards | None]

# Names are without the vendor's suffix.
_GO_AHEAD = frozenset(
    "vk" + name
    for name in (
        # Queries whose answer does not depend on the GPU's progress.
        "GetAccelerationStructureBuildSizes", "GetAccelerationStructureDeviceAddress",
        "GetBufferDeviceAddress", "GetBufferMemoryRequirements", "GetBufferMemoryRequirements2",
        "GetDescriptor", "GetDescriptorSetLayoutBindingOffset", "GetDescriptorSetLayoutSize",
        "GetDescriptorSetLayoutSupport", "GetDeviceBufferMemoryRequirements",
        "GetDeviceImageMemoryRequirements", "GetDeviceProcAddr", "GetDeviceQueue",
        "GetDeviceQueue2", "GetImageMemoryRequirements", "GetImageMemoryRequirements2",
        "GetImageSparseMemoryRequirements", "GetImageSparseMemoryRequirements2",
        "GetImageSubresourceLayout", "GetImageSubresourceLayout2", "GetInstanceProcAddr",
        "GetRayTracingShaderGroupHandles", "GetRenderAreaGranularity",
        "GetSwapchainImages",
        "GetDeviceFaultInfo",  # Only for a device that is known to be lost.
        "CreateDevice", "CreateInstance", "EndCommandBuffer",
        "DeviceWaitIdle", "QueueWaitIdle",  # Their handler asks the debt.
    )
)  # fmt: skip
_OF_THE_MACHINE = "vkEnumerate", "vkGetPhysicalDevice"
# Any other struct in the chain of an allocation is taken to import or export it.
_PRIVATE_MEMORY = {
    vk.VK_STRUCTURE_TYPE_DEDICATED_ALLOCATION_MEMORY_ALLOCATE_INFO_NV,
    vk.VK_STRUCTURE_TYPE_MEMORY_ALLOCATE_FLAGS_INFO,
    vk.VK_STRUCTURE_TYPE_MEMORY_DEDICATED_ALLOCATE_INFO,
    vk.VK_STRUCTURE_TYPE_MEMORY_OPAQUE_CAPTURE_ADDRESS_ALLOCATE_INFO,
    vk.VK_STRUCTURE_TYPE_MEMORY_PRIORITY_ALLOCATE_INFO_EXT,
}
_MAPPED = "memory that was mapped at "
_UNFILLED = "a buffer, image or descriptor set that other code has bound or written"


def is_of_the_machine(name: str) -> bool:
    return name.startswith(_OF_THE_MACHINE)


def goes_ahead(command: Command) -> bool:
    """Whether `guard` need never see this command."""
    return _rule_of(command) is None


def guard(call: Call) -> _Afterwards | int | None:
    """Runs before the handler of each other command. An int is returned in the call's place."""
    command = call.command
    rule = (_rule_of(command) if command else None) or _pay
    device = devices.get(call.first) or (command and device_behind(call.first))
    if not device:  # A call on an instance, or on a device that other code made.
        for each in list(devices.values()):
            if each.debt and rule in (_pay, _budget):
                rule(each.debt, call)
        return None
    debt: Debt | None = device.debt
    if debt is None:
        return None
    afterwards = rule(debt, call)
    if debt.loss_is_untold and call.has_result and not (command and command.destroys):
        debt.loss_is_untold = False  # The skipped wait would have said so.
        return VK_ERROR_DEVICE_LOST
    return afterwards


def _rule_of(command: Command) -> _Rule | None:
    name = command.plain_name
    if name in _RULES:
        return _RULES[name]
    if name in _GO_AHEAD or name.startswith("vkCmd") or is_of_the_machine(name):
        return None
    if Kind.SWAPCHAIN_KHR in (command.makes, command.destroys):
        return _pay
    if command.makes and name.startswith(("vkCreate", "vkAllocate")):
        return None
    return _destroy if command.destroys else _pay


def _pay(debt: Debt, call: Call) -> None:
    debt.pay(call.name)


def _budget(debt: Debt, call: Call) -> None:
    """A memory budget, which is asked for through the chain, would count the garbage."""
    if call.args[1][0].pNext:
        debt.pay(call.name)


def _find(debt: Debt, call: Call, kind: Kind, *handles: Any) -> list[Object]:
    return [debt.device.find(call, kind, each) for each in handles if each]


def _named(debt: Debt, call: Call) -> list[Object]:
    return call.objects(debt.device, call.command.steps)


def _destroy(debt: Debt, call: Call) -> None:
    kind, args = call.command.destroys, call.args
    found = None if kind.pool else debt.device.live[kind].get(address(args[1]))
    if found and kind is Kind.DEVICE_MEMORY:  # A free unmaps.
        _forget_mappings(debt, [found])
    if debt.is_open:
        if call.command.allocator_at is not None and args[call.command.allocator_at]:
            debt.pay(call.name)  # The program would see that its callbacks have not run.
        elif found and found.scarce:
            debt.pay_for([found], call.name)
        debt.make_room(found.size if found else 0)


# Fresh objects. Until we see one filled, any work that uses it reaches what we do not know.


def _expose_what_it_makes(debt: Debt, call: Call, need: str, count: int = 1) -> _Afterwards:
    def afterwards(result: int) -> None:
        for handle in elements(call.args[-1], count if result == vk.VK_SUCCESS else 0):
            made = debt.device.live[call.command.makes].get(address(handle))
            if made and (made.kind is not Kind.DESCRIPTOR_SET or made.needs):
                debt.expose(made, need)

    return afterwards


def _create_unfilled(debt: Debt, call: Call) -> _Afterwards:
    count = call.args[1][0].descriptorSetCount if call.command.makes.pool else 1
    return _expose_what_it_makes(debt, call, _UNFILLED, count)


def _allocate_memory(debt: Debt, call: Call) -> _Afterwards | None:
    if all(link.sType in _PRIVATE_MEMORY for link in chain(call.args[1][0])):
        return None
    need = f"memory that was imported or exported at {caller().text}"
    return _expose_what_it_makes(debt, call, need)


def _fill(debt: Debt, objects: list[Object]) -> None:
    for each in objects:
        if debt.exposed.get(each) is _UNFILLED:
            debt.exposed.pop(each, None)


def _bind(debt: Debt, call: Call) -> None:
    _fill(debt, _named(debt, call))


def _update_sets(debt: Debt, call: Call) -> None:
    _, write_count, writes, copy_count, copies = call.args
    for each in elements(writes, write_count):
        _write(debt, call, *_find(debt, call, Kind.DESCRIPTOR_SET, each.dstSet))
    for each in elements(copies, copy_count):
        _write(debt, call, *_find(debt, call, Kind.DESCRIPTOR_SET, each.dstSet, each.srcSet))


def _update_with_template(debt: Debt, call: Call) -> None:
    _write(debt, call, *_named(debt, call))


def _write(debt: Debt, call: Call, target: Object, source: Object | None = None) -> None:
    debt.pay_for([target], call.name)
    if need := source and debt.exposed.get(source):
        debt.expose(target, f"descriptors from {need}")
    else:
        _fill(debt, [target])


# Commands


def _begin(debt: Debt, call: Call) -> None:
    debt.pay_for(_find(debt, call, Kind.COMMAND_BUFFER, call.args[0]), call.name)


def _execute(debt: Debt, call: Call) -> None:
    debt.pay_for(_named(debt, call), call.name)


def _wait_for_events(debt: Debt, call: Call) -> None:
    """Another thread may be about to set one, and vkSetEvent pays first."""
    for each in _named(debt, call):
        if each.kind is Kind.EVENT:
            debt.expose(each, f"{call.name} at {caller().text}")


def _launch(debt: Debt, call: Call) -> None:
    """A kernel's arguments are raw addresses."""
    for each in _named(debt, call):
        debt.expose(each, f"{call.name} at {caller().text}")


# Mappings


def _memory_of(debt: Debt, call: Call) -> list[Object]:
    return [each for each in _named(debt, call) if each.kind is Kind.DEVICE_MEMORY]


def _map(debt: Debt, call: Call) -> _Afterwards:
    memory, need = _memory_of(debt, call), _MAPPED + caller().text
    fresh = [each for each in memory if each not in debt.exposed]
    for each in fresh:  # First, or a wait on another thread could be skipped in between.
        debt.expose(each, need)
    debt.pay_for(memory, call.name)
    return lambda result: _forget_mappings(debt, fresh if result else [])


def _unmap(debt: Debt, call: Call) -> _Afterwards:
    memory = _memory_of(debt, call)
    debt.pay_for(memory, call.name)
    return lambda result: _forget_mappings(debt, [] if result else memory)


def _forget_mappings(debt: Debt, memory: list[Object]) -> None:
    for each in memory:
        if debt.exposed.get(each, "").startswith(_MAPPED):
            debt.exposed.pop(each, None)


def _flush(debt: Debt, call: Call) -> None:
    debt.pay_for(_memory_of(debt, call), call.name)


# Submits and semaphores


def _timeline_operations(debt: Debt, call: Call) -> Iterator[tuple[str, Object, int]]:
    """Each "Wait" and "Signal" of the batches that has a value, in order."""
    for batch in elements(call.args[2], call.args[1]):
        values = find_in_chain(
            batch,
            vk.VK_STRUCTURE_TYPE_TIMELINE_SEMAPHORE_SUBMIT_INFO,
            "VkTimelineSemaphoreSubmitInfo",
        )
        for verb in "Wait", "Signal":
            if call.command.plain_name == "vkQueueSubmit2":
                pairs = [(each.semaphore, each.value) for each in _array(batch, verb, "Info")]
            else:
                numbers = _array(values, verb, "Value") if values else []
                pairs = list(zip(_array(batch, verb, ""), numbers, strict=False))
            for handle, value in pairs:
                for semaphore in _find(debt, call, Kind.SEMAPHORE, handle) if value else ():
                    yield verb, semaphore, value


def _array(struct: Any, verb: str, noun: str) -> list[Any]:
    array = getattr(struct, f"p{verb}Semaphore{noun}s")
    return elements(array, getattr(struct, f"{verb.lower()}Semaphore{noun}Count")) if array else []


def _submit(debt: Debt, call: Call) -> _Afterwards | None:
    queue, named = queues.get(call.first), _named(debt, call)
    if queue is None:
        debt.pay(call.name)
        return None
    has_semaphores = any(each.kind is Kind.SEMAPHORE for each in named)
    operations = list(_timeline_operations(debt, call)) if has_semaphores else []
    if call.name == "vkQueueBindSparse":  # Binds keep no order with submits.
        debt.pay(call.name)
        _fill(debt, named)
    else:
        # The order on the GPU is all that a timeline semaphore needs.
        timelines = {semaphore for _, semaphore, _ in operations}
        debt.pay_for([each for each in named if each not in timelines], call.name)
        debt.order(queue)

    def afterwards(result: int) -> None:
        for verb, semaphore, value in operations if result == vk.VK_SUCCESS else ():
            if verb == "Wait":
                debt.note_wait(semaphore, value, queue.point)
            else:
                debt.note_signal(semaphore, value, queue.point.timeline)

    return afterwards if operations else None


def _signal(debt: Debt, call: Call) -> _Afterwards:
    semaphores, value = _named(debt, call), call.args[1][0].value
    debt.note_signalling_thread()
    if not any(debt.is_stalled_on(each, by_other_thread=False) for each in semaphores):
        debt.pay(call.name)

    def afterwards(result: int) -> None:
        for each in semaphores if result == vk.VK_SUCCESS else ():
            debt.note_signal(each, value, None)

    return afterwards


def _watch_semaphores(debt: Debt, call: Call) -> None:
    """A thread often waits for one value before it signals the next."""
    debt.note_signalling_thread()
    if not any(debt.is_stalled_on(each, by_other_thread=True) for each in _named(debt, call)):
        debt.pay(call.name)


_RULES: dict[str, _Rule] = {
    "vkAllocateDescriptorSets": _create_unfilled,
    "vkAllocateMemory": _allocate_memory,
    "vkBeginCommandBuffer": _begin,
    "vkBindBufferMemory": _bind,
    "vkBindBufferMemory2": _bind,
    "vkBindImageMemory": _bind,
    "vkBindImageMemory2": _bind,
    "vkCmdCuLaunchKernel": _launch,
    "vkCmdCudaLaunchKernel": _launch,
    "vkCmdExecuteCommands": _execute,
    "vkCmdWaitEvents": _wait_for_events,
    "vkCmdWaitEvents2": _wait_for_events,
    "vkCreateBuffer": _create_unfilled,
    "vkCreateImage": _create_unfilled,
    "vkFlushMappedMemoryRanges": _flush,
    "vkGetPhysicalDeviceMemoryProperties2": _budget,
    "vkGetSemaphoreCounterValue": _watch_semaphores,
    "vkMapMemory": _map,
    "vkMapMemory2": _map,
    "vkQueueBindSparse": _submit,
    "vkQueueSubmit": _submit,
    "vkQueueSubmit2": _submit,
    "vkSignalSemaphore": _signal,
    "vkUnmapMemory": _unmap,
    "vkUnmapMemory2": _unmap,
    "vkUpdateDescriptorSetWithTemplate": _update_with_template,
    "vkUpdateDescriptorSets": _update_sets,
    "vkWaitSemaphores": _watch_semaphores,
}
