/* A malloc that a program brings with it. Its blocks lie inside the library, and are never used again. */
#include <stdatomic.h>
#include <stddef.h>
#include <string.h>

static _Alignas(16) char arena[16 << 20];
static atomic_size_t used;

void *malloc(size_t size) {
    return arena + atomic_fetch_add(&used, size / 16 * 16 + 16);
}

void *calloc(size_t count, size_t size) {
    return arena + atomic_fetch_add(&used, count * size / 16 * 16 + 16);
}

void *realloc(void *block, size_t size) {
    return block ? memmove(malloc(size), block, size) : malloc(size);
}

void free(void *block __attribute__((unused))) {}
