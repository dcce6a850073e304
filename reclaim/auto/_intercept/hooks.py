"""A second copy of the binding's functions, whose `lib` and `_callApi` lead through our hooks.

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

from reclaim.auto._commands.setup import settings
from reclaim.auto._idle_waits.deferred import unwatched
from reclaim.auto._intercept import commands
from reclaim.auto._intercept.binding import bare_package, ffi, vk
from reclaim.auto._intercept.registry import command_named
from reclaim.auto._native.compiled import Call, Hook, HookTable, address, devices
from reclaim.auto._state.device import note_lost

_VK_ERROR_UNKNOWN = -13

table = HookTable(ffi, vk._auto_handle, note_lost)
_bare_lib = vk.lib
# Programs keep raw function pointers for as long as they like, so these are never freed.
_callbacks: dict[tuple[str, int, bool], Any] = {}
_behind_callback: dict[Any, Hook] = {}


def _hook(name: str, function: Any) -> Hook:
    command = command_named(name)
    row = commands.row_of(command)
    looks_up = name in ("vkGetInstanceProcAddr", "vkGetDeviceProcAddr")
    hook = Hook(table, name, function, _get_proc_addr if looks_up else row.handler, command)
    hook.needs_no_pre_call = row.if_skipping is None
    if command.destroys:  # A destroy that we missed would look like a leak, and be made again.
        hook.cast_as = functools.partial(_callback_for, name, function)
    return hook


def _is_needed(hook: Hook) -> bool:
    return hook.handler is not None or (table.pre_call is not None and not hook.needs_no_pre_call)


def _get_proc_addr(call: Call) -> Any:
    """Through `lib` the result must be a C function pointer, so there a hook is a callback."""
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
        return commands.is_of_the_machine(name)
    return commands.row_of(command_named(name)).if_skipping is None


def _callback_for(name: str, function: Any) -> Any:
    key = name, address(function), table.pre_call is None
    return _callbacks.get(key) or _callbacks.setdefault(key, _as_callback(name, function))


def _as_callback(name: str, found: Any) -> Any:
    try:
        function = ffi.cast("PFN_" + name, found)
    except ffi.error:  # Newer than the binding.
        return found
    hook = _hook(name, function)
    if not _is_needed(hook):
        return found
    failure = _VK_ERROR_UNKNOWN if ffi.typeof(function).result.kind == "enum" else None
    callback = ffi.callback("PFN_" + name, hook, failure, _report)
    _behind_callback[callback] = hook
    return callback


def _report(_kind: object, error: BaseException, _frames: object) -> None:
    """No exception can leave a callback."""
    if isinstance(error, KeyboardInterrupt):
        threading.Timer(0.001, _thread.interrupt_main).start()
    else:
        traceback.print_exception(error)


def _make_lib() -> types.ModuleType:
    """The binding's `lib`, with a hook in the place of each command that has a handler."""

    def look_up(name: str) -> Any:
        value = getattr(_bare_lib, name)
        if name.startswith("vk"):
            hook = table.hooks[value] = _hook(name, value)
            value = hook if _is_needed(hook) else value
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


@functools.lru_cache(maxsize=4096)  # Programs look a command up at each use.
def _wrap_with_hook(name: str, wrap: Callable[[Any], Any], function: Any) -> Any:
    return wrap(_behind_callback.get(function) or _hook(name, function))


def _make_inner() -> types.ModuleType:
    inner = _Inner(vk.__name__)
    names = vars(inner)
    names.update(vars(vk), lib=_make_lib(), _callApi=table.call_api)
    for name, value in vars(vk).items():
        if isinstance(value, types.FunctionType):
            if name.startswith("vk"):
                names[name] = _copy(value, names)
            elif name.startswith("_wrap_vk"):
                command = name.removeprefix("_wrap_")
                names[name] = functools.partial(_wrap_with_hook, command, _copy(value, names))
    for key in "_instance_ext_funcs", "_device_ext_funcs":
        names[key] = {name: names[wrap.__name__] for name, wrap in names[key].items()}
    return inner


def _make_package() -> types.ModuleType:
    made = types.ModuleType(bare_package.__name__)
    names = vars(made)
    names.update(vars(bare_package), _vulkan=inner)
    names.update(item for item in vars(inner).items() if not item[0].startswith("_"))
    return made


def _set_pre_call(on: bool) -> None:
    if on != (table.pre_call is not None):
        table.pre_call = commands.pre_call if on else None
        for function, hook in list(table.hooks.items()):
            setattr(inner.lib, hook.name, hook if _is_needed(hook) else function)


inner = _make_inner()
package = _make_package()
settings.set_pre_call = _set_pre_call
