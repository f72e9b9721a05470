/* What hand-written code may assume about the system call instruction and the segment bases. */
#include "../support/case.h"

#include <asm/prctl.h>

CASE(a_system_call_changes_only_three_registers_and_needs_no_stack) {
    long result = SYS_getpid, in_rdi = 1, in_rsi = 2, in_rdx = 3, in_vector = 4;
    bool carry;
    __asm__ volatile("movq %4, %%xmm7; mov %%rsp, %%r12; mov $0, %%esp; stc\n"
                     "syscall\n"
                     "mov %%r12, %%rsp; movq %%xmm7, %4"
                     : "+a"(result), "+D"(in_rdi), "+S"(in_rsi), "+d"(in_rdx), "+b"(in_vector), "=@ccc"(carry)
                     :
                     : "rcx", "r11", "r12", "xmm7", "memory");
    CHECK_EQ(result, getpid());
    CHECK(in_rdi == 1 && in_rsi == 2 && in_rdx == 3 && in_vector == 4 && carry);
}

CASE(the_upper_half_of_an_int_argument_is_ignored) {
    const long junk = 0x5aL << 32;
    CHECK_EQ(syscall(SYS_write, junk | STDOUT_FILENO, "text\n", 5), 5);
    CHECK_OK(syscall(SYS_tgkill, junk | getpid(), junk | gettid(), junk));
    CHECK_OK(syscall(SYS_poll, NULL, junk, junk));
}

/* The C library cannot be used while its thread pointer is replaced. */
static long raw_call(long number, long first, long second) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second) : "rcx", "r11", "memory");
    return number;
}

CASE(the_thread_pointer_can_be_replaced) {
    static long block[8] = {[1] = 77};
    long original = 0, reported = 0, loaded;
    CHECK_OK(raw_call(SYS_arch_prctl, ARCH_GET_FS, (long)&original));
    raw_call(SYS_arch_prctl, ARCH_SET_FS, (long)block);
    for (int i = 0; i < 100; i++) raw_call(SYS_getppid, 0, 0);
    __asm__ volatile("mov %%fs:8, %0" : "=r"(loaded));
    raw_call(SYS_arch_prctl, ARCH_GET_FS, (long)&reported);
    raw_call(SYS_arch_prctl, ARCH_SET_FS, original);
    CHECK_EQ(original, pthread_self());
    CHECK_EQ(reported, block);
    CHECK_EQ(loaded, 77);
}

static long through_gs(void) {
    long loaded;
    __asm__ volatile("mov %%gs:0, %0" : "=r"(loaded)::"memory");
    return loaded;
}

static long gs_base(void) {
    long base = -1;
    CHECK_OK(raw_call(SYS_arch_prctl, ARCH_GET_GS, (long)&base));
    return base;
}

static void check_inherited_gs(long expected) {
    CHECK_EQ(through_gs(), expected);
}
static void check_gs_in_child(void) {
    check_inherited_gs(77);
}

CASE(the_second_segment_base_is_the_programs) {
    static long block[] = {77};
    CHECK_EQ(gs_base(), 0);
    CHECK_OK(raw_call(SYS_arch_prctl, ARCH_SET_GS, (long)block));
    for (long k = 0; k < 4; k++) {
        int cpu = pin(pthread_self(), k);
        CHECK_EQ(sched_getcpu(), cpu);
        CHECK(now_ns() > 0 && time(NULL) > 0);
        CHECK_EQ(through_gs(), 77);
    }
    CHECK_EQ(gs_base(), block);
    join(start_thread(check_inherited_gs, 77));
    CHECK_EQ(status_of(start_child(check_gs_in_child)), 0);
}

/* As sandboxes for WebAssembly do: save GS, use it, and put it back, all without a call. */
static void borrow_gs(long id) {
    long own[] = {id + 40}, saved;
    start_interrupting(SIGUSR1);
    for (long round = 0; round < 200; round++) {
        __asm__ volatile("rdgsbase %0; wrgsbase %1" : "=&r"(saved) : "r"(own) : "memory");
        pin(pthread_self(), round);
        CHECK_EQ(through_gs(), id + 40);
        int64_t before = now_ns();
        __asm__ volatile("wrgsbase %0" ::"r"(saved) : "memory");
        for (int look = 0; look < 100; look++) CHECK(now_ns() >= before);
        CHECK_EQ(gs_base(), 0);
    }
    stop_interrupting();
}

CASE(the_second_segment_base_can_be_borrowed_amid_signals_and_moves) {
    count_signal(SIGUSR1, SA_RESTART);
    borrow_gs(1);
}

static void await_signal(long id UNUSED) {
    while (!signals_counted_here()) sched_yield();
}

CASE(a_thread_can_be_signalled_before_its_first_instruction) {
    count_signal(SIGUSR1, 0);
    for (int i = 0; i < 50; i++) {
        pthread_t thread = start_thread(await_signal, 0);
        CHECK_OK(pthread_kill(thread, SIGUSR1));
        join(thread);
    }
    CHECK_EQ(signals_counted(), 50);
}
