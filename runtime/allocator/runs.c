/* Runs of pages: cutting them from segments, joining free ones, and giving their memory back. */
#include "heap.h"

/* Far from where programs and their mappings go. It is only a hint, but dexrun knows reservations by it. */
#define FIRST_SEGMENT 0x300000000000UL
/* Free pages are kept, since a purge must reach every node and the pages must be faulted in again. A heap may keep the
 * least of these, or a share of what it uses, and more each time that it needs purged pages again. */
#define MOST_DIRTY_PAGES (64 * MEBIBYTE / PAGE)
#define DIRTY_SHARE 16
#define SMALLEST_PURGED_RUN 16
/* A segment becomes accessible by a huge page or by a quarter at a time, since each step must reach every node. */
#define STEP_PAGES (2 * MEBIBYTE / PAGE)
#define STEP_SHARE 4
/* A bin has runs of somewhat different lengths, and this many are tried before a longer one is cut. */
#define FITS_TRIED 8

uint32_t segment_owners[1UL << (ADDRESS_BITS - SEGMENT_BITS)] OWN_PAGE;

static unsigned bin_of(size_t pages) {
    return class_of(pages * 16);
}

static void mark_run(Run *run, size_t pages, RunState state) {
    size_t first = first_page_of(run);
    run->pages = pages;
    run->state = state;
    if (first + pages < END_DATA_PAGE) segment_of(run)->run_starts[first + pages - 1] = first;
}

static void add_to_bin(Heap *heap, Run *run, size_t pages) {
    unsigned bin = bin_of(pages);
    mark_run(run, pages, RUN_FREE);
    ring_append(&heap->bins[bin], run);
    heap->bins[bin] = run;
    heap->filled_bins[bin / 64] |= 1UL << bin % 64;
}

static void remove_from_bin(Heap *heap, Run *run) {
    unsigned bin = bin_of(run->pages);
    ring_remove(&heap->bins[bin], run);
    if (!heap->bins[bin]) heap->filled_bins[bin / 64] &= ~(1UL << bin % 64);
}

static bool is_dirty(const Segment *segment, size_t page) {
    return segment->dirty[page / 64] >> page % 64 & 1;
}

/* Gives the number of pages that were dirty before. */
static size_t set_dirty(Segment *segment, size_t page, size_t pages, bool dirty) {
    size_t were_dirty = 0;
    while (pages) {
        size_t count = pages < 64 - page % 64 ? pages : 64 - page % 64;
        /* cppcheck-suppress shiftTooManyBits ; count is at least 1 */
        uint64_t mask = -1UL >> (64 - count) << page % 64, *word = &segment->dirty[page / 64];
        were_dirty += __builtin_popcountl(*word & mask);
        *word = dirty ? *word | mask : *word & ~mask;
        page += count;
        pages -= count;
    }
    return were_dirty;
}

static char *reserve_segment(void) {
    static _Atomic uintptr_t next_hint OWN_PAGE = FIRST_SEGMENT;
    char *start = reserve(atomic_fetch_add(&next_hint, SEGMENT_BYTES), SEGMENT_BYTES, 0);
    if ((uintptr_t)start % SEGMENT_BYTES == 0) return start;
    unmap(start, SEGMENT_BYTES);
    if (!(start = reserve(0, 2 * SEGMENT_BYTES, 0))) return NULL;
    size_t before = -(uintptr_t)start % SEGMENT_BYTES;
    unmap(start, before);
    unmap(start + before + SEGMENT_BYTES, SEGMENT_BYTES - before);
    return start + before;
}

static bool make_accessible(void *segment, size_t first, size_t end) {
    return !system_call(SYS_mprotect, (long)segment + first * PAGE, (end - first) * PAGE, PROT_READ | PROT_WRITE, 0);
}

