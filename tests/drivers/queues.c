/* A queue's lines of work, the threads that send it down, and how a test blocks or slows them. */
#include "driver.h"
#include <search.h>
#include <signal.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#define STOP_CHECK_INTERVAL 20000000 /* In nanoseconds. A wait for a semaphore has no cancel. */

typedef struct {
    VkSemaphore handle;
    bool is_timeline;
    /* A binary semaphore's latest signal. The real queue must get that before the wait for it. */
    int signal_line;
    uint64_t signal_position;
} Semaphore;

struct Block {
    struct Block *next;
    uint64_t bytes[];
};

Work *new_work(void) { return calloc(1, sizeof(Work)); }

/* Zeroed memory that lasts as long as `work`. */
void *allocate_in(Work *work, size_t size) {
    struct Block *block = calloc(1, sizeof(struct Block) + size);
    block->next = work->blocks;
    work->blocks = block;
    return block->bytes;
}

static void free_first_work(Line *line) {
    Work *work = line->first;
    line->first = work->next;
    for (struct Block *block = work->blocks, *next; block; block = next) {
        next = block->next;
        free(block);
    }
    free(work);
}

void add_semaphore(Device *device, VkSemaphore handle, bool is_timeline) {
    pthread_mutex_lock(&device->mutex);
    Semaphore *semaphore = add_record(&device->semaphores, handle, sizeof(Semaphore));
    semaphore->is_timeline = is_timeline;
    pthread_mutex_unlock(&device->mutex);
}

void remove_semaphore(Device *device, VkSemaphore handle) {
    pthread_mutex_lock(&device->mutex);
    remove_record(&device->semaphores, handle);
    pthread_mutex_unlock(&device->mutex);
}

static Semaphore *find_semaphore(Device *device, VkSemaphore handle) {
    Semaphore *semaphore = find_record(&device->semaphores, handle);
    if (!semaphore) {
        fprintf(stderr, "test driver: work names the destroyed semaphore %p\n", (void *)handle);
        abort();
    }
    return semaphore;
}

static bool contains(const Semaphores *semaphores, const void *handle) {
    for (uint32_t i = 0; i < semaphores->count; i++) {
        if (semaphores->handles[i] == handle) return true;
    }
    return false;
}

static bool needs(const Work *work, const void *handle) {
    if (work->is_going_down) return false;
    return work->fence == handle || contains(&work->waits, handle) ||
           contains(&work->signals, handle);
}

/* Called at the destroy, so that the stack shows the caller at fault. */
void abort_if_needed_by_work(Device *device, const char *kind, const void *handle) {
    /* A program may give up on the work of such a device. */
    if (has_fault(device, "the device is lost") || has_fault(device, "work never ends")) return;
    pthread_mutex_lock(&device->mutex);
    for (int i = 0; i < LINE_COUNT && handle && !device->error; i++) {
        Line *line = &device->lines[i];
        for (Work *work = line->first; work; work = work->next) {
            if (!needs(work, handle)) continue;
            fprintf(stderr, "test driver: the %s %p is destroyed before a %s that names it ran\n",
                    kind, handle, line == device->queues[i / 2].binds ? "bind" : "submit");
            abort();
        }
    }
    pthread_mutex_unlock(&device->mutex);
}

static void follow_signal(const Semaphore *semaphore, uint64_t sent_before[LINE_COUNT]) {
    uint64_t *needed = &sent_before[semaphore->signal_line];
    if (*needed < semaphore->signal_position) *needed = semaphore->signal_position;
}

static bool has_sent(const Device *device, const uint64_t positions[LINE_COUNT]) {
    for (int i = 0; i < LINE_COUNT; i++) {
        if (device->lines[i].sent < positions[i]) return false;
    }
    return true;
}

/* Returns the work's position. */
uint64_t add_work(Line *line, Work *work) {
    Device *device = line->device;
    work->wait_is_timeline = allocate_in(work, work->waits.count * sizeof(bool));
    pthread_mutex_lock(&device->mutex);
    for (int i = 0; i < LINE_COUNT && has_fault(device, "one queue blocks all"); i++) {
        work->sent_before[i] = device->lines[i].added;
    }
    uint64_t position = work->position = ++line->added;
    for (uint32_t i = 0; i < work->waits.count; i++) {
        Semaphore *semaphore = find_semaphore(device, work->waits.handles[i]);
        work->wait_is_timeline[i] = semaphore->is_timeline;
        if (!semaphore->is_timeline) follow_signal(semaphore, work->sent_before);
    }
    for (uint32_t i = 0; i < work->signals.count; i++) {
        Semaphore *semaphore = find_semaphore(device, work->signals.handles[i]);
        semaphore->signal_line = (int)(line - device->lines);
        semaphore->signal_position = position;
    }
    *(line->first ? &line->last->next : &line->first) = work;
    line->last = work;
    pthread_cond_signal(&line->wake);
    pthread_mutex_unlock(&device->mutex);
    return position;
}

