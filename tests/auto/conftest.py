"""Fixtures: the tutorial's App on `reclaim.auto` with a spy and gates, and child processes."""

import os
import pathlib
import subprocess
import sys
import threading

import pytest
import vulkan

from reclaim import Config, auto
from reclaim.auto._intercept import hooks
from reclaim.auto._native.compiled import ObjectBase, devices
from reclaim.auto._state.objects import Object

from support import address, without_false_alarms

PROGRAMS = pathlib.Path(__file__).with_name("programs")
sys.path.append(str(PROGRAMS))

from leaning_programs import GatedApp  # noqa: E402  (These need the path above.)
from tutorial import App  # noqa: E402


class WatchedApp(App):
    def __init__(self, spy, births, version=(1, 2), **options):
        self.spy = spy
        self.births = births
        self.closed = False
        self._gate = None
        self._gate_value = self._opened = 0
        super().__init__(auto, version, **options)
        self.reclaimer = auto.reclaimer_of(self.device)
        self.state = devices[address(self.device)]

    def on_message(self, message):
        pass

    def gate_queue(self):
        """Keep every later submit in flight until `open_gate`."""
        if self._gate is None:
            timeline = auto.VkSemaphoreTypeCreateInfo(semaphoreType=auto.VK_SEMAPHORE_TYPE_TIMELINE)
            info = auto.VkSemaphoreCreateInfo(pNext=timeline)
            self._gate = auto.vkCreateSemaphore(self.device, info, None)
        self._gate_value += 1
        values = auto.VkTimelineSemaphoreSubmitInfo(pWaitSemaphoreValues=[self._gate_value])
        info = auto.VkSubmitInfo(
            pNext=values,
            pWaitSemaphores=[self._gate],
            pWaitDstStageMask=[auto.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT],
        )
        auto.vkQueueSubmit(self.queue, 1, info, None)

    def open_gate(self):
        if self._opened < self._gate_value:
            self._opened = self._gate_value
            info = auto.VkSemaphoreSignalInfo(semaphore=self._gate, value=self._opened)
            auto.vkSignalSemaphore(self.device, info)

    def settle(self):
        """Open the gate, and wait until all that can go has gone."""
        self.open_gate()
        auto.vkDeviceWaitIdle(self.device)
        self.reclaimer.drain_sync(10)

    def destroys(self, *handles):
        """How often each was really destroyed, once all that is due has gone."""
        if not self.closed:
            self.reclaimer.collect()
            if not self.state.poll_queues():
                self.reclaimer.drain_sync(10)
        return [self.count(handle) for handle in handles]

    def count(self, handle):
        """How often the latest object with this value has been destroyed."""
        value = address(handle)
        return self.spy.destroyed[self.births.get(value, 0) :].count(value)

    def close(self):
        if not self.closed:
            if self._gate is not None:
                self.open_gate()
                auto.vkDestroySemaphore(self.device, self._gate, None)
            super().close()
            self.closed = True


@pytest.fixture(autouse=True, params=["layer", "no layer"])
def layer(request, monkeypatch):
    """The layer makes handle values unique, and users run without it."""
    monkeypatch.setenv("TUTORIAL_LAYER", "on" if request.param == "layer" else "off")
    return request.param == "layer"


@pytest.fixture
def births(spy, monkeypatch):
    """For each handle value, how many destroys came before its latest creation."""
    births = {}

    def note_birth(self, handle, *rest):
        births[address(handle)] = len(spy.destroyed)
        ObjectBase.enter(self, handle, *rest)

    monkeypatch.setattr(Object, "enter", note_birth)
    # Cython remembers that a class has no override, until that very class changes.
    classes = [Object]
    for each in classes:
        classes += each.__subclasses__()
        monkeypatch.setattr(each, "has_changed", True, raising=False)
    return births


@pytest.fixture
def make_app(spy, births):
    apps = []

    def make(*args, config=None, **options):
        auto.configure(config or Config(), get_device_proc_addr=spy.get_device_proc_addr)
        apps.append(WatchedApp(spy, births, *args, **options))
        return apps[-1]

    yield make
    auto.configure()
    for app in apps:
        app.close()
    assert [message for app in apps for message in app.messages] == []


@pytest.fixture
def app(make_app):
    return make_app()


@pytest.fixture
def intercept(monkeypatch):
    """`intercept(name, hook)`: run `hook(*args)` before the driver's function, whoever calls it.

    If the hook returns a VkResult, that is returned in place of making the call; for a command
    without a result, it returns False. The driver's function is `intercept.real(name)`.
    """
    real, errors = vulkan._vulkan.lib, []

    class Lib:
        def __getattr__(self, name):
            return getattr(real, name)

    def intercept(name, hook):
        def call(*args):
            result = hook(*args)
            if result is None:
                return getattr(real, name)(*args)
            return None if result is False else result

        callback = vulkan.ffi.callback("PFN_" + name, call, onerror=lambda *e: errors.append(e[1]))
        setattr(vulkan._vulkan.lib, name, callback)
        getattr(auto.lib, name)
        monkeypatch.setattr(hooks.table.hooks[getattr(real, name)], "function", callback)

    monkeypatch.setattr(vulkan._vulkan, "lib", Lib())
    intercept.real = lambda name: getattr(real, name)
    yield intercept
    assert errors == []


@pytest.fixture
def sync_validation(monkeypatch):
    monkeypatch.setenv("VK_KHRONOS_VALIDATION_VALIDATE_SYNC", "true")


@pytest.fixture
def on_real_wait(spy, intercept):
    """A list of functions to run when the test's thread is about to block for the GPU."""
    functions, thread = [], threading.get_ident()

    def run(*_):
        for function in functions if threading.get_ident() == thread else ():
            function()

    spy.before("vkWaitSemaphores", run)
    intercept("vkQueueWaitIdle", run)
    intercept("vkDeviceWaitIdle", run)
    return functions


@pytest.fixture
def make_skipping(spy, on_real_wait, sync_validation):
    """Make a GatedApp that skips idle waits, and whose gate opens at each real wait."""
    apps = []

    def make(config=None, resolver=spy.get_device_proc_addr, *, skips=True, **options):
        auto.configure(config, get_device_proc_addr=resolver, skip_idle_waits=skips)
        app = GatedApp(auto, **options)
        app.state = devices[address(app.device)]
        apps.append(app)
        on_real_wait.append(app.open_gate)
        return app

    yield make
    auto.configure()
    for app in apps:
        app.finish()
        app.close()
    assert without_false_alarms([message for app in apps for message in app.messages]) == []


@pytest.fixture
def headless_surface():
    offered = vulkan.vkEnumerateInstanceExtensionProperties(None)
    if not any(each.extensionName == "VK_EXT_headless_surface" for each in offered):
        pytest.skip("needs VK_EXT_headless_surface")


@pytest.fixture
def python(tmp_path):
    """Run the interpreter in a temporary folder, where it can import the tutorial."""

    def run(*arguments, **options):
        path = [str(PROGRAMS), *filter(None, [os.environ.get("PYTHONPATH")])]
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(path)},
            capture_output=True,
            text=True,
            timeout=60,
            **options,
        )

    return run