/* The pages before `end`, and one more for programs that read a little beyond a block. */
static size_t whole_steps(size_t end) {
    return end < SEGMENT_PAGES ? round_up(end + 1, STEP_PAGES) : SEGMENT_PAGES;
}

/* It has room for a run of so many pages. */
static Segment *map_segment(size_t pages) {
    Segment *segment = (Segment *)reserve_segment();
    if (segment && make_accessible(segment, 0, whole_steps(FIRST_DATA_PAGE + pages))) {
        segment->reserved_from = whole_steps(FIRST_DATA_PAGE + pages);
        return segment;
    }
    unmap(segment, segment ? SEGMENT_BYTES : 0);
    return NULL;
}

/* It fails at the program's limit on its size. */
static bool prepare_to_cut(const Run *run, size_t pages) {
    Segment *segment = segment_of(run);
    size_t from = segment->reserved_from, end = first_page_of(run) + pages, ample = from + from / STEP_SHARE;
    if (end < from) return true;
    if (ample > end && make_accessible(segment, from, whole_steps(ample)))
        end = ample;
    else if (!make_accessible(segment, from, whole_steps(end)))
        return false;
    segment->reserved_from = whole_steps(end);
    return true;
}

static Run *add_segment(Heap *heap, Segment *segment) {
    segment_owners[(uintptr_t)segment >> SEGMENT_BITS] = heap->id;
    segment->never_used_from = FIRST_DATA_PAGE;
    add_to_bin(heap, &segment->runs[FIRST_DATA_PAGE], END_DATA_PAGE - FIRST_DATA_PAGE);
    segment->next = heap->segments;
    heap->segments = segment;
    return &segment->runs[FIRST_DATA_PAGE];
}

Heap *create_heap(void) {
    Segment *segment = map_segment(0);
    if (!segment) return NULL;
    segment->heap.id = (uintptr_t)segment >> SEGMENT_BITS;
    segment->heap.dirty_allowance = LEAST_DIRTY_PAGES;
    add_segment(&segment->heap, segment);
    return &segment->heap;
}

static Run *find_free_run(const Heap *heap, size_t pages) {
    unsigned bin = bin_of(pages);
    Run *run = heap->bins[bin];
    for (int tried = 0; run && tried < FITS_TRIED; tried++, run = run->next)
        if (run->pages >= pages) return run;
    for (bin++; bin < RUN_BINS; bin = round_up(bin + 1, 64)) {
        uint64_t filled = heap->filled_bins[bin / 64] >> bin % 64;
        if (filled) return heap->bins[bin + __builtin_ctzl(filled)];
    }
    return NULL;
}

/* Takes the first `pages` of a free run. */
static void cut(Heap *heap, Run *run, size_t pages) {
    Segment *segment = segment_of(run);
    size_t first = first_page_of(run), end = first + pages;
    remove_from_bin(heap, run);
    if (run->pages > pages) add_to_bin(heap, run + pages, run->pages - pages);
    size_t dirty = set_dirty(segment, first, pages, false);
    size_t never_used = end > segment->never_used_from ? end - segment->never_used_from : 0;
    segment->never_used_from += never_used;
    heap->used_pages += pages;
    heap->dirty_pages -= dirty;
    if (heap->unpurged_pages > heap->dirty_pages) heap->unpurged_pages = heap->dirty_pages;
    if (heap->dirty_allowance < MOST_DIRTY_PAGES) heap->dirty_allowance += pages - dirty - never_used;
    heap->growth_since_collection += pages - dirty;
}

static void clear_dirty_pages(Run *run, size_t pages) {
    size_t first = first_page_of(run);
    for (size_t start = 0, end = 0; start < pages; start = ++end) {
        while (end < pages && is_dirty(segment_of(run), first + end)) end++;
        if (end > start) glibc.fill(start_of(run) + start * PAGE, 0, (end - start) * PAGE);
    }
}

