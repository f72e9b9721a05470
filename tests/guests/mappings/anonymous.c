/* A change to the address space by one thread holds for all once the call returns. */
#include "../support/case.h"

#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS)

static char *volatile region;

static void protect_in_turn(long id, long actor, int protection) {
    meet();
    if (id == actor) CHECK_OK(mprotect(region, PAGE, protection));
    meet();
}

static void protect_then_unmap(long id) {
    region[id] = 1;
    protect_in_turn(id, 1, PROT_READ);
    CHECK_EQ(write_raises(region), SIGSEGV);
    CHECK_EQ(read_raises(region), 0);
    protect_in_turn(id, 2, PROT_NONE);
    CHECK_EQ(read_raises(region), SIGSEGV);
    CHECK_EQ(fault_code(), SEGV_ACCERR);
    protect_in_turn(id, 3, READ_WRITE);
    CHECK_EQ(region[(id + 1) % 4], 1);
    meet();
    if (id == 0) CHECK_OK(munmap(region, PAGE));
    meet();
    CHECK_EQ(read_raises(region), SIGSEGV);
    CHECK_EQ(fault_code(), SEGV_MAPERR);
    CHECK_EQ(write_raises(region - 1) + write_raises(region + PAGE), 0);
}

CASE(protection_and_unmapping_hold_everywhere) {
    region = map_anonymous(3 * PAGE, READ_WRITE) + PAGE;
    team(4, protect_then_unmap);
}

static void discard_in_turn(long id) {
    for (long round = 0; round < 8; round++) {
        region[id * PAGE] = 9;
        meet();
        if (id == round) CHECK_OK(madvise(region, 4 * PAGE, MADV_DONTNEED));
        if (id + 4 == round) CHECK_EQ(mmap(region, 4 * PAGE, READ_WRITE, MAP_FIXED | ANONYMOUS, -1, 0), region);
        meet();
        for (int page = 0; page < 4; page++) CHECK_EQ(region[page * PAGE], 0);
        meet();
    }
}

CASE(discarded_pages_read_zero) {
    region = map_anonymous(4 * PAGE, READ_WRITE);
    team(4, discard_in_turn);
}

static void mark_quarter(long id) {
    memset(region + id * 16 * PAGE, id + 1, 16 * PAGE);
}

static void check_quarters(long id UNUSED) {
    for (int page = 0; page < 64; page++) CHECK_EQ(region[page * PAGE], page / 16 + 1);
}

static char *spread_region(long pages) {
    region = map_anonymous(pages * PAGE, READ_WRITE);
    team(4, mark_quarter);
    return region;
}

CASE(harmless_advice_keeps_contents) {
    spread_region(64);
    const int advice[] = {MADV_NORMAL, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_DONTDUMP, MADV_COLD, MADV_POPULATE_WRITE};
    for (size_t i = 0; i < sizeof advice / sizeof *advice; i++) CHECK_OK(madvise(region, 64 * PAGE, advice[i]));
    team(2, check_quarters);
    CHECK_OK(madvise(region, 64 * PAGE, MADV_FREE));
    team(4, mark_quarter);
    team(2, check_quarters);
}

CASE(mremap_grows_and_keeps_contents) {
    region = mremap(spread_region(64), 64 * PAGE, 65536 * PAGE, MREMAP_MAYMOVE);
    CHECK(region != MAP_FAILED);
    team(4, check_quarters);
    CHECK_EQ(region[65535 * PAGE], 0);
}

CASE(mremap_moves_onto_a_given_place) {
    char *old = spread_region(64);
    char *target = memset(map_anonymous(64 * PAGE, READ_WRITE), 99, 64 * PAGE);
    CHECK_EQ(region = mremap(old, 64 * PAGE, 64 * PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, target), target);
    CHECK_EQ(read_raises(old), SIGSEGV);
    team(4, check_quarters);
}

CASE(mremap_resizes_in_place_only_where_there_is_room) {
    char *start = spread_region(80);
    start[70 * PAGE] = 1;
    CHECK_FAILS(mremap(start, 64 * PAGE, 72 * PAGE, 0), ENOMEM);
    CHECK_EQ(mremap(start, 80 * PAGE, 64 * PAGE, 0), start);
    CHECK_EQ(read_raises(start + 64 * PAGE), SIGSEGV);
    CHECK_EQ(mremap(start, 64 * PAGE, 72 * PAGE, 0), start);
    CHECK_EQ(start[70 * PAGE], 0);
    team(2, check_quarters);
}

