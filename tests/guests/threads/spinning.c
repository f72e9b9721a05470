/* Threads that wait by spinning. There are more of them than any configuration has cores, so their loops get
 * breakpoints, of which the program must notice nothing. */
#include "../support/case.h"

#include <cpuid.h>

enum { SPINNERS = 6, TURNS = 60 };

static atomic_int turn OWN_PAGE;

static void wait_with_pause(int wanted) {
    while (atomic_load(&turn) != wanted) __builtin_ia32_pause();
}

static void wait_by_polling(int wanted) {
    while (atomic_load(&turn) < wanted) {
    }
}

static void wait_with_backoff(int wanted) {
    while (atomic_load(&turn) != wanted)
        for (int i = 0; i < 50; i++) __builtin_ia32_pause();
}

static void wait_by_yielding(int wanted) {
    while (atomic_load(&turn) != wanted) sched_yield();
}

static void (*volatile wait_for)(int wanted);
static void (*between_turns)(int turn);
static int order[TURNS];

static void take_turns(long id) {
    for (int mine = id; mine < TURNS; mine += SPINNERS) {
        wait_for(mine);
        order[mine] = mine ? order[mine - 1] + 1 : 1;
        if (between_turns) between_turns(mine);
        atomic_store(&turn, mine + 1);
    }
}

static void pass_round(void (*wait)(int)) {
    wait_for = wait;
    atomic_store(&turn, 0);
    memset(order, 0, sizeof order);
    team(SPINNERS, take_turns);
    CHECK_EQ(order[TURNS - 1], TURNS);
}

CASE(spinners_of_every_kind_take_turns) {
    pass_round(wait_with_pause);
    pass_round(wait_by_polling);
    pass_round(wait_with_backoff);
    pass_round(wait_by_yielding);
}

static void spin_in_vain(long id UNUSED) {
    long looks = 0;
    while (atomic_load(&turn) == 0 && ++looks < 500000) __builtin_ia32_pause();
    CHECK_EQ(looks, 500000);
}

CASE(a_bounded_spin_runs_out) {
    team(SPINNERS, spin_in_vain);
}

static unsigned char code_at_start[64];

static void check_code(void) {
    CHECK_OK(memcmp((const void *)wait_with_pause, code_at_start, sizeof code_at_start));
}

static void check_code_in_a_child(int turn) {
    if (turn % 16 == 15) CHECK_EQ(status_of(start_child(check_code)), 0);
}

CASE(a_forked_child_has_the_code_of_a_spin_loop_unchanged) {
    memcpy(code_at_start, (const void *)wait_with_pause, sizeof code_at_start);
    between_turns = check_code_in_a_child;
    pass_round(wait_with_pause);
}

static bool has_protection_keys(void) {
    unsigned a, b, features, d;
    return __get_cpuid_count(7, 0, &a, &b, &features, &d) && features & bit_OSPKE;
}

static void check_code_here(int turn UNUSED) {
    /* Without keys, only a change of protection shows that the program means to look at its code. */
    if (!has_protection_keys() && turn == TURNS - 1) {
        char *page = (char *)((uintptr_t)wait_with_pause & -PAGE);
        CHECK_OK(mprotect(page, 2 * PAGE, READ_WRITE | PROT_EXEC));
    }
    if (has_protection_keys() || turn == TURNS - 1) check_code();
}

CASE(the_code_of_a_spin_loop_reads_unchanged) {
    memcpy(code_at_start, (const void *)wait_with_pause, sizeof code_at_start);
    between_turns = check_code_here;
    pass_round(wait_with_pause);
}

static void hit_own_breakpoint(int turn UNUSED) {
    __asm__ volatile("int3");
}

CASE(the_programs_own_breakpoints_reach_it_among_spinners) {
    count_signal(SIGTRAP, 0);
    between_turns = hit_own_breakpoint;
    pass_round(wait_with_pause);
    CHECK_EQ(signals_counted(), TURNS);
}

HANDLER(pass_the_turn) {
    atomic_fetch_add(&turn, 1);
}

static void wait_for_all(long id UNUSED) {
    wait_with_pause(SPINNERS);
}

CASE(a_signal_reaches_a_thread_that_spins) {
    on_signal(SIGUSR1, pass_the_turn, 0);
    pthread_t threads[SPINNERS];
    for (int i = 0; i < SPINNERS; i++) threads[i] = start_thread(wait_for_all, i);
    sleep_ms(50);
    for (int i = 0; i < SPINNERS; i++) CHECK_OK(pthread_kill(threads[i], SIGUSR1));
    for (int i = 0; i < SPINNERS; i++) join(threads[i]);
}
