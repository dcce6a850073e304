"""A device without a window, and gates that hold its work in flight."""

import contextlib
import threading
from collections.abc import Iterable
from typing import Any, Self

from reclaim._errors import ClosedError, ReclaimError, UnsupportedKindError
from reclaim._kinds import Kind
from reclaim.testing._binding import check, vk
from reclaim.testing._features import TIMELINE, Features
from reclaim.testing._instance import HEADLESS_SURFACE, Instance

_IDLE_TIMEOUT = 10.0


class Gate:
    """Holds submissions in flight until `open`. Get one from `HeadlessDevice.gate`.

    `semaphore` is a timeline semaphore that goes from 0 to 1. It belongs to the device.
    """

    semaphore: Any

    def __init__(self, gpu: "HeadlessDevice") -> None:
        self.semaphore = gpu.create_timeline_semaphore()
        self._gpu = gpu
        self._lock = threading.Lock()
        self._opened = False

    def __repr__(self) -> str:
        return f"<Gate, {'open' if self._opened else 'shut'}>"

    def open(self) -> None:
        """Let the work run. Any thread may call this, any number of times."""
        with self._lock:
            # Someone else may have signalled it, and repeating a value loses the device.
            if not self._opened and self._gpu.counter(self.semaphore) == 0:
                self._gpu.signal(self.semaphore, 1)
            self._opened = True


