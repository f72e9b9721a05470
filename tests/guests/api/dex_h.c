/* dex.h. Each case holds for any number of nodes, and so also natively, where there is one. */
#include "../support/case.h"

#include "../../../api/include/dex.h"

#include <poll.h>

static int last_node(void) {
    return dex_node_count() - 1;
}

static void visit_every_node(long id) {
    static __thread long visits;
    pid_t tid = gettid();
    for (int turn = 0; turn < 40; turn++) {
        int node = (int)(id + turn) % dex_node_count();
        CHECK_OK(dex_migrate(node));
        CHECK_EQ(dex_current_node(), node);
        CHECK_EQ(gettid(), tid);
        CHECK_EQ(visits++, turn);
    }
    CHECK_OK(dex_migrate_to_origin());
    CHECK_EQ(dex_current_node(), DEX_ORIGIN);
}

MAIN_THREAD_CASE(any_thread_goes_to_any_node) {
    team(4, visit_every_node);
    visit_every_node(1);
}

CASE(bad_arguments_move_nothing) {
    CHECK_OK(dex_migrate(last_node()));
    CHECK_FAILS(dex_migrate(-1), EINVAL);
    CHECK_FAILS(dex_migrate(dex_node_count()), EINVAL);
    CHECK_FAILS(dex_migrate_thread(gettid(), dex_node_count()), EINVAL);
    CHECK_FAILS(dex_migrate_thread(getppid(), DEX_ORIGIN), ESRCH);
    CHECK_FAILS(dex_migrate_thread(0, DEX_ORIGIN), ESRCH);
    CHECK_FAILS(dex_node_of(NULL), EFAULT);
    CHECK_FAILS(dex_migrate_to_data(NULL), EFAULT);
    CHECK_FAILS(dex_prefetch(NULL, 1, DEX_READ), EFAULT);
    CHECK_FAILS(dex_prefetch(&errno, 1, 7), EINVAL);
    CHECK_EQ(dex_current_node(), last_node());
}

static atomic_int passenger, ordered_to, seen_on;

static void report_node(long id UNUSED) {
    passenger = gettid();
    while (ordered_to >= 0) seen_on = dex_current_node();
}

CASE(one_thread_moves_another) {
    pthread_t thread = start_thread(report_node, 0);
    while (!passenger) sched_yield();
    for (int turn = 0; turn < 12; turn++) {
        CHECK_OK(dex_migrate_thread(passenger, ordered_to = turn % dex_node_count()));
        while (seen_on != ordered_to) sched_yield();
    }
    ordered_to = -1;
    join(thread);
}

static void wait_undisturbed(long id UNUSED) {
    passenger = gettid();
    while (!ordered_to) CHECK_OK(poll(NULL, 0, 20));
    CHECK_EQ(dex_current_node(), last_node());
}

CASE(a_move_does_not_interrupt_a_blocked_call) {
    pthread_t thread = start_thread(wait_undisturbed, 0);
    while (!passenger) sched_yield();
    for (int turn = 0; turn < 30; turn++, sleep_ms(1)) CHECK_OK(dex_migrate_thread(passenger, turn % dex_node_count()));
    CHECK_OK(dex_migrate_thread(passenger, last_node()));
    ordered_to = 1;
    join(thread);
}

CASE(data_is_where_it_was_written_or_prefetched) {
    enum { BYTES = 300 * PAGE };
    char *block = map_anonymous(BYTES, READ_WRITE);
    CHECK_OK(dex_migrate(last_node()));
    memset(block, 7, BYTES);
    CHECK_OK(dex_migrate_to_origin());
    CHECK_EQ(dex_node_of(block + BYTES / 2), last_node());
    CHECK_OK(dex_migrate_to_data(block + BYTES / 2));
    CHECK_EQ(dex_current_node(), last_node());

    CHECK_OK(dex_migrate_to_origin());
    CHECK_OK(dex_prefetch(block, BYTES, DEX_WRITE));
    CHECK_OK(dex_migrate(last_node()));
    for (long offset = 0; offset < BYTES; offset += PAGE) CHECK_EQ(dex_node_of(block + offset), DEX_ORIGIN);
    CHECK_OK(dex_prefetch(block, BYTES, DEX_READ));
    for (long offset = 0; offset < BYTES; offset += PAGE) CHECK_EQ(dex_node_of(block + offset), last_node());
    CHECK_EQ(block[BYTES - 1], 7);
}

HANDLER(move_on) {
    CHECK_OK(dex_migrate((dex_current_node() + 1) % dex_node_count()));
}

CASE(a_handler_returns_on_another_node) {
    on_signal(SIGUSR1, move_on, 0);
    CHECK_OK(dex_migrate_to_origin());
    for (int turn = 1; turn <= 9; turn++) {
        CHECK_OK(raise(SIGUSR1));
        CHECK_EQ(dex_current_node(), turn % dex_node_count());
        CHECK(!is_blocked(SIGUSR1));
    }
}
