/* The futex system call, operation by operation. */
#include "../support/case.h"

#include <linux/futex.h>

static atomic_uint first OWN_PAGE, second OWN_PAGE;
static atomic_int woken;

static long futex(atomic_uint *word, int operation, unsigned value, long limit, atomic_uint *other, unsigned extra) {
    return syscall(SYS_futex, word, operation | FUTEX_PRIVATE_FLAG, value, limit, other, extra);
}

static long wake(atomic_uint *word, int count) {
    return futex(word, FUTEX_WAKE, count, 0, NULL, 0);
}

/* Requeueing a word onto itself counts its waiters without disturbing them. */
static void await_waiters(atomic_uint *word, long count) {
    while (futex(word, FUTEX_CMP_REQUEUE, 0, INT_MAX, word, *word) != count) sleep_ms(1);
}

static void wait_on_first(long bitset) {
    CHECK_OK(futex(&first, FUTEX_WAIT_BITSET, 0, 0, NULL, bitset));
    woken++;
}

static void wait_on_second(long id UNUSED) {
    CHECK_OK(futex(&second, FUTEX_WAIT, second, 0, NULL, 0));
}

/* Waiter i has bitset 1 << i. They are queued in order. */
static void queue_waiters(pthread_t *threads, int count) {
    for (int i = 0; i < count; i++) {
        threads[i] = start_thread(wait_on_first, 1 << i);
        await_waiters(&first, i + 1);
    }
}

static void join_all(const pthread_t *threads, int count) {
    for (int i = 0; i < count; i++) join(threads[i]);
}

CASE(bad_arguments_are_refused) {
    struct timespec bad = {0, 1000000000};
    CHECK_FAILS(futex(&first, FUTEX_WAIT, 1, 0, NULL, 0), EAGAIN);
    CHECK_FAILS(futex(&first, FUTEX_WAIT, 0, (long)&bad, NULL, 0), EINVAL);
    CHECK_FAILS(futex(&first, FUTEX_WAIT, 0, 8, NULL, 0), EFAULT);
    CHECK_FAILS(futex(NULL, FUTEX_WAIT, 0, 0, NULL, 0), EFAULT);
    CHECK_FAILS(futex((atomic_uint *)((char *)&first + 1), FUTEX_WAIT, 0, 0, NULL, 0), EINVAL);
    CHECK_FAILS(futex(&first, FUTEX_WAIT_BITSET, 0, 0, NULL, 0), EINVAL);
    CHECK_FAILS(futex(&first, FUTEX_WAKE_BITSET, 1, 0, NULL, 0), EINVAL);
    CHECK_FAILS(futex(&first, FUTEX_CMP_REQUEUE, 1, 1, &second, 5), EAGAIN);
    CHECK_FAILS(futex(&first, FUTEX_CMP_REQUEUE, 1, -1, &second, 0), EINVAL);
    CHECK_FAILS(futex(&first, 99, 0, 0, NULL, 0), ENOSYS);
}

CASE(wakes_count_and_take_the_oldest) {
    pthread_t threads[4];
    CHECK_EQ(wake(&first, 1), 0);
    queue_waiters(threads, 4);
    CHECK_EQ(wake(&first, 1), 1);
    join(threads[0]);
    CHECK_EQ(woken, 1);
    CHECK_EQ(wake(&first, INT_MAX), 3);
    join_all(threads + 1, 3);
}

CASE(bitsets_select_waiters) {
    pthread_t threads[3];
    queue_waiters(threads, 3);
    CHECK_EQ(futex(&first, FUTEX_WAKE_BITSET, 9, 0, NULL, 8), 0);
    CHECK_EQ(futex(&first, FUTEX_WAKE_BITSET, 9, 0, NULL, 6), 2);
    join_all(threads + 1, 2);
    CHECK_EQ(wake(&first, 9), 1);
    join(threads[0]);
}

CASE(requeue_wakes_some_and_moves_others) {
    pthread_t threads[4];
    queue_waiters(threads, 4);
    CHECK_EQ(futex(&first, FUTEX_CMP_REQUEUE, 1, 2, &second, 0), 3);
    CHECK_EQ(wake(&second, 9), 2);
    CHECK_EQ(futex(&first, FUTEX_REQUEUE, 0, 9, &second, 0), 1);
    CHECK_EQ(wake(&first, 9), 0);
    CHECK_EQ(wake(&second, 9), 1);
    join_all(threads, 4);
}

static void time_out_repeatedly(long id UNUSED) {
    struct timespec brief = {0, 20 * MILLISECOND};
    while (!woken) CHECK_FAILS(futex(&first, FUTEX_WAIT, 0, (long)&brief, NULL, 0), ETIMEDOUT);
}

CASE(a_moved_waiter_times_out_of_its_new_queue) {
    pthread_t thread = start_thread(time_out_repeatedly, 0);
    while (!futex(&first, FUTEX_CMP_REQUEUE, 0, 1, &second, 0)) sleep_ms(1);
    woken = 1;
    join(thread);
    CHECK_EQ(wake(&second, 1), 0);
}

