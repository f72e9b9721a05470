/* Calls that Linux makes atomically, at any size, and requests whose argument is longer than their number says. */
#include "../support/case.h"
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

enum { WRITERS = 3, RECORD = 3 << 20, RECORDS = 3 };
static int shared_fd;

static char *record_of(long id) {
    return memset(map_anonymous(RECORD, READ_WRITE), 'a' + (int)id, RECORD);
}
static bool is_whole(const char *record) {
    return record[0] && !memcmp(record, record + 1, RECORD - 1);
}

static void check_records(int fd, int count) {
    char *record = map_anonymous(RECORD, READ_WRITE);
    for (int i = 0; i < count; i++) {
        CHECK_EQ(pread(fd, record, RECORD, (off_t)i * RECORD), RECORD);
        CHECK(is_whole(record));
    }
}

static void write_records(long id) {
    char *record = record_of(id);
    struct iovec halves[] = {{record, RECORD / 2}, {record + RECORD / 2, RECORD / 2}};
    meet();
    for (int i = 0; i < RECORDS; i++)
        CHECK_EQ(i == 1 ? writev(shared_fd, halves, 2) : write(shared_fd, record, RECORD), RECORD);
}

CASE(large_appends_stay_whole) {
    shared_fd = scratch_file(0);
    CHECK_OK(fcntl(shared_fd, F_SETFL, O_APPEND));
    team(WRITERS, write_records);
    check_records(shared_fd, WRITERS * RECORDS);
}

CASE(large_writes_at_a_shared_offset_stay_whole) {
    shared_fd = scratch_file(0);
    team(WRITERS, write_records);
    check_records(shared_fd, WRITERS * RECORDS);
}

static void overwrite(long id) {
    char *record = record_of(id);
    for (int round = 0; round < RECORDS; round++) {
        meet();
        CHECK_EQ(pwrite(shared_fd, record, RECORD, (off_t)round * RECORD), RECORD);
    }
}

CASE(of_large_writes_to_one_place_one_wins) {
    shared_fd = scratch_file(0);
    team(WRITERS, overwrite);
    check_records(shared_fd, RECORDS);
}

static void read_records(long id UNUSED) {
    char *record = map_anonymous(RECORD, READ_WRITE);
    meet();
    for (int i = 0; i < RECORDS; i++) {
        CHECK_EQ(read(shared_fd, record, RECORD), RECORD);
        CHECK(is_whole(record));
    }
}

CASE(large_reads_at_a_shared_offset_stay_whole) {
    char *record = record_of(0);
    shared_fd = scratch_file(0);
    for (int i = 0; i < WRITERS * RECORDS; i++)
        CHECK_EQ(write(shared_fd, memset(record, i + 1, RECORD), RECORD), RECORD);
    CHECK_OK(lseek(shared_fd, 0, SEEK_SET));
    team(WRITERS, read_records);
}

static char *contested;
static atomic_bool is_over;

static void use_the_buffers_ends(long id UNUSED) {
    while (!is_over) ((volatile char *)contested)[0]++, ((volatile char *)contested)[RECORD + 1]++, sched_yield();
}

CASE(a_large_transfer_is_whole_while_others_use_its_first_and_last_page) {
    int fd = scratch_file(0);
    contested = map_anonymous(RECORD + 2, READ_WRITE);
    pthread_t other = start_thread(use_the_buffers_ends, 0);
    for (int round = 1; round <= 4; round++) {
        CHECK_EQ(pwrite(fd, memset(contested + 1, round, RECORD), RECORD, 0), RECORD);
        CHECK_EQ(pread(fd, memset(contested + 1, 0, RECORD), RECORD, 0), RECORD);
        CHECK(contested[1] == round && is_whole(contested + 1));
    }
    is_over = true;
    join(other);
}

CASE(a_request_that_ends_in_an_array_fills_it) {
    enum { EXTENTS = 1500 };
    int fd = scratch_file(0);
    for (long i = 0; i < EXTENTS; i++) CHECK_EQ(pwrite(fd, "x", 1, i * 16 * PAGE), 1);
    struct fiemap *map = calloc(1, sizeof *map + EXTENTS * sizeof(struct fiemap_extent));
    CHECK(map);
    *map = (struct fiemap){.fm_length = FIEMAP_MAX_OFFSET, .fm_extent_count = EXTENTS};
    if (ioctl(fd, FS_IOC_FIEMAP, map) == 0)
        printf("%u extents, the last at %llu\n", map->fm_mapped_extents,
               map->fm_extents[map->fm_mapped_extents - 1].fe_logical);
    else
        CHECK_EQ(errno, EOPNOTSUPP);
    free(map);
}

CASE(unknown_requests_get_the_kernels_answer) {
    int fd = scratch_file(PAGE), block_size = 0;
    char *page = map_anonymous(2 * PAGE, READ_WRITE);
    CHECK_OK(munmap(page + PAGE, PAGE));
    CHECK_OK(ioctl(fd, FIGETBSZ, &block_size));
    CHECK(block_size >= 512);
    CHECK_FAILS(ioctl(fd, FIGETBSZ, page + PAGE - 1), EFAULT);
    CHECK_FAILS(ioctl(fd, _IOWR('?', 1, char[16]), page), ENOTTY);
}
