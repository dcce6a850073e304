"""Handles and allocators in the forms that the compiled path does not read by itself."""

import _ctypes
import ctypes
import operator
import re
import sys
from typing import Any

import _cffi_backend

from reclaim._kinds import KINDS_BY_TYPE_NAME, Kind

_ffi: Any = _cffi_backend.FFI()
_CTYPES_INTEGERS = (ctypes.c_void_p, ctypes.c_uint64, ctypes.c_int64)
CTYPES_HANDLES = (*_CTYPES_INTEGERS, ctypes._Pointer)
_BYREF = type(ctypes.byref(ctypes.c_int()))
_HANDLE_TYPE = re.compile(r"(?:struct )?(Vk\w+)_T \*")
_CALLBACKS_SIZE = 6 * ctypes.sizeof(ctypes.c_void_p)


def pointer_kind(ctype: Any) -> Kind | None:
    """The kind of a cffi handle type, or None if the type does not say."""
    if ctype.kind != "pointer" or ctype.item.kind not in ("struct", "void"):
        raise TypeError(
            f"expected one Vulkan handle, not a cffi {ctype.cname!r}; "
            "take the handle out with [0], or give an array to retire_many"
        )
    named = _HANDLE_TYPE.fullmatch(ctype.cname)
    if named is None:
        return None
    if named[1] not in KINDS_BY_TYPE_NAME:
        raise TypeError(f"a {named[1]} is no device-level object that can be destroyed")
    return KINDS_BY_TYPE_NAME[named[1]]


def is_cffi_integer(ctype: Any) -> bool:
    return bool(ctype.kind == "primitive" and _ffi.sizeof(ctype) == 8 and ctype.cname != "double")


def handle_and_kind(handle: Any) -> tuple[int, Kind | None]:
    """Read a ctypes handle, whose class may name its kind, or another integer type."""
    if isinstance(handle, ctypes.c_int64):
        return handle.value % 2**64, None
    if isinstance(handle, CTYPES_HANDLES):
        return address(handle, "handle"), KINDS_BY_TYPE_NAME.get(type(handle).__name__)
    if isinstance(handle, _ffi.CData):
        return int(handle) % 2**64, None
    return _integer(handle, "a Vulkan handle: cffi, ctypes or int"), None


def unshared(handle: Any) -> Any:
    """Copy a ctypes handle, which the program may reuse as the output of its next create."""
    if isinstance(handle, CTYPES_HANDLES):
        return type(handle).from_buffer_copy(handle)
    return handle


def handle_array(handles: Any) -> tuple[int, int, Kind | None] | None:
    """The address, length and kind of a cffi array of handles; None for anything else."""
    if not isinstance(handles, _ffi.CData) or _ffi.typeof(handles).kind != "array":
        return None
    item = _ffi.typeof(handles).item
    kind = None if is_cffi_integer(item) else pointer_kind(item)
    return address(handles, "handles"), len(handles), kind


def clear_array(array: Any) -> None:
    _ffi.buffer(array)[:] = bytes(_ffi.sizeof(array))


def struct_in(argument: Any) -> Any:
    """The struct behind an argument, in any form in which a binding takes a pointer to one."""
    if isinstance(argument, (list, tuple)):
        return argument[0] if argument else None
    if isinstance(argument, _BYREF):
        return argument._obj  # type: ignore[attr-defined]
    if isinstance(argument, ctypes._Pointer):
        return argument.contents if argument else None
    if isinstance(argument, _ffi.CData) and (form := _ffi.typeof(argument).kind) != "struct":
        if form == "array":
            return argument[0] if len(argument) else None
        return argument or None  # A field of a null pointer would crash.
    return argument


def may_be_a_handle(ctype: Any) -> bool:
    """Whether a value of this cffi type can be the handle of an object that is tracked."""
    if ctype.kind != "pointer":
        return is_cffi_integer(ctype)
    if named := _HANDLE_TYPE.fullmatch(ctype.cname):
        return named[1] in KINDS_BY_TYPE_NAME
    return bool(
        ctype.item.kind == "void" or (ctype.item.kind == "struct" and _is_opaque(ctype.item))
    )


