"""Watch, delay and fail the real Vulkan calls that a reclaimer makes."""

import _thread
import atexit
import dataclasses
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from reclaim._resource import Resource
from reclaim.testing._binding import address, vk
from reclaim.testing._commands import COMMANDS, Command, ffi
from reclaim.testing._spelling import nearest

_T = TypeVar("_T")

_VK_ERROR_UNKNOWN = -13
_COUNTER_READ = "vkGetSemaphoreCounterValue"
_RESOLVER = "uintptr_t(*)(Dispatchable, char *)"
_RECHECK_INTERVAL = 0.01

# Native threads may call a spy's function pointers at any time, so no spy is ever freed.
_spies: list["CallSpy"] = []


@dataclasses.dataclass(frozen=True, slots=True)
class Call:
    """One Vulkan call. Handles are ints."""

    command: str
    """The core name, also when an alias was called."""
    device: int
    """The first argument: the device, or the queue or command buffer that the command is for."""
    handles: tuple[int, ...]
    """The objects that the call makes, destroys or acts on; for a submit, its fence."""
    pool: int | None
    allocator: tuple[int, ...] | None
    """A copy of the six words of VkAllocationCallbacks, or None for NULL."""
    thread: int
    """As `threading.get_ident` gives it."""
    result: int | None = None
    """The VkResult. None until the call returns, and for commands that have none."""


@dataclasses.dataclass
class _Fault:
    value: int
    remaining: int | None


