/* glibc's allocating functions, which dexrun replaces in a dynamically linked program. */
#include "../support/case.h"

#include <malloc.h>
#include <sys/resource.h>

#define MEBIBYTE (1L << 20)

/* The compiler knows too much about these functions. */
static void *hide(void *block) {
    __asm__ volatile("" : "+r"(block) : : "memory");
    return block;
}

static size_t opaque(size_t size) {
    return (size_t)hide((void *)size);
}

static uint64_t next_random(uint64_t *state) {
    *state = *state * 6364136223846793005 + 1442695040888963407;
    return *state >> 24;
}

/* Most are small, and a few have some hundred pages. */
static size_t random_size(uint64_t *state) {
    int bits = next_random(state) % 8 ? 3 + next_random(state) % 8 : 11 + next_random(state) % 9;
    return sizeof(size_t) + next_random(state) % (1UL << bits);
}

/* A block begins with its size, and the rest follows from that. */
static char *stamp(char *block, size_t size) {
    CHECK(block && (uintptr_t)block % 16 == 0 && malloc_usable_size(block) >= size);
    memset(block, size % 251, malloc_usable_size(block));
    return memcpy(block, &size, sizeof size);
}

static size_t check_stamp(const char *block, size_t most) {
    size_t size = *(const size_t *)block;
    for (size_t at = size < most ? size : most; at > sizeof size; at -= 1 + at / 16)
        CHECK_EQ((uint8_t)block[at - 1], size % 251);
    return size;
}

static char *allocate_in_any_way(uint64_t *state) {
    size_t size = random_size(state), alignment = 16UL << next_random(state) % 12;
    char *block;
    switch (next_random(state) % 4) {
    case 0:
        block = hide(calloc(size, 1));
        for (size_t at = size; at > 0; at -= 1 + at / 16) CHECK_EQ(block[at - 1], 0);
        return stamp(block, size);
    case 1:
        block = hide(memalign(alignment, size));
        CHECK_EQ((uintptr_t)block % alignment, 0);
        return stamp(block, size);
    default:
        return stamp(malloc(size), size);
    }
}

enum { SLOTS = 512 };
static char *_Atomic slots[SLOTS];

static void churn(long seed, int steps) {
    uint64_t state = seed;
    while (steps--) {
        char *_Atomic *slot = &slots[next_random(&state) % SLOTS], *block = atomic_exchange(slot, NULL);
        if (block && next_random(&state) % 2) {
            size_t size = random_size(&state);
            block = hide(realloc(block, size));
            check_stamp(block, size);
            stamp(block, size);
        } else {
            if (block) check_stamp(block, SIZE_MAX);
            free(block);
            block = allocate_in_any_way(&state);
        }
        free(atomic_exchange(slot, block));
    }
}

CASE(blocks_of_one_thread_keep_their_contents) {
    churn(1, 30000);
}

static void churn_briefly(long id) {
    static atomic_long seed;
    churn(id + 10 * seed++, 300);
}

CASE(blocks_pass_between_threads_that_come_and_go) {
    for (int round = 0; round < 4; round++) team(3, churn_briefly);
    malloc_trim(0);
    churn(2, 1000);
}

static void churn_in_child(void) {
    churn(3, 1000);
    team(2, churn_briefly);
}

static void churn_or_fork(long id) {
    for (int round = 0; round < 3; round++)
        if (id)
            churn_briefly(id);
        else
            CHECK_EQ(status_of(start_child(churn_in_child)), 0);
}

CASE(a_child_allocates_whatever_other_threads_were_doing) {
    team(3, churn_or_fork);
}

CASE(a_block_grows_to_any_size_and_shrinks_again) {
    char *block = stamp(malloc(100), 100);
    for (size_t size = 200; size < 200 * MEBIBYTE; size += size / 2) {
        block = hide(realloc(block, size));
        block[size - 1] = 1;
        CHECK_EQ(check_stamp(block, SIZE_MAX), 100);
    }
    CHECK_EQ(check_stamp(block = hide(realloc(block, 100)), SIZE_MAX), 100);
    CHECK(!hide(realloc(block, 0)));
}

CASE(bad_requests_fail_as_in_glibc) {
    void *block = NULL, *kept = stamp(malloc(64), 64);
    CHECK(!hide(malloc(opaque(SIZE_MAX))) && errno == ENOMEM);
    CHECK(!hide(malloc(opaque(1UL << 46))) && errno == ENOMEM);
    CHECK(!hide(calloc(opaque(1UL << 33), 1UL << 33)) && errno == ENOMEM);
    CHECK(!hide(realloc(hide(kept), opaque(SIZE_MAX - 4))) && errno == ENOMEM);
    CHECK(!hide(pvalloc(opaque(SIZE_MAX - 4))) && errno == ENOMEM);
    CHECK(!hide(memalign(opaque(SIZE_MAX), 8)) && errno == EINVAL);
    CHECK_EQ(posix_memalign(&block, opaque(24), 8), EINVAL);
    CHECK_EQ(posix_memalign(&block, opaque(4), 8), EINVAL);
    CHECK_EQ(posix_memalign(&block, 64, opaque(SIZE_MAX - 4)), ENOMEM);
    CHECK_EQ(check_stamp(kept, SIZE_MAX), 64);
    errno = EDOM;
    free(kept);
    CHECK_EQ(errno, EDOM);
}

