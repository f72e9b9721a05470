/* Children of a process whose memory is spread out. */
#include "../support/case.h"

#include <spawn.h>
#include <sys/resource.h>

static volatile long marks[4][PAGE / sizeof(long)] OWN_PAGE;

static void mark(long id) {
    marks[id][0] = id + 1;
}

static void sum_and_scribble(void) {
    CHECK_EQ(marks[0][0] + marks[1][0] + marks[2][0] + marks[3][0], 10);
    marks[1][0] = 99;
}

CASE(a_child_gets_a_private_copy_of_all_memory) {
    team(4, mark);
    CHECK_OK(status_of(start_child(sum_and_scribble)));
    CHECK_EQ(marks[1][0], 2);
}

static atomic_bool stop;

static void count_on_two_pages(long id) {
    while (!stop) {
        marks[id][0]++;
        marks[id + 1][0]++;
    }
}

static void check_counts_agree(void) {
    for (int id = 0; id < 4; id += 2) CHECK(marks[id][0] - marks[id + 1][0] <= 1 && marks[id][0] >= marks[id + 1][0]);
}

CASE(a_fork_among_running_threads_copies_one_moment) {
    pthread_t counters[] = {start_thread(count_on_two_pages, 0), start_thread(count_on_two_pages, 2)};
    for (int i = 0; i < 10; i++) CHECK_OK(status_of(start_child(check_counts_agree)));
    stop = true;
    join(counters[0]);
    join(counters[1]);
}

static void fork_several(long id UNUSED) {
    for (int i = 0; i < 3; i++) CHECK_OK(status_of(start_child(sum_and_scribble)));
}

CASE(threads_fork_at_once) {
    team(4, mark);
    team(4, fork_several);
}

static void start_threads_and_children(void) {
    CHECK_EQ(gettid(), getpid());
    team(4, mark);
    fork_several(0);
}

CASE(a_child_starts_threads_and_children) {
    CHECK_OK(status_of(start_child(start_threads_and_children)));
}

static void check_inherited_signals(void) {
    CHECK(is_blocked(SIGUSR1) && !is_pending(SIGUSR1) && !is_blocked(SIGUSR2));
    CHECK_OK(raise(SIGUSR2));
    CHECK_EQ(signals_counted(), 1);
    raise(SIGTERM);
}

CASE(a_child_inherits_handlers_and_mask_but_nothing_pending) {
    count_signal(SIGUSR2, 0);
    block_signal(SIGUSR1);
    CHECK_OK(raise(SIGUSR1));
    CHECK_EQ(status_of(start_child(check_inherited_signals)), -SIGTERM);
}

static char *region;

static void check_advised_pages(void) {
    CHECK_EQ(region[0], 0);
    CHECK_EQ(read_raises(region + PAGE), SIGSEGV);
    CHECK_OK(mprotect(region + 2 * PAGE, PAGE, PROT_READ));
    CHECK_EQ(region[2 * PAGE], 7);
}

/* Random number generators rely on being wiped, or a child would repeat its parent's numbers. */
CASE(fork_honours_advice_and_keeps_inaccessible_pages) {
    region = memset(map_anonymous(3 * PAGE, READ_WRITE), 7, 3 * PAGE);
    CHECK_OK(madvise(region, PAGE, MADV_WIPEONFORK));
    CHECK_OK(madvise(region + PAGE, PAGE, MADV_DONTFORK));
    CHECK_OK(mprotect(region + 2 * PAGE, PAGE, PROT_NONE));
    CHECK_OK(status_of(start_child(check_advised_pages)));
    CHECK_EQ(region[0] + region[PAGE], 14);
}

static void check_file_page(void) {
    CHECK_OK(strcmp(region, "unread"));
}

CASE(a_child_reads_file_pages_that_its_parent_never_touched) {
    write_file("data", "unread", 0600);
    region = map_file(open("data", O_RDONLY), PAGE, PROT_READ, MAP_PRIVATE);
    CHECK_OK(status_of(start_child(check_file_page)));
}

CASE(a_vfork_child_shares_memory_until_it_exits) {
    pid_t child = vfork();
    if (!child) {
        marks[0][0] = 5;
        _exit(3);
    }
    CHECK_EQ(marks[0][0], 5);
    CHECK_EQ(status_of(child), 3);
}

static void run_commands(long id UNUSED) {
    char line[16];
    pid_t child;
    FILE *output = popen("echo hello", "r");
    CHECK(fgets(line, sizeof line, output) && !strcmp(line, "hello\n"));
    CHECK_OK(pclose(output));
    CHECK_EQ(WEXITSTATUS(system("exit 3")), 3);
    CHECK_EQ(posix_spawn(&child, "/no/such/file", NULL, NULL, (char *[]){"x", NULL}, environ), ENOENT);
}

CASE(threads_use_popen_system_and_spawn) {
    team(4, run_commands);
}

/* The child prints its mask, its ignored signals and its descriptors, which must be what they are natively. */
CASE(a_spawned_program_inherits_only_what_the_program_had) {
    pid_t child;
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, 7, "/dev/null", O_RDONLY, 0);
    block_signal(SIGUSR1);
    signal(SIGHUP, SIG_IGN);
    char *status[] = {"grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status", NULL};
    char *descriptors[] = {"ls", "/proc/self/fd", NULL};
    char *niceness[] = {"nice", NULL};
    char **commands[] = {status, descriptors, niceness};
    for (int i = 0; i < 3; i++) {
        CHECK_OK(posix_spawnp(&child, commands[i][0], &actions, NULL, commands[i], environ));
        CHECK_OK(status_of(child));
    }
}

static void stop_then_work(void) {
    raise(SIGSTOP);
    burn_ms(20);
}

CASE(wait_sees_the_programs_children_and_no_others) {
    siginfo_t info;
    struct rusage usage;
    int status;
    CHECK_FAILS(waitpid(-1, NULL, WNOHANG | __WALL), ECHILD);
    pid_t child = start_child(stop_then_work);
    CHECK_OK(waitid(P_ALL, 0, &info, WSTOPPED));
    CHECK(info.si_pid == child && info.si_code == CLD_STOPPED);
    CHECK_OK(kill(child, SIGCONT));
    CHECK_EQ(wait4(-1, &status, 0, &usage), child);
    CHECK(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec > 0);
    CHECK_FAILS(wait(NULL), ECHILD);
}
