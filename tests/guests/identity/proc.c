/* What a program learns about itself. */
#include "../support/case.h"

#include <dirent.h>
#include <elf.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

static long status_field(const char *path, const char *name) {
    const char *found = strstr(read_file(path, NULL), name);
    CHECK(found);
    return atol(found + strlen(name));
}

CASE(exe_names_the_program) {
    char by_pid[64], target[PATH_MAX] = "";
    struct stat opened, program;
    snprintf(by_pid, sizeof by_pid, "/proc/%d/exe", getpid());
    CHECK(readlink("/proc/self/exe", target, sizeof target - 1) > 0);
    CHECK_OK(strcmp(target, realpath(program_path, NULL)));
    CHECK_OK(strcmp(target, realpath(by_pid, NULL)));
    CHECK_OK(fstat(open("/proc/self/exe", O_RDONLY), &opened));
    CHECK_OK(stat(program_path, &program));
    CHECK_EQ(opened.st_ino, program.st_ino);
}

CASE(cmdline_and_comm_are_the_programs) {
    size_t length;
    const char *arguments = read_file("/proc/self/cmdline", &length);
    CHECK_OK(strcmp(arguments, program_path));
    const char *second = arguments + strlen(arguments) + 1;
    CHECK_EQ(second + strlen(second) + 1 - arguments, length);
    printf("%s %s", second, read_file("/proc/self/comm", NULL));
}

CASE(the_environment_has_nothing_added) {
    for (char **entry = environ; *entry; entry++) printf("%.*s\n", (int)strcspn(*entry, "="), *entry);
    CHECK(*environ);
}

extern const Elf64_Ehdr __ehdr_start;
extern void _start(void);

CASE(the_auxiliary_vector_describes_the_program) {
    CHECK_EQ(getauxval(AT_PAGESZ), PAGE);
    CHECK_EQ(getauxval(AT_ENTRY), _start);
    CHECK_EQ(getauxval(AT_PHDR), (uintptr_t)&__ehdr_start + __ehdr_start.e_phoff);
    CHECK_EQ(getauxval(AT_UID), getuid());
    CHECK_OK(strcmp((char *)getauxval(AT_EXECFN), program_path));
    CHECK_OK(strcmp((char *)getauxval(AT_PLATFORM), "x86_64"));
    CHECK(getauxval(AT_RANDOM));
    const Elf64_auxv_t *entry = (Elf64_auxv_t *)read_file("/proc/self/auxv", NULL);
    while (entry->a_type && entry->a_type != AT_ENTRY) entry++;
    CHECK_EQ(entry->a_un.a_val, _start);
}

/* The one line of /proc/self/maps that covers an address, from its permissions on. */
static const char *mapping_of(const void *address) {
    const char *found = NULL;
    char *rest = read_file("/proc/self/maps", NULL);
    for (char *line; (line = strsep(&rest, "\n")) && *line;) {
        uintptr_t begin = strtoul(line, &line, 16), end = strtoul(line + 1, &line, 16);
        if ((uintptr_t)address < begin || (uintptr_t)address >= end) continue;
        CHECK(!found);
        found = line + 1;
    }
    CHECK(found);
    return found;
}

static void check_own_stack(long id UNUSED) {
    pthread_attr_t attributes;
    void *base;
    size_t size;
    CHECK_OK(pthread_getattr_np(pthread_self(), &attributes));
    CHECK_OK(pthread_attr_getstack(&attributes, &base, &size));
    CHECK((uintptr_t)&size - (uintptr_t)base < size);
    CHECK_OK(strncmp(mapping_of(&size), "rw-p", 4));
}

MAIN_THREAD_CASE(maps_shows_code_stacks_and_protections) {
    char *pages = map_anonymous(3 * PAGE, READ_WRITE);
    CHECK_OK(mprotect(pages + PAGE, PAGE, PROT_NONE));
    CHECK_OK(strncmp(mapping_of(pages + PAGE), "---p", 4));
    CHECK_OK(strncmp(mapping_of(mapping_of), "r-xp", 4));
    CHECK(strstr(mapping_of(mapping_of), strrchr(program_path, '/')));
    CHECK(strstr(mapping_of(&pages), "[stack]"));
    check_own_stack(0);
    team(4, check_own_stack);
}

static void find_self_among_tasks(long id) {
    char path[64];
    struct dirent **tasks;
    meet();
    CHECK_EQ(scandir("/proc/self/task", &tasks, NULL, NULL), 2 + 5);
    CHECK_EQ(status_field("/proc/self/status", "\nThreads:"), 5);
    CHECK_EQ(status_field("/proc/self/status", "\nPid:"), getpid());
    snprintf(path, sizeof path, "/proc/self/task/%d/status", gettid());
    CHECK_EQ(status_field(id ? path : "/proc/thread-self/status", "\nPid:"), gettid());
    meet();
}

CASE(task_and_status_count_the_programs_threads) {
    team(3, find_self_among_tasks);
}

static pthread_t members[2];

static void name_each_other(long id) {
    const char *names[] = {"left", "right"};
    char name[16];
    CHECK_OK(prctl(PR_GET_NAME, name));
    CHECK_OK(strcmp(name, "inherited"));
    members[id] = pthread_self();
    meet();
    CHECK_OK(pthread_setname_np(members[id], names[id]));
    meet();
    CHECK_OK(pthread_getname_np(members[!id], name, sizeof name));
    CHECK_OK(strcmp(name, names[!id]));
    meet();
    CHECK_OK(pthread_setname_np(members[!id], "renamed"));
    meet();
    CHECK_OK(pthread_getname_np(members[id], name, sizeof name));
    CHECK_OK(strcmp(name, "renamed"));
}

CASE(threads_have_names) {
    CHECK_OK(prctl(PR_SET_NAME, "inherited"));
    team(2, name_each_other);
}

static void check_file_size_limit(long id UNUSED) {
    struct rlimit limit;
    CHECK_OK(getrlimit(RLIMIT_FSIZE, &limit));
    CHECK_EQ(limit.rlim_cur, 5000);
    CHECK_FAILS(pwrite(scratch_file(0), "x", 1, 5000), EFBIG);
    CHECK_EQ(signals_counted_here(), 1);
}

CASE(limits_are_inherited_and_hold_for_every_thread) {
    const int resources[] = {RLIMIT_NOFILE, RLIMIT_STACK, RLIMIT_AS, RLIMIT_MEMLOCK};
    for (int i = 0; i < 4; i++) {
        struct rlimit limit;
        CHECK_OK(getrlimit(resources[i], &limit));
        printf("%lu %lu\n", limit.rlim_cur, limit.rlim_max);
    }
    count_signal(SIGXFSZ, 0);
    CHECK_OK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){5000, 5000}));
    team(4, check_file_size_limit);
}

static void check_undumpable(long id UNUSED) {
    CHECK_EQ(prctl(PR_GET_DUMPABLE), 0);
    CHECK_EQ(write(scratch_file(0), program_path, 1), 1);
}

CASE(an_undumpable_program_keeps_working) {
    CHECK_OK(prctl(PR_SET_DUMPABLE, 0));
    team(4, check_undumpable);
}
