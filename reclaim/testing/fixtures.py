"""pytest fixtures. Turn them on in conftest.py: `pytest_plugins = ["reclaim.testing.fixtures"]`.

They are plain fixtures, so blocking, trio and asyncio tests can all use them.
PYTEST_DONT_REWRITE: it has no asserts, so it may be imported before pytest loads it.
"""

import contextlib
import functools
import inspect
import os
import threading
import traceback
from collections.abc import Callable, Generator, Iterator
from typing import Any

import pytest

from reclaim import Config, Reclaimer, ReclaimError
from reclaim._errors import MemoryViewedError
from reclaim._runtime import Runtime, on_error_exit
from reclaim.testing._binding import address
from reclaim.testing._device import HeadlessDevice
from reclaim.testing._instance import Instance, has_validation_layer, without_false_alarms
from reclaim.testing._spy import CallSpy

_WAS_CUT_SHORT = pytest.StashKey[bool]()  # By a failure, a skip or an error, also in a fixture.
_ERROR = pytest.StashKey[BaseException]()
_DEVICES = pytest.StashKey[list[HeadlessDevice]]()
_INSTANCE = pytest.StashKey[Instance]()
_ENDS_A_TEST = AssertionError, pytest.fail.Exception, pytest.skip.Exception
_CAN_BE_SUSPENDED = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
# After any other exception, gates stay closed for this many seconds. The test may expect that
# exception, and want the work to be still in flight during the close.
_TIME_FOR_AN_EXPECTED_ERROR = 0.5


@pytest.fixture
def make_gpu(request: pytest.FixtureRequest) -> Iterator[Callable[..., HeadlessDevice]]:
    """Makes devices, with HeadlessDevice's options. A validation message or a leak is an error."""
    test = request.node
    with contextlib.ExitStack() as cleanup:
        devices = test.stash.setdefault(_DEVICES, [])
        cleanup.callback(devices.clear)
        if isinstance(test, pytest.Function) and inspect.iscoroutinefunction(test.obj):
            cleanup.callback(setattr, test, "obj", test.obj)
            test.obj = _noting_its_end(test, test.obj)

        def make(**options: Any) -> HeadlessDevice:
            gpu = HeadlessDevice(**{"device": _preferred_device(), **options})
            cleanup.callback(_close_and_check, gpu, test)
            devices.append(gpu)
            _keep_driver_loaded(request.config)
            listener = functools.partial(_open_gates_after_error, gpu, cleanup)
            on_error_exit.append(listener)
            cleanup.callback(on_error_exit.remove, listener)
            return gpu

        yield make


@pytest.fixture
def gpu(make_gpu: Callable[..., HeadlessDevice]) -> HeadlessDevice:
    """A device of this test's own, with the validation layer."""
    return make_gpu()


@pytest.fixture
def spy() -> Iterator[CallSpy]:
    """Sees the Vulkan calls of `reclaimer`. What one of its hooks raised is an error."""
    spy = CallSpy()
    yield spy
    spy.restore()


@pytest.fixture
def reclaim_config() -> Config:
    """The settings of `reclaimer`. Override or parametrize it."""
    return Config()


