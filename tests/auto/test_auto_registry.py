"""The table of where handles are is Khronos' registry's, and fits the binding's structs."""

import pathlib
import re
import tomllib

import vulkan

from reclaim.auto._intercept import commands, registry
from reclaim.auto._intercept.registry import FOLLOWED_IF, TABLE, struct_type
from tools import registry_table

# Ignored pointers that no rule of the table follows, and why none is needed.
READ_BY_HAND = {
    ("VkCommandBufferBeginInfo", "pInheritanceInfo"),  # By the command buffer's level.
    ("VkWriteDescriptorSet", "pImageInfo"),  # These three by the descriptor type.
    ("VkWriteDescriptorSet", "pBufferInfo"),
    ("VkWriteDescriptorSet", "pTexelBufferView"),
    ("vkFreeCommandBuffers", 3),  # These two by the free itself.
    ("vkFreeDescriptorSets", 3),
}
LEAD_ONLY_TO_SHADER_MODULES = {("VkGraphicsPipelineCreateInfo", "pStages")}


def test_the_table_is_what_the_registry_gives():
    assert registry_table.TABLE.read_text() == registry_table.text()


def test_every_pointer_that_vulkan_may_ignore_has_a_rule():
    conditional = {
        (name, member["at"])
        for section, members in (("commands", "inputs"), ("structs", "members"))
        for name, entry in TABLE[section].items()
        for member in entry[members]
        if member.get("conditional") and member.get("pointers")
    }
    assert conditional == {*FOLLOWED_IF, *READ_BY_HAND, *LEAD_ONLY_TO_SHADER_MODULES}
    assert registry.struct_steps("VkPipelineShaderStageCreateInfo", with_chain=False) == ()


def test_every_member_is_in_the_binding_and_every_length_is_a_uint32():
    checked = 0
    for name, entry in TABLE["structs"].items():
        if ctype := struct_type(name):
            fields = {field: about.type for field, about in ctype.fields}
            registry.struct_steps(name)
            for member in entry["members"]:
                assert member["at"] in fields
                if "length" in member:
                    assert fields[member["length"]].cname == "uint32_t"
                checked += 1
    assert checked > 200


def test_every_command_of_the_binding_has_its_parameters_where_the_table_says():
    checked = 0
    for name, entry in TABLE["commands"].items():
        if hasattr(vulkan, name) or name in vulkan._vulkan._device_ext_funcs:
            try:
                types = vulkan.ffi.typeof("PFN_" + name).args
            except vulkan.ffi.error:  # Of another platform.
                continue
            assert isinstance(registry.Command(name).steps, tuple)
            for member in entry["inputs"]:
                ctype = types[member["at"]]
                for _ in range(member.get("pointers", 0)):
                    ctype = ctype.item
                known = member["type"] in TABLE["structs"] and struct_type(member["type"])
                assert ctype is (known or vulkan.ffi.typeof(member["type"])), name
                if "length" in member:
                    assert types[member["length"]].cname == "uint32_t"
                checked += 1
    assert checked > 400


def test_every_constant_taken_from_the_binding_is_there_with_the_registrys_value():
    source = registry_table.Registry()
    flags = (flag for mask in source.source.bitmasks.values() for flag in mask.flags)
    values = source.values | {flag.name: flag.value for flag in flags}
    folder = pathlib.Path(registry.__file__).parents[1]
    names = {
        n for path in folder.rglob("*.py") for n in re.findall(r"vk\.(VK_\w+)", path.read_text())
    }
    assert len(names) > 20
    for name in names:
        assert getattr(vulkan, name) == values[name], name


def commands_of_the_binding():
    names = {name.removeprefix("_wrap_") for name in [*vars(vulkan._vulkan), *dir(vulkan.lib)]}
    return [registry.command_named(name) for name in sorted(names) if name.startswith("vk")]


def test_every_command_that_takes_an_object_is_handled_or_listed_as_needing_nothing():
    source = registry_table.Registry()

    def needs_a_row(command):
        entry = source.source.commands.get(command.name)  # None for Vulkan SC's and Android's.
        if entry is None or not entry.device:
            return False
        types = map(source.type_of, entry.params[1:])
        return command.name.startswith("vkQueue") or bool(source.with_handles & set(types))

    needing = [each for each in commands_of_the_binding() if needs_a_row(each)]
    assert len(needing) > 300
    assert [each.name for each in needing if commands.known_row(each) is None] == []
    assert commands.known_row(registry.command_named("vkNewerThanAll")) is None


def test_the_table_names_real_commands_and_no_unlisted_one_goes_ahead_of_a_deferred_wait():
    every = commands_of_the_binding()
    assert commands.TABLE.keys() - {each.plain_name for each in every} == set()
    free = {each.plain_name for each in every if commands.row_of(each).if_skipping is None}
    ordinary = "vkCmd", "vkCreate", "vkAllocate", "vkEnumerate", "vkGetPhysicalDevice"
    assert {name for name in free if not name.startswith(ordinary)} <= commands.TABLE.keys()
    assert not free & {"vkGetQueryPoolResults", "vkCreateSwapchain", "vkCopyImageToMemory"}
    assert commands.row_of(registry.command_named("vkNewerThanAll")).if_skipping is not None


def test_the_required_binding_is_the_one_that_is_tested():
    project = tomllib.loads((pathlib.Path(__file__).parents[2] / "pyproject.toml").read_text())
    (requirement,) = [each for each in project["project"]["dependencies"] if "vulkan" in each]
    major, minor, patch, _ = vulkan.__version__.split(".")
    assert f"<{major}.{minor}.{int(patch) + 1}" in requirement
