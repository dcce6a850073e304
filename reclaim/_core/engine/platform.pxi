# Declarations of platform.h.

cdef extern from "engine/platform.h" nogil:
    ctypedef struct Thread:
        pass
    ctypedef struct Condition:
        pass

    bint on_waiter_thread
    bint in_cycle_collector
    enum: HAS_GIL
    enum: SWAPCHAINS_NEED_COLLECT
    void Py_XINCREF(PyObject* target)
    bint try_reference(PyObject* target)
    void allow_try_reference(PyObject* target)
    void end_thread_state()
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
    uint64_t load_word(uint64_t* word)
    void store_word(uint64_t* word, uint64_t value)
    bint replace_word(uint64_t* word, uint64_t old, uint64_t value)
    void prefetch(const void* address)
    void poison(void* start, size_t size)
    void unpoison(void* start, size_t size)
    uint64_t clock_ns()
    uint64_t recent_clock_ns()
    void sleep_ns(uint64_t ns)
    enum: HUGE_PAGE
    void* block_new(size_t size, bint used_at_once)
    void block_free(void* block, size_t size)
    void condition_init(Condition* condition)
    void condition_wait(Condition* condition)
    void condition_wait_for(Condition* condition, uint64_t ns)
    void condition_signal(Condition* condition)
    void condition_broadcast(Condition* condition)
    int thread_start(Thread* thread, void* (*run)(void*) noexcept nogil, void* argument)
    void name_waiter_thread()
    void thread_join(Thread thread)
    bint send_byte(int64_t pipe)
    void on_fork(
        void (*before)() noexcept nogil,
        void (*in_parent)() noexcept nogil,
        void (*in_child)() noexcept nogil,
    )
