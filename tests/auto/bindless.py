"""A bindless table and spare command buffers, for a `GatedApp` that was made with `bindless`."""

import pathlib

import tutorial
from tutorial import SIZE

from reclaim import auto as vk

STORAGE = vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER
COMPUTE = vk.VK_PIPELINE_BIND_POINT_COMPUTE
_UPDATE_AFTER_BIND, _ALL_BINDLESS_FLAGS = 2, 7


class Table:
    """One set: a buffer that the shader adds to, and `slots` buffers that it never touches."""

    def __init__(self, app, slots):
        self.app, device, stage = app, app.device, vk.VK_SHADER_STAGE_COMPUTE_BIT
        flags = vk.VkDescriptorSetLayoutBindingFlagsCreateInfo(
            pBindingFlags=[0, _ALL_BINDLESS_FLAGS]
        )
        bindings = [vk.VkDescriptorSetLayoutBinding(*each, stage) for each in _bindings(slots)]
        info = vk.VkDescriptorSetLayoutCreateInfo(
            pNext=flags, flags=_UPDATE_AFTER_BIND, pBindings=bindings
        )
        set_layout = vk.vkCreateDescriptorSetLayout(device, info, None)
        constants = [vk.VkPushConstantRange(stage, 0, 4)]
        info = vk.VkPipelineLayoutCreateInfo(
            pSetLayouts=[set_layout], pPushConstantRanges=constants
        )
        self.layout = vk.vkCreatePipelineLayout(device, info, None)
        code = pathlib.Path(tutorial.__file__).with_name("add.spv").read_bytes()
        info = vk.VkShaderModuleCreateInfo(codeSize=len(code), pCode=code)
        module = vk.vkCreateShaderModule(device, info, None)
        self._stage = vk.VkPipelineShaderStageCreateInfo(stage=stage, module=module, pName="main")
        self.info = vk.VkComputePipelineCreateInfo(stage=self._stage, layout=self.layout)
        self.pipeline = vk.vkCreateComputePipelines(device, None, 1, [self.info], None)[0]
        sizes = [vk.VkDescriptorPoolSize(STORAGE, 1 + slots)]
        info = vk.VkDescriptorPoolCreateInfo(flags=_UPDATE_AFTER_BIND, maxSets=1, pPoolSizes=sizes)
        pool = vk.vkCreateDescriptorPool(device, info, None)
        info = vk.VkDescriptorSetAllocateInfo(descriptorPool=pool, pSetLayouts=[set_layout])
        self.set = vk.vkAllocateDescriptorSets(device, info)[0]
        self.write(0, app.buffer()[0], binding=0)

    def write(self, slot, buffer, binding=1):
        write = vk.VkWriteDescriptorSet(
            dstSet=self.set,
            dstBinding=binding,
            dstArrayElement=slot,
            descriptorCount=1,
            descriptorType=STORAGE,
            pBufferInfo=[vk.VkDescriptorBufferInfo(buffer, 0, SIZE)],
        )
        vk.vkUpdateDescriptorSets(self.app.device, 1, [write], 0, None)

    def dispatch(self, commands):
        vk.vkCmdBindPipeline(commands, COMPUTE, self.pipeline)
        vk.vkCmdBindDescriptorSets(commands, COMPUTE, self.layout, 0, 1, [self.set], 0, None)
        vk.vkCmdDispatch(commands, 1, 1, 1)

    def reached_by(self, way, slot, size=SIZE):
        """A buffer and its memory, which a dispatch may reach by "address" or by the "table"."""
        app, by_address = self.app, way == "address"
        buffer = app.bare_buffer(usage=0x20000 * by_address)
        needs = vk.vkGetBufferMemoryRequirements(app.device, buffer)
        needs.size = max(needs.size, size)
        memory = app.memory(needs, vk.VkMemoryAllocateFlagsInfo(flags=2) if by_address else None)
        vk.vkBindBufferMemory(app.device, buffer, memory, 0)
        if by_address:
            vk.vkGetBufferDeviceAddress(app.device, vk.VkBufferDeviceAddressInfo(buffer=buffer))
        else:
            self.write(slot, buffer)
        return buffer, memory


def _bindings(slots):
    return (0, STORAGE, 1), (1, STORAGE, slots)
