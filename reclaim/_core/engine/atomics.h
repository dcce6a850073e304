/* The few atomic operations. The Windows ones are those that MSVC and MinGW both have. */
#ifndef RECLAIM_ATOMICS_H
#define RECLAIM_ATOMICS_H

#include <stdint.h>

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#ifndef NOMINMAX
#define NOMINMAX
#endif
#include <intrin.h>
#include <windows.h>

#if defined(_M_X64) || defined(__x86_64__)
#define order_accesses() _ReadWriteBarrier() /* The processor keeps the order by itself. */
#else
#define order_accesses() MemoryBarrier()
#endif

static inline uint8_t load_flag(uint8_t *flag) {
    uint8_t value = *(volatile uint8_t *)flag;
    order_accesses();
    return value;
}

static inline void store_flag(uint8_t *flag, uint8_t value) {
    order_accesses();
    *(volatile uint8_t *)flag = value;
}

static inline uint64_t load_word(uint64_t *word) {
    uint64_t value = *(volatile uint64_t *)word;
    order_accesses();
    return value;
}

static inline void store_word(uint64_t *word, uint64_t value) {
    order_accesses();
    *(volatile uint64_t *)word = value;
}

static inline void add_to_word(uint64_t *word, uint64_t change) {
    InterlockedExchangeAdd64((volatile LONG64 *)word, (LONG64)change);
}

static inline int replace_word(uint64_t *word, uint64_t old, uint64_t value) {
    return (uint64_t)InterlockedCompareExchange64((volatile LONG64 *)word, value, old) == old;
}
#else
#define load_flag(flag) __atomic_load_n(flag, __ATOMIC_ACQUIRE)
#define store_flag(flag, value) __atomic_store_n(flag, value, __ATOMIC_RELEASE)
#define load_word load_flag
#define store_word store_flag
#define add_to_word(word, change) ((void)__atomic_add_fetch(word, change, __ATOMIC_RELAXED))
#define replace_word __sync_bool_compare_and_swap
#endif

#endif
