/* One time base, and CPU time that adds up. */
#include "../support/case.h"

#include <sys/resource.h>
#include <sys/time.h>
#include <sys/times.h>

static void read_after_others(long id UNUSED) {
    static const clockid_t clocks[] = {CLOCK_MONOTONIC, CLOCK_BOOTTIME, CLOCK_MONOTONIC_RAW, CLOCK_MONOTONIC_COARSE};
    static _Atomic int64_t latest[4];
    for (int turn = 0; turn < 400; turn++) {
        if (turn % 4 == 0) meet();
        int64_t before = latest[turn % 4], now = clock_ns(clocks[turn % 4]);
        CHECK(now >= before);
        latest[turn % 4] = now;
    }
}

CASE(time_never_runs_backwards_between_threads) {
    team(4, read_after_others);
}

CASE(library_and_system_call_clocks_agree) {
    struct timespec trapped;
    struct timeval of_day;
    int64_t before = now_ns();
    CHECK_OK(syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &trapped));
    int64_t between = trapped.tv_sec * 1000 * MILLISECOND + trapped.tv_nsec;
    CHECK(before <= between && between <= now_ns());
    time_t seconds = time(NULL);
    CHECK_OK(gettimeofday(&of_day, NULL));
    CHECK(seconds <= of_day.tv_sec && of_day.tv_sec <= clock_ns(CLOCK_REALTIME) / (1000 * MILLISECOND));
    CHECK_OK(clock_getres(CLOCK_MONOTONIC, &trapped));
    CHECK_EQ(trapped.tv_sec, 0);
}

CASE(bad_clock_calls_are_refused) {
    struct timespec time = {0, -1};
    CHECK_FAILS(nanosleep(&time, NULL), EINVAL);
    CHECK_FAILS(clock_gettime(99, &time), EINVAL);
    CHECK_FAILS(syscall(SYS_clock_gettime, CLOCK_MONOTONIC, 8), EFAULT);
}

static void sleep_until_deadline(long id) {
    clockid_t clock = (clockid_t[]){CLOCK_MONOTONIC, CLOCK_REALTIME, CLOCK_BOOTTIME}[id % 3];
    int64_t start = clock_ns(clock);
    struct timespec deadline = deadline_in(clock, 20);
    CHECK_OK(clock_nanosleep(clock, TIMER_ABSTIME, &deadline, NULL));
    CHECK(clock_ns(clock) - start >= 20 * MILLISECOND);
}

CASE(sleeps_last_until_their_deadline) {
    team(6, sleep_until_deadline);
}

static long used_ms(int who) {
    struct rusage usage;
    CHECK_OK(getrusage(who, &usage));
    struct timeval total;
    timeradd(&usage.ru_utime, &usage.ru_stime, &total);
    return total.tv_sec * 1000 + total.tv_usec / 1000;
}

/* The accounts differ in how finely they count. */
static void check_process_used(long milliseconds) {
    struct tms ticks;
    times(&ticks);
    CHECK(clock_ns(CLOCK_PROCESS_CPUTIME_ID) >= milliseconds * MILLISECOND);
    CHECK(used_ms(RUSAGE_SELF) >= milliseconds - 20);
    CHECK((ticks.tms_utime + ticks.tms_stime) * 1000 / sysconf(_SC_CLK_TCK) >= milliseconds - 40);
}

static void work_and_check(long id UNUSED) {
    burn_ms(40);
    CHECK(used_ms(RUSAGE_THREAD) >= 20);
    meet();
    check_process_used(160);
    meet();
}

CASE(process_time_sums_living_and_ended_threads) {
    team(4, work_and_check);
    check_process_used(160);
}

static clockid_t worker_clock;

static void work_or_watch(long id) {
    if (id == 0) {
        CHECK_OK(pthread_getcpuclockid(pthread_self(), &worker_clock));
        burn_ms(30);
    }
    meet();
    CHECK(clock_ns(worker_clock) >= 30 * MILLISECOND);
    meet();
}

CASE(one_thread_reads_anothers_cpu_clock) {
    team(3, work_or_watch);
}

static void check_fresh_clock(long milliseconds) {
    CHECK(clock_ns(CLOCK_THREAD_CPUTIME_ID) < milliseconds * MILLISECOND);
}

CASE(a_new_threads_cpu_clock_starts_afresh) {
    join(start_thread(burn_ms, 200));
    for (int i = 0; i < 8; i++) join(start_thread(check_fresh_clock, 200));
}

static void watch_process_time(long milliseconds) {
    int64_t last = clock_ns(CLOCK_PROCESS_CPUTIME_ID), end = last + milliseconds * MILLISECOND;
    for (int64_t now; last < end; last = now) CHECK((now = clock_ns(CLOCK_PROCESS_CPUTIME_ID)) >= last);
}

MAIN_THREAD_CASE(process_time_grows_while_threads_come_and_go) {
    for (int round = 1; round <= 2; round++) {
        int64_t before = clock_ns(CLOCK_PROCESS_CPUTIME_ID);
        join(start_thread(burn_ms, 30));
        CHECK(clock_ns(CLOCK_PROCESS_CPUTIME_ID) >= before + 30 * MILLISECOND);
        watch_process_time(150);
    }
}
