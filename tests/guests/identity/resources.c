/* The sizes, limits and children of the process are the program's own. */
#include "../support/case.h"
#include <glob.h>
#include <sys/resource.h>

#define MIB (1L << 20)

static void fill(long id UNUSED) {
    memset(map_anonymous(2 * MIB, READ_WRITE), 1, 2 * MIB);
}

static long status_bytes(const char *label) {
    return atol(strstr(read_file("/proc/self/status", NULL), label) + strlen(label)) * 1024;
}

CASE(resident_sizes_count_every_threads_memory) {
    struct rusage usage;
    long before = status_bytes("VmRSS:"), size, resident;
    team(4, fill);
    CHECK(status_bytes("VmRSS:") > before + 7 * MIB && status_bytes("VmHWM:") > 7 * MIB);
    CHECK(!getrusage(RUSAGE_SELF, &usage) && usage.ru_maxrss * 1024 > 7 * MIB);
    CHECK_EQ(sscanf(read_file("/proc/self/statm", NULL), "%ld %ld", &size, &resident), 2);
    CHECK(resident * PAGE > 7 * MIB && size > resident && size * PAGE < 8192 * MIB);
}

static void check_childless(void) {
    glob_t lists;
    CHECK_OK(glob("/proc/self/task/*/children", 0, NULL, &lists));
    for (size_t i = 0; i < lists.gl_pathc; i++) CHECK(!*read_file(lists.gl_pathv[i], NULL));
    CHECK_FAILS(waitpid(-1, NULL, WNOHANG | __WALL), ECHILD);
}

STAGE(after_exec_as_a_subreaper) {
    check_childless();
}

CASE(a_program_has_no_children_but_its_own) {
    check_childless();
    CHECK_OK(syscall(SYS_prctl, 36 /* PR_SET_CHILD_SUBREAPER */, 1, 0, 0, 0));
    exec_stage("after_exec_as_a_subreaper");
}

static bool can_map(long bytes, int protection) {
    void *mapped = mmap(NULL, bytes, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    return mapped != MAP_FAILED && !munmap(mapped, bytes);
}

static void check_limits(void) {
    struct rlimit limit;
    CHECK(!getrlimit(RLIMIT_AS, &limit) && limit.rlim_cur == 16384 * MIB);
    CHECK(can_map(8192 * MIB, PROT_NONE) && !can_map(16384 * MIB, PROT_NONE));
    CHECK(can_map(1024 * MIB, READ_WRITE) && !can_map(4096 * MIB, READ_WRITE));
}

STAGE(after_exec_with_limits) {
    check_limits();
    CHECK(strstr(read_file("/proc/self/limits", NULL), "Max address space         17179869184 "));
    CHECK_EQ(status_of(start_child(check_limits)), 0);
    CHECK_OK(system("test $(ulimit -v) = 16777216 && test $(ulimit -d) = 4194304"));
}

CASE(limits_on_mappings_hold_through_exec_and_in_children) {
    CHECK_OK(setrlimit(RLIMIT_AS, &(struct rlimit){16384 * MIB, 16384 * MIB}));
    CHECK_OK(setrlimit(RLIMIT_DATA, &(struct rlimit){4096 * MIB, RLIM_INFINITY}));
    check_limits();
    CHECK_FAILS(mprotect(map_anonymous(4096 * MIB, PROT_NONE), 4096 * MIB, READ_WRITE), ENOMEM);
    exec_stage("after_exec_with_limits");
}

CASE_ENDING(a_limit_on_cpu_time_counts_every_thread, -SIGXCPU) {
    CHECK_OK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}));
    CHECK_OK(setrlimit(RLIMIT_CPU, &(struct rlimit){0, 60}));
    burn_ms(5000);
}

static long descend(long bytes) {
    volatile char frame[64 << 10];
    frame[0] = 1;
    return bytes > 0 ? descend(bytes - (long)sizeof frame) + frame[0] : 0;
}

STAGE(after_exec_with_a_large_stack) {
    CHECK(descend(64 * MIB) > 0);
}

CASE(a_stack_limit_that_was_raised_before_exec_holds) {
    struct rlimit limit;
    CHECK_OK(getrlimit(RLIMIT_STACK, &limit));
    if (limit.rlim_max < 128 * MIB) return;
    CHECK_OK(setrlimit(RLIMIT_STACK, &(struct rlimit){limit.rlim_max, limit.rlim_max}));
    exec_stage("after_exec_with_a_large_stack");
}
