/* What takes the place of glibc's functions of the same names. */
#pragma once

#include <malloc.h>
#include <stdio.h>

/* interface.c */
void *dex_malloc(size_t size);
void *dex_calloc(size_t count, size_t size);
void *dex_realloc(void *block, size_t size);
void dex_free(void *block);
void *dex_memalign(size_t alignment, size_t size);
void *dex_aligned_alloc(size_t alignment, size_t size);
int dex_posix_memalign(void **block, size_t alignment, size_t size);
void *dex_valloc(size_t size);
void *dex_pvalloc(size_t size);
size_t dex_malloc_usable_size(void *block);
int dex_malloc_trim(size_t pad);

/* statistics.c */
struct mallinfo2 dex_mallinfo2(void);
struct mallinfo dex_mallinfo(void);
void dex_malloc_stats(void);
int dex_malloc_info(int options, FILE *stream);
