"""How the `vulkan` package takes arguments, so that wrappers accept exactly what it does."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

# The inner module, because `reclaim run` puts `reclaim.auto` in the place of the outer one.
import vulkan._vulkan

from reclaim import Kind

Function = Callable[..., Any]
Arguments = tuple[Any, ...]

vk: Any = vulkan._vulkan
ffi: Any = vk.ffi

_CData = ffi.CData
_VOID = ffi.typeof("void")
_CHAINED = ffi.typeof("VkBaseInStructure *")
_KINDS = {f"struct {kind.type_name}_T *": kind for kind in Kind}


class Command:
    """One function of the binding, with the names and C types of its parameters."""

    def __init__(self, name: str, function: Function) -> None:
        self.name = name
        self.function = function
        self.types: tuple[Any, ...] = ffi.typeof("PFN_" + name).args
        self.names = function.__code__.co_varnames[: function.__code__.co_argcount]
        self._defaults: Arguments = function.__defaults__ or ()

    def bind(self, args: Arguments, kwargs: dict[str, Any]) -> Arguments:
        """One value for each parameter, in order."""
        if not kwargs and len(args) == len(self.names):
            return args
        return _binder(self.name, self.names, self._defaults)(*args, **kwargs)


@functools.cache
def _binder(name: str, names: tuple[str, ...], defaults: Arguments) -> Callable[..., Arguments]:
    # `inspect.Signature.bind` costs several times as much as the Vulkan call itself.
    parameters = ", ".join(names)
    binder: Callable[..., Arguments] = eval(f"lambda {parameters}: ({parameters},)")
    binder.__qualname__, binder.__defaults__ = name, defaults
    return binder


def kind_of(ctype: Any) -> Kind | None:
    """The kind whose handles have this C type."""
    return _KINDS.get(ctype.cname)


def as_pointer(value: Any, ctype: Any) -> Any:
    """A handle or pointer of type `ctype`, from None, an int, a struct, a sequence or cdata."""
    if not isinstance(value, _CData):
        return ffi.cast(ctype, 0) if value is None else vk._auto_handle(value, ctype)
    found = ffi.typeof(value)
    if found is ctype:
        return value
    if found is ctype.item or (ctype.item is _VOID and found.kind in ("struct", "union")):
        return ffi.addressof(value)
    if found.kind in ("pointer", "array"):
        if found.item is ctype.item:
            return value
        if _VOID in (found.item, ctype.item):
            return ffi.cast(ctype, value)
    raise TypeError(f"expected a {ctype.cname!r}, not a {found.cname!r}")


def as_handles(value: Any, ctype: Any, count: int) -> list[Any]:
    """The first `count` handles in an array argument of type `ctype`."""
    if type(value) in (list, tuple):
        return [as_pointer(value[index], ctype.item) for index in range(count)]
    array = as_pointer(value, ctype)
    return [array[index] for index in range(count)]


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


def address(handle: Any) -> int:
    return int(ffi.cast("uintptr_t", handle))
