"""The one table of object kinds. Everything that differs by kind follows from it."""

import enum
from typing import Self


class Kind(enum.IntEnum):
    """A device-level object type. The values are VkObjectType's, so a plain int serves too."""

    type_name: str
    """The handle's name in Vulkan, such as "VkBuffer"."""
    extension: str | None
    """The extension that provides the kind, or None if Vulkan 1.0 has it."""
    feature: str | None
    """The feature to enable with that extension, if it has one."""

    def __new__(
        cls,
        value: int,
        type_name: str = "",
        extension: str | None = None,
        feature: str | None = None,
    ) -> Self:
        kind = int.__new__(cls, value)
        kind._value_ = value
        kind.type_name = type_name
        kind.extension = extension
        kind.feature = feature
        return kind

    SEMAPHORE = 5, "VkSemaphore"
    COMMAND_BUFFER = 6, "VkCommandBuffer"
    FENCE = 7, "VkFence"
    DEVICE_MEMORY = 8, "VkDeviceMemory"
    BUFFER = 9, "VkBuffer"
    IMAGE = 10, "VkImage"
    EVENT = 11, "VkEvent"
    QUERY_POOL = 12, "VkQueryPool"
    BUFFER_VIEW = 13, "VkBufferView"
    IMAGE_VIEW = 14, "VkImageView"
    SHADER_MODULE = 15, "VkShaderModule"
    PIPELINE_CACHE = 16, "VkPipelineCache"
    PIPELINE_LAYOUT = 17, "VkPipelineLayout"
    RENDER_PASS = 18, "VkRenderPass"
    PIPELINE = 19, "VkPipeline"
    DESCRIPTOR_SET_LAYOUT = 20, "VkDescriptorSetLayout"
    SAMPLER = 21, "VkSampler"
    DESCRIPTOR_POOL = 22, "VkDescriptorPool"
    DESCRIPTOR_SET = 23, "VkDescriptorSet"
    FRAMEBUFFER = 24, "VkFramebuffer"
    COMMAND_POOL = 25, "VkCommandPool"
    SWAPCHAIN_KHR = 1000001000, "VkSwapchainKHR", "VK_KHR_swapchain"
    VIDEO_SESSION_KHR = 1000023000, "VkVideoSessionKHR", "VK_KHR_video_queue"
    VIDEO_SESSION_PARAMETERS_KHR = 1000023001, "VkVideoSessionParametersKHR", "VK_KHR_video_queue"
    CU_MODULE_NVX = 1000029000, "VkCuModuleNVX", "VK_NVX_binary_import"
    CU_FUNCTION_NVX = 1000029001, "VkCuFunctionNVX", "VK_NVX_binary_import"
    DESCRIPTOR_UPDATE_TEMPLATE = (
        1000085000,
        "VkDescriptorUpdateTemplate",
        "VK_KHR_descriptor_update_template",
    )
    GPA_SESSION_AMD = 1000133000, "VkGpaSessionAMD", "VK_AMD_gpa_interface", "perfCounters"
    ACCELERATION_STRUCTURE_KHR = (
        1000150000,
        "VkAccelerationStructureKHR",
        "VK_KHR_acceleration_structure",
        "accelerationStructure",
    )
    SAMPLER_YCBCR_CONVERSION = (
        1000156000,
        "VkSamplerYcbcrConversion",
        "VK_KHR_sampler_ycbcr_conversion",
        "samplerYcbcrConversion",
    )
    VALIDATION_CACHE_EXT = 1000160000, "VkValidationCacheEXT", "VK_EXT_validation_cache"
    ACCELERATION_STRUCTURE_NV = 1000165000, "VkAccelerationStructureNV", "VK_NV_ray_tracing"
    PERFORMANCE_CONFIGURATION_INTEL = (
        1000210000,
        "VkPerformanceConfigurationINTEL",
        "VK_INTEL_performance_query",
    )
    DEFERRED_OPERATION_KHR = 1000268000, "VkDeferredOperationKHR", "VK_KHR_deferred_host_operations"
    INDIRECT_COMMANDS_LAYOUT_NV = (
        1000277000,
        "VkIndirectCommandsLayoutNV",
        "VK_NV_device_generated_commands",
        "deviceGeneratedCommands",
    )
    PRIVATE_DATA_SLOT = 1000295000, "VkPrivateDataSlot", "VK_EXT_private_data", "privateData"
    CUDA_MODULE_NV = (
        1000307000,
        "VkCudaModuleNV",
        "VK_NV_cuda_kernel_launch",
        "cudaKernelLaunchFeatures",
    )
    CUDA_FUNCTION_NV = (
        1000307001,
        "VkCudaFunctionNV",
        "VK_NV_cuda_kernel_launch",
        "cudaKernelLaunchFeatures",
    )
    BUFFER_COLLECTION_FUCHSIA = (
        1000366000,
        "VkBufferCollectionFUCHSIA",
        "VK_FUCHSIA_buffer_collection",
    )
    MICROMAP_EXT = 1000396000, "VkMicromapEXT", "VK_EXT_opacity_micromap", "micromap"
    TENSOR_ARM = 1000460000, "VkTensorARM", "VK_ARM_tensors", "tensors"
    TENSOR_VIEW_ARM = 1000460001, "VkTensorViewARM", "VK_ARM_tensors", "tensors"
    OPTICAL_FLOW_SESSION_NV = (
        1000464000,
        "VkOpticalFlowSessionNV",
        "VK_NV_optical_flow",
        "opticalFlow",
    )
    SHADER_EXT = 1000482000, "VkShaderEXT", "VK_EXT_shader_object", "shaderObject"
    PIPELINE_BINARY_KHR = (
        1000483000,
        "VkPipelineBinaryKHR",
        "VK_KHR_pipeline_binary",
        "pipelineBinaries",
    )
    DATA_GRAPH_PIPELINE_SESSION_ARM = (
        1000507000,
        "VkDataGraphPipelineSessionARM",
        "VK_ARM_data_graph",
        "dataGraph",
    )
    EXTERNAL_COMPUTE_QUEUE_NV = (
        1000556000,
        "VkExternalComputeQueueNV",
        "VK_NV_external_compute_queue",
    )
    INDIRECT_COMMANDS_LAYOUT_EXT = (
        1000572000,
        "VkIndirectCommandsLayoutEXT",
        "VK_EXT_device_generated_commands",
        "deviceGeneratedCommands",
    )
    INDIRECT_EXECUTION_SET_EXT = (
        1000572001,
        "VkIndirectExecutionSetEXT",
        "VK_EXT_device_generated_commands",
        "deviceGeneratedCommands",
    )
    SHADER_INSTRUMENTATION_ARM = (
        1000607000,
        "VkShaderInstrumentationARM",
        "VK_ARM_shader_instrumentation",
        "shaderInstrumentation",
    )

    @property
    def commands(self) -> tuple[str, ...]:
        """The command that destroys this kind, then its alias if it has one."""
        command = _IRREGULAR_COMMANDS.get(self, "vkDestroy" + self.type_name.removeprefix("Vk"))
        if self.extension is not None:
            vendor = self.extension.split("_")[1]
            if not self.type_name[-2:].isupper():  # Promoted to core, so it lost its suffix.
                return command, command + vendor
        return (command,)

    @property
    def pool(self) -> "Kind | None":
        """The kind of pool that objects of this kind are freed into, if any."""
        return _POOLS.get(self)

    @property
    def used_by_gpu(self) -> bool:
        """Whether submitted work can depend on an object of this kind."""
        return self not in _HOST_ONLY


_IRREGULAR_COMMANDS = {
    Kind.COMMAND_BUFFER: "vkFreeCommandBuffers",
    Kind.DESCRIPTOR_SET: "vkFreeDescriptorSets",
    Kind.DEVICE_MEMORY: "vkFreeMemory",
    Kind.PERFORMANCE_CONFIGURATION_INTEL: "vkReleasePerformanceConfigurationINTEL",
}

_POOLS = {Kind.COMMAND_BUFFER: Kind.COMMAND_POOL, Kind.DESCRIPTOR_SET: Kind.DESCRIPTOR_POOL}

# Layouts have no in-use rule either, but command buffers and sets may still reach them.
_HOST_ONLY = frozenset({Kind.SHADER_MODULE, Kind.PIPELINE_CACHE, Kind.VALIDATION_CACHE_EXT})

KINDS_BY_TYPE_NAME = {kind.type_name: kind for kind in Kind}
