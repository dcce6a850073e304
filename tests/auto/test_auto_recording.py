"""What is destroyed between its recording and the submit survives, and nothing else waits."""

import pathlib

import pytest
import tutorial
from tutorial import SIZE, Kernel

from reclaim import Kind
from reclaim import auto as vk

from support import address, require

ONCE = 1, 2, 3, 4


def survive(app, commands, *handles):
    """They stay until `commands` has run, and then go."""
    vk.vkEndCommandBuffer(commands)
    app.submit()  # Another submit is not the one that they wait for.
    app.settle()
    assert set(app.destroys(*handles)) == {0}
    app.gate_queue()
    app.submit(commands)
    assert set(app.destroys(*handles)) == {0}
    app.settle()
    assert set(app.destroys(*handles)) == {1}


def require_extensions(gpu, names):
    offered = vk.vkEnumerateDeviceExtensionProperties(gpu.physical_device, None)
    if missing := set(names) - {each.extensionName for each in offered}:
        pytest.skip(f"needs {min(missing)}")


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
@pytest.mark.parametrize("form", ["", "2"])
def test_pushed_descriptors_survive(make_app, gpu, how, form):
    extensions = ["VK_KHR_push_descriptor", *["VK_KHR_maintenance6"] * bool(form)]
    require_extensions(gpu, extensions)
    app = make_app(extensions=extensions)
    kernel = Kernel(app, layout_flags=vk.VK_DESCRIPTOR_SET_LAYOUT_CREATE_PUSH_DESCRIPTOR_BIT_KHR)
    work, commands = app.buffer(), app.begin(app.command_pool())
    point, layout = vk.VK_PIPELINE_BIND_POINT_COMPUTE, kernel.layout
    if how == "write":
        writes = [kernel.write(None, work[0])]
        args = point, layout, 0, 1, writes
        info = vk.VkPushDescriptorSetInfoKHR(stageFlags=32, layout=layout, pDescriptorWrites=writes)
    else:
        template = template_for(
            app, kernel, templateType=1, pipelineBindPoint=point, pipelineLayout=layout
        )
        args = template, layout, 0, template_data(work[0])
        info = vk.VkPushDescriptorSetWithTemplateInfoKHR(
            descriptorUpdateTemplate=template, layout=layout, pData=args[-1]
        )
    name = f"vkCmdPushDescriptorSet{'WithTemplate' * (how == 'template')}{form}KHR"
    app.device_function(name)(commands, *([info] if form else args))
    if not form:  # Some layers lose track of the second form, and would object to the dispatch.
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
    kernel, pool = Kernel(app), app.command_pool()
    app.begin(pool)  # It runs no shader, so it keeps nothing.
    never_submitted = app.begin(pool)
    kernel.dispatch(never_submitted, kernel.allocate(app.buffer()[0]))
    vk.vkEndCommandBuffer(never_submitted)
    commands, work = app.begin(pool), app.addressed()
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


def test_a_secondary_that_has_run_keeps_its_objects_for_a_new_primary(app):
    work, pool = app.buffer(), app.command_pool()
    secondary = app.begin(pool, secondary=True, once=False)
    vk.vkCmdFillBuffer(secondary, work[0], 0, SIZE, 0)
    vk.vkEndCommandBuffer(secondary)
    first, second = app.begin(pool), app.begin(pool)
    vk.vkCmdExecuteCommands(first, 1, [secondary])
    vk.vkEndCommandBuffer(first)
    app.submit(first)
    app.settle()
    vk.vkCmdExecuteCommands(second, 1, [secondary])
    app.destroy_buffer(*work)
    survive(app, second, *work)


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


def test_a_recording_that_is_left_open_keeps_no_buffer_whose_address_came_later(make_app):
    app = make_app(features=vk.VkPhysicalDeviceVulkan12Features(bufferDeviceAddress=True))
    kernel, commands = Kernel(app), app.begin(app.command_pool())
    kernel.dispatch(commands, kernel.allocate(app.buffer()[0]))
    later = app.addressed()
    app.destroy_buffer(*later)
    assert app.destroys(*later) == [1, 1]
    pushed = app.addressed()
    vk.lib.vkCmdDispatch(commands, 1, 1, 1)  # This one may have been given its address.
    app.destroy_buffer(*pushed)
    survive(app, commands, *pushed)


