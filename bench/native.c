/* What the benchmark must do without Python: the bare loop, the bare waiter, and time stamps.
 * It needs no Vulkan headers: commands arrive as addresses, and handles as integers. */

#include <errno.h>
#include <stdint.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "native.h"

enum { SEMAPHORE_WAIT_INFO = 1000207004, SEMAPHORE_SIGNAL_INFO = 1000207005 };

typedef struct {
    int32_t type;
    const void *next;
    uint32_t flags, count;
    const uint64_t *semaphores, *values;
} WaitInfo;

typedef struct {
    int32_t type;
    const void *next;
    uint64_t semaphore, value;
} SignalInfo;

typedef int32_t (*Create)(uintptr_t, uintptr_t, const void *, uint64_t *);
typedef void (*Destroy)(uintptr_t, uint64_t, const void *);
typedef int32_t (*Wait)(uintptr_t, const WaitInfo *, uint64_t);
typedef int32_t (*Signal)(uintptr_t, const SignalInfo *);
typedef uintptr_t (*LookUp)(uintptr_t, const char *);

Shim shim;

uint64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

void trim_heap(void) {
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

int32_t create_all(uintptr_t create, uintptr_t device, uintptr_t info, uint64_t *out, size_t count) {
    for (size_t i = 0; i < count; i++) {
        int32_t result = ((Create)create)(device, info, NULL, out + i);
        if (result != 0) {
            out[i] = 0;
            return result;
        }
    }
    return 0;
}

void destroy_all(uintptr_t destroy, uintptr_t device, const uint64_t *handles, size_t count) {
    for (size_t i = 0; i < count; i++)
        ((Destroy)destroy)(device, handles[i], NULL);
}

int32_t wait_for(uintptr_t wait, uintptr_t device, uint64_t semaphore, uint64_t value) {
    WaitInfo info = {SEMAPHORE_WAIT_INFO, NULL, 0, 1, &semaphore, &value};
    return ((Wait)wait)(device, &info, 60 * UINT64_C(1000000000));
}

static void notify(void) {
    while (write(shim.notify_pipe, "", 1) < 0 && errno == EINTR) {
    }
}

static void stamped_destroy(uintptr_t device, uint64_t handle, const void *allocator) {
    if (shim.withhold)
        return;
    shim.entered = now();
    ((Destroy)shim.destroy)(device, handle, allocator);
    __atomic_store_n(&shim.left, now(), __ATOMIC_RELEASE);
    notify();
}

uintptr_t get_device_proc_addr(uintptr_t device, const char *name) {
    uintptr_t real = ((LookUp)shim.look_up)(device, name);
    if (real == 0 || strcmp(name, shim.command) != 0)
        return real;
    shim.destroy = real;
    return (uintptr_t)stamped_destroy;
}

static int next_order(int pipe, Order *order) {
    ssize_t size;
    while ((size = read(pipe, order, sizeof *order)) < 0 && errno == EINTR) {
    }
    return size == sizeof *order;
}

void run_signaller(int pipe) {
    for (Order order; next_order(pipe, &order);) {
        SignalInfo info = {SEMAPHORE_SIGNAL_INFO, NULL, order.semaphore, order.value};
        nanosleep(&(struct timespec){0, order.delay}, NULL);
        __atomic_store_n(&shim.signalled, now(), __ATOMIC_RELEASE);
        if (order.command)
            ((Signal)order.command)(order.device, &info);
        else
            notify();
    }
}

void run_waiter(int pipe) {
    for (Order order; next_order(pipe, &order);) {
        if (wait_for(order.command, order.device, order.semaphore, order.value) != 0)
            return;
        destroy_all(order.destroy, order.device, order.handles, order.count);
        __atomic_fetch_add(order.destroyed, order.count, __ATOMIC_RELEASE);
    }
}
