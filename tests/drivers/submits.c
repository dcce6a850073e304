/* The commands that take a queue. Those that give it work copy that, and return at once. */
#include "driver.h"
#include <signal.h>
#include <unistd.h>

/* A copy of `count` elements that lasts as long as `work`. */
#define COPY(work, array, count) copy_in(work, array, (count) * sizeof *(array))

static void *copy_in(Work *work, const void *source, size_t size) {
    void *copy = allocate_in(work, size);
    return size ? memcpy(copy, source, size) : copy;
}

static Semaphores new_semaphores(Work *work, uint32_t count) {
    return (Semaphores){
        .count = count,
        .handles = allocate_in(work, count * sizeof(VkSemaphore)),
        .values = allocate_in(work, count * sizeof(uint64_t)),
    };
}

/* For a VkSubmitInfo or a VkBindSparseInfo, which have these fields in common. */
#define WORK_WITH_SEMAPHORES_OF(info) \
    work_with_semaphores((info)->pNext, (info)->waitSemaphoreCount, (info)->pWaitSemaphores, \
                         (info)->signalSemaphoreCount, (info)->pSignalSemaphores)

static Work *work_with_semaphores(const void *chain, uint32_t wait_count, const VkSemaphore *waits,
                                  uint32_t signal_count, const VkSemaphore *signals) {
    const VkTimelineSemaphoreSubmitInfo *values =
        find_in_chain(chain, VK_STRUCTURE_TYPE_TIMELINE_SEMAPHORE_SUBMIT_INFO);
    Work *work = new_work();
    work->waits = new_semaphores(work, wait_count);
    work->signals = new_semaphores(work, signal_count);
    for (uint32_t i = 0; i < wait_count; i++) {
        work->waits.handles[i] = waits[i];
        if (values && i < values->waitSemaphoreValueCount) {
            work->waits.values[i] = values->pWaitSemaphoreValues[i];
        }
    }
    for (uint32_t i = 0; i < signal_count; i++) {
        work->signals.handles[i] = signals[i];
        if (values && i < values->signalSemaphoreValueCount) {
            work->signals.values[i] = values->pSignalSemaphoreValues[i];
        }
    }
    return work;
}

static Semaphores copy_semaphores2(Work *work, uint32_t count, const VkSemaphoreSubmitInfo *infos) {
    Semaphores semaphores = new_semaphores(work, count);
    for (uint32_t i = 0; i < count; i++) {
        semaphores.handles[i] = infos[i].semaphore;
        semaphores.values[i] = infos[i].value;
    }
    return semaphores;
}

static void add_batch(Queue *queue, Work *work) {
    if (has_fault(queue->device, "commands do not run")) work->command_buffer_count = 0;
    if (has_fault(queue->device, "waits are ignored")) work->waits.count = 0;
    add_work(queue->submits, work);
}

/* Each call that gives work ends here, and gets its result. */
static VkResult add_fence(Line *line, VkFence fence) {
    Device *device = line->device;
    while (has_fault(device, "a submit hangs")) pause();
    if (has_fault(device, "a submit crashes")) raise(SIGSEGV);
    if (fence) {
        Work *work = new_work();
        work->fence = fence;
        add_work(line, work);
    }
    if (has_fault(device, "the device is lost")) return VK_ERROR_DEVICE_LOST;
    pthread_mutex_lock(&device->mutex);
    VkResult result = device->error;
    pthread_mutex_unlock(&device->mutex);
    return result;
}

static VkResult submit(Queue *queue, uint32_t count, const VkSubmitInfo *infos, VkFence fence) {
    for (const VkSubmitInfo *info = infos; info < infos + count; info++) {
        Work *work = WORK_WITH_SEMAPHORES_OF(info);
        work->command_buffer_count = info->commandBufferCount;
        work->command_buffers = COPY(work, info->pCommandBuffers, info->commandBufferCount);
        add_batch(queue, work);
    }
    return add_fence(queue->submits, fence);
}

