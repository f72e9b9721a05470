/* What all parts share: the thread's own heap, the way into it, and the functions of glibc's that are used. */
#include "heap.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct Glibc glibc;
__thread Heap *own_heap;

void report_misuse(const char *line) {
    system_call(SYS_write, STDERR_FILENO, (long)line, strlen(line), 0);
    abort();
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
