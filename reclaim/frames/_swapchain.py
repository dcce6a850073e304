"""Acquires, presents and recreates a swapchain, and retires what presentation is done with.

A render timeline says nothing about a present. Only two things prove that a present is over: its
present fence, or the fence of a later acquire of the same image. Until one of those exists, the
present is "unproven". Each acquired image gets new semaphores, which hold their swapchain, so a
swapchain is destroyed exactly when the last of its presents is proven over. Everything also waits
for the frames that were in flight when it was retired.

Without present fences this follows Khronos' swapchain recreation sample: an old swapchain goes once
a present to a later one is proven over. Where no acquire follows, Vulkan has no proof at all; see
https://docs.vulkan.org/guide/latest/swapchain_semaphore_reuse.html. After a frame that acquires an
image and skips it, validation layer 1.4.309 can report a semaphore as in use although its image has
been acquired again. Plain Vulkan calls draw the same message.
"""

import itertools
import math
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

from reclaim import ClosedError, Point, Reclaimer, Resource, UnsupportedKindError
from reclaim._arguments import checked_seconds
from reclaim._core import call_locked, repeat_if_interrupted
from reclaim._waits.loops import running_loop
from reclaim.frames._frames import Frames

_WAIT_SLICE = 0.05  # A wait inside the driver cannot be interrupted, so Ctrl-C needs short ones.
# When every frame recreates the swapchain, no image is acquired twice, so no present is proven
# over. Old swapchains beyond this many are retired by `_retire_behind_presents`.
_MOST_UNPROVEN = 6
# The initial values of outputs. After Ctrl-C, they show whether the driver was called.
_NO_IMAGE, _NO_RESULT = 2**32 - 1, 2**31 - 1


@dataclass(frozen=True, eq=False)
class SwapchainImage:
    """An acquired image. Submit work that waits for `ready` and signals `rendered`."""

    index: int
    handle: Any
    ready: Resource
    rendered: Resource


