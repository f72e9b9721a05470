/* Small blocks, which lie in slabs of one size class each. A class allocates from the first slab of its ring. */
#include "heap.h"

#define LEAST_SLAB_PAGES 16
#define LEAST_SLAB_BLOCKS 8

bool add_slab(Heap *heap, unsigned size_class) {
    size_t pages = round_up(LEAST_SLAB_BLOCKS * size_of_class(size_class), PAGE) / PAGE;
    Run *slab = take_run(heap, pages < LEAST_SLAB_PAGES ? LEAST_SLAB_PAGES : pages, false);
    if (!slab) return false;
    *slab = (Run){.pages = slab->pages, .state = RUN_SLAB, .size_class = size_class};
    Segment *segment = segment_of(slab);
    for (size_t first = first_page_of(slab), page = first; page < first + slab->pages; page++) {
        segment->run_starts[page] = first;
        /* A write would take the page from the nodes that read it. */
        if (segment->shapes[page] != size_class) segment->shapes[page] = size_class;
    }
    ring_append(&heap->slabs[size_class], slab);
    return true;
}

/* NULL if all of the class are full. */
void *take_from_slabs(Heap *heap, unsigned size_class) {
    Run **ring = &heap->slabs[size_class];
    for (size_t size = size_of_class(size_class); *ring;) {
        Run *slab = *ring;
        Block *block = slab->free_blocks;
        if (block) {
            slab->free_blocks = block->next;
            slab->used++;
            return block;
        }
        if ((slab->carved + 1) * size <= slab->pages * PAGE) {
            slab->used++;
            return start_of(slab) + slab->carved++ * size;
        }
        ring_remove(ring, slab);
        slab->state = RUN_FULL_SLAB;
    }
    return NULL;
}

void free_small(Heap *heap, Block *block) {
    Run *slab = run_of(block), **ring = &heap->slabs[slab->size_class];
    if (slab->state == RUN_FULL_SLAB) {
        slab->state = RUN_SLAB;
        ring_append(ring, slab);
    }
    if (slab->state != RUN_SLAB || !slab->used || slab->free_blocks == block)
        report_misuse("free(): double free detected\n");
    block->next = slab->free_blocks;
    slab->free_blocks = block;
    if (--slab->used == 0 && *ring != slab) {
        ring_remove(ring, slab);
        release_run(heap, slab);
    }
}

void empty_caches(Heap *heap) {
    for (unsigned size_class = 0; size_class < SIZE_CLASSES; size_class++)
        for (Cache *cache = &heap->caches[size_class]; cache->count; cache->count--) {
            Block *block = cache->first;
            cache->first = block->next;
            free_small(heap, block);
        }
}

/* Gives up the empty slab that each class keeps. */
void release_idle_slabs(Heap *heap) {
    for (unsigned size_class = 0; size_class < SIZE_CLASSES; size_class++) {
        Run *slab = heap->slabs[size_class];
        if (slab && !slab->used) {
            ring_remove(&heap->slabs[size_class], slab);
            release_run(heap, slab);
        }
    }
}
