/* Every thread reads the clock again and again, so the slowest of them sets the running time. */
#include "../common/app.h"

#include <stdio.h>
#include <time.h>

static void read_clock(const struct member *member, void *calls) {
    struct timespec before = {0}, now;
    for (long left = *(long *)calls; left; left--, before = now) {
        clock_gettime(CLOCK_MONOTONIC, &now);
        if (now.tv_sec < before.tv_sec || (now.tv_sec == before.tv_sec && now.tv_nsec < before.tv_nsec))
            fail("time ran backwards on thread %ld", member->index);
    }
}

int main(int argc, char **argv) {
    long calls = 30000000, threads;
    const struct app_option options[] = {
        {"calls", "calls by each thread", .number = &calls, 0, 1L << 48},
        threads_option(&threads),
        {0},
    };
    parse_options(argc, argv, "\nCall clock_gettime in a loop.", options, 0);
    run_team(threads, read_clock, &calls);
    printf("time never ran backwards in %ld calls a thread\n", calls);
}
