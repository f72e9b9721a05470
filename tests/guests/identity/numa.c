/* Every way of asking about CPUs and NUMA nodes agrees, and memory policies place pages. */
#include "../support/case.h"
#include <dirent.h>
#include <glob.h>
#include <linux/mempolicy.h>
#include <sys/stat.h>

#define CPUS "/sys/devices/system/cpu"
#define NODES "/sys/devices/system/node"
enum { MASK_BITS = 1024, PAGES = 8 };

static long matches(const char *pattern) {
    glob_t found;
    return glob(pattern, 0, NULL, &found) ? 0 : (long)found.gl_pathc;
}

CASE(each_cpu_is_on_the_node_that_getcpu_says) {
    for (long k = 0; k < 8; k++) {
        unsigned cpu, node, by_call[2];
        char path[PATH_MAX], resolved[PATH_MAX], expected[PATH_MAX];
        pin(pthread_self(), k);
        CHECK_OK(getcpu(&cpu, &node));
        CHECK_OK(syscall(SYS_getcpu, by_call, by_call + 1, NULL));
        CHECK(by_call[0] == cpu && by_call[1] == node);
        sprintf(path, NODES "/node*/cpu%u", cpu);
        CHECK_EQ(matches(path), 1);
        sprintf(path, NODES "/node%u/cpu%u/node%u/../../cpu/cpu%u/topology/core_id", node, cpu, node, cpu);
        sprintf(expected, CPUS "/cpu%u/topology/core_id", cpu);
        CHECK(realpath(path, resolved) && !strcmp(resolved, expected));
        CHECK(*read_file(path, NULL));
    }
}

static long count_cpus_in(DIR *listing) {
    long count = 0;
    for (struct dirent *entry; (entry = readdir(listing));) {
        struct stat status;
        int cpu;
        if (sscanf(entry->d_name, "cpu%d", &cpu) != 1) continue;
        int folder = openat(dirfd(listing), entry->d_name, O_RDONLY | O_DIRECTORY), copy = dup(folder);
        CHECK(entry->d_type == DT_DIR && !fstatat(copy, "topology", &status, 0) && S_ISDIR(status.st_mode));
        CHECK_OK(faccessat(copy, "topology/thread_siblings", R_OK, 0));
        CHECK_OK(close(folder) | close(copy));
        count++;
    }
    return count;
}

CASE(listings_of_cpus_agree) {
    char path[PATH_MAX];
    long cpus = matches(CPUS "/cpu[0-9]*");
    DIR *listing = opendir(CPUS);
    CHECK_EQ(count_cpus_in(listing), cpus);
    rewinddir(listing);
    CHECK_EQ(count_cpus_in(listing), cpus);
    CHECK_EQ(matches(NODES "/node*/cpu[0-9]*"), cpus);
    CHECK_EQ(matches("/sys/bus/cpu/devices/*"), cpus);
    CHECK_EQ(sysconf(_SC_NPROCESSORS_ONLN), cpus);
    sprintf(path, CPUS "/cpu%ld", cpus);
    CHECK_FAILS(access(path, F_OK), ENOENT);
}

static long set_policy(int mode, unsigned long nodes) {
    return syscall(SYS_set_mempolicy, mode, &nodes, 65);
}

static unsigned long policy_of(void *address, int flags, int expected_mode) {
    unsigned long nodes[MASK_BITS / 64];
    int mode = -1;
    CHECK_OK(syscall(SYS_get_mempolicy, &mode, nodes, MASK_BITS, address, flags));
    CHECK_EQ(mode, expected_mode);
    return nodes[0];
}

static int last_node(void) {
    return 63 - __builtin_clzl(policy_of(NULL, MPOL_F_MEMS_ALLOWED, 0));
}

static int node_of(void *address) {
    int node = -1;
    CHECK_OK(syscall(SYS_move_pages, 0, 1, &address, NULL, &node, 0));
    return node;
}

static void check_bound(long node) {
    char *page = memset(map_anonymous(PAGE, READ_WRITE), 1, PAGE);
    CHECK_EQ(policy_of(NULL, 0, MPOL_BIND), 1UL << node);
    CHECK_EQ(node_of(page), node);
}

STAGE(after_exec_with_a_policy) {
    check_bound(last_node());
}

CASE(a_threads_policy_places_its_pages_and_is_inherited) {
    CHECK_FAILS(set_policy(MPOL_BIND, 0), EINVAL);
    CHECK_FAILS(set_policy(MPOL_DEFAULT, 1), EINVAL);
    CHECK_OK(set_policy(MPOL_BIND, 1UL << last_node()));
    check_bound(last_node());
    join(start_thread(check_bound, last_node()));
    exec_stage("after_exec_with_a_policy");
}

CASE(a_ranges_policy_places_its_pages) {
    char *memory = map_anonymous(PAGES * PAGE, READ_WRITE);
    unsigned long all = policy_of(NULL, MPOL_F_MEMS_ALLOWED, 0), last = 1UL << last_node(), seen = 0;
    CHECK_OK(syscall(SYS_mbind, memory, PAGES * PAGE, MPOL_INTERLEAVE, &all, 65, 0));
    memset(memory, 1, PAGES * PAGE);
    for (long page = 0; page < PAGES; page++) seen |= 1UL << node_of(memory + page * PAGE);
    CHECK(seen == all || __builtin_popcountl(seen) == PAGES);
    CHECK_OK(syscall(SYS_mbind, memory, PAGE, MPOL_BIND, &last, 65, MPOL_MF_MOVE));
    CHECK_EQ(node_of(memory), last_node());
    CHECK_EQ(policy_of(memory, MPOL_F_ADDR, MPOL_BIND), last);
    CHECK_EQ(policy_of(memory + PAGE, MPOL_F_ADDR, MPOL_INTERLEAVE), all);
    CHECK_EQ(memory[0], 1);
}

CASE(a_page_that_is_moved_against_its_policy_splits_no_mapping) {
    char *pages = memset(map_anonymous(4 * PAGE, READ_WRITE), 1, 4 * PAGE), *second = pages + PAGE;
    int node = last_node(), status;
    CHECK_OK(syscall(SYS_mbind, pages, 4 * PAGE, MPOL_PREFERRED, &(unsigned long){1}, 65, 0));
    CHECK_OK(syscall(SYS_move_pages, 0, 1, &second, &node, &status, MPOL_MF_MOVE));
    CHECK(mremap(pages, 4 * PAGE, 64 * PAGE, MREMAP_MAYMOVE) != MAP_FAILED);
}

CASE(pages_move_where_they_are_told) {
    char *page = memset(map_anonymous(PAGE, READ_WRITE), 1, PAGE);
    int status = -1;
    for (int node = last_node(); node >= 0; node--) {
        CHECK_OK(syscall(SYS_move_pages, 0, 1, &page, &node, &status, MPOL_MF_MOVE));
        CHECK(status == node && node_of(page) == node);
    }
    CHECK_FAILS(syscall(SYS_move_pages, 0, 1, &page, &(int){999}, &status, MPOL_MF_MOVE), ENODEV);
    CHECK_EQ(page[PAGE - 1], 1);
    CHECK_OK(munmap(page, PAGE));
    CHECK_EQ(node_of(page), -EFAULT);
}
