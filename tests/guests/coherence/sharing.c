/* Globals, stacks and the heap are shared, whichever thread made them. */
#include "../support/case.h"

static volatile unsigned char bytes[PAGE] OWN_PAGE;

static void bump_own_bytes(long id) {
    meet();
    for (int round = 0; round < 200; round++) {
        for (long i = id; i < PAGE; i += 4) bytes[i]++;
        usleep(50); /* Or on a busy machine each thread would finish before the next began. */
    }
}

CASE(writers_of_one_page_keep_their_bytes) {
    team(4, bump_own_bytes);
    for (int i = 0; i < PAGE; i++) CHECK_EQ(bytes[i], 200);
}

static long *stacks[4];

static void fill_neighbours_stack(long id) {
    long mine[2048] = {0};
    stacks[id] = mine;
    meet();
    for (int i = 0; i < 2048; i++) stacks[(id + 1) % 4][i] = i + id;
    meet();
    for (int i = 0; i < 2048; i++) CHECK_EQ(mine[i], i + (id + 3) % 4);
    stacks[id] = NULL;
}

CASE(pointers_into_stacks_work) {
    team(4, fill_neighbours_stack);
}

enum { BLOCKS = 250 };
static char *blocks[4][BLOCKS];

/* Some are large enough for malloc to map them on their own. */
static size_t block_size(int i) {
    return i % 50 ? 8 + i * 26 : 300000;
}

static void free_neighbours_blocks(long id) {
    long neighbour = (id + 1) % 4;
    for (int round = 0; round < 3; round++) {
        for (int i = 0; i < BLOCKS; i++) blocks[id][i] = memset(malloc(block_size(i)), id + round, block_size(i));
        meet();
        for (int i = 0; i < BLOCKS; i++) {
            CHECK_EQ(blocks[neighbour][i][block_size(i) - 1], neighbour + round);
            free(blocks[neighbour][i]);
        }
        meet();
    }
}

CASE(blocks_are_freed_by_other_threads) {
    team(4, free_neighbours_blocks);
}

enum { WORDS = 8 << 20, SLICE = WORDS / 4 };
static long *words;

static void rotate_slices(long id) {
    for (long round = 0; round < 4; round++) {
        long *slice = words + (id + round) % 4 * SLICE;
        for (long i = 0; i < SLICE; i++) slice[i] += i + id;
        meet();
    }
}

CASE(large_slices_rotate_among_threads) {
    words = (long *)map_anonymous(WORDS * sizeof *words, READ_WRITE);
    team(4, rotate_slices);
    for (long i = 0; i < WORDS; i++) CHECK_EQ(words[i], 4 * (i % SLICE) + 6);
}

enum { PAGES = 1024, WORDS_PER_PAGE = PAGE / sizeof(long) };

/* Runs of pages that are fetched ahead collide head-on and at strides. */
static void sweep(long id) {
    static const long strides[] = {1, PAGES - 1, 3, 17};
    meet();
    for (long step = 0; step < 2 * PAGES; step++) words[step * strides[id] % PAGES * WORDS_PER_PAGE + id]++;
}

CASE(crossing_sweeps_lose_no_write) {
    words = (long *)map_anonymous(PAGES * PAGE, READ_WRITE);
    team(4, sweep);
    for (long i = 0; i < 4 * PAGES; i++) CHECK_EQ(words[i / 4 * WORDS_PER_PAGE + i % 4], 2);
}

static void read_together(long id) {
    for (long round = 1; round <= 20; round++) {
        if (id == round % 12) memset((char *)bytes, round, PAGE);
        meet();
        CHECK_EQ(bytes[id * 300], round);
        meet();
    }
}

CASE(many_threads_fault_on_one_page_at_once) {
    team(12, read_together);
}
