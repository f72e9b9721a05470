/* Mappings of files, and memory shared with children. */
#include "../support/case.h"

#include <semaphore.h>

static char *region;
static int fd;

static void mark_page(long id) {
    CHECK_EQ(region[id * PAGE], 0);
    region[id * PAGE] = 'a' + id;
}

static void write_through_mapping(int flags) {
    fd = scratch_file(4 * PAGE);
    region = map_file(fd, 4 * PAGE, READ_WRITE, flags);
    team(4, mark_page);
}

static void check_file(const char *first_bytes) {
    for (int page = 0; page < 4; page++) {
        char stored;
        CHECK_EQ(pread(fd, &stored, 1, page * PAGE), 1);
        CHECK_EQ(stored, first_bytes[page]);
    }
}

CASE(private_writes_stay_out_of_the_file) {
    write_through_mapping(MAP_PRIVATE);
    CHECK_OK(msync(region, 4 * PAGE, MS_SYNC));
    check_file("\0\0\0\0");
}

CASE(shared_writes_reach_the_file_on_msync) {
    write_through_mapping(MAP_SHARED);
    CHECK_OK(msync(region, 4 * PAGE, MS_SYNC));
    check_file("abcd");
}

CASE(shared_writes_reach_the_file_on_fsync) {
    write_through_mapping(MAP_SHARED);
    CHECK_OK(fsync(fd));
    check_file("abcd");
}

CASE(shared_writes_reach_the_file_on_munmap) {
    write_through_mapping(MAP_SHARED);
    CHECK_OK(munmap(region, 4 * PAGE));
    check_file("abcd");
}

STAGE(check_inherited_file) {
    fd = STDIN_FILENO;
    check_file("abcd");
}

CASE(shared_writes_reach_the_file_on_exec) {
    write_through_mapping(MAP_SHARED);
    CHECK_OK(dup2(fd, STDIN_FILENO));
    exec_stage("check_inherited_file");
}

CASE(an_untouched_shared_page_does_not_undo_a_write_call) {
    fd = scratch_file(4 * PAGE);
    region = map_file(fd, 4 * PAGE, READ_WRITE, MAP_SHARED);
    region[0] = 'a';
    CHECK_EQ(region[PAGE], 0);
    CHECK_EQ(pwrite(fd, "w", 1, PAGE), 1);
    CHECK_OK(munmap(region, 4 * PAGE));
    check_file("aw\0\0");
}

CASE(a_mapping_outlives_its_descriptor_and_honours_its_offset) {
    fd = scratch_file(0);
    CHECK_EQ(pwrite(fd, "tail", 4, 3 * PAGE), 4);
    region = mmap(NULL, PAGE, READ_WRITE, MAP_PRIVATE, fd, 3 * PAGE);
    CHECK_OK(close(fd));
    CHECK_OK(strcmp(region, "tail"));
    region[0] = 'm';
    CHECK_OK(madvise(region, PAGE, MADV_DONTNEED));
    CHECK_OK(strcmp(region, "tail"));
}

static void read_past_the_end(long id UNUSED) {
    CHECK_EQ(read_raises(region + PAGE - 1), 0);
    CHECK_EQ(read_raises(region + PAGE), SIGBUS);
    CHECK_EQ(fault_code(), BUS_ADRERR);
}

CASE(pages_past_the_end_raise_sigbus_until_the_file_grows) {
    fd = scratch_file(10);
    region = map_file(fd, 2 * PAGE, PROT_READ, MAP_SHARED);
    team(4, read_past_the_end);
    CHECK_EQ(pwrite(fd, "x", 1, PAGE), 1);
    CHECK_EQ(read_raises(region + PAGE), 0);
    CHECK_EQ(region[PAGE], 'x');
}

CASE(a_read_only_file_cannot_be_written_through_a_mapping) {
    write_file("data", "text", 0600);
    fd = open("data", O_RDONLY);
    CHECK_FAILS(mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, fd, 0), EACCES);
    CHECK_FAILS(mprotect(map_file(fd, PAGE, PROT_READ, MAP_SHARED), PAGE, READ_WRITE), EACCES);
    CHECK_FAILS(mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE, open("data", O_WRONLY), 0), EACCES);
}

CASE(dev_zero_and_memfd_can_be_mapped) {
    region = map_file(open("/dev/zero", O_RDWR), 4 * PAGE, READ_WRITE, MAP_PRIVATE);
    team(4, mark_page);
    char *zeros = map_file(open("/dev/zero", O_RDONLY), PAGE, PROT_READ, MAP_SHARED);
    CHECK_FAILS(mprotect(zeros, PAGE, READ_WRITE), EACCES);
    fd = memfd_create("pages", 0);
    CHECK_OK(ftruncate(fd, 4 * PAGE));
    region = map_file(fd, 4 * PAGE, READ_WRITE, MAP_SHARED);
    team(4, mark_page);
    CHECK_OK(msync(region, 4 * PAGE, MS_SYNC));
    check_file("abcd");
}

static void answer_parent(void) {
    CHECK_EQ(region[PAGE], 'b');
    region[PAGE] = 'B';
}

static void check_answer(long id UNUSED) {
    CHECK_EQ(region[PAGE], 'B');
}

CASE(a_child_writes_to_shared_memory) {
    region = map_file(-1, 4 * PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS);
    team(4, mark_page);
    CHECK_OK(status_of(start_child(answer_parent)));
    team(4, check_answer);
}

CASE(a_child_writes_to_a_shared_file_mapping) {
    write_through_mapping(MAP_SHARED);
    CHECK_OK(status_of(start_child(answer_parent)));
    team(4, check_answer);
}

static struct {
    sem_t turns[2];
    long rallies;
} * court;

static void play(int side) {
    for (long rally = side; rally < 100; rally += 2) {
        CHECK_OK(sem_wait(&court->turns[side]));
        CHECK_EQ(court->rallies++, rally);
        CHECK_OK(sem_post(&court->turns[!side]));
    }
}

static void play_as_child(void) {
    play(1);
}

CASE(a_semaphore_is_shared_with_a_running_child) {
    court = (void *)map_file(-1, PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS);
    CHECK_OK(sem_init(&court->turns[0], true, 1));
    CHECK_OK(sem_init(&court->turns[1], true, 0));
    pid_t child = start_child(play_as_child);
    play(0);
    CHECK_OK(status_of(child));
    CHECK_EQ(court->rallies, 100);
}
