/* What the example programs share: options, errors, a team of threads and random numbers. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Prints the program's name and the message, and exits with status 1. */
__attribute__((noreturn)) void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Zeroed memory, or a failure. */
void *allocate(size_t count, size_t size);

/* A long option. Exactly one of number, text and flag is set; it holds the default and receives the value. */
struct app_option {
    const char *name;
    const char *help;
    long *number;
    long least, most;
    const char **text;
    bool *flag;
};

/* Handles the options, which end with an empty entry, and --help. Returns the index of the first operand. */
int parse_options(int argc, char **argv, const char *usage, const struct app_option *options, int most_operands);

/* The --threads option; sets the default to the number of CPUs that the program may use. */
struct app_option threads_option(long *threads);

/* One of `size` threads that run the same function. */
struct member {
    long index, size;
    void *barrier;
};

/* Runs `work` on `size` threads, of which the caller is the first, and waits for them. */
void run_team(long size, void (*work)(const struct member *, void *), void *shared);

/* Waits until the whole team has called it. */
void meet(const struct member *member);

struct range {
    long begin, end;
};

/* The `index`-th of `parts` nearly equal parts of 0..count. */
static inline struct range share_of(long count, long index, long parts) {
    return (struct range){count * index / parts, count * (index + 1) / parts};
}

/* The `index`-th number of a SplitMix64 sequence. Any thread can compute any part of the sequence. */
static inline uint64_t random_bits(uint64_t seed, uint64_t index) {
    uint64_t bits = seed + (index + 1) * 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

/* The same, as a number in [0, 1). */
static inline double random_fraction(uint64_t seed, uint64_t index) {
    return (double)(int64_t)(random_bits(seed, index) >> 11) * 0x1p-53;
}
