"""Whole programs, each in a new process, run plainly and under `reclaim run`."""

import importlib.metadata
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import names
from bench.results import BenchError, Section
from bench.rig import Rig, clock

_OUTSIDE = Path(__file__).with_name("programs") / "outside.py"
_ONLY_IMPORT = _OUTSIDE.with_name("only_import.py")
_WAYS = {"plain": ["python"], "run": ["python", "-m", "reclaim", "run"]}


async def start_up(rig: Rig) -> Section:
    section = Section()
    with tempfile.TemporaryDirectory() as folder:
        # The warm-up round fills this cache, for both alike.
        variables = {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        for keep_sample, way in rig.interleave(3 * rig.settings.rounds, _WAYS):
            start = clock()
            _run(way, _ONLY_IMPORT, **variables)
            if keep_sample:
                section.add(names.ONLY_IMPORT, **{way: clock() - start})
    return section


async def outside(rig: Rig) -> Section:
    section, working = Section(), []
    for library in names.OUTSIDE_LIBRARIES:
        try:
            version = importlib.metadata.version(library)
            _time_operations(rig, library, "plain", 1)
        except importlib.metadata.PackageNotFoundError:
            section.notes.append(f"Not measured: {library} is not installed.")
        except BenchError as error:  # Only a failure that reclaim has caused ends the run.
            section.notes.append(f"Not measured: {library}: {error}")
        else:
            section.notes.append(f"{library} {version}, on {rig.gpu.name}.")
            working.append(library)
    section.rows = {
        names.with_arrays(library, arrays): {} for library in working for arrays in names.ARRAYS
    }
    turns = itertools.product(working, _WAYS)
    for keep_sample, (library, way) in rig.interleave(rig.settings.long_rounds, turns):
        count = rig.settings.auto_calls if keep_sample else 1
        for arrays, seconds in _time_operations(rig, library, way, count).items():
            if keep_sample:
                section.add(names.with_arrays(library, arrays), **{way: seconds})
    return section


def _time_operations(rig: Rig, library: str, way: str, count: int) -> dict[str, float]:
    output = _run(way, _OUTSIDE, library, f"--count={count}", f"--device={rig.gpu.name}")
    seconds: dict[str, float] = json.loads(output.splitlines()[-1])
    return seconds


def _run(way: str, script: Path, *arguments: str, **variables: str) -> str:
    done = subprocess.run(
        [sys.executable, *_WAYS[way][1:], script, *arguments],
        stdin=subprocess.DEVNULL,  # At a terminal, vulpy would offer to install its compiler.
        capture_output=True,
        text=True,
        env=os.environ | variables,
        check=False,
    )
    if done.returncode:
        command = " ".join([*_WAYS[way], script.name, *arguments[:1]])
        lines = done.stderr.splitlines()
        cause = " ".join(line for line in lines if not line.startswith((" ", "Traceback")))
        raise BenchError(f"`{command}` ended with status {done.returncode}: {cause}")
    return done.stdout
