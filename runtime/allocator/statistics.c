/* `mallinfo` and its kin. Other threads' heaps are read while they change, so their part is only roughly right. */
#include <errno.h>

#include "heap.h"
#include "interface.h"

static void count_runs(const Segment *segment, struct mallinfo2 *totals) {
    for (size_t page = FIRST_DATA_PAGE; page < END_DATA_PAGE;) {
        Run run = *(const volatile Run *)&segment->runs[page];
        bool is_slab = run.state == RUN_SLAB || run.state == RUN_FULL_SLAB;
        if (run.state == RUN_FREE)
            totals->ordblks++;
        else
            totals->uordblks += is_slab ? run.used * size_of_class(run.size_class % SIZE_CLASSES) : run.pages * PAGE;
        page += run.pages ? run.pages : 1;
    }
}

struct mallinfo2 dex_mallinfo2(void) {
    struct mallinfo2 totals = {.hblks = mapped_blocks, .hblkhd = mapped_bytes};
    const Heap *heap;
    for (size_t index = 0; (heap = next_heap(&index));) {
        totals.arena += (heap->used_pages + heap->dirty_pages) * PAGE;
        totals.keepcost += heap->dirty_pages * PAGE;
        for (const Segment *segment = heap->segments; segment; segment = segment->next) count_runs(segment, &totals);
    }
    if (totals.uordblks > totals.arena) totals.uordblks = totals.arena;
    totals.fordblks = totals.arena - totals.uordblks;
    return totals;
}

struct mallinfo dex_mallinfo(void) {
    struct mallinfo2 totals = dex_mallinfo2();
    return (struct mallinfo){.arena = totals.arena,
                             .ordblks = totals.ordblks,
                             .hblks = totals.hblks,
                             .hblkhd = totals.hblkhd,
                             .uordblks = totals.uordblks,
                             .fordblks = totals.fordblks,
                             .keepcost = totals.keepcost};
}

void dex_malloc_stats(void) {
    struct mallinfo2 totals = dex_mallinfo2();
    const char *sizes = "%s:\nsystem bytes     = %10zu\nin use bytes     = %10zu\n";
    fprintf(stderr, sizes, "Arena 0", totals.arena, totals.uordblks);
    fprintf(stderr, sizes, "Total (incl. mmap)", totals.arena + totals.hblkhd, totals.uordblks + totals.hblkhd);
    fprintf(stderr, "max mmap regions = %10zu\nmax mmap bytes   = %10zu\n", totals.hblks, totals.hblkhd);
}

int dex_malloc_info(int options, FILE *stream) {
    if (options) return EINVAL;
    struct mallinfo2 totals = dex_mallinfo2();
    fprintf(stream,
            "<malloc version=\"1\">\n<total type=\"rest\" count=\"%zu\" size=\"%zu\"/>\n"
            "<total type=\"mmap\" count=\"%zu\" size=\"%zu\"/>\n<system type=\"current\" size=\"%zu\"/>\n</malloc>\n",
            totals.ordblks, totals.fordblks, totals.hblks, totals.hblkhd, totals.arena);
    return 0;
}
