/* Working on the heap of a thread that may be waiting for hours, and would leave what others free in its inbox.
 *
 * The owner pays only a store and a load to enter its heap. A helper announces itself, makes every thread pass a
 * barrier, and then looks whether the owner is inside. */
#include <linux/membarrier.h>

#include "heap.h"

/* An owner is inside for a moment, unless it is stopped or this is the child of a fork. */
#define MOST_YIELDS 100

static __thread bool is_helping;

static long ask_kernel(long number, long argument) {
    return system_call(number, argument, 0, 0, 0);
}

bool wait_for_helper(Heap *heap) {
    for (int helper; (helper = heap->helper);) {
        /* A fork has caught the helper in the middle of a change. */
        if (helper != ask_kernel(SYS_getpid, 0)) {
            if (heap == own_heap) own_heap = NULL;
            return false;
        }
        heap->owner_state = OWNER_HAS_LEFT;
        while (heap->helper == helper) ask_kernel(SYS_sched_yield, 0);
        heap->owner_state = OWNER_INSIDE;
    }
    return true;
}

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
