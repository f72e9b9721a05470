/* The litmus tests of x86-TSO, each with its two variables on one page and on two.
 *
 * A barrier between rounds would bring every node up to date, and hide an old copy. So threads run freely, store the
 * numbers of their rounds, and note what they load. The notes are searched afterwards for a forbidden outcome. */
#include "../support/case.h"

enum { ROUNDS = 8000, BARRIER_ROUNDS = 200, WORDS_PER_PAGE = PAGE / sizeof(long) };

static volatile long words[2 * WORDS_PER_PAGE] OWN_PAGE;
static volatile long *variables[2] OWN_PAGE;
/* By thread and round. */
static struct OWN_PAGE { long first[ROUNDS + 2], second[ROUNDS + 2]; } loaded[4];

#define LITMUS(name)                                                                                                   \
    static void name(void);                                                                                            \
    CASE(name##_on_one_page) {                                                                                         \
        variables[0] = &words[0], variables[1] = &words[WORDS_PER_PAGE / 2];                                           \
        name();                                                                                                        \
    }                                                                                                                  \
    CASE(name##_on_two_pages) {                                                                                        \
        variables[0] = &words[0], variables[1] = &words[WORDS_PER_PAGE];                                               \
        name();                                                                                                        \
    }                                                                                                                  \
    static void name(void)

/* A few microseconds, so that threads overlap and meet each other at many points of their rounds. */
static void dawdle(long id, long round) {
    for (long count = (round * 2654435761 >> (id + 7)) % 8192; count > 0; count--) __asm__ volatile("");
}

#define EACH_ROUND(id)                                                                                                 \
    meet();                                                                                                            \
    for (long round = 1; round <= ROUNDS; dawdle(id, round++))

static enum { NO_FENCE, MFENCE, EXCHANGE, LOCKED_ADD } fence OWN_PAGE;

static void store_then_load(long id) {
    volatile long *own = variables[id], *other = variables[1 - id];
    EACH_ROUND(id) {
        if (fence == EXCHANGE)
            __atomic_exchange_n(own, round, __ATOMIC_SEQ_CST);
        else if (fence == LOCKED_ADD)
            __atomic_fetch_add(own, 1, __ATOMIC_SEQ_CST);
        else
            *own = round;
        if (fence == MFENCE) __asm__ volatile("mfence" ::: "memory");
        loaded[id].first[round] = *other;
        CHECK_EQ(*own, round);
        CHECK(loaded[id].first[round] >= loaded[id].first[round - 1]);
    }
}

/* If one thread missed a store, the thread that made it must have seen the first one's. */
static void check_that_one_store_is_seen(void) {
    team(2, store_then_load);
    for (long round = 1; round <= ROUNDS; round++) {
        long missed = loaded[0].first[round] + 1;
        CHECK(missed > ROUNDS || loaded[1].first[missed] >= round);
    }
}

/* Both may miss, but each sees its own store, and never an older value after a newer. */
LITMUS(store_buffering) {
    team(2, store_then_load);
}

LITMUS(store_buffering_with_fences) {
    fence = MFENCE;
    check_that_one_store_is_seen();
}

LITMUS(store_buffering_with_exchanges) {
    fence = EXCHANGE;
    check_that_one_store_is_seen();
}

LITMUS(store_buffering_with_locked_additions) {
    fence = LOCKED_ADD;
    check_that_one_store_is_seen();
}

static void pass_message(long id) {
    volatile long *data = variables[0], *flag = variables[1];
    EACH_ROUND(id) {
        if (id == 0) {
            *data = round;
            *flag = round;
        } else {
            long announced = *flag;
            CHECK(*data >= announced);
        }
    }
}

LITMUS(message_passing) {
    team(3, pass_message);
}

static void relay_message(long id) {
    volatile long *data = variables[0], *flag = variables[1];
    EACH_ROUND(id) {
        if (id == 0) *data = round;
        if (id == 1) *flag = *data;
        if (id == 2) {
            long relayed = *flag;
            CHECK(*data >= relayed);
        }
    }
}

LITMUS(write_to_read_causality) {
    team(3, relay_message);
}

static void load_then_store(long id) {
    volatile long *own = variables[id], *other = variables[1 - id];
    EACH_ROUND(id) {
        loaded[id].first[round] = *other;
        *own = round;
    }
}

LITMUS(load_buffering) {
    team(2, load_then_store);
    for (long round = 1; round <= ROUNDS; round++) CHECK(loaded[1].first[loaded[0].first[round]] < round);
}

/* Threads 0 and 1 each store; 2 and 3 load both variables in opposite orders. */
static void store_or_load_both(long id) {
    volatile long *first = variables[id % 2], *second = variables[1 - id % 2];
    EACH_ROUND(id) {
        if (id == 0 || id == 1) {
            *first = round;
        } else {
            loaded[id].first[round] = *first;
            loaded[id].second[round] = *second;
        }
    }
}

LITMUS(independent_reads_of_independent_writes) {
    team(4, store_or_load_both);
    /* `other` is the last round in which thread 3 missed the store that thread 2 has seen. */
    for (long round = 1, other = 0; round <= ROUNDS; round++) {
        while (other < ROUNDS && loaded[3].second[other + 1] < loaded[2].first[round]) other++;
        CHECK(loaded[3].first[other] <= loaded[2].second[round]);
    }
}

static void store_both(long id) {
    for (long round = 1; round <= BARRIER_ROUNDS; round++) {
        meet();
        dawdle(id, round);
        *variables[id] = -round;
        *variables[1 - id] = round;
        meet();
        CHECK(*variables[0] == round || *variables[1] == round);
    }
}

LITMUS(two_plus_two_writes) {
    team(2, store_both);
}

static void count_with_each_locked_instruction(long id) {
    EACH_ROUND(id) {
        __atomic_fetch_add(variables[0], 1, __ATOMIC_SEQ_CST);
        long seen = *variables[1];
        while (!__atomic_compare_exchange_n(variables[1], &seen, seen + 1, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
            continue;
    }
}

LITMUS(locked_instructions) {
    team(3, count_with_each_locked_instruction);
    CHECK_EQ(*variables[0], 3 * ROUNDS);
    CHECK_EQ(*variables[1], 3 * ROUNDS);
}

static int channel[2] OWN_PAGE;

/* The reader has a copy of the page, and hears of the store only through the kernel. */
static void announce_through_a_pipe(long id) {
    volatile long *data = variables[0];
    int end = channel[1 - id];
    for (long round = 1, announced; round <= 5 * BARRIER_ROUNDS; round++) {
        if (id == 0) {
            *data = round;
            CHECK_EQ(write(end, &round, sizeof round), sizeof round);
            for (int turn = 0; turn < 20; turn++) dawdle(id, round);
        } else {
            (void)*data;
            CHECK_EQ(read(end, &announced, sizeof announced), sizeof announced);
            CHECK(*data >= announced);
        }
    }
}

CASE(a_store_is_seen_by_whoever_hears_of_it_through_a_pipe) {
    variables[0] = &words[0];
    CHECK_OK(pipe(channel));
    team(2, announce_through_a_pipe);
}

static void store_or_spin(long id) {
    volatile long *flag = variables[0];
    EACH_ROUND(id) {
        if (id == 0) *flag = round;
    }
    while (*flag != ROUNDS) continue;
}

CASE(a_thread_that_only_spins_sees_the_last_store) {
    variables[0] = &words[0];
    team(3, store_or_spin);
}
