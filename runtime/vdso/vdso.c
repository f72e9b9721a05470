/* The guest's vDSO: clocks on the job's time base, and the thread's CPU number, without a trap. */
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>

#include "block.h"

#define NANOS 1000000000UL
#define FAST_CLOCKS                                                                                                    \
    (1U << CLOCK_REALTIME | 1U << CLOCK_MONOTONIC | 1U << CLOCK_MONOTONIC_RAW | 1U << CLOCK_BOOTTIME |                 \
     1U << CLOCK_REALTIME_COARSE | 1U << CLOCK_MONOTONIC_COARSE | 1U << CLOCK_TAI)

__attribute__((visibility("hidden"))) unsigned long job_clock(int clock);

static long system_call(long number, long first, long second) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(0) : "rcx", "r11", "memory");
    return number;
}

int __vdso_clock_gettime(clockid_t clock, struct timespec *time) {
    if ((unsigned)clock > CLOCK_TAI || !(FAST_CLOCKS >> clock & 1))
        return (int)system_call(SYS_clock_gettime, clock, (long)time);
    unsigned long now = job_clock(clock);
    time->tv_sec = (long)(now / NANOS);
    time->tv_nsec = (long)(now % NANOS);
    return 0;
}

int __vdso_gettimeofday(struct timeval *time, void *zone) {
    if (zone || !time) return (int)system_call(SYS_gettimeofday, (long)time, (long)zone);
    unsigned long now = job_clock(CLOCK_REALTIME);
    time->tv_sec = (long)(now / NANOS);
    time->tv_usec = (long)(now % NANOS / 1000);
    return 0;
}

time_t __vdso_time(time_t *result) {
    time_t now = (time_t)(job_clock(CLOCK_REALTIME_COARSE) / NANOS);
    if (result) *result = now;
    return now;
}

long __vdso_getcpu(unsigned *cpu, unsigned *numa_node) {
    int placement;
    __asm__ volatile("mov %%gs:%c1, %0" : "=r"(placement) : "i"(BLOCK_CPU));
    /* A forked child runs natively, and has no placement. */
    if (placement < 0) return system_call(SYS_getcpu, (long)cpu, (long)numa_node);
    if (cpu) *cpu = (unsigned)placement;
    if (numa_node) *numa_node = 0;
    return 0;
}
