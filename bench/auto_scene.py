"""The objects that a renderer's commands name, made through either binding."""

from pathlib import Path
from typing import Any

_SHADER = Path(__file__).parent.parent / "examples/shaders/tile.vert.spv"
_BUFFER_SIZE = 256


class Scene:
    """`count` each of pipelines, buffers and descriptor sets, and a render pass to draw in."""

    def __init__(self, vk: Any, device: Any, count: int) -> None:
        self.vk, self.device = vk, device
        self._made: list[tuple[str, Any]] = []
        self._turn = 0
        self._make_buffers(count)
        self._make_sets(count)
        self._make_pipelines(count)
        vk.vkUpdateDescriptorSets(device, count, self.next_writes(), 0, None)

    def close(self) -> None:
        for kind, handle in reversed(self._made):
            getattr(self.vk, "vkDestroy" + kind)(self.device, handle, None)
        self.vk.vkFreeMemory(self.device, self._memory, None)

    def next_writes(self) -> list[Any]:
        """A write for each set, of another buffer than it has now."""
        vk, self._turn = self.vk, self._turn + 1
        turn = self._turn % len(self.buffers)
        return [
            vk.VkWriteDescriptorSet(
                dstSet=each,
                descriptorCount=1,
                descriptorType=vk.VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER,
                pBufferInfo=[vk.VkDescriptorBufferInfo(buffer, 0, 16)],
            )
            for each, buffer in zip(
                self.sets, self.buffers[turn:] + self.buffers[:turn], strict=True
            )
        ]

    def _make(self, kind: str, **fields: Any) -> Any:
        info = getattr(self.vk, f"Vk{kind}CreateInfo")(**fields)
        self._made.append((kind, getattr(self.vk, "vkCreate" + kind)(self.device, info, None)))
        return self._made[-1][1]

    def _make_buffers(self, count: int) -> None:
        vk, device = self.vk, self.device
        usage = vk.VK_BUFFER_USAGE_VERTEX_BUFFER_BIT | vk.VK_BUFFER_USAGE_UNIFORM_BUFFER_BIT
        self.buffers = [self._make("Buffer", size=_BUFFER_SIZE, usage=usage) for _ in range(count)]
        needs = [vk.vkGetBufferMemoryRequirements(device, each) for each in self.buffers][-1]
        stride = -(-needs.size // needs.alignment) * needs.alignment
        first_type = (needs.memoryTypeBits & -needs.memoryTypeBits).bit_length() - 1
        info = vk.VkMemoryAllocateInfo(allocationSize=count * stride, memoryTypeIndex=first_type)
        self._memory = vk.vkAllocateMemory(device, info, None)
        for index, buffer in enumerate(self.buffers):
            vk.vkBindBufferMemory(device, buffer, self._memory, index * stride)

    def _make_sets(self, count: int) -> None:
        vk = self.vk
        uniform, vertex = vk.VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER, vk.VK_SHADER_STAGE_VERTEX_BIT
        binding = vk.VkDescriptorSetLayoutBinding(0, uniform, 1, vertex)
        set_layout = self._make("DescriptorSetLayout", pBindings=[binding])
        constants = [vk.VkPushConstantRange(vertex, 0, 16)]
        self.layout = self._make(
            "PipelineLayout", pSetLayouts=[set_layout], pPushConstantRanges=constants
        )
        sizes = [vk.VkDescriptorPoolSize(uniform, count)]
        pool = self._make("DescriptorPool", maxSets=count, pPoolSizes=sizes)
        info = vk.VkDescriptorSetAllocateInfo(descriptorPool=pool, pSetLayouts=[set_layout] * count)
        self.sets = list(vk.vkAllocateDescriptorSets(self.device, info))

    def _make_pipelines(self, count: int) -> None:
        vk = self.vk
        render_pass = self._make("RenderPass", pSubpasses=[vk.VkSubpassDescription()])
        framebuffer = self._make("Framebuffer", renderPass=render_pass, width=1, height=1, layers=1)
        area = vk.VkRect2D(extent=vk.VkExtent2D(1, 1))
        self.pass_begin = vk.VkRenderPassBeginInfo(
            renderPass=render_pass, framebuffer=framebuffer, renderArea=area
        )
        code = _SHADER.read_bytes()
        module = self._make("ShaderModule", codeSize=len(code), pCode=code)
        stage = vk.VkPipelineShaderStageCreateInfo(
            stage=vk.VK_SHADER_STAGE_VERTEX_BIT, module=module, pName="main"
        )
        info = vk.VkGraphicsPipelineCreateInfo(
            pStages=[stage],
            pVertexInputState=vk.VkPipelineVertexInputStateCreateInfo(),
            pInputAssemblyState=vk.VkPipelineInputAssemblyStateCreateInfo(
                topology=vk.VK_PRIMITIVE_TOPOLOGY_TRIANGLE_STRIP
            ),
            pRasterizationState=vk.VkPipelineRasterizationStateCreateInfo(
                rasterizerDiscardEnable=True, lineWidth=1.0
            ),
            layout=self.layout,
            renderPass=render_pass,
        )
        made = vk.vkCreateGraphicsPipelines(self.device, None, count, [info] * count, None)
        self.pipelines = list(made)
        self._made += [("Pipeline", each) for each in self.pipelines]