static VkResult submit2(Queue *queue, uint32_t count, const VkSubmitInfo2 *infos, VkFence fence) {
    for (const VkSubmitInfo2 *info = infos; info < infos + count; info++) {
        Work *work = new_work();
        work->waits =
            copy_semaphores2(work, info->waitSemaphoreInfoCount, info->pWaitSemaphoreInfos);
        work->signals =
            copy_semaphores2(work, info->signalSemaphoreInfoCount, info->pSignalSemaphoreInfos);
        work->command_buffer_count = info->commandBufferInfoCount;
        work->command_buffers =
            allocate_in(work, info->commandBufferInfoCount * sizeof(VkCommandBuffer));
        for (uint32_t i = 0; i < info->commandBufferInfoCount; i++) {
            work->command_buffers[i] = info->pCommandBufferInfos[i].commandBuffer;
        }
        add_batch(queue, work);
    }
    return add_fence(queue->submits, fence);
}

/* Replaces `array`, of one of the three types of struct that have `pBinds`, by a deep copy. */
#define COPY_BINDS(work, Type, array, count) \
    do { \
        Type *copy = COPY(work, array, count); \
        for (uint32_t i = 0; i < (count); i++) { \
            copy[i].pBinds = COPY(work, copy[i].pBinds, copy[i].bindCount); \
        } \
        (array) = copy; \
    } while (0)

static VkBindSparseInfo *copy_bind(Work *work, const VkBindSparseInfo *info) {
    VkBindSparseInfo *bind = COPY(work, info, 1);
    bind->pWaitSemaphores = work->waits.handles;
    bind->pSignalSemaphores = work->signals.handles;
    COPY_BINDS(work, VkSparseBufferMemoryBindInfo, bind->pBufferBinds, bind->bufferBindCount);
    COPY_BINDS(work, VkSparseImageMemoryBindInfo, bind->pImageBinds, bind->imageBindCount);
    COPY_BINDS(work, VkSparseImageOpaqueMemoryBindInfo, bind->pImageOpaqueBinds,
               bind->imageOpaqueBindCount);
    return bind;
}

static VkResult bind_sparse(Queue *queue, uint32_t count, const VkBindSparseInfo *infos,
                            VkFence fence) {
    for (const VkBindSparseInfo *info = infos; info < infos + count; info++) {
        Work *work = WORK_WITH_SEMAPHORES_OF(info);
        /* Without resources it goes down as an empty submit, since not every lavapipe can bind. */
        if (info->bufferBindCount || info->imageBindCount || info->imageOpaqueBindCount) {
            work->bind = copy_bind(work, info);
        }
        add_work(queue->binds, work);
    }
    return add_fence(queue->binds, fence);
}

static VkResult present(Queue *queue, const VkPresentInfoKHR *info) {
    Device *device = queue->device;
    wait_until_sent(queue->submits, info->waitSemaphoreCount, info->pWaitSemaphores);
    pthread_mutex_lock(&device->real_queue_mutex);
    VkResult result = below.QueuePresentKHR(device->real_queue, info);
    pthread_mutex_unlock(&device->real_queue_mutex);
    return result;
}

static VkResult wait_for_real_queue(Device *device) {
    pthread_mutex_lock(&device->real_queue_mutex);
    VkResult result = below.QueueWaitIdle(device->real_queue);
    pthread_mutex_unlock(&device->real_queue_mutex);
    return result;
}

static VkResult wait_for_queue(Queue *queue) {
    wait_until_all_sent(queue, 1);
    return wait_for_real_queue(queue->device);
}

static VkResult wait_for_device(VkDevice handle) {
    Device *device = find_device(handle);
    wait_until_all_sent(device->queues, QUEUE_COUNT);
    return wait_for_real_queue(device);
}

const Replacement submit_commands[] = {
    REPLACE(QueueSubmit, submit),
    REPLACE(QueueSubmit2, submit2),
    REPLACE(QueueBindSparse, bind_sparse),
    REPLACE(QueuePresentKHR, present),
    REPLACE(QueueWaitIdle, wait_for_queue),
    REPLACE(DeviceWaitIdle, wait_for_device),
    {0},
};
