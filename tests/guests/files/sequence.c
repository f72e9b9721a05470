/* Small reads in sequence, which dexrun answers from bytes that it has fetched ahead. */
#include "../support/case.h"

#include <sys/socket.h>

enum { WORDS = 64 << 10, WARM = 10 };
static int fd;

/* Each word of the file is its own index. */
static void open_numbers(void) {
    FILE *file = fopen("numbers", "w");
    for (long i = 0; i < WORDS; i++) fwrite(&i, sizeof i, 1, file);
    CHECK_OK(fclose(file));
    CHECK((fd = open("numbers", O_RDONLY)) >= 0);
}

static long next_word(int from) {
    long word = -1;
    CHECK(read(from, &word, sizeof word) >= 0);
    return word;
}

static void expect_words(int from, long first, long count) {
    for (long i = first; i < first + count; i++) CHECK_EQ(next_word(from), i);
}

CASE(a_file_is_read_to_its_end_and_then_grows) {
    open_numbers();
    expect_words(fd, 0, WORDS);
    CHECK_EQ(next_word(fd), -1);
    CHECK_EQ(write(open("numbers", O_WRONLY | O_APPEND), &(long){WORDS}, 8), 8);
    expect_words(fd, WORDS, 1);
}

CASE(the_offset_is_true_wherever_it_shows) {
    char path[40];
    open_numbers();
    expect_words(fd, 0, WARM);
    CHECK_EQ(lseek(fd, 0, SEEK_CUR), 8 * WARM);
    expect_words(fd, WARM, WARM);
    sprintf(path, "/proc/self/fdinfo/%d", fd);
    CHECK_EQ(atol(read_file(path, NULL) + strlen("pos:")), 16 * WARM);
    expect_words(fd, 2 * WARM, WARM);
    int copy = dup(fd);
    for (long first = 3 * WARM; first < 9 * WARM; first += WARM)
        expect_words(first / WARM % 2 ? copy : fd, first, WARM);
}

static void read_on(void) {
    expect_words(fd, WARM, WARM);
}

CASE(a_child_shares_the_offset) {
    open_numbers();
    expect_words(fd, 0, WARM);
    CHECK_OK(status_of(start_child(read_on)));
    expect_words(fd, 2 * WARM, WARM);
}

STAGE(read_on_after_exec) {
    expect_words(atoi(getenv("NUMBERS")), WARM, WARM);
}

CASE(exec_keeps_the_offset) {
    char number[12];
    open_numbers();
    sprintf(number, "%d", fd);
    setenv("NUMBERS", number, 1);
    expect_words(fd, 0, WARM);
    exec_stage("read_on_after_exec");
}

CASE(a_descriptor_that_was_sent_shares_the_offset) {
    int ends[2];
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof fd)];
    } control = {.header = {CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS}};
    struct iovec data = {&(char){0}, 1};
    struct msghdr message = {
        .msg_iov = &data, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
    CHECK_OK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    open_numbers();
    expect_words(fd, 0, WARM);
    memcpy(CMSG_DATA(&control.header), &fd, sizeof fd);
    CHECK_EQ(sendmsg(ends[0], &message, 0), 1);
    CHECK_EQ(recvmsg(ends[1], &message, 0), 1);
    int received;
    memcpy(&received, CMSG_DATA(&control.header), sizeof received);
    expect_words(received, WARM, WARM);
}

static atomic_char times_read[WORDS / 8];

static void take_words(long id UNUSED) {
    for (int i = 0; i < WORDS / 32; i++) times_read[next_word(fd)]++;
}

CASE(threads_that_read_at_once_get_each_word_once) {
    open_numbers();
    team(4, take_words);
    for (int i = 0; i < WORDS / 8; i++) CHECK_EQ(times_read[i], 1);
    CHECK_EQ(lseek(fd, 0, SEEK_CUR), WORDS);
}

static atomic_long OWN_PAGE rounds_read, OWN_PAGE rounds_changed;

/* Only memory tells the reader of each change, so it makes no other call in between. */
static void read_what_was_just_changed(long id) {
    int writable = id == 1 ? open("numbers", O_WRONLY) : -1;
    for (long round = 0, word; round < 40; round++) {
        off_t changed = 8 * (round * WARM + WARM - 1);
        if (id == 1) {
            while (rounds_read <= round) __builtin_ia32_pause();
            CHECK_EQ(pwrite(writable, &(long){-round}, 8, changed), 8);
            rounds_changed++;
            continue;
        }
        for (off_t at = 8 * round * WARM; at < changed; at += 8) CHECK_EQ(pread(fd, &word, 8, at), 8);
        rounds_read++;
        while (rounds_changed <= round) __builtin_ia32_pause();
        CHECK_EQ(pread(fd, &word, 8, changed), 8);
        CHECK_EQ(word, -round);
    }
}

MAIN_THREAD_CASE(a_write_that_happened_before_a_read_is_seen) {
    open_numbers();
    team(2, read_what_was_just_changed);
}
