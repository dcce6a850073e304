"""`reclaim.auto` offers what `vulkan` does, from beneath a copy of its functions."""

import contextlib
import inspect
import pickle
import types

import pytest
import vulkan

from reclaim import Kind, auto
from reclaim.auto._intercept import binding, hooks

from support import address


def star(module):
    names = {}
    exec(f"from {module} import *", names)
    return set(names)


def test_a_star_import_gives_exactly_the_bindings_names():
    assert star("reclaim.auto") == star("vulkan")
    assert auto.__version__ == vulkan.__version__


def test_commands_run_the_bindings_own_code_and_the_rest_are_its_own_objects():
    copied = {name for name in auto.__all__ if getattr(auto, name) is not getattr(vulkan, name)}
    assert copied == {"lib", *(name for name in auto.__all__ if name.startswith("vk"))}
    for name in copied - {"lib"}:
        assert getattr(auto, name).__code__ is getattr(vulkan, name).__code__
        assert inspect.signature(getattr(auto, name)) == inspect.signature(getattr(vulkan, name))
    assert pickle.loads(pickle.dumps(auto.vkCreateBuffer)) is auto.vkCreateBuffer


def test_lib_has_the_bindings_names_and_its_functions_cast_to_the_drivers_addresses():
    assert auto._vulkan.lib is auto.lib
    assert dir(auto.lib) == dir(vulkan.lib)
    assert auto.lib.VK_SUCCESS == 0
    assert auto.lib.vkMapMemory is vulkan.lib.vkMapMemory
    for name in "vkGetInstanceProcAddr", "vkCreateBuffer":
        cast = auto.ffi.cast("void *", getattr(auto.lib, name))
        assert address(cast) == address(getattr(vulkan.lib, name))
    assert not hasattr(auto.lib, "vkNoSuchCommand")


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


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda names: names.pop("_auto_handle"), "it has no _auto_handle"),
        (lambda names: names.update(vkCmdDraw=lambda: None), "vkCmdDraw does not use _callApi"),
    ],
)
def test_a_binding_of_another_shape_is_refused(change, cause):
    other = types.SimpleNamespace(**vars(vulkan._vulkan))
    change(vars(other))
    with pytest.raises(ImportError, match=f"vulkan 9.9: .*{cause}; install vulkan=="):
        binding.check_shape(other, "9.9")


def test_every_device_command_that_creates_or_destroys_has_a_handler():
    core = [name for name in vars(vulkan) if name.startswith("vk")]
    destroys, seen = {name for kind in Kind for name in kind.commands}, 0
    for name in *core, *vulkan._vulkan._device_ext_funcs:
        with contextlib.suppress(vulkan.ffi.error):  # Of another platform.
            hook = hooks._hook(name, vulkan.ffi.cast("PFN_" + name, 0))
            if name in destroys or name.startswith(("vkCreate", "vkAllocate", "vkCmdDraw")):
                assert hook.handler is not None, name
                seen += 1
    assert seen > 100
