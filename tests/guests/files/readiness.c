/* Waiting for descriptors. */
#include "../support/case.h"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/select.h>
#include <sys/timerfd.h>

static int counter, channel[2];

static int watch(int fd, uint32_t events) {
    int poller = epoll_create1(0);
    CHECK_OK(epoll_ctl(poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){events, {.u64 = 77}}));
    return poller;
}

static void post_or_collect(long id) {
    for (int i = 0; id != 1 && i < 50; i++) CHECK_OK(eventfd_write(counter, 1));
    if (id != 1) return;
    int poller = watch(counter, EPOLLIN);
    for (eventfd_t sum = 0, got; sum < 150; sum += got) {
        struct epoll_event event;
        CHECK_EQ(epoll_wait(poller, &event, 1, -1), 1);
        CHECK_EQ(event.data.u64, 77);
        CHECK_OK(eventfd_read(counter, &got));
    }
}

CASE(epoll_collects_events_of_other_threads) {
    counter = eventfd(0, 0);
    team(4, post_or_collect);
}

CASE(an_edge_is_reported_once_and_spare_slots_stay_untouched) {
    struct epoll_event events[2] = {[1].events = 123};
    counter = eventfd(0, 0);
    int poller = watch(counter, EPOLLIN | EPOLLET);
    for (int i = 0; i < 2; i++) {
        CHECK_OK(eventfd_write(counter, 1));
        CHECK_EQ(epoll_wait(poller, events, 2, -1), 1);
        CHECK_EQ(epoll_wait(poller, events, 2, 0), 0);
    }
    CHECK_EQ(events[1].events, 123);
    CHECK_OK(epoll_ctl(poller, EPOLL_CTL_DEL, counter, NULL));
}

static void write_later(long milliseconds) {
    sleep_ms(milliseconds);
    CHECK_EQ(write(channel[1], "x", 1), 1);
}

CASE(poll_reports_each_descriptor) {
    CHECK_OK(pipe(channel));
    struct pollfd watched[] = {{channel[0], POLLIN, 9}, {-1, POLLIN, 9}, {77, POLLIN, 9}};
    CHECK_EQ(poll(watched, 2, 5), 0);
    pthread_t writer = start_thread(write_later, 10);
    CHECK_EQ(poll(watched, 2, -1), 1);
    join(writer);
    CHECK_OK(close(channel[1]));
    CHECK_EQ(poll(watched, 3, -1), 2);
    CHECK_EQ(watched[0].revents, POLLIN | POLLHUP);
    CHECK_EQ(watched[1].revents, 0);
    CHECK_EQ(watched[2].revents, POLLNVAL);
}

CASE(select_edits_its_sets_and_timeout) {
    fd_set readable;
    struct timeval timeout = {0, 5000};
    CHECK_OK(pipe(channel));
    CHECK_EQ(dup2(channel[0], 700), 700);
    FD_ZERO(&readable);
    FD_SET(700, &readable);
    CHECK_EQ(select(701, &readable, NULL, NULL, &timeout), 0);
    CHECK(!FD_ISSET(700, &readable) && !timeout.tv_usec);
    FD_SET(700, &readable);
    pthread_t writer = start_thread(write_later, 10);
    CHECK_EQ(select(701, &readable, NULL, NULL, NULL), 1);
    CHECK(FD_ISSET(700, &readable));
    join(writer);
}

CASE(a_timerfd_expires_at_a_time_read_by_this_thread) {
    uint64_t expirations;
    int timer = timerfd_create(CLOCK_MONOTONIC, 0);
    int64_t start = now_ns();
    struct itimerspec setting = {{100, 0}, deadline_in(CLOCK_MONOTONIC, 20)};
    CHECK_OK(timerfd_settime(timer, TFD_TIMER_ABSTIME, &setting, NULL));
    CHECK_EQ(read(timer, &expirations, sizeof expirations), sizeof expirations);
    CHECK_EQ(expirations, 1);
    CHECK(now_ns() - start >= 20 * MILLISECOND);
    CHECK_OK(timerfd_gettime(timer, &setting));
    CHECK_EQ(setting.it_interval.tv_sec, 100);
}