def may_name_a_pool(ctype: Any) -> bool:
    struct = ctype.item if ctype.kind in ("pointer", "array") else ctype
    if struct.kind != "struct" or _is_opaque(struct):
        return False
    return any(name in ("commandPool", "descriptorPool") for name, _ in struct.fields)


def _is_opaque(struct: Any) -> bool:
    """Whether the struct is incomplete, as a handle's is. cffi aborts if its fields are read."""
    try:
        _ffi.sizeof(struct)
    except _ffi.error:
        return True
    return False


def handle_like(device: Any, type_name: str, value: int) -> Any:
    """A handle of the `vulkan` package if `device` is one, and otherwise the int."""
    vulkan = sys.modules.get("vulkan._vulkan")
    is_cffi = isinstance(device, _ffi.CData)
    if vulkan and is_cffi and _ffi.typeof(device) is vulkan.ffi.typeof("VkDevice"):
        return vulkan.ffi.cast(type_name, value)
    return value


def address(pointer: Any, role: str) -> int:
    """The value of a pointer, a function pointer or a dispatchable handle of any binding."""
    if isinstance(pointer, _ffi.CData):
        if _ffi.typeof(pointer).kind in ("struct", "union"):
            pointer = _ffi.addressof(pointer)
        return int(_ffi.cast("uintptr_t", pointer))
    if isinstance(pointer, _CTYPES_INTEGERS):
        return pointer.value or 0
    if isinstance(pointer, ctypes.Structure):
        return ctypes.addressof(pointer)
    if isinstance(pointer, (ctypes._Pointer, _ctypes.CFuncPtr, _BYREF)):
        return ctypes.cast(pointer, ctypes.c_void_p).value or 0
    return _integer(pointer, f"{role} to be a cffi or ctypes pointer, or an address")


def dispatchable_address(handle: Any, type_name: str) -> int:
    """The value of a VkDevice or VkQueue. A wrong one would crash in the loader."""
    found = None
    if isinstance(handle, _ffi.CData):
        ctype = _ffi.typeof(handle)
        if named := _HANDLE_TYPE.fullmatch(ctype.cname):
            found = named[1]
        elif not is_cffi_integer(ctype) and (
            ctype.kind != "pointer" or ctype.item.kind == "pointer"
        ):
            found = ctype.cname
    elif type(handle).__name__.startswith("Vk"):
        found = type(handle).__name__
    if found not in (None, type_name):
        raise TypeError(f"expected a {type_name}, not a {found}")
    value = address(handle, f"the {type_name}")
    if value == 0:
        raise ValueError(f"the {type_name} is a null handle")
    return value


def check_allocator_type(ctype: Any) -> None:
    target = ctype.item if ctype.kind in ("pointer", "array") else ctype
    if target.kind != "void" and (target.kind != "struct" or not _is_callbacks(target)):
        raise TypeError(f"allocator must be a VkAllocationCallbacks, not a cffi {ctype.cname!r}")


def _is_callbacks(struct: Any) -> bool:
    if struct.cname.removeprefix("struct ").startswith("Vk"):
        return bool(struct.cname.endswith("VkAllocationCallbacks"))
    return not _is_opaque(struct) and bool(_ffi.sizeof(struct) == _CALLBACKS_SIZE)


def allocator_address(allocator: Any) -> int:
    """The address of the VkAllocationCallbacks behind an allocator that is no cffi object."""
    if isinstance(allocator, ctypes.Structure) and ctypes.sizeof(allocator) != _CALLBACKS_SIZE:
        raise TypeError(
            f"allocator must be a VkAllocationCallbacks, not {type(allocator).__name__}"
        )
    value = address(allocator, "allocator")
    if 0 < value < 4096:
        raise ValueError(f"allocator {value} is not the address of a VkAllocationCallbacks")
    return value


def _integer(value: Any, expected: str) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"expected {expected}, not {type(value).__name__}")
    number = operator.index(value)
    if not 0 <= number < 2**64:
        raise ValueError(f"expected {expected}, but {number} does not fit in 64 unsigned bits")
    return number
