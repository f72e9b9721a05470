/* What a handler sees, and what it can change. */
#include "../support/case.h"

#include <fenv.h>
#include <ucontext.h>
#include <unwind.h>

#define SS_AUTODISARM (1U << 31)

static volatile int runs;

static greg_t *registers_of(void *context) {
    return ((ucontext_t *)context)->uc_mcontext.gregs;
}

HANDLER(check_masks) {
    CHECK_EQ(is_blocked(number), runs == 0);
    CHECK_EQ(is_blocked(SIGUSR2), runs == 0);
    CHECK(!sigismember(&((ucontext_t *)context)->uc_sigmask, number));
    runs++;
}

CASE(action_flags_and_mask_apply) {
    struct sigaction action = {.sa_sigaction = check_masks, .sa_flags = SA_SIGINFO}, now;
    sigaddset(&action.sa_mask, SIGUSR2);
    CHECK_OK(sigaction(SIGUSR1, &action, NULL));
    CHECK_OK(raise(SIGUSR1));
    CHECK(!is_blocked(SIGUSR1) && !is_blocked(SIGUSR2));
    on_signal(SIGUSR1, check_masks, SA_NODEFER | SA_RESETHAND);
    CHECK_OK(raise(SIGUSR1));
    CHECK_OK(sigaction(SIGUSR1, NULL, &now));
    CHECK_EQ(now.sa_handler, SIG_DFL);
    CHECK_EQ(runs, 2);
}

HANDLER(emulate_instruction) {
    greg_t *registers = registers_of(context);
    CHECK_EQ(info->si_addr, registers[REG_RIP]);
    registers[REG_RIP] += 2;
    registers[REG_RAX] = registers[REG_RBX] + 1;
    ((ucontext_t *)context)->uc_mcontext.fpregs->_xmm[3].element[0] = 99;
    sigaddset(&((ucontext_t *)context)->uc_sigmask, SIGUSR2);
}

CASE(edits_to_the_frame_take_effect) {
    long result;
    int vector;
    on_signal(SIGILL, emulate_instruction, 0);
    __asm__ volatile("pcmpeqd %%xmm3, %%xmm3; ud2; movd %%xmm3, %1" : "=a"(result), "=r"(vector) : "b"(41L) : "xmm3");
    CHECK_EQ(result, 42);
    CHECK_EQ(vector, 99);
    CHECK(is_blocked(SIGUSR2));
}

HANDLER(check_page_fault) {
    enum { PAGE_FAULT = 14, WAS_WRITE = 2 };
    CHECK_EQ(registers_of(context)[REG_TRAPNO], PAGE_FAULT);
    CHECK_EQ(registers_of(context)[REG_CR2], info->si_addr);
    CHECK_EQ(registers_of(context)[REG_ERR] & WAS_WRITE, runs ? WAS_WRITE : 0);
    CHECK_OK(mprotect(info->si_addr, PAGE, runs++ ? READ_WRITE : PROT_READ));
}

CASE(a_fault_frame_describes_the_access) {
    volatile char *page = map_anonymous(PAGE, PROT_NONE);
    on_signal(SIGSEGV, check_page_fault, 0);
    CHECK_EQ(*page, 0);
    *page = 1;
    CHECK_EQ(runs, 2);
}

HANDLER(skip_division) {
    CHECK_EQ(info->si_code, FPE_INTDIV);
    registers_of(context)[REG_RIP] += 2;
    runs++;
}

CASE(division_and_breakpoints_raise_their_signals) {
    on_signal(SIGFPE, skip_division, 0);
    count_signal(SIGTRAP, 0);
    __asm__ volatile("divl %%ecx; int3" : : "c"(0) : "eax", "edx", "memory");
    CHECK_EQ(runs + signals_counted_here(), 2);
}

HANDLER(disturb_processor_state) {
    enum { DIRECTION_FLAG = 0x400 };
    CHECK_EQ(__builtin_ia32_readeflags_u64() & DIRECTION_FLAG, 0);
    CHECK_EQ(fegetround(), FE_TONEAREST);
    CHECK_EQ((uintptr_t)__builtin_frame_address(0) % 16, 0);
    fesetround(FE_DOWNWARD);
    __asm__ volatile("pxor %%xmm5, %%xmm5" : : : "xmm5");
    runs++;
}