class Swapchain:
    """The successive VkSwapchainKHRs of one surface. For one thread, and one image at a time.

    `present_fences` says whether `device` has the swapchainMaintenance1 feature enabled. `lock` is
    held around each call on `vk_queue`; the default is `reclaimer.queue(vk_queue).lock`.
    There is no VkSwapchainKHR until the first `recreate`.

    A suboptimal result, an out-of-date one and the loss of exclusive full screen only set `stale`.
    A lost surface, a lost device and a lack of memory set it too, and raise the binding's error.
    After a lost surface, close this and its Frames, and drain before you destroy the surface.
    """

    def __init__(
        self,
        frames: Frames,
        device: Any,
        vk_queue: Any,
        *,
        present_fences: bool,
        lock: AbstractContextManager[object] | None = None,
        allocator: Any = None,
    ) -> None:
        import vulkan as vk  # Needs a loader, which importing this package must not.

        if not isinstance(frames, Frames):
            raise TypeError(f"frames must be Frames, not {type(frames).__name__}")
        if not isinstance(present_fences, bool):
            raise TypeError(f"present_fences must be True or False, not {present_fences!r}")
        if lock is not None and not isinstance(lock, AbstractContextManager):
            raise TypeError(f"lock must be like a threading.Lock, not {type(lock).__name__}")
        for handle, type_name in ((device, "VkDevice"), (vk_queue, "VkQueue")):
            if not _is_a(vk.ffi, handle, type_name) or not handle:
                raise TypeError(f"expected a {type_name} of the vulkan package, not {handle!r}")
        try:
            self._vk_create = vk.vkGetDeviceProcAddr(device, "vkCreateSwapchainKHR")
        except vk.ProcedureNotFoundError:
            raise ValueError("the device cannot present; enable VK_KHR_swapchain on it") from None
        self._vk_get_images = vk.vkGetDeviceProcAddr(device, "vkGetSwapchainImagesKHR")
        self._vk_acquire = vk.vkGetDeviceProcAddr(device, "vkAcquireNextImageKHR")
        self._vk_present = vk.vkGetDeviceProcAddr(device, "vkQueuePresentKHR")
        self._vk = vk
        self._reclaimer = frames._reclaimer
        self._device = device
        self._vk_queue = vk_queue
        self._present_fences = present_fences
        self._lock = _queue_lock(self._reclaimer, vk_queue) if lock is None else lock
        self._allocator = allocator
        self._resource: Resource | None = None
        self._images: tuple[Any, ...] = ()
        self._usable = False
        self._suboptimal = False
        self._closed = False
        self._acquired: SwapchainImage | None = None
        # The semaphore and fence of an acquire that gave no image, for the next attempt.
        self._spare: tuple[Resource, ...] = ()
        # The semaphore, the fence and the index output of an acquire that is under way.
        self._acquiring: tuple[Resource, Resource, Any] | None = None
        # The objects that unproven presents may still use: for the current swapchain by image
        # index, and for earlier swapchains one list each, oldest first.
        self._unproven: dict[int, list[Resource]] = {}
        self._unproven_earlier: list[list[Resource]] = []

    def __repr__(self) -> str:
        state = "closed" if self._closed else "stale" if self.stale else "current"
        return f"<Swapchain of {len(self._images)} images, {state}>"

    @property
    def resource(self) -> Resource | None:
        """The current VkSwapchainKHR, for image views to hold. Never retire it yourself."""
        return self._resource

    @property
    def images(self) -> tuple[Any, ...]:
        """The current swapchain's VkImages."""
        return self._images

    @property
    def stale(self) -> bool:
        """Whether to `recreate` before the next acquire.

        True with no swapchain, one that is out of date or suboptimal, or an image that was
        acquired and not presented. Suboptimal counts only once the presents to earlier swapchains
        are known to be over.
        """
        # A suboptimal swapchain still works, and presenting to it lets earlier ones be destroyed.
        worth_replacing = self._suboptimal and not self._unproven_earlier
        return not self._usable or self._acquired is not None or worth_replacing

    def recreate(self, create_info: Any) -> None:
        """Create a swapchain from a VkSwapchainCreateInfoKHR, and retire the current one.

        Fills in `oldSwapchain`, and never waits. If the driver fails, no swapchain is current,
        because Vulkan retires the old one even then.
        """
        vk = self._vk
        self._check_open()
        if not _is_a(vk.ffi, create_info, "VkSwapchainCreateInfoKHR"):
            raise TypeError(f"recreate takes a VkSwapchainCreateInfoKHR, not {create_info!r}")
        if not (create_info.imageExtent.width and create_info.imageExtent.height):
            raise ValueError("imageExtent is empty; skip frames while the window is minimized")
        info = vk.ffi.new("VkSwapchainCreateInfoKHR *", create_info)
        info.oldSwapchain = vk.ffi.NULL if self._resource is None else self._resource.handle
        try:
            created = self._reclaimer.create(
                self._vk_create, info, allocator=self._allocator, name="swapchain"
            )
        except vk.VkError:
            self._retire_current()  # Vulkan gives up `oldSwapchain` even when creation fails.
            raise
        self._retire_current()
        self._resource = created
        self._images = tuple(self._vk_get_images(self._device, created.handle))
        self._usable = True
        self._retire_behind_presents(len(self._unproven_earlier) - _MOST_UNPROVEN)

    def acquire_sync(self, timeout: float | None = None) -> SwapchainImage | None:
        """Return the next image, or None if `recreate` is needed first. Raises TimeoutError."""
        checked_seconds(timeout, "timeout")
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while self._can_acquire():
            left = max(0.0, deadline - time.monotonic())
            if image := self._try_acquire(min(left, _WAIT_SLICE)):
                return image
            if self._usable and time.monotonic() >= deadline:
                raise TimeoutError(f"no swapchain image came free within {timeout} s")
        return None

    async def acquire(self) -> SwapchainImage | None:
        """Return the next image, or None if `recreate` is needed first."""
        loop = running_loop()
        await loop.checkpoint()
        while self._can_acquire():
            if image := self._try_acquire(0.0):
                return image
            await loop.sleep(self._reclaimer.config.poll_interval)
        return None

    def present(self, image: SwapchainImage) -> None:
        """Present `image` once `image.rendered` is signalled, by work that is already submitted.

        Out of date and suboptimal are no errors: they set `stale`. It blocks for as long as the
        driver does, also on an event loop.
        """
        vk = self._vk
        self._check_open()
        if image is None or image is not self._acquired or self._resource is None:
            raise ValueError(
                "present takes the image of the latest acquire, once, and before any recreate"
            )
        fence = self._new_fence("present fence") if self._present_fences else None
        chain = fence and vk.VkSwapchainPresentFenceInfoEXT(pFences=[fence.handle])
        results = vk.ffi.new("VkResult[]", [_NO_RESULT])
        info = vk.VkPresentInfoKHR(
            pNext=chain,
            pWaitSemaphores=[image.rendered.handle],
            swapchainCount=1,
            pSwapchains=[self._resource.handle],
            pImageIndices=[image.index],
            pResults=results,
        )
        # Listed as unproven before the call, so that no interrupt can get them destroyed early.
        used = [image.rendered] if fence is None else [image.rendered, fence]
        self._unproven[image.index] = used
        self._acquired, self._usable = None, False
        self._retire([image.ready])
        enqueued = False
        try:
            call_locked(self._lock, self._vk_present, self._vk_queue, info)
            enqueued = self._usable = True
        except vk.VkSuboptimalKhr:
            enqueued = self._usable = self._suboptimal = True
        except (vk.VkErrorOutOfDateKhr, vk.VkErrorFullScreenExclusiveModeLostExt):
            enqueued = True  # A rejected present still waits for its semaphore.
        except vk.VkErrorSurfaceLostKhr:
            enqueued = True
            raise
        except (vk.VkErrorOutOfHostMemory, vk.VkErrorOutOfDeviceMemory):
            self._retire(self._unproven.pop(image.index))  # Not queued, so the fence never signals.
            raise
        finally:
            if fence is not None and (enqueued or results[0] != _NO_RESULT):
                repeat_if_interrupted(self._retire_after_present, image.index, fence)

    def close(self) -> None:
        """Retire everything, without waiting. Keep the surface until the reclaimer has drained."""
        repeat_if_interrupted(self._close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _close(self) -> None:
        if not (self._closed or self._reclaimer.closed):
            self._retire_current()
            self._retire(list(self._spare))
            self._spare = ()
            self._retire_behind_presents(len(self._unproven_earlier))  # No acquire will follow.
        self._closed = True

    def _check_open(self) -> None:
        if self._closed:
            raise ClosedError("this Swapchain is closed; make a new one")

    def _can_acquire(self) -> bool:
        self._check_open()
        # An image that is never presented stays acquired, so the next acquire could wait for ever.
        return self._usable and self._acquired is None

    def _try_acquire(self, timeout: float) -> SwapchainImage | None:
        vk = self._vk
        assert self._resource is not None
        if not self._spare:
            self._spare = (self._new_semaphore("image ready"),)
        if len(self._spare) == 1:
            self._spare += (self._new_fence("acquire fence"),)
        index = vk.ffi.new("uint32_t *", _NO_IMAGE)
        (ready, fence), self._spare = self._spare, ()
        self._acquiring = ready, fence, index
        self._usable = False  # Stays so if anything below fails or is interrupted.
        try:
            self._vk_acquire(
                self._device,
                self._resource.handle,
                int(timeout * 1e9),
                ready.handle,
                fence.handle,
                index,
            )
        except vk.VkSuboptimalKhr:
            self._suboptimal = True  # The binding raises, but the image is acquired.
        except (vk.VkTimeout, vk.VkNotReady):
            self._spare, self._acquiring, self._usable = (ready, fence), None, True
            return None
        except (vk.VkErrorOutOfDateKhr, vk.VkErrorFullScreenExclusiveModeLostExt):
            self._spare, self._acquiring = (ready, fence), None
            return None
        except vk.VkError:
            self._spare, self._acquiring = (ready, fence), None
            raise
        acquired = self._point_of(fence)
        ready.use(acquired)
        ready.hold(self._resource)
        self._acquiring = None
        proven = self._unproven.pop(index[0], [])
        if proven:
            # A present to this swapchain is over, so those to the ones it replaced are too.
            proven += itertools.chain(*self._unproven_earlier)
            self._unproven_earlier = []
        self._retire([*proven, fence], acquired)
        try:
            rendered = self._new_semaphore("image rendered")
        except vk.VkError:
            self._retire([ready])
            raise
        rendered.hold(self._resource)
        self._acquired = SwapchainImage(index[0], self._images[index[0]], ready, rendered)
        self._usable = True
        return self._acquired

    def _retire_current(self) -> None:
        if self._acquiring is not None:
            self._retire_interrupted_acquire(*self._acquiring)
            self._acquiring = None
        if self._acquired is not None:
            self._retire([self._acquired.ready, self._acquired.rendered])
        if self._unproven:
            self._unproven_earlier.append([*itertools.chain(*self._unproven.values())])
        if self._resource is not None:
            self._retire([self._resource], force=True)  # Its semaphores hold it.
        self._resource, self._images, self._acquired, self._unproven = None, (), None, {}
        self._usable = self._suboptimal = False

    def _retire_interrupted_acquire(self, ready: Resource, fence: Resource, index: Any) -> None:
        if index[0] == _NO_IMAGE or fence.retired:
            self._retire([ready, fence])
            return
        if not ready.retired:
            ready.hold(self._resource)
        self._retire([ready, fence], self._point_of(fence))

    def _retire_after_present(self, index: int, fence: Resource) -> None:
        if not fence.retired:
            self._retire(self._unproven[index], self._point_of(fence))
        self._unproven.pop(index, None)

    def _retire_behind_presents(self, count: int) -> None:
        """Retire the oldest `count` unproven swapchains, after a fence behind their presents.

        That fence shows as much as vkQueueWaitIdle would. Without present fences, Vulkan offers
        nothing stronger.
        """
        if count <= 0:
            return
        fence = self._new_fence("fence behind the last present")
        self._unproven_earlier[count - 1].append(fence)  # After Ctrl-C, a later fence covers it.
        try:
            call_locked(self._lock, self._vk.vkQueueSubmit, self._vk_queue, 0, None, fence.handle)
        except self._vk.VkError:
            self._retire([fence])
            raise
        self._retire([*itertools.chain(*self._unproven_earlier[:count])], self._point_of(fence))
        del self._unproven_earlier[:count]

    def _retire(self, resources: list[Resource], *after: Point, force: bool = False) -> None:
        """Retire after `after`, the frames in flight and the frame being recorded."""
        for resource in resources:
            if resource.retired:  # By a step that Ctrl-C cut short, and that now runs again.
                continue
            for point in after:
                resource.use(point)
            resource.retire(force=force)

    def _point_of(self, fence: Resource) -> Point:
        return self._reclaimer.fence(fence, name=fence.name, presentation=True)

    def _new_semaphore(self, name: str) -> Resource:
        vk = self._vk
        return self._reclaimer.create(vk.vkCreateSemaphore, vk.VkSemaphoreCreateInfo(), name=name)

    def _new_fence(self, name: str) -> Resource:
        vk = self._vk
        return self._reclaimer.create(vk.vkCreateFence, vk.VkFenceCreateInfo(), name=name)


def _queue_lock(reclaimer: Reclaimer, vk_queue: Any) -> AbstractContextManager[object]:
    try:
        return reclaimer.queue(vk_queue).lock
    except UnsupportedKindError:  # Without timeline semaphores the reclaimer never submits.
        return nullcontext()


def _is_a(ffi: Any, value: object, type_name: str) -> bool:
    return isinstance(value, ffi.CData) and ffi.typeof(value) is ffi.typeof(type_name)
