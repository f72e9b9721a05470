/* Which thread has which heap.
 *
 * A thread holds its heap's robust mutex for life, so the kernel marks the heap as free when the thread ends. That
 * needs no hook, and works for whatever a thread allocates in its last destructors. In the child of a fork, the heaps
 * of the other threads stay locked, as they must: they may be in the middle of a change. */
#include <errno.h>
#include <linux/futex.h>

#include "heap.h"

/* With more threads than this that allocate, the others map each block by itself. */
#define MOST_HEAPS 65536
/* Heaps that are looked at in one search, which keeps the cost of starting a thread constant. */
#define SEARCHED_HEAPS 256
/* A heap that has grown by this much first makes ended threads give back what they no longer need. */
#define COLLECTION_PAGES (2 * MEBIBYTE / PAGE)
#define ENDED_HEAP_DIRTY_PAGES (MEBIBYTE / PAGE)
/* Blocks that the first heap may keep apart. The n-th gets one n-th, so many threads together waste little more. */
#define FIRST_APART_BLOCKS 2048
#define LEAST_APART_BLOCKS 32

typedef struct {
    pthread_mutex_t lock;
    /* Set last. */
    Heap *_Atomic heap;
    /* Where its last owner began. */
    _Atomic unsigned cpu;
} Entry;

static struct {
    _Atomic size_t count;
    Entry entries[MOST_HEAPS];
} registry OWN_PAGE;

static size_t heap_count(void) {
    size_t count = registry.count;
    return count < MOST_HEAPS ? count : MOST_HEAPS;
}

static int lock_word(Entry *entry) {
    return __atomic_load_n(&entry->lock.__data.__lock, __ATOMIC_RELAXED);
}

/* It looks first, because even a failed attempt would take the page for writing. */
static bool claim(Entry *entry) {
    if (!entry->heap || lock_word(entry) & FUTEX_TID_MASK) return false;
    int error = glibc.mutex_trylock(&entry->lock);
    return error == 0 || (error == EOWNERDEAD && glibc.mutex_consistent(&entry->lock) == 0);
}

/* Gives the first entry to search, and how many. */
static size_t plan_search(size_t *length) {
    static _Atomic size_t cursor OWN_PAGE;
    size_t count = heap_count();
    *length = count < SEARCHED_HEAPS ? count : SEARCHED_HEAPS;
    return count > SEARCHED_HEAPS ? atomic_fetch_add(&cursor, SEARCHED_HEAPS) % (count - SEARCHED_HEAPS + 1) : 0;
}

/* A heap that was used on this CPU comes first, since its pages are on this node. */
static Entry *adopt(unsigned cpu) {
    size_t length;
    Entry *entries = &registry.entries[plan_search(&length)];
    for (size_t index = 0; index < length; index++)
        if (entries[index].cpu == cpu && claim(&entries[index])) return &entries[index];
    for (size_t index = 0; index < length; index++)
        if (claim(&entries[index])) return &entries[index];
    return NULL;
}

static Entry *enrol(void) {
    Heap *heap = registry.count < MOST_HEAPS ? create_heap() : NULL;
    size_t index = heap ? atomic_fetch_add(&registry.count, 1) : MOST_HEAPS;
    if (index >= MOST_HEAPS) return NULL;
    Entry *entry = &registry.entries[index];
    heap->apart_pages_left = LEAST_APART_BLOCKS + FIRST_APART_BLOCKS / (index + 1);
    glibc.mutex_init(&entry->lock, &glibc.robust);
    glibc.mutex_trylock(&entry->lock);
    entry->heap = heap;
    return entry;
}

static Heap *acquire_heap(void) {
    unsigned cpu = 0;
    glibc.getcpu(&cpu, NULL);
    Entry *entry = adopt(cpu);
    if (!entry && !(entry = enrol())) return NULL;
    entry->cpu = cpu;
    return own_heap = entry->heap;
}

/* The calling thread's, which it gets if it has none. */
Heap *enter_own_heap(void) {
    Heap *heap;
    do heap = own_heap ? own_heap : acquire_heap();
    while (heap && !enter(heap));
    return heap;
}

/* For its owner, or for a thread that has claimed it. */
static bool trim(Heap *heap, size_t pages_to_leave) {
    if (!enter(heap)) return false;
    drain_inbox(heap);
    send_kept(heap);
    send_outboxes(heap);
    empty_caches(heap);
    release_idle_slabs(heap);
    bool has_purged = purge(heap, pages_to_leave);
    leave(heap);
    return has_purged;
}

static bool trim_ended_heaps(size_t first, size_t length, size_t pages_to_leave) {
    bool has_purged = false;
    for (Entry *entry = &registry.entries[first]; length--; entry++) {
        /* A word of zero means that it has been trimmed since its thread ended. */
        bool is_trimmed = pages_to_leave && entry->heap && lock_word(entry) == 0 && !has_mail(entry->heap);
        /* One that is being helped needs no more, and waiting for its helper could mean waiting for oneself. */
        if (!is_trimmed && entry->heap && !entry->heap->helper && claim(entry)) {
            has_purged |= trim(entry->heap, pages_to_leave);
            glibc.mutex_unlock(&entry->lock);
        }
    }
    return has_purged;
}

void collect_if_grown(Heap *heap) {
    if (heap->growth_since_collection < COLLECTION_PAGES) return;
    heap->growth_since_collection = 0;
    size_t length, first = plan_search(&length);
    trim_ended_heaps(first, length, ENDED_HEAP_DIRTY_PAGES);
}

/* All of them. Says whether any memory was given back. */
bool trim_heaps(void) {
    bool has_purged = false;
    /* In the first round, each heap also sends the others what it has of theirs. */
    for (int round = 0; round < 2; round++) {
        has_purged |= (own_heap && trim(own_heap, 0)) | trim_ended_heaps(0, heap_count(), 0);
        for (Entry *entry = registry.entries; entry < &registry.entries[heap_count()]; entry++)
            if (entry->heap && lock_word(entry) & FUTEX_TID_MASK) has_purged |= help(entry->heap, true);
    }
    return has_purged;
}

/* Goes through all heaps, from an index of zero. */
Heap *next_heap(size_t *index) {
    Heap *heap = NULL;
    while (!heap && *index < heap_count()) heap = registry.entries[(*index)++].heap;
    return heap;
}
