# Declarations of platform.h.

cdef extern from "engine/platform.h" nogil:
    ctypedef struct pthread_t:
        pass
    ctypedef struct pthread_cond_t:
        pass

    bint on_waiter_thread
    void Py_XINCREF(PyObject* target)
    void lock()
    void unlock()
    void yield_lock()
    bint has_lock
    void invariant(bint condition)
    enum: BATCH_SIZE
    enum: CHUNK_BYTES
    enum: SCAN_SLICE
    uintptr_t this_thread()
    uint8_t load_flag(uint8_t* flag)
    void store_flag(uint8_t* flag, uint8_t value)
    void prefetch(const void* address)
    void poison(void* start, size_t size)
    void unpoison(void* start, size_t size)
    uint64_t clock_ns()
    uint64_t recent_clock_ns()
    void sleep_ns(uint64_t ns)
    enum: HUGE_PAGE
    void* block_new(size_t size, bint used_at_once)
    void block_free(void* block, size_t size)
    void condition_init(pthread_cond_t* condition)
    void condition_wait(pthread_cond_t* condition)
    void condition_wait_for(pthread_cond_t* condition, uint64_t ns)
    int pthread_cond_signal(pthread_cond_t* condition)
    int pthread_cond_broadcast(pthread_cond_t* condition)
    int thread_start(pthread_t* thread, void* (*run)(void*) noexcept nogil, void* argument)
    void thread_begin()
    int pthread_join(pthread_t thread, void** result)
    int pthread_atfork(
        void (*before)() noexcept nogil,
        void (*in_parent)() noexcept nogil,
        void (*in_child)() noexcept nogil,
    )
