"""What is destroyed between its recording and the submit survives, and nothing else waits."""

import pathlib

import pytest
import tutorial
from tutorial import SIZE, Kernel

from reclaim import Kind, ReclaimError
from reclaim import auto as vk

from support import require

ONCE = 1, 2, 3, 4


def survive(app, commands, *handles):
    """They stay until `commands` has run, and then go."""
    vk.vkEndCommandBuffer(commands)
    app.submit()  # Another submit is not the one that they wait for.
    app.settle()
    assert set(app.destroys(*handles)) == {0}
    app.hold_queue()
    app.submit(commands)
    assert set(app.destroys(*handles)) == {0}
    app.settle()
    assert set(app.destroys(*handles)) == {1}


def template_for(app, kernel, **options):
    entry = vk.VkDescriptorUpdateTemplateEntry(0, 0, 1, kernel.type, offset=24)
    info = vk.VkDescriptorUpdateTemplateCreateInfo(
        pDescriptorUpdateEntries=[entry], descriptorSetLayout=kernel.set_layout, **options
    )
    return vk.vkCreateDescriptorUpdateTemplate(app.device, info, None)


def template_data(buffer):
    return vk.ffi.new("VkDescriptorBufferInfo[]", [{}, {"buffer": buffer, "range": SIZE}])


def test_a_copied_buffer_and_its_memory_survive(app):
    source, (target, result) = app.buffer(ONCE), app.buffer()
    commands = app.begin(app.command_pool())
    app.copy(commands, source[0], target)
    app.destroy_buffer(*source)
    survive(app, commands, *source)
    assert app.read(result) == ONCE


@pytest.mark.parametrize("how", ["write", "copy", "template"])
def test_what_a_descriptor_set_reaches_survives_with_its_pool_and_pipeline(app, how):
    kernel, work = Kernel(app, sets=2), app.buffer()
    descriptors = kernel.allocate(work[0] if how == "write" else None)
    if how == "copy":
        copy = vk.VkCopyDescriptorSet(
            srcSet=kernel.allocate(work[0]), dstSet=descriptors, descriptorCount=1
        )
        vk.vkUpdateDescriptorSets(app.device, 0, None, 1, [copy])
    elif how == "template":
        template = template_for(app, kernel)
        data = template_data(work[0])
        vk.vkUpdateDescriptorSetWithTemplate(app.device, descriptors, template, data)
    commands = app.begin(app.command_pool())
    kernel.dispatch(commands, descriptors)
    app.destroy_buffer(*work)
    kernel.destroy()
    survive(app, commands, *work, kernel.pipeline, kernel.layout, kernel.set_layout, kernel.pool)


@pytest.mark.parametrize("how", ["write", "template"])
def test_pushed_descriptors_survive(make_app, how):
    app = make_app(extensions=["VK_KHR_push_descriptor"])
    kernel = Kernel(app, layout_flags=vk.VK_DESCRIPTOR_SET_LAYOUT_CREATE_PUSH_DESCRIPTOR_BIT_KHR)
    work, commands = app.buffer(), app.begin(app.command_pool())
    point = vk.VK_PIPELINE_BIND_POINT_COMPUTE
    if how == "write":
        push = app.device_function("vkCmdPushDescriptorSetKHR")
        push(commands, point, kernel.layout, 0, 1, [kernel.write(None, work[0])])
    else:
        template = template_for(
            app, kernel, templateType=1, pipelineBindPoint=point, pipelineLayout=kernel.layout
        )
        push = app.device_function("vkCmdPushDescriptorSetWithTemplateKHR")
        push(commands, template, kernel.layout, 0, template_data(work[0]))
    kernel.dispatch(commands, None)
    app.destroy_buffer(*work)
    survive(app, commands, *work)


def test_a_shader_object_survives(make_app, gpu):
    require(gpu, Kind.SHADER_EXT)
    features = vk.VkPhysicalDeviceShaderObjectFeaturesEXT(shaderObject=True)
    extensions = ["VK_EXT_shader_object", "VK_KHR_dynamic_rendering"]
    app = make_app((1, 3), features=features, extensions=extensions)
    code = pathlib.Path(tutorial.__file__).with_name("add.spv").read_bytes()
    stage = vk.VK_SHADER_STAGE_COMPUTE_BIT
    info = vk.VkShaderCreateInfoEXT(
        stage=stage,
        codeType=vk.VK_SHADER_CODE_TYPE_SPIRV_EXT,
        codeSize=len(code),
        pCode=code,
        pName="main",
        pSetLayouts=[Kernel(app).set_layout],
    )
    shaders = app.device_function("vkCreateShadersEXT")(app.device, 2, [info, info], None)
    commands = app.begin(app.command_pool())
    app.device_function("vkCmdBindShadersEXT")(commands, 1, [stage], [shaders[1]])
    for shader in shaders:
        app.device_function("vkDestroyShaderEXT")(app.device, shader, None)
    assert app.destroys(*shaders) == [1, 0]
    survive(app, commands, shaders[1])


