"""Compute work that really uses pipelines, shader objects and execution sets.

It knows nothing of reclaimers: handles are raw.
"""

import contextlib
import dataclasses
import importlib.resources
from collections.abc import Iterator, Sequence
from typing import Any, Self

from reclaim._errors import UnsupportedKindError
from reclaim._kinds import Kind
from reclaim._workloads import generated_commands as generated
from reclaim.testing._binding import address, vk
from reclaim.testing._device import HeadlessDevice

# The kinds that a program replaces when it reloads a shader.
SHADER_KINDS = (
    Kind.PIPELINE,
    Kind.SHADER_EXT,
    Kind.INDIRECT_EXECUTION_SET_EXT,
    Kind.SHADER_MODULE,
    Kind.VALIDATION_CACHE_EXT,
)

_VALUES = 64  # One work group.
_ANY_MEMORY_TYPE = 0xFFFF_FFFF
_UNKNOWN_CACHE_RULE = "VUID-VkShaderModuleValidationCacheCreateInfoEXT-validationCache-parameter"

# The binding lacks these two flags.
_ALLOCATE_DEVICE_ADDRESS = 0x2
_USAGE_DEVICE_ADDRESS = 0x2_0000


def shader_code(name: str) -> bytes:
    return (importlib.resources.files(__package__) / "shaders" / f"{name}.spv").read_bytes()


def memory_type(gpu: HeadlessDevice, allowed: int, properties: int) -> int:
    """The first memory type that is among the bits of `allowed` and has these properties."""
    offered = vk.vkGetPhysicalDeviceMemoryProperties(gpu.physical_device)
    return next(
        index
        for index in range(offered.memoryTypeCount)
        if allowed >> index & 1
        and offered.memoryTypes[index].propertyFlags & properties == properties
    )


def expected(*factors: int) -> list[int]:
    """What a job holds after one run of a shader with each of these factors."""
    return [(index + 1) * sum(factors) for index in range(_VALUES)]


@dataclasses.dataclass(frozen=True)
class Job:
    """A recorded command buffer, and the values it adds to, which start at zero."""

    commands: Any
    _mapped: Any

    def values(self) -> list[int]:
        return memoryview(self._mapped).cast("I").tolist()


