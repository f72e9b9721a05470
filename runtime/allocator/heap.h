/* A malloc for a process whose pages move between machines. install.c puts it in the place of glibc's.
 *
 * Each thread has a heap, which owns whole segments. A segment is cut into runs of pages. A run is free, or a slab of
 * small blocks of one size, or one "paged" block. No bookkeeping shares a page with the program's data. Other threads
 * send what they free to the owner's inbox, and write a heap only to help an owner that leaves its inbox full. Blocks
 * that are too large for a segment are mappings of their own. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "system.h"

/* Calls between the files then need no table. */
#pragma GCC visibility push(hidden)

#define MEBIBYTE (1UL << 20)
#define ADDRESS_BITS 47
#define SEGMENT_BITS 26
#define SEGMENT_BYTES (1UL << SEGMENT_BITS)
#define SEGMENT_PAGES (SEGMENT_BYTES / PAGE)
#define LEAST_ALIGNMENT 16

/* Above this, rounding up to pages wastes no more than rounding up to a size class. */
#define LARGEST_SMALL (32UL << 10)
#define SIZE_CLASSES 72
/* Two of these fit in a segment. It is close to the size from which glibc always maps. */
#define LARGEST_PAGED (31 * MEBIBYTE)

/* Free pages that a heap may always keep. */
#define LEAST_DIRTY_PAGES (4 * MEBIBYTE / PAGE)

#define RUN_BINS 128
#define SITE_BITS 13
#define TRACED_BITS 14
#define OUTBOXES 64
#define KEPT_BLOCKS 4

#define LIKELY(condition) __builtin_expect(!!(condition), 1)

typedef struct Block {
    struct Block *next;
} Block;

typedef enum { RUN_FREE = 1, RUN_SLAB, RUN_FULL_SLAB, RUN_PAGED, RUN_APART } RunState;

typedef struct Run {
    /* A ring: the free runs of one bin, or the slabs of one class that have room. */
    struct Run *next, *previous;
    union {
        Block *free_blocks;
        struct {
            uint32_t tick;
            uint16_t site;
        } birth;
    };
    uint16_t pages;
    /* Of a slab's blocks, those that are out, and those that have ever been. */
    uint16_t used, carved;
    uint8_t state, size_class;
} Run;

/* The latest small blocks that were freed, which are probably still in the processor's cache. */
typedef struct {
    Block *first;
    uint32_t count;
} Cache;

typedef struct Batch Batch;
typedef struct Segment Segment;

/* What a heap's owner has done since the last help. */
typedef enum { OWNER_IDLE, OWNER_INSIDE, OWNER_HAS_LEFT } OwnerState;

/* Its caches and `traced` are the owner's alone. The rest is used between `enter` and `leave`, or by a helper. */
typedef struct Heap {
    Cache caches[SIZE_CLASSES];
    _Atomic OwnerState owner_state;
    /* The id of the process in which another thread is helping, or zero. */
    _Atomic int helper;
    Run *slabs[SIZE_CLASSES];
    /* What `segment_owners` says of its segments. */
    uint32_t id;
    int32_t apart_pages_left;

    Run *bins[RUN_BINS];
    uint64_t filled_bins[RUN_BINS / 64];
    Segment *_Atomic segments;
    size_t used_pages;
    /* Free pages that take memory, how many of them may stay, and how many the last purge had to leave. */
    size_t dirty_pages, dirty_allowance, unpurged_pages;
    size_t growth_since_collection;

    Batch *outboxes[OUTBOXES];
    size_t outbox_bytes;
    void *kept[KEPT_BLOCKS];

    /* For each place that allocates, the blocks that it has had apart. */
    uint8_t sites[1 << SITE_BITS] OWN_PAGE;
    /* Hashes of the blocks that a trace has been told of. */
    uint32_t traced[1 << TRACED_BITS];

    struct {
        Batch *_Atomic batches;
        Block *_Atomic blocks;
        /* Roughly. */
        _Atomic size_t bytes;
    } inbox OWN_PAGE;
} Heap;

/* A shape below this is the size class of a slab. The rest is the number of pages up to a paged block's end. */
#define SHAPE_PAGED 256

struct Segment {
    /* For each page with the start of a block. This is all that other threads read, and it seldom changes. */
    uint16_t shapes[SEGMENT_PAGES];
    /* Where its run begins, for each page with the start of a block, and for the last page of each run. */
    uint16_t run_starts[SEGMENT_PAGES];
    /* Free pages that may not be all zeros. */
    uint64_t dirty[SEGMENT_PAGES / 64];
    Segment *next;
    size_t never_used_from;
    /* The pages from here on are inaccessible, and so count against no limit. */
    size_t reserved_from;
    /* By first page. */
    Run runs[SEGMENT_PAGES];
    /* In a heap's first segment only. */
    Heap heap;
};

#define FIRST_DATA_PAGE (sizeof(Segment) / PAGE)
/* The last page stays unused, for programs that read a little beyond a block. */
#define END_DATA_PAGE (SEGMENT_PAGES - 1)

/* Zero where there is no segment. */
extern uint32_t segment_owners[1UL << (ADDRESS_BITS - SEGMENT_BITS)];
extern __thread Heap *own_heap;

static inline uint32_t owner_of(const void *block) {
    return segment_owners[((uintptr_t)block & ((1UL << ADDRESS_BITS) - 1)) >> SEGMENT_BITS];
}

