"""Instances and devices: attaches a reclaimer to each device, and ends it with the device."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from reclaim import _foreign, _runtime
from reclaim._config import Config
from reclaim._core import Call, address, mark_spent, refuse_spent, with_tables
from reclaim._errors import ShutdownTimeoutError
from reclaim._kinds import Kind
from reclaim._reclaimer import Reclaimer
from reclaim._scheduling import end_in_time
from reclaim.auto import _allocators, _features, _swapchains
from reclaim.auto._allocators import Allocator, check_match, identify
from reclaim.auto._binding import elements, ffi, vk
from reclaim.auto._debt import Debt, unwatched
from reclaim.auto._explain import DeviceReclaimer
from reclaim.auto._objects import Device, Object, devices, queues
from reclaim.auto._sites import Site, caller


@dataclasses.dataclass
class _Settings:
    config: Config
    get_device_proc_addr: Any = None
    skip_idle_waits: bool = False
    has_seen_device: bool = False
    # Tells the doors whether any device has, or may come to have, a debt.
    set_guard: Callable[[bool], None] = lambda _: None


class _Instance(NamedTuple):
    handle: Any
    version: _features.Version
    allocator: Allocator | None


@dataclasses.dataclass
class _Origin:
    """How a device was made."""

    instance: _Instance
    allocator: Allocator | None
    site: Site
    has_second_reclaimer: bool = False  # Which destroys unseen, so no leak is certain.


settings = _Settings(Config())
_instances: dict[int, _Instance] = {}
_origins: dict[Device, _Origin] = {}
_UNSEEN_INSTANCE = _Instance(None, (1, 0), None)


def configure(
    config: Config | None = None, *, get_device_proc_addr: Any = None, skip_idle_waits: bool = False
) -> None:
    """Set the arguments of the `Reclaimer` of each device that is created from now on.

    With `skip_idle_waits`, its idle waits are put off until a call depends on them.
    """
    if not isinstance(config, Config | None):
        raise TypeError(f"config must be a reclaim.Config, not {config!r}")
    if not isinstance(skip_idle_waits, bool):
        raise TypeError(f"skip_idle_waits must be True or False, not {skip_idle_waits!r}")
    settings.config = config or Config()
    settings.get_device_proc_addr = get_device_proc_addr
    settings.skip_idle_waits = skip_idle_waits
    _update_guard()


def _update_guard() -> None:
    settings.set_guard(settings.skip_idle_waits or any(each.debt for each in list(_origins)))


def reclaimer_of(device: Any) -> Reclaimer:
    """The reclaimer of a device that `reclaim.auto.vkCreateDevice` made."""
    refuse_spent(device, "reclaimer_of")
    found = devices.get(_foreign.dispatchable_address(device, "VkDevice"))
    if found is None:
        raise ValueError(
            f"{device!r} has no reclaimer: it was not created by reclaim.auto, or is destroyed"
        )
    with_tables(_share, found)
    return found.reclaimer


def _share(device: Device) -> None:
    device.shared = True
    device.end_epoch()
    if device.debt:
        device.debt.order_if_shared()


def _note_second_reclaimer(device: int) -> None:
    if device in devices:
        _origins[devices[device]].has_second_reclaimer = True
        if debt := devices[device].debt:
            debt.refusal = "a second Reclaimer, whose calls cannot be seen"
            debt.pay("a second Reclaimer")


_runtime.on_attach.append(functools.partial(with_tables, _note_second_reclaimer))


def create_instance(call: Call) -> Any:
    given, allocator, out = call.args
    application = given[0].pApplicationInfo
    version = _features.version_of(application.apiVersion if application else 0)
    with _features.instance_info(given, version) as info:
        result = call.run(info, allocator, out)
    if result == vk.VK_SUCCESS:
        _instances[address(out[0])] = _Instance(out[0], version, identify(call, 1))
    return result


def destroy_instance(call: Call) -> Any:
    instance = _instances.get(call.first)
    for device, origin in list(_origins.items()):
        if origin.instance is instance:  # Its waiter threads must not outlive the driver.
            _destroy(device)
            origin.site.leaked["VkDevice"] += 1
    _instances.pop(call.first, None)
    unwatched.pop(call.first, None)
    return call.run()


def create_device(call: Call) -> Any:
    physical, given, allocator, out = call.args
    with _features.own_copy(given) as info:
        instance = _instance_of(physical)
        with _features.timelines_on(info, physical, instance.version):
            result = call.run(physical, info, allocator, out)
        if result != vk.VK_SUCCESS:
            return result
        try:
            origin = _Origin(instance, identify(call, 2), caller())
            _attach(out[0], physical, _queues(out[0], info), origin)
        except BaseException:
            vk.lib.vkDestroyDevice(out[0], allocator)
            raise
    return result


def _instance_of(physical: Any) -> _Instance:
    for instance in list(_instances.values()):
        with contextlib.suppress(vk.VkError):
            if physical in list(vk.vkEnumeratePhysicalDevices(instance.handle)):
                return instance
    return _UNSEEN_INSTANCE


def _queues(device: Any, info: Any) -> list[Any]:
    handles = []
    for request in elements(info.pQueueCreateInfos, info.queueCreateInfoCount):
        family, flags = request.queueFamilyIndex, request.flags
        for index in range(request.queueCount):
            if flags:
                which = vk.VkDeviceQueueInfo2(
                    flags=flags, queueFamilyIndex=family, queueIndex=index
                )
                handles.append(vk.vkGetDeviceQueue2(device, which))
            else:
                handles.append(vk.vkGetDeviceQueue(device, family, index))
    return list(dict.fromkeys(handles))


def _attach(handle: Any, physical: Any, queue_handles: list[Any], origin: _Origin) -> None:
    config, resolver = settings.config, settings.get_device_proc_addr
    allocator = origin.allocator or origin.instance.allocator
    if allocator:
        config = dataclasses.replace(config, background=False)
    reclaimer = DeviceReclaimer(handle, config, get_device_proc_addr=resolver)
    try:
        device = Device(handle, reclaimer, queue_handles, allocator)
        properties = vk.vkGetPhysicalDeviceProperties(physical)
    except BaseException:
        reclaimer.close(device_idle=True)
        raise
    reclaimer._graph = device.graph
    # Many programs clean up in finalizers, which run after the threads have had to stop.
    reclaimer._shutdown.stay_open = lambda: with_tables(_outlive_threads, device)
    if settings.skip_idle_waits:
        device.debt = Debt(device, [address(handle), address(origin.instance.handle)])
    device.limits[Kind.SAMPLER] = properties.limits.maxSamplerAllocationCount
    device.limits[Kind.DEVICE_MEMORY] = properties.limits.maxMemoryAllocationCount
    _origins[device] = origin
    queues.update((address(queue.handle), queue) for queue in device.queues)
    devices[address(handle)] = device
    settings.has_seen_device = True


def _outlive_threads(device: Device) -> None:
    device.polled = True
    if device.debt:
        device.debt.end()


def destroy_device(call: Call) -> Any:
    device = devices.get(call.first)
    if device is None:
        return call.run()
    origin, allocator = _origins[device], identify(call, 1)
    what = f"vkDestroyDevice: VkDevice {call.first:#x}"
    check_match(origin.allocator, allocator, what, origin.site.text)
    origin.allocator = allocator
    try:
        _destroy(device)
    finally:
        if device not in _origins:
            mark_spent(call.given[0], devices, None, origin.site, caller())
    return None


def _destroy(device: Device) -> None:
    """Wait for the GPU, then destroy the garbage, the leaks and the device."""
    if not end_in_time(device.in_flight(), device.timeout):
        raise ShutdownTimeoutError(
            f"VkDevice {address(device.handle):#x} still has work in flight after "
            f"{device.timeout:g} s (shutdown_timeout), so it is not destroyed; all submitted "
            "work must be able to finish before its device is destroyed"
        )
    # No point covers a present or the last fence, and the caller owns every queue now.
    with device.all_queues_locked():
        if vk.lib.vkDeviceWaitIdle(device.handle) == vk.VK_ERROR_DEVICE_LOST:
            device.engine.note_loss()
    leaks, origin = _leaks(device), _origins[device]
    try:
        for recording in list(device.graph.active):
            device.graph.release(recording)
        _allocators.leave_all(device)
        for kind in Kind.COMMAND_BUFFER, Kind.DESCRIPTOR_SET:  # They go with their pools.
            for child in [*device.live[kind].values(), *device.dying[kind].values()]:
                child.drop(origin.site)
        device.collect()
        for each in _unpooled(device) - leaks:
            if each.resource and not each.resource.retired:
                each.resource.detach()
        for each in leaks:
            if each.resource is None:
                each.track(None)
        abandoned = device.config.abandon_on_device_lost and device.engine.lost
        device.reclaimer.close(device_idle=not abandoned)
    finally:
        if device.reclaimer.closed:
            _end(device, leaks)


def _end(device: Device, leaks: set[Object]) -> None:
    device.reclaimer._shutdown.stay_open = None
    _swapchains.forget_all(device)
    for each in leaks:
        if each.created:
            each.created.leaked[each.kind.type_name] += 1
    origin = _origins.pop(device)
    del devices[address(device.handle)]
    for queue in device.queues:
        del queues[address(queue.handle)]
    unwatched.pop(address(device.handle), None)
    _update_guard()
    callbacks = origin.allocator.callbacks if origin.allocator else ffi.NULL
    vk.lib.vkDestroyDevice(device.handle, callbacks)


def _unpooled(device: Device) -> set[Object]:
    found = set()
    for kind, table in device.live.items():
        for each in [] if kind.pool else list(table.values()):
            while each is not None:
                found.add(each)
                each = each.twin
    return found


def _leaks(device: Device) -> set[Object]:
    """The objects that the program made through us, and that are sure to exist still."""
    if _origins[device].has_second_reclaimer:
        return set()
    return {
        each
        for each in _unpooled(device)
        if each.created and not (each.in_doubt or each.is_handed_over())
    }


def still_live() -> list[tuple[Site, str]]:
    """The devices that are not destroyed, and their objects, by where they were created."""
    found = []
    for device, origin in list(_origins.items()):
        found.append((origin.site, "VkDevice"))
        found += [(each.created, each.kind.type_name) for each in _leaks(device) if each.created]
    return found
