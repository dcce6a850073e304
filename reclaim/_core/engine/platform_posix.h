/* The POSIX side of platform.h. */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define THREAD_LOCAL _Thread_local
#define prefetch(address) __builtin_prefetch(address)
#ifdef __x86_64__
#define read_cycles() __builtin_ia32_rdtsc()
#endif
#ifndef MAP_POPULATE
#define MAP_POPULATE 0
#endif

enum { SWAPCHAINS_NEED_COLLECT = 0 };

typedef pthread_t Thread;
typedef pthread_cond_t Condition;

static pthread_mutex_t engine_lock = PTHREAD_MUTEX_INITIALIZER;

static inline int mutex_try(void) { return pthread_mutex_trylock(&engine_lock) == 0; }
static inline void mutex_lock(void) { pthread_mutex_lock(&engine_lock); }
static inline void mutex_unlock(void) { pthread_mutex_unlock(&engine_lock); }
static inline void yield_core(void) { sched_yield(); }

static inline uint64_t clock_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec;
}

static inline struct timespec as_timespec(uint64_t ns) {
    struct timespec time = {(time_t)(ns / 1000000000u), (long)(ns % 1000000000u)};
    return time;
}

static inline void sleep_ns(uint64_t ns) {
    struct timespec time = as_timespec(ns);
    nanosleep(&time, NULL);
}

static inline void condition_init(Condition *condition) {
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
#ifndef __APPLE__
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
#endif
    pthread_cond_init(condition, &attributes);
    pthread_condattr_destroy(&attributes);
}

static inline void condition_wait(Condition *condition) {
    pthread_cond_wait(condition, &engine_lock);
}

static inline void condition_wait_for(Condition *condition, uint64_t ns) {
#ifdef __APPLE__
    struct timespec time = as_timespec(ns);
    pthread_cond_timedwait_relative_np(condition, &engine_lock, &time);
#else
    struct timespec time = as_timespec(clock_ns() + ns);
    pthread_cond_timedwait(condition, &engine_lock, &time);
#endif
}

static inline void condition_signal(Condition *condition) { pthread_cond_signal(condition); }
static inline void condition_broadcast(Condition *condition) { pthread_cond_broadcast(condition); }

/* Signals are blocked in the new thread, so that Ctrl-C interrupts a Python one. */
static inline int thread_start(Thread *thread, void *(*run)(void *), void *argument) {
    sigset_t blocked, before;
    sigfillset(&blocked);
    sigdelset(&blocked, SIGSEGV);
    sigdelset(&blocked, SIGBUS);
    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    int error = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

static inline void name_waiter_thread(void) {
#ifdef __linux__
    pthread_setname_np(pthread_self(), "reclaim-waiter");
#endif
}

static inline void thread_join(Thread thread) { pthread_join(thread, NULL); }

static inline void on_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void)) {
    pthread_atfork(before, in_parent, in_child);
}

/* Makes the other end of a pipe readable, without blocking. */
static inline int send_byte(int64_t pipe) { return write((int)pipe, "!", 1) == 1; }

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

static inline void *pages_new(size_t size, int used_at_once) {
    if (size == HUGE_PAGE) return huge_page_new();
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | (used_at_once ? MAP_POPULATE : 0);
    void *block = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, -1, 0);
    return block == MAP_FAILED ? NULL : block;
}

static inline void pages_free(void *block, size_t size) { munmap(block, size); }
