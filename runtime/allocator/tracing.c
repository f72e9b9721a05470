/* Telling `dexrun --trace` where blocks were allocated. Each report is a trap, so repeats are left out. */
#include "../../api/include/dex.h"
#include "heap.h"

/* A request of dexrun's own. With a null block it only asks whether faults are traced. */
#define NOTE_BLOCK 1000

bool are_blocks_traced(void) {
    return dex_request_(NOTE_BLOCK, 0, 0, 0) == 1;
}

void trace_block(const void *block, size_t size, uintptr_t caller) {
    if (own_heap && owner_of(block)) {
        /* Of small blocks, the first from each place on each page stands for the rest. */
        bool is_small = shape_of(block) < SHAPE_PAGED;
        uint64_t page = (uintptr_t)block / PAGE * 0x9e3779b97f4a7c15;
        uint64_t key = (page ^ caller ^ (is_small ? 0 : size << 40)) * 0x9e3779b97f4a7c15;
        uint32_t *latest = &own_heap->traced[(is_small ? key : page) >> (64 - TRACED_BITS)];
        if (*latest == key >> 32) return;
        *latest = key >> 32;
    }
    dex_request_(NOTE_BLOCK, (long)block, (long)size, 0);
}
