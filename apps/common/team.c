#define _GNU_SOURCE
#include "app.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct teammate {
    pthread_t thread;
    struct member member;
    void (*work)(const struct member *, void *);
    void *shared;
};

struct app_option threads_option(long *threads) {
    cpu_set_t allowed;
    *threads = sched_getaffinity(0, sizeof allowed, &allowed) ? sysconf(_SC_NPROCESSORS_ONLN) : CPU_COUNT(&allowed);
    return (struct app_option){"threads", "threads to use", .number = threads, .least = 1, .most = 4096};
}

static void *start(void *argument) {
    const struct teammate *teammate = argument;
    struct member member = teammate->member;
    teammate->work(&member, teammate->shared);
    return NULL;
}

void run_team(long size, void (*work)(const struct member *, void *), void *shared) {
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, NULL, size);
    struct teammate *team = allocate(size, sizeof *team);
    for (long i = 0; i < size; i++) {
        team[i] = (struct teammate){.member = {i, size, &barrier}, .work = work, .shared = shared};
        int error = i ? pthread_create(&team[i].thread, NULL, start, &team[i]) : 0;
        if (error) fail("cannot start thread %ld: %s; try fewer --threads", i + 1, strerror(error));
    }
    start(&team[0]);
    for (long i = 1; i < size; i++) pthread_join(team[i].thread, NULL);
    pthread_barrier_destroy(&barrier);
    free(team);
}

void meet(const struct member *member) {
    pthread_barrier_wait(member->barrier);
}
