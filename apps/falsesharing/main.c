/* Threads that share nothing but a page: each keeps writing its own cache line of one array. */
#include "../common/app.h"

#include <stdio.h>

struct slot {
    volatile uint64_t sum;
    char rest_of_cache_line[56];
};

static long total = 600000000;

static void add_up(const struct member *member, void *slots) {
    struct slot *slot = (struct slot *)slots + member->index;
    struct range mine = share_of(total, member->index, member->size);
    for (long i = mine.begin; i < mine.end; i++) slot->sum += random_bits(0, i);
}

int main(int argc, char **argv) {
    long threads;
    const struct app_option options[] = {
        {"count", "numbers to add", .number = &total, 0, 1L << 48},
        threads_option(&threads),
        {0},
    };
    parse_options(argc, argv, "\nAdd random numbers into neighbouring sums.", options, 0);
    struct slot *slots = allocate(threads, sizeof *slots);
    run_team(threads, add_up, slots);
    uint64_t sum = 0;
    for (long i = 0; i < threads; i++) sum += slots[i].sum;
    printf("%016lx\n", sum);
}
