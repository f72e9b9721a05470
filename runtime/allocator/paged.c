/* Blocks that have pages of their own: large ones, and small ones that are kept apart.
 *
 * A thread that sets up its workers allocates a few blocks at each of a few places in its code, whereas bulk data comes
 * from places that allocate very often. So the first blocks from each site are kept apart, and the rest are packed. */
#include "heap.h"

#define CACHE_LINE 64UL

struct Apart apart;

static void record_shape(Run *run, const char *block) {
    Segment *segment = segment_of(run);
    size_t page = page_of(block), shape = SHAPE_PAGED + first_page_of(run) + run->pages - page;
    segment->run_starts[page] = first_page_of(run);
    if (segment->shapes[page] != shape) segment->shapes[page] = shape;
}

void *allocate_paged(Heap *heap, size_t size, size_t alignment, bool zeroed) {
    size_t length = round_up(size, PAGE);
    Run *run = take_run(heap, (length + (alignment > PAGE ? alignment - PAGE : 0)) / PAGE, zeroed);
    if (!run) return NULL;
    /* Blocks that all began at the start of a page would compete for the same few sets of the processor's cache. */
    size_t step = alignment > CACHE_LINE ? alignment : CACHE_LINE;
    size_t colour = first_page_of(run) * 7 % ((length - size) / step + 1) * step;
    char *block = (char *)round_up((uintptr_t)start_of(run), alignment) + colour;
    record_shape(run, block);
    return block;
}

/* It changes every few milliseconds. */
static uint32_t tick(void) {
    struct timespec now = {0};
    glibc.clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

/* Fails once the heap has spent its share of memory on such blocks. */
void *allocate_apart(Heap *heap, size_t size, size_t alignment, unsigned site) {
    heap->sites[site]++;
    void *block = heap->apart_pages_left > 0 ? allocate_paged(heap, size, alignment, false) : NULL;
    if (block) {
        Run *run = run_of(block);
        run->state = RUN_APART;
        run->birth.tick = tick();
        run->birth.site = site;
        heap->apart_pages_left--;
    }
    return block;
}

bool resize_paged(Heap *heap, void *block, size_t size) {
    Run *run = run_of(block);
    size_t pages = round_up((char *)block - start_of(run) + size, PAGE) / PAGE;
    if (!resize_run(heap, run, pages)) return false;
    record_shape(run, block);
    return true;
}

void free_paged(Heap *heap, void *block) {
    Run *run = run_of(block);
    if (run->state == RUN_APART) {
        heap->apart_pages_left++;
        /* A site whose blocks last may be setting up workers again and again. One that makes temporaries is not. */
        if (run->birth.tick != tick()) heap->sites[run->birth.site]--;
    } else if (run->state != RUN_PAGED) {
        report_misuse("free(): double free detected\n");
    }
    release_run(heap, run);
}
