/* Move threads between the nodes of a dexrun job. For C and C++; there is nothing to link.
 *
 * Without dexrun the same binary runs as on one node, node 0.
 * A function that fails returns -1 and sets errno, and no thread has moved:
 *   EINVAL  no such node, or no such mode
 *   ESRCH   no such thread in this process
 *   EFAULT  the address is not mapped
 */
#ifndef DEX_H
#define DEX_H

#include <errno.h>
#include <stddef.h>
#include <sys/syscall.h>
#include <sys/types.h>

/* The node that the job was started on. It has the files, the terminal and the child processes. */
#define DEX_ORIGIN 0

/* Modes of dex_prefetch. */
#define DEX_READ 0
#define DEX_WRITE 1

/* Names that end with an underscore are not part of the interface. */
static __inline__ long dex_syscall_(long number, long a, long b, long c, long d, long e) {
    register long fourth __asm__("r10") = d;
    register long fifth __asm__("r8") = e;
    __asm__ __volatile__("syscall"
                         : "+a"(number)
                         : "D"(a), "S"(b), "d"(c), "r"(fourth), "r"(fifth)
                         : "rcx", "r11", "memory");
    return number;
}

/* Requests to dexrun are a prctl option, "DEX1", which plain Linux refuses. */
static __inline__ long dex_request_(long request, long a, long b, long c) {
    return dex_syscall_(SYS_prctl, 0x44455831, request, a, b, c);
}

static __inline__ int dex_result_(long result) {
    if (result >= 0) return (int)result;
    errno = (int)-result;
    return -1;
}

static __inline__ int dex_is_active_(void) {
    return dex_request_(0, 0, 0, 0) > 0;
}

static __inline__ long dex_check_mapped_(const void *address, size_t length) {
    const long page = 4096, ms_async = 1;
    long offset = (long)address & (page - 1);
    return dex_syscall_(SYS_msync, (long)address - offset, (long)length + offset, ms_async, 0, 0) < 0 ? -EFAULT : 0;
}

/* The number of nodes, at least 1. */
static __inline__ int dex_node_count(void) {
    long count = dex_request_(0, 0, 0, 0);
    return count > 0 ? (int)count : 1;
}

/* The node that the calling thread is on. */
static __inline__ int dex_current_node(void) {
    long node = dex_request_(1, 0, 0, 0);
    return node > 0 ? (int)node : DEX_ORIGIN;
}

/* Moves the calling thread to a node, where it stays until the program moves it again. Returns 0, on that node. */
static __inline__ int dex_migrate(int node) {
    if (dex_is_active_()) return dex_result_(dex_request_(2, node, 0, 0));
    return dex_result_(node == DEX_ORIGIN ? 0 : -EINVAL);
}

/* Moves the calling thread back to the origin. */
static __inline__ int dex_migrate_to_origin(void) {
    return dex_migrate(DEX_ORIGIN);
}

/* Moves the thread whose id, as gettid gives it, is `thread`. A thread that is blocked moves when its call ends. */
static __inline__ int dex_migrate_thread(pid_t thread, int node) {
    if (dex_is_active_()) return dex_result_(dex_request_(3, thread, node, 0));
    if (node != DEX_ORIGIN) return dex_result_(-EINVAL);
    return dex_result_(dex_syscall_(SYS_tgkill, dex_syscall_(SYS_getpid, 0, 0, 0, 0, 0), thread, 0, 0, 0) < 0 ? -ESRCH
                                                                                                              : 0);
}

/* A node that holds the page of `address`: the caller's own if that has a copy, or if the page is untouched. */
static __inline__ int dex_node_of(const void *address) {
    return dex_result_(dex_is_active_() ? dex_request_(4, (long)address, 0, 0) : dex_check_mapped_(address, 1));
}

/* Moves the calling thread to the node that holds `address`. */
static __inline__ int dex_migrate_to_data(const void *address) {
    int node = dex_node_of(address);
    return node < 0 ? -1 : dex_migrate(node);
}

/* Brings a range to the caller's node, to be read (DEX_READ) or written (DEX_WRITE), and returns when it is there. */
static __inline__ int dex_prefetch(const void *address, size_t length, int mode) {
    if (dex_is_active_()) return dex_result_(dex_request_(5, (long)address, (long)length, mode));
    if (mode != DEX_READ && mode != DEX_WRITE) return dex_result_(-EINVAL);
    return dex_result_(length ? dex_check_mapped_(address, length) : 0);
}

#endif
