"""Checks the boundary of `reclaim/_core/engine`, which keeps Python from running under its lock.

The engine must compile alone and have only `nogil` functions. No other file may take the lock.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

CORE = Path(__file__).parents[1] / "reclaim/_core"
_FUNCTION = re.compile(r"(?m)^cp?def [^=\n:(]*\((?:[^()]|\([^()]*\))*\)([^:\n]*):$")
_PYTHON = re.compile(r"(?m)^ *(def |class |cdef class |import |from \S+ import |with gil)")
_LOCKING = re.compile(r"\b(un|yield_)?lock\(\)")


def faults(core):
    for path in sorted([*core.rglob("*.pyx"), *core.rglob("*.pxi")]):
        code = re.sub(r'(?s)""".*?"""|#[^\n]*', "", path.read_text())
        if path.parent.name != "engine":
            if _LOCKING.search(code):
                yield f"{path}: only the engine may take the lock"
            continue
        if found := _PYTHON.search(code):
            yield f"{path}: `{found[1].strip()}` has no place in the engine"
        for function in _FUNCTION.finditer(code):
            if "noexcept nogil" not in function[1]:
                yield f"{path}: not `noexcept nogil`: {function[0].splitlines()[0]}"
    with tempfile.TemporaryDirectory() as folder:
        alone = Path(folder, "alone.pyx")
        alone.write_text('include "engine/engine.pxi"\n')
        command = [sys.executable, "-m", "cython", "-3", "-I", str(core), str(alone)]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            yield f"the engine does not compile alone:\n{result.stderr}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(CORE)) or None)
