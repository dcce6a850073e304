"""The library's exceptions."""

VK_ERROR_OUT_OF_DEVICE_MEMORY = -2
VK_ERROR_DEVICE_LOST = -4

_RESULT_NAMES = {
    -1: "VK_ERROR_OUT_OF_HOST_MEMORY",
    VK_ERROR_OUT_OF_DEVICE_MEMORY: "VK_ERROR_OUT_OF_DEVICE_MEMORY",
    -3: "VK_ERROR_INITIALIZATION_FAILED",
    VK_ERROR_DEVICE_LOST: "VK_ERROR_DEVICE_LOST",
    -13: "VK_ERROR_UNKNOWN",
}


class ReclaimError(Exception):
    """Base of the library's errors. `result` is the VkResult behind it, if there is one."""

    result: int | None = None


class AlreadyRetiredError(ReclaimError):
    """The object is already retired, destroyed or detached."""


class UnsupportedKindError(ReclaimError):
    """The device lacks the command for this kind of object, or lacks timeline semaphores."""


class ClosedError(ReclaimError):
    """The reclaimer is closed, or belongs to the parent of this forked process."""


class DeviceLostError(ReclaimError):
    """The device is lost: no further point will be reached."""

    result: int | None = VK_ERROR_DEVICE_LOST


class ShutdownTimeoutError(ReclaimError):
    """`close` left objects alive because they may still be in use."""


def result_name(result: int) -> str:
    return _RESULT_NAMES.get(result, f"VkResult {result}")


def driver_error(action: str, result: int, advice: str) -> ReclaimError:
    kind = DeviceLostError if result == VK_ERROR_DEVICE_LOST else ReclaimError
    error = kind(f"{action} failed with {result_name(result)}; {advice}")
    error.result = result
    return error
