/* Threads that fight over pages always make progress. */
#include "../support/case.h"

static atomic_long total OWN_PAGE;

static void add(long id) {
    meet();
    for (int i = 0; i < 200000; i++) {
        total += id + 1;
        if (i % 1000 == 0) usleep(50); /* Or on a busy machine each thread would finish before the next began. */
    }
}

CASE(atomic_additions_all_count) {
    team(4, add);
    CHECK_EQ(total, 2000000);
}

static void take_turns(long id) {
    for (long turn = id; turn < 200; turn += 2) {
        while (total != turn) __builtin_ia32_pause();
        total++;
    }
}

CASE(spinning_threads_hand_over) {
    team(2, take_turns);
    CHECK_EQ(total, 200);
}

static char wide[4 * PAGE] OWN_PAGE;

static void copy_across_boundaries(long id) {
    meet();
    for (int i = 0; i < 3000; i++) {
        void *from = wide + (id % 2 ? PAGE : 3 * PAGE) - 4, *to = wide + (id % 2 ? 3 * PAGE : PAGE) - 4;
        __asm__ volatile("movsq" : "+S"(from), "+D"(to) : : "memory");
    }
}

CASE(one_instruction_gets_four_contested_pages) {
    memset(wide, 7, sizeof wide);
    team(4, copy_across_boundaries);
    for (size_t i = 0; i < sizeof wide; i++) CHECK_EQ(wide[i], 7);
}

static volatile long *_Atomic beside_the_flags;
static atomic_bool flags_are_saved;

/* Losing the page again and again at one instruction gets that instruction single-stepped. */
static void save_flags_or_take_their_page(long id) {
    _Alignas(256) volatile long neighbour = 0;
    if (id == 0) beside_the_flags = &neighbour;
    meet();
    if (id == 1) {
        for (volatile long *word = beside_the_flags; !flags_are_saved;) *word = 0;
    } else {
        for (int round = 0; round < 20; round++) {
            /* The count is in a vector register, so that every turn faults with the same general ones. */
            __asm__ volatile("movq %0, %%xmm0; pcmpeqd %%xmm1, %%xmm1; lea -128(%%rsp), %%rsp\n"
                             "1: pushf; popf; paddq %%xmm1, %%xmm0; movq %%xmm0, %%rax; test %%eax, %%eax\n"
                             "mov $0, %%eax; jnz 1b; lea 128(%%rsp), %%rsp"
                             :
                             : "r"(100000L)
                             : "rax", "xmm0", "xmm1", "cc", "memory");
        }
        flags_are_saved = true;
    }
    meet();
}

CASE(flags_saved_on_a_contested_page_set_no_trap) {
    team(2, save_flags_or_take_their_page);
}
