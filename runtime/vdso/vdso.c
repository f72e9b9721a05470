/* The guest's vDSO: clocks on the job's time base, and the thread's CPU number, without a trap. */
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>

#include "header.h"

#define NANOS 1000000000UL
#define FAST_CLOCKS                                                                                                    \
    (1U << CLOCK_REALTIME | 1U << CLOCK_MONOTONIC | 1U << CLOCK_MONOTONIC_RAW | 1U << CLOCK_BOOTTIME |                 \
     1U << CLOCK_REALTIME_COARSE | 1U << CLOCK_MONOTONIC_COARSE | 1U << CLOCK_TAI | 1U << CLOCK_PROCESS_CPUTIME_ID)

__attribute__((visibility("hidden"))) unsigned long job_clock(int clock);
__attribute__((visibility("hidden"))) long has_header(void);
#define NO_READING (-1UL)

static long system_call(long number, long first, long second) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(0) : "rcx", "r11", "memory");
    return number;
}

int __vdso_clock_gettime(clockid_t clock, struct timespec *time) {
    unsigned long now = (unsigned)clock <= CLOCK_TAI && FAST_CLOCKS >> clock & 1 ? job_clock(clock) : NO_READING;
    if (now == NO_READING) return (int)system_call(SYS_clock_gettime, clock, (long)time);
    time->tv_sec = (long)(now / NANOS);
    time->tv_nsec = (long)(now % NANOS);
    return 0;
}

int __vdso_gettimeofday(struct timeval *time, void *zone) {
    unsigned long now = time && !zone ? job_clock(CLOCK_REALTIME) : NO_READING;
    if (now == NO_READING) return (int)system_call(SYS_gettimeofday, (long)time, (long)zone);
    time->tv_sec = (long)(now / NANOS);
    time->tv_usec = (long)(now % NANOS / 1000);
    return 0;
}

time_t __vdso_time(time_t *result) {
    unsigned long nanos = job_clock(CLOCK_REALTIME_COARSE);
    if (nanos == NO_READING) return system_call(SYS_time, (long)result, 0);
    time_t now = (time_t)(nanos / NANOS);
    if (result) *result = now;
    return now;
}

long __vdso_getcpu(unsigned *cpu, unsigned *numa_node) {
    /* The CPU and its node, in one reading. */
    long placement = -1;
    if (has_header()) __asm__ volatile("mov %%gs:%c1, %0" : "=r"(placement) : "i"(HEADER_CPU));
    /* A forked child runs natively, and has no placement. */
    if ((int)placement < 0) return system_call(SYS_getcpu, (long)cpu, (long)numa_node);
    if (cpu) *cpu = (unsigned)placement;
    if (numa_node) *numa_node = (unsigned)(placement >> 32);
    return 0;
}
