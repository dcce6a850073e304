"""Instances and devices: attaches a reclaimer to each device, and ends it with the device."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from reclaim import _foreign
from reclaim._config import Config
from reclaim._errors import ReclaimError, ShutdownTimeoutError
from reclaim._internal_api import EngineRef, on_attach, stay_open_at_exit, wait_for_all
from reclaim._kinds import Kind
from reclaim._reclaimer import Reclaimer
from reclaim._resource import Resource
from reclaim.auto._commands import features, swapchains
from reclaim.auto._idle_waits.deferred import DeferredIdleWaits, unwatched
from reclaim.auto._intercept.binding import elements, ffi, vk
from reclaim.auto._native.compiled import (
    Call,
    address,
    call_with_queues_locked,
    current_site,
    devices,
    note_submit_through_reclaimer,
    queues,
    refuse_destroyed,
    remember_destroyed,
    with_tables,
)
from reclaim.auto._report.call_sites import Site
from reclaim.auto._report.explain import DeviceReclaimer
from reclaim.auto._state import allocators
from reclaim.auto._state.allocators import Allocator, check_match, identify
from reclaim.auto._state.device import Device
from reclaim.auto._state.objects import Object


@dataclasses.dataclass
class _Settings:
    config: Config
    get_device_proc_addr: Any = None
    skip_idle_waits: bool = False
    has_seen_device: bool = False
    # Tells the hooks whether any device skips idle waits, or may come to.
    set_pre_call: Callable[[bool], None] = lambda _: None


class _Instance(NamedTuple):
    handle: Any
    version: features.Version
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
    _update_pre_call()


def _update_pre_call() -> None:
    any_skips = any(each.deferred_waits for each in list(_origins))
    settings.set_pre_call(settings.skip_idle_waits or any_skips)


def reclaimer_of(device: Any) -> Reclaimer:
    """The reclaimer of a device that `reclaim.auto.vkCreateDevice` made."""
    refuse_destroyed(device, "reclaimer_of")
    found = devices.get(_foreign.dispatchable_address(device, "VkDevice"))
    if found is None:
        raise ValueError(
            f"{device!r} has no reclaimer: it was not created by reclaim.auto, or is destroyed"
        )
    reclaimer: Reclaimer = found.reclaimer
    return reclaimer


def _note_reclaimer(device: int, engine: EngineRef) -> None:
    """Called for each reclaimer of the process, ours included."""
    if device in devices:
        engine.before_track = functools.partial(with_tables, _disown, device)
        _origins[devices[device]].has_second_reclaimer = True
        if waits := devices[device].deferred_waits:
            waits.stop_skipping("a second Reclaimer, whose calls cannot be seen")


on_attach.append(functools.partial(with_tables, _note_reclaimer))


def _disown(device: int, resource: Resource, value: int) -> None:
    if device in devices:
        devices[device].disown(resource, value)


def _before_submit_through_reclaimer(queue: int) -> None:
    if queue in queues:
        waits = queues[queue].device.deferred_waits
        waits.note_thread("a submit through the reclaimer")
        waits.flush("a submit through the reclaimer")


def create_instance(call: Call) -> Any:
    given, allocator, out = call.args
    application = given[0].pApplicationInfo
    version = features.version_of(application.apiVersion if application else 0)
    with features.instance_info(given, version) as info:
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
    with features.own_copy(given) as info:
        origin = _Origin(_instance_of(physical), identify(call, 2), current_site())
        create = functools.partial(call.run, physical, info, allocator, out)
        result = features.create_with_timelines(create, info, physical, origin.instance.version)
        if result == vk.VK_SUCCESS:
            try:
                _attach(out[0], physical, _queue_flags(out[0], info), origin)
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


def _queue_flags(device: Any, info: Any) -> dict[Any, int]:
    """Each VkQueue, with the flags that it was created with."""
    found = {}
    for request in elements(info.pQueueCreateInfos, info.queueCreateInfoCount):
        family, flags = request.queueFamilyIndex, request.flags
        for index in range(request.queueCount):
            if flags:
                which = vk.VkDeviceQueueInfo2(
                    flags=flags, queueFamilyIndex=family, queueIndex=index
                )
                found[vk.vkGetDeviceQueue2(device, which)] = flags
            else:
                found[vk.vkGetDeviceQueue(device, family, index)] = 0
    return found


def _attach(handle: Any, physical: Any, queue_flags: dict[Any, int], origin: _Origin) -> None:
    config, resolver = settings.config, settings.get_device_proc_addr
    allocator = origin.allocator or origin.instance.allocator
    if allocator:
        config = dataclasses.replace(config, background=False)
    reclaimer = DeviceReclaimer(handle, config, get_device_proc_addr=resolver)
    try:
        device = Device(handle, reclaimer, queue_flags, allocator)
        reclaimer.show_retained(device.graph)
        _list(device, physical, origin)
    except BaseException:
        _unlist(address(handle))
        reclaimer.close(device_idle=True)
        raise


def _list(device: Device, physical: Any, origin: _Origin) -> None:
    engine, value = device.engine, address(device.handle)
    devices[value], _origins[device] = device, origin
    queues.update((address(queue.handle), queue) for queue in device.queues)
    properties = vk.vkGetPhysicalDeviceProperties(physical)
    device.limits[Kind.SAMPLER] = properties.limits.maxSamplerAllocationCount
    device.limits[Kind.DEVICE_MEMORY] = properties.limits.maxMemoryAllocationCount
    engine.before_track = functools.partial(with_tables, _disown, value)
    engine.after_submit = note_submit_through_reclaimer
    # Many programs clean up in finalizers, which run after the threads have had to stop.
    stay_open_at_exit(device.reclaimer, functools.partial(with_tables, _outlive_threads, value))
    if settings.skip_idle_waits:
        device.deferred_waits = DeferredIdleWaits(device, [value, address(origin.instance.handle)])
        engine.before_submit = functools.partial(with_tables, _before_submit_through_reclaimer)
    settings.has_seen_device = True


def _unlist(value: int) -> None:
    if device := devices.get(value):
        for queue in device.queues:
            queues.pop(address(queue.handle), None)
        unwatched.pop(value, None)
        del devices[value]
        _origins.pop(device, None)


def _outlive_threads(value: int) -> None:
    if device := devices.get(value):
        device.needs_collect = True
        if device.deferred_waits:
            device.deferred_waits.end()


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
            remember_destroyed(call.given[0], devices, None, origin.site, current_site())
    return None


def _destroy(device: Device) -> None:
    """Wait for the GPU, then destroy the garbage, the leaks and the device."""
    _wait_for_work(device)
    origin, leaks = _origins[device], _leaks(device)
    _hand_all_to_reclaimer(device, leaks)
    try:
        abandoned = device.config.abandon_on_device_lost and device.engine.lost
        device.reclaimer.close(device_idle=not abandoned)
    finally:
        if device.reclaimer.closed:
            _end(device, origin, leaks)


def _wait_for_work(device: Device) -> None:
    try:
        wait_for_all(device.poll_queues(), device.timeout)
    except TimeoutError:
        raise ShutdownTimeoutError(
            f"VkDevice {address(device.handle):#x} still has work in flight after "
            f"{device.timeout:g} s (shutdown_timeout), so it is not destroyed; all submitted "
            "work must be able to finish before its device is destroyed"
        ) from None
    except ReclaimError:
        pass  # The timelines cannot be read, which leaves the idle wait.
    # No point covers a present or the last fence, and the caller owns every queue now.
    result = call_with_queues_locked(device.queues, vk.lib.vkDeviceWaitIdle, (device.handle,))
    if result == vk.VK_ERROR_DEVICE_LOST:
        device.engine.note_loss()


def _hand_all_to_reclaimer(device: Device, leaks: set[Object]) -> None:
    device.graph.discard_all()
    allocators.leave_all(device)
    for kind in Kind.COMMAND_BUFFER, Kind.DESCRIPTOR_SET:
        for child in [*device.live[kind].values(), *device.garbage_by_kind[kind].values()]:
            child.go_with_pool(_origins[device].site)
    for each in _unpooled(device) - leaks:
        if each.resource and not each.resource.retired:
            each.resource.detach()
    for each in leaks:
        if each.resource is None:
            each.track(None)


def _end(device: Device, origin: _Origin, leaks: set[Object]) -> None:
    swapchains.forget_all(device)
    for each in leaks:
        each.create_site.leaked[each.kind.type_name] += 1
    callbacks = origin.allocator.callbacks if origin.allocator else ffi.NULL
    _unlist(address(device.handle))
    vk.lib.vkDestroyDevice(device.handle, callbacks)
    _update_pre_call()


def _unpooled(device: Device) -> set[Object]:
    found = set()
    for kind, table in device.live.items():
        for each in [] if kind.pool else list(table.values()):
            while each is not None:
                found.add(each)
                each = each.older
    return found


def _leaks(device: Device) -> set[Object]:
    """The objects that the program made through us, and that are sure to exist still."""
    if _origins[device].has_second_reclaimer:
        return set()
    return {
        each
        for each in _unpooled(device)
        if each.create_site and not (each.handle_reused or each.is_retired_by_program)
    }


def still_live() -> list[tuple[Site, str]]:
    """The devices that are not destroyed, and their objects, by where they were created."""
    found = []
    for device, origin in list(_origins.items()):
        found.append((origin.site, "VkDevice"))
        found += [
            (each.create_site, each.kind.type_name) for each in _leaks(device) if each.create_site
        ]
    return found
