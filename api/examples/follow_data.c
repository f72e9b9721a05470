/* One thread fills a block of numbers on each node, and later goes to each block instead of fetching it.
 *
 *     cc -O2 -I api/include api/examples/follow_data.c -o follow_data
 *     dexrun -n 4 ./follow_data
 */
#include <dex.h>
#include <stdio.h>
#include <stdlib.h>

enum { BLOCK_LENGTH = 1 << 18, MOST_NODES = 64 };

static void check(int succeeded, const char *what) {
    if (succeeded) return;
    perror(what);
    exit(1);
}

int main(void) {
    long *blocks[MOST_NODES];
    int nodes = dex_node_count();
    for (int node = 0; node < nodes; node++) {
        check(dex_migrate(node) == 0, "dex_migrate");
        blocks[node] = (long *)malloc(BLOCK_LENGTH * sizeof(long));
        check(blocks[node] != NULL, "malloc");
        for (long i = 0; i < BLOCK_LENGTH; i++) blocks[node][i] = i;
    }
    for (int node = 0; node < nodes; node++) {
        long sum = 0;
        check(dex_migrate_to_data(&blocks[node][BLOCK_LENGTH / 2]) == 0, "dex_migrate_to_data");
        for (long i = 0; i < BLOCK_LENGTH; i++) sum += blocks[node][i];
        printf("node %d summed its block to %ld\n", dex_current_node(), sum);
        free(blocks[node]);
    }
    check(dex_migrate_to_origin() == 0, "dex_migrate_to_origin");
    printf("back on node %d\n", dex_current_node());
    return 0;
}
