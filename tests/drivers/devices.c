/* The queue families, and devices with their queues, semaphores and fences. */
#include "driver.h"

#define FAMILY_COUNT 3
#define LOADER_MAGIC 0x01CDC0DE /* The loader expects this in a new dispatchable object. */
#define TRANSFER (VK_QUEUE_TRANSFER_BIT | VK_QUEUE_SPARSE_BINDING_BIT)

static const struct {
    uint32_t first_queue, queue_count;
    VkQueueFlags flags; /* At most these, of what the real family has. */
} families[FAMILY_COUNT] = {
    {0, 2, VK_QUEUE_GRAPHICS_BIT | VK_QUEUE_COMPUTE_BIT | TRANSFER},
    {2, 2, VK_QUEUE_COMPUTE_BIT | TRANSFER},
    {4, 1, TRANSFER},
};

static void *devices;
static pthread_mutex_t devices_mutex = PTHREAD_MUTEX_INITIALIZER;

Device *find_device(VkDevice handle) {
    pthread_mutex_lock(&devices_mutex);
    Device *device = find_record(&devices, handle);
    pthread_mutex_unlock(&devices_mutex);
    return device;
}

bool has_fault(const Device *device, const char *name) { return !strcmp(device->fault, name); }

static VkQueueFamilyProperties describe_family(VkPhysicalDevice physical, uint32_t family) {
    VkQueueFamilyProperties properties;
    below.GetPhysicalDeviceQueueFamilyProperties(physical, &(uint32_t){1}, &properties);
    properties.queueFlags &= families[family].flags;
    properties.queueCount = families[family].queue_count;
    return properties;
}

static void get_families(VkPhysicalDevice physical, uint32_t *count, VkQueueFamilyProperties *out) {
    if (!out || *count > FAMILY_COUNT) *count = FAMILY_COUNT;
    for (uint32_t i = 0; out && i < *count; i++) out[i] = describe_family(physical, i);
}

static void get_families2(VkPhysicalDevice physical, uint32_t *count,
                          VkQueueFamilyProperties2 *out) {
    if (!out || *count > FAMILY_COUNT) *count = FAMILY_COUNT;
    for (uint32_t i = 0; out && i < *count; i++) {
        out[i].queueFamilyProperties = describe_family(physical, i);
    }
}

static VkResult get_surface_support(VkPhysicalDevice physical, uint32_t family,
                                    VkSurfaceKHR surface, VkBool32 *supported) {
    return below.GetPhysicalDeviceSurfaceSupportKHR(physical, 0, surface, supported);
}

/* A family may be asked for several times, each with other flags and for other queues. */
static void set_queue_flags(Device *device, const VkDeviceCreateInfo *info) {
    uint32_t taken[FAMILY_COUNT] = {0};
    for (uint32_t i = 0; i < info->queueCreateInfoCount; i++) {
        const VkDeviceQueueCreateInfo *request = &info->pQueueCreateInfos[i];
        uint32_t family = request->queueFamilyIndex;
        Queue *queues = &device->queues[families[family].first_queue];
        for (uint32_t j = 0; j < request->queueCount; j++) {
            if (taken[family] == families[family].queue_count) break;
            queues[taken[family]++].flags = request->flags;
        }
    }
}

static VkResult create_device(VkPhysicalDevice physical, const VkDeviceCreateInfo *info,
                              const VkAllocationCallbacks *allocator, VkDevice *handle) {
    VkDeviceCreateInfo with_one_queue = *info;
    with_one_queue.queueCreateInfoCount = 1;
    with_one_queue.pQueueCreateInfos = &(VkDeviceQueueCreateInfo){
        .sType = VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO,
        .queueCount = 1,
        .pQueuePriorities = &(float){1},
    };
    VkResult result = below.CreateDevice(physical, &with_one_queue, allocator, handle);
    if (result != VK_SUCCESS) return result;

    pthread_mutex_lock(&devices_mutex);
    Device *device = add_record(&devices, *handle, sizeof(Device));
    pthread_mutex_unlock(&devices_mutex);
    const char *fault = getenv("TEST_DRIVER_FAULT");
    device->fault = strdup(fault ? fault : "");
    /* The loader has not yet asked for this command, so `below` may lack it. */
    PFN_vkVoidFunction get_queue = below.GetDeviceProcAddr(*handle, "vkGetDeviceQueue");
    ((PFN_vkGetDeviceQueue)get_queue)(*handle, 0, 0, &device->real_queue);
    pthread_mutex_init(&device->real_queue_mutex, NULL);
    pthread_mutex_init(&device->mutex, NULL);
    pthread_cond_init(&device->progress, NULL);
    for (int i = 0; i < QUEUE_COUNT; i++) device->queues[i].loader_data = LOADER_MAGIC;
    set_queue_flags(device, info);
    start_queues(device);
    return VK_SUCCESS;
}

