/* Long relays of threads that spin for their turns. One host thread then runs the code of several, and each must keep
 * all that is its own. */
#include "../support/case.h"

#include <asm/prctl.h>
#include <sys/resource.h>
#include <ucontext.h>
#include <xmmintrin.h>

enum { RUNNERS = 5 };

static atomic_long turn OWN_PAGE;
static long laps;
static bool is_pinned;
static void (*at_turn)(long id, long lap);
static void (*volatile wait_for)(long wanted);

static void wait_with_pause(long wanted) {
    while (atomic_load(&turn) != wanted) __builtin_ia32_pause();
}

static void wait_by_yielding(long wanted) {
    while (atomic_load(&turn) != wanted) sched_yield();
}

/* The turn goes backwards in every other lap, so the thread that has waited longest is not the next. */
static void run_laps(long id) {
    if (is_pinned) pin(pthread_self(), 1);
    for (long lap = 0; lap < laps; lap++) {
        long mine = lap * RUNNERS + (lap % 2 ? RUNNERS - 1 - id : id);
        wait_for(mine);
        if (at_turn) at_turn(id, lap);
        atomic_store(&turn, mine + 1);
    }
}

static void run_relay(void (*wait)(long), void (*work)(long, long), long wanted_laps) {
    wait_for = wait, at_turn = work, laps = wanted_laps;
    atomic_store(&turn, 0);
    team(RUNNERS, run_laps);
    CHECK_EQ(atomic_load(&turn), laps * RUNNERS);
}

static __thread long own_lap;
static __thread pid_t own_id;

static void check_identity(long id, long lap) {
    unsigned rounding = id % 4 << 13;
    if (lap == 0) {
        own_id = gettid();
        _MM_SET_ROUNDING_MODE(rounding);
    }
    CHECK_EQ(own_lap++, lap);
    CHECK_EQ(_MM_GET_ROUNDING_MODE(), rounding);
    if (lap % 7 == id) CHECK_EQ(gettid(), own_id);
}

CASE(runners_keep_their_ids_variables_and_registers) {
    is_pinned = true;
    run_relay(wait_by_yielding, check_identity, 400);
}

static pthread_t runners[RUNNERS];

static void signal_the_next(long id, long lap) {
    runners[id] = pthread_self();
    if (lap % 8 == 2) CHECK_OK(pthread_kill(runners[(id + 1) % RUNNERS], SIGUSR1));
    if (lap % 8 == 5) __asm__ volatile("int3");
    if (lap % 8 == 6) CHECK_EQ(read_raises(NULL), SIGSEGV);
    /* Its neighbour's last signal may have to cross nodes. */
    for (int waited = 0; lap == laps - 1 && signals_counted_here() < laps / 4 && waited < 5000; waited++) sleep_ms(1);
    if (lap == laps - 1) CHECK(signals_counted_here() > laps / 8 && signals_counted_here() <= laps / 4);
}

CASE(signals_and_faults_reach_the_runner_that_they_are_for) {
    is_pinned = true;
    count_signal(SIGUSR1, 0);
    count_signal(SIGTRAP, 0);
    run_relay(wait_by_yielding, signal_the_next, 160);
}

/* A loop whose `pause` can become a jump. RDX is the only register that it does not need afterwards, and it keeps a
 * word in the red zone too. It returns the sum of all those, each of which it has set to `wanted`. */
long wait_in_full_registers(long wanted, atomic_long *word);
__asm__(".pushsection .text\n.p2align 8\n"
        "wait_in_full_registers:\n"
        ".irp r, rax, rcx, r8, r9, r10, r11\n mov %rdi, %\\r\n .endr\n"
        "  movq %rdi, %xmm9\n mov %rdi, -128(%rsp)\n"
        "  cmp (%rsi), %rdi\n je 2f\n"
        "1:pause\n mov (%rsi), %rdx\n cmp %rdx, %rdi\n jne 1b\n"
        "2:movq %xmm9, %rdx\n add -128(%rsp), %rax\n"
        ".irp r, rdx, rcx, r8, r9, r10, r11\n add %\\r, %rax\n .endr\n"
        "  ret\n"
        ".popsection");

static void wait_with_jump(long wanted) {
    CHECK_EQ(wait_in_full_registers(wanted, &turn), 8 * wanted);
}

STAGE(runners_whose_pause_jumps_keep_their_registers) {
    run_relay(wait_with_jump, check_identity, 2000);
}

static void set_gs_if_odd(long id, long lap) {
    static __thread long segment[64];
    if (id % 2 && lap == laps / 2) CHECK_OK(syscall(SYS_arch_prctl, ARCH_SET_GS, segment));
    for (int word = 0; word < 64; word++) CHECK_EQ(segment[word], 0);
}

STAGE(a_runner_may_have_a_segment_of_its_own) {
    run_relay(wait_with_jump, set_gs_if_odd, 2000);
}

static void check_interrupted_place(int signal UNUSED, siginfo_t *info UNUSED, void *context) {
    extern const char __executable_start[];
    const char *place = (const char *)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    /* Stubs lie below the program's code, and libraries above it. */
    CHECK(place >= __executable_start);
}

static void do_nothing(void) {}

static void disturb_the_next(long id, long lap) {
    runners[id] = pthread_self();
    if (lap % 4 == 2 && lap < laps - 2) CHECK_OK(pthread_kill(runners[(id + 1) % RUNNERS], SIGUSR1));
    if (lap % 200 == 199 && id == 0) {
        /* Either takes every patch away, while the others wait in the loop. */
        if (lap % 400 == 199)
            CHECK_EQ(status_of(start_child(do_nothing)), 0);
        else
            CHECK_OK(mprotect((void *)((uintptr_t)wait_in_full_registers & -PAGE), PAGE, PROT_READ | PROT_EXEC));
    }
}

STAGE(a_jump_may_go_while_runners_wait_in_it) {
    struct sigaction action = {.sa_sigaction = check_interrupted_place, .sa_flags = SA_SIGINFO};
    CHECK_OK(sigaction(SIGUSR1, &action, NULL));
    run_relay(wait_with_jump, disturb_the_next, 2000);
}

static int64_t cpu_times[RUNNERS];

static void work_if_first(long id, long lap) {
    /* A chain of multiplications takes about as long on every processor. */
    for (long step = 0, product = 1; id == 0 && step < 300000; step++) __asm__ volatile("imul %0, %0" : "+r"(product));
    if (lap == laps - 1) cpu_times[id] = clock_ns(CLOCK_THREAD_CPUTIME_ID);
}

STAGE(only_one_runner_works) {
    run_relay(wait_with_pause, work_if_first, 3000);
    for (int id = 1; id < RUNNERS; id++) CHECK(cpu_times[0] > 2 * cpu_times[id]);
}

static void print_context_switches(void (*wait)(long)) {
    struct rusage usage;
    run_relay(wait, NULL, 20000);
    CHECK_OK(getrusage(RUSAGE_SELF, &usage));
    printf("%ld\n", usage.ru_nvcsw + usage.ru_nivcsw);
}

STAGE(a_hundred_thousand_turns_with_pause) {
    print_context_switches(wait_with_pause);
}

STAGE(a_hundred_thousand_turns_by_yielding) {
    print_context_switches(wait_by_yielding);
}
