/* Timeline semaphores and fences, for Khronos' mock driver, whose own never change.
 *
 * It stands between the queues and that driver. Work is complete as soon as it is sent down. A
 * fence is a counter that is 0 or 1. The mock's handle values are unique across types.
 *
 * The mock reports most features of extensions as off. A test sets them with TEST_DRIVER_FEATURES:
 * words of the form STRUCTURE_TYPE:POSITION=VALUE, where a struct's first flag is at 0. */
#include "driver.h"
#include <stdio.h>
#include <time.h>

typedef struct {
    void *handle;
    uint64_t value;
} Counter;

static void *counters;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

static void set_counter(const void *handle, uint64_t value) {
    pthread_mutex_lock(&mutex);
    Counter *counter = find_record(&counters, handle);
    if (!counter) counter = add_record(&counters, handle, sizeof(Counter));
    counter->value = value;
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&mutex);
}

static void remove_counter(const void *handle) {
    pthread_mutex_lock(&mutex);
    remove_record(&counters, handle);
    pthread_mutex_unlock(&mutex);
}

static uint64_t value_of(const void *handle) {
    return ((Counter *)find_record(&counters, handle))->value;
}

/* Without `values`, each counter is to reach 1. */
static VkResult wait_for_counters(uint32_t count, void *const *handles, const uint64_t *values,
                                  bool needs_all, uint64_t timeout) {
    const uint64_t second = 1000000000;
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    uint64_t nanoseconds = (uint64_t)deadline.tv_nsec + timeout % second;
    deadline.tv_sec += (time_t)(timeout / second + nanoseconds / second);
    deadline.tv_nsec = (long)(nanoseconds % second);

    bool is_over;
    pthread_mutex_lock(&mutex);
    do {
        uint32_t reached = 0;
        for (uint32_t i = 0; i < count; i++) {
            reached += value_of(handles[i]) >= (values ? values[i] : 1);
        }
        is_over = reached >= (needs_all ? count : 1);
    } while (!is_over && pthread_cond_timedwait(&changed, &mutex, &deadline) == 0);
    pthread_mutex_unlock(&mutex);
    return is_over ? VK_SUCCESS : VK_TIMEOUT;
}

static void set_named_features(VkPhysicalDeviceFeatures2 *features) {
    const char *words = getenv("TEST_DRIVER_FEATURES");
    int type, position, value, length;
    while (words && sscanf(words, "%d:%d=%d%n", &type, &position, &value, &length) == 3) {
        VkBaseOutStructure *header = find_in_chain(features, (VkStructureType)type);
        if (header) ((VkBool32 *)(header + 1))[position] = (VkBool32)value;
        words += length;
    }
}

static void get_features(VkPhysicalDevice physical, VkPhysicalDeviceFeatures2 *features) {
    real.GetPhysicalDeviceFeatures2(physical, features);
    VkPhysicalDeviceTimelineSemaphoreFeatures *alone =
        find_in_chain(features, VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_TIMELINE_SEMAPHORE_FEATURES);
    VkPhysicalDeviceVulkan12Features *in_core =
        find_in_chain(features, VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_VULKAN_1_2_FEATURES);
    if (alone) alone->timelineSemaphore = VK_TRUE;
    if (in_core) in_core->timelineSemaphore = VK_TRUE;
    set_named_features(features);
}

static VkResult create_semaphore(VkDevice device, const VkSemaphoreCreateInfo *info,
                                 const VkAllocationCallbacks *allocator, VkSemaphore *semaphore) {
    const VkSemaphoreTypeCreateInfo *type =
        find_in_chain(info->pNext, VK_STRUCTURE_TYPE_SEMAPHORE_TYPE_CREATE_INFO);
    VkResult result = real.CreateSemaphore(device, info, allocator, semaphore);
    if (result == VK_SUCCESS) set_counter(*semaphore, type ? type->initialValue : 0);
    return result;
}

