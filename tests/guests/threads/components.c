/* Asking the kernel about the processor's registers, as libraries that use AMX do. */
#include "../support/case.h"

enum { GET_SUPPORTED = 0x1021, GET_PERMITTED, REQUEST, TILE_DATA = 18 };

static void use_a_tile(long id) {
    unsigned char configuration[64] = {[0] = 1, [16] = 8, [48] = 1};
    long in = id + 1, out = 0;
    __asm__ volatile("ldtilecfg %0; tileloadd (%1,%2), %%tmm0" : : "m"(configuration), "r"(&in), "r"(8L) : "memory");
    for (int call = 0; call < 1000; call++) sched_yield();
    pin(pthread_self(), id + 1);
    __asm__ volatile("tilestored %%tmm0, (%0,%1); tilerelease" : : "r"(&out), "r"(8L) : "memory");
    CHECK_EQ(out, in);
}

CASE(tiles_are_permitted_where_they_are_supported) {
    unsigned long supported, permitted;
    /* Linux has these calls from 5.16 on. */
    if (syscall(SYS_arch_prctl, GET_SUPPORTED, &supported) < 0) return puts(strerror(errno)), (void)0;
    bool has_tiles = supported >> TILE_DATA & 1;
    CHECK_EQ(syscall(SYS_arch_prctl, REQUEST, TILE_DATA), has_tiles ? 0 : -1);
    CHECK_OK(syscall(SYS_arch_prctl, GET_PERMITTED, &permitted));
    printf("%lx %lx\n", supported, permitted);
    if (has_tiles) team(4, use_a_tile);
}