CASE(the_break_grows_and_shrinks) {
    CHECK(sbrk(PAGE - (uintptr_t)sbrk(0) % PAGE) != (void *)-1);
    region = sbrk(64 * PAGE);
    team(4, mark_quarter);
    team(2, check_quarters);
    CHECK_OK(brk(region));
    CHECK_EQ(read_raises(region), SIGSEGV);
    CHECK_EQ(sbrk(64 * PAGE), region);
    CHECK_EQ(region[20 * PAGE], 0);
}

CASE(bad_mapping_calls_are_refused) {
    char *start = map_anonymous(3 * PAGE, READ_WRITE);
    unsigned char resident[3];
    CHECK_OK(munmap(start + PAGE, PAGE));
    CHECK_FAILS(mmap(NULL, 0, READ_WRITE, ANONYMOUS, -1, 0), EINVAL);
    CHECK_FAILS(mmap(NULL, 1UL << 60, READ_WRITE, ANONYMOUS, -1, 0), ENOMEM);
    CHECK_FAILS(mmap(NULL, PAGE, READ_WRITE, MAP_PRIVATE, 77, 0), EBADF);
    CHECK_FAILS(mmap(start + 1, PAGE, READ_WRITE, ANONYMOUS | MAP_FIXED, -1, 0), EINVAL);
    CHECK_FAILS(mmap(start, 2 * PAGE, READ_WRITE, ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0), EEXIST);
    CHECK_FAILS(munmap(start + 1, PAGE), EINVAL);
    CHECK_FAILS(mprotect(start + PAGE, PAGE, PROT_READ), ENOMEM);
    CHECK_FAILS(madvise(start, 3 * PAGE, MADV_DONTNEED), ENOMEM);
    CHECK_FAILS(madvise(start, PAGE, 9999), EINVAL);
    CHECK_FAILS(msync(start, 3 * PAGE, MS_SYNC), ENOMEM);
    CHECK_FAILS(mincore(start, 3 * PAGE, resident), ENOMEM);
    CHECK_FAILS(mremap(start + PAGE, PAGE, 2 * PAGE, MREMAP_MAYMOVE), EFAULT);
    CHECK_OK(munmap(start + PAGE, PAGE));
}

/* Where Go puts its heap, and the JVM its compressed heap and classes. */
CASE(free_addresses_are_granted_as_hinted) {
    const uintptr_t hints[] = {0xc000000000, 0xf0000000, 0x800000000};
    for (int i = 0; i < 3; i++) {
        region = mmap((void *)hints[i], 64 * PAGE, READ_WRITE, ANONYMOUS, -1, 0);
        CHECK_EQ(region, hints[i]);
        team(4, mark_quarter);
        check_quarters(0);
    }
    CHECK((uintptr_t)map_file(-1, PAGE, READ_WRITE, ANONYMOUS | MAP_32BIT) < 1UL << 31);
}

static void commit_a_corner(long id) {
    CHECK_OK(mprotect(region + (id << 38), PAGE, READ_WRITE));
    region[id << 38] = id + 1;
    meet();
    CHECK_EQ(region[(3 - id) << 38], 4 - id);
}

CASE(a_terabyte_can_be_reserved) {
    region = map_anonymous(1L << 40, PROT_NONE);
    team(4, commit_a_corner);
    CHECK_OK(munmap(region, 1L << 40));
}

static void map_and_unmap(long id) {
    for (int round = 0; round < 100; round++) {
        long bytes = (1 + round % 5) * PAGE;
        volatile char *mine = map_anonymous(bytes, READ_WRITE);
        CHECK_EQ(mine[0] + mine[bytes - 1], 0);
        mine[0] = mine[bytes - 1] = id + 1;
        sched_yield();
        CHECK_EQ(mine[0] + mine[bytes - 1], 2 * (id + 1));
        CHECK_OK(munmap((char *)mine, bytes));
    }
}

CASE(reused_addresses_start_empty) {
    team(4, map_and_unmap);
}

static volatile long *sealed;

static void read_sealed_then_write(long id) {
    CHECK_EQ(*sealed, 1);
    meet();
    if (id == 0) CHECK_OK(mprotect((void *)sealed, PAGE, READ_WRITE));
    meet();
    for (long turn = 0; turn < 4; turn++) {
        if (turn == id) ++*sealed;
        meet();
        CHECK_EQ(*sealed, 2 + turn);
        meet();
    }
}

/* Before Linux 5.18, userfaultfd does not protect a page that is copied into a read-only area. */
CASE(a_page_that_was_read_while_read_only_stays_coherent) {
    sealed = (long *)map_anonymous(PAGE, READ_WRITE);
    *sealed = 1;
    CHECK_OK(mprotect((void *)sealed, PAGE, PROT_READ));
    team(4, read_sealed_then_write);
}
