"""wgpu and slangpy, where installed, releasing buffers that a submission has used."""

import contextlib
import functools
import importlib
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import vulkan as vk

from bench import names
from bench.cost import cost_per_object
from bench.results import BenchError, Section
from bench.rig import Rig, clock

_Turn = Callable[[int], dict[str, float]]
_Identity = tuple[str, int, int]
_GPU_SECONDS_PER_BUFFER = 2e-5


async def peers(rig: Rig) -> Section:
    properties = vk.vkGetPhysicalDeviceProperties(rig.gpu.physical_device)
    identity = rig.gpu.name, properties.vendorID, properties.deviceID
    count, notes = rig.settings.peer_objects, []
    turns: dict[str, _Turn] = {}
    with contextlib.ExitStack() as stack:
        for package, attach in (("wgpu", _wgpu), ("slangpy", _slangpy)):
            if importlib.util.find_spec(package) is None:
                notes.append(f"Not measured: {package} is not installed.")
                continue
            try:
                module = importlib.import_module(package)
                turns |= attach(module, identity, stack)
            except Exception as error:  # An optional extra must not cost the run.
                notes.append(f"Not measured: {package} failed: {error}")
            else:
                notes.append(f"{package} {module.__version__}, through Vulkan, on {rig.gpu.name}.")
        rows = (names.COLLECT, names.DEQUE, *turns)
        section = Section({name: {} for name in rows}, notes)
        for counts, name in rig.interleave(rig.settings.long_rounds, rows):
            times = turns[name](count) if name in turns else await cost_per_object(rig, name, count)
            if counts:
                section.add(name, **times)
    return section


def _time(count: int, release: Callable[[], None], free: Callable[[], None]) -> dict[str, float]:
    start = clock()
    release()
    retire = (clock() - start) / count
    time.sleep(count * _GPU_SECONDS_PER_BUFFER)  # So that `free` is not charged for the GPU's work.
    start = clock()
    free()
    collect = (clock() - start) / count
    return {"retire": retire, "collect": collect, "total": retire + collect}


def _same_device(adapters: dict[_Identity, Any], identity: _Identity) -> Any:
    if identity not in adapters:
        raise BenchError(f"it has no Vulkan adapter named {identity[0]}")
    return adapters[identity]


def _wgpu(wgpu: Any, identity: _Identity, stack: contextlib.ExitStack) -> dict[str, _Turn]:
    extras = importlib.import_module("wgpu.backends.wgpu_native.extras")
    extras.set_instance_extras(backends=["Vulkan"], flags=[])  # No flags: no debugging aids.
    adapters = {
        (each.info["device"], each.info["vendor_id"], each.info["device_id"]): each
        for each in wgpu.gpu.enumerate_adapters_sync()
        if each.info["backend_type"] == "Vulkan"
    }
    device = _same_device(adapters, identity).request_device_sync()
    stack.callback(device.destroy)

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


def _slangpy(slangpy: Any, identity: _Identity, stack: contextlib.ExitStack) -> dict[str, _Turn]:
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
