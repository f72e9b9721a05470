/* What a program learns about its machine. */
#include "../support/case.h"

#include <linux/membarrier.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/sysinfo.h>
#include <sys/utsname.h>

/* Lines that start with `prefix` and then one of `followers`. */
static int count_lines(const char *path, const char *prefix, const char *followers) {
    char line[8192];
    int count = 0;
    FILE *file = fopen(path, "r");
    CHECK(file);
    while (fgets(line, sizeof line, file))
        count += !strncmp(line, prefix, strlen(prefix)) && strchr(followers, line[strlen(prefix)]);
    fclose(file);
    return count;
}

CASE(every_source_agrees_on_the_cpus) {
    cpu_set_t allowed;
    int online = get_nprocs();
    CHECK_OK(sched_getaffinity(0, sizeof allowed, &allowed));
    CHECK(CPU_COUNT(&allowed) <= online && online <= get_nprocs_conf());
    CHECK(CPU_ISSET(sched_getcpu(), &allowed));
    CHECK_EQ(count_lines("/proc/cpuinfo", "processor", " \t"), online);
    CHECK_EQ(count_lines("/proc/stat", "cpu", "0123456789"), online);
}

CASE(the_machine_has_a_name_and_memory) {
    struct utsname name;
    struct sysinfo machine;
    CHECK_OK(uname(&name));
    CHECK_OK(sysinfo(&machine));
    CHECK(machine.totalram > 0);
    printf("%s %s %d %d\n", name.nodename, name.release, getuid(), getegid());
}

static void check_scheduling(long id UNUSED) {
    struct sched_param parameters;
    CHECK_EQ(sched_getscheduler(gettid()), SCHED_OTHER);
    CHECK_OK(sched_getparam(gettid(), &parameters));
    printf("nice %d\n", getpriority(PRIO_PROCESS, gettid()));
    CHECK_OK(setpriority(PRIO_PROCESS, gettid(), 19));
    CHECK_EQ(getpriority(PRIO_PROCESS, 0), 19);
}

CASE(scheduling_calls_take_thread_ids) {
    team(2, check_scheduling);
}

static uint64_t draws[4][PAGE];

static void draw(long id) {
    CHECK_EQ(getrandom(draws[id], sizeof draws[id], 0), sizeof draws[id]);
    meet();
    CHECK(draws[id][PAGE - 1] != draws[(id + 1) % 4][PAGE - 1]);
}

CASE(threads_draw_different_random_numbers) {
    team(4, draw);
}

enum { ROUNDS = 200 };
static volatile int flags[2][PAGE] OWN_PAGE, saw[2][PAGE] OWN_PAGE;

/* Only thread 0 pays for a fence; membarrier makes thread 1's compiler ordering enough. */
static void store_then_load(long id) {
    for (int round = 1; round < ROUNDS; round++) {
        meet();
        flags[id][0] = round;
        if (id == 0) CHECK_OK(syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0));
        saw[id][round] = flags[!id][0] == round;
    }
}

CASE(membarrier_fences_other_threads) {
    CHECK(syscall(SYS_membarrier, MEMBARRIER_CMD_QUERY, 0, 0) & MEMBARRIER_CMD_PRIVATE_EXPEDITED);
    CHECK_OK(syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0, 0));
    team(2, store_then_load);
    for (int round = 1; round < ROUNDS; round++) CHECK(saw[0][round] || saw[1][round]);
}
