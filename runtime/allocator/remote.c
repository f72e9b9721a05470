/* Freeing another thread's block. Neither the block nor its owner's bookkeeping is written, since that would fetch
 * their pages. Addresses collect in a batch of one page, which is sent to the owner's inbox when it is worth a trip. */
#include <linux/membarrier.h>

#include "heap.h"

#define BATCH_BLOCKS (PAGE / sizeof(void *) - 3)
/* The most memory that waits in one batch, and in all of a thread's. */
#define BATCH_BYTES MEBIBYTE
#define OUTBOX_BYTES (4 * MEBIBYTE)
/* A thread that fills an inbox beyond this empties it too. */
#define INBOX_BYTES (4 * MEBIBYTE)
#define LARGEST_KEPT MEBIBYTE

struct Batch {
    Batch *next;
    uint32_t owner, count;
    size_t bytes;
    void *blocks[BATCH_BLOCKS];
};

static void note_mail(Heap *owner, size_t bytes) {
    if (atomic_fetch_add(&owner->inbox.bytes, bytes) + bytes > INBOX_BYTES) help(owner, false);
}

static void send_alone(Block *block) {
    Heap *owner = heap_with_id(owner_of(block));
    size_t bytes = usable_size_in_segment(block);
    block->next = NULL;
    while (!atomic_compare_exchange_strong(&owner->inbox.blocks, &block->next, block)) continue;
    note_mail(owner, bytes);
}

static void send_batch(Heap *heap, Batch **outbox) {
    Batch *batch = *outbox;
    Heap *owner = heap_with_id(batch->owner);
    size_t bytes = batch->bytes;
    *outbox = NULL;
    heap->outbox_bytes -= bytes;
    while (!atomic_compare_exchange_strong(&owner->inbox.batches, &batch->next, batch)) continue;
    note_mail(owner, bytes);
}

static void post(Heap *heap, void *block) {
    uint32_t owner = owner_of(block);
    Batch **outbox = &heap->outboxes[owner % OUTBOXES];
    if (*outbox && (*outbox)->owner != owner) send_batch(heap, outbox);
    if (!*outbox) {
        Batch *fresh = *outbox = allocate_paged(heap, sizeof(Batch), PAGE, false);
        if (!fresh) return send_alone(block);
        fresh->next = NULL;
        fresh->owner = owner;
        fresh->count = fresh->bytes = 0;
    }
    Batch *batch = *outbox;
    size_t size = usable_size_in_segment(block);
    batch->blocks[batch->count++] = block;
    batch->bytes += size;
    heap->outbox_bytes += size;
    if (batch->count == BATCH_BLOCKS || batch->bytes >= BATCH_BYTES) send_batch(heap, outbox);
    if (heap->outbox_bytes >= OUTBOX_BYTES) send_outboxes(heap);
}

/* `heap` is the thread's own, which it has entered, or NULL. */
void free_remote(Heap *heap, void *block) {
    if (!heap) return send_alone(block);
    size_t size = usable_size_in_segment(block);
    /* This node has probably just used the block's pages, so it keeps the latest few for itself. */
    if (size > LARGEST_SMALL && size <= LARGEST_KEPT) {
        for (int index = 0; index < KEPT_BLOCKS && block; index++) {
            void *older = heap->kept[index];
            heap->kept[index] = block;
            block = older;
        }
    }
    if (block) post(heap, block);
}

void send_kept(Heap *heap) {
    for (int index = 0; index < KEPT_BLOCKS; index++) {
        void *block = heap->kept[index];
        heap->kept[index] = NULL;
        if (block) post(heap, block);
    }
}

void *reuse_remote(Heap *heap, size_t size, size_t alignment) {
    for (int index = 0; index < KEPT_BLOCKS; index++) {
        void *block = heap->kept[index];
        size_t usable = block ? usable_size_in_segment(block) : 0;
        if (usable >= size && usable - size <= size / 4 && (uintptr_t)block % alignment == 0) {
            heap->kept[index] = NULL;
            return block;
        }
    }
    return NULL;
}

void send_outboxes(Heap *heap) {
    for (int index = 0; index < OUTBOXES; index++)
        if (heap->outboxes[index]) send_batch(heap, &heap->outboxes[index]);
}

static void take_back(Heap *heap, void *block) {
    if (shape_of(block) < SHAPE_PAGED)
        free_small(heap, block);
    else
        free_paged(heap, block);
}

void drain_inbox(Heap *heap) {
    heap->inbox.bytes = 0;
    for (Block *block = atomic_exchange(&heap->inbox.blocks, NULL), *next; block; block = next) {
        next = block->next;
        take_back(heap, block);
    }
    for (Batch *batch = atomic_exchange(&heap->inbox.batches, NULL), *next; batch; batch = next) {
        next = batch->next;
        for (uint32_t index = 0; index < batch->count; index++) take_back(heap, batch->blocks[index]);
        post(heap, batch);
    }
}

/* Working on the heap of a thread that may be waiting for hours, and would leave what others free in its inbox.
 *
 * The owner pays only a store and a load to enter its heap. A helper announces itself, makes every thread pass a
 * barrier, and then looks whether the owner is inside. */

/* An owner is inside for a moment, unless it is stopped or this is the child of a fork. */
#define MOST_YIELDS 100

static __thread bool is_helping;

static bool fence_all_threads(void) {
    return ask_kernel(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED) == 0 ||
           (ask_kernel(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) == 0 &&
            ask_kernel(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED) == 0);
}

/* Gives what the owner has done since the last help. With `OWNER_INSIDE` the heap must be left alone. */
static OwnerState shut_owner_out(Heap *heap) {
    if (!fence_all_threads()) return OWNER_INSIDE;
    for (int yields = 0; yields < MOST_YIELDS; yields++) {
        OwnerState state = heap->owner_state;
        if (state != OWNER_INSIDE && atomic_compare_exchange_strong(&heap->owner_state, &state, OWNER_IDLE))
            return state;
        ask_kernel(SYS_sched_yield, 0);
    }
    return OWNER_INSIDE;
}

/* Empties the inbox, and if it `trims` gives back all that it can. Says whether that was any memory. */
bool help(Heap *heap, bool trims) {
    int nobody = 0;
    if (is_helping || heap == own_heap ||
        !atomic_compare_exchange_strong(&heap->helper, &nobody, ask_kernel(SYS_getpid, 0)))
        return false;
    is_helping = true;
    bool has_purged = false;
    OwnerState state = shut_owner_out(heap);
    if (state != OWNER_INSIDE) {
        if (state == OWNER_IDLE) heap->dirty_allowance = LEAST_DIRTY_PAGES;
        drain_inbox(heap);
        if (trims) {
            send_kept(heap);
            release_idle_slabs(heap);
        }
        send_outboxes(heap);
        has_purged = trims && purge(heap, 0);
    }
    heap->helper = 0;
    is_helping = false;
    return has_purged;
}