static void destroy_semaphore(VkDevice device, VkSemaphore semaphore,
                              const VkAllocationCallbacks *allocator) {
    remove_counter(semaphore);
    real.DestroySemaphore(device, semaphore, allocator);
}

static VkResult get_counter(VkDevice device, VkSemaphore semaphore, uint64_t *value) {
    pthread_mutex_lock(&mutex);
    *value = value_of(semaphore);
    pthread_mutex_unlock(&mutex);
    return VK_SUCCESS;
}

static VkResult signal_semaphore(VkDevice device, const VkSemaphoreSignalInfo *info) {
    set_counter(info->semaphore, info->value);
    return VK_SUCCESS;
}

static VkResult wait_for_semaphores(VkDevice device, const VkSemaphoreWaitInfo *info,
                                    uint64_t timeout) {
    return wait_for_counters(info->semaphoreCount, (void *const *)info->pSemaphores, info->pValues,
                             !(info->flags & VK_SEMAPHORE_WAIT_ANY_BIT), timeout);
}

static VkResult create_fence(VkDevice device, const VkFenceCreateInfo *info,
                             const VkAllocationCallbacks *allocator, VkFence *fence) {
    VkResult result = real.CreateFence(device, info, allocator, fence);
    if (result == VK_SUCCESS) set_counter(*fence, !!(info->flags & VK_FENCE_CREATE_SIGNALED_BIT));
    return result;
}

static void destroy_fence(VkDevice device, VkFence fence, const VkAllocationCallbacks *allocator) {
    remove_counter(fence);
    real.DestroyFence(device, fence, allocator);
}

static VkResult reset_fences(VkDevice device, uint32_t count, const VkFence *fences) {
    for (uint32_t i = 0; i < count; i++) set_counter(fences[i], 0);
    return VK_SUCCESS;
}

static VkResult wait_for_fences(VkDevice device, uint32_t count, const VkFence *fences,
                                VkBool32 needs_all, uint64_t timeout) {
    return wait_for_counters(count, (void *const *)fences, NULL, needs_all, timeout);
}

static VkResult get_fence_status(VkDevice device, VkFence fence) {
    return wait_for_fences(device, 1, &fence, VK_TRUE, 0) == VK_SUCCESS ? VK_SUCCESS : VK_NOT_READY;
}

/* Only `send_down` gives work, as one batch whose chain has a value for each signal. */
static VkResult complete(const VkTimelineSemaphoreSubmitInfo *values, const VkSemaphore *signals,
                         VkFence fence) {
    for (uint32_t i = 0; i < values->signalSemaphoreValueCount; i++) {
        set_counter(signals[i], values->pSignalSemaphoreValues[i]);
    }
    if (fence) set_counter(fence, 1);
    return VK_SUCCESS;
}

static VkResult submit(VkQueue queue, uint32_t count, const VkSubmitInfo *batch, VkFence fence) {
    return complete(batch->pNext, batch->pSignalSemaphores, fence);
}

static VkResult bind_sparse(VkQueue queue, uint32_t count, const VkBindSparseInfo *batch,
                            VkFence fence) {
    return complete(batch->pNext, batch->pSignalSemaphores, fence);
}

const Replacement host_sync_commands[] = {
    REPLACE(GetPhysicalDeviceFeatures2, get_features),
    REPLACE(CreateSemaphore, create_semaphore),
    REPLACE(DestroySemaphore, destroy_semaphore),
    REPLACE(GetSemaphoreCounterValue, get_counter),
    REPLACE(SignalSemaphore, signal_semaphore),
    REPLACE(WaitSemaphores, wait_for_semaphores),
    REPLACE(CreateFence, create_fence),
    REPLACE(DestroyFence, destroy_fence),
    REPLACE(ResetFences, reset_fences),
    REPLACE(WaitForFences, wait_for_fences),
    REPLACE(GetFenceStatus, get_fence_status),
    REPLACE(QueueSubmit, submit),
    REPLACE(QueueBindSparse, bind_sparse),
    {0},
};