def test_a_framebuffer_survives_with_its_view_image_and_memory(app):
    color = vk.VK_FORMAT_R8G8B8A8_UNORM
    info = vk.VkImageCreateInfo(
        imageType=vk.VK_IMAGE_TYPE_2D,
        format=color,
        extent=vk.VkExtent3D(4, 4, 1),
        mipLevels=1,
        arrayLayers=1,
        samples=1,
        usage=vk.VK_IMAGE_USAGE_COLOR_ATTACHMENT_BIT,
    )
    image = vk.vkCreateImage(app.device, info, None)
    memory = app.memory(vk.vkGetImageMemoryRequirements(app.device, image))
    vk.vkBindImageMemory2(app.device, 1, [vk.VkBindImageMemoryInfo(image=image, memory=memory)])
    render_pass = app.render_pass(color, vk.VK_IMAGE_LAYOUT_GENERAL)
    framebuffer, view = app.framebuffer(render_pass, image, color, 4)
    commands = app.begin(app.command_pool())
    app.clear(commands, render_pass, framebuffer, 4)
    vk.vkFreeMemory(app.device, memory, None)
    vk.vkDestroyImage(app.device, image, None)
    vk.vkDestroyFramebuffer(app.device, framebuffer, None)
    vk.vkDestroyImageView(app.device, view, None)
    vk.vkDestroyRenderPass(app.device, render_pass, None)
    survive(app, commands, memory, image, view, framebuffer, render_pass)


def test_handles_in_barriers_iterators_and_ints_are_found(app):
    first, second, third = app.buffer(), app.buffer(), app.buffer()
    barriers = [
        vk.VkBufferMemoryBarrier(buffer=each[0], size=SIZE) for each in (app.buffer(), first)
    ]
    vertices = app.buffer(usage=vk.VK_BUFFER_USAGE_VERTEX_BUFFER_BIT)
    commands = app.begin(app.command_pool())
    vk.vkCmdPipelineBarrier(commands, 1, 1, 0, 0, None, 2, barriers, 0, None)
    vk.vkCmdFillBuffer(commands, int(vk.ffi.cast("uintptr_t", second[0])), 0, SIZE, 0)
    vk.vkCmdFillBuffer(commands, dstOffset=0, size=SIZE, data=0, dstBuffer=third[0])
    vk.vkCmdBindVertexBuffers(commands, 0, 1, iter(vertices[:1]), [0])
    for each in first, second, third, vertices:
        app.destroy_buffer(*each)
    survive(app, commands, *first, *second, *third, *vertices)


def test_a_buffer_whose_address_was_taken_survives_a_recording_that_runs_shaders(make_app):
    app = make_app(features=vk.VkPhysicalDeviceVulkan12Features(bufferDeviceAddress=True))
    flags = vk.VkMemoryAllocateFlagsInfo(flags=2)  # DEVICE_ADDRESS, which the binding lacks.

    def addressed():
        made = app.buffer(usage=0x20000, chain=flags)  # SHADER_DEVICE_ADDRESS.
        vk.vkGetBufferDeviceAddress(app.device, vk.VkBufferDeviceAddressInfo(buffer=made[0]))
        return made

    kernel, pool = Kernel(app), app.command_pool()
    app.begin(pool)  # It runs no shader, so it keeps nothing.
    never_submitted = app.begin(pool)
    kernel.dispatch(never_submitted, kernel.allocate(app.buffer()[0]))
    vk.vkEndCommandBuffer(never_submitted)
    commands, work = app.begin(pool), addressed()
    vk.vkCmdBindPipeline(commands, vk.VK_PIPELINE_BIND_POINT_COMPUTE, kernel.pipeline)
    app.destroy_buffer(*work)
    survive(app, commands, *work)


def test_a_secondary_survives_with_its_pool_and_what_it_recorded(app):
    source, (target, result) = app.buffer(ONCE), app.buffer()
    pool = app.command_pool()
    secondary, commands = app.begin(pool, secondary=True), app.begin(app.command_pool())
    app.copy(secondary, source[0], target)
    vk.vkEndCommandBuffer(secondary)
    vk.vkDestroyBuffer(app.device, source[0], None)
    vk.vkCmdExecuteCommands(commands, 1, [secondary])
    vk.vkFreeMemory(app.device, source[1], None)
    vk.vkFreeCommandBuffers(app.device, pool, 1, [secondary])
    vk.vkDestroyCommandPool(app.device, pool, None)
    survive(app, commands, *source, pool)
    assert app.read(result) == ONCE


