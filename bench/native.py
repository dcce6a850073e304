"""Compiles and loads native.c, and runs its two threads.

That file has the C baselines and the shim: a wrapper around one of the driver's destroy commands,
which takes a timestamp before and after the real call.
"""

import contextlib
import functools
import os
import shlex
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cffi

from bench.results import BenchError

_SOURCE = Path(__file__).with_name("native.c")

ffi: Any = cffi.FFI()
ffi.cdef(_SOURCE.with_suffix(".h").read_text())


@functools.cache
def library() -> Any:
    compiler = shlex.split(os.environ.get("CC", "")) or ["cc"]
    with tempfile.TemporaryDirectory() as folder:
        built = os.path.join(folder, "native.so")
        command = [*compiler, "-O2", "-shared", "-fPIC", str(_SOURCE), "-o", built]
        try:
            done = subprocess.run(command, capture_output=True, text=True)
        except OSError as error:
            raise BenchError(
                f"the C compiler {compiler[0]} cannot be run ({error.strerror}); "
                "install one (on Debian: apt install gcc), or name it in CC"
            ) from None
        if done.returncode:
            raise BenchError(f"{compiler[0]} failed on {_SOURCE.name}: {done.stderr.strip()}")
        return ffi.dlopen(built)


@contextlib.contextmanager
def native_thread(loop: Callable[[int], None]) -> Iterator[Callable[..., None]]:
    """Run a C loop, which never takes the GIL. Yields a function that sends it an Order."""
    orders, inlet = os.pipe()
    thread = threading.Thread(target=loop, args=(orders,), daemon=True)
    thread.start()

    def send(**fields: object) -> None:
        os.write(inlet, ffi.buffer(ffi.new("Order *", fields)))

    try:
        yield send
    finally:
        os.close(inlet)
        thread.join()
        os.close(orders)
