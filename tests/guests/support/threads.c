/* Starting, pinning and delaying threads. */
#include "case.h"

#define SECOND (1000 * MILLISECOND)

struct task {
    void (*body)(long);
    long id;
};

static pthread_barrier_t everyone;
static cpu_set_t first_cpus;

__attribute__((constructor)) static void remember_cpus(void) {
    CHECK_OK(sched_getaffinity(0, sizeof first_cpus, &first_cpus));
}

static void *run_task(void *argument) {
    struct task task = *(struct task *)argument;
    free(argument);
    task.body(task.id);
    return NULL;
}

pthread_t start_thread(void (*body)(long), long id) {
    struct task *task = malloc(sizeof *task);
    CHECK(task);
    *task = (struct task){body, id};
    pthread_t thread;
    CHECK_OK(pthread_create(&thread, NULL, run_task, task));
    // cppcheck-suppress memleak ; the new thread frees it
    return thread;
}

void join(pthread_t thread) {
    CHECK_OK(pthread_join(thread, NULL));
}

void team(int size, void (*body)(long)) {
    pthread_t threads[size];
    CHECK_OK(pthread_barrier_init(&everyone, NULL, size));
    for (int id = 0; id < size; id++) threads[id] = start_thread(body, id);
    for (int id = 0; id < size; id++) join(threads[id]);
    CHECK_OK(pthread_barrier_destroy(&everyone));
}

void meet(void) {
    pthread_barrier_wait(&everyone);
}

int pin(pthread_t thread, long k) {
    int cpu = -1;
    for (long left = k % CPU_COUNT(&first_cpus) + 1; left; left -= CPU_ISSET(cpu, &first_cpus)) cpu++;
    cpu_set_t only;
    CPU_ZERO(&only);
    CPU_SET(cpu, &only);
    CHECK_OK(pthread_setaffinity_np(thread, sizeof only, &only));
    return cpu;
}

int64_t clock_ns(clockid_t clock) {
    struct timespec time;
    CHECK_OK(clock_gettime(clock, &time));
    return time.tv_sec * SECOND + time.tv_nsec;
}

int64_t now_ns(void) {
    return clock_ns(CLOCK_MONOTONIC);
}

struct timespec deadline_in(clockid_t clock, long milliseconds) {
    int64_t deadline = clock_ns(clock) + milliseconds * MILLISECOND;
    return (struct timespec){deadline / SECOND, deadline % SECOND};
}

void sleep_ms(long milliseconds) {
    struct timespec deadline = deadline_in(CLOCK_MONOTONIC, milliseconds);
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &deadline, NULL) == EINTR) continue;
}

void burn_ms(long milliseconds) {
    int64_t end = clock_ns(CLOCK_THREAD_CPUTIME_ID) + milliseconds * MILLISECOND;
    while (clock_ns(CLOCK_THREAD_CPUTIME_ID) < end)
        for (volatile int i = 0; i < 200000; i++) continue;
}