class Compute:
    """What `create_*` returns is the caller's to destroy. Jobs last until `close`.

    Close it once the jobs are complete. Jobs are recorded by one thread at a time.
    """

    def __init__(self, gpu: HeadlessDevice) -> None:
        self._gpu = gpu
        self._device = gpu.device
        self._cleanup = contextlib.ExitStack()
        self._code = shader_code("accumulate")

        binding = vk.VkDescriptorSetLayoutBinding(
            descriptorType=vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER,
            descriptorCount=1,
            stageFlags=vk.VK_SHADER_STAGE_COMPUTE_BIT,
        )
        self._set_layout = self._own("DescriptorSetLayout", pBindings=[binding])
        self._layout = self._own("PipelineLayout", pSetLayouts=[self._set_layout])
        self._command_pool = self._own("CommandPool", queueFamilyIndex=gpu.queue_family)
        self._generated = None
        if not self.missing(Kind.INDIRECT_EXECUTION_SET_EXT):
            self._generated = generated.GeneratedCommands(self._device)
            self._cleanup.callback(self._generated.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._cleanup.close()

    def missing(self, kind: Kind) -> str | None:
        if reason := self._gpu.missing(kind):
            return reason
        is_set = kind is Kind.INDIRECT_EXECUTION_SET_EXT
        if is_set and not generated.can_switch_compute_pipelines(self._gpu):
            return f"needs compute pipeline binding in {kind.extension}"
        return None

    def create_validation_cache(self, allocator: Any = None) -> Any:
        create = vk.vkGetDeviceProcAddr(self._device, "vkCreateValidationCacheEXT")
        return create(self._device, vk.VkValidationCacheCreateInfoEXT(), allocator)

    def create_shader_module(self, cache: Any = None, allocator: Any = None) -> Any:
        cache_info = vk.VkShaderModuleValidationCacheCreateInfoEXT(validationCache=cache)
        info = vk.VkShaderModuleCreateInfo(
            pNext=cache_info if cache else None, codeSize=len(self._code), pCode=self._code
        )
        module = vk.vkCreateShaderModule(self._device, info, allocator)
        if cache:
            self._withdraw_false_message(cache)
        return module

    def create_pipeline(self, module: Any, factor: int, allocator: Any = None) -> Any:
        """A pipeline that also fits into an execution set, where the device has those."""
        specialization = _specialization(factor)
        stage = vk.VkPipelineShaderStageCreateInfo(
            stage=vk.VK_SHADER_STAGE_COMPUTE_BIT,
            module=module,
            pName="main",
            pSpecializationInfo=specialization,
        )
        flags = vk.VkPipelineCreateFlags2CreateInfoKHR(
            flags=generated.PIPELINE_CREATE_INDIRECT_BINDABLE
        )
        info = vk.VkComputePipelineCreateInfo(
            pNext=flags if self._generated else None, stage=stage, layout=self._layout
        )
        return vk.vkCreateComputePipelines(self._device, None, 1, [info], allocator)[0]

    def create_shader(self, factor: int, allocator: Any = None) -> Any:
        specialization = _specialization(factor)
        info = vk.VkShaderCreateInfoEXT(
            stage=vk.VK_SHADER_STAGE_COMPUTE_BIT,
            codeType=vk.VK_SHADER_CODE_TYPE_SPIRV_EXT,
            pCode=self._code,
            pName="main",
            pSetLayouts=[self._set_layout],
            pSpecializationInfo=specialization,
        )
        create = vk.vkGetDeviceProcAddr(self._device, "vkCreateShadersEXT")
        return create(self._device, 1, [info], allocator)[0]

    def create_execution_set(self, pipelines: Sequence[Any], allocator: Any = None) -> int:
        """The handle is an int, so a reclaimer needs `kind=` with it."""
        return self._generated_commands().create_execution_set(pipelines, allocator)

    def pipeline_job(self, pipeline: Any) -> Job:
        with self._recording() as job:
            vk.vkCmdBindPipeline(job.commands, vk.VK_PIPELINE_BIND_POINT_COMPUTE, pipeline)
            vk.vkCmdDispatch(job.commands, 1, 1, 1)
        return job

    def shader_job(self, shader: Any) -> Job:
        bind = vk.vkGetDeviceProcAddr(self._device, "vkCmdBindShadersEXT")
        with self._recording() as job:
            bind(job.commands, 1, [vk.VK_SHADER_STAGE_COMPUTE_BIT], [shader])
            vk.vkCmdDispatch(job.commands, 1, 1, 1)
        return job

    def execution_set_job(self, execution_set: int, pipelines: Sequence[Any]) -> Job:
        """Runs each pipeline of the set once. The command buffer itself names only the first."""
        commands = self._generated_commands()
        count = len(pipelines)
        sequences = b"".join(generated.SEQUENCE.pack(index, 1, 1, 1) for index in range(count))
        usage = _USAGE_DEVICE_ADDRESS | vk.VK_BUFFER_USAGE_INDIRECT_BUFFER_BIT
        sequence_buffer, _ = self._filled_buffer(sequences, usage)

        scratch_at = 0
        scratch_size, memory_types = commands.scratch_requirements(execution_set, count)
        if scratch_size:
            usage = _USAGE_DEVICE_ADDRESS | generated.BUFFER_USAGE_PREPROCESS
            wide_usage = vk.VkBufferUsageFlags2CreateInfoKHR(usage=usage)
            scratch = self._own("Buffer", pNext=wide_usage, size=scratch_size)
            self._bind_memory(scratch, usage, properties=0, memory_types=memory_types)
            scratch_at = self._device_address(scratch)

        with self._recording() as job:
            vk.vkCmdBindPipeline(job.commands, vk.VK_PIPELINE_BIND_POINT_COMPUTE, pipelines[0])
            commands.record(
                job.commands,
                execution_set,
                sequences=count,
                sequences_at=self._device_address(sequence_buffer),
                scratch_size=scratch_size,
                scratch_at=scratch_at,
            )
        return job

    def _withdraw_false_message(self, cache: Any) -> None:
        # Layer 1.4.309 leaves its own caches out of its object tracker, and so calls each invalid.
        for message in self._gpu.messages.copy():
            if _UNKNOWN_CACHE_RULE in message and f"{address(cache):#x}" in message:
                self._gpu.messages.remove(message)

    def _generated_commands(self) -> generated.GeneratedCommands:
        if self._generated is None:
            kind = Kind.INDIRECT_EXECUTION_SET_EXT
            raise UnsupportedKindError(f"{kind.type_name} {self.missing(kind)}")
        return self._generated

    @contextlib.contextmanager
    def _recording(self) -> Iterator[Job]:
        values, mapped = self._filled_buffer(
            bytes(4 * _VALUES), vk.VK_BUFFER_USAGE_STORAGE_BUFFER_BIT
        )
        sets = [self._descriptor_set(values)]
        info = vk.VkCommandBufferAllocateInfo(commandPool=self._command_pool, commandBufferCount=1)
        commands = vk.vkAllocateCommandBuffers(self._device, info)[0]
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
        point = vk.VK_PIPELINE_BIND_POINT_COMPUTE
        vk.vkCmdBindDescriptorSets(commands, point, self._layout, 0, 1, sets, 0, None)
        yield Job(commands, mapped)
        to_host = vk.VkMemoryBarrier(
            srcAccessMask=vk.VK_ACCESS_SHADER_WRITE_BIT, dstAccessMask=vk.VK_ACCESS_HOST_READ_BIT
        )
        stages = vk.VK_PIPELINE_STAGE_COMPUTE_SHADER_BIT, vk.VK_PIPELINE_STAGE_HOST_BIT
        vk.vkCmdPipelineBarrier(commands, *stages, 0, 1, [to_host], 0, None, 0, None)
        vk.vkEndCommandBuffer(commands)

    def _descriptor_set(self, buffer: Any) -> Any:
        storage = vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER
        size = vk.VkDescriptorPoolSize(type=storage, descriptorCount=1)
        pool = self._own("DescriptorPool", maxSets=1, pPoolSizes=[size])
        info = vk.VkDescriptorSetAllocateInfo(descriptorPool=pool, pSetLayouts=[self._set_layout])
        descriptor_set = vk.vkAllocateDescriptorSets(self._device, info)[0]
        write = vk.VkWriteDescriptorSet(
            dstSet=descriptor_set,
            descriptorCount=1,
            descriptorType=storage,
            pBufferInfo=[vk.VkDescriptorBufferInfo(buffer=buffer, range=4 * _VALUES)],
        )
        vk.vkUpdateDescriptorSets(self._device, 1, [write], 0, None)
        return descriptor_set

    def _filled_buffer(self, contents: bytes, usage: int) -> tuple[Any, Any]:
        buffer = self._own("Buffer", size=len(contents), usage=usage)
        host = vk.VK_MEMORY_PROPERTY_HOST_VISIBLE_BIT | vk.VK_MEMORY_PROPERTY_HOST_COHERENT_BIT
        memory = self._bind_memory(buffer, usage, properties=host)
        mapped = vk.vkMapMemory(self._device, memory, 0, len(contents), 0)
        mapped[:] = contents
        return buffer, mapped

    def _bind_memory(
        self, buffer: Any, usage: int, *, properties: int, memory_types: int = _ANY_MEMORY_TYPE
    ) -> Any:
        needs = vk.vkGetBufferMemoryRequirements(self._device, buffer)
        index = memory_type(self._gpu, needs.memoryTypeBits & memory_types, properties)
        addressed = vk.VkMemoryAllocateFlagsInfo(flags=_ALLOCATE_DEVICE_ADDRESS)
        info = vk.VkMemoryAllocateInfo(
            pNext=addressed if usage & _USAGE_DEVICE_ADDRESS else None,
            allocationSize=needs.size,
            memoryTypeIndex=index,
        )
        memory = vk.vkAllocateMemory(self._device, info, None)
        self._cleanup.callback(vk.vkFreeMemory, self._device, memory, None)
        vk.vkBindBufferMemory(self._device, buffer, memory, 0)
        return memory

    def _device_address(self, buffer: Any) -> int:
        info = vk.VkBufferDeviceAddressInfo(buffer=buffer)
        # The binding's wrapper drops the return value.
        return int(vk.lib.vkGetBufferDeviceAddress(self._device, vk.ffi.addressof(info)))

    def _own(self, type_name: str, **fields: Any) -> Any:
        """Create a Vk`type_name` from these fields of its create info, to last until `close`."""
        info = getattr(vk, f"Vk{type_name}CreateInfo")(**fields)
        handle = getattr(vk, f"vkCreate{type_name}")(self._device, info, None)
        self._cleanup.callback(getattr(vk, f"vkDestroy{type_name}"), self._device, handle, None)
        return handle


def _specialization(factor: int) -> Any:
    entry = vk.VkSpecializationMapEntry(size=4)
    return vk.VkSpecializationInfo(
        pMapEntries=[entry], dataSize=4, pData=vk.ffi.new("uint32_t *", factor)
    )