def test_a_secondary_that_has_run_keeps_nothing(app):
    work, pool = app.buffer(), app.command_pool()
    secondary, commands = app.begin(pool, secondary=True, once=False), app.begin(pool)
    vk.vkCmdFillBuffer(secondary, work[0], 0, SIZE, 0)
    vk.vkEndCommandBuffer(secondary)
    vk.vkCmdExecuteCommands(commands, 1, [secondary])
    vk.vkEndCommandBuffer(commands)
    app.submit(commands)
    app.settle()
    app.destroy_buffer(*work)
    assert app.destroys(*work) == [1, 1]


@pytest.mark.parametrize("state", ["open", "ended", "resubmitted"])
def test_other_garbage_does_not_wait_for_a_command_buffer(app, state):
    older = [app.buffer() for _ in range(5)]
    kernel, commands = Kernel(app), app.begin(app.command_pool(), once=False)
    kernel.dispatch(commands, kernel.allocate(app.buffer()[0]))
    if state != "open":
        vk.vkEndCommandBuffer(commands)
    for garbage in older + [app.buffer() for _ in range(5)]:
        app.submit(commands if state == "resubmitted" else None)
        app.destroy_buffer(*garbage)
        app.settle()
        assert app.destroys(*garbage) == [1, 1]


def test_a_descriptor_that_is_overwritten_is_no_longer_kept(app):
    kernel, commands = Kernel(app), app.begin(app.command_pool())
    old = app.buffer()
    descriptors = kernel.allocate(old[0])
    kernel.dispatch(commands, descriptors)
    app.destroy_buffer(*old)
    assert app.destroys(*old) == [0, 0]
    kernel.update(descriptors, app.buffer()[0])
    assert app.destroys(*old) == [1, 1]


def test_a_reusable_command_buffer_keeps_what_was_destroyed_before_its_first_submit(app):
    kernel, work, (target, result) = Kernel(app), app.buffer(), app.buffer()
    commands = app.begin(app.command_pool(), once=False)
    kernel.dispatch(commands, kernel.allocate(work[0]))
    app.copy(commands, work[0], target)
    vk.vkEndCommandBuffer(commands)
    vk.vkDestroyBuffer(app.device, work[0], None)
    for count in range(3):
        app.submit(commands)
        app.settle()
        if count == 0:
            vk.vkFreeMemory(app.device, work[1], None)
    assert (app.destroys(*work), app.read(result)) == ([0, 0], (3, 6, 9, 12))
    vk.vkResetCommandBuffer(commands, 0)
    assert app.destroys(*work) == [1, 1]


@pytest.mark.parametrize("ending", ["begin", "reset", "reset pool", "free", "destroy pool"])
def test_a_recording_that_is_thrown_away_lets_go(app, ending):
    work, pool = app.buffer(), app.command_pool()
    secondary, commands = app.begin(pool, secondary=True), app.begin(pool)
    vk.vkEndCommandBuffer(secondary)
    vk.vkCmdExecuteCommands(commands, 1, [secondary])
    vk.vkCmdFillBuffer(commands, work[0], 0, SIZE, 0)
    vk.vkEndCommandBuffer(commands)
    app.destroy_buffer(*work)
    {
        "begin": lambda: vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo()),
        "reset": lambda: vk.vkResetCommandBuffer(commands, 0),
        "reset pool": lambda: vk.vkResetCommandPool(app.device, pool, 0),
        "free": lambda: vk.vkFreeCommandBuffers(app.device, pool, 1, [commands]),
        "destroy pool": lambda: vk.vkDestroyCommandPool(app.device, pool, None),
    }[ending]()
    assert app.destroys(*work, pool) == [1, 1, ending == "destroy pool"]


def test_an_object_in_two_recordings_waits_for_both(app):
    work, pool = app.buffer(), app.command_pool()
    first, second = app.begin(pool), app.begin(pool)
    for commands in first, second:
        vk.vkCmdFillBuffer(commands, work[0], 0, SIZE, 0)
    app.destroy_buffer(*work)
    vk.vkEndCommandBuffer(first)
    app.submit(first)
    survive(app, second, *work)


def test_kept_memory_is_given_up_for_an_allocation_and_its_submit_is_refused(app, intercept):
    work, commands = app.buffer(), app.begin(app.command_pool())
    vk.vkCmdFillBuffer(commands, work[0], 0, SIZE, 0)
    vk.vkEndCommandBuffer(commands)
    app.destroy_buffer(*work)
    full = vk.VK_ERROR_OUT_OF_DEVICE_MEMORY
    intercept("vkAllocateMemory", lambda *_: None if app.count(work[1]) else full)
    app.buffer()
    with pytest.raises(ReclaimError, match=r"VkDeviceMemory .* freed"):
        app.submit(commands)
