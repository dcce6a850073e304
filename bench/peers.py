"""wgpu and slangpy, where installed, releasing buffers that a submission has used."""

import contextlib
import functools
import importlib
import importlib.util
import time
from collections.abc import Callable
from typing import Any, TypeVar

import vulkan as vk

from bench import names
from bench.cost import cost_per_object
from bench.results import BenchError, Section
from bench.rig import Rig, clock

T = TypeVar("T")
_Turn = Callable[[int], dict[str, float]]
Identity = tuple[str, int, int]
_GPU_SECONDS_PER_BUFFER = 2e-5


async def peers(rig: Rig) -> Section:
    count, notes = rig.settings.peer_objects, []
    with contextlib.ExitStack() as stack:
        turns = attach(rig, "wgpu", _wgpu, stack, notes)
        turns |= attach(rig, "slangpy", _slangpy, stack, notes)
        rows = (names.COLLECT, names.DEQUE, *turns)
        section = Section({name: {} for name in rows}, notes)
        for keep_sample, name in rig.interleave(rig.settings.long_rounds, rows):
            times = turns[name](count) if name in turns else await cost_per_object(rig, name, count)
            if keep_sample:
                section.add(name, **times)
    return section


def attach(
    rig: Rig,
    package: str,
    set_up: Callable[[Any, Identity, contextlib.ExitStack], dict[str, T]],
    stack: contextlib.ExitStack,
    notes: list[str],
) -> dict[str, T]:
    """The rows that `set_up` makes of another library, or none. A note says which."""
    if importlib.util.find_spec(package) is None:
        notes.append(f"Not measured: {package} is not installed.")
        return {}
    properties = vk.vkGetPhysicalDeviceProperties(rig.gpu.physical_device)
    try:
        module = importlib.import_module(package)
        rows = set_up(module, (rig.gpu.name, properties.vendorID, properties.deviceID), stack)
    except Exception as error:  # An optional library's failure must not end the run.
        notes.append(f"Not measured: {package} failed: {error}")
        return {}
    notes.append(f"{package} {module.__version__}, through Vulkan, on {rig.gpu.name}.")
    return rows


def _time(count: int, release: Callable[[], None], free: Callable[[], None]) -> dict[str, float]:
    start = clock()
    release()
    retire = (clock() - start) / count
    time.sleep(count * _GPU_SECONDS_PER_BUFFER)  # So that `free` is not charged for the GPU's work.
    start = clock()
    free()
    collect = (clock() - start) / count
    return {"retire": retire, "collect": collect, "total": retire + collect}


def _same_device(adapters: dict[Identity, Any], identity: Identity) -> Any:
    if identity not in adapters:
        raise BenchError(f"it has no Vulkan adapter named {identity[0]}")
    return adapters[identity]


@functools.cache  # It takes these settings only once, before it makes its instance.
def _configure_wgpu() -> None:
    extras = importlib.import_module("wgpu.backends.wgpu_native.extras")
    extras.set_instance_extras(backends=["Vulkan"], flags=[])  # No flags: no debugging aids.


def wgpu_device(wgpu: Any, identity: Identity, stack: contextlib.ExitStack) -> Any:
    _configure_wgpu()
    adapters = {
        (each.info["device"], each.info["vendor_id"], each.info["device_id"]): each
        for each in wgpu.gpu.enumerate_adapters_sync()
        if each.info["backend_type"] == "Vulkan"
    }
    device = _same_device(adapters, identity).request_device_sync()
    stack.callback(device.destroy)
    return device


def _wgpu(wgpu: Any, identity: Identity, stack: contextlib.ExitStack) -> dict[str, _Turn]:
    device = wgpu_device(wgpu, identity, stack)

    def turn(count: int, *, explicit: bool) -> dict[str, float]:
        usage = wgpu.BufferUsage.COPY_DST
        buffers = [device.create_buffer(size=256, usage=usage) for _ in range(count)]
        encoder = device.create_command_encoder()
        for position in range(count):
            encoder.clear_buffer(buffers[position])
        device.queue.submit([encoder.finish()])
        del encoder

        def destroy() -> None:
            for buffer in buffers:
                buffer.destroy()

        # Its own cheapest way to free: the public waits go through a polling thread.
        return _time(count, destroy if explicit else buffers.clear, device._poll_wait)

    return {
        "wgpu, last reference dropped": functools.partial(turn, explicit=False),
        "wgpu, buffer.destroy()": functools.partial(turn, explicit=True),
    }


def _slangpy(slangpy: Any, identity: Identity, stack: contextlib.ExitStack) -> dict[str, _Turn]:
    adapters = {
        (each.name, each.vendor_id, each.device_id): each
        for each in slangpy.Device.enumerate_adapters(slangpy.DeviceType.vulkan)
    }
    device = slangpy.Device(
        type=slangpy.DeviceType.vulkan,
        adapter_luid=_same_device(adapters, identity).luid,
        enable_rhi_validation=False,
        enable_hot_reload=False,
    )
    stack.callback(device.close)

    def turn(count: int) -> dict[str, float]:
        usage = slangpy.BufferUsage.unordered_access
        buffers = [device.create_buffer(size=256, usage=usage) for _ in range(count)]
        encoder = device.create_command_encoder()
        for position in range(count):
            encoder.clear_buffer(buffers[position])
        device.submit_command_buffer(encoder.finish())
        del encoder
        return _time(count, buffers.clear, device.wait)

    return {"slangpy, last reference dropped": turn}
