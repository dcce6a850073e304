"""The one table of commands: each one's handler, and what it does about a deferred idle wait.

A create, a destroy, a vkCmd* and a vkBind* get their rules from the registry, unless they have a
row. Every other command that takes an object must have a row, and a test checks that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from reclaim._errors import VK_ERROR_DEVICE_LOST
from reclaim.auto._commands import (
    descriptors,
    lifetimes,
    pools,
    queues,
    recording,
    setup,
    sparse,
    swapchains,
)
from reclaim.auto._idle_waits import rules
from reclaim.auto._intercept.registry import Command
from reclaim.auto._native import compiled
from reclaim.auto._native.compiled import Call, devices
from reclaim.auto._state.device import device_behind


class Row(NamedTuple):
    handler: Callable[[Call], Any] | None  # Runs in the place of the driver's function.
    if_skipping: rules.Rule | None  # Runs before that, with `skip_idle_waits`.


_GOES_AHEAD = None
# The rows of commands that need no handler, since they change nothing that we keep track of.
_WAITS_FIRST = Row(None, rules.flush)  # It may show the GPU's progress, or depend on it.
_PLAIN_QUERY = Row(None, _GOES_AHEAD)  # It does neither.
_OF_THE_MACHINE = "vkEnumerate", "vkGetPhysicalDevice"


def _rows(row: Row, names: str) -> dict[str, Row]:
    return dict.fromkeys(names.split(), row)


# By name, without the vendor's suffix.
TABLE: dict[str, Row] = {
    # Instances and devices
    "vkCreateDevice": Row(setup.create_device, _GOES_AHEAD),
    "vkCreateInstance": Row(setup.create_instance, _GOES_AHEAD),
    "vkDestroyDevice": Row(setup.destroy_device, rules.flush),
    "vkDestroyInstance": Row(setup.destroy_instance, rules.flush),
    "vkGetPhysicalDeviceMemoryProperties2": Row(None, rules.flush_for_budget),
    # Buffers, images and memory
    **_rows(Row(lifetimes.create, rules.create_unbound), "vkCreateBuffer vkCreateImage"),
    **_rows(
        Row(compiled.handle_bind, rules.bind_memory),
        "vkBindBufferMemory vkBindBufferMemory2 vkBindImageMemory vkBindImageMemory2",
    ),
    **_rows(Row(None, rules.map_memory), "vkMapMemory vkMapMemory2"),
    **_rows(Row(None, rules.unmap_memory), "vkUnmapMemory vkUnmapMemory2"),
    "vkFlushMappedMemoryRanges": Row(None, rules.flush_if_used),
    **_rows(
        Row(recording.get_address, _GOES_AHEAD),
        "vkGetAccelerationStructureDeviceAddress vkGetBufferDeviceAddress vkGetDescriptor",
    ),
    **_rows(
        Row(recording.get_address, rules.flush),
        """vkGetAccelerationStructureHandle vkGetImageViewAddress vkGetImageViewHandle
        vkGetPipelineIndirectDeviceAddress""",
    ),
    # Descriptor sets
    "vkAllocateDescriptorSets": Row(compiled.handle_allocate, rules.create_unbound),
    "vkResetDescriptorPool": Row(pools.reset_descriptor_pool, rules.flush_if_used),
    "vkUpdateDescriptorSets": Row(descriptors.update, rules.update_sets),
    "vkUpdateDescriptorSetWithTemplate": Row(
        descriptors.update_with_template, rules.update_with_template
    ),
    # Command buffers
    "vkBeginCommandBuffer": Row(recording.begin, rules.flush_if_recorded),
    "vkEndCommandBuffer": Row(compiled.handle_end, _GOES_AHEAD),
    "vkResetCommandBuffer": Row(compiled.handle_reset, rules.flush_if_recorded),
    "vkResetCommandPool": Row(pools.reset_command_pool, rules.flush_if_used),
    "vkCmdExecuteCommands": Row(compiled.handle_execute, rules.flush_if_used),
    **_rows(
        Row(descriptors.push_with_template, _GOES_AHEAD),
        "vkCmdPushDescriptorSetWithTemplate vkCmdPushDescriptorSetWithTemplate2",
    ),
    **_rows(
        Row(compiled.handle_command, rules.wait_for_events), "vkCmdWaitEvents vkCmdWaitEvents2"
    ),
    **_rows(
        Row(compiled.handle_command, rules.launch_kernel),
        "vkCmdCuLaunchKernel vkCmdCudaLaunchKernel",
    ),
    # Queues and waits
    **_rows(Row(queues.submit, rules.submit), "vkQueueSubmit vkQueueSubmit2"),
    "vkQueueBindSparse": Row(sparse.bind, rules.submit),
    "vkQueueWaitIdle": Row(compiled.handle_queue_wait_idle, _GOES_AHEAD),
    "vkDeviceWaitIdle": Row(compiled.handle_device_wait_idle, _GOES_AHEAD),
    "vkWaitForFences": Row(queues.wait_for_fences, rules.wait_for_fences),
    "vkGetFenceStatus": Row(compiled.handle_get_fence_status, rules.use_fences),
    "vkResetFences": Row(None, rules.use_fences),
    "vkWaitSemaphores": Row(compiled.handle_wait_for_semaphores, rules.use_semaphores),
    **_rows(Row(None, rules.use_semaphores), "vkGetSemaphoreCounterValue vkSignalSemaphore"),
    **_rows(
        Row(queues.locked, rules.flush),
        """vkQueueBeginDebugUtilsLabel vkQueueEndDebugUtilsLabel vkQueueInsertDebugUtilsLabel
        vkQueueNotifyOutOfBand vkQueueSetPerformanceConfiguration vkQueueSignalReleaseImage""",
    ),
    # Swapchains
    **_rows(Row(swapchains.create, rules.flush), "vkCreateSharedSwapchains vkCreateSwapchain"),
    "vkDestroySwapchain": Row(lifetimes.destroy, rules.flush),
    "vkDestroySurface": Row(swapchains.destroy_surface, rules.flush),
    "vkGetSwapchainImages": Row(swapchains.get_images, _GOES_AHEAD),
    **_rows(Row(swapchains.acquire, rules.flush_if_used), "vkAcquireNextImage vkAcquireNextImage2"),
    "vkQueuePresent": Row(swapchains.present, rules.flush_if_used),
    # The rest
    **_rows(
        _PLAIN_QUERY,
        """vkGetAccelerationStructureBuildSizes vkGetBufferMemoryRequirements
        vkGetBufferMemoryRequirements2 vkGetDescriptorSetLayoutBindingOffset
        vkGetDescriptorSetLayoutSize vkGetDescriptorSetLayoutSupport
        vkGetDeviceBufferMemoryRequirements vkGetDeviceFaultInfo vkGetDeviceImageMemoryRequirements
        vkGetDeviceProcAddr vkGetDeviceQueue vkGetDeviceQueue2 vkGetImageMemoryRequirements
        vkGetImageMemoryRequirements2 vkGetImageSparseMemoryRequirements
        vkGetImageSparseMemoryRequirements2 vkGetImageSubresourceLayout
        vkGetImageSubresourceLayout2 vkGetInstanceProcAddr vkGetRayTracingShaderGroupHandles
        vkGetRenderAreaGranularity""",
    ),
    **_rows(
        _WAITS_FIRST,
        """vkAcquireFullScreenExclusiveMode vkBuildAccelerationStructures vkBuildMicromaps
        vkCompileDeferred vkCopyAccelerationStructure vkCopyAccelerationStructureToMemory
        vkCopyImageToImage vkCopyImageToMemory vkCopyMemoryToAccelerationStructure
        vkCopyMemoryToImage vkCopyMemoryToMicromap vkCopyMicromap vkCopyMicromapToMemory
        vkDeferredOperationJoin vkExportMetalObjects
        vkGetAccelerationStructureMemoryRequirements
        vkGetAccelerationStructureOpaqueCaptureDescriptorData vkGetBufferCollectionProperties
        vkGetBufferOpaqueCaptureAddress vkGetBufferOpaqueCaptureDescriptorData
        vkGetCalibratedTimestamps vkGetCudaModuleCache vkGetDeferredOperationMaxConcurrency
        vkGetDeferredOperationResult vkGetDescriptorSetHostMapping
        vkGetDescriptorSetLayoutHostMappingInfo vkGetDeviceImageSparseMemoryRequirements
        vkGetDeviceImageSubresourceLayout vkGetDeviceMemoryCommitment
        vkGetDeviceMemoryOpaqueCaptureAddress vkGetDeviceSubpassShadingMaxWorkgroupSize
        vkGetDynamicRenderingTileProperties vkGetEncodedVideoSessionParameters vkGetEventStatus
        vkGetExecutionGraphPipelineNodeIndex vkGetExecutionGraphPipelineScratchSize vkGetFenceFd
        vkGetFenceWin32Handle vkGetFramebufferTileProperties
        vkGetGeneratedCommandsMemoryRequirements vkGetImageDrmFormatModifierProperties
        vkGetImageOpaqueCaptureDescriptorData vkGetImageViewOpaqueCaptureDescriptorData
        vkGetLatencyTimings vkGetMemoryAndroidHardwareBuffer vkGetMemoryFd
        vkGetMemoryRemoteAddress vkGetMemoryWin32Handle vkGetMemoryZirconHandle
        vkGetMicromapBuildSizes vkGetPastPresentationTiming vkGetPipelineCacheData
        vkGetPipelineExecutableInternalRepresentations vkGetPipelineExecutableProperties
        vkGetPipelineExecutableStatistics vkGetPipelineIndirectMemoryRequirements
        vkGetPipelineProperties vkGetPrivateData vkGetQueryPoolResults
        vkGetRayTracingCaptureReplayShaderGroupHandles vkGetRayTracingShaderGroupStackSize
        vkGetRefreshCycleDuration vkGetSamplerOpaqueCaptureDescriptorData vkGetSemaphoreFd
        vkGetSemaphoreWin32Handle vkGetSemaphoreZirconHandle vkGetShaderBinaryData
        vkGetShaderInfo vkGetShaderModuleCreateInfoIdentifier vkGetShaderModuleIdentifier
        vkGetSwapchainCounter vkGetSwapchainStatus vkGetValidationCacheData
        vkGetVideoSessionMemoryRequirements vkImportFenceFd vkImportFenceWin32Handle
        vkImportSemaphoreFd vkImportSemaphoreWin32Handle vkImportSemaphoreZirconHandle
        vkInvalidateMappedMemoryRanges vkLatencySleep vkMergePipelineCaches
        vkMergeValidationCaches vkReleaseFullScreenExclusiveMode vkReleaseSwapchainImages
        vkResetEvent vkResetQueryPool vkSetBufferCollectionBufferConstraints
        vkSetBufferCollectionImageConstraints vkSetDeviceMemoryPriority vkSetEvent
        vkSetHdrMetadata vkSetLatencyMarker vkSetLatencySleepMode vkSetLocalDimming
        vkSetPrivateData vkTransitionImageLayout vkTrimCommandPool
        vkUpdateVideoSessionParameters vkWaitForPresent vkWriteAccelerationStructuresProperties
        vkWriteMicromapsProperties""",
    ),
}


@functools.cache
def row_of(command: Command) -> Row:
    return known_row(command) or _WAITS_FIRST


def known_row(command: Command) -> Row | None:
    name = command.name
    if row := TABLE.get(command.plain_name):
        return row
    if command.destroys:
        return Row(pools.free if command.destroys.pool else lifetimes.destroy, rules.destroy)
    if command.makes:
        if_skipping = _GOES_AHEAD if name.startswith(("vkCreate", "vkAllocate")) else rules.flush
        if command.makes.pool:
            return Row(compiled.handle_allocate, if_skipping)
        makes_one = command.count_at is None
        return Row(lifetimes.create if makes_one else lifetimes.create_generally, if_skipping)
    if name.startswith("vkCmd"):
        matters = command.steps or command.acts or command.takes_addresses
        return Row(compiled.handle_command if matters else None, _GOES_AHEAD)
    if name.startswith("vkBind") and command.steps:
        return Row(compiled.handle_bind, rules.flush)
    return _PLAIN_QUERY if is_of_the_machine(name) else None


def is_of_the_machine(name: str) -> bool:
    return name.startswith(_OF_THE_MACHINE)


def pre_call(call: Call) -> rules.Afterwards | int | None:
    """Runs a command's `if_skipping`. An int is returned to the program in the call's place."""
    command = call.command
    rule = (row_of(command).if_skipping if command else None) or rules.flush
    device = devices.get(call.first) or (command and device_behind(call.first))
    if not device:  # A call on an instance, or on a device that other code made.
        for each in list(devices.values()):
            if each.deferred_waits and rule in (rules.flush, rules.flush_for_budget):
                rule(each.deferred_waits, call)
        return None
    waits = device.deferred_waits
    if waits is None:
        return None
    if waits.call_was_interrupted() or device.engine.lost:
        waits.flush(call.name)
    afterwards = rule(waits, call)
    if waits.loss_is_unreported and call.has_result and not (command and command.destroys):
        waits.loss_is_unreported = False  # The skipped wait would have said so.
        return VK_ERROR_DEVICE_LOST
    return afterwards
