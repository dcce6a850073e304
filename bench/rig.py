"""The device and the native code, as every section uses them."""

import contextlib
import dataclasses
import random
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import vulkan as vk

from bench import native
from bench.results import BenchError
from bench.settings import Settings
from reclaim import Kind
from reclaim.testing import HeadlessDevice

T = TypeVar("T")

clock = time.perf_counter

_HOST_MEMORY = vk.VK_MEMORY_PROPERTY_HOST_VISIBLE_BIT | vk.VK_MEMORY_PROPERTY_HOST_COHERENT_BIT


def address(handle: Any) -> int:
    return int(vk.ffi.cast("uintptr_t", handle))


def host_memory_type(offered: Any, allowed: int) -> int:
    """The first host-visible, coherent memory type among the bits of `allowed`.

    `offered` is a VkPhysicalDeviceMemoryProperties, so that timed code need not query it again.
    """
    return next(
        index
        for index in range(offered.memoryTypeCount)
        if allowed >> index & 1
        and offered.memoryTypes[index].propertyFlags & _HOST_MEMORY == _HOST_MEMORY
    )


def compute(seconds: float) -> None:
    """Run Python code for this long, without releasing the GIL voluntarily."""
    end = clock() + seconds
    while clock() < end:
        sum(range(50))


@dataclasses.dataclass
class Batch:
    """Objects in both forms that contenders take, made before any clock starts."""

    array: Any
    handles: list[Any]

    @classmethod
    def of(cls, handle: Any) -> "Batch":
        return cls(vk.ffi.new("uint64_t[]", [address(handle)]), [handle])


@dataclasses.dataclass
class Rig:
    gpu: HeadlessDevice
    settings: Settings
    choice: int | str | None
    progress: Callable[[float], None]

    def __post_init__(self) -> None:
        self.native = native.library()
        self.device = address(self.gpu.device)
        self.random = random.Random(0)
        self.wait_command = self.command("vkWaitSemaphores")

    def command(self, name: str) -> int:
        """The driver's own entry point, as a reclaimer finds it."""
        look_up = vk.lib.vkGetDeviceProcAddr
        device = self.gpu.device
        return address(look_up(device, f"{name}KHR".encode()) or look_up(device, name.encode()))

    def time_destroys_of(self, kind: Kind) -> int:
        """Have the shim time this kind's destroy command. Returns a get_device_proc_addr."""
        self.native.shim.look_up = address(vk.lib.vkGetDeviceProcAddr)
        self.native.shim.command = kind.commands[0].encode()
        return address(self.native.get_device_proc_addr)

    def wait(self, semaphore: Any, value: int) -> None:
        if result := self.native.wait_for(
            self.wait_command, self.device, address(semaphore), value
        ):
            raise BenchError(f"vkWaitSemaphores returned {result}")

    def buffer_array(self, count: int) -> Any:
        """VkBuffers without memory."""
        # Trim the heap first, or the holes that one contender left would scatter these objects.
        if count > 1:
            self.native.trim_heap()
        info = vk.VkBufferCreateInfo(size=256, usage=vk.VK_BUFFER_USAGE_TRANSFER_DST_BIT)
        array = vk.ffi.new("VkBuffer[]", count)
        result = self.native.create_all(
            self.command("vkCreateBuffer"),
            self.device,
            address(vk.ffi.addressof(info)),
            native.ffi.cast("uint64_t *", array),
            count,
        )
        if result:
            self.destroy_in_c(array)
            raise BenchError(f"creating {count:,} buffers failed with {result}; try --size small")
        return array

    def buffers(self, count: int) -> Batch:
        array = self.buffer_array(count)
        return Batch(array, list(array))

    def destroy_in_c(self, array: Any) -> float:
        """Destroy buffers in the bare C loop, and return the seconds that it took."""
        destroy, handles = self.command("vkDestroyBuffer"), native.ffi.cast("uint64_t *", array)
        start = clock()
        self.native.destroy_all(destroy, self.device, handles, len(array))
        return clock() - start

    def shuffled(self, count: int) -> list[int]:
        values = list(range(1, count + 1))
        self.random.shuffle(values)
        return values

    def interleave(self, rounds: int, turns: Iterable[T]) -> Iterator[tuple[bool, T]]:
        """Yield each of `turns` once a round, so that drift in the machine's speed affects all.

        Each comes with a flag that says whether to keep its sample. The first round is a warm-up,
        and is not kept; its order is the order of the table's rows. Later rounds are shuffled.
        """
        order = list(turns)
        for number in range(rounds + 1):
            for position, turn in enumerate(order):
                self.progress((number + position / len(order)) / (rounds + 1))
                yield number > 0, turn
            self.random.shuffle(order)


@contextlib.contextmanager
def open_rig(
    settings: Settings, choice: int | str | None, progress: Callable[[float], None]
) -> Iterator[Rig]:
    with HeadlessDevice(validation=settings.validation, device=choice) as gpu:
        yield Rig(gpu, settings, choice, progress)
    if gpu.messages:
        raise BenchError(f"the validation layer reported: {gpu.messages[0]}")


def expect_destroyed(who: str, destroyed: int, count: int) -> None:
    if destroyed != count:
        raise BenchError(f"{who} destroyed {destroyed:,} objects, not {count:,}")