CASE(wake_op_changes_the_word_and_wakes_by_its_old_value) {
    pthread_t threads[2];
    second = 5;
    queue_waiters(threads, 1);
    threads[1] = start_thread(wait_on_second, 0);
    await_waiters(&second, 1);
    CHECK_EQ(futex(&first, FUTEX_WAKE_OP, 1, 1, &second, FUTEX_OP(FUTEX_OP_OR, 4, FUTEX_OP_CMP_GT, 5)), 1);
    join(threads[0]);
    CHECK_EQ(futex(&first, FUTEX_WAKE_OP, 1, 1, &second, FUTEX_OP(FUTEX_OP_OR, 1, FUTEX_OP_CMP_EQ, 5)), 1);
    join(threads[1]);
    CHECK_EQ(futex(&first, FUTEX_WAKE_OP, 1, 1, &second, FUTEX_OP(FUTEX_OP_ADD, 3, FUTEX_OP_CMP_EQ, 0)), 0);
    CHECK_EQ(second, 8);
}

static void add_both_ways(long id) {
    for (int i = 0; i < 300; i++) {
        if (id % 2) second++;
        if (id % 2 == 0) CHECK_OK(futex(&first, FUTEX_WAKE_OP, 1, 1, &second, FUTEX_OP(FUTEX_OP_ADD, 1, 0, 0)));
    }
}

CASE(wake_op_is_atomic) {
    team(4, add_both_ways);
    CHECK_EQ(second, 1200);
}

CASE(timeouts_are_relative_or_absolute) {
    int64_t start = now_ns();
    struct timespec timeout = {0, 20 * MILLISECOND};
    CHECK_FAILS(futex(&first, FUTEX_WAIT, 0, (long)&timeout, NULL, 0), ETIMEDOUT);
    timeout = deadline_in(CLOCK_MONOTONIC, 20);
    CHECK_FAILS(futex(&first, FUTEX_WAIT_BITSET, 0, (long)&timeout, NULL, ~0U), ETIMEDOUT);
    timeout = deadline_in(CLOCK_REALTIME, 20);
    CHECK_FAILS(futex(&first, FUTEX_WAIT_BITSET | FUTEX_CLOCK_REALTIME, 0, (long)&timeout, NULL, ~0U), ETIMEDOUT);
    CHECK(now_ns() - start >= 59 * MILLISECOND);
    CHECK_EQ(wake(&first, 1), 0);
}

static void wake_first(long id UNUSED) {
    while (!wake(&first, 1)) sleep_ms(1);
}

CASE(the_longest_timeout_does_not_overflow) {
    struct timespec forever = {LONG_MAX, 999999999};
    pthread_t waker = start_thread(wake_first, 0);
    CHECK_OK(futex(&first, FUTEX_WAIT, 0, (long)&forever, NULL, 0));
    join(waker);
}

CASE(a_signal_takes_a_waiter_out_of_the_queue) {
    count_signal(SIGUSR1, 0);
    start_interrupting(SIGUSR1);
    CHECK_FAILS(futex(&first, FUTEX_WAIT, 0, 0, NULL, 0), EINTR);
    stop_interrupting();
    CHECK_EQ(wake(&first, 1), 0);
}

static void take_inheriting_lock(long id UNUSED) {
    CHECK_FAILS(futex(&first, FUTEX_UNLOCK_PI, 0, 0, NULL, 0), EPERM);
    CHECK_OK(futex(&first, FUTEX_LOCK_PI, 0, 0, NULL, 0));
    CHECK_EQ(first & FUTEX_TID_MASK, gettid());
    CHECK_OK(futex(&first, FUTEX_UNLOCK_PI, 0, 0, NULL, 0));
}

static void try_inheriting_lock(long id UNUSED) {
    CHECK_FAILS(futex(&first, FUTEX_TRYLOCK_PI, 0, 0, NULL, 0), EAGAIN);
}

CASE(an_inheriting_lock_holds_its_owners_id) {
    CHECK_OK(futex(&first, FUTEX_LOCK_PI, 0, 0, NULL, 0));
    CHECK_EQ(first, gettid());
    CHECK_FAILS(futex(&first, FUTEX_LOCK_PI, 0, 0, NULL, 0), EDEADLK);
    pthread_t next = start_thread(take_inheriting_lock, 0);
    while (!(first & FUTEX_WAITERS)) sleep_ms(1);
    team(1, try_inheriting_lock);
    CHECK_OK(futex(&first, FUTEX_UNLOCK_PI, 0, 0, NULL, 0));
    join(next);
    CHECK_EQ(first, 0);
}

static struct robust_list_head robust_head;
static struct robust_list robust_entry;

static void die_with_list(long next) {
    first = gettid();
    robust_entry.next = (struct robust_list *)next;
    robust_head = (struct robust_list_head){{&robust_entry}, (long)&first - (long)&robust_entry, NULL};
    CHECK_OK(syscall(SYS_set_robust_list, &robust_head, sizeof robust_head));
}

CASE(robust_lists_are_walked_even_if_broken_or_circular) {
    const long ends[] = {(long)&robust_head.list, 16, (long)&robust_entry};
    for (int i = 0; i < 3; i++) {
        join(start_thread(die_with_list, ends[i]));
        CHECK_EQ(first, FUTEX_OWNER_DIED);
    }
}