@pytest.mark.parametrize("through", ["address", "bindless table"])
def test_what_recordings_only_may_reach_is_not_passed_on_from_one_to_the_next(make_app, through):
    features = vk.VkPhysicalDeviceVulkan12Features(
        bufferDeviceAddress=True, descriptorBindingPartiallyBound=True
    )
    if not vk.vkGetPhysicalDeviceFeatures(make_app().physical).sparseBinding:
        features.descriptorBindingPartiallyBound, through = False, "address"  # An old lavapipe.
    app = make_app(features=features)
    kernel = Kernel(app, bindings=2, binding_flags=4 * (through != "address"))
    pool, descriptors = app.command_pool(), kernel.allocate(app.buffer()[0])
    garbage = app.addressed() if through == "address" else app.buffer()
    if through != "address":
        kernel.update(descriptors, garbage[0], binding=1)
    first, second = app.begin(pool), app.begin(pool)
    kernel.dispatch(first, descriptors)
    app.destroy_buffer(*garbage)
    kernel.dispatch(second, descriptors)
    assert app.destroys(*garbage) == [0, 0]
    vk.vkResetCommandBuffer(first, 0)
    assert app.destroys(*garbage) == [1, 1]


@pytest.mark.parametrize("how", ["write", "copy", "template"])
def test_an_update_that_runs_into_the_next_binding_replaces_what_was_there(app, how):
    kernel = Kernel(app, sets=2, bindings=2)
    first, second, replaced, last = (app.buffer() for _ in range(4))
    descriptors, infos = kernel.allocate(), [(first[0], 0, SIZE), (second[0], 0, SIZE)]
    kernel.update(descriptors, replaced[0], binding=1)
    if how == "template":
        entry = vk.VkDescriptorUpdateTemplateEntry(0, 0, 2, kernel.type, stride=24)
        info = vk.VkDescriptorUpdateTemplateCreateInfo(
            pDescriptorUpdateEntries=[entry], descriptorSetLayout=kernel.set_layout
        )
        template = vk.vkCreateDescriptorUpdateTemplate(app.device, info, None)
        data = bytes(vk.ffi.buffer(vk.ffi.new("VkDescriptorBufferInfo[]", infos)))
        vk.lib.vkUpdateDescriptorSetWithTemplate(app.device, descriptors, template, data)
    else:
        written = descriptors if how == "write" else kernel.allocate()
        write = vk.VkWriteDescriptorSet(
            dstSet=written, descriptorCount=2, descriptorType=kernel.type, pBufferInfo=infos
        )
        copy = vk.VkCopyDescriptorSet(srcSet=written, dstSet=descriptors, descriptorCount=2)
        vk.vkUpdateDescriptorSets(app.device, 1, [write], int(how == "copy"), [copy])
    commands = app.begin(app.command_pool())
    kernel.dispatch(commands, descriptors)
    for each in second, replaced:
        app.destroy_buffer(*each)
    assert app.destroys(*second, *replaced) == [0, 0, 1, 1]
    kernel.update(descriptors, last[0], binding=1)
    assert app.destroys(*second) == [1, 1]


def test_an_immutable_sampler_survives_with_its_layout(app):
    sampler = vk.vkCreateSampler(app.device, vk.VkSamplerCreateInfo(), None)
    binding = vk.VkDescriptorSetLayoutBinding(0, 0, 1, vk.VK_SHADER_STAGE_COMPUTE_BIT, [sampler])
    info = vk.VkDescriptorSetLayoutCreateInfo(pBindings=[binding])
    set_layout = vk.vkCreateDescriptorSetLayout(app.device, info, None)
    constants = [vk.VkPushConstantRange(vk.VK_SHADER_STAGE_COMPUTE_BIT, 0, 4)]
    info = vk.VkPipelineLayoutCreateInfo(pSetLayouts=[set_layout], pPushConstantRanges=constants)
    layout, commands = (
        vk.vkCreatePipelineLayout(app.device, info, None),
        app.begin(app.command_pool()),
    )
    vk.vkCmdPushConstants(commands, layout, constants[0].stageFlags, 0, 4, vk.ffi.new("int *"))
    vk.vkDestroyDescriptorSetLayout(app.device, set_layout, None)
    vk.vkDestroySampler(app.device, sampler, None)
    survive(app, commands, sampler, set_layout)


