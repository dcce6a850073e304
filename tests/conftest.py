"""Fixtures: a validated device for each test, and a call spy."""

import contextlib
import os

import pytest

from reclaim.testing import CallSpy, HeadlessDevice

from support import preferred_device


@pytest.fixture
def make_gpu():
    """Make devices with HeadlessDevice's options. A message left at the end fails the test."""

    def close_and_check(gpu):
        gpu.close()
        if gpu.messages:
            pytest.fail("unexpected validation messages:\n" + "\n".join(gpu.messages))

    with contextlib.ExitStack() as cleanup:

        def make(**options):
            gpu = HeadlessDevice(**{"device": preferred_device(), **options})
            cleanup.callback(close_and_check, gpu)
            return gpu

        yield make


@pytest.fixture
def gpu(make_gpu):
    return make_gpu()


@pytest.fixture
def spy():
    spy = CallSpy()
    yield spy
    spy.restore()  # Raises what a hook raised.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    """With RECLAIM_REQUIRE_ALL_KINDS=1, a skip whose reason names a Vulkan extension fails."""
    report = yield
    required = os.environ.get("RECLAIM_REQUIRE_ALL_KINDS") == "1"
    if required and report.skipped and call.excinfo and "VK_" in str(call.excinfo.value):
        report.outcome = "failed"
        report.longrepr = f"RECLAIM_REQUIRE_ALL_KINDS=1 forbids this skip: {call.excinfo.value}"
    return report
