"""Fixtures: a validated device for each test, a call spy, and reclaimers on them."""

import asyncio
import contextlib
import functools
import inspect
import os

import pytest
import structlog.testing

from reclaim import Config, Reclaimer
from reclaim.testing import CallSpy, HeadlessDevice

from rig import Rig
from support import false_alarms, preferred_device, take_messages


@pytest.fixture
def make_gpu():
    """Make devices with HeadlessDevice's options. A message left at the end fails the test."""

    def close_and_check(gpu):
        gpu.close()
        for rule in false_alarms():
            take_messages(gpu, rule)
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


@pytest.fixture(params=[True, False], ids=["background", "foreground"])
def background(request):
    return request.param


@pytest.fixture
def make_rig(gpu, spy):
    """Make reclaimers on the validated device, with every call watched."""
    with contextlib.ExitStack() as cleanup:

        def make(gpu=gpu, **settings):
            rig = Rig(gpu, spy, **settings)
            cleanup.callback(rig.finish)
            return rig

        yield make


@pytest.fixture
def rig(make_rig, background):
    return make_rig(background=background)


@pytest.fixture
def reclaimer(gpu):
    """One without threads, so that objects go only in `collect`."""
    with Reclaimer(gpu.device, Config(background=False)) as reclaimer:
        yield reclaimer


@pytest.fixture
def logs():
    with structlog.testing.capture_logs() as logs:
        yield logs


def pytest_generate_tests(metafunc):
    """Each async test runs on both event loops, unless it is marked for one."""
    if inspect.iscoroutinefunction(metafunc.function):
        only = metafunc.definition.get_closest_marker("only_on")
        if "loop" not in metafunc.fixturenames:
            metafunc.fixturenames.append("loop")
        metafunc.parametrize("loop", only.args if only else ["trio", "asyncio"])


@pytest.hookimpl(tryfirst=True)  # pytest-trio takes the tests that are still async after this.
def pytest_collection_modifyitems(items):
    def on_asyncio(test):
        return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))

    for item in items:
        if inspect.iscoroutinefunction(item.obj) and item.callspec.params["loop"] == "asyncio":
            item.obj = on_asyncio(item.obj)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    """With RECLAIM_REQUIRE_ALL_KINDS=1, a skip whose reason names a Vulkan extension fails."""
    report = yield
    if report.skipped and call.excinfo and call.excinfo.errisinstance(pytest.skip.Exception):
        reason = _skip_reason(call.excinfo.value)
        report.longrepr = (*report.longrepr[:2], f"Skipped: {reason}")
        if os.environ.get("RECLAIM_REQUIRE_ALL_KINDS") == "1" and "VK_" in reason:
            report.outcome = "failed"
            report.longrepr = f"RECLAIM_REQUIRE_ALL_KINDS=1 forbids this skip: {reason}"
    return report


def _skip_reason(skip):
    # pytest-trio replaces an async test's skip by one without a reason.
    cause = skip.__context__
    while isinstance(cause, BaseExceptionGroup):
        cause = cause.exceptions[0]
    return str(skip) or str(cause or "")
