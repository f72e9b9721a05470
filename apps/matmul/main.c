/* Multiplies two square matrices; each thread computes a band of rows of the product. */
#include "../common/app.h"

#include <stdatomic.h>
#include <stdio.h>

/* Rows of the right matrix that are used together while they are in the cache. */
enum { BLOCK = 32 };

struct product {
    long size;
    double *left, *right, *result;
    atomic_ulong checksum;
};

static void add_multiple(double *restrict sum, const double *restrict row, double factor, long length) {
    for (long i = 0; i < length; i++) sum[i] += factor * row[i];
}

static void multiply_band(const struct member *member, void *shared) {
    struct product *product = shared;
    long size = product->size;
    double *left = product->left, *right = product->right, *result = product->result;
    struct range rows = share_of(size, member->index, member->size);
    for (long i = rows.begin * size; i < rows.end * size; i++) {
        left[i] = (double)(random_bits(1, i) % 100);
        right[i] = (double)(random_bits(2, i) % 100);
    }
    meet(member);

    for (long block = 0; block < size; block += BLOCK)
        for (long row = rows.begin; row < rows.end; row++)
            for (long k = block; k < block + BLOCK && k < size; k++)
                add_multiple(result + row * size, right + k * size, left[row * size + k], size);

    unsigned long checksum = 0;
    for (long i = rows.begin * size; i < rows.end * size; i++) checksum += random_bits((uint64_t)result[i], i);
    product->checksum += checksum;
}

int main(int argc, char **argv) {
    long size = 1500, threads;
    const struct app_option options[] = {
        {"size", "rows and columns of each matrix", .number = &size, 1, 1 << 18},
        threads_option(&threads),
        {0},
    };
    parse_options(argc, argv, "\nMultiply two generated matrices and print a checksum of the product.", options, 0);
    struct product product = {.size = size};
    product.left = allocate(size * size, sizeof(double));
    product.right = allocate(size * size, sizeof(double));
    product.result = allocate(size * size, sizeof(double));
    run_team(threads, multiply_band, &product);
    printf("checksum %016lx\n", product.checksum);
}