class HeadlessDevice:
    """An instance, a device and one queue, for tests. Leaving a `with` block calls `close`.

    `device` is an index or part of a name. With `timeline_semaphores=False` this is a plain
    Vulkan 1.0 device. `presentation=True` adds a headless `surface` and the swapchain extensions,
    where they exist. `extensions` names further device extensions, which must exist. `features`
    names members of the VkPhysicalDevice*Features structs to turn on, which must be supported.

    `messages` lists the validation layer's warnings and errors. Read it after `close` to include
    the objects that were never destroyed.
    """

    instance: Any
    physical_device: Any
    device: Any
    queue: Any
    surface: Any
    name: str
    queue_family: int
    extensions: frozenset[str]
    messages: list[str]

    def __init__(
        self,
        *,
        validation: bool = True,
        device: int | str | None = None,
        timeline_semaphores: bool = True,
        presentation: bool = False,
        extensions: Iterable[str] = (),
        features: Iterable[str] = (),
    ) -> None:
        if isinstance(device, bool) or not isinstance(device, int | str | None):
            raise TypeError(f"device must be an index or part of a name, not {device!r}")
        for role, names in ("extensions", extensions), ("features", features):
            if isinstance(names, str):
                raise TypeError(f"{role} must be a list of names, such as [{names!r}]")
        if isinstance(features, vk.ffi.CData):
            raise TypeError("features must be a list of names, such as ['samplerAnisotropy']")
        self._gates: list[Gate] = []
        self._queue_lock = threading.RLock()
        self._closed = False

        with contextlib.ExitStack() as cleanup:
            instance = Instance(
                validation=validation,
                version=(1, 3) if timeline_semaphores else (1, 0),
                presentation=presentation,
            )
            cleanup.callback(instance.destroy)
            self.instance = instance.handle
            self.messages = instance.messages
            self.physical_device = instance.pick_device(device)
            self.name = vk.vkGetPhysicalDeviceProperties(self.physical_device).deviceName
            self.queue_family = self._pick_queue_family()

            self.surface = None
            if HEADLESS_SURFACE in instance.extensions:
                create = instance.command("vkCreateHeadlessSurfaceEXT")
                self.surface = create(self.instance, vk.VkHeadlessSurfaceCreateInfoEXT(), None)
                destroy = instance.command("vkDestroySurfaceKHR")
                cleanup.callback(destroy, self.instance, self.surface, None)

            self._features = Features(
                instance,
                self.physical_device,
                modern=timeline_semaphores,
                requested=extensions,
                features=features,
            )
            if timeline_semaphores and TIMELINE not in self._features.usable:
                raise ReclaimError(
                    f"{self.name} has no timeline semaphores; update its driver or choose another"
                )
            self.extensions = frozenset(instance.extensions | self._features.extensions)
            queue_counts = self._queue_counts()
            self.device = self._create_device(queue_counts)
            cleanup.callback(vk.vkDestroyDevice, self.device, None)
            self._queues = {
                (family, index): vk.vkGetDeviceQueue(self.device, family, index)
                for family, count in queue_counts.items()
                for index in range(count)
            }
            self.queue = self._queues[self.queue_family, 0]
            self._cleanup = cleanup.pop_all()

    def __repr__(self) -> str:
        return f"<HeadlessDevice {self.name!r}, {'closed' if self._closed else 'open'}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def missing(self, kind: Kind | int) -> str | None:
        """What this device lacks for objects of `kind`, or None if it can make them."""
        return self._features.missing(Kind(kind))

    def create_buffer(self, size: int = 256, allocator: Any = None) -> Any:
        """A VkBuffer without memory: the cheapest real object. The caller destroys it."""
        self._check_open()
        if size <= 0:
            raise ValueError(f"size must be positive, not {size}")
        usage = vk.VK_BUFFER_USAGE_TRANSFER_SRC_BIT | vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT
        info = vk.ffi.new(
            "VkBufferCreateInfo *",
            {"sType": vk.VK_STRUCTURE_TYPE_BUFFER_CREATE_INFO, "size": size, "usage": usage},
        )
        return vk.vkCreateBuffer(self.device, info, allocator)

    def create_timeline_semaphore(self, initial: int = 0) -> Any:
        """A timeline semaphore. The caller destroys it."""
        self._check_timelines()
        timeline = vk.VkSemaphoreTypeCreateInfo(
            semaphoreType=vk.VK_SEMAPHORE_TYPE_TIMELINE, initialValue=initial
        )
        return vk.vkCreateSemaphore(self.device, vk.VkSemaphoreCreateInfo(pNext=timeline), None)

    def counter(self, semaphore: Any) -> int:
        """A timeline semaphore's value, read from the driver."""
        value = vk.ffi.new("uint64_t *")
        semaphore = vk.ffi.cast("VkSemaphore", semaphore)
        self._call_timeline_command("vkGetSemaphoreCounterValue", semaphore, value)
        return int(value[0])

    def signal(self, semaphore: Any, value: int) -> None:
        """Raise a timeline semaphore to `value` from the host."""
        semaphore = vk.ffi.cast("VkSemaphore", semaphore)
        if value <= (current := self.counter(semaphore)):
            raise ValueError(f"a signal must raise the counter, which is {current}; got {value}")
        info = vk.VkSemaphoreSignalInfo(semaphore=semaphore, value=value)
        self._call_timeline_command("vkSignalSemaphore", vk.ffi.addressof(info))

    def gate(self) -> Gate:
        """A closed gate for `submit`. `close` opens and destroys it."""
        gate = Gate(self)
        self._gates.append(gate)
        return gate

    def submit(
        self,
        command_buffers: Iterable[Any] = (),
        *,
        gate: Gate | None = None,
        signal: tuple[Any, int] | None = None,
        fence: Any = None,
    ) -> None:
        """Submit one batch that waits for `gate` and signals `(timeline semaphore, value)`.

        No reclaimer hears of it. Later submissions to the queue finish after it, so a gated batch
        with no command buffers holds them in flight too.
        """
        self._submit_to(self.queue, command_buffers, gate=gate, signal=signal, fence=fence)

    def close(self) -> None:
        """Open every gate, wait for the queue, and destroy the device. Close reclaimers first."""
        if self._closed:
            return
        self._open_gates()
        self._wait_idle()
        self._closed = True
        for gate in self._gates:
            vk.vkDestroySemaphore(self.device, gate.semaphore, None)
        self._cleanup.close()

    def _submit_to(
        self,
        queue: Any,
        command_buffers: Iterable[Any] = (),
        *,
        gate: Gate | None = None,
        signal: tuple[Any, int] | None = None,
        fence: Any = None,
    ) -> None:
        self._check_open()
        if gate is not None and not (isinstance(gate, Gate) and gate._gpu is self):
            raise ValueError(f"gate must come from this device's gate(), not be {gate!r}")
        values = vk.VkTimelineSemaphoreSubmitInfo(
            pWaitSemaphoreValues=[1] if gate else None,
            pSignalSemaphoreValues=[signal[1]] if signal else None,
        )
        batch = vk.VkSubmitInfo(
            pNext=values if gate or signal else None,
            pWaitSemaphores=[gate.semaphore] if gate else None,
            pWaitDstStageMask=[vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT] if gate else None,
            pCommandBuffers=[vk.ffi.cast("VkCommandBuffer", each) for each in command_buffers],
            pSignalSemaphores=[vk.ffi.cast("VkSemaphore", signal[0])] if signal else None,
        )
        with self._queue_lock:
            vk.vkQueueSubmit(queue, 1, batch, vk.ffi.cast("VkFence", fence or 0))

    def _open_gates(self) -> None:
        for gate in () if self._closed else self._gates:
            gate.open()

    def _wait_idle(self) -> None:
        if self._closed:
            return
        # vkDeviceWaitIdle alone would hang on work that waits for a value that nobody signals.
        with self._queue_lock, contextlib.suppress(vk.VkErrorDeviceLost):
            fences = [self._fence_behind(queue) for queue in self._queues.values()]
            try:
                vk.vkWaitForFences(self.device, len(fences), fences, True, int(_IDLE_TIMEOUT * 1e9))
            except vk.VkTimeout:
                raise TimeoutError(
                    f"the queue is still busy after {_IDLE_TIMEOUT:g} s, so the device stays "
                    "open; signal the semaphore that its work waits for, and close again"
                ) from None
            vk.vkDeviceWaitIdle(self.device)

    def _fence_behind(self, queue: Any) -> Any:
        fence = vk.vkCreateFence(self.device, vk.VkFenceCreateInfo(), None)
        self._cleanup.callback(vk.vkDestroyFence, self.device, fence, None)
        self._submit_to(queue, fence=fence)
        return fence

    def _call_timeline_command(self, name: str, *arguments: Any) -> None:
        check(name, self._timeline_command(name)(self.device, *arguments))

    def _timeline_command(self, name: str) -> Any:
        self._check_timelines()
        alias = name + "KHR" if TIMELINE in self.extensions else name
        command = vk.lib.vkGetDeviceProcAddr(self.device, alias.encode())
        return vk.ffi.cast("PFN_" + name, command)

    def _check_open(self) -> None:
        if self._closed:
            raise ClosedError("the headless device is closed")

    def _check_timelines(self) -> None:
        self._check_open()
        if TIMELINE not in self._features.usable:
            raise UnsupportedKindError(
                "gates and timeline semaphores need HeadlessDevice(timeline_semaphores=True)"
            )

    def _pick_queue_family(self) -> int:
        families = vk.vkGetPhysicalDeviceQueueFamilyProperties(self.physical_device)
        compute = vk.VK_QUEUE_COMPUTE_BIT
        for wanted in (compute | vk.VK_QUEUE_GRAPHICS_BIT, compute):
            for index, family in enumerate(families):
                if family.queueFlags & wanted == wanted:
                    return index
        raise ReclaimError(f"{self.name} has no compute queue; choose another device")

    def _queue_counts(self) -> dict[int, int]:
        """How many queues to create, by family."""
        return {self.queue_family: 1}

    def _create_device(self, queue_counts: dict[int, int]) -> Any:
        queues = [
            vk.VkDeviceQueueCreateInfo(queueFamilyIndex=family, pQueuePriorities=[1.0] * count)
            for family, count in queue_counts.items()
        ]
        info = vk.VkDeviceCreateInfo(
            pNext=self._features.chain,
            pQueueCreateInfos=queues,
            ppEnabledExtensionNames=sorted(self._features.extensions),
        )
        try:
            return vk.vkCreateDevice(self.physical_device, info, None)
        except vk.VkError as error:
            raise ReclaimError(
                f"vkCreateDevice failed on {self.name} with {type(error).__name__}; "
                "choose another device"
            ) from error
