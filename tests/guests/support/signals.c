/* Handling, counting and provoking signals. */
#include "case.h"

#include <setjmp.h>

static atomic_int counted;
static __thread volatile int counted_here;

void on_signal(int number, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};
    CHECK_OK(sigaction(number, &action, NULL));
}

HANDLER(count) {
    counted_here++;
    counted++;
}

void count_signal(int number, int flags) {
    on_signal(number, count, flags);
}

int signals_counted(void) {
    return counted;
}

int signals_counted_here(void) {
    return counted_here;
}

static sigset_t change_mask(int how, int number) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    CHECK_OK(pthread_sigmask(how, &set, NULL));
    return set;
}

sigset_t block_signal(int number) {
    return change_mask(SIG_BLOCK, number);
}

void unblock_signal(int number) {
    change_mask(SIG_UNBLOCK, number);
}

bool is_blocked(int number) {
    sigset_t set;
    CHECK_OK(pthread_sigmask(SIG_BLOCK, NULL, &set));
    return sigismember(&set, number);
}

bool is_pending(int number) {
    sigset_t set;
    CHECK_OK(sigpending(&set));
    return sigismember(&set, number);
}

static pthread_t interrupter, interrupted;
static atomic_bool interrupting;

static void interrupt(long number) {
    for (sleep_ms(3); interrupting; sleep_ms(3)) CHECK_OK(pthread_kill(interrupted, number));
}

void start_interrupting(int number) {
    interrupted = pthread_self();
    interrupting = true;
    interrupter = start_thread(interrupt, number);
}

void stop_interrupting(void) {
    interrupting = false;
    join(interrupter);
}

static __thread sigjmp_buf before_access;
static __thread siginfo_t fault;

HANDLER(abandon_access) {
    fault = *info;
    siglongjmp(before_access, 1);
}

static int access_raises(volatile char *address, bool writes) {
    on_signal(SIGSEGV, abandon_access, 0);
    on_signal(SIGBUS, abandon_access, 0);
    if (sigsetjmp(before_access, 1)) {
        CHECK_EQ(fault.si_addr, address);
        return fault.si_signo;
    }
    if (writes) *address = 1;
    if (!writes) (void)*address;
    return 0;
}

int read_raises(const volatile char *address) {
    return access_raises((volatile char *)address, false);
}

int write_raises(volatile char *address) {
    return access_raises(address, true);
}

int fault_code(void) {
    return fault.si_code;
}
