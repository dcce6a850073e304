"""The rare parts of `create`: reading a create info, and cleaning up after a failure."""

import traceback
from types import FrameType
from typing import Any

from reclaim._core import CreationRef
from reclaim._errors import AlreadyRetiredError, result_name
from reclaim._foreign import clear_array, handle_array, struct_in
from reclaim._kinds import Kind
from reclaim._pools import POOL_KINDS, note_new_pool
from reclaim._resource import Resource

_MEMORY_ALLOCATE_INFO = 5
_DESCRIPTOR_POOL_CREATE_INFO = 33
_FREE_DESCRIPTOR_SET_BIT = 1
_VK_OPERATION_DEFERRED_KHR = 1000268002
# Only the create commands of these kinds define their output handles after a failure.
_MADE_IN_PART = Kind.PIPELINE, Kind.SHADER_EXT


def note_details(resources: list[Resource], arguments: tuple[Any, ...]) -> None:
    """Record memory sizes and pool flags from the create info, and set debug names."""
    for resource in resources:
        _read_create_info(resource, arguments)
        if resource._tracked_at is not None:
            resource._name_for_debuggers()


def _read_create_info(resource: Resource, arguments: tuple[Any, ...]) -> None:
    if resource.kind is Kind.DEVICE_MEMORY:
        info = _find_info(arguments, _MEMORY_ALLOCATE_INFO)
        resource._note_allocation_size(0 if info is None else info.allocationSize)
    elif resource.kind in POOL_KINDS:
        info = _find_info(arguments, _DESCRIPTOR_POOL_CREATE_INFO)
        cannot_free = info is not None and not info.flags & _FREE_DESCRIPTOR_SET_BIT
        note_new_pool(resource._engine, resource, cannot_free=cannot_free)


def _find_info(arguments: tuple[Any, ...], structure_type: int) -> Any:
    for info in map(struct_in, arguments):
        if getattr(info, "sType", None) == structure_type:
            return info
    return None


def _partly_made(error: BaseException | None, earlier_error: BaseException | None) -> list[Any]:
    """The handles that a failed call made.

    This follows `__context__`, since the user's function may have replaced the binding's error.
    """
    handles = []
    while error is not None and error is not earlier_error and error.__traceback__:
        handles += _read_failed_call(error)
        error = error.__context__
    return handles


def _note_possible_leak(interrupt: BaseException) -> None:
    """Add a note that names the handles that an interrupted create may have made.

    They cannot be destroyed: Ctrl-C as the driver returns loses the VkResult, and a failed call's
    output is undefined.
    """
    for frame, _ in traceback.walk_tb(interrupt.__traceback__):
        if (output := _output_of(frame)) is not None and output[0]:
            handles = [output[0]] if handle_array(output) is None else list(output)
            interrupt.add_note(
                f"{frame.f_code.co_name} was interrupted before its result was known. "
                f"If it made {handles!r}, that has leaked."
            )


def _output_of(frame: FrameType) -> Any:
    """The pointer or array that one of the binding's create functions made for handles, or None."""
    code = frame.f_code
    if not code.co_name.startswith(("vkCreate", "vkAllocate")):
        return None
    if frame.f_locals.get("custom_return", True):
        return None  # The output is the caller's own.
    return frame.f_locals[code.co_varnames[code.co_argcount - 1]]


def _read_failed_call(error: BaseException) -> list[Any]:
    """Give the binding's error its VkResult, and return the handles that its call had made.

    The binding drops both when it raises. They are still in the frame that raised, however deep
    in the user's own functions that was.
    """
    frame = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][-1]
    code, variables = frame.f_code, frame.f_locals
    result = variables.get("result")
    if not (code.co_name.startswith("vk") and "custom_return" in variables and result):
        return []
    error.result = result  # type: ignore[attr-defined]
    if type(error) is KeyError:  # The binding lacks this code, or has it with the wrong sign.
        error.add_note(f"{code.co_name} returned {result_name(result)}.")
    array = handle_array(output := _output_of(frame))
    if array is None or array[2] not in _MADE_IN_PART or result == _VK_OPERATION_DEFERRED_KHR:
        return []
    handles = list(output)
    clear_array(output)  # Otherwise an enclosing `create` would destroy them again.
    return handles


def clean_up(
    creation: CreationRef,
    resources: list[Resource],
    handles: list[Any] | None,
    error: BaseException,
    earlier_error: BaseException | None,
) -> None:
    """Destroy what a failed `create` has made: the caller never sees it, so nobody else could.

    `handles` is None if the function itself raised. `resources` are those tracked so far.
    """
    if handles is None:
        if not isinstance(error, Exception):
            _note_possible_leak(error)
        handles = _partly_made(error, earlier_error)
    left = []
    for each in filter(None, [*resources, *handles[len(resources) :]]):
        try:
            creation.discard(each)
        except AlreadyRetiredError:
            pass  # Its pool is retired, and the pool's destroy frees it.
        except Exception:
            left.append(each)
    if left:
        error.add_note(f"The call made {left!r}, which you must destroy yourself.")
