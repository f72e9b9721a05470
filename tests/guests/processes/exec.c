/* The program replaces itself. */
#include "../support/case.h"

#include <sys/time.h>

static void print_id(long id) {
    for (int turn = 0; turn < 4; turn++, meet())
        if (turn == id) printf("thread %ld\n", id);
}

static void exec_shell_from_one(long id) {
    meet();
    if (id == 1) execl("/bin/sh", "sh", "-c", "echo replaced; exit 5", NULL);
    for (volatile bool computing = id == 2; computing;) continue;
    pause();
}

CASE_ENDING(exec_ends_the_other_threads, 5) {
    team(4, exec_shell_from_one);
}

STAGE(run_threads) {
    CHECK_EQ(gettid(), getpid());
    team(4, print_id);
}

/* No thread starts before the exec, so the check that threads spread is a check on the new program. */
MAIN_THREAD_CASE(a_new_program_spreads_its_threads) {
    exec_stage("run_threads");
}

static void race_to_exec(long id UNUSED) {
    meet();
    exec_stage("run_threads");
}

CASE(one_of_several_racing_execs_wins) {
    team(4, race_to_exec);
}

static void exec_after(long main_thread) {
    join((pthread_t)main_thread);
    exec_stage("run_threads");
}

MAIN_THREAD_CASE(exec_works_after_the_main_thread_has_ended) {
    start_thread(exec_after, (long)pthread_self());
    pthread_exit(NULL);
}

STAGE(check_what_survived) {
    CHECK_EQ(getpid(), atoi(getenv("OLD_PID")));
    CHECK_EQ(signal(SIGUSR1, SIG_DFL), SIG_DFL);
    CHECK_EQ(signal(SIGHUP, SIG_DFL), SIG_IGN);
    CHECK(is_blocked(SIGUSR2) && is_pending(SIGUSR2) && !is_blocked(SIGUSR1));
    CHECK_OK(fcntl(20, F_GETFD));
    CHECK_FAILS(fcntl(21, F_GETFD), EBADF);
    CHECK(alarm(0) > 0);
    CHECK_EQ(status_of(atoi(getenv("CHILD"))), 0);
}

static void export_number(const char *name, int number) {
    char text[16];
    snprintf(text, sizeof text, "%d", number);
    CHECK_OK(setenv(name, text, true));
}

static void do_nothing(void) {}

CASE(exec_keeps_the_pid_mask_descriptors_timer_and_children) {
    export_number("OLD_PID", getpid());
    export_number("CHILD", start_child(do_nothing));
    count_signal(SIGUSR1, 0);
    signal(SIGHUP, SIG_IGN);
    block_signal(SIGUSR2);
    CHECK_OK(kill(getpid(), SIGUSR2));
    CHECK_EQ(dup2(STDIN_FILENO, 20), 20);
    CHECK_EQ(dup3(STDIN_FILENO, 21, O_CLOEXEC), 21);
    alarm(1000);
    exec_stage("check_what_survived");
}

CASE(a_failed_exec_leaves_the_program_running) {
    char *long_argument = memset(map_anonymous(64 * PAGE, READ_WRITE), 'x', 63 * PAGE);
    write_file("unexecutable", "#!/bin/sh\n", 0600);
    write_file("garbage", "garbage", 0700);
    write_file("orphan", "#!/no/such/interpreter\n", 0700);
    write_file("loop", "#!./loop\n", 0700);
    CHECK_FAILS(execl("missing", "x", NULL), ENOENT);
    CHECK_FAILS(execl("unexecutable", "x", NULL), EACCES);
    CHECK_FAILS(execl(".", "x", NULL), EACCES);
    CHECK_FAILS(execl("garbage", "x", NULL), ENOEXEC);
    CHECK_FAILS(execl("orphan", "x", NULL), ENOENT);
    CHECK_FAILS(execl("loop", "x", NULL), ELOOP);
    CHECK_FAILS(execl("/bin/true", "x", long_argument, NULL), E2BIG);
    team(4, print_id);
}

CASE(scripts_nest_and_get_their_arguments) {
    write_file("inner", "#!/bin/sh -e\nprintf '[%s]' \"$0\" \"$@\"\n", 0700);
    write_file("outer", "#! ./inner  one argument \n", 0700);
    CHECK_OK(execl("./outer", "ignored", "", "last", NULL));
}

CASE(the_environment_is_exactly_what_exec_was_given) {
    CHECK_OK(execle("/usr/bin/env", "env", NULL, (char *[]){"A=1", "EMPTY=", "A=2", NULL}));
}

CASE(the_program_runs_itself_through_proc) {
    CHECK_OK(execl("/proc/self/exe", "again", "run_threads", NULL));
}

STAGE(replace_own_file) {
    char start[4];
    char link[PATH_MAX] = "";
    CHECK_OK(unlink("copy"));
    write_file("copy", "another", 0700);
    CHECK(readlink("/proc/self/exe", link, sizeof link - 1) > 0 && strstr(link, "/copy (deleted)"));
    CHECK(read(open("/proc/self/exe", O_RDONLY), start, 4) == 4 && !memcmp(start, "\177ELF", 4));
    CHECK_OK(execl("/proc/self/exe", "again", "run_threads", NULL));
}

static void run_a_copy(void) {
    int own = open(program_path, O_RDONLY), copy = creat("copy", 0700);
    while (copy_file_range(own, NULL, copy, NULL, 1 << 20, 0) > 0) continue;
    CHECK_OK(close(copy) | execl("./copy", "copy", "replace_own_file", NULL));
}

CASE(the_link_in_proc_is_the_running_image_after_its_file_is_replaced) {
    run_a_copy();
}

static void run_itself_through_proc(void) {
    CHECK_OK(execl("/proc/self/exe", "/proc/self/exe", "run_threads", NULL));
}

static void have_a_child_run_itself(void) {
    CHECK_EQ(status_of(start_child(run_itself_through_proc)), 0);
}

CASE(forked_children_run_the_program_through_proc) {
    have_a_child_run_itself();
    CHECK_EQ(status_of(start_child(have_a_child_run_itself)), 0);
}

static void fork_after(long main_thread) {
    join((pthread_t)main_thread);
    have_a_child_run_itself();
    exit(0);
}

MAIN_THREAD_CASE(a_child_runs_the_program_after_the_main_thread_has_ended) {
    start_thread(fork_after, (long)pthread_self());
    pthread_exit(NULL);
}

CASE(a_program_runs_from_a_descriptor) {
    CHECK_OK(fexecve(open(program_path, O_RDONLY | O_CLOEXEC), (char *[]){"again", "run_threads", NULL}, environ));
}

STAGE(find_timer_and_signal) {
    struct itimerval left;
    CHECK_OK(getitimer(ITIMER_PROF, &left));
    CHECK(left.it_interval.tv_sec == 1000 && left.it_value.tv_sec > 1990);
    CHECK(is_pending(SIGBUS));
}

CASE(cpu_timers_and_a_pending_sigbus_outlast_it) {
    CHECK_OK(setitimer(ITIMER_PROF, &(struct itimerval){{1000, 0}, {2000, 0}}, NULL));
    block_signal(SIGBUS);
    CHECK_OK(raise(SIGBUS));
    exec_stage("find_timer_and_signal");
}
