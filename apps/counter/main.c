/* A program that cannot scale: its threads do nothing but take one lock to raise one counter. */
#include "../common/app.h"

#include <pthread.h>
#include <stdio.h>

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long counter;

static void count(const struct member *member, void *total) {
    struct range mine = share_of(*(long *)total, member->index, member->size);
    for (long i = mine.begin; i < mine.end; i++) {
        pthread_mutex_lock(&lock);
        counter++;
        pthread_mutex_unlock(&lock);
    }
}

int main(int argc, char **argv) {
    long total = 40000000, threads;
    const struct app_option options[] = {
        {"count", "what to count to", .number = &total, 0, 1L << 48},
        threads_option(&threads),
        {0},
    };
    parse_options(argc, argv, "\nCount under a lock.", options, 0);
    run_team(threads, count, &total);
    printf("%ld\n", counter);
}
