/* Signals that the kernel sends: timers, pipes, children, and those that end the process. */
#include "../support/case.h"

#include <mqueue.h>
#include <semaphore.h>
#include <sys/time.h>

static void only_one_listens(long id) {
    if (id == 2) unblock_signal(SIGALRM);
    while (signals_counted() < 20) usleep(500);
    CHECK(id == 2 ? signals_counted_here() >= 20 : !signals_counted_here());
}

CASE(an_interval_timer_finds_the_willing_thread) {
    block_signal(SIGALRM);
    count_signal(SIGALRM, 0);
    CHECK_OK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL));
    team(4, only_one_listens);
}

CASE(alarm_tells_what_was_left) {
    CHECK_EQ(alarm(1000), 0);
    unsigned left = alarm(0);
    CHECK(left > 900 && left <= 1000);
}

CASE(a_profiling_timer_counts_any_threads_work) {
    count_signal(SIGPROF, 0);
    CHECK_OK(setitimer(ITIMER_PROF, &(struct itimerval){{0, 10000}, {0, 10000}}, NULL));
    for (int spent = 0; spent < 1000 && signals_counted() < 5; spent += 10) burn_ms(10);
    CHECK(signals_counted() >= 5);
}

static void await_own_timer(long id) {
    sigset_t set = block_signal(SIGRTMIN);
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGRTMIN, .sigev_value.sival_int = id};
    event._sigev_un._tid = gettid();
    timer_t timer;
    CHECK_OK(timer_create(CLOCK_MONOTONIC, &event, &timer));
    CHECK_OK(timer_settime(timer, 0, &(struct itimerspec){{0, MILLISECOND}, {0, MILLISECOND}}, NULL));
    for (int i = 0; i < 5; i++) {
        siginfo_t info;
        CHECK_EQ(sigwaitinfo(&set, &info), SIGRTMIN);
        CHECK_EQ(info.si_code, SI_TIMER);
        CHECK_EQ(info.si_value.sival_int, id);
    }
    CHECK_OK(timer_delete(timer));
}

CASE(a_timer_signals_the_thread_it_names) {
    team(4, await_own_timer);
}

static atomic_int notified;

static void notify(union sigval value) {
    notified = value.sival_int;
}

CASE(a_timer_starts_a_thread) {
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = notify, .sigev_value.sival_int = 6};
    timer_t timer;
    CHECK_OK(timer_create(CLOCK_REALTIME, &event, &timer));
    CHECK_OK(timer_settime(timer, 0, &(struct itimerspec){.it_value = {0, MILLISECOND}}, NULL));
    while (!notified) sleep_ms(1);
    CHECK_EQ(notified, 6);
}

static void write_to_closed_pipe(long id UNUSED) {
    int channel[2];
    CHECK_OK(pipe(channel));
    CHECK_OK(close(channel[0]));
    CHECK_FAILS(write(channel[1], "x", 1), EPIPE);
    CHECK_EQ(signals_counted_here(), 1);
}

CASE(sigpipe_goes_to_the_writer) {
    count_signal(SIGPIPE, 0);
    team(4, write_to_closed_pipe);
    CHECK_EQ(signals_counted(), 4);
}

CASE_ENDING(sigpipe_ends_the_process, -SIGPIPE) {
    write_to_closed_pipe(0);
}

static void exit_with_nine(void) {
    _exit(9);
}

CASE(sigchld_names_the_child) {
    sigset_t set = block_signal(SIGCHLD);
    pid_t child = start_child(exit_with_nine);
    siginfo_t info;
    CHECK_EQ(sigwaitinfo(&set, &info), SIGCHLD);
    CHECK_EQ(info.si_pid, child);
    CHECK_EQ(info.si_code, CLD_EXITED);
    CHECK_EQ(info.si_status, 9);
    CHECK_EQ(status_of(child), 9);
}

CASE(ignoring_sigchld_reaps_children) {
    signal(SIGCHLD, SIG_IGN);
    start_child(exit_with_nine);
    CHECK_FAILS(wait(NULL), ECHILD);
}

