/* A Vulkan host allocator that counts. Drivers call it on any thread, without the GIL. */

#ifndef RECLAIM_ALLOCATOR_H
#define RECLAIM_ALLOCATOR_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "engine/atomics.h"

typedef struct {
    /* VkAllocationCallbacks */
    void *user_data;
    void *(*allocate)(void *user_data, size_t size, size_t alignment, int scope);
    void *(*reallocate)(void *user_data, void *block, size_t size, size_t alignment, int scope);
    void (*free)(void *user_data, void *block);
    void *notify_internal_allocation;
    void *notify_internal_free;

    uint64_t blocks, bytes, allocations, frees;
} CountingState;

/* Lies just before each block. */
typedef struct {
    void *start;
    size_t size;
} BlockHeader;

static BlockHeader *header_of(void *block) { return (BlockHeader *)block - 1; }

static void *counting_allocate(void *user_data, size_t size, size_t alignment, int scope) {
    CountingState *state = user_data;
    (void)scope;
    /* Vulkan's alignments are powers of two, so this is a multiple of the one asked for. */
    size_t step = alignment > sizeof(BlockHeader) ? alignment : sizeof(BlockHeader);
    if (size > PTRDIFF_MAX / 2 || step > PTRDIFF_MAX / 4) return NULL;
    char *start = malloc(sizeof(BlockHeader) + step + size);
    if (start == NULL) return NULL;
    char *block = start + sizeof(BlockHeader);
    block += (step - (uintptr_t)block % step) % step;
    *header_of(block) = (BlockHeader){start, size};
    add_to_word(&state->allocations, 1);
    add_to_word(&state->blocks, 1);
    add_to_word(&state->bytes, size);
    return block;
}

static void counting_free(void *user_data, void *block) {
    CountingState *state = user_data;
    if (block == NULL) return;
    add_to_word(&state->bytes, 0 - (uint64_t)header_of(block)->size);
    add_to_word(&state->blocks, (uint64_t)-1);
    add_to_word(&state->frees, 1);
    free(header_of(block)->start);
}

/* Never in place: realloc does not keep an alignment. */
static void *counting_reallocate(void *user_data, void *block, size_t size, size_t alignment,
                                 int scope) {
    if (block == NULL) return counting_allocate(user_data, size, alignment, scope);
    void *moved = NULL;
    if (size != 0) {
        moved = counting_allocate(user_data, size, alignment, scope);
        if (moved == NULL) return NULL; /* A failure must leave the original as it is. */
        size_t old_size = header_of(block)->size;
        memcpy(moved, block, size < old_size ? size : old_size);
    }
    counting_free(user_data, block);
    return moved;
}

static CountingState *counting_state_new(void) {
    CountingState *state = calloc(1, sizeof *state);
    if (state != NULL) {
        state->user_data = state;
        state->allocate = counting_allocate;
        state->reallocate = counting_reallocate;
        state->free = counting_free;
    }
    return state;
}

#endif