@pytest.fixture
def reclaimer(
    gpu: HeadlessDevice, spy: CallSpy, reclaim_config: Config, request: pytest.FixtureRequest
) -> Iterator[Reclaimer]:
    """A reclaimer on `gpu`, watched by `spy`. It closes once the gates have been opened."""
    reclaimer = Reclaimer(gpu.device, reclaim_config, get_device_proc_addr=spy.get_device_proc_addr)
    yield reclaimer
    was_cut_short = request.node.stash.get(_WAS_CUT_SHORT, False)
    with contextlib.ExitStack() as cleanup:  # In reverse, and each step whatever the others raise.
        if was_cut_short:
            cleanup.enter_context(contextlib.suppress(MemoryViewedError))
        cleanup.callback(reclaimer.close, device_idle=True)
        cleanup.callback(gpu._wait_idle)
        if not was_cut_short:
            cleanup.callback(reclaimer.close)  # Reports a value that was never submitted.
        cleanup.callback(gpu._open_gates)
        cleanup.callback(spy.restore)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item, call: pytest.CallInfo[None]
) -> Generator[None, Any, Any]:
    report = yield
    if report.when == "setup":  # A plugin may run a test again.
        item.stash[_WAS_CUT_SHORT] = False
    if not report.passed:
        _note_cut_short(item)
    if call.excinfo is not None and item.stash.get(_DEVICES, None):
        item.stash[_ERROR] = call.excinfo.value
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_teardown(item: pytest.Item) -> None:
    """Clear the local variables in a failed test's traceback.

    A memoryview of mapped memory among them would make `close` raise.
    """
    if _ERROR not in item.stash:
        return
    error = item.stash[_ERROR]
    del item.stash[_ERROR]
    function = inspect.unwrap(item.obj) if isinstance(item, pytest.Function) else None
    tests_own = getattr(function, "__code__", None)
    for frame, _ in traceback.walk_tb(error.__traceback__):
        # Another generator or coroutine may only be suspended, and this would close it.
        if frame.f_code is tests_own or not frame.f_code.co_flags & _CAN_BE_SUSPENDED:
            with contextlib.suppress(RuntimeError):  # It is still running.
                frame.clear()
                frame.f_locals  # noqa: B018 (before Python 3.13 a copy, which a read renews)


def _keep_driver_loaded(config: pytest.Config) -> None:
    """A driver is unloaded with its last instance, and SwiftShader aborts after 1,000 loads."""
    if _INSTANCE not in config.stash:
        instance = Instance(validation=has_validation_layer(), version=(1, 0), presentation=False)
        config.stash[_INSTANCE] = instance
        config.add_cleanup(instance.destroy)


def _note_cut_short(test: pytest.Item) -> None:
    """Open the gates now: the user's fixtures end before ours, and may close a reclaimer."""
    test.stash[_WAS_CUT_SHORT] = True
    for gpu in test.stash.get(_DEVICES, []):
        _open_gates(gpu)


def _noting_its_end(test: pytest.Item, function: Callable[..., Any]) -> Callable[..., Any]:
    """pytest-trio ends a test's async fixtures before pytest hears that it has failed."""

    @functools.wraps(function)
    async def run(*args: Any, **kwargs: Any) -> Any:
        __tracebackhide__ = True
        try:
            return await function(*args, **kwargs)
        except BaseException:
            _note_cut_short(test)
            raise

    return run


def _open_gates_after_error(
    gpu: HeadlessDevice, cleanup: contextlib.ExitStack, runtime: Runtime, error: BaseException
) -> None:
    """Open the gates when an exception ends the block of a reclaimer that the test made.

    Otherwise its close would wait for the gated work until the time-out.
    """

    def open_if_it_still_waits() -> None:
        if not runtime.engine.closed:
            _open_gates(gpu)

    if runtime.address != address(gpu.device):
        return
    if BaseExceptionGroup("", [error]).subgroup(_ENDS_A_TEST) is not None:
        _open_gates(gpu)
        return
    timer = threading.Timer(_TIME_FOR_AN_EXPECTED_ERROR, open_if_it_still_waits)
    timer.start()
    cleanup.callback(timer.join)
    cleanup.callback(timer.cancel)


def _open_gates(gpu: HeadlessDevice) -> None:
    with contextlib.suppress(Exception):  # If the device is lost, its `close` says so.
        gpu._open_gates()


def _close_and_check(gpu: HeadlessDevice, test: pytest.Item) -> None:
    gpu.close()
    messages = without_false_alarms(gpu.messages)
    if not messages:
        return
    if test.stash.get(_WAS_CUT_SHORT, False):
        # A test that was cut short leaks, which is no second fault.
        if others := [text for text in messages if "VUID-vkDestroyDevice-device" not in text]:
            test.add_report_section("teardown", "validation messages", "\n".join(others))
    else:
        pytest.fail("unexpected validation messages:\n" + "\n".join(messages), pytrace=False)


@functools.cache
def _preferred_device() -> int | str:
    """RECLAIM_TEST_DEVICE, or else lavapipe, or else the first one."""
    if choice := os.environ.get("RECLAIM_TEST_DEVICE"):
        return int(choice) if choice.isdecimal() else choice
    try:
        HeadlessDevice(validation=False, device="llvmpipe").close()
    except ReclaimError:
        return 0
    return "llvmpipe"