/* Blocks until the real queue has all work of `line`, and the signals of these semaphores. */
void wait_until_sent(Line *line, uint32_t semaphore_count, const VkSemaphore *semaphores) {
    Device *device = line->device;
    uint64_t positions[LINE_COUNT] = {0};
    pthread_mutex_lock(&device->mutex);
    positions[line - device->lines] = line->added;
    for (uint32_t i = 0; i < semaphore_count; i++) {
        follow_signal(find_semaphore(device, semaphores[i]), positions);
    }
    while (!has_sent(device, positions)) pthread_cond_wait(&device->progress, &device->mutex);
    pthread_mutex_unlock(&device->mutex);
}

/* Blocks until the real queue has the work that these queues have now. Work that another thread
 * adds meanwhile is left out, since Vulkan does not promise that an idle wait covers it. */
void wait_until_all_sent(Queue *queues, int count) {
    Device *device = queues->device;
    uint64_t positions[LINE_COUNT] = {0};
    pthread_mutex_lock(&device->mutex);
    for (Queue *queue = queues; queue < queues + count; queue++) {
        positions[queue->submits - device->lines] = queue->submits->added;
        positions[queue->binds - device->lines] = queue->binds->added;
        queue->idle_waits++;
    }
    pthread_cond_broadcast(&device->progress);
    while (!has_sent(device, positions)) pthread_cond_wait(&device->progress, &device->mutex);
    for (int i = 0; i < count; i++) queues[i].idle_waits--;
    pthread_mutex_unlock(&device->mutex);
}

static bool is_stopping(Device *device) {
    pthread_mutex_lock(&device->mutex);
    bool answer = device->is_stopping;
    pthread_mutex_unlock(&device->mutex);
    return answer;
}

static VkResult wait_for_timelines(Device *device, const Work *work) {
    for (uint32_t i = 0; i < work->waits.count; i++) {
        VkSemaphoreWaitInfo info = {
            .sType = VK_STRUCTURE_TYPE_SEMAPHORE_WAIT_INFO,
            .semaphoreCount = 1,
            .pSemaphores = &work->waits.handles[i],
            .pValues = &work->waits.values[i],
        };
        VkResult result = work->wait_is_timeline[i] ? VK_TIMEOUT : VK_SUCCESS;
        while (result == VK_TIMEOUT && !is_stopping(device)) {
            result = below.WaitSemaphores(device->handle, &info, STOP_CHECK_INTERVAL);
        }
        if (result != VK_SUCCESS) return result;
    }
    return VK_SUCCESS;
}

static VkResult send_down(Device *device, const Work *work) {
    VkTimelineSemaphoreSubmitInfo values = {
        .sType = VK_STRUCTURE_TYPE_TIMELINE_SEMAPHORE_SUBMIT_INFO,
        .waitSemaphoreValueCount = work->waits.count,
        .pWaitSemaphoreValues = work->waits.values,
        .signalSemaphoreValueCount = work->signals.count,
        .pSignalSemaphoreValues = work->signals.values,
    };
    if (work->bind) {
        work->bind->pNext = &values;
        return below.QueueBindSparse(device->real_queue, 1, work->bind, work->fence);
    }
    VkPipelineStageFlags stages[work->waits.count + 1];
    for (uint32_t i = 0; i < work->waits.count; i++) stages[i] = VK_PIPELINE_STAGE_ALL_COMMANDS_BIT;
    VkSubmitInfo batch = {
        .sType = VK_STRUCTURE_TYPE_SUBMIT_INFO,
        .pNext = &values,
        .waitSemaphoreCount = work->waits.count,
        .pWaitSemaphores = work->waits.handles,
        .pWaitDstStageMask = stages,
        .commandBufferCount = work->command_buffer_count,
        .pCommandBuffers = work->command_buffers,
        .signalSemaphoreCount = work->signals.count,
        .pSignalSemaphores = work->signals.handles,
    };
    return below.QueueSubmit(device->real_queue, 1, &batch, work->fence);
}

