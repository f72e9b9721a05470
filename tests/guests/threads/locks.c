/* The C library's ways of waiting. */
#include "../support/case.h"

#include <semaphore.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static long guarded OWN_PAGE, mirror OWN_PAGE;

static void count_under_lock(long id UNUSED) {
    for (int i = 0; i < 2000; i++) {
        CHECK_OK(pthread_mutex_lock(&lock));
        guarded++;
        CHECK_OK(pthread_mutex_unlock(&lock));
    }
}

CASE(mutex_excludes) {
    team(8, count_under_lock);
    CHECK_EQ(guarded, 16000);
}

static void pass_the_turn(long id) {
    for (long turn = id; turn < 300; turn += 4) {
        pthread_mutex_lock(&lock);
        while (guarded != turn) pthread_cond_wait(&changed, &lock);
        guarded++;
        pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&lock);
    }
}

CASE(condition_variable_passes_a_turn) {
    team(4, pass_the_turn);
    CHECK_EQ(guarded, 300);
}

static void read_mostly(long id UNUSED) {
    static pthread_rwlock_t shared = PTHREAD_RWLOCK_INITIALIZER;
    for (int i = 0; i < 1000; i++) {
        if (i % 10) {
            pthread_rwlock_rdlock(&shared);
            CHECK_EQ(guarded, mirror);
        } else {
            pthread_rwlock_wrlock(&shared);
            guarded++;
            mirror++;
        }
        pthread_rwlock_unlock(&shared);
    }
}

CASE(readers_never_see_half_a_write) {
    team(4, read_mostly);
    CHECK_EQ(mirror, 400);
}

static sem_t tokens;

static void time_out(long id) {
    clockid_t clock = id % 2 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    int64_t start = clock_ns(clock);
    struct timespec deadline = deadline_in(clock, 30);
    CHECK_FAILS(sem_clockwait(&tokens, clock, &deadline), ETIMEDOUT);
    CHECK(clock_ns(clock) - start >= 30 * MILLISECOND);
}

CASE(timed_waits_end_on_both_clocks) {
    sem_init(&tokens, 0, 0);
    team(4, time_out);
}

/* Thread 1 gives up and retries all the time; a wake that it swallowed would leave thread 2 asleep. */
static void post_or_take(long id) {
    for (int i = 0; i < 200; i++) {
        if (id == 0) {
            CHECK_OK(sem_post(&tokens));
            usleep(i % 7 * 30);
            CHECK_OK(sem_post(&tokens));
        }
        for (bool taken = id != 1; !taken;) {
            struct timespec deadline = deadline_in(CLOCK_MONOTONIC, 0);
            taken = !sem_clockwait(&tokens, CLOCK_MONOTONIC, &deadline);
        }
        if (id == 2) CHECK_OK(sem_wait(&tokens));
    }
}

CASE(timeouts_swallow_no_wake) {
    sem_init(&tokens, 0, 0);
    team(3, post_or_take);
    CHECK_FAILS(sem_trywait(&tokens), EAGAIN);
}

static void init_lock(int protocol, int robustness) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    CHECK_OK(pthread_mutexattr_setprotocol(&attributes, protocol));
    CHECK_OK(pthread_mutexattr_setrobust(&attributes, robustness));
    CHECK_OK(pthread_mutex_init(&lock, &attributes));
}

static void die_holding(long id UNUSED) {
    meet();
    if (pthread_mutex_lock(&lock) == EOWNERDEAD) {
        guarded++;
        CHECK_OK(pthread_mutex_consistent(&lock));
    }
    sleep_ms(5);
}

CASE(robust_mutex_reports_a_dead_owner) {
    init_lock(PTHREAD_PRIO_NONE, PTHREAD_MUTEX_ROBUST);
    team(4, die_holding);
    CHECK_EQ(guarded, 3);
}

CASE(robust_inheriting_mutex_reports_a_dead_owner) {
    init_lock(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_ROBUST);
    team(4, die_holding);
    CHECK_EQ(guarded, 3);
}

CASE(inheriting_mutex_excludes) {
    init_lock(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_STALLED);
    team(4, count_under_lock);
    CHECK_EQ(guarded, 8000);
}

static void give_up_on_lock(long id) {
    clockid_t clock = id % 2 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    struct timespec deadline = deadline_in(clock, 20);
    CHECK_EQ(pthread_mutex_clocklock(&lock, clock, &deadline), ETIMEDOUT);
}

CASE(inheriting_mutex_times_out_and_stays_usable) {
    init_lock(PTHREAD_PRIO_INHERIT, PTHREAD_MUTEX_STALLED);
    CHECK_OK(pthread_mutex_lock(&lock));
    team(2, give_up_on_lock);
    CHECK_OK(pthread_mutex_unlock(&lock));
    team(1, count_under_lock);
}