CASE(a_signal_to_the_process_group_arrives_once) {
    count_signal(SIGRTMIN, 0);
    CHECK_EQ(getpgrp(), getpid());
    CHECK_OK(kill(0, SIGRTMIN));
    while (!signals_counted()) sleep_ms(1);
    team(4, sleep_ms);
    CHECK_EQ(signals_counted(), 1);
}

static void continue_parent(void) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/stat", getppid());
    while (!strstr(read_file(path, NULL), ") T ")) sleep_ms(2);
    CHECK_OK(kill(getppid(), SIGCONT));
}

CASE(a_stopped_process_goes_on_after_sigcont) {
    count_signal(SIGCONT, SA_RESTART);
    pid_t child = start_child(continue_parent);
    CHECK_OK(raise(SIGSTOP));
    CHECK_OK(status_of(child));
    while (!signals_counted()) sleep_ms(1);
}

static void crash_one(long id) {
    meet();
    if (id == 2) *(volatile char *)map_anonymous(PAGE, PROT_NONE) = 1;
    pause();
}

CASE_ENDING(a_fault_ends_the_process, -SIGSEGV) {
    team(4, crash_one);
}

CASE_ENDING(a_blocked_fault_ends_the_process_despite_a_handler, -SIGSEGV) {
    count_signal(SIGSEGV, 0);
    block_signal(SIGSEGV);
    team(4, crash_one);
}

CASE_ENDING(a_frame_that_cannot_be_written_ends_the_process, -SIGSEGV) {
    stack_t unusable = {.ss_sp = map_anonymous(16 * PAGE, PROT_NONE), .ss_size = 16 * PAGE};
    CHECK_OK(sigaltstack(&unusable, NULL));
    count_signal(SIGUSR1, SA_ONSTACK);
    raise(SIGUSR1);
}

CASE_ENDING(abort_ends_the_process, -SIGABRT) {
    abort();
}

CASE_ENDING(an_unhandled_sigsys_ends_the_process, -SIGSYS) {
    raise(SIGSYS);
}

CASE_ENDING(an_unhandled_sigbus_ends_the_process, -SIGBUS) {
    CHECK_OK(*(volatile char *)map_file(scratch_file(0), PAGE, PROT_READ, MAP_PRIVATE));
}

CASE_ENDING(a_blocked_sigterm_ends_the_process_once_admitted, -SIGTERM) {
    block_signal(SIGTERM);
    CHECK_OK(kill(getpid(), SIGTERM));
    puts("still here");
    unblock_signal(SIGTERM);
}

static void post(union sigval semaphore) {
    CHECK_OK(sem_post(semaphore.sival_ptr));
}

CASE(a_message_queue_notifies_by_signal_and_by_thread) {
    char name[32];
    snprintf(name, sizeof name, "/dex-test-%d", getpid());
    mqd_t queue = mq_open(name, O_RDWR | O_CREAT | O_EXCL, 0600, &(struct mq_attr){.mq_maxmsg = 1, .mq_msgsize = 1});
    CHECK_OK(mq_unlink(name));
    count_signal(SIGUSR1, 0);
    CHECK_OK(mq_notify(queue, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1}));
    CHECK_OK(mq_send(queue, "a", 1, 0));
    while (!signals_counted()) sleep_ms(1);
    CHECK_EQ(mq_receive(queue, name, 1, NULL), 1);

    static sem_t notified;
    CHECK_OK(sem_init(&notified, 0, 0));
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_value.sival_ptr = &notified};
    event.sigev_notify_function = post;
    CHECK_OK(mq_notify(queue, &event));
    CHECK_OK(mq_send(queue, "b", 1, 0));
    CHECK_OK(sem_wait(&notified));
}

/* Linux starts such a timer again only when its signal is taken, so meanwhile it reads as having no time left. */
CASE(an_interval_timer_goes_on_after_its_signal_has_waited) {
    sigset_t alarm = block_signal(SIGALRM);
    CHECK_OK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 10}, {0, 10}}, NULL));
    for (int call = 0; call < 300; call++) getppid();
    for (int taken = 0; taken < 20; taken++) CHECK_EQ(sigtimedwait(&alarm, NULL, &(struct timespec){5, 0}), SIGALRM);
    CHECK_OK(setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL));
}
