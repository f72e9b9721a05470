/* System calls that are made so often that dexrun patches their code, of which the program must notice nothing. */
#include "../support/case.h"

#include <sys/time.h>
#include <ucontext.h>

enum { HOT = 3000 };
extern const char __executable_start[], etext[];

/* The copied instructions read memory, by a register and by their own address. */
static long OWN_PAGE call_number = SYS_getpid;

__attribute__((noinline, aligned(256))) static long call_through(const long *number) {
    long result;
    __asm__ volatile(".rept 100; nop; .endr; mov call_number(%%rip), %%rax; mov (%1), %%rax; syscall"
                     : "=&a"(result)
                     : "D"(number), "m"(call_number)
                     : "rcx", "r11", "memory");
    return result;
}

static void call_often(long id UNUSED) {
    for (int i = 0; i < HOT; i++) CHECK_EQ(call_through(&call_number), getpid());
}

CASE(registers_flags_and_the_red_zone_survive_hot_calls) {
    for (long i = 0; i < HOT; i++) {
        long number = SYS_sched_yield, kept = i, carry, vector, below;
        unsigned mode = 0x7f80, mode_after, usual = 0x1f80;
        __asm__ volatile("sub $256, %%rsp; mov %[kept], -8(%%rsp); movq %[kept], %%xmm9; mov %[mode], -16(%%rsp);"
                         "ldmxcsr -16(%%rsp); bt $0, %[kept]; std; .rept 100; nop; .endr; mov $24, %%eax; syscall;"
                         "mov -8(%%rsp), %[below]; pushfq; pop %[carry]; cld; movq %%xmm9, %[vector];"
                         "stmxcsr -16(%%rsp); mov -16(%%rsp), %[after]; add $256, %%rsp"
                         : "+a"(number), [carry] "=&r"(carry), [vector] "=&r"(vector), [below] "=&r"(below),
                           [after] "=&r"(mode_after), [kept] "+r"(kept)
                         : [mode] "r"(mode)
                         : "rcx", "r11", "xmm9", "memory", "cc");
        __asm__ volatile("ldmxcsr %0" : : "m"(usual));
        CHECK(number == 0 && kept == i && vector == i && below == i && mode_after == mode);
        CHECK_EQ(carry & 0x401, 0x400 | (i & 1));
    }
}

static atomic_int handled;

HANDLER(check_place) {
    const char *at = (const char *)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    CHECK(at >= __executable_start && at < etext);
    /* On a slow machine the next signal would always be due already. */
    if (++handled == 100) setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
}

/* The C library's code may lie elsewhere, so no signal must come while that runs. */
static void change_mask(long how, const sigset_t *set) {
    register long size __asm__("r10") = 8;
    long result = SYS_rt_sigprocmask;
    __asm__ volatile("syscall" : "+a"(result) : "D"(how), "S"(set), "d"(0), "r"(size) : "rcx", "r11", "memory");
}

static void call_amid_signals(long pid) {
    sigset_t alarm;
    sigemptyset(&alarm);
    sigaddset(&alarm, SIGALRM);
    handled = 0;
    CHECK_OK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 500}, {0, 500}}, NULL));
    change_mask(SIG_UNBLOCK, &alarm);
    while (handled < 100)
        if (call_through(&call_number) != pid) abort();
    change_mask(SIG_BLOCK, &alarm);
}

MAIN_THREAD_CASE(signals_find_a_thread_in_its_own_code) {
    on_signal(SIGALRM, check_place, 0);
    block_signal(SIGALRM);
    call_amid_signals(getpid());
    join(start_thread(call_amid_signals, getpid()));
}

HANDLER(lend_the_number) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    CHECK((unsigned long)(registers[REG_RIP] - (greg_t)call_through) < 256);
    registers[REG_RDI] = (greg_t)&call_number;
    handled++;
}

CASE(a_fault_just_before_a_hot_call_is_at_its_own_instruction) {
    on_signal(SIGSEGV, lend_the_number, 0);
    call_often(0);
    CHECK_EQ(call_through(NULL), getpid());
    CHECK_EQ(handled, 1);
}

static unsigned long checksum(void) {
    unsigned long sum = 0;
    for (const volatile char *byte = (const char *)call_through; byte < (const char *)call_through + 200; byte++)
        sum = sum * 31 + *byte;
    return sum;
}

static unsigned long first_sum;

static void check_sum(void) {
    CHECK_EQ(checksum(), first_sum);
}

static void call_or_look(long id) {
    for (int round = 0; round < 4; round++) {
        call_often(id);
        if (id == 0) check_sum();
        if (id == 1) CHECK_OK(status_of(start_child(check_sum)));
    }
}

CASE(code_with_hot_calls_reads_unchanged_also_in_a_child) {
    first_sum = checksum();
    team(3, call_or_look);
}

CASE(code_with_hot_calls_can_be_rewritten) {
    call_often(0);
    char *code = (char *)call_through;
    CHECK_OK(mprotect((void *)((uintptr_t)code & -PAGE), PAGE, READ_WRITE | PROT_EXEC));
    /* xor eax, eax, in place of the call */
    memcpy(memmem(code, 200, "\x0f\x05", 2), "\x31\xc0", 2);
    CHECK_EQ(call_through(&call_number), 0);
}

CASE(hot_calls_go_on_when_memory_is_mapped_just_below_the_code) {
    call_often(0);
    uintptr_t below = ((uintptr_t)__executable_start - (3 << 20)) & -PAGE;
    char *mapped = mmap((void *)below, 2 << 20, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
    for (long at = 0; mapped != MAP_FAILED && at < 2 << 20; at += PAGE) CHECK_EQ(mapped[at]++, 0);
    call_often(0);
    for (long at = 0; mapped != MAP_FAILED && at < 2 << 20; at += PAGE) CHECK_EQ(mapped[at], 1);
}

CASE(hot_calls_go_on_with_the_programs_own_gs) {
    static long OWN_PAGE segment[64];
    call_often(0);
    CHECK_OK(syscall(SYS_arch_prctl, 0x1001, segment));
    call_often(0);
    for (int i = 0; i < 64; i++) CHECK_EQ(segment[i], 0);
}

static long steps;

HANDLER(count_step) {
    steps++;
}

static long count_steps(void) {
    steps = 0;
    __asm__ volatile("sub $128, %%rsp; pushfq; orq $0x100, (%%rsp); popfq; add $128, %%rsp" ::: "memory", "cc");
    call_through(&call_number);
    __asm__ volatile("sub $128, %%rsp; pushfq; andq $~0x100, (%%rsp); popfq; add $128, %%rsp" ::: "memory", "cc");
    return steps;
}

CASE(a_program_that_steps_itself_sees_no_more_steps_once_a_call_is_hot) {
    on_signal(SIGTRAP, count_step, 0);
    long (*volatile count)(void) = count_steps, cold = count();
    call_often(0);
    CHECK_EQ(count(), cold);
}
