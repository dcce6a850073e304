/* What Cython cannot say, and what differs by system: threads, the lock, clocks, pages, wake-ups.
   platform_posix.h and platform_windows.h each define the same names. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "atomics.h"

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

/* Large blocks bypass malloc, which would keep them after a burst. */
enum { LARGE_BLOCK = 64 * 1024, HUGE_PAGE = 2 * 1024 * 1024 };

#ifdef _WIN32
#include "platform_windows.h"
#else
#include "platform_posix.h"
#endif

static uint64_t lock_contenders;
static THREAD_LOCAL int on_waiter_thread;
static THREAD_LOCAL int in_cycle_collector;
static THREAD_LOCAL int has_lock; /* Kept only in a checked build. */

static inline void unlock(void) {
    invariant(has_lock);
    note_lock(0);
    mutex_unlock();
}

static inline uintptr_t this_thread(void) { return (uintptr_t)&on_waiter_thread; }

/* The lock is held for microseconds, and a thread that sleeps on it can take far longer to wake. */
static void lock_contended(void) {
    uint64_t until = clock_ns() + 50000;
    add_to_word(&lock_contenders, 1);
    while (!mutex_try()) {
        if (clock_ns() >= until) {
            mutex_lock();
            break;
        }
    }
    add_to_word(&lock_contenders, (uint64_t)-1);
}

static inline void lock(void) {
    invariant(!has_lock);
    if (!mutex_try()) lock_contended();
    note_lock(1);
}

/* Lets other threads go first: one that waits for the lock, since a mutex is not fair, and now and
   then one that has been woken on this core, which would otherwise wait out a whole time slice. */
static inline void yield_lock(void) {
    static THREAD_LOCAL uint64_t last_yield;
    uint64_t now = clock_ns();
    unlock();
    if (now - last_yield > 200000) {
        yield_core();
        last_yield = clock_ns();
    }
    while (load_word(&lock_contenders) > 0 && clock_ns() < now + 200000) yield_core();
    lock();
}

/* The time to within a few microseconds, for a fraction of the price. Needs the lock. */
static inline uint64_t recent_clock_ns(void) {
#ifdef read_cycles
    static uint64_t last_cycles, last_time;
    uint64_t cycles = read_cycles();
    if (cycles - last_cycles > 8192) {
        last_cycles = cycles;
        last_time = clock_ns();
    }
    return last_time;
#else
    return clock_ns();
#endif
}

/* Zeroed memory. */
static inline void *block_new(size_t size, int used_at_once) {
    return size < LARGE_BLOCK ? calloc(1, size) : pages_new(size, used_at_once);
}

static inline void block_free(void *block, size_t size) {
    if (size < LARGE_BLOCK) {
        free(block);
    } else if (block) {
        unpoison(block, size);
        pages_free(block, size);
    }
}

#include "free_threading.h"
