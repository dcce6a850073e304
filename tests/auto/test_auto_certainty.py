"""A mistake raises only when it is certain. Any other handle may be one that native code made."""

import gc
import weakref

import pytest
import vulkan
from tutorial import SIZE, Kernel

from reclaim import AlreadyRetiredError, ClosedError, Kind, Reclaimer
from reclaim import auto as vk
from reclaim.auto._state.objects import Object

from rig import RepeatingAllocator
from support import address, needs_allocator_calls

INFO = vulkan.VkBufferCreateInfo(size=SIZE, usage=0x23)


def equal_handle(handle):
    return vk.ffi.cast(vk.ffi.typeof(handle), handle)


def uses_of(app, buffer):
    commands, kernel = app.begin(app.command_pool()), Kernel(app)
    descriptors = kernel.allocate()
    return [
        lambda: vk.vkDestroyBuffer(app.device, buffer(), None),
        lambda: vk.lib.vkDestroyBuffer(app.device, buffer(), vk.ffi.NULL),
        lambda: vk.vkCmdFillBuffer(commands, buffer(), 0, SIZE, 0),
        lambda: vk.vkCmdBindVertexBuffers(commands, 0, 1, [buffer()], [0]),
        lambda: kernel.update(descriptors, buffer()),
    ]


@pytest.mark.parametrize("state", ["in flight", "kept"])
def test_an_equal_handle_raises_while_the_object_is_pending(app, state):
    buffer, _ = app.buffer()
    uses = uses_of(app, lambda: equal_handle(buffer))
    if state == "kept":
        vk.vkCmdFillBuffer(app.begin(app.command_pool()), buffer, 0, SIZE, 0)
    else:
        app.gate_queue()
    vk.vkDestroyBuffer(app.device, buffer, None)
    for use in uses:
        with pytest.raises(AlreadyRetiredError, match=r"certainty.py:\d+; .* not used afterwards"):
            use()
    app.close()
    assert app.destroys(buffer) == [1]


def test_the_same_python_object_raises_once_the_object_is_gone_too(app):
    buffer = app.bare_buffer()
    *uses, _through_a_struct = uses_of(app, lambda: buffer)
    vk.vkDestroyBuffer(app.device, buffer, None)
    for use in *uses, lambda: vk.vkGetBufferMemoryRequirements(app.device, buffer):
        with pytest.raises(AlreadyRetiredError):
            use()
    assert app.destroys(buffer) == [1]


@needs_allocator_calls
def test_a_dict_may_keep_its_old_key_for_a_new_object_with_that_value(app, layer):
    is_alive, repeating = {}, RepeatingAllocator()
    for _ in range(50):
        is_alive[app.bare_buffer(repeating.callbacks)] = True
        (key,) = [key for key, alive in is_alive.items() if alive]
        vk.vkDestroyBuffer(app.device, key, repeating.callbacks)
        is_alive[key] = False
    assert len(app.spy.destroyed) == 50
    assert layer or len(is_alive) == 1


def test_a_destroy_through_a_cast_of_libs_function_is_seen(app):
    buffer = app.bare_buffer()
    vk.ffi.cast("PFN_vkDestroyBuffer", vk.lib.vkDestroyBuffer)(app.device, buffer, vk.ffi.NULL)
    assert app.destroys(buffer) == [1]
    app.close()
    assert app.destroys(buffer) == [1]


def test_nothing_is_remembered_of_a_handle_object_that_the_program_drops(app):
    def churn():
        for _ in range(500):
            vk.vkDestroyBuffer(app.device, app.bare_buffer(), None)
        gc.collect()
        return sum(isinstance(each, weakref.ref | Object) for each in gc.get_objects())

    assert abs(churn() - churn()) < 100


@needs_allocator_calls
def test_native_code_may_make_an_object_with_the_value_of_a_destroyed_one(app, layer):
    values, repeating = set(), RepeatingAllocator()
    for _ in range(50):
        for maker in vk, vulkan:
            buffer = maker.vkCreateBuffer(app.device, INFO, repeating.callbacks)
            values.add(address(buffer))
            vk.vkDestroyBuffer(app.device, buffer, repeating.callbacks)
    assert len(app.spy.destroyed) == 100
    assert layer or len(values) == 1


def test_what_native_code_made_is_kept_by_a_recording_like_any_other(app):
    buffer = vulkan.vkCreateBuffer(app.device, INFO, None)
    memory = vulkan.vkAllocateMemory(app.device, vk.VkMemoryAllocateInfo(allocationSize=4096), None)
    vk.vkBindBufferMemory(app.device, buffer, memory, 0)
    pool = vulkan.vkCreateCommandPool(app.device, vk.VkCommandPoolCreateInfo(), None)
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
    commands = vulkan.vkAllocateCommandBuffers(app.device, info)[0]
    vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo(flags=1))
    vk.vkCmdFillBuffer(commands, buffer, 0, SIZE, 0)
    vk.vkEndCommandBuffer(commands)
    app.destroy_buffer(buffer, memory)
    app.gate_queue()
    app.submit(commands)
    vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
    vk.vkDestroyCommandPool(app.device, pool, None)
    assert app.destroys(buffer, memory, commands, pool) == [0] * 4
    app.settle()
    assert app.destroys(buffer, memory, pool) == [1] * 3


