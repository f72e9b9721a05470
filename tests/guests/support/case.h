/* Scaffolding for ordinary Linux programs that must behave the same natively and under dexrun.
 * `PROGRAM` lists its cases with the status that each ends with; `PROGRAM NAME` runs one. */
#pragma once
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#ifdef __cplusplus
extern "C" {
#else
#include <stdatomic.h>
#endif

#define PAGE 4096L
#define OWN_PAGE __attribute__((aligned(PAGE)))
#define UNUSED __attribute__((unused))
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define MILLISECOND 1000000L

/* A failed check ends the process with status 70. */
#define CHECK(condition) ((condition) ? (void)0 : check_failed(__FILE__, __LINE__, #condition))
#define CHECK_EQ(actual, expected) check_equal(__FILE__, __LINE__, #actual, (long)(actual), (long)(expected))
#define CHECK_OK(call) CHECK_EQ(call, 0)
#define CHECK_FAILS(call, error) (CHECK_EQ(call, -1), check_equal(__FILE__, __LINE__, "errno of " #call, errno, error))
__attribute__((noreturn)) void check_failed(const char *file, int line, const char *text);
void check_equal(const char *file, int line, const char *text, long actual, long expected);

enum case_kind { ON_NEW_THREAD, ON_MAIN_THREAD, UNLISTED };
void register_case(const char *name, void (*run)(void), enum case_kind kind, int status);
#define DEFINE_CASE(name, kind, status)                                                                                \
    static void case_##name(void);                                                                                     \
    __attribute__((constructor)) static void register_##name(void) {                                                   \
        register_case(#name, case_##name, kind, status);                                                               \
    }                                                                                                                  \
    static void case_##name(void)

/* A case runs on a new thread, so away from the origin, while the main thread waits with every signal blocked. */
#define CASE(name) DEFINE_CASE(name, ON_NEW_THREAD, 0)
/* One that ends the process with an exit status, or with a signal if `status` is negative. */
#define CASE_ENDING(name, status) DEFINE_CASE(name, ON_NEW_THREAD, status)
#define MAIN_THREAD_CASE(name) DEFINE_CASE(name, ON_MAIN_THREAD, 0)
/* Not a test of its own: something for a test to start, on the main thread. */
#define STAGE(name) DEFINE_CASE(name, UNLISTED, 0)

extern const char *program_path;
/* Replaces the process with a stage of this program. */
__attribute__((noreturn)) void exec_stage(const char *name);

/* Threads (threads.c) */

/* Runs body(0) to body(size - 1) on new threads and waits for them; meet() is a barrier among them. */
void team(int size, void (*body)(long id));
void meet(void);
pthread_t start_thread(void (*body)(long id), long id);
void join(pthread_t thread);
/* Pins a thread to the k-th of the CPUs that the process started with, modulo their number. Returns that CPU. */
int pin(pthread_t thread, long k);

int64_t clock_ns(clockid_t clock);
int64_t now_ns(void);
struct timespec deadline_in(clockid_t clock, long milliseconds);
/* Sleeps the whole time, whatever handlers run. */
void sleep_ms(long milliseconds);
/* Computes until the calling thread has used that much more CPU time. */
void burn_ms(long milliseconds);

/* Signals (signals.c) */

#define HANDLER(name) static void name(int number UNUSED, siginfo_t *info UNUSED, void *context UNUSED)
void on_signal(int number, void (*handler)(int, siginfo_t *, void *), int flags);
/* Installs a handler that counts, for the process and for the thread that it runs on. */
void count_signal(int number, int flags);
int signals_counted(void);
int signals_counted_here(void);
sigset_t block_signal(int number);
void unblock_signal(int number);
bool is_blocked(int number);
bool is_pending(int number);
/* Keeps sending a signal to the calling thread, since nobody can tell when it has entered a call. */
void start_interrupting(int number);
void stop_interrupting(void);

/* The signal that an access raises, or 0. */
int read_raises(const volatile char *address);
int write_raises(volatile char *address);
/* The si_code of this thread's latest such signal. */
int fault_code(void);

/* Memory, files and children (resources.c) */

char *map_anonymous(size_t bytes, int protection);
char *map_file(int fd, size_t bytes, int protection, int flags);
/* An unnamed file of that many zero bytes. */
int scratch_file(off_t bytes);
void write_file(const char *path, const char *text, mode_t mode);
/* A small file's contents with a zero after them; `length` may be NULL. */
char *read_file(const char *path, size_t *length);
/* Forks a child that runs `body` and exits with 0. */
pid_t start_child(void (*body)(void));
/* Waits for a child: its exit status, or its signal negated. */
int status_of(pid_t child);

#ifdef __cplusplus
}
#endif
