/* The allocating functions: glibc's rules for their arguments, and the choice of a kind of block. */
#include "interface.h"

#include <errno.h>

#include "heap.h"

#define CACHED_BLOCKS 8
#define LARGEST_REQUEST (1UL << ADDRESS_BITS)
/* Many threads only ever free their arguments, which is not worth a heap. */
#define FREES_WITHOUT_HEAP 16

/* The depth of the stack tells apart the callers of a wrapper, such as C++'s `new`. */
#define CALLER ((uintptr_t)__builtin_return_address(0) + ((uintptr_t)__builtin_dwarf_cfa() << 20))

static inline unsigned site_of(uintptr_t caller, unsigned size_class) {
    return (caller * SIZE_CLASSES + size_class) * 0x9e3779b97f4a7c15 >> (64 - SITE_BITS);
}

static void *fail_with(int error) {
    errno = error;
    return NULL;
}

static void *allocate_small(Heap *heap, unsigned size_class) {
    void *block = take_from_slabs(heap, size_class);
    if (!block && has_mail(heap)) {
        drain_inbox(heap);
        block = take_from_slabs(heap, size_class);
    }
    return block || !add_slab(heap, size_class) ? block : take_from_slabs(heap, size_class);
}

static void *allocate_in(Heap *heap, size_t size, size_t alignment, bool zeroed, uintptr_t caller) {
    void *block;
    if (size <= LARGEST_SMALL && alignment <= PAGE) {
        /* The class of a multiple of the alignment is one too. */
        unsigned size_class = class_of(round_up(size, alignment)), site = site_of(caller, size_class);
        block = heap->sites[site] < apart.blocks_per_site ? allocate_apart(heap, size, alignment, site) : NULL;
        if (!block) block = allocate_small(heap, size_class);
    } else if (!(block = reuse_remote(heap, size, alignment))) {
        if (has_mail(heap)) drain_inbox(heap);
        return allocate_paged(heap, size, alignment, zeroed);
    }
    return block && zeroed ? glibc.fill(block, 0, size) : block;
}

static void *allocate_anywhere(size_t size, size_t alignment, bool zeroed, uintptr_t caller) {
    Heap *heap = size + alignment > LARGEST_PAGED ? NULL : enter_own_heap();
    void *block = heap ? allocate_in(heap, size, alignment, zeroed, caller) : NULL;
    if (heap) leave(heap);
    if (own_heap && !block) own_heap->growth_since_collection += size / PAGE;
    if (own_heap) collect_if_grown(own_heap);
    /* Where there is no room for a segment, there may be for one block. */
    return block ? block : allocate_mapped(size, alignment);
}

__attribute__((noinline)) static void *allocate_uncached(size_t size, size_t alignment, bool zeroed, uintptr_t caller) {
    if (size >= LARGEST_REQUEST || alignment >= LARGEST_REQUEST) return fail_with(ENOMEM);
    size_t asked = size;
    size = padded(size);
    void *block = allocate_anywhere(size, alignment, zeroed, caller);
    if (!block && trim_heaps()) block = allocate_anywhere(size, alignment, zeroed, caller);
    if (block && apart.fast_from == NEVER_FAST) trace_block(block, asked, caller);
    return block ? block : fail_with(ENOMEM);
}

static inline void *allocate(size_t size, bool zeroed, uintptr_t caller) {
    Heap *heap = own_heap;
    if (LIKELY(heap && size <= LARGEST_SMALL - 8)) {
        unsigned size_class = class_of(padded(size));
        if (LIKELY(heap->sites[site_of(caller, size_class)] >= apart.fast_from)) {
            Cache *cache = &heap->caches[size_class];
            Block *block = cache->first;
            if (LIKELY(block)) {
                cache->first = block->next;
                cache->count--;
            } else if (enter(heap)) {
                block = allocate_small(heap, size_class);
                leave(heap);
                collect_if_grown(heap);
            }
            if (LIKELY(block)) return zeroed ? glibc.fill(block, 0, size) : block;
        }
    }
    return allocate_uncached(size, LEAST_ALIGNMENT, zeroed, caller);
}

void *dex_malloc(size_t size) {
    return allocate(size, false, CALLER);
}

void *dex_calloc(size_t count, size_t size) {
    return __builtin_mul_overflow(count, size, &size) ? fail_with(ENOMEM) : allocate(size, true, CALLER);
}

