/* Freeing another thread's block. Neither the block nor its owner's bookkeeping is written, since that would fetch
 * their pages. Addresses collect in a batch of one page, which is sent to the owner's inbox when it is worth a trip. */
#include "heap.h"

#define BATCH_BLOCKS (PAGE / sizeof(void *) - 3)
/* The most memory that waits in one batch, and in all of a thread's. */
#define BATCH_BYTES MEBIBYTE
#define OUTBOX_BYTES (4 * MEBIBYTE)
/* A thread that fills an inbox beyond this empties it too. */
#define INBOX_BYTES (4 * MEBIBYTE)
#define LARGEST_KEPT MEBIBYTE
/* Many threads only ever free their arguments, which is not worth a heap. */
#define FREES_WITHOUT_HEAP 16

struct Batch {
    Batch *next;
    uint32_t owner, count;
    size_t bytes;
    void *blocks[BATCH_BLOCKS];
};

static __thread unsigned frees_without_heap;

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

void free_remote(void *block) {
    Heap *heap = own_heap || frees_without_heap++ >= FREES_WITHOUT_HEAP ? enter_own_heap() : NULL;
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
    leave(heap);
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
