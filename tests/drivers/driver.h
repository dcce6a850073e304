/* A Vulkan driver for tests: five independent queues in three families, above a driver with one.
 *
 * Each queue has two lines of work, one for submits and one for sparse binds, and each line has a
 * thread. The thread sends its first work down to the real queue only once that work's waits are
 * met, so the real queue never blocks, and only a semaphore makes one line wait for another. A
 * fence goes in the line of the call that it came with. An idle wait covers what both lines had
 * when it began.
 *
 * Any thread may use a queue at any time, so a device may ask for internally synchronized queues
 * (the flag 0x4), though the extension is not advertised. A queue is found only by the flags that
 * it was created with, and any other request gives a null handle.
 *
 * The driver aborts if a fence or semaphore is destroyed while work that names it has not been sent
 * down, and if new work names a destroyed semaphore.
 *
 * Limits: vkQueuePresentKHR returns only once the submits before it have been sent down, and a
 * vkCmdWaitEvents that waits for the host stops every queue. The binds of one queue keep their
 * order. Of the pNext chain of a submit or a bind, only the timeline values are kept.
 *
 * Macros of the build: DRIVER_BELOW is the library to load. With SYNC_ON_HOST, see host_sync.c. */
#pragma once
#define _GNU_SOURCE
#define VK_NO_PROTOTYPES
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <vulkan/vulkan_core.h>

#define EXPORT __attribute__((visibility("default")))
#define QUEUE_COUNT 5
#define LINE_COUNT (2 * QUEUE_COUNT)

typedef struct Device Device;
typedef struct Work Work;

typedef struct {
    Device *device;
    pthread_t thread;
    pthread_cond_t wake;     /* Tells the thread that its first work may have become ready. */
    Work *first, *last;      /* What has not been sent down. */
    uint64_t added, sent;    /* Counts of work. The position of a work is `added` after its add. */
    uint32_t longest_delay;  /* In microseconds. */
    unsigned random_state;
} Line;

typedef struct {
    uintptr_t loader_data; /* The loader keeps its dispatch table here. */
    Device *device;
    VkDeviceQueueCreateFlags flags;
    Line *submits, *binds;
    uint32_t idle_waits; /* How many threads are blocked in an idle wait that covers this queue. */
} Queue;

struct Device {
    VkDevice handle;
    VkQueue real_queue;
    pthread_mutex_t real_queue_mutex;
    const char *fault; /* TEST_DRIVER_FAULT, as it was when the device was created. */

    pthread_mutex_t mutex;   /* Guards the fields below, and those of the queues and lines. */
    pthread_cond_t progress; /* Some line has sent work down, or an idle wait has begun. */
    Queue queues[QUEUE_COUNT];
    Line lines[LINE_COUNT];
    void *semaphores;
    VkResult error; /* Of a real submit. Later submits return it. */
    bool is_stopping;
};

/* The commands of the driver below that this one calls. */
#define COMMANDS_BELOW(X) \
    X(CreateCommandPool) X(CreateDevice) X(CreateFence) X(CreateSemaphore) X(DestroyDevice) \
    X(DestroyFence) X(DestroySemaphore) X(GetDeviceProcAddr) \
    X(GetPhysicalDeviceFeatures2) X(GetPhysicalDeviceQueueFamilyProperties) \
    X(GetPhysicalDeviceSurfaceSupportKHR) X(QueueBindSparse) X(QueuePresentKHR) X(QueueSubmit) \
    X(QueueWaitIdle) X(SetDebugUtilsObjectNameEXT) X(WaitSemaphores)

typedef struct {
#define X(name) PFN_vk##name name;
    COMMANDS_BELOW(X)
#undef X
} Commands;

extern Commands real;  /* As the driver below has them. */
extern Commands below; /* The same, with those of host_sync.c in their place under SYNC_ON_HOST. */

/* Each file lists the commands that it replaces, and ends the list with an empty entry. */
typedef struct {
    const char *name;
    PFN_vkVoidFunction function;
} Replacement;

#define REPLACE(name, function) {"vk" #name, (PFN_vkVoidFunction)(function)}

extern const Replacement device_commands[], submit_commands[], host_sync_commands[];

/* devices.c */
Device *find_device(VkDevice handle);
bool has_fault(const Device *device, const char *name);

/* queues.c */
typedef struct {
    uint32_t count;
    VkSemaphore *handles;
    uint64_t *values;
} Semaphores;

struct Work {
    Work *next;
    uint64_t position;
    bool is_hold;                     /* It stays first in its line until `release_hold`. */
    bool is_going_down;               /* From then on, the program may see it complete. */
    uint64_t sent_before[LINE_COUNT]; /* What each line must have sent down before this goes. */
    Semaphores waits, signals;
    bool *wait_is_timeline;
    uint32_t command_buffer_count;
    VkCommandBuffer *command_buffers;
    VkBindSparseInfo *bind; /* Set only for a sparse bind that has resources. */
    VkFence fence;
    struct Block *blocks;   /* The memory behind the pointers above. */
};

void start_queues(Device *device);
void stop_queues(Device *device);
Work *new_work(void);
void *allocate_in(Work *work, size_t size);
uint64_t add_work(Line *line, Work *work);
void wait_until_sent(Line *line, uint32_t semaphore_count, const VkSemaphore *semaphores);
void wait_until_all_sent(Queue *queues, int count);
void abort_if_needed_by_work(Device *device, const char *kind, const void *handle);
void add_semaphore(Device *device, VkSemaphore handle, bool is_timeline);
void remove_semaphore(Device *device, VkSemaphore handle);

/* tables.c. A record of a table begins with its key, a handle. */
void *find_record(void *const *table, const void *handle);
void *add_record(void **table, const void *handle, size_t size);
void remove_record(void **table, const void *handle);
void *find_in_chain(const void *chain, VkStructureType type);
