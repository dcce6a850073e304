"""A second copy of the binding's functions, whose `lib` and `_callApi` lead through our doors.

So the binding itself still reads keywords, makes out-parameters and raises its exceptions, and
every call that matters reaches one handler, in C form, whichever way the program made it.
"""

import _thread
import functools
import threading
import traceback
import types
from collections.abc import Callable
from typing import Any

from reclaim._core import Call, Door, Doorway, address
from reclaim.auto import _debt_rules, _handlers
from reclaim.auto._binding import bare_package, ffi, vk
from reclaim.auto._debt import unwatched
from reclaim.auto._objects import devices, note_lost
from reclaim.auto._registry import command_named
from reclaim.auto._setup import settings

_VK_ERROR_UNKNOWN = -13

_doorway = Doorway(ffi, vk._auto_handle, note_lost)
_bare_lib = vk.lib
# Programs keep raw function pointers for as long as they like, so these are never freed.
_callbacks: dict[tuple[str, int, bool], Any] = {}
_behind_callback: dict[Any, Door] = {}


def _door(name: str, function: Any) -> Door:
    command = command_named(name)
    looks_up = name in ("vkGetInstanceProcAddr", "vkGetDeviceProcAddr")
    handler = _get_proc_addr if looks_up else _handlers.handler_of(command)
    door = Door(_doorway, name, function, handler, command)
    door.passes_guard = _debt_rules.goes_ahead(command)
    if command.destroys:  # A destroy that we missed would look like a leak, and be made again.
        door.cast_as = functools.partial(_callback_for, name, function)
    return door


def _is_needed(door: Door) -> bool:
    return door.handler is not None or (_doorway.guard is not None and not door.passes_guard)


def _get_proc_addr(call: Call) -> Any:
    """Through `lib` the result must be a C function pointer, so there a door is a callback."""
    found = call.run()
    # A reclaimer that is still resolving its own commands must get the real ones.
    unseen = call.command.name == "vkGetDeviceProcAddr" and call.first not in devices
    if call.wrapped or unseen or not found:
        return found
    name = ffi.string(ffi.cast("char *", address(call.args[1]))).decode()
    given = _callback_for(name, found)
    if given not in _behind_callback and call.first and not _may_go_unwatched(name):
        unwatched[call.first] = name
    return ffi.cast(ffi.typeof(found), given)


def _may_go_unwatched(name: str) -> bool:
    try:
        ffi.typeof("PFN_" + name)
    except ffi.error:  # Newer than the binding, so not even a vkCmd* is understood.
        return _debt_rules.is_of_the_machine(name)
    return _debt_rules.goes_ahead(command_named(name))


def _callback_for(name: str, function: Any) -> Any:
    key = name, address(function), _doorway.guard is None
    return _callbacks.get(key) or _callbacks.setdefault(key, _as_callback(name, function))


def _as_callback(name: str, found: Any) -> Any:
    try:
        function = ffi.cast("PFN_" + name, found)
    except ffi.error:  # Newer than the binding.
        return found
    door = _door(name, function)
    if not _is_needed(door):
        return found
    failure = _VK_ERROR_UNKNOWN if ffi.typeof(function).result.kind == "enum" else None
    callback = ffi.callback("PFN_" + name, door, failure, _report)
    _behind_callback[callback] = door
    return callback


def _report(_kind: object, error: BaseException, _frames: object) -> None:
    """No exception can leave a callback."""
    if isinstance(error, KeyboardInterrupt):
        threading.Timer(0.001, _thread.interrupt_main).start()
    else:
        traceback.print_exception(error)


def _make_lib() -> types.ModuleType:
    """The binding's `lib`, with a door in the place of each command that has a handler."""

    def look_up(name: str) -> Any:
        value = getattr(_bare_lib, name)
        if name.startswith("vk"):
            door = _doorway.doors[value] = _door(name, value)
            value = door if _is_needed(door) else value
        return vars(lib).setdefault(name, value)

    lib = types.ModuleType("lib")  # No other object has so quick a way to its attributes.
    vars(lib).update(__getattr__=look_up, __dir__=lambda: dir(_bare_lib))
    return lib


class _Inner(types.ModuleType):
    """Stands for `vulkan._vulkan`. Its namespace is the globals of the copied functions."""

    def __setattr__(self, name: str, value: object) -> None:
        # The binding stores a program's callbacks by way of `sys.modules`, and reads them as its
        # own globals.
        if name.startswith("_internal_"):
            setattr(vk, name, value)
        super().__setattr__(name, value)


def _copy(function: Any, namespace: dict[str, Any]) -> Any:
    copy = types.FunctionType(function.__code__, namespace, None, function.__defaults__)
    copy.__module__ = "reclaim.auto"  # Where `pickle` finds it.
    return copy


def _with_door(name: str, wrap: Callable[[Any], Any]) -> Callable[[Any], Any]:
    @functools.lru_cache(maxsize=64)  # Programs look a command up at each use.
    def wrap_door(function: Any) -> Any:
        return wrap(_behind_callback.get(function) or _door(name, function))

    return wrap_door


def _make_inner() -> types.ModuleType:
    inner = _Inner(vk.__name__)
    names = vars(inner)
    names.update(vars(vk), lib=_make_lib(), _callApi=_doorway.call_api)
    for name, value in vars(vk).items():
        if isinstance(value, types.FunctionType):
            if name.startswith("vk"):
                names[name] = _copy(value, names)
            elif name.startswith("_wrap_vk"):
                names[name] = _with_door(name.removeprefix("_wrap_"), _copy(value, names))
    for table in "_instance_ext_funcs", "_device_ext_funcs":
        names[table] = {name: names[wrap.__name__] for name, wrap in names[table].items()}
    return inner


def _make_package() -> types.ModuleType:
    made = types.ModuleType(bare_package.__name__)
    names = vars(made)
    names.update(vars(bare_package), _vulkan=inner)
    names.update(item for item in vars(inner).items() if not item[0].startswith("_"))
    return made


def _set_guard(on: bool) -> None:
    if on != (_doorway.guard is not None):
        _doorway.guard = _debt_rules.guard if on else None
        for function, door in list(_doorway.doors.items()):
            setattr(inner.lib, door.name, door if _is_needed(door) else function)


inner = _make_inner()
package = _make_package()
settings.set_guard = _set_guard
