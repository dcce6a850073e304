"""The bare binding, for this package's own calls, and the check that it has the expected shape."""

import inspect
from collections.abc import Iterator
from typing import Any

from reclaim._loader import import_binding

bare_package: Any = import_binding()
vk: Any = getattr(bare_package, "_vulkan", None)

_NEEDED = "ffi", "lib", "_callApi", "_auto_handle", "_instance_ext_funcs", "_device_ext_funcs"


def check_shape(module: Any, version: object) -> None:
    """Raise unless every command of the binding goes through `_callApi`, where we can see it."""
    names = vars(module) if module else {}
    faults = [f"it has no {name}" for name in _NEEDED if name not in names]
    for name, function in names.items():
        if name.startswith(("vk", "_wrap_vk")) and inspect.isfunction(function):
            code = function.__code__
            inner = [each for each in code.co_consts if inspect.iscode(each)]
            if not any("_callApi" in each.co_names for each in (code, *inner)):
                faults.append(f"its {name} does not use _callApi")
    if faults:
        raise ImportError(
            f"reclaim.auto cannot work beneath vulkan {version}: {faults[0]}; "
            "install vulkan==1.3.275.1"
        )


check_shape(vk, getattr(bare_package, "__version__", "of unknown version"))
ffi: Any = vk.ffi

_CHAINED = ffi.typeof("VkBaseInStructure *")


def chain(struct: Any) -> Iterator[Any]:
    """The structs in the pNext chain of `struct`, as VkBaseInStructure pointers."""
    link = struct.pNext
    while link:
        link = ffi.cast(_CHAINED, link)
        yield link
        link = link.pNext


def find_in_chain(struct: Any, structure_type: int, name: str) -> Any:
    """A pointer to the struct called `name` in the pNext chain of `struct`, or None."""
    for link in chain(struct):
        if link.sType == structure_type:
            return ffi.cast(name + " *", link)
    return None


def elements(array: Any, count: int) -> list[Any]:
    return [array[index] for index in range(count)]


def dispatch_key(handle: int) -> int:
    """What a device has in common with its queues and command buffers, by the loader's rules."""
    key: int = ffi.cast("uintptr_t *", handle)[0] if handle else 0
    return key