Run *take_run(Heap *heap, size_t pages, bool zeroed) {
    Run *run = find_free_run(heap, pages);
    if (!run) {
        Segment *segment = map_segment(pages);
        if (!segment) return NULL;
        run = add_segment(heap, segment);
    }
    if (!prepare_to_cut(run, pages)) return NULL;
    if (zeroed) clear_dirty_pages(run, pages);
    cut(heap, run, pages);
    mark_run(run, pages, RUN_PAGED);
    return run;
}

static Run *free_run_after(Run *run, size_t pages) {
    return first_page_of(run) + pages < END_DATA_PAGE && run[pages].state == RUN_FREE ? run + pages : NULL;
}

void release_run(Heap *heap, Run *run) {
    Segment *segment = segment_of(run);
    size_t first = first_page_of(run), pages = run->pages;
    set_dirty(segment, first, pages, true);
    heap->used_pages -= pages;
    heap->dirty_pages += pages;
    run->state = RUN_FREE;
    Run *after = free_run_after(run, pages);
    if (after) {
        remove_from_bin(heap, after);
        pages += after->pages;
    }
    if (first > FIRST_DATA_PAGE && segment->runs[segment->run_starts[first - 1]].state == RUN_FREE) {
        run = &segment->runs[segment->run_starts[first - 1]];
        remove_from_bin(heap, run);
        pages += run->pages;
    }
    add_to_bin(heap, run, pages);

    size_t allowance = heap->dirty_allowance + heap->used_pages / DIRTY_SHARE;
    if (heap->dirty_pages > allowance && heap->dirty_pages > heap->unpurged_pages + allowance / 2)
        purge(heap, allowance / 2);
}

bool resize_run(Heap *heap, Run *run, size_t pages) {
    size_t before = run->pages;
    if (pages > before) {
        Run *after = free_run_after(run, before);
        if (!after || after->pages < pages - before || !prepare_to_cut(after, pages - before)) return false;
        cut(heap, after, pages - before);
    }
    mark_run(run, pages, run->state);
    if (pages < before) {
        run[pages].pages = before - pages;
        release_run(heap, run + pages);
    }
    return true;
}

/* The end of a segment no longer counts against the program's limits. */
static void reserve_again(Heap *heap, Segment *segment, size_t from) {
    size_t pages = segment->reserved_from - from;
    if (from >= segment->reserved_from || !reserve((uintptr_t)segment + from * PAGE, pages * PAGE, MAP_FIXED)) return;
    heap->dirty_pages -= set_dirty(segment, from, pages, false);
    segment->reserved_from = from;
}

static void purge_run(Heap *heap, const Run *run) {
    Segment *segment = segment_of(run);
    size_t first = first_page_of(run), end = first + run->pages;
    if (end == END_DATA_PAGE) reserve_again(heap, segment, whole_steps(first));
    if (end > segment->reserved_from) end = segment->reserved_from;
    while (first < end && !is_dirty(segment, first)) first += segment->dirty[first / 64] ? 1 : 64 - first % 64;
    if (end > segment->never_used_from) end = segment->never_used_from;
    if (first >= end) return;
    if (system_call(SYS_madvise, (long)segment + first * PAGE, (end - first) * PAGE, MADV_DONTNEED, 0) == 0)
        heap->dirty_pages -= set_dirty(segment, first, end - first, false);
}

/* The longest runs go first. Says whether any memory was given back. */
bool purge(Heap *heap, size_t pages_to_leave) {
    size_t before = heap->dirty_pages;
    for (unsigned bin = RUN_BINS - 1; bin >= bin_of(SMALLEST_PURGED_RUN); bin--) {
        const Run *run = heap->bins[bin];
        while (run && heap->dirty_pages > pages_to_leave) {
            purge_run(heap, run);
            run = run->next == heap->bins[bin] ? NULL : run->next;
        }
    }
    heap->unpurged_pages = heap->dirty_pages;
    return heap->dirty_pages < before;
}
