/* What the allocator needs of the kernel and of glibc. Like glibc's own malloc, it calls nothing that a program might
 * have wrapped in code that allocates. */
#pragma once

#include <pthread.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>

#define PAGE 4096UL
#define OWN_PAGE __attribute__((aligned(PAGE)))

/* glibc's own definitions, found by install.c. */
extern struct Glibc {
    int (*mutex_init)(pthread_mutex_t *, const pthread_mutexattr_t *);
    int (*mutex_trylock)(pthread_mutex_t *);
    int (*mutex_consistent)(pthread_mutex_t *);
    int (*mutex_unlock)(pthread_mutex_t *);
    int (*clock_gettime)(clockid_t, struct timespec *);
    int (*getcpu)(unsigned *, unsigned *);
    void *(*copy)(void *, const void *, size_t);
    void *(*fill)(void *, int, size_t);
    pthread_mutexattr_t robust;
} OWN_PAGE glibc;

/* Gives a negative error number on failure, and leaves `errno` alone. */
static inline long system_call(long number, long first, long second, long third, long fourth) {
    register long r10 __asm__("r10") = fourth, r8 __asm__("r8") = -1, r9 __asm__("r9") = 0;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(second), "d"(third), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}

static inline long ask_kernel(long number, long argument) {
    return system_call(number, argument, 0, 0, 0);
}

static inline char *map_anonymous(uintptr_t hint, size_t length, int protection, int flags) {
    long start = system_call(SYS_mmap, hint, length, protection, MAP_PRIVATE | MAP_ANONYMOUS | flags);
    return start < 0 ? NULL : (char *)start;
}

static inline char *map_zeros(size_t length) {
    return map_anonymous(0, length, PROT_READ | PROT_WRITE, 0);
}

static inline char *reserve(uintptr_t hint, size_t length, int flags) {
    return map_anonymous(hint, length, PROT_NONE, MAP_NORESERVE | flags);
}

static inline void unmap(void *start, size_t length) {
    if (length) system_call(SYS_munmap, (long)start, length, 0, 0);
}

/* Aborts, as glibc does when it notices that the program has misused a pointer. */
_Noreturn void report_misuse(const char *line);