def test_a_pipelines_libraries_survive(make_app, gpu):
    extensions = ["VK_KHR_pipeline_library", "VK_EXT_graphics_pipeline_library"]
    require_extensions(gpu, extensions)
    features = vk.VkPhysicalDeviceGraphicsPipelineLibraryFeaturesEXT(graphicsPipelineLibrary=True)
    app = make_app(features=features, extensions=extensions)
    vertices = vk.VkPipelineVertexInputStateCreateInfo()
    assembly = vk.VkPipelineInputAssemblyStateCreateInfo(topology=3)

    def library(chain, **state):
        info = vk.VkGraphicsPipelineCreateInfo(pNext=chain, flags=0x800, **state)
        return vk.vkCreateGraphicsPipelines(app.device, None, 1, [info], None)[0]

    part = vk.VkGraphicsPipelineLibraryCreateInfoEXT(flags=1)
    inner = library(part, pVertexInputState=vertices, pInputAssemblyState=assembly)
    outer = library(vk.VkPipelineLibraryCreateInfoKHR(pLibraries=[inner]))
    live = app.state.live[Kind.PIPELINE]
    assert list(live[address(outer)].refers_to) == [live[address(inner)]]


def test_sparse_memory_is_kept_only_while_some_part_of_it_is_bound(make_app, gpu):
    if not vk.vkGetPhysicalDeviceFeatures(gpu.physical_device).sparseResidencyBuffer:
        pytest.skip("needs the sparseResidencyBuffer feature")
    features = vk.VkPhysicalDeviceFeatures(sparseBinding=True, sparseResidencyBuffer=True)
    app, page = make_app(core_features=features), 1 << 16
    buffer = vk.vkCreateBuffer(
        app.device, vk.VkBufferCreateInfo(flags=3, size=4 * page, usage=3), None
    )
    wide, replaced, narrow = (app.memory(vk.VkMemoryRequirements(3 * page, 0, 1)) for _ in range(3))

    def bind(memory, first, count):
        pages = [vk.VkSparseMemoryBind(first * page, count * page, memory)]
        binds = vk.VkSparseBufferMemoryBindInfo(buffer=buffer, pBinds=pages)
        vk.vkQueueBindSparse(app.queue, 1, [vk.VkBindSparseInfo(pBufferBinds=[binds])], None)
        app.settle()

    for each in (wide, 0, 3), (replaced, 1, 1), (narrow, 1, 1), (None, 0, 1):
        bind(*each)
    commands = app.begin(app.command_pool())
    vk.vkCmdFillBuffer(commands, buffer, page, SIZE, 0)
    for memory in wide, replaced, narrow:
        vk.vkFreeMemory(app.device, memory, None)
    assert app.destroys(wide, replaced, narrow) == [0, 1, 0]
    bind(None, 2, 2)
    assert app.destroys(wide) == [1]
    survive(app, commands, narrow)


def test_explain_shows_what_a_recording_keeps(app):
    (buffer, memory), commands = app.buffer(), app.begin(app.command_pool())
    vk.vkCmdFillBuffer(commands, buffer, 0, SIZE, 0)
    live = app.reclaimer.explain().live
    app.destroy_buffer(buffer, memory)
    explanation = app.reclaimer.explain()
    (obstacle,) = explanation.obstacles
    assert (obstacle.why, explanation.live) == ("recording", live - 2)
    assert obstacle.kinds == {"VkBuffer": 1, "VkDeviceMemory": 1}
    for text in str(explanation), str(app.reclaimer.explain(buffer)):
        assert f"unsubmitted VkCommandBuffer {address(commands):#x}" in text
        assert f"VkBuffer {address(buffer):#x}, destroyed at " in text