def test_a_command_buffer_that_native_code_made_and_recorded_outlasts_its_submit(app):
    pool = vulkan.vkCreateCommandPool(app.device, vk.VkCommandPoolCreateInfo(), None)
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
    commands = vulkan.vkAllocateCommandBuffers(app.device, info)[0]
    vulkan.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
    vulkan.vkEndCommandBuffer(commands)
    app.gate_queue()
    app.submit(commands)
    vk.vkFreeCommandBuffers(app.device, pool, 1, [commands])
    assert app.destroys(commands) == [0]
    vk.vkDestroyCommandPool(app.device, pool, None)


def test_what_native_code_makes_and_destroys_is_neither_remembered_nor_destroyed_again(app):
    memory = app.memory(vk.VkMemoryRequirements(4096, 0, 1))
    commands, device = app.begin(app.command_pool()), app.state
    for _ in range(20):
        buffer = vulkan.vkCreateBuffer(app.device, INFO, None)
        vulkan.vkBindBufferMemory(app.device, buffer, memory, 0)
        vk.vkCmdFillBuffer(commands, buffer, 0, SIZE, 0)
        vk.vkResetCommandBuffer(commands, 0)
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
        vulkan.vkDestroyBuffer(app.device, buffer, None)
    assert (len(device.foreign), device.live[Kind.BUFFER]) == (0, {})
    app.close()
    assert "vkDestroyBuffer" not in {call.command for call in app.spy.calls}


def test_a_set_of_a_pool_that_native_code_made_is_freed_before_that_code_can_reset_it(app):
    kernel = Kernel(app)
    size = vk.VkDescriptorPoolSize(kernel.type, 1)
    info = vk.VkDescriptorPoolCreateInfo(flags=1, maxSets=1, pPoolSizes=[size])
    kernel.pool = vulkan.vkCreateDescriptorPool(app.device, info, None)
    descriptors = kernel.allocate()
    app.gate_queue()
    kernel.free(descriptors)
    assert app.destroys(descriptors) == [1]
    vulkan.vkDestroyDescriptorPool(app.device, kernel.pool, None)


def test_what_a_second_reclaimer_destroys_is_not_destroyed_again_as_a_leak(app):
    buffer = app.bare_buffer()
    with Reclaimer(app.device, get_device_proc_addr=app.spy.get_device_proc_addr) as second:
        second.track(buffer)
    app.close()
    assert app.destroys(buffer) == [1]


def test_a_destroyed_device_raises_in_any_call_by_its_own_python_object(app):
    app.close()
    for call in vk.vkDeviceWaitIdle, vk.lib.vkDeviceWaitIdle, vk.reclaimer_of:
        with pytest.raises(ClosedError, match="already destroyed"):
            call(app.device)
    with pytest.raises(ClosedError, match="vkGetDeviceQueue"):
        vk.vkGetDeviceQueue(app.device, 0, 0)


def test_pointers_and_handles_that_vulkan_ignores_may_be_anything(make_app, monkeypatch):
    monkeypatch.setenv("TUTORIAL_LAYER", "off")  # Some versions of the layer follow them.
    features = vk.VkPhysicalDeviceVulkan12Features(imagelessFramebuffer=True)
    app = make_app(features=features)
    kernel, (buffer, _) = Kernel(app), app.buffer()

    def dangling(struct, *fields):
        for field in fields:
            setattr(struct, field, vk.ffi.cast(dict(vk.ffi.typeof(struct).fields)[field].type, 8))
        return struct

    binding = dangling(vk.VkDescriptorSetLayoutBinding(0, kernel.type, 1), "pImmutableSamplers")
    info = vk.VkDescriptorSetLayoutCreateInfo(pBindings=[binding])
    vk.vkCreateDescriptorSetLayout(app.device, info, None)
    write = dangling(kernel.write(kernel.allocate(), buffer), "pImageInfo", "pTexelBufferView")
    vk.vkUpdateDescriptorSets(app.device, 1, [write], 0, vk.ffi.cast("void *", 8))
    begin = dangling(vk.VkCommandBufferBeginInfo(), "pInheritanceInfo")
    vk.vkBeginCommandBuffer(app.begin(app.command_pool()), begin)
    attachment = vk.VkFramebufferAttachmentImageInfo(usage=16, width=1, height=1, layerCount=1)
    imageless = vk.VkFramebufferCreateInfo(
        pNext=vk.VkFramebufferAttachmentsCreateInfo(pAttachmentImageInfos=[attachment]),
        flags=1,
        renderPass=app.render_pass(vk.VK_FORMAT_R8G8B8A8_UNORM, vk.VK_IMAGE_LAYOUT_GENERAL),
        attachmentCount=1,
    )
    framebuffer = vk.vkCreateFramebuffer(app.device, dangling(imageless, "pAttachments"), None)
    app.close()
    assert app.destroys(framebuffer) == [1]
