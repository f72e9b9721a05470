/* Reading and writing from any thread: offsets, vectors, large and bad buffers. */
#include "../support/case.h"

#include <sys/sendfile.h>
#include <sys/uio.h>

static int fd, channel[2];

static void append_lines(long id UNUSED) {
    const struct iovec parts[] = {{"ab", 2}, {NULL, 0}, {"c\n", 2}};
    for (int i = 0; i < 200; i++) CHECK_EQ(writev(fd, parts, 3), 4);
}

CASE(threads_share_the_file_offset) {
    fd = scratch_file(0);
    team(4, append_lines);
    CHECK_EQ(lseek(fd, 0, SEEK_CUR), 3200);
}

static void print_in_turn(long id) {
    for (int turn = 0; turn < 40; turn++, meet())
        if (turn % 4 == id) printf("line %d\n", turn);
}

CASE(standard_output_keeps_its_order) {
    team(4, print_in_turn);
}

CASE(positional_vectors_fill_in_order_and_leave_the_offset) {
    char head[3] = "", tail[8] = "-------";
    fd = scratch_file(0);
    CHECK_EQ(pwritev(fd, (struct iovec[]){{"one", 3}, {"two", 3}}, 2, 100), 6);
    CHECK_EQ(preadv2(fd, (struct iovec[]){{head, 2}, {tail, 7}}, 2, 100, 0), 6);
    CHECK_OK(strcmp(head, "on"));
    CHECK_OK(strcmp(tail, "etwo---"));
    CHECK_EQ(lseek(fd, 0, SEEK_CUR), 0);
}

enum { LARGE = 48 << 20 };
static char *source, *sink;

static void relay_large_buffer(long id) {
    for (long i = 0; id == 0 && i < LARGE; i++) source[i] = i % 251;
    meet();
    if (id == 1) CHECK_EQ(write(fd, source, LARGE), LARGE);
    meet();
    if (id == 2) CHECK_EQ(pread(fd, sink, LARGE + 100, 0), LARGE);
    meet();
    if (id == 3) CHECK(!memcmp(source, sink, LARGE) && sink[LARGE] == 'k');
}

CASE(one_call_moves_a_large_buffer) {
    fd = scratch_file(0);
    source = map_anonymous(LARGE, READ_WRITE);
    sink = map_anonymous(LARGE + 100, READ_WRITE);
    sink[LARGE] = 'k';
    team(4, relay_large_buffer);
}

CASE(a_huge_count_reads_only_what_is_there) {
    CHECK_EQ(read(scratch_file(10), map_anonymous(1L << 36, READ_WRITE), 1L << 36), 10);
}

CASE(bad_pointers_give_efault) {
    char *inaccessible = map_anonymous(PAGE, PROT_NONE), *read_only = map_anonymous(PAGE, PROT_READ);
    fd = scratch_file(10);
    CHECK_FAILS(write(fd, inaccessible, 4), EFAULT);
    CHECK_FAILS(read(fd, read_only, 4), EFAULT);
    CHECK_FAILS(open(inaccessible, O_RDONLY), EFAULT);
    CHECK_FAILS(syscall(SYS_writev, fd, 8, 1), EFAULT);
    CHECK_FAILS(syscall(SYS_fstat, fd, read_only), EFAULT);
    CHECK_FAILS(syscall(SYS_readv, fd, read_only, IOV_MAX + 1), EINVAL);
    CHECK_EQ(syscall(SYS_write, fd, NULL, 0), 0);
    CHECK_FAILS(syscall(999), ENOSYS);
}

CASE(a_failed_read_leaves_the_data_in_the_pipe) {
    char byte;
    CHECK_OK(pipe2(channel, O_NONBLOCK));
    CHECK_EQ(write(channel[1], "x", 1), 1);
    CHECK_FAILS(read(channel[0], map_anonymous(PAGE, PROT_READ), 1), EFAULT);
    CHECK_EQ(read(channel[0], &byte, 1), 1);
}

CASE(buffers_and_paths_may_end_at_a_hole) {
    char *page = map_anonymous(2 * PAGE, READ_WRITE);
    CHECK_OK(mprotect(page + PAGE, PAGE, PROT_NONE));
    CHECK_OK(access(strcpy(page + PAGE - 2, "."), F_OK));
    fd = scratch_file(0);
    CHECK_EQ(write(fd, page, 2 * PAGE), PAGE);
    CHECK_EQ(pread(fd, page, 2 * PAGE, 0), PAGE);
}

static char buffer[PAGE] OWN_PAGE;

static void read_or_write_beside(long id) {
    if (id == 0) {
        CHECK_EQ(read(channel[0], buffer, PAGE), 2);
        return;
    }
    sleep_ms(20);
    buffer[100] = 'k';
    CHECK_EQ(write(channel[1], "ab", 2), 2);
}

CASE(a_blocked_read_changes_only_the_bytes_it_returns) {
    CHECK_OK(pipe(channel));
    team(2, read_or_write_beside);
    CHECK_EQ(buffer[1], 'b');
    CHECK_EQ(buffer[100], 'k');
}

static void read_or_release(long id) {
    char bytes[32] = "";
    meet();
    if (id) CHECK_EQ(read(channel[0], bytes, 1), 1);
    if (id) return;
    sleep_ms(30);
    CHECK_EQ(write(channel[1], bytes, sizeof bytes), sizeof bytes);
}

CASE(many_blocked_calls_stall_no_other_thread) {
    CHECK_OK(pipe(channel));
    team(33, read_or_release);
}

CASE(the_kernel_copies_between_descriptors) {
    char text[8] = "";
    off_t from = 1, to = 2;
    int copy = scratch_file(0);
    fd = scratch_file(0);
    CHECK_OK(pipe(channel));
    CHECK_EQ(write(fd, "abcdef", 6), 6);
    CHECK_EQ(sendfile(channel[1], fd, &from, 2), 2);
    CHECK_EQ(splice(channel[0], NULL, copy, NULL, 2, 0), 2);
    CHECK_EQ(copy_file_range(fd, &from, copy, &to, 3, 0), 3);
    CHECK_EQ(from + to, 6 + 5);
    CHECK_EQ(pread(copy, text, 7, 0), 5);
    CHECK_OK(strcmp(text, "bcdef"));
}
