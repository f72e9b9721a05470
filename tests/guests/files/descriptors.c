/* One descriptor table, which is wholly the program's. */
#include "../support/case.h"

#include <dirent.h>
#include <pty.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/resource.h>

static int fd, channel[2];

/* Needs threads, page traffic, a mapping and a call: all that a runtime might have kept a descriptor for. */
static void use_everything(long id) {
    static atomic_int shared OWN_PAGE;
    shared++;
    *map_anonymous(PAGE, READ_WRITE) = 1;
    for (int turn = 0; turn < 4; turn++, meet())
        if (turn == id) printf("thread %ld\n", id);
}

CASE(every_descriptor_can_be_closed_or_replaced) {
    closefrom(3);
    CHECK_OK(pipe(channel));
    CHECK(channel[0] == 3 && channel[1] == 4);
    for (int target = 5; target < 1024; target++) CHECK_EQ(dup2(3, target), target);
    team(4, use_everything);
    for (int target = 3; target < 1024; target++) CHECK_OK(close(target));
    team(4, use_everything);
}

CASE(only_the_programs_descriptors_are_visible) {
    for (int unopened = 3; unopened < 1024; unopened++) CHECK_FAILS(fcntl(unopened, F_GETFD), EBADF);
    struct dirent **entries;
    int count = scandir("/proc/self/fd", &entries, NULL, alphasort);
    for (int i = 0; i < count; i++) puts(entries[i]->d_name);
    CHECK_EQ(count, 6);
}

CASE(a_low_descriptor_limit_is_all_the_programs) {
    char *mapped = map_file(fd = scratch_file(PAGE), PAGE, PROT_READ, MAP_PRIVATE);
    CHECK_OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){8, 8}));
    for (int next = fd + 1; next < 8; next++) CHECK_EQ(dup(fd), next);
    CHECK_FAILS(dup(fd), EMFILE);
    team(4, use_everything);
    CHECK_EQ(*mapped + *map_file(fd, PAGE, PROT_READ, MAP_SHARED), 0);
}

CASE(closing_a_pipe_reaches_its_reader) {
    char byte;
    CHECK_OK(pipe(channel));
    CHECK_OK(close(STDIN_FILENO));
    CHECK_EQ(dup(channel[1]), STDIN_FILENO);
    CHECK_OK(close(channel[1]));
    CHECK_OK(close(STDIN_FILENO));
    CHECK_EQ(read(channel[0], &byte, 1), 0);
}

CASE(fcntl_and_ioctl_read_and_set_flags) {
    int on = 1, waiting = 0;
    CHECK_OK(pipe(channel));
    CHECK_EQ(fcntl(channel[0], F_DUPFD_CLOEXEC, 40), 40);
    CHECK_EQ(fcntl(40, F_GETFD), FD_CLOEXEC);
    CHECK_OK(ioctl(40, FIONCLEX));
    CHECK_EQ(fcntl(40, F_GETFD), 0);
    CHECK_OK(ioctl(40, FIONBIO, &on));
    CHECK(fcntl(channel[0], F_GETFL) & O_NONBLOCK);
    CHECK_EQ(fcntl(channel[1], F_SETPIPE_SZ, 2 * PAGE), 2 * PAGE);
    CHECK_EQ(write(channel[1], "abc", 3), 3);
    CHECK_OK(ioctl(channel[0], FIONREAD, &waiting));
    CHECK_EQ(waiting, 3);
    CHECK(!isatty(channel[0]) && errno == ENOTTY);
}

CASE(a_terminal_has_modes_and_a_size) {
    int master, slave;
    char line[16] = "";
    struct termios modes;
    struct winsize size = {.ws_row = 31, .ws_col = 97}, seen;
    CHECK_OK(openpty(&master, &slave, NULL, NULL, &size));
    CHECK_OK(strcmp(ttyname(slave), ptsname(master)));
    CHECK_OK(ioctl(slave, TIOCGWINSZ, &seen));
    CHECK_EQ(seen.ws_col, 97);
    CHECK_OK(tcgetattr(slave, &modes));
    modes.c_cc[VERASE] = '#';
    CHECK_OK(tcsetattr(slave, TCSAFLUSH, &modes));
    CHECK_EQ(write(master, "hx#i\n", 5), 5);
    CHECK_EQ(read(slave, line, sizeof line), 3);
    CHECK_OK(strcmp(line, "hi\n"));
}

static struct flock write_lock(void) {
    return (struct flock){.l_type = F_WRLCK, .l_len = 10};
}

static void find_parents_lock(void) {
    struct flock lock = write_lock();
    CHECK_OK(fcntl(fd, F_GETLK, &lock));
    CHECK_EQ(lock.l_type, F_WRLCK);
    CHECK_EQ(lock.l_pid, getppid());
}

static void take_record_lock(long id UNUSED) {
    struct flock lock = write_lock();
    CHECK_OK(fcntl(fd, F_SETLK, &lock));
}

/* Closing any descriptor of a file drops its record locks, so a mapping must not be backed by a closed duplicate. */
CASE(record_locks_belong_to_the_process_and_outlive_mappings) {
    fd = scratch_file(PAGE);
    team(4, take_record_lock);
    char *mapped = map_file(fd, PAGE, READ_WRITE, MAP_SHARED);
    *mapped = 1;
    CHECK_OK(munmap(mapped, PAGE));
    CHECK_OK(status_of(start_child(find_parents_lock)));
}

static void count_under_file_lock(long id UNUSED) {
    int own = open("counter", O_RDWR | O_CREAT, 0600);
    for (int i = 0; i < 25; i++) {
        CHECK_OK(flock(own, LOCK_EX));
        CHECK_OK(ftruncate(own, lseek(own, 0, SEEK_END) + 1));
        CHECK_OK(flock(own, LOCK_UN));
    }
}

CASE(flock_excludes_threads) {
    size_t length;
    team(4, count_under_file_lock);
    free(read_file("counter", &length));
    CHECK_EQ(length, 100);
}
