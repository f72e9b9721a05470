/* Programs that live by their own faults: compilers, collectors and stack guards. */
#include "../support/case.h"

#include <setjmp.h>

static char *region;

static void compile_and_call(long id) {
    for (int round = 0; round < 8; round++) {
        if (id == round % 4) {
            const unsigned char return_round[] = {0xb8, round, 0, 0, 0, 0xc3};
            CHECK_OK(mprotect(region, PAGE, READ_WRITE));
            memcpy(region, return_round, sizeof return_round);
            CHECK_OK(mprotect(region, PAGE, PROT_READ | PROT_EXEC));
        }
        meet();
        CHECK_EQ(((int (*)(void))region)(), round);
        meet();
    }
}

CASE(generated_code_runs_on_every_thread) {
    region = map_anonymous(PAGE, READ_WRITE);
    team(4, compile_and_call);
}

CASE_ENDING(data_is_not_executable, -SIGSEGV) {
    region = map_anonymous(PAGE, READ_WRITE);
    *region = (char)0xc3;
    ((void (*)(void))region)();
}

HANDLER(make_writable) {
    CHECK_OK(mprotect((void *)((uintptr_t)info->si_addr & -PAGE), PAGE, READ_WRITE));
}

static void write_or_protect(long id) {
    for (int round = 0; round < 100; round++) {
        if (id == 0) CHECK_OK(mprotect(region, 8 * PAGE, PROT_READ));
        for (int page = 0; page < 8; page++) ((volatile char *)region)[page * PAGE + id]++;
    }
}

CASE(a_write_barrier_loses_no_write) {
    on_signal(SIGSEGV, make_writable, 0);
    region = map_anonymous(8 * PAGE, READ_WRITE);
    team(4, write_or_protect);
    for (int i = 0; i < 32; i++) CHECK_EQ(region[i / 4 * PAGE + i % 4], 100);
}

static __thread sigjmp_buf before_overflow;

HANDLER(leave_overflow) {
    siglongjmp(before_overflow, 1);
}

__attribute__((noinline)) static void use_stack(long bytes) {
    volatile char frame[PAGE / 2];
    frame[0] = 1;
    if (bytes > 0) use_stack(bytes - sizeof frame);
    CHECK_EQ(frame[0], 1);
}

static void overflow(long id UNUSED) {
    stack_t spare = {.ss_sp = map_anonymous(16 * PAGE, READ_WRITE), .ss_size = 16 * PAGE};
    CHECK_OK(sigaltstack(&spare, NULL));
    if (sigsetjmp(before_overflow, 1)) return;
    use_stack(1L << 30);
    CHECK(!"the stack ends");
}

MAIN_THREAD_CASE(stacks_are_deep_and_their_overflow_is_caught) {
    use_stack(6 << 20);
    on_signal(SIGSEGV, leave_overflow, SA_ONSTACK);
    team(3, overflow);
    overflow(0);
}

CASE(constants_and_low_addresses_are_protected) {
    static const char constant[] = "constant";
    CHECK_EQ(write_raises((char *)constant), SIGSEGV);
    CHECK_EQ(fault_code(), SEGV_ACCERR);
    CHECK_EQ(read_raises((char *)24), SIGSEGV);
    CHECK_EQ(fault_code(), SEGV_MAPERR);
}
