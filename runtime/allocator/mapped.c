/* Blocks that are mappings of their own. Any thread frees them at once, and they grow without being copied. */
#include <linux/mman.h>

#include "heap.h"

#define LEAST_OFFSET 64

/* Just before the block. */
typedef struct {
    size_t offset, length;
    /* Tells such a block from a pointer that malloc never gave out. */
    uintptr_t check;
} Header;

_Atomic size_t mapped_blocks OWN_PAGE, mapped_bytes;

static void *write_header(char *start, size_t offset, size_t length) {
    ((Header *)(start + offset))[-1] = (Header){offset, length, ~(uintptr_t)start ^ length};
    return start + offset;
}

static Header header_of(const void *block) {
    Header header = ((const Header *)block)[-1];
    if (header.check != (~((uintptr_t)block - header.offset) ^ header.length))
        report_misuse("free(): invalid pointer\n");
    return header;
}

void *allocate_mapped(size_t size, size_t alignment) {
    size_t length = round_up(size + (alignment > LEAST_OFFSET ? alignment : LEAST_OFFSET), PAGE);
    char *start = map_zeros(length);
    if (!start) return NULL;
    mapped_blocks++;
    mapped_bytes += length;
    return write_header(start, round_up((uintptr_t)start + LEAST_OFFSET, alignment) - (uintptr_t)start, length);
}

void *resize_mapped(void *block, size_t size) {
    Header header = header_of(block);
    size_t length = round_up(header.offset + size, PAGE);
    if (length == header.length) return block;
    long start = system_call(SYS_mremap, (long)block - header.offset, header.length, length, MREMAP_MAYMOVE);
    if (start <= 0) return NULL;
    mapped_bytes += length - header.length;
    return write_header((char *)start, header.offset, length);
}

size_t usable_size_of_mapped(const void *block) {
    Header header = header_of(block);
    return header.length - header.offset;
}

void free_mapped(void *block) {
    Header header = header_of(block);
    mapped_blocks--;
    mapped_bytes -= header.length;
    unmap((char *)block - header.offset, header.length);
}
