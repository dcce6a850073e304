"""The source keeps the shape that docs/architecture.md gives it."""

import graphlib
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import reclaim
import reclaim.frames
import reclaim.testing
from tools import check_engine

PACKAGE = Path(reclaim.__file__).parent
_IMPORT = re.compile(r"(?m)^ *from (reclaim[\w.]*) import (\([^)]*\)|.*)|^ *import (reclaim[\w.]*)")


def imports():
    """What each module imports, counting stubs, function bodies and `if TYPE_CHECKING`."""
    paths = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".pyi", ".pyx")]
    names = {
        path: ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        )
        for path in paths
    }
    graph = {name: set() for name in names.values()}
    for path, name in names.items():
        for source, members, plain in _IMPORT.findall(path.read_text()):
            for member in re.findall(r"(?<!as )\b\w+", members.partition("#")[0]) or [""]:
                submodule = f"{source}.{member}"
                graph[name].add(plain or (submodule if submodule in graph else source))
    return graph


def test_no_import_runs_in_a_circle():
    graph = imports()
    graph["reclaim"].discard("reclaim")  # `from reclaim import _startup as _startup`.
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 70


def test_only_the_cores_package_names_its_compiled_modules():
    compiled = {f"reclaim._core.{path.stem}" for path in (PACKAGE / "_core").glob("*.pyx")}
    importers = {name for name, used in imports().items() if used & compiled}
    assert importers <= {"reclaim._core", *compiled}


def test_auto_calls_no_destroy_of_an_object_itself():
    calls = {
        name
        for path in (PACKAGE / "auto").rglob("*.py")
        for name in re.findall(r"\.(vk(?:Destroy|Free)\w+)\(", path.read_text())
    }
    assert calls == {"vkDestroyDevice", "vkFreeMemory"}  # The latter only frees its own trial.


@pytest.mark.parametrize("module", [reclaim, reclaim.frames, reclaim.testing])
def test_public_classes_and_functions_go_by_their_public_names(module):
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            assert (value.__module__, value.__qualname__) == (module.__name__, name)
            assert pickle.loads(pickle.dumps(value)) is value


@pytest.mark.parametrize(
    ("path", "addition", "fault"),
    [
        ("bind/retire.pxi", "cdef void f():\n    lock()", "only the engine may take the lock"),
        (
            "engine/holds.pxi",
            "cdef void f(\n    int a\n) noexcept:\n    pass",
            "not `noexcept nogil`",
        ),
        ("engine/holds.pxi", "cdef void f() noexcept nogil:\n    label(0)", "not compile alone"),
    ],
)
def test_the_lint_check_finds_a_breach_of_the_engines_boundary(tmp_path, path, addition, fault):
    core = shutil.copytree(
        PACKAGE / "_core", tmp_path / "core", ignore=shutil.ignore_patterns("*.so")
    )
    with (core / path).open("a") as file:
        file.write(f"\n\n{addition}\n")
    assert fault in next(check_engine.faults(core))


def test_a_clone_without_a_built_core_says_in_one_line_why_it_cannot_run(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "reclaim", ignore=shutil.ignore_patterns("*.so", "*.pyd"))
    command = [sys.executable, "-m", "reclaim", "doctor"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, "no core built" in line, "python -P" in line) == (1, True, True)
