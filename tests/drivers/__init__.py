"""Drivers other than plain lavapipe: their manifests, and the controls of the one with queues.

`driver.h` says how that one works. It is built on first use, which needs Vulkan's headers.
"""

import ctypes
import functools
import hashlib
import json
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

SOURCES = Path(__file__).parent
BUILDS = SOURCES.parents[1] / "build" / "test-drivers"

# What TEST_DRIVER_FAULT may say, for the devices that are created from then on.
FAULTS = (
    "a submit hangs",
    "a submit crashes",
    "the device is lost",
    "work never ends",
    "commands do not run",
    "waits are ignored",
    "one queue blocks all",
)


class MissingDriverError(Exception):
    """The message names what this machine lacks."""


def manifest(name):
    """The path for VK_DRIVER_FILES. `queues` is on lavapipe, and `mock` has the same queues."""
    if name == "swiftshader":
        return _from_chromium("vk_swiftshader_icd.json")
    return _library(name).with_suffix(".json")


class DriverGate:
    """Keeps all later submits of a VkQueue from starting until `open`, as a busy GPU would.

    With `binds`, it keeps the queue's later sparse binds from starting, and not its submits.
    There is no semaphore, so neither the library nor the validation layer knows of it.
    """

    def __init__(self, queue, driver="queues", *, binds=False):
        self._controls, self._queue, self._binds = _controls(driver), _address(queue), binds
        self._position = self._controls.gate_queue(self._queue, binds)

    def open(self):
        """A second call does nothing, so it may come after the device has gone."""
        if position := self._position:
            self._controls.release_hold(self._queue, self._binds, position)
            self._position = None


def slow(queue, seconds, seed=0):
    """Start each batch of a VkQueue late, by a random time of up to `seconds`."""
    _controls("queues").slow_queue(_address(queue), round(seconds * 1e6), seed)


def has_idle_wait(queue, seconds, driver="queues"):
    """True as soon as a thread is blocked in vkQueueWaitIdle or vkDeviceWaitIdle on this VkQueue.

    False if none is within `seconds`, a whole number.
    """
    return _controls(driver).has_idle_wait(_address(queue), seconds)


def _address(queue):
    import vulkan  # Not at the top, since `./dev` asks for a manifest before there is a loader.

    return int(vulkan.ffi.cast("uintptr_t", queue))


@functools.cache
def _controls(name):
    library = ctypes.CDLL(str(_library(name)))
    library.gate_queue.argtypes = [ctypes.c_void_p, ctypes.c_bool]
    library.gate_queue.restype = ctypes.c_uint64
    library.release_hold.argtypes = [ctypes.c_void_p, ctypes.c_bool, ctypes.c_uint64]
    library.slow_queue.argtypes = [ctypes.c_void_p, ctypes.c_uint32, ctypes.c_uint]
    library.has_idle_wait.argtypes = [ctypes.c_void_p, ctypes.c_uint32]
    library.has_idle_wait.restype = ctypes.c_bool
    return library


def _from_chromium(file_name):
    path = Path(os.environ.get("RECLAIM_CHROMIUM_DRIVERS", "/usr/lib/chromium"), file_name)
    if not path.exists():
        raise MissingDriverError(f"needs {file_name}, from the package chromium-common")
    return path


def _lavapipe():
    """Its library, as dlopen takes it."""
    installed = sorted(Path("/usr/share/vulkan/icd.d").glob("lvp_icd*.json"))
    named = os.environ.get("RECLAIM_LAVAPIPE_MANIFEST")
    if not (named or installed):
        raise MissingDriverError("needs lavapipe")
    path = Path(named or installed[-1])
    library = json.loads(path.read_text())["ICD"]["library_path"]
    return str(path.parent / library) if "/" in library else library


@functools.cache
def _library(name):
    below = {"queues": _lavapipe, "mock": lambda: _from_chromium("libVkICD_mock_icd.so")}[name]()
    macros = [f'-DDRIVER_BELOW="{below}"', f"-DSYNC_ON_HOST={int(name == 'mock')}"]
    contents = [path.read_bytes() for path in sorted(SOURCES.glob("*.[ch]"))]
    digest = hashlib.sha256(repr([macros, contents]).encode()).hexdigest()[:12]
    library = BUILDS / f"{name}-{digest}.so"
    if not library.with_suffix(".json").exists():
        _build(library, macros)
    return library


def _build(library, macros):
    """Each file appears whole, and the manifest last, since several processes may build at once."""
    BUILDS.mkdir(parents=True, exist_ok=True)
    compiler = shlex.split(os.environ.get("CC", "cc"))
    options = ["-O1", "-g", "-Wall", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden"]
    options.append("-Wl,-z,nodelete")  # The loader unloads a driver with its last instance.
    with tempfile.TemporaryDirectory(dir=BUILDS) as folder:
        built, described = Path(folder, "library"), Path(folder, "manifest")
        command = [*compiler, *options, *macros, *SOURCES.glob("*.c"), "-o", built, "-ldl"]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode and "vulkan_core.h" in done.stderr:
            raise MissingDriverError("needs Vulkan's headers, from the package libvulkan-dev")
        if done.returncode:
            raise RuntimeError(f"the test driver did not compile:\n{done.stderr}")
        driver = {"library_path": str(library), "api_version": "1.4.0"}
        described.write_text(json.dumps({"file_format_version": "1.0.1", "ICD": driver}))
        built.replace(library)
        described.replace(library.with_suffix(".json"))