static VkResult run_work(Device *device, Work *work, uint32_t delay) {
    VkResult result = wait_for_timelines(device, work);
    if (result != VK_SUCCESS) return result;
    if (delay) usleep(delay);
    pthread_mutex_lock(&device->mutex);
    work->is_going_down = true;
    pthread_mutex_unlock(&device->mutex);
    pthread_mutex_lock(&device->real_queue_mutex);
    result = send_down(device, work);
    pthread_mutex_unlock(&device->real_queue_mutex);
    return result;
}

static void *run_line(void *argument) {
    Line *line = argument;
    Device *device = line->device;
    pthread_mutex_lock(&device->mutex);
    while (!device->is_stopping) {
        Work *work = line->first;
        if (!work || work->is_hold || has_fault(device, "work never ends")) {
            pthread_cond_wait(&line->wake, &device->mutex);
        } else if (!has_sent(device, work->sent_before)) {
            pthread_cond_wait(&device->progress, &device->mutex);
        } else {
            uint32_t delay = (uint32_t)rand_r(&line->random_state) % (line->longest_delay + 1);
            pthread_mutex_unlock(&device->mutex);
            VkResult result = run_work(device, work, delay);
            pthread_mutex_lock(&device->mutex);
            if (result < 0) device->error = VK_ERROR_DEVICE_LOST;
            free_first_work(line);
            line->sent++;
            pthread_cond_broadcast(&device->progress);
        }
    }
    pthread_mutex_unlock(&device->mutex);
    return NULL;
}

void start_queues(Device *device) {
    for (int i = 0; i < QUEUE_COUNT; i++) {
        device->queues[i].device = device;
        device->queues[i].submits = &device->lines[2 * i];
        device->queues[i].binds = &device->lines[2 * i + 1];
    }
    /* The threads inherit this mask, so that Ctrl-C goes to one of the program's threads. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (Line *line = device->lines; line < device->lines + LINE_COUNT; line++) {
        line->device = device;
        pthread_cond_init(&line->wake, NULL);
        pthread_create(&line->thread, NULL, run_line, line);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

/* Work that has not been sent down is dropped. */
void stop_queues(Device *device) {
    pthread_mutex_lock(&device->mutex);
    device->is_stopping = true;
    pthread_cond_broadcast(&device->progress);
    for (int i = 0; i < LINE_COUNT; i++) pthread_cond_signal(&device->lines[i].wake);
    pthread_mutex_unlock(&device->mutex);
    for (Line *line = device->lines; line < device->lines + LINE_COUNT; line++) {
        pthread_join(line->thread, NULL);
        while (line->first) free_first_work(line);
    }
    tdestroy(device->semaphores, free);
}

/* What tests call. Neither the layer nor the library hears of it. */

/* No later work of that line starts until `release_hold` gets the number that this returns. */
EXPORT uint64_t gate_queue(Queue *queue, bool binds) {
    Work *work = new_work();
    work->is_hold = true;
    return add_work(binds ? queue->binds : queue->submits, work);
}

EXPORT void release_hold(Queue *queue, bool binds, uint64_t position) {
    Line *line = binds ? queue->binds : queue->submits;
    pthread_mutex_lock(&queue->device->mutex);
    for (Work *work = line->first; work && work->position <= position; work = work->next) {
        if (work->position == position) work->is_hold = false;
    }
    pthread_cond_signal(&line->wake);
    pthread_mutex_unlock(&queue->device->mutex);
}

/* Each batch of the queue starts late, by a random time up to this one. */
EXPORT void slow_queue(Queue *queue, uint32_t microseconds, unsigned seed) {
    pthread_mutex_lock(&queue->device->mutex);
    queue->submits->longest_delay = queue->binds->longest_delay = microseconds;
    queue->submits->random_state = seed;
    queue->binds->random_state = ~seed; /* Equal delays would keep the two lines in step. */
    pthread_mutex_unlock(&queue->device->mutex);
}

/* Whether some thread is blocked in an idle wait that covers the queue, or comes to be in time. */
EXPORT bool has_idle_wait(Queue *queue, uint32_t seconds) {
    Device *device = queue->device;
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += seconds;
    pthread_mutex_lock(&device->mutex);
    int error = 0;
    while (!queue->idle_waits && !error) {
        error = pthread_cond_timedwait(&device->progress, &device->mutex, &deadline);
    }
    bool answer = queue->idle_waits;
    pthread_mutex_unlock(&device->mutex);
    return answer;
}
