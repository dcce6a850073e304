/* The Win32 side of platform.h. */
#include <errno.h>
#include <process.h>
#include <winsock2.h>

#ifdef _MSC_VER
#define THREAD_LOCAL __declspec(thread)
#else
#define THREAD_LOCAL _Thread_local
#endif
#define prefetch(address) PreFetchCacheLine(PF_TEMPORAL_LEVEL_1, (const char *)(address))
#if defined(_M_X64) || defined(__x86_64__)
#define read_cycles() __rdtsc()
#endif

/* Their destroy may send a message to the window's thread, and block until that thread pumps. */
enum { SWAPCHAINS_NEED_COLLECT = 1 };

typedef struct {
    HANDLE handle;
    void *(*run)(void *);
    void *argument;
} Thread;
typedef CONDITION_VARIABLE Condition;

static SRWLOCK engine_lock = SRWLOCK_INIT;

static inline int mutex_try(void) { return TryAcquireSRWLockExclusive(&engine_lock); }
static inline void mutex_lock(void) { AcquireSRWLockExclusive(&engine_lock); }
static inline void mutex_unlock(void) { ReleaseSRWLockExclusive(&engine_lock); }
static inline void yield_core(void) { SwitchToThread(); }

static inline uint64_t clock_ns(void) {
    LARGE_INTEGER count, frequency;
    QueryPerformanceCounter(&count);
    QueryPerformanceFrequency(&frequency);
    uint64_t ticks = count.QuadPart, rate = frequency.QuadPart;
    return ticks / rate * 1000000000u + ticks % rate * 1000000000u / rate;
}

static inline DWORD as_milliseconds(uint64_t ns) {
    uint64_t whole = ns / 1000000 + (ns % 1000000 != 0);
    return whole < INFINITE ? (DWORD)whole : INFINITE - 1;
}

/* A sleep lasts until the next timer tick, up to 16 ms, so a very short one only yields. */
static inline void sleep_ns(uint64_t ns) { Sleep(ns < 100000 ? 0 : as_milliseconds(ns)); }

static inline void condition_init(Condition *condition) { InitializeConditionVariable(condition); }

static inline void condition_wait(Condition *condition) {
    SleepConditionVariableSRW(condition, &engine_lock, INFINITE, 0);
}

static inline void condition_wait_for(Condition *condition, uint64_t ns) {
    SleepConditionVariableSRW(condition, &engine_lock, as_milliseconds(ns), 0);
}

static inline void condition_signal(Condition *condition) { WakeConditionVariable(condition); }
static inline void condition_broadcast(Condition *condition) { WakeAllConditionVariable(condition); }

static unsigned __stdcall thread_main(void *thread) {
    ((Thread *)thread)->run(((Thread *)thread)->argument);
    return 0;
}

static inline int thread_start(Thread *thread, void *(*run)(void *), void *argument) {
    thread->run = run;
    thread->argument = argument;
    thread->handle = (HANDLE)_beginthreadex(NULL, 0, thread_main, thread, 0, NULL);
    return thread->handle == NULL ? EAGAIN : 0;
}

static inline void name_waiter_thread(void) {}

static inline void thread_join(Thread thread) {
    WaitForSingleObject(thread.handle, INFINITE);
    CloseHandle(thread.handle);
}

static inline void on_fork(void (*before)(void), void (*in_parent)(void), void (*in_child)(void)) {
    (void)before, (void)in_parent, (void)in_child;
}

/* Event loops can watch only sockets here, so the pipe is a pair of those. */
static inline int send_byte(int64_t pipe) { return send((SOCKET)pipe, "!", 1, 0) == 1; }

static inline void *pages_new(size_t size, int used_at_once) {
    (void)used_at_once;
    return VirtualAlloc(NULL, size, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE);
}

static inline void pages_free(void *block, size_t size) {
    (void)size;
    VirtualFree(block, 0, MEM_RELEASE);
}
