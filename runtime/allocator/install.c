/* Taking the place of glibc's malloc, before any other code of the program has run.
 *
 * The library exports nothing. It writes a jump at the start of each of glibc's functions instead, so that every name
 * resolves as it does natively: a program's own malloc and its wrappers stay in front, and `__libc_malloc` and
 * `RTLD_DEEPBIND` lead to the same heap as all other ways. If anything is not as expected, glibc's stays. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>
#include <unistd.h>

#include "../../api/include/dex.h"
#include "heap.h"
#include "interface.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define JUMP 0xe9
#define JUMP_BYTES 5

/* New in glibc 2.34, which also dropped the hooks of malloc and moved the other functions into libc. */
#pragma weak _Fork
#pragma weak dlsym
#pragma weak dladdr1

/* Where two names are one function, the later row wins. */
static const struct {
    const char *name;
    void *replacement;
} replaced[] = {
    {"malloc", dex_malloc},
    {"calloc", dex_calloc},
    {"realloc", dex_realloc},
    {"free", dex_free},
    {"aligned_alloc", dex_aligned_alloc},
    {"memalign", dex_memalign},
    {"posix_memalign", dex_posix_memalign},
    {"valloc", dex_valloc},
    {"pvalloc", dex_pvalloc},
    {"malloc_usable_size", dex_malloc_usable_size},
    {"malloc_trim", dex_malloc_trim},
    {"mallinfo", dex_mallinfo},
    {"mallinfo2", dex_mallinfo2},
    {"malloc_stats", dex_malloc_stats},
    {"malloc_info", dex_malloc_info},
};

static const struct link_map *find_libc(void) {
    Dl_info info;
    void *map = NULL;
    return _Fork && dladdr1(dlsym(RTLD_NEXT, "gnu_get_libc_version"), &info, &map, RTLD_DL_LINKMAP) ? map : NULL;
}

/* Clears `are_all_found` if another library defines the function first. */
static void *find(const char *name, const struct link_map *libc, bool *are_all_found) {
    void *function = dlsym(RTLD_NEXT, name);
    *are_all_found &= (uintptr_t)function > libc->l_addr && function < (void *)libc->l_ld;
    return function;
}

static bool find_helpers(const struct link_map *libc) {
    bool are_all_found = true;
    glibc.mutex_init = find("pthread_mutex_init", libc, &are_all_found);
    glibc.mutex_trylock = find("pthread_mutex_trylock", libc, &are_all_found);
    glibc.mutex_consistent = find("pthread_mutex_consistent", libc, &are_all_found);
    glibc.mutex_unlock = find("pthread_mutex_unlock", libc, &are_all_found);
    glibc.clock_gettime = find("clock_gettime", libc, &are_all_found);
    glibc.getcpu = find("getcpu", libc, &are_all_found);
    glibc.copy = find("memcpy", libc, &are_all_found);
    glibc.fill = find("memset", libc, &are_all_found);
    int (*set_robust)(pthread_mutexattr_t *, int) = find("pthread_mutexattr_setrobust", libc, &are_all_found);
    struct mallinfo2 (*usage)(void) = find("mallinfo2", libc, &are_all_found);
    /* A block that glibc had given out could not be freed. */
    return are_all_found && usage().arena + usage().hblks == 0 && set_robust(&glibc.robust, PTHREAD_MUTEX_ROBUST) == 0;
}

/* Enough for a block for each worker, if the program starts about one for each CPU. */
static uint8_t choose_apart_blocks(void) {
    uint64_t allowed[128];
    long bytes = system_call(SYS_sched_getaffinity, 0, sizeof allowed, (long)allowed, 0), blocks = 4;
    for (long word = 0; word < bytes / 8; word++) blocks += 2 * __builtin_popcountl(allowed[word]);
    return dex_node_count() == 1 ? 0 : blocks < UINT8_MAX ? blocks : UINT8_MAX;
}

__attribute__((constructor)) static void install(void) {
    const struct link_map *libc = find_libc();
    bool is_possible = libc && find_helpers(libc);
    uint8_t *entries[COUNT(replaced)];
    uintptr_t start = UINTPTR_MAX, end = 0;
    for (size_t index = 0; index < COUNT(replaced) && is_possible; index++) {
        uintptr_t entry = (uintptr_t)(entries[index] = find(replaced[index].name, libc, &is_possible));
        long distance = (uintptr_t)replaced[index].replacement - entry - JUMP_BYTES;
        is_possible &= distance == (int32_t)distance;
        if (entry < start) start = entry & -PAGE;
        if (entry + JUMP_BYTES > end) end = entry + JUMP_BYTES;
    }
    if (!is_possible || system_call(SYS_mprotect, start, end - start, PROT_READ | PROT_WRITE, 0) != 0) return;
    for (size_t index = 0; index < COUNT(replaced); index++) {
        int32_t distance = (uintptr_t)replaced[index].replacement - (uintptr_t)entries[index] - JUMP_BYTES;
        *entries[index] = JUMP;
        __builtin_memcpy(entries[index] + 1, &distance, sizeof distance);
    }
    system_call(SYS_mprotect, start, end - start, PROT_READ | PROT_EXEC, 0);
    apart.blocks_per_site = choose_apart_blocks();
    apart.fast_from = are_blocks_traced() ? NEVER_FAST : apart.blocks_per_site;
}
