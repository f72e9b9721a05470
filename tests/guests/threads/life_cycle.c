/* Threads start, are told apart, and end. */
#include "../support/case.h"

enum { CROWD = 100 };
static __thread long mine = 5;
static pid_t tids[CROWD], pid;

static void identify(long id) {
    mine += id;
    tids[id] = gettid();
    meet();
    CHECK_EQ(mine, 5 + id);
    CHECK_EQ(getpid(), pid);
    CHECK(tids[id] != pid);
    for (long other = 0; other < id; other++) CHECK(tids[other] != tids[id]);
}

MAIN_THREAD_CASE(a_hundred_threads_have_their_own_ids) {
    pid = getpid();
    CHECK_EQ(gettid(), pid);
    team(CROWD, identify);
}

static atomic_long born;

static void *count_birth(void *argument) {
    born++;
    return argument;
}

static void start_many(long id UNUSED) {
    for (long i = 0; i < 30; i++) {
        pthread_t child;
        void *result;
        CHECK_OK(pthread_create(&child, NULL, count_birth, (void *)i));
        CHECK_OK(pthread_join(child, &result));
        CHECK_EQ(result, i);
    }
}

CASE(threads_start_threads) {
    team(4, start_many);
    CHECK_EQ(born, 120);
}

/* Stacks this large overflow the C library's cache, so they are unmapped right after their threads end. */
CASE(detached_threads_give_their_stacks_back) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, 64 << 20);
    pthread_t thread;
    for (int i = 0; i < 60; i++) CHECK_OK(pthread_create(&thread, &attributes, count_birth, NULL));
    while (born < 60) sleep_ms(1);
}

CASE(a_stack_can_be_unmapped_as_soon_as_its_thread_is_joined) {
    for (int i = 0; i < 40; i++) {
        char *stack = map_anonymous(16 * PAGE, READ_WRITE);
        pthread_attr_t attributes;
        pthread_attr_init(&attributes);
        CHECK_OK(pthread_attr_setstack(&attributes, stack, 16 * PAGE));
        pthread_t thread;
        CHECK_OK(pthread_create(&thread, &attributes, count_birth, NULL));
        join(thread);
        CHECK_OK(munmap(stack, 16 * PAGE));
    }
    CHECK_EQ(born, 40);
}

static void exit_from_one(long id) {
    meet();
    if (id == 2) exit(42);
    while (id == 3) born++;
    pause();
}

CASE_ENDING(exit_ends_sleeping_and_computing_threads, 42) {
    team(4, exit_from_one);
}

static void outlive(long main_thread) {
    join((pthread_t)main_thread);
    puts("after main");
}

MAIN_THREAD_CASE(the_process_outlives_its_main_thread) {
    start_thread(outlive, (long)pthread_self());
    pthread_exit(NULL);
}

static atomic_int raw_tid OWN_PAGE;

static int raw_thread(void *argument UNUSED) {
    born++;
    return 0;
}

/* As Go starts threads: plain clone, without a TLS of its own. */
static pid_t start_raw_thread(int (*body)(void *), char *stack) {
    int flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM | CLONE_PARENT_SETTID |
                CLONE_CHILD_CLEARTID;
    pid_t reported = 0;
    raw_tid = -1;
    pid_t tid = clone(body, stack + 16 * PAGE, flags, NULL, &reported, NULL, &raw_tid);
    CHECK(tid > 0);
    CHECK_EQ(reported, tid);
    return tid;
}

static void join_raw_thread(void) {
    while (raw_tid) syscall(SYS_futex, &raw_tid, 0, -1, NULL);
}

CASE(raw_clone_sets_and_clears_the_thread_id) {
    start_raw_thread(raw_thread, map_anonymous(16 * PAGE, READ_WRITE));
    join_raw_thread();
    CHECK_EQ(born, 1);
}

/* libc keeps this one for itself, and its timer thread waits for it. */
#define FIRST_REALTIME_SIGNAL 32
static const uint64_t first_realtime_set = 1UL << (FIRST_REALTIME_SIGNAL - 1);

static int await_first_realtime_signal(void *argument UNUSED) {
    born += syscall(SYS_rt_sigtimedwait, &first_realtime_set, NULL, NULL, 8) == FIRST_REALTIME_SIGNAL;
    return 0;
}

/* libc's sigaction refuses this signal. */
static void ignore_first_realtime_signal(void) {
    uint64_t action[4] = {(uint64_t)SIG_IGN};
    CHECK_OK(syscall(SYS_rt_sigaction, FIRST_REALTIME_SIGNAL, action, NULL, 8));
}

static void signal_newborn_threads(void) {
    char *stack = map_anonymous(16 * PAGE, READ_WRITE);
    CHECK_OK(syscall(SYS_rt_sigprocmask, SIG_BLOCK, &first_realtime_set, NULL, 8));
    for (int round = 0; round < 100; round++) {
        pid_t tid = start_raw_thread(await_first_realtime_signal, stack);
        CHECK_OK(syscall(SYS_tgkill, getpid(), tid, FIRST_REALTIME_SIGNAL));
        join_raw_thread();
    }
    CHECK_EQ(born, 100);
}

CASE(a_thread_is_born_with_libcs_own_signal_blocked) {
    signal_newborn_threads();
}

/* Whatever posix_spawn starts, and so all that runs under make, inherits it as ignored. */
CASE(libcs_own_signal_stays_pending_though_it_is_ignored) {
    ignore_first_realtime_signal();
    signal_newborn_threads();

    uint64_t pending;
    CHECK_OK(syscall(SYS_tgkill, getpid(), gettid(), FIRST_REALTIME_SIGNAL));
    ignore_first_realtime_signal();
    CHECK_OK(syscall(SYS_rt_sigpending, &pending, 8));
    CHECK_EQ(pending, 0);
    CHECK_OK(syscall(SYS_rt_sigprocmask, SIG_UNBLOCK, &first_realtime_set, NULL, 8));
    CHECK_OK(syscall(SYS_tgkill, getpid(), gettid(), FIRST_REALTIME_SIGNAL));
}

static void count_cleanup(void *argument UNUSED) {
    born++;
}

static int channel[2];

static void wait_for_cancellation(long id) {
    char byte;
    pthread_cleanup_push(count_cleanup, NULL);
    if (id == 0) CHECK(read(channel[0], &byte, 1) < -1);
    if (id == 1) pause();
    if (id == 2) sleep(1000);
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
    for (volatile bool forever = true; forever;) continue;
    pthread_cleanup_pop(0);
}

CASE(cancellation_ends_reading_sleeping_and_computing_threads) {
    pthread_t threads[4];
    CHECK_OK(pipe(channel));
    for (int id = 0; id < 4; id++) threads[id] = start_thread(wait_for_cancellation, id);
    sleep_ms(30);
    for (int id = 0; id < 4; id++) {
        void *result;
        CHECK_OK(pthread_cancel(threads[id]));
        CHECK_OK(pthread_join(threads[id], &result));
        CHECK_EQ(result, PTHREAD_CANCELED);
    }
    CHECK_EQ(born, 4);
}

/* The C library makes every thread repeat the call, through a signal. */
static void change_ids(long id) {
    meet();
    if (id == 1) CHECK_OK(setgid(getgid()));
    meet();
}

CASE(changing_ids_reaches_every_thread) {
    team(4, change_ids);
}
