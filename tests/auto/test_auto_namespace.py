"""`reclaim.auto` offers what `vulkan` does, and finds handles where the registry says they are."""

import contextlib
import inspect

import pytest
import vulkan

from reclaim import Kind, auto
from reclaim.auto import _scan
from reclaim.auto._binding import Command


def star(module):
    names = {}
    exec(f"from {module} import *", names)
    return set(names)


def test_a_star_import_gives_exactly_the_bindings_names():
    assert star("reclaim.auto") == star("vulkan")
    assert auto.__version__ == vulkan.__version__


def test_all_but_the_wrapped_commands_are_the_bindings_own_objects():
    wrapped = {name for name in auto.__all__ if getattr(auto, name) is not getattr(vulkan, name)}
    assert all(name.startswith("vk") for name in wrapped)
    assert not wrapped & {"vkCmdDraw", "vkCmdDispatch", "vkMapMemory", "vkResetFences"}
    assert {name for name in auto.__all__ if name.startswith(("vkCreate", "vkDestroy"))} <= wrapped
    for name in wrapped:
        assert inspect.signature(getattr(auto, name)) == inspect.signature(getattr(vulkan, name))


def test_importing_patches_nothing_and_starts_no_thread(python):
    source = """
import sys, threading, vulkan
before = dict(vars(vulkan)), dict(vars(vulkan._vulkan))
import reclaim.auto
assert sys.modules["vulkan"] is vulkan and threading.active_count() == 1
for old, module in zip(before, (vulkan, vulkan._vulkan)):
    assert old.keys() == vars(module).keys()
    assert all(value is old[key] for key, value in vars(module).items())
"""
    result = python("-c", source)
    assert (result.returncode, result.stderr) == (0, "")


def commands(functions):
    for name, function in functions:
        with contextlib.suppress(vulkan.ffi.error):  # Of another platform.
            yield Command(name, function)


def extension_functions():
    return commands((name, make(None)) for name, make in vulkan._vulkan._device_ext_funcs.items())


def test_every_extension_command_that_creates_or_destroys_a_kind_is_wrapped():
    destroys = {name for kind in Kind for name in kind.commands}
    seen = 0
    for command in extension_functions():
        wrapper = auto._wrap(command.name, command.function)
        if command.name in destroys or command.name.startswith("vkCreate"):
            assert wrapper is not command.function, command.name
            seen += 1
    assert seen > 30


def test_the_array_lengths_that_the_scan_infers_are_the_registrys():
    registry = pytest.importorskip("vulkan_object").get_vulkan_object()
    core = commands(item for item in vars(vulkan).items() if item[0].startswith("vk"))
    pending, checked, wrong = [], set(), []

    def check(owner, steps, members):
        lengths = {member.name: member.length for member in members}
        for step in steps:
            if step.kind is None:
                pending.append(step.ctype.item if step.pointer else step.ctype)
            if step.pointer and step.name in lengths and lengths[step.name] != step.length:
                wrong.append((owner, step.name))

    for command in [*core, *extension_functions()]:
        if command.name in registry.commands and command.name.startswith(
            ("vkCmd", "vkCreate", "vkBind", "vkQueue", "vkAcquireNext")
        ):
            steps = _scan.ArgumentScanner(command).steps
            check(command.name, steps, registry.commands[command.name].params)
    for structure_type, name in _scan._struct_names().items():
        extends = name in registry.structs and registry.structs[name].extends
        if extends and (ctype := _scan._chained_type(structure_type)):
            pending.append(ctype.item)
    while pending:
        ctype = pending.pop()
        name = ctype.cname.removeprefix("struct ")
        if name not in checked and name in registry.structs and name != "VkWriteDescriptorSet":
            checked.add(name)
            check(name, _scan.struct_steps(ctype), registry.structs[name].members)
    assert len(checked) > 300
    assert wrong == []