static inline Heap *heap_with_id(uint32_t id) {
    return &((Segment *)((uintptr_t)id << SEGMENT_BITS))->heap;
}

static inline Segment *segment_of(const void *inside) {
    return (Segment *)((uintptr_t)inside & -SEGMENT_BYTES);
}

static inline size_t page_of(const void *block) {
    return (uintptr_t)block % SEGMENT_BYTES / PAGE;
}

static inline unsigned shape_of(const void *block) {
    return segment_of(block)->shapes[page_of(block)];
}

static inline Run *run_of(const void *block) {
    return &segment_of(block)->runs[segment_of(block)->run_starts[page_of(block)]];
}

static inline size_t first_page_of(const Run *run) {
    return run - segment_of(run)->runs;
}

static inline char *start_of(const Run *run) {
    return (char *)segment_of(run) + first_page_of(run) * PAGE;
}

static inline size_t round_up(size_t size, size_t power_of_two) {
    return (size + power_of_two - 1) & -power_of_two;
}

/* A block is never shorter than glibc's would be, so that an overrun that is harmless natively stays so. */
static inline size_t padded(size_t size) {
    return size < 24 ? 32 : size + 8;
}

/* Steps of 16 bytes up to 256, and then eight steps to each doubling. */
static inline unsigned class_of(size_t size) {
    unsigned shift = 60 - __builtin_clzl((size - 1) | 128);
    return (shift - 4) * 8 + ((size - 1) >> shift);
}

static inline size_t size_of_class(unsigned size_class) {
    return size_class < 8 ? (size_class + 1) * 16UL : (size_class % 8 + 9UL) << (size_class / 8 + 3);
}

/* For a block in any thread's segment. */
static inline size_t usable_size_in_segment(const void *block) {
    unsigned shape = shape_of(block);
    return shape < SHAPE_PAGED ? size_of_class(shape) : (shape - SHAPE_PAGED) * PAGE - (uintptr_t)block % PAGE;
}

/* Puts `run` last. */
static inline void ring_append(Run **ring, Run *run) {
    if (!*ring) *ring = run->next = run->previous = run;
    run->next = *ring;
    run->previous = (*ring)->previous;
    run->previous->next = run;
    run->next->previous = run;
}

static inline void ring_remove(Run **ring, Run *run) {
    run->previous->next = run->next;
    run->next->previous = run->previous;
    if (*ring == run) *ring = run->next == run ? NULL : run->next;
}

/* runs.c */
Heap *create_heap(void);
Run *take_run(Heap *heap, size_t pages, bool zeroed);
bool resize_run(Heap *heap, Run *run, size_t pages);
void release_run(Heap *heap, Run *run);
bool purge(Heap *heap, size_t pages_to_leave);

/* slabs.c */
bool add_slab(Heap *heap, unsigned size_class);
void *take_from_slabs(Heap *heap, unsigned size_class);
void free_small(Heap *heap, Block *block);
void empty_caches(Heap *heap);
void release_idle_slabs(Heap *heap);

/* paged.c */
extern struct Apart {
    uint8_t blocks_per_site;
    /* The count of a site from which it takes the fast path. While blocks are traced, none reaches it. */
    uint16_t fast_from;
} OWN_PAGE apart;
#define NEVER_FAST (UINT8_MAX + 1)
void *allocate_paged(Heap *heap, size_t size, size_t alignment, bool zeroed);
void *allocate_apart(Heap *heap, size_t size, size_t alignment, unsigned site);
bool resize_paged(Heap *heap, void *block, size_t size);
void free_paged(Heap *heap, void *block);

/* remote.c */
void free_remote(Heap *heap, void *block);
void send_kept(Heap *heap);
void *reuse_remote(Heap *heap, size_t size, size_t alignment);
void send_outboxes(Heap *heap);
void drain_inbox(Heap *heap);
bool help(Heap *heap, bool trims);

static inline bool has_mail(Heap *heap) {
    return atomic_load(&heap->inbox.batches) || atomic_load(&heap->inbox.blocks);
}

/* heap.c */
bool wait_for_helper(Heap *heap);

/* For the owner. It fails if the heap is beyond use, and the thread then has none. */
static inline bool enter(Heap *heap) {
    atomic_store_explicit(&heap->owner_state, OWNER_INSIDE, memory_order_relaxed);
    /* A helper's `membarrier` stands in for a fence. */
    atomic_signal_fence(memory_order_seq_cst);
    return LIKELY(!atomic_load_explicit(&heap->helper, memory_order_acquire)) || wait_for_helper(heap);
}

static inline void leave(Heap *heap) {
    atomic_store_explicit(&heap->owner_state, OWNER_HAS_LEFT, memory_order_release);
}

/* owners.c */
Heap *enter_own_heap(void);
void collect_if_grown(Heap *heap);
bool trim_heaps(void);
Heap *next_heap(size_t *index);

/* tracing.c */
bool are_blocks_traced(void);
void trace_block(const void *block, size_t size, uintptr_t caller);

/* mapped.c */
extern _Atomic size_t mapped_blocks, mapped_bytes;
void *allocate_mapped(size_t size, size_t alignment);
void *resize_mapped(void *block, size_t size);
size_t usable_size_of_mapped(const void *block);
void free_mapped(void *block);

#pragma GCC visibility pop