class CallSpy:
    """Stands between a reclaimer and the driver, and forwards every call.

    Give `get_device_proc_addr` to the reclaimer. With `record=False` nothing is kept, while hooks
    and faults still work.

    An exception in a hook does not stop the real call. It is raised by the next use of `calls`,
    `destroyed`, `count`, `wait_for` or `restore`, or else printed when the program ends.
    """

    get_device_proc_addr: int

    def __init__(self, *, record: bool = True) -> None:
        self._record = record
        self._changed = threading.Condition()
        self._changes = 0
        self._calls: list[Call] = []
        self._destroyed: list[int] = []
        self._errors: list[BaseException] = []
        self._hooks: dict[str, tuple[Callable[[Call], object], ...]] = {}
        self._failures: dict[str, _Fault] = {}
        self._fake_counters: dict[str, _Fault] = {}
        self._hidden: set[str] = set()
        self._wrappers: dict[tuple[str, int], Any] = {}
        self._real_resolver = ffi.cast(_RESOLVER, address(vk.lib.vkGetDeviceProcAddr))
        self._resolver = ffi.callback(_RESOLVER, self._resolve, onerror=self._keep_error)
        self.get_device_proc_addr = address(self._resolver)
        _spies.append(self)

    def __repr__(self) -> str:
        return f"<CallSpy: {len(self._calls)} calls, {len(self._destroyed)} handles destroyed>"

    @property
    def calls(self) -> list[Call]:
        """Every call so far, in order of entry."""
        self._check_recording()
        return self._calls.copy()

    @property
    def destroyed(self) -> list[int]:
        """The handles whose destroy or free has been entered, in that order."""
        self._check_recording()
        return self._destroyed.copy()

    def count(self, handle: Any) -> int:
        """How often a handle or Resource was destroyed.

        Drivers reuse values, so make all objects first.
        """
        value = handle._value if isinstance(handle, Resource) else address(handle)
        return self.destroyed.count(value)

    def wait_for(self, predicate: Callable[[], _T], timeout: float = 10.0) -> _T:
        """Block until `predicate()` is true, and return its value, or raise TimeoutError."""
        deadline = time.monotonic() + timeout
        while True:
            seen = self._changes
            self._raise_errors()
            if value := predicate():  # Without the lock, so that it may call the reclaimer.
                return value
            remaining = deadline - time.monotonic()
            if remaining <= 0:
                raise TimeoutError(f"the condition was still false after {timeout:g} s")
            with self._changed:
                if self._changes == seen:
                    # The predicate may also depend on what happens after the last call.
                    self._changed.wait(min(remaining, _RECHECK_INTERVAL))

    def before(self, command: str, hook: Callable[[Call], object]) -> None:
        """Run `hook(call)` on the calling thread, between recording a call and making it."""
        name = _look_up(command).name
        if not callable(hook):
            raise TypeError(f"hook must be callable, not {hook!r}")
        with self._changed:
            self._hooks[name] = (*self._hooks.get(name, ()), hook)

    def fail(self, command: str, result: int, times: int | None = 1) -> None:
        """Return `result` in place of making the next `times` calls (None: all of them)."""
        found = _look_up(command)
        if not found.has_result:
            raise ValueError(f"{command} returns no VkResult, so it cannot fail")
        self._failures[found.name] = _fault("result", result, range(-(2**31), 2**31), times)

    def fake_counter(self, value: int, times: int | None = 1) -> None:
        """Make the next `times` reads of a semaphore's counter (None: all) give `value`."""
        self._fake_counters[_COUNTER_READ] = _fault("value", value, range(2**64), times)

    def hide(self, command: str) -> None:
        """Resolve `command` and its alias to NULL, for reclaimers that are made from now on."""
        self._hidden.add(_look_up(command).name)

    def restore(self) -> None:
        """Remove all hooks and faults, and hide nothing. The record stays."""
        for changes in (self._hooks, self._failures, self._fake_counters, self._hidden):
            changes.clear()
        self._raise_errors()

    def _resolve(self, device: int, name: Any) -> int:
        real: int = self._real_resolver(device, name)
        command = COMMANDS.get(ffi.string(name).decode())
        if command is None or not real:
            return real
        if command.name in self._hidden:
            return 0
        key = command.name, real
        if key not in self._wrappers:
            self._wrappers.setdefault(key, self._wrap(command, real))
        return address(self._wrappers[key])

    def _wrap(self, command: Command, real_address: int) -> Any:
        real = ffi.cast(command.signature, real_address)

        def intercept(device: int, *arguments: Any) -> int | None:
            call = Call(command.name, device, *command.read(*arguments), threading.get_ident())
            result = self._take(self._failures, command.name)
            index = self._enter(call, destroys=command.destroys and result is None)
            for hook in self._hooks.get(command.name, ()):
                try:
                    hook(call)
                except BaseException as error:
                    self._errors.append(error)
            if result is None:
                result = real(device, *arguments)
                if result == 0:
                    call = self._after_success(call, arguments)
            if self._record:
                if result is not None:
                    self._calls[index] = dataclasses.replace(call, result=result)
                self._notify()
            return result

        on_error = _VK_ERROR_UNKNOWN if command.has_result else None
        return ffi.callback(command.signature, intercept, on_error, self._keep_error)

    def _enter(self, call: Call, *, destroys: bool) -> int:
        if not self._record:
            return -1
        with self._changed:
            index = len(self._calls)
            self._calls.append(call)
            if destroys:
                self._destroyed.extend(call.handles)
            self._notify()
        return index

    def _after_success(self, call: Call, arguments: tuple[Any, ...]) -> Call:
        if call.command in ("vkCreateSemaphore", "vkCreateCommandPool"):
            return dataclasses.replace(call, handles=(arguments[-1][0],))
        if (value := self._take(self._fake_counters, call.command)) is not None:
            arguments[-1][0] = value
        return call

    def _take(self, faults: dict[str, _Fault], name: str) -> int | None:
        fault = faults.get(name)
        if fault is None:
            return None
        with self._changed:
            if fault.remaining == 0:
                return None
            if fault.remaining is not None:
                fault.remaining -= 1
        return fault.value

    def _notify(self) -> None:
        with self._changed:
            self._changes += 1
            self._changed.notify_all()

    def _keep_error(self, kind: object, error: BaseException, frames: object) -> None:
        if isinstance(error, KeyboardInterrupt):
            # No exception can leave a callback, so Ctrl-C is sent again once this one has ended.
            threading.Timer(0.001, _thread.interrupt_main).start()
        else:
            self._errors.append(error)

    def _check_recording(self) -> None:
        self._raise_errors()
        if not self._record:
            raise ValueError("this spy keeps no calls; make it with record=True")

    def _raise_errors(self) -> None:
        if not self._errors:
            return
        with self._changed:
            errors = self._errors.copy()
            del self._errors[: len(errors)]
        if len(errors) == 1:
            raise errors[0]
        if errors:
            raise BaseExceptionGroup("hooks of the call spy failed", errors)


def _look_up(command: str) -> Command:
    if command in COMMANDS:
        return COMMANDS[command]
    meant = nearest(str(command), COMMANDS)
    advice = f"; did you mean {meant}?" if meant else ""
    raise ValueError(f"{command!r} is not a command that a reclaimer calls{advice}")


def _fault(what: str, value: int, allowed: range, times: int | None) -> _Fault:
    if not isinstance(value, int):
        raise TypeError(f"{what} must be an int, not {value!r}")
    if not allowed.start <= value < allowed.stop:
        raise ValueError(f"{what} must be from {allowed.start} to {allowed.stop - 1}, not {value}")
    if times is not None and not (isinstance(times, int) and times > 0):
        raise ValueError(f"times must be a positive int, or None for every call, not {times!r}")
    return _Fault(int(value), times)


@atexit.register
def _print_unraised_errors() -> None:
    if errors := [error for spy in _spies for error in spy._errors]:
        traceback.print_exception(BaseExceptionGroup("hooks of the call spy failed", errors))
