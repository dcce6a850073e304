"""Public names are for ever: interface.txt lists them, and may only grow."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import reclaim
import reclaim.auto
import reclaim.frames
import reclaim.testing
import reclaim.testing.fixtures

ROOT = Path(__file__).parent.parent
COMPILED_MODULES = (
    "reclaim._core.native",
    "reclaim._core.allocator",
    "reclaim.auto._native.compiled",
)


def signature(function):
    try:
        found = inspect.signature(function)
    except (TypeError, ValueError):
        return ""
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    if any(parameter.name == "self" for parameter in parameters[:1]):
        del parameters[0]
    if any(parameter.name.startswith("_") for parameter in parameters):
        return ""
    return str(inspect.Signature(parameters))


def members(owner):
    if issubclass(owner, BaseException):
        return [name for name in vars(owner) if not name.startswith("_")]
    if owner is reclaim.Kind:
        return [
            *owner.__members__,
            *inspect.get_annotations(owner),
            "commands",
            "pool",
            "used_by_gpu",
        ]
    names = {*dir(owner), *inspect.get_annotations(owner)}
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    # Other classes are made by the library, so their arguments are no promise.
    made_by_users = {"Reclaimer", "Config", "Recycler", "Frames", "Swapchain"}
    made_by_users |= {"HeadlessDevice", "CallSpy"}
    for module in (reclaim, reclaim.frames, reclaim.testing, reclaim.auto):
        for name in ("configure", "reclaimer_of") if module is reclaim.auto else module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = isinstance(value, type)
            yield path + (signature(value) if name in made_by_users or not is_class else "")
            for member in members(value) if is_class else ():
                yield f"{path}.{member}{signature(getattr(value, member, None))}"
    yield "reclaim.__version__"
    for name, value in vars(reclaim.testing.fixtures).items():
        if "fixture" in type(value).__name__.lower():
            yield f"reclaim.testing.fixtures.{name}"


def still_holds(promised, present):
    """Whether every call that the promised line allowed means the same today."""
    if promised == present or "(" not in promised or "(" not in present:
        return promised == present
    old, new = (
        inspect.signature(eval(f"lambda {line.partition('(')[2][:-1]}: 0")).parameters
        for line in (promised, present)
    )
    positional = [name for name, p in old.items() if p.kind is not p.KEYWORD_ONLY]
    return (
        list(new)[: len(positional)] == positional
        and all(name in new and new[name].kind is p.kind for name, p in old.items())
        and all(p.default in (p.empty, new[name].default) for name, p in old.items())
        and all(name in old or p.default is not p.empty for name, p in new.items())
    )


def test_the_public_interface_is_the_promised_one():
    promised, present = (ROOT / "tests/interface.txt").read_text().splitlines(), list(interface())
    assert [line for line in present if line not in promised] == []
    by_name = {line.partition("(")[0]: line for line in present}
    for line in promised:
        assert still_holds(line, by_name.get(line.partition("(")[0], "")), line


@pytest.mark.parametrize(
    ("present", "holds"),
    [
        ("f(a, b=1, c=2, *, d=3, e=4)", True),
        ("f(a=0, b=1, *, d=3)", True),
        ("f(a, b=2, *, d=3)", False),
        ("f(a, c=0, b=1, *, d=3)", False),
        ("f(a, b=1, *, d=3, e)", False),
        ("f(a, b=1)", False),
        ("", False),
    ],
)
def test_a_signature_may_only_widen(present, holds):
    assert still_holds("f(a, b=1, *, d=3)", present) == holds


def test_the_version_is_the_latest_release_in_the_changelog():
    releases = re.findall(r"(?m)^## (\d\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"))
    assert reclaim.__version__ == releases[0]


@pytest.mark.parametrize("module", [reclaim, reclaim.frames, reclaim.testing])
def test_every_public_class_has_a_repr_of_its_own(module):
    classes = [value for name in module.__all__ if isinstance(value := getattr(module, name), type)]
    assert [each for each in classes if each.__repr__ is object.__repr__] == []


def test_a_repr_gives_the_state(gpu, reclaimer, spy):
    gate, recording = gpu.gate(), reclaimer.recording()
    frames, recycler = reclaim.frames.Frames(reclaimer), reclaim.Recycler(reclaimer)
    recycler.release("key", reclaimer.track(gpu.create_buffer(), size=8), reclaim.NOW)
    objects = gate, recording, frames, recycler, reclaimer, spy, gpu
    before = list(map(repr, objects))
    assert before[3] == "<Recycler: 1 objects, 8 bytes>"
    assert before[4].endswith(", open: 1 live, 0 pending>")
    recording.end(reclaim.NOW)
    for each in (recycler, frames, reclaimer, gpu):
        each.close()
    assert not set(before) & set(map(repr, objects))


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    names = {line.partition("(")[0].rpartition(".")[2] for line in interface()}
    assert names - words - set(reclaim.Kind.__members__) == set()


def test_importing_needs_no_loader_or_event_loop_and_starts_no_thread():
    program = (
        "import os, sys, reclaim\n"
        "import reclaim.frames\n"
        "assert not {'vulkan', 'trio', 'asyncio', 'structlog'} & set(sys.modules)\n"
        "if sys.platform == 'win32':\n"
        "    from tests import win32\n"
        "    assert not win32.is_loaded('vulkan-1.dll') and win32.thread_count() == 1\n"
        "else:\n"
        "    assert 'libvulkan' not in open('/proc/self/maps').read()\n"
        "    assert len(os.listdir('/proc/self/task')) == 1\n"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True, timeout=60)


def test_the_stubs_match_their_compiled_modules():
    """This is a test and no lint step, because importing `reclaim.auto` needs a Vulkan loader."""
    pytest.importorskip("mypy", reason="stubtest comes with mypy, which only the dev extra has")
    options = [
        "--mypy-config-file=pyproject.toml",
        "--allowlist=tests/stubtest_allowlist.txt",
        "--ignore-unused-allowlist",
        "--ignore-missing-stub",  # A stub leaves out what only compiled code uses.
        "--ignore-disjoint-bases",  # No class derives from two compiled classes.
    ]
    command = [sys.executable, "-m", "mypy.stubtest", *options, *COMPILED_MODULES]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=110)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", COMPILED_MODULES)
def test_the_attributes_in_a_stubs_classes_exist(name):
    """stubtest skips these, since an ordinary class does not show its instances' attributes."""
    module = importlib.import_module(name)
    stub = ast.parse((ROOT / f"{name.replace('.', '/')}.pyi").read_text())
    missing = [
        f"{node.name}.{member.target.id}"
        for node in stub.body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
        for member in node.body
        if isinstance(member, ast.AnnAssign)
        and not hasattr(getattr(module, node.name), member.target.id)
    ]
    assert missing == []
