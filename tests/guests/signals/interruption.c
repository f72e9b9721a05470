/* Which blocked calls a handler ends, and which go on. */
#include "../support/case.h"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/socket.h>

static int channel[2];
static char byte;

static void begin(int flags) {
    CHECK_OK(pipe(channel));
    count_signal(SIGUSR1, flags);
    start_interrupting(SIGUSR1);
}

static void read_one_byte(void) {
    CHECK_EQ(read(channel[0], &byte, 1), 1);
}

CASE(reads_and_waits_end_with_eintr) {
    begin(0);
    CHECK_FAILS(read(channel[0], &byte, 1), EINTR);
    stop_interrupting();
    pid_t child = start_child(read_one_byte);
    start_interrupting(SIGUSR1);
    CHECK_FAILS(waitpid(child, NULL, 0), EINTR);
    stop_interrupting();
    CHECK_EQ(write(channel[1], "x", 1), 1);
    CHECK_OK(status_of(child));
}

static void write_after_signals(long count) {
    while (signals_counted() < count) sleep_ms(1);
    CHECK_EQ(write(channel[1], "x", 1), 1);
}

CASE(sa_restart_resumes_a_read) {
    begin(SA_RESTART);
    pthread_t writer = start_thread(write_after_signals, 5);
    read_one_byte();
    stop_interrupting();
    join(writer);
}

CASE(polls_sleeps_and_timed_sockets_end_despite_sa_restart) {
    int sockets[2];
    struct epoll_event event;
    struct timeval minute = {60, 0};
    CHECK_OK(socketpair(AF_UNIX, SOCK_STREAM, 0, sockets));
    CHECK_OK(setsockopt(sockets[0], SOL_SOCKET, SO_RCVTIMEO, &minute, sizeof minute));
    begin(SA_RESTART);
    CHECK_FAILS(poll(NULL, 0, -1), EINTR);
    CHECK_FAILS(select(0, NULL, NULL, NULL, NULL), EINTR);
    CHECK_FAILS(epoll_wait(epoll_create1(0), &event, 1, -1), EINTR);
    CHECK_FAILS(pause(), EINTR);
    CHECK_FAILS(usleep(60000000), EINTR);
    CHECK_FAILS(recv(sockets[0], &byte, 1, 0), EINTR);
    stop_interrupting();
}

CASE(an_interrupted_sleep_tells_what_is_left) {
    struct timespec left = {0};
    struct timeval select_left = {100, 0};
    begin(0);
    CHECK_FAILS(nanosleep(&(struct timespec){100, 0}, &left), EINTR);
    CHECK_FAILS(select(0, NULL, NULL, NULL, &select_left), EINTR);
    stop_interrupting();
    CHECK(left.tv_sec > 50 && left.tv_sec <= 100);
    CHECK(select_left.tv_sec > 50 && select_left.tv_sec <= 100);
}

CASE(an_interrupted_write_tells_how_far_it_got) {
    static char data[1 << 20];
    begin(SA_RESTART);
    CHECK_EQ(write(channel[1], data, sizeof data), fcntl(channel[1], F_GETPIPE_SZ));
    stop_interrupting();
}

CASE(ignored_and_blocked_signals_interrupt_nothing) {
    signal(SIGUSR1, SIG_IGN);
    block_signal(SIGUSR2);
    const int numbers[] = {SIGUSR1, SIGUSR2, SIGWINCH};
    for (int i = 0; i < 3; i++) {
        start_interrupting(numbers[i]);
        CHECK_OK(usleep(15000));
        CHECK_OK(poll(NULL, 0, 15));
        stop_interrupting();
    }
}

static void write_numbers(long count) {
    for (long number = 0; number < count; number++) {
        CHECK_EQ(write(channel[1], &number, sizeof number), sizeof number);
        usleep(number % 9 * 50);
    }
}

CASE(a_read_that_races_with_a_signal_loses_no_data) {
    begin(0);
    pthread_t writer = start_thread(write_numbers, 400);
    for (long expected = 0, number; expected < 400; expected++) {
        CHECK_EQ(TEMP_FAILURE_RETRY(read(channel[0], &number, sizeof number)), sizeof number);
        CHECK_EQ(number, expected);
    }
    stop_interrupting();
    join(writer);
}

static int wait_with_mask(int call, const sigset_t *mask) {
    struct epoll_event event;
    if (call == 0) return sigsuspend(mask);
    if (call == 1) return ppoll(NULL, 0, NULL, mask);
    if (call == 2) return pselect(0, NULL, NULL, NULL, NULL, mask);
    return epoll_pwait(epoll_create1(0), &event, 1, -1, mask);
}

CASE(a_temporary_mask_admits_pending_and_later_signals) {
    sigset_t none;
    sigemptyset(&none);
    count_signal(SIGUSR1, SA_RESTART);
    block_signal(SIGUSR1);
    for (int call = 0; call < 4; call++) {
        CHECK_OK(raise(SIGUSR1));
        CHECK_FAILS(wait_with_mask(call, &none), EINTR);
        CHECK_EQ(signals_counted(), call + 1);
        CHECK(is_blocked(SIGUSR1));
    }
    start_interrupting(SIGUSR1);
    for (int call = 0; call < 4; call++) CHECK_FAILS(wait_with_mask(call, &none), EINTR);
    stop_interrupting();
    CHECK(is_blocked(SIGUSR1));
}

HANDLER(write_to_self) {
    CHECK_EQ(write(channel[1], "x", 1), 1);
}

CASE(a_handler_makes_calls_while_its_thread_is_in_one) {
    CHECK_OK(pipe(channel));
    on_signal(SIGUSR1, write_to_self, SA_RESTART);
    start_interrupting(SIGUSR1);
    for (int i = 0; i < 5; i++) read_one_byte();
    stop_interrupting();
}
