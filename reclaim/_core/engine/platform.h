/* The few things that Cython cannot say: atomics, clocks, pages and threads (POSIX). */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#if UINTPTR_MAX != UINT64_MAX
#error "reclaim needs a 64-bit platform, where every Vulkan handle is pointer-sized"
#endif

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define poison ASAN_POISON_MEMORY_REGION
#define unpoison ASAN_UNPOISON_MEMORY_REGION
#else
#define poison(start, size) ((void)0)
#define unpoison(start, size) ((void)0)
#endif

/* A checked build has tiny sizes, so that the rare paths run often. */
#ifdef RECLAIM_CHECKED
enum { BATCH_SIZE = 3, CHUNK_BYTES = 512, SCAN_SLICE = 2 };
#define invariant(condition)                                                          \
    ((condition) ? (void)0                                                            \
                 : (fprintf(stderr, "reclaim: %s broke the invariant %s\n", __func__, \
                            #condition), abort()))
#define note_lock(held) (has_lock = (held))
#else
enum { BATCH_SIZE = 256, CHUNK_BYTES = 256 * 1024, SCAN_SLICE = 1024 };
#define invariant(condition) ((void)0)
#define note_lock(held) ((void)0)
#endif

#ifndef MAP_POPULATE
#define MAP_POPULATE 0
#endif

#define load_flag(flag) __atomic_load_n(flag, __ATOMIC_ACQUIRE)
#define store_flag(flag, value) __atomic_store_n(flag, value, __ATOMIC_RELEASE)
#define prefetch(address) __builtin_prefetch(address)

static pthread_mutex_t engine_lock = PTHREAD_MUTEX_INITIALIZER;
static int lock_contenders;
static _Thread_local int on_waiter_thread;
static _Thread_local int has_lock; /* Kept only in a checked build. */

static inline void unlock(void) {
    invariant(has_lock);
    note_lock(0);
    pthread_mutex_unlock(&engine_lock);
}

static inline uintptr_t this_thread(void) { return (uintptr_t)&on_waiter_thread; }

static inline uint64_t clock_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec;
}

/* The lock is held for microseconds, and a thread that sleeps on it can take far longer to wake. */
static void lock_contended(void) {
    uint64_t until = clock_ns() + 50000;
    __atomic_add_fetch(&lock_contenders, 1, __ATOMIC_RELAXED);
    while (pthread_mutex_trylock(&engine_lock) != 0) {
        if (clock_ns() >= until) {
            pthread_mutex_lock(&engine_lock);
            break;
        }
    }
    __atomic_sub_fetch(&lock_contenders, 1, __ATOMIC_RELAXED);
}

static inline void lock(void) {
    invariant(!has_lock);
    if (pthread_mutex_trylock(&engine_lock) != 0) lock_contended();
    note_lock(1);
}

/* Lets other threads go first: one that waits for the lock, since a mutex is not fair, and now and
   then one that has been woken on this core, which would otherwise wait out a whole time slice. */
static inline void yield_lock(void) {
    static _Thread_local uint64_t last_yield;
    uint64_t now = clock_ns();
    unlock();
    if (now - last_yield > 200000) {
        sched_yield();
        last_yield = clock_ns();
    }
    while (__atomic_load_n(&lock_contenders, __ATOMIC_RELAXED) > 0 && clock_ns() < now + 200000)
        sched_yield();
    lock();
}

/* The time to within a few microseconds, for a fraction of the price. Needs the lock. */
static inline uint64_t recent_clock_ns(void) {
#ifdef __x86_64__
    static uint64_t last_cycles, last_time;
    uint64_t cycles = __builtin_ia32_rdtsc();
    if (cycles - last_cycles > 8192) {
        last_cycles = cycles;
        last_time = clock_ns();
    }
    return last_time;
#else
    return clock_ns();
#endif
}

static inline struct timespec as_timespec(uint64_t ns) {
    struct timespec time = {(time_t)(ns / 1000000000u), (long)(ns % 1000000000u)};
    return time;
}

static inline void sleep_ns(uint64_t ns) {
    struct timespec time = as_timespec(ns);
    nanosleep(&time, NULL);
}

static inline void condition_init(pthread_cond_t *condition) {
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
#ifndef __APPLE__
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
#endif
    pthread_cond_init(condition, &attributes);
    pthread_condattr_destroy(&attributes);
}

static inline void condition_wait(pthread_cond_t *condition) {
    pthread_cond_wait(condition, &engine_lock);
}

static inline void condition_wait_for(pthread_cond_t *condition, uint64_t ns) {
#ifdef __APPLE__
    struct timespec time = as_timespec(ns);
    pthread_cond_timedwait_relative_np(condition, &engine_lock, &time);
#else
    struct timespec time = as_timespec(clock_ns() + ns);
    pthread_cond_timedwait(condition, &engine_lock, &time);
#endif
}

/* Signals are blocked in the new thread, so that Ctrl-C interrupts a Python one. */
static inline int thread_start(pthread_t *thread, void *(*run)(void *), void *argument) {
    sigset_t blocked, before;
    sigfillset(&blocked);
    sigdelset(&blocked, SIGSEGV);
    sigdelset(&blocked, SIGBUS);
    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    int error = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

static inline void thread_begin(void) {
    on_waiter_thread = 1;
#ifdef __linux__
    pthread_setname_np(pthread_self(), "reclaim-waiter");
#endif
}

/* Zeroed memory. Large blocks bypass malloc, which would keep them after a burst. */
enum { LARGE_BLOCK = 64 * 1024, HUGE_PAGE = 2 * 1024 * 1024 };

/* One huge page costs the kernel a fraction of what 512 small ones do. */
static void *huge_page_new(void) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS;
    char *area = mmap(NULL, 2 * HUGE_PAGE, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (area == MAP_FAILED) return NULL;
    size_t before = -(uintptr_t)area % HUGE_PAGE;
    if (before) munmap(area, before);
    munmap(area + before + HUGE_PAGE, HUGE_PAGE - before);
#ifdef MADV_HUGEPAGE
    madvise(area + before, HUGE_PAGE, MADV_HUGEPAGE);
#endif
    return area + before;
}

static inline void *block_new(size_t size, int used_at_once) {
    if (size < LARGE_BLOCK) return calloc(1, size);
    if (size == HUGE_PAGE) return huge_page_new();
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | (used_at_once ? MAP_POPULATE : 0);
    void *block = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, -1, 0);
    return block == MAP_FAILED ? NULL : block;
}

static inline void block_free(void *block, size_t size) {
    if (size < LARGE_BLOCK) {
        free(block);
    } else if (block) {
        unpoison(block, size);
        munmap(block, size);
    }
}
