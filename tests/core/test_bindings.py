"""Handles, devices and allocators from bindings other than `vulkan`."""

import ctypes
import importlib.resources

import cffi
import pytest
import volkano
import vulkan

import reclaim
from reclaim import NOW, Kind

from rig import PATIENCE, Rig, words_of
from support import WINE, address

foreign = cffi.FFI()
foreign.cdef("typedef struct Object *Object; typedef struct { void *words[6]; } Callbacks;")

FORMS = {
    "int": (int, int),
    "c_void_p": (ctypes.c_void_p, ctypes.c_void_p),
    "c_uint64": (ctypes.c_uint64, lambda value: ctypes.cast(value, ctypes.POINTER(ctypes.c_char))),
    "cffi pointer": (
        lambda value: foreign.cast("Object", value),
        lambda value: foreign.cast("Callbacks *", value),
    ),
    "cffi integer": (
        lambda value: foreign.cast("uint64_t", value),
        lambda value: foreign.cast("Callbacks *", value)[0],
    ),
}


@pytest.mark.parametrize(("as_handle", "as_allocator"), FORMS.values(), ids=FORMS)
def test_each_form_serves_for_device_queue_semaphore_object_and_allocator(
    gpu, spy, as_handle, as_allocator
):
    allocator, entry_point = reclaim.CountingAllocator(), ctypes.c_void_p(spy.get_device_proc_addr)
    with reclaim.Reclaimer(as_handle(address(gpu.device)), get_device_proc_addr=entry_point) as r:
        rig, semaphore = Rig(gpu, spy, r), as_handle(address(gpu.create_timeline_semaphore()))
        buffers, gate = rig.buffers(3, allocator), r.timeline(semaphore).at(1)
        handles = [as_handle(address(buffer)) for buffer in buffers]
        options = {"kind": Kind.BUFFER, "allocator": as_allocator(int(allocator))}
        r.track(handles[0], **options)
        done = r.queue(as_handle(address(gpu.queue))).submit([], uses=handles[:1], after=gate)
        r.retire(handles[0])
        r.retire(handles[1], done, **options)
        r.retire_many(handles[2:], done, **options)
        r.retire(semaphore, NOW, kind=Kind.SEMAPHORE)
        assert rig.gone(*buffers) == []
        gate.timeline.signal(1)
    assert [call.allocator for call in rig.calls("vkDestroyBuffer")] == [words_of(allocator)] * 3


@pytest.mark.parametrize("as_handle", [form[0] for form in FORMS.values()], ids=FORMS)
def test_with_another_binding_a_blocks_command_buffer_is_an_int(gpu, as_handle):
    with reclaim.Reclaimer(as_handle(address(gpu.device))) as r:
        queue = r.queue(as_handle(address(gpu.queue)), family=gpu.queue_family)
        with queue.commands() as cmd:
            handle = vulkan.ffi.cast("VkCommandBuffer", cmd.handle)
            vulkan.vkCmdPipelineBarrier(handle, 1, 1, 0, 0, None, 0, None, 0, None)
            assert type(cmd.handle) is int
            assert cmd.submit().value == 1


def test_a_ctypes_binding_works_with_its_own_objects(gpu, spy):
    registry = importlib.resources.files("vulkan_object") / "vk.xml"
    vk = volkano.registry(str(registry), library=True)
    device, native = vk.VkDevice(address(gpu.device)), reclaim.CountingAllocator()
    callbacks = vk.VkAllocationCallbacks.from_address(int(native))
    info = vk.VkBufferCreateInfo(
        sType=vk.VK_STRUCTURE_TYPE_BUFFER_CREATE_INFO,
        size=64,
        usage=vk.VK_BUFFER_USAGE_TRANSFER_SRC_BIT,
    )
    with reclaim.Reclaimer(device, get_device_proc_addr=spy.get_device_proc_addr) as reclaimer:
        timeline, output, resources = reclaimer.timeline(), vk.VkBuffer(), []
        for allocator in (callbacks, callbacks.ref, callbacks.ptr):
            assert vk.vkCreateBuffer(device, info.ref, callbacks.ref, output.ref) is vk.VK_SUCCESS
            resources.append(reclaimer.track(output, allocator=allocator))
        values = [resource.handle.value for resource in resources]
        reclaimer.retire_many((vk.VkBuffer * 3)(*values), timeline.at(1))
        # Wine ignores pAllocator.
        assert (len(set(values)), native.blocks) == (3, 0 if WINE else 3)
        signal = vk.VkSemaphoreSignalInfo(
            sType=vk.VK_STRUCTURE_TYPE_SEMAPHORE_SIGNAL_INFO, semaphore=timeline.semaphore, value=1
        )
        vk.vkSignalSemaphore(device, signal.ref)
        reclaimer.drain_sync(PATIENCE)
        assert (spy.destroyed, native.blocks) == (values, 0)