static inline bool is_own(const void *block) {
    return own_heap && owner_of(block) == own_heap->id;
}

static void free_of_another(void *block) {
    static __thread unsigned frees_without_heap;
    Heap *heap = own_heap || frees_without_heap++ >= FREES_WITHOUT_HEAP ? enter_own_heap() : NULL;
    free_remote(heap, block);
    if (heap) leave(heap);
}

static void free_uncached(Heap *heap, void *block, unsigned shape) {
    if (!enter(heap)) return free_of_another(block);
    if (shape >= SIZE_CLASSES)
        free_paged(heap, block);
    else
        free_small(heap, block);
    leave(heap);
}

void dex_free(void *block) {
    if ((uintptr_t)block % LEAST_ALIGNMENT) report_misuse("free(): invalid pointer\n");
    if (LIKELY(is_own(block))) {
        unsigned shape = shape_of(block);
        if (shape >= SIZE_CLASSES) return free_uncached(own_heap, block, shape);
        Cache *cache = &own_heap->caches[shape];
        if (cache->first == block) report_misuse("free(): double free detected\n");
        if (cache->count == CACHED_BLOCKS) return free_uncached(own_heap, block, shape);
        ((Block *)block)->next = cache->first;
        cache->first = block;
        cache->count++;
    } else if (owner_of(block)) {
        free_of_another(block);
    } else if (block) {
        free_mapped(block);
    }
}

size_t dex_malloc_usable_size(void *block) {
    return owner_of(block) ? usable_size_in_segment(block) : block ? usable_size_of_mapped(block) : 0;
}

/* Gives the block, if it could be resized without copying. */
static void *resize(void *block, size_t size, size_t usable) {
    if (!owner_of(block)) return resize_mapped(block, size);
    bool may_change_run = is_own(block) && shape_of(block) >= SHAPE_PAGED && size <= LARGEST_PAGED;
    if (may_change_run && (size > LARGEST_SMALL || usable <= LARGEST_SMALL) && enter(own_heap)) {
        bool is_resized = resize_paged(own_heap, block, size);
        leave(own_heap);
        if (is_resized) return block;
    }
    return size <= usable && size >= usable / 2 ? block : NULL;
}

void *dex_realloc(void *block, size_t size) {
    if (!block) return allocate(size, false, CALLER);
    if (size >= LARGEST_REQUEST) return fail_with(ENOMEM);
    void *result = NULL;
    if (size) {
        size_t usable = dex_malloc_usable_size(block);
        if ((result = resize(block, padded(size), usable))) {
            if (apart.fast_from == NEVER_FAST) trace_block(result, size, CALLER);
            return result;
        }
        if (!(result = allocate(size, false, CALLER))) return size <= usable ? block : NULL;
        glibc.copy(result, block, size < usable ? size : usable);
    }
    dex_free(block);
    return result;
}

static bool is_power_of_two(size_t number) {
    return number && !(number & (number - 1));
}

/* Like glibc's, it rounds the alignment up to a power of two. */
static void *allocate_aligned(size_t alignment, size_t size, uintptr_t caller) {
    if (alignment <= LEAST_ALIGNMENT) return allocate(size, false, caller);
    if (alignment > SIZE_MAX / 2 + 1) return fail_with(EINVAL);
    return allocate_uncached(size, 2UL << (63 - __builtin_clzl(alignment - 1)), false, caller);
}

void *dex_memalign(size_t alignment, size_t size) {
    return allocate_aligned(alignment, size, CALLER);
}

void *dex_aligned_alloc(size_t alignment, size_t size) {
    return is_power_of_two(alignment) ? allocate_aligned(alignment, size, CALLER) : fail_with(EINVAL);
}

int dex_posix_memalign(void **block, size_t alignment, size_t size) {
    if (!is_power_of_two(alignment) || alignment < sizeof(void *)) return EINVAL;
    void *result = allocate_aligned(alignment, size, CALLER);
    if (result) *block = result;
    return result ? 0 : ENOMEM;
}

void *dex_valloc(size_t size) {
    return allocate_aligned(PAGE, size, CALLER);
}

void *dex_pvalloc(size_t size) {
    return allocate_aligned(PAGE, size < LARGEST_REQUEST ? round_up(size, PAGE) : size, CALLER);
}

int dex_malloc_trim(size_t pad __attribute__((unused))) {
    return trim_heaps();
}