CASE(a_handler_starts_clean_and_spares_registers_and_the_red_zone) {
    long in_vector, in_red_zone;
    fesetround(FE_UPWARD);
    on_signal(SIGUSR1, disturb_processor_state, 0);
    start_interrupting(SIGUSR1);
    __asm__ volatile("movq %3, %%xmm5; mov %3, -128(%%rsp); std\n"
                     "1: cmpl $5, %2; jl 1b\n"
                     "cld; movq %%xmm5, %0; mov -128(%%rsp), %1"
                     : "=&r"(in_vector), "=&r"(in_red_zone)
                     : "m"(runs), "r"(1234L)
                     : "xmm5", "cc");
    stop_interrupting();
    CHECK_EQ(in_vector, 1234);
    CHECK_EQ(in_red_zone, 1234);
    CHECK_EQ(fegetround(), FE_UPWARD);
}

static stack_t spare;
static char *volatile outer_frame;

static void install_spare_stack(int flags) {
    spare = (stack_t){.ss_sp = map_anonymous(32 * PAGE, READ_WRITE), .ss_size = 32 * PAGE, .ss_flags = flags};
    CHECK_OK(sigaltstack(&spare, NULL));
}

static int stack_flags(void) {
    stack_t current;
    CHECK_OK(sigaltstack(NULL, &current));
    return current.ss_flags;
}

HANDLER(nest_on_spare_stack) {
    char *frame = __builtin_frame_address(0);
    CHECK((size_t)(frame - (char *)spare.ss_sp) < spare.ss_size);
    CHECK_EQ(stack_flags(), SS_ONSTACK);
    CHECK_FAILS(sigaltstack(&spare, NULL), EPERM);
    CHECK(!outer_frame || frame < outer_frame);
    outer_frame = frame;
    if (++runs < 3) CHECK_OK(raise(number));
}

static void check_no_spare_stack(long id UNUSED) {
    CHECK_EQ(stack_flags(), SS_DISABLE);
}

CASE(handlers_nest_on_the_alternate_stack) {
    check_no_spare_stack(0);
    CHECK_FAILS(sigaltstack(&(stack_t){.ss_sp = &spare, .ss_size = 100}, NULL), ENOMEM);
    install_spare_stack(0);
    on_signal(SIGUSR1, nest_on_spare_stack, SA_ONSTACK | SA_NODEFER);
    CHECK_OK(raise(SIGUSR1));
    CHECK_EQ(runs, 3);
    CHECK_EQ(stack_flags(), 0);
    team(1, check_no_spare_stack);
}

HANDLER(check_disarmed) {
    CHECK_EQ(stack_flags(), SS_DISABLE);
    CHECK_EQ(((ucontext_t *)context)->uc_stack.ss_sp, spare.ss_sp);
    runs++;
}

CASE(a_self_disarming_stack_comes_back) {
    install_spare_stack(SS_AUTODISARM);
    on_signal(SIGUSR1, check_disarmed, SA_ONSTACK);
    CHECK_OK(raise(SIGUSR1));
    CHECK_EQ(runs, 1);
    CHECK_EQ(stack_flags(), (int)SS_AUTODISARM);
}

static void *wanted_caller;

static _Unwind_Reason_Code look_for_caller(struct _Unwind_Context *frame, void *found) {
    *(bool *)found |= _Unwind_GetIP(frame) == (uintptr_t)wanted_caller;
    return _URC_NO_REASON;
}

HANDLER(unwind) {
    bool found = false;
    _Unwind_Backtrace(look_for_caller, &found);
    runs += found;
}

__attribute__((noipa)) static void wait_for_unwinder(bool in_a_call) {
    wanted_caller = __builtin_return_address(0);
    start_interrupting(SIGUSR1);
    for (runs = 0; !runs;)
        if (in_a_call) pause();
    stop_interrupting();
}

CASE(an_unwinder_walks_through_the_frame) {
    on_signal(SIGUSR1, unwind, 0);
    wait_for_unwinder(false);
    wait_for_unwinder(true);
    CHECK(runs);
}

static ucontext_t scheduler, coroutine;

HANDLER(preempt) {
    CHECK_OK(swapcontext(&coroutine, &scheduler));
}

static void raise_three_times(void) {
    for (int i = 0; i < 3; i++) CHECK_OK(raise(SIGUSR1));
    runs = 1;
}

CASE(a_handler_switches_to_another_context_and_back) {
    static int switches;
    on_signal(SIGUSR1, preempt, 0);
    CHECK_OK(getcontext(&coroutine));
    coroutine.uc_stack = (stack_t){.ss_sp = map_anonymous(32 * PAGE, READ_WRITE), .ss_size = 32 * PAGE};
    coroutine.uc_link = &scheduler;
    makecontext(&coroutine, raise_three_times, 0);
    for (; !runs; switches++) CHECK_OK(swapcontext(&scheduler, &coroutine));
    CHECK_EQ(switches, 4);
}
