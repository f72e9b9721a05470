/* Signals reach the right thread, once, with Linux's rules for masks and pending sets. */
#include "../support/case.h"

#include <semaphore.h>
#include <sys/signalfd.h>

static pthread_t members[4];

static void poke_neighbour(long id) {
    members[id] = pthread_self();
    meet();
    CHECK_OK(pthread_kill(members[(id + 1) % 4], SIGUSR1));
    while (!signals_counted_here()) continue;
    meet();
}

CASE(a_computing_thread_is_reached) {
    count_signal(SIGUSR1, 0);
    team(4, poke_neighbour);
    CHECK_EQ(signals_counted(), 4);
}

CASE(a_blocked_signal_waits_and_merges) {
    count_signal(SIGUSR1, 0);
    block_signal(SIGUSR1);
    for (int i = 0; i < 3; i++) CHECK_OK(raise(SIGUSR1));
    CHECK(is_pending(SIGUSR1));
    CHECK_EQ(signals_counted(), 0);
    unblock_signal(SIGUSR1);
    CHECK_EQ(signals_counted(), 1);
    CHECK(!is_pending(SIGUSR1));
}

CASE(kill_delivers_to_the_only_willing_caller_before_it_returns) {
    count_signal(SIGUSR1, 0);
    for (int sent = 1; sent <= 20; sent++) {
        CHECK_OK(kill(getpid(), SIGUSR1));
        CHECK_EQ(signals_counted_here(), sent);
    }
}

static void accept_process_signal(long id UNUSED) {
    CHECK(is_blocked(SIGUSR1) && is_blocked(SIGUSR2));
    CHECK(is_pending(SIGUSR1) && !is_pending(SIGUSR2));
    unblock_signal(SIGUSR2);
    unblock_signal(SIGUSR1);
    CHECK_EQ(signals_counted_here(), 1);
}

CASE(a_new_thread_inherits_the_mask_and_sees_only_process_signals) {
    count_signal(SIGUSR1, 0);
    block_signal(SIGUSR1);
    block_signal(SIGUSR2);
    CHECK_OK(kill(getpid(), SIGUSR1));
    CHECK_OK(raise(SIGUSR2));
    team(1, accept_process_signal);
    CHECK(!is_pending(SIGUSR1) && is_pending(SIGUSR2));
}

CASE(ignoring_a_signal_discards_it) {
    block_signal(SIGUSR1);
    CHECK_OK(raise(SIGUSR1));
    CHECK_OK(kill(getpid(), SIGUSR1));
    signal(SIGUSR1, SIG_IGN);
    CHECK(!is_pending(SIGUSR1));
}

static void queue_or_collect(long id) {
    sigset_t set = block_signal(SIGRTMIN);
    for (int i = 0; i < 100; i++) {
        if (id == 1) CHECK_OK(sigqueue(getpid(), SIGRTMIN, (union sigval){.sival_int = i}));
        if (id != 2) continue;
        siginfo_t info;
        CHECK_EQ(sigwaitinfo(&set, &info), SIGRTMIN);
        CHECK_EQ(info.si_value.sival_int, i);
        CHECK_EQ(info.si_pid, getpid());
        CHECK_EQ(info.si_code, SI_QUEUE);
    }
}

CASE(real_time_signals_queue_in_order) {
    block_signal(SIGRTMIN);
    team(4, queue_or_collect);
}

CASE(lower_signals_come_first_and_an_empty_wait_times_out) {
    sigset_t all;
    sigfillset(&all);
    CHECK_OK(pthread_sigmask(SIG_BLOCK, &all, NULL));
    const int expected[] = {SIGUSR1, SIGRTMIN + 1, SIGRTMIN + 1, SIGRTMAX};
    for (int i = 3; i >= 0; i--) CHECK_OK(raise(expected[i]));
    struct timespec brief = {0, 10 * MILLISECOND};
    for (int i = 0; i < 4; i++) CHECK_EQ(sigtimedwait(&all, NULL, &brief), expected[i]);
    CHECK_FAILS(sigtimedwait(&all, NULL, &brief), EAGAIN);
}

static void flood_or_work(long id) {
    members[id] = pthread_self();
    meet();
    for (int i = 0; i < 200; i++) CHECK_OK(pthread_sigqueue(members[(id + 1) % 4], SIGRTMIN, (union sigval){0}));
    while (signals_counted_here() < 200) sched_yield();
    meet();
}