CASE(every_alignment_is_honoured) {
    for (size_t alignment = 8; alignment <= 128 * MEBIBYTE; alignment *= 4) {
        void *block = NULL;
        CHECK_OK(posix_memalign(&block, alignment, 0));
        CHECK_EQ((uintptr_t)hide(block) % alignment, 0);
        free(block);
    }
    CHECK_EQ((uintptr_t)hide(memalign(opaque(48), 8)) % 64, 0);
    CHECK_EQ((uintptr_t)hide(aligned_alloc(256, 256)) % 256, 0);
    CHECK_EQ((uintptr_t)hide(valloc(1)) % PAGE, 0);
    CHECK(malloc_usable_size(hide(pvalloc(1))) >= PAGE);
    CHECK(hide(malloc(0)) != hide(malloc(0)));
}

CASE(statistics_follow_what_is_in_use) {
    struct mallinfo2 before = mallinfo2();
    for (int index = 0; index < SLOTS; index++) slots[index] = malloc(2000);
    CHECK(mallinfo2().uordblks >= before.uordblks + SLOTS * 2000);
    void *large = hide(malloc(50 * MEBIBYTE));
    CHECK(mallinfo2().hblkhd >= before.hblkhd + 50 * MEBIBYTE);
    free(large);
    for (int index = 0; index < SLOTS; index++) free(slots[index]);
    CHECK(mallinfo2().uordblks < before.uordblks + 100000);
    CHECK_EQ(mallopt(M_MMAP_THRESHOLD, MEBIBYTE), 1);
    char text[1 << 16] = "";
    FILE *stream = fmemopen(text, sizeof text, "w");
    CHECK_OK(malloc_info(0, stream));
    CHECK_OK(fclose(stream));
    CHECK(strstr(text, "</malloc>"));
}

static void fill_slots(long size) {
    for (int index = 0; index < SLOTS; index++) slots[index] = malloc(size);
}

static void empty_slots(long id UNUSED) {
    for (int index = 0; index < SLOTS; index++) free(slots[index]);
}

CASE(memory_that_other_threads_free_is_used_again) {
    for (int round = 0; round < 24; round++) {
        fill_slots(round % 2 ? 100000 : 8000);
        join(start_thread(empty_slots, 0));
    }
    CHECK(mallinfo2().arena < 150 * MEBIBYTE);
}

CASE(memory_of_ended_threads_is_used_again) {
    for (int round = 0; round < 24; round++) {
        join(start_thread(fill_slots, round % 2 ? 100000 : 8000));
        empty_slots(0);
    }
    CHECK(mallinfo2().arena < 150 * MEBIBYTE);
}

static void allocate_while_ending(void *block) {
    check_stamp(block, SIZE_MAX);
    free(block);
    churn(4, 50);
}

static void leave_work_for_a_destructor(long key) {
    CHECK_OK(pthread_setspecific(key, stamp(malloc(99), 99)));
}

CASE(a_thread_allocates_in_its_destructors) {
    pthread_key_t key;
    CHECK_OK(pthread_key_create(&key, allocate_while_ending));
    for (int round = 0; round < 8; round++) join(start_thread(leave_work_for_a_destructor, key));
}

void *__libc_malloc(size_t size);
void __libc_free(void *block);

CASE(glibcs_inner_names_lead_to_the_same_heap) {
    free(stamp(__libc_malloc(40), 40));
    __libc_free(stamp(malloc(40), 40));
    __libc_free(strdup("text"));
}

CASE_ENDING(freeing_twice_aborts, -SIGABRT) {
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    void *block = malloc(40), *again = hide(block);
    free(block);
    free(again);
}

static size_t allocate_until_refused(size_t size) {
    void **last = NULL;
    size_t total = 0;
    for (void **block; total < 1000 * MEBIBYTE && (block = hide(malloc(size))); last = block, total += size)
        *block = last;
    for (void **block; (block = last); free(block)) last = *block;
    return total;
}

static void allocate_a_little(long id UNUSED) {
    CHECK(hide(malloc(1000)));
    meet();
}

/* The limit counts what is in use, and not what the allocator has reserved. */
static void live_within_a_limit(int resource, const char *figure) {
    long used = 1024 * atol(strstr(read_file("/proc/self/status", NULL), figure) + strlen(figure));
    struct rlimit before;
    CHECK_OK(getrlimit(resource, &before));
    CHECK_OK(setrlimit(resource, &(struct rlimit){used + 100 * MEBIBYTE, before.rlim_max}));
    for (int round = 0; round < 2; round++) {
        size_t total = allocate_until_refused(round ? 100000 : 50000);
        CHECK(total > 85 * MEBIBYTE && total < 175 * MEBIBYTE);
    }
    CHECK_OK(setrlimit(resource, &before));
}

CASE(reservations_count_against_no_limit) {
    CHECK(hide(malloc(1)));
    live_within_a_limit(RLIMIT_DATA, "VmData:");
    live_within_a_limit(RLIMIT_AS, "VmSize:");
}

CASE(the_heaps_of_many_threads_fit_a_limit_on_data) {
    CHECK_OK(setrlimit(RLIMIT_DATA, &(struct rlimit){150 * MEBIBYTE, 150 * MEBIBYTE}));
    team(8, allocate_a_little);
}