static void destroy_device(VkDevice handle, const VkAllocationCallbacks *allocator) {
    if (!handle) return;
    Device *device = find_device(handle);
    stop_queues(device);
    free((char *)device->fault);
    pthread_mutex_lock(&devices_mutex);
    remove_record(&devices, handle);
    pthread_mutex_unlock(&devices_mutex);
    below.DestroyDevice(handle, allocator);
}

/* `index` counts only the family's queues that have these flags. */
static Queue *find_queue(VkDevice handle, uint32_t family, VkDeviceQueueCreateFlags flags,
                         uint32_t index) {
    Queue *queues = &find_device(handle)->queues[families[family].first_queue];
    for (uint32_t i = 0; i < families[family].queue_count; i++) {
        if (queues[i].flags == flags && index-- == 0) return &queues[i];
    }
    return NULL;
}

static void get_queue(VkDevice handle, uint32_t family, uint32_t index, Queue **queue) {
    *queue = find_queue(handle, family, 0, index);
}

static void get_queue2(VkDevice handle, const VkDeviceQueueInfo2 *info, Queue **queue) {
    *queue = find_queue(handle, info->queueFamilyIndex, info->flags, info->queueIndex);
}

static VkResult create_command_pool(VkDevice handle, const VkCommandPoolCreateInfo *info,
                                    const VkAllocationCallbacks *allocator, VkCommandPool *pool) {
    VkCommandPoolCreateInfo in_real_family = *info;
    in_real_family.queueFamilyIndex = 0;
    return below.CreateCommandPool(handle, &in_real_family, allocator, pool);
}

static VkResult create_semaphore(VkDevice handle, const VkSemaphoreCreateInfo *info,
                                 const VkAllocationCallbacks *allocator, VkSemaphore *semaphore) {
    const VkSemaphoreTypeCreateInfo *type =
        find_in_chain(info->pNext, VK_STRUCTURE_TYPE_SEMAPHORE_TYPE_CREATE_INFO);
    bool is_timeline = type && type->semaphoreType == VK_SEMAPHORE_TYPE_TIMELINE;
    VkResult result = below.CreateSemaphore(handle, info, allocator, semaphore);
    if (result == VK_SUCCESS) add_semaphore(find_device(handle), *semaphore, is_timeline);
    return result;
}

static void destroy_semaphore(VkDevice handle, VkSemaphore semaphore,
                              const VkAllocationCallbacks *allocator) {
    Device *device = find_device(handle);
    abort_if_needed_by_work(device, "semaphore", semaphore);
    remove_semaphore(device, semaphore);
    below.DestroySemaphore(handle, semaphore, allocator);
}

static void destroy_fence(VkDevice handle, VkFence fence, const VkAllocationCallbacks *allocator) {
    abort_if_needed_by_work(find_device(handle), "fence", fence);
    below.DestroyFence(handle, fence, allocator);
}

/* The driver below does not know our queues, so it must get neither their names nor labels. */
static VkResult set_name(VkDevice handle, const VkDebugUtilsObjectNameInfoEXT *info) {
    if (info->objectType == VK_OBJECT_TYPE_QUEUE) return VK_SUCCESS;
    return below.SetDebugUtilsObjectNameEXT(handle, info);
}

static void ignore_label(void) {}

const Replacement device_commands[] = {
    REPLACE(GetPhysicalDeviceQueueFamilyProperties, get_families),
    REPLACE(GetPhysicalDeviceQueueFamilyProperties2, get_families2),
    REPLACE(GetPhysicalDeviceSurfaceSupportKHR, get_surface_support),
    REPLACE(CreateDevice, create_device),
    REPLACE(DestroyDevice, destroy_device),
    REPLACE(GetDeviceQueue, get_queue),
    REPLACE(GetDeviceQueue2, get_queue2),
    REPLACE(CreateCommandPool, create_command_pool),
    REPLACE(CreateSemaphore, create_semaphore),
    REPLACE(DestroySemaphore, destroy_semaphore),
    REPLACE(DestroyFence, destroy_fence),
    REPLACE(SetDebugUtilsObjectNameEXT, set_name),
    REPLACE(QueueBeginDebugUtilsLabelEXT, ignore_label),
    REPLACE(QueueEndDebugUtilsLabelEXT, ignore_label),
    REPLACE(QueueInsertDebugUtilsLabelEXT, ignore_label),
    {0},
};
