/* Mappings of a file that the program also changes, or reads, by system calls. */
#include "../support/case.h"
#include <sys/sendfile.h>
#include <sys/uio.h>

enum { PAGES = 80, BYTES = PAGES * PAGE };

static int filled_file(const char *name) {
    int fd = open(name, O_RDWR | O_CREAT | O_TRUNC, 0600);
    CHECK_EQ(write(fd, memset(map_anonymous(BYTES, READ_WRITE), 'o', BYTES), BYTES), BYTES);
    return fd;
}

static void empty_by_truncate(void) {
    CHECK_OK(truncate("data", 0));
}
static void empty_by_open(void) {
    CHECK_OK(close(open("data", O_WRONLY | O_TRUNC)));
}
static void empty_by_creat(void) {
    CHECK_OK(close((int)syscall(SYS_creat, "data", 0600)));
}
static void empty_by_descriptor(void) {
    CHECK_OK(ftruncate(open("data", O_WRONLY), 0));
}
static void (*const EMPTYINGS[])(void) = {empty_by_truncate, empty_by_open, empty_by_creat, empty_by_descriptor};

static void check_emptying(int flags) {
    for (size_t way = 0; way < sizeof EMPTYINGS / sizeof *EMPTYINGS; way++) {
        int fd = filled_file("data");
        char *view = memset(map_file(fd, BYTES, READ_WRITE, flags), 'x', BYTES / 2), byte = 1;
        CHECK_EQ(view[BYTES - 1], 'o');
        EMPTYINGS[way]();
        CHECK_EQ(read_raises(view), SIGBUS);
        CHECK_OK(truncate("data", BYTES));
        CHECK(view[PAGE] == 0 && view[BYTES - 1] == 0);
        CHECK_OK(munmap(view, BYTES));
        CHECK(pread(fd, &byte, 1, PAGE) == 1 && byte == 0);
    }
}

CASE(emptying_a_file_takes_the_stores_of_a_shared_mapping) {
    check_emptying(MAP_SHARED);
}
CASE(emptying_a_file_takes_the_stores_of_a_private_mapping) {
    check_emptying(MAP_PRIVATE);
}

static void put_at(int fd, int way, off_t at) {
    int source = scratch_file(0), ends[2];
    off_t start = 0;
    CHECK(pwrite(source, "n", 1, 0) == 1 && !pipe(ends) && write(ends[1], "n", 1) == 1);
    CHECK_EQ(lseek(fd, at, SEEK_SET), at);
    struct iovec piece = {"n", 1};
    CHECK_EQ(way == 0   ? write(fd, "n", 1)
             : way == 1 ? pwrite(fd, "n", 1, at)
             : way == 2 ? writev(fd, &piece, 1)
             : way == 3 ? pwritev2(fd, &piece, 1, -1, 0)
             : way == 4 ? sendfile(fd, source, &start, 1)
             : way == 5 ? copy_file_range(source, &start, fd, NULL, 1, 0)
                        : splice(ends[0], NULL, fd, NULL, 1, 0),
             1);
}

static volatile char *view;
static void read_every_page(long id UNUSED) {
    for (long page = 0; page < PAGES; page++) CHECK(view[page * PAGE + 1]);
}

static void check_following(int protection, int flags) {
    int fd = filled_file("data");
    view = map_file(fd, BYTES, protection, flags);
    for (int way = 0; way < 7; way++) {
        team(2, read_every_page);
        put_at(fd, way, way * 10 * PAGE);
        CHECK_EQ(view[way * 10 * PAGE], 'n');
    }
}

CASE(a_private_mapping_shows_every_kind_of_write) {
    check_following(READ_WRITE, MAP_PRIVATE);
}
CASE(a_shared_mapping_shows_every_kind_of_write) {
    check_following(PROT_READ, MAP_SHARED);
}

CASE(only_the_pages_that_were_stored_to_stop_following_the_file) {
    int fd = filled_file("data");
    view = map_file(fd, BYTES, READ_WRITE, MAP_PRIVATE);
    for (long page = 0; page < PAGES / 2; page++) view[page * PAGE] = 'o';
    team(2, read_every_page);
    view = mremap((void *)view, BYTES, BYTES, MREMAP_MAYMOVE | MREMAP_FIXED, map_anonymous(BYTES, PROT_NONE));
    CHECK_EQ(pwrite(fd, memset(map_anonymous(BYTES, READ_WRITE), 'n', BYTES), BYTES, 0), BYTES);
    for (long page = 0; page < PAGES; page++) CHECK_EQ(view[page * PAGE], page < PAGES / 2 ? 'o' : 'n');
}

CASE(an_append_shows_in_the_last_page_of_a_private_mapping) {
    write_file("data", "o", 0600);
    int fd = open("data", O_RDWR | O_APPEND);
    view = map_file(fd, PAGE, PROT_READ, MAP_PRIVATE);
    CHECK_EQ(view[1], 0);
    CHECK_EQ(pwrite(fd, "n", 1, 5 * PAGE), 1);
    CHECK_EQ(view[1], 'n');
}

CASE(seeking_for_data_finds_stores_to_a_hole) {
    int fd = scratch_file(BYTES);
    map_file(fd, BYTES, READ_WRITE, MAP_SHARED)[BYTES - 1] = 1;
    CHECK(lseek(fd, 0, SEEK_DATA) >= 0);
}

static int reused, mapped;

static void put_the_mapped_file_there(long way) {
    if (way == 1) CHECK_OK(close(reused));
    if (way == 2) CHECK_OK(syscall(SYS_close_range, reused, reused, 0));
    CHECK_EQ(way ? fcntl(mapped, F_DUPFD, reused) : dup2(mapped, reused), reused);
}

CASE(a_write_shows_in_the_mapping_of_a_file_that_has_taken_over_its_descriptor) {
    mapped = scratch_file(PAGE);
    volatile char *view = map_file(mapped, PAGE, PROT_READ, MAP_PRIVATE);
    for (char way = 0; way < 3; way++) {
        CHECK_EQ(pwrite(reused = scratch_file(PAGE), "x", 1, 0), 1);
        CHECK_EQ(view[0], way);
        join(start_thread(put_the_mapped_file_there, way));
        CHECK_EQ(pwrite(reused, &(char){way + 1}, 1, 0), 1);
        CHECK_EQ(view[0], way + 1);
    }
}
