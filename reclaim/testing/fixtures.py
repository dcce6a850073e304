"""pytest fixtures. Turn them on in conftest.py: `pytest_plugins = ["reclaim.testing.fixtures"]`.

They are plain fixtures, so blocking, trio and asyncio tests can all use them.
PYTEST_DONT_REWRITE: it has no asserts, so it may be imported before pytest loads it.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Generator, Iterator
from typing import Any

import pytest

from reclaim import Config, Reclaimer, ReclaimError, _runtime
from reclaim.testing._binding import address
from reclaim.testing._device import HeadlessDevice
from reclaim.testing._instance import false_alarms
from reclaim.testing._spy import CallSpy

_HAS_FAILED = pytest.StashKey[bool]()


@pytest.fixture
def make_gpu(request: pytest.FixtureRequest) -> Iterator[Callable[..., HeadlessDevice]]:
    """Makes devices, with HeadlessDevice's options. A validation message or a leak is an error."""
    with contextlib.ExitStack() as cleanup:

        def make(**options: Any) -> HeadlessDevice:
            gpu = HeadlessDevice(**{"device": _preferred_device(), **options})
            cleanup.callback(_close_and_check, gpu, request.node)
            listener = functools.partial(_open_gates_on_failure, gpu)
            _runtime.on_error_exit.append(listener)
            cleanup.callback(_runtime.on_error_exit.remove, listener)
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
    with contextlib.ExitStack() as cleanup:  # In reverse, and each step whatever the others raise.
        cleanup.callback(reclaimer.close, device_idle=True)
        cleanup.callback(gpu._wait_idle)
        if not request.node.stash.get(_HAS_FAILED, False):
            cleanup.callback(reclaimer.close)  # Reports a value that was never submitted.
        cleanup.callback(gpu._open_gates)
        cleanup.callback(spy.restore)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, Any]:
    report = yield
    if report.when == "call":
        item.stash[_HAS_FAILED] = not report.passed
    return report


def _open_gates_on_failure(gpu: HeadlessDevice, device: int, error: BaseException) -> None:
    """Or a reclaimer that the test opened itself would wait for them until its time-out."""
    failures = BaseExceptionGroup("", [error]).subgroup((AssertionError, pytest.fail.Exception))
    if failures is not None and device == address(gpu.device):
        gpu._open_gates()


def _close_and_check(gpu: HeadlessDevice, test: pytest.Item) -> None:
    gpu.close()
    messages = [text for text in gpu.messages if not any(rule in text for rule in false_alarms())]
    if not messages:
        return
    if test.stash.get(_HAS_FAILED, False):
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