CASE(a_flood_of_real_time_signals_is_neither_lost_nor_doubled) {
    count_signal(SIGRTMIN, SA_RESTART);
    team(4, flood_or_work);
    CHECK_EQ(signals_counted(), 800);
}

CASE(signalfd_reads_process_and_thread_signals) {
    sigset_t set = block_signal(SIGRTMIN);
    int fd = signalfd(-1, &set, SFD_NONBLOCK);
    struct signalfd_siginfo got[3];
    CHECK_FAILS(read(fd, got, sizeof got), EAGAIN);
    CHECK_OK(sigqueue(getpid(), SIGRTMIN, (union sigval){.sival_int = 7}));
    CHECK_OK(raise(SIGRTMIN));
    CHECK_EQ(read(fd, got, sizeof got), 2 * sizeof *got);
    CHECK_EQ(got[0].ssi_code, SI_TKILL);
    CHECK_EQ(got[1].ssi_int, 7);
    CHECK(!is_pending(SIGRTMIN));
}

static void signal_parent(void) {
    CHECK_OK(kill(getppid(), SIGUSR1));
}

CASE(a_blocked_signalfd_read_gets_a_signal_from_outside) {
    sigset_t set = block_signal(SIGUSR1);
    int fd = signalfd(-1, &set, 0);
    pid_t child = start_child(signal_parent);
    struct signalfd_siginfo got;
    CHECK_EQ(read(fd, &got, sizeof got), sizeof got);
    CHECK_EQ(got.ssi_pid, child);
    CHECK_EQ(got.ssi_code, SI_USER);
    CHECK_OK(status_of(child));
}

static void work_with_all_blocked(long id UNUSED) {
    static atomic_int shared OWN_PAGE;
    sigset_t all;
    sigfillset(&all);
    CHECK_OK(pthread_sigmask(SIG_SETMASK, &all, NULL));
    for (int i = 0; i < 50; i++, meet()) shared++;
    CHECK(is_blocked(SIGBUS) && is_blocked(SIGSYS) && !is_blocked(SIGKILL));
}

CASE(the_program_owns_every_signal) {
    int handled = 0;
    for (int number = 1; number <= SIGRTMAX; number++) {
        if (number == SIGKILL || number == SIGSTOP || (number > SIGSYS && number < SIGRTMIN)) continue;
        count_signal(number, 0);
        CHECK_OK(raise(number));
        CHECK_OK(kill(getpid(), number));
        CHECK_EQ(signals_counted(), handled += 2);
    }
    team(4, work_with_all_blocked);
    CHECK_EQ(signals_counted(), handled);
}

static pid_t departed;

static void note_tid(long id UNUSED) {
    departed = gettid();
}

CASE(bad_signal_calls_are_refused) {
    struct sigaction action = {.sa_handler = SIG_IGN};
    CHECK_FAILS(sigaction(SIGKILL, &action, NULL), EINVAL);
    CHECK_FAILS(kill(getpid(), 65), EINVAL);
    CHECK_FAILS(sigprocmask(77, &action.sa_mask, NULL), EINVAL);
    CHECK_FAILS(syscall(SYS_rt_sigprocmask, SIG_BLOCK, 8, NULL, 8), EFAULT);
    CHECK_FAILS(syscall(SYS_rt_sigaction, SIGUSR1, NULL, NULL, 4), EINVAL);
    CHECK_OK(tgkill(getpid(), gettid(), 0));
    team(1, note_tid);
    while (!tgkill(getpid(), departed, 0)) sleep_ms(1);
    CHECK_EQ(errno, ESRCH);
}

static sem_t handled[2];
static pthread_t target;
static atomic_int senders_left = 2;

HANDLER(post) {
    sem_post(&handled[number == SIGUSR2]);
}

static void send_or_make_calls(long id) {
    if (id == 2) target = pthread_self();
    meet();
    while (id == 2 && senders_left) CHECK_OK(pthread_sigmask(SIG_BLOCK, NULL, &(sigset_t){0}));
    for (int i = 0; id < 2 && i < 300; i++) {
        CHECK_OK(pthread_kill(target, id ? SIGUSR2 : SIGUSR1));
        CHECK_OK(sem_wait(&handled[id]));
    }
    if (id < 2) senders_left--;
}

CASE(signals_that_race_each_other_all_arrive) {
    for (int i = 0; i < 2; i++) CHECK_OK(sem_init(&handled[i], 0, 0));
    on_signal(SIGUSR1, post, 0);
    on_signal(SIGUSR2, post, 0);
    team(3, send_or_make_calls);
}
