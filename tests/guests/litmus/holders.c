/* Threads that go on using a page on one core while it leaves or arrives on another.
 *
 * Each case says on standard error how often its threads really overlapped. With two CPUs to a node, as in
 * system/ordering.rs, thread 0 has one node, and threads 1 and 2 share the other. */
#include "../support/case.h"

#include <emmintrin.h>

enum { ROUNDS = 150, HAMMERED_PAGES = 4, WORDS_PER_PAGE = PAGE / sizeof(long), LONGEST_DELAY_NS = 400000 };

/* Far apart, so that none is fetched along with another. */
static struct OWN_PAGE {
    volatile long words[WORDS_PER_PAGE];
    char gap[64 * PAGE];
} pages[ROUNDS];
static struct OWN_PAGE { atomic_long value; } begun, ended, checked, overlaps;

static void take_seat(long id) {
    pin(pthread_self(), id == 0 ? 0 : 1 + id);
    meet();
}

static void await_count(atomic_long *counter, long wanted) {
    while (*counter < wanted) sched_yield();
}

static int64_t deadline_of(long round) {
    return now_ns() + (round * 2654435761 >> 5) % LONGEST_DELAY_NS;
}

static void run(int threads, void (*body)(long id)) {
    team(threads, body);
    fprintf(stderr, "overlaps: %ld\n", overlaps.value);
}

static void count_or_take(long id) {
    take_seat(id);
    for (long count = 0; id == 0 && !ended.value; count++)
        for (int page = 0; page < HAMMERED_PAGES; page++) CHECK_EQ(pages[page].words[0]++, count);
    for (long round = 0, seen = 0; id == 1 && round < ROUNDS; round++) {
        volatile long *words = pages[round % HAMMERED_PAGES].words;
        /* No other node can make a store of 16 bytes for this thread, so the page must come. */
        _mm_store_si128((__m128i *)&words[8], _mm_set1_epi64x(round));
        overlaps.value += words[0] > seen;
        seen = words[0];
        sleep_ms(1);
    }
    if (id == 1) ended.value = 1;
}

CASE(no_increment_is_lost_when_its_page_is_taken) {
    run(2, count_or_take);
}

enum { RUN_PAGES = 128, SWEEPS = 12 };
static struct OWN_PAGE { volatile long words[WORDS_PER_PAGE]; } run_of_pages[RUN_PAGES];

/* Both sweep over the same pages, which so change nodes in runs, and by another way than single ones. */
static void sweep(long id) {
    take_seat(id);
    for (long count = 0; id == 0 ? !ended.value : count < SWEEPS; count++) {
        for (int page = 0; page < RUN_PAGES; page++) {
            volatile long *own = &run_of_pages[page].words[8 * id];
            CHECK_EQ(*own, count);
            _mm_store_si128((__m128i *)own, _mm_set1_epi64x(count + 1));
        }
        static long seen;
        if (id != 1) continue;
        overlaps.value += run_of_pages[0].words[0] > seen;
        seen = run_of_pages[0].words[0];
        sleep_ms(2);
    }
    if (id == 1) ended.value = 1;
}

CASE(no_store_is_lost_when_a_run_of_pages_is_taken) {
    run(2, sweep);
}

/* The holder's last store of a round often comes just as the other thread is getting its copy. */
static void count_or_copy(long id) {
    take_seat(id);
    for (long round = 0; round < ROUNDS; round++) {
        volatile long *word = pages[round].words;
        if (id == 0) {
            await_count(&checked.value, round);
            *word = 1;
            begun.value++;
            for (int64_t deadline = deadline_of(round); now_ns() < deadline;) ++*word;
            *word = -1;
            ended.value++;
        } else {
            await_count(&begun.value, round + 1);
            overlaps.value += *word > 0;
            await_count(&ended.value, round + 1);
            CHECK_EQ(*word, -1);
            checked.value++;
        }
    }
}

CASE(a_copy_has_every_store_that_came_before_it) {
    run(2, count_or_copy);
}

/* Thread 1 fetches a copy, and thread 2 comes to it at about the instant of its arrival. */
static void lend_or_fetch_or_join_in(long id) {
    take_seat(id);
    for (long round = 0; round < ROUNDS; round++) {
        volatile long *words = pages[round].words;
        if (id == 0) {
            words[0] = 1;
            begun.value++;
            await_count(&ended.value, 2 * (round + 1));
            CHECK_EQ(words[1], 1);
            continue;
        }
        await_count(&begun.value, round + 1);
        if (id == 2) {
            for (int64_t deadline = deadline_of(round); now_ns() < deadline;) sched_yield();
            overlaps.value += checked.value == round;
        }
        CHECK_EQ(words[0], 1);
        if (id == 1) checked.value++;
        if (id == 2) words[1] = 1;
        ended.value++;
    }
}

CASE(an_arriving_copy_is_whole_and_cannot_be_written) {
    run(3, lend_or_fetch_or_join_in);
}
