/* Changing a thread's CPU affinity moves it, under dexrun to another node, and it notices nothing else. */
#include "../support/case.h"

#include <fenv.h>
#include <poll.h>
#include <semaphore.h>

static void tour(long id) {
    static __thread long visits;
    pid_t tid = gettid();
    int rounding = id % 2 ? FE_UPWARD : FE_DOWNWARD;
    fesetround(rounding);
    for (long i = 0; i < 100; i++) {
        int64_t used = clock_ns(CLOCK_THREAD_CPUTIME_ID);
        int cpu = pin(pthread_self(), id + i);
        CHECK_EQ(sched_getcpu(), cpu);
        CHECK_EQ(gettid(), tid);
        CHECK_EQ(visits++, i);
        CHECK_EQ(fegetround(), rounding);
        CHECK(clock_ns(CLOCK_THREAD_CPUTIME_ID) >= used);
    }
}

MAIN_THREAD_CASE(a_thread_moves_itself_and_keeps_its_state) {
    team(4, tour);
    tour(0);
}

static void *check_only_cpu(void *cpu) {
    cpu_set_t allowed;
    CHECK_OK(sched_getaffinity(0, sizeof allowed, &allowed));
    CHECK(CPU_COUNT(&allowed) == 1 && CPU_ISSET((long)cpu, &allowed));
    CHECK_EQ(sched_getcpu(), cpu);
    return NULL;
}

CASE(a_new_thread_inherits_affinity_or_takes_it_from_its_attributes) {
    cpu_set_t last;
    pthread_attr_t attributes;
    pthread_t thread;
    long cpu = pin(pthread_self(), 1);
    CHECK_OK(pthread_create(&thread, NULL, check_only_cpu, (void *)cpu));
    join(thread);
    CHECK_OK(sched_getaffinity(0, sizeof last, &last));
    pin(pthread_self(), 0);
    pthread_attr_init(&attributes);
    CHECK_OK(pthread_attr_setaffinity_np(&attributes, sizeof last, &last));
    CHECK_OK(pthread_create(&thread, &attributes, check_only_cpu, (void *)cpu));
    join(thread);
}

CASE(impossible_affinity_is_refused_and_the_thread_stays) {
    cpu_set_t set;
    long cpu = pin(pthread_self(), 1);
    CPU_ZERO(&set);
    CHECK_FAILS(sched_setaffinity(0, sizeof set, &set), EINVAL);
    CPU_SET(CPU_SETSIZE - 1, &set);
    CHECK_FAILS(sched_setaffinity(0, sizeof set, &set), EINVAL);
    CPU_SET(0, &set);
    CHECK_FAILS(sched_setaffinity(INT_MAX, sizeof set, &set), ESRCH);
    check_only_cpu((void *)cpu);
}

static void move_while_holding(long id) {
    static pthread_mutex_t lock = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
    static long guarded;
    for (long i = 0; i < 50; i++) {
        CHECK_OK(pthread_mutex_lock(&lock));
        long before = guarded;
        pin(pthread_self(), id + i);
        guarded = before + 1;
        CHECK_OK(pthread_mutex_unlock(&lock));
    }
    meet();
    CHECK_EQ(guarded, 200);
}

CASE(a_thread_moves_while_it_holds_a_lock) {
    team(4, move_while_holding);
}

HANDLER(move_in_handler) {
    stack_t current;
    for (int k = 0; k < 4; k++) pin(pthread_self(), k);
    CHECK_OK(sigaltstack(NULL, &current));
    CHECK_EQ(current.ss_flags, SS_ONSTACK);
    CHECK(is_blocked(number) && is_pending(SIGUSR2));
}

CASE(a_thread_moves_inside_a_handler_with_a_signal_pending) {
    CHECK_OK(sigaltstack(&(stack_t){.ss_sp = map_anonymous(32 * PAGE, READ_WRITE), .ss_size = 32 * PAGE}, NULL));
    on_signal(SIGUSR1, move_in_handler, SA_ONSTACK);
    count_signal(SIGUSR2, 0);
    block_signal(SIGUSR2);
    CHECK_OK(raise(SIGUSR2));
    CHECK_OK(raise(SIGUSR1));
    unblock_signal(SIGUSR2);
    CHECK_EQ(signals_counted_here(), 1);
}

enum { PUSHES = 60 };
static atomic_bool stop;
static int channel[2];
static sem_t tokens;

/* Moves a thread again and again, each time posting a token and sending a signal, which may be 0. */
static void push_around(void (*body)(long), int signal_number) {
    CHECK_OK(pipe(channel));
    CHECK_OK(sem_init(&tokens, 0, 0));
    pthread_t thread = start_thread(body, 0);
    for (int i = 0; i < PUSHES; i++) {
        pin(thread, i);
        CHECK_OK(pthread_kill(thread, signal_number));
        CHECK_OK(sem_post(&tokens));
        usleep(i % 3 * 500);
    }
    stop = true;
    CHECK_EQ(write(channel[1], "x", 1), 1);
    join(thread);
}

typedef double lanes __attribute__((vector_size(64)));

__attribute__((target_clones("avx512f", "avx2", "default"))) static void count_in_registers(long id UNUSED) {
    lanes sums = {0}, step = {1, 2, 3, 4, 5, 6, 7, 8};
    long rounds = 0;
    for (; !atomic_load_explicit(&stop, memory_order_relaxed); rounds++) sums += step;
    for (int lane = 0; lane < 8; lane++) CHECK(sums[lane] == rounds * step[lane]);
}

CASE(a_computing_thread_is_moved_with_its_vector_registers) {
    push_around(count_in_registers, 0);
}

static void block_in_read(long id UNUSED) {
    char byte;
    CHECK_EQ(read(channel[0], &byte, 1), 1);
}

CASE(a_reading_thread_is_moved) {
    push_around(block_in_read, 0);
}

static void sleep_in_full(long id UNUSED) {
    while (!stop) {
        int64_t start = now_ns();
        CHECK_OK(usleep(10000));
        CHECK_OK(poll(NULL, 0, 10));
        CHECK(now_ns() - start >= 20 * MILLISECOND);
    }
    block_in_read(0);
}

CASE(a_move_does_not_cut_a_sleep_short) {
    push_around(sleep_in_full, 0);
}

static void take_tokens_and_signals(long id UNUSED) {
    for (int i = 0; i < PUSHES; i++) CHECK_OK(TEMP_FAILURE_RETRY(sem_wait(&tokens)));
    while (signals_counted_here() < PUSHES) sched_yield();
    block_in_read(0);
}

CASE(wakes_and_signals_that_race_with_moves_arrive_once) {
    count_signal(SIGRTMIN, SA_RESTART);
    push_around(take_tokens_and_signals, SIGRTMIN);
    CHECK_EQ(signals_counted(), PUSHES);
    CHECK_FAILS(sem_trywait(&tokens), EAGAIN);
}
