/* Memory that is filled in bulk, mapped again and again, or left on one node while the program goes on at another. */
#include "../support/case.h"

#define MEBIBYTE (1L << 20)

static void check_all(const char *bytes, long length, char value) {
    for (long i = 0; i < length; i += 512) CHECK_EQ(bytes[i], value);
}

static void map_fill_and_free(long id) {
    for (int round = 0; round < 100; round++) {
        long length = (1 + (round + id) % 3) * MEBIBYTE / 4;
        char *block = map_anonymous(length, round % 7 ? READ_WRITE : PROT_READ);
        check_all(block, length, 0);
        if (round % 7) memset(block, 1 + round, length);
        CHECK_OK(munmap(block, length));
    }
}

MAIN_THREAD_CASE(memory_that_is_mapped_again_is_zero) {
    map_fill_and_free(0);
    team(2, map_fill_and_free);
    map_fill_and_free(1);
}

static char *freed;

static void touch_freed(void) {
    *(volatile char *)freed;
}

MAIN_THREAD_CASE(memory_that_was_mapped_often_is_gone_once_freed) {
    map_fill_and_free(0);
    team(1, map_fill_and_free);
    freed = memset(map_anonymous(MEBIBYTE, READ_WRITE), 1, MEBIBYTE);
    CHECK_OK(munmap(freed, MEBIBYTE));
    CHECK_EQ(status_of(start_child(touch_freed)), -SIGSEGV);
    CHECK_EQ(read_raises(freed), SIGSEGV);
}

static char *large;

static void change_scattered_pages(long id) {
    for (long page = id; page < 8 * MEBIBYTE / PAGE; page += 64) large[page * PAGE] += 1;
}

MAIN_THREAD_CASE(single_pages_of_memory_filled_in_bulk_are_shared) {
    large = memset(map_anonymous(16 * MEBIBYTE, READ_WRITE), 5, 9 * MEBIBYTE);
    team(2, change_scattered_pages);
    for (long page = 0; page < 8 * MEBIBYTE / PAGE; page++) CHECK_EQ(large[page * PAGE], page % 64 < 2 ? 6 : 5);
    check_all(large + 9 * MEBIBYTE, 7 * MEBIBYTE, 0);
}

static void fill_large(long value) {
    memset(large, value, 4 * MEBIBYTE);
}

static void check_moved_part(void) {
    check_all(freed, MEBIBYTE, 7);
}

static void check_after_changes(long id UNUSED) {
    check_all(large, 2 * MEBIBYTE, 0);
    CHECK_EQ(write_raises(large + 2 * MEBIBYTE), SIGSEGV);
    check_all(large + 2 * MEBIBYTE, MEBIBYTE, 7);
    CHECK_EQ(read_raises(large + 3 * MEBIBYTE), SIGSEGV);
    check_moved_part();
}

/* The pauses let the origin take the directory back. */
MAIN_THREAD_CASE(mappings_change_around_pages_that_an_ended_thread_wrote) {
    large = map_anonymous(4 * MEBIBYTE, READ_WRITE);
    freed = map_anonymous(MEBIBYTE, PROT_NONE);
    join(start_thread(fill_large, 7));
    sleep_ms(100);
    CHECK_OK(madvise(large, MEBIBYTE, MADV_DONTNEED));
    CHECK(mmap(large + MEBIBYTE, MEBIBYTE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) != MAP_FAILED);
    CHECK_OK(mprotect(large + 2 * MEBIBYTE, MEBIBYTE, PROT_READ));
    CHECK(mremap(large + 3 * MEBIBYTE, MEBIBYTE, MEBIBYTE, MREMAP_MAYMOVE | MREMAP_FIXED, freed) == freed);
    sleep_ms(100);
    CHECK_EQ(status_of(start_child(check_moved_part)), 0);
    /* Its stack is the first thread's, which libc has kept, so no new mapping fills the hole. */
    join(start_thread(check_after_changes, 0));
}
