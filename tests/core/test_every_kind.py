"""Each kind is made by its real command, waits for held work, and is destroyed once.

The figures in docs/drivers.md are compared with what these tests did.
"""

import os
import re
from pathlib import Path

import pytest
import vulkan as vk
from kind_makers import MockMaker, ValidMaker

from reclaim import CountingAllocator, Kind
from reclaim._kinds import KINDS_BY_TYPE_NAME
from reclaim.cli import _devices
from reclaim.testing._instance import VALIDATION_LAYER, api_version

from rig import words_of
from support import address, preferred_device, take_messages

MANUAL = Path(__file__).parents[2] / "docs/drivers.md"
CORE_KINDS = {kind for kind in Kind if kind.extension is None}
DESTROY_COMMANDS = {kind.commands[0] for kind in Kind}
REAL, ONLY_MOCK, NEVER = "On a real driver", "Only on the mock driver", "Never"


def claim(heading):
    """The count in a row of the manual's section on kinds, and the kinds that the row names."""
    section = MANUAL.read_text("utf-8").partition("## Kinds\n")[2].partition("\n## ")[0]
    [(count, rest)] = re.findall(rf"(?m)^\| {heading}[^|]*\| (\d+) \|(.*)", section)
    named = {KINDS_BY_TYPE_NAME[name] for name in re.findall(r"`(Vk\w+)`", rest)}
    return int(count), named | (CORE_KINDS if "those of Vulkan 1.0" in rest else set())


def offered_extensions(gpu):
    offered = vk.vkEnumerateDeviceExtensionProperties(gpu.physical_device, None)
    return {extension.extensionName for extension in offered}


def sweep(maker, kinds):
    """Returns the kinds that were seen to wait, and then to be destroyed as they should be."""
    rig = maker.rig
    allocators = {kind: None if kind.pool else CountingAllocator() for kind in sorted(kinds)}
    made = [each for kind in allocators for each in maker.make(kind, allocators[kind])]
    values = [address(each.handle) for each in made]

    def destroys():
        """For each object, the command and the allocator of every call that was given it."""
        calls = [call for call in rig.spy.calls if call.command in DESTROY_COMMANDS]
        return [
            [(call.command, call.allocator) for call in calls if value in call.handles]
            for value in values
        ]

    gate = rig.gate_queue()
    held = rig.queue().submit([])
    for each in made:
        each.retire(held, force=each.kind is Kind.SWAPCHAIN_KHR)  # It has no present fence.
    rig.settle()
    assert not any(destroys())

    rig.finish_work(gate)
    words = {kind: allocator and words_of(allocator) for kind, allocator in allocators.items()}
    expected = [[(each.kind.commands[0], words[each.kind])] for each in made]
    assert destroys() == expected
    rig.finish()
    assert destroys() == expected
    with_blocks_left = {kind for kind, each in allocators.items() if each and each.blocks}
    if rig.gpu.name.startswith("SwiftShader"):  # It keeps one block after a direct destroy too.
        with_blocks_left.discard(Kind.DESCRIPTOR_UPDATE_TEMPLATE)
    assert not with_blocks_left
    return {each.kind for each in made}


def test_every_kind_of_the_real_driver(make_gpu, make_rig, background):
    on_request = Kind.ACCELERATION_STRUCTURE_KHR, Kind.DEFERRED_OPERATION_KHR
    offered = offered_extensions(make_gpu(validation=False))
    extensions = offered.intersection(kind.extension for kind in on_request)
    gpu = make_gpu(presentation=True, extensions=extensions)
    kinds = {kind for kind in ValidMaker.kinds() if not gpu.missing(kind)}
    destroyed = sweep(ValidMaker(make_rig(gpu, background=background)), kinds)

    assert destroyed >= CORE_KINDS
    if gpu.name.startswith("SwiftShader"):
        assert len(destroyed) >= claim("SwiftShader")[0]
    elif os.environ.get("RECLAIM_REQUIRE_ALL_KINDS") == "1":  # The lavapipe that the manual names.
        assert (len(destroyed), destroyed) == (claim("lavapipe")[0], claim(REAL)[1])
        [device] = _devices.devices(preferred_device())
        assert {kind.type_name for kind in destroyed} == set(device.supported_kinds)


class TestOnTheMockDriver:
    @pytest.fixture
    def gpu(self, make_multi_queue_gpu, monkeypatch):
        """With the extensions of all kinds that it offers, and the layer's object tracker."""
        offered = offered_extensions(make_multi_queue_gpu("mock", validation=False))
        layers = {each.layerName: each for each in vk.vkEnumerateInstanceLayerProperties()}
        # These checks would refuse zeroed create infos, and kinds whose features are off.
        if api_version(layers[VALIDATION_LAYER].specVersion) >= (1, 4):
            monkeypatch.setenv("VK_LAYER_VALIDATE_CORE", "0")
            monkeypatch.setenv("VK_LAYER_STATELESS_PARAM", "0")
        else:
            parts = "CORE_CHECKS", "API_PARAMETERS"
            names = [f"VK_VALIDATION_FEATURE_DISABLE_{part}_EXT" for part in parts]
            monkeypatch.setenv("VK_LAYER_DISABLES", os.pathsep.join(names))
        extensions = offered.intersection(kind.extension for kind in MockMaker.kinds())
        gpu = make_multi_queue_gpu("mock", presentation=True, extensions=extensions)
        # The layer warns of each extension that is newer than it, in words that vary by version.
        take_messages(gpu, "CreateDevice-extension-not-found")
        take_messages(gpu, "is not supported by this layer")
        return gpu

    def test_every_kind(self, gpu, make_rig, background):
        # Not by `missing`: the mock makes objects whose features it reports as off.
        kinds = {kind for kind in MockMaker.kinds() if kind.extension in {None, *gpu.extensions}}
        kinds.discard(Kind.VALIDATION_CACHE_EXT)  # It is the layer's, and part of its core checks.
        destroyed = sweep(MockMaker(make_rig(background=background)), kinds)

        assert destroyed >= claim(ONLY_MOCK)[1]
        assert len(destroyed) == claim("Khronos' mock driver")[0]

    def test_the_object_tracker_would_report_a_leak(self, gpu):
        create = vk.vkGetDeviceProcAddr(gpu.device, "vkCreateVideoSessionKHR")
        leaked = create(gpu.device, vk.VkVideoSessionCreateInfoKHR(), None)
        gpu.close()
        [message] = take_messages(gpu, "VUID-vkDestroyDevice-device")
        assert f"VkVideoSessionKHR {address(leaked):#x}" in message


def test_the_manual_puts_each_kind_in_one_row_and_counts_them():
    rows = [claim(heading) for heading in (REAL, ONLY_MOCK, NEVER)]
    assert [count for count, _ in rows] == [len(kinds) for _, kinds in rows]
    assert sorted(kind for _, kinds in rows for kind in kinds) == sorted(Kind)
    assert claim(REAL)[1] == ValidMaker.kinds()
    assert claim(NEVER)[1] == set(Kind) - MockMaker.kinds()
