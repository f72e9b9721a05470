#include "problem.h"

#include "csv.h"

#include <limits.h>
#include <math.h>
#include <string.h>

/* Generated points lie in overlapping blobs: each coordinate is within BLOB_RADIUS of a middle in 0..FIELD_WIDTH. */
#define FIELD_WIDTH 100.0
#define BLOB_RADIUS 40.0

static void find_bounds(struct problem *problem) {
    problem->low = allocate(problem->dimensions, sizeof(double));
    problem->high = allocate(problem->dimensions, sizeof(double));
    for (long d = 0; d < problem->dimensions; d++) {
        problem->low[d] = problem->rows ? problem->rows[d] : -BLOB_RADIUS;
        problem->high[d] = problem->rows ? problem->rows[d] : FIELD_WIDTH + BLOB_RADIUS;
    }
    for (long i = 0; problem->rows && i < problem->count * problem->dimensions; i++) {
        long d = i % problem->dimensions;
        problem->low[d] = fmin(problem->low[d], problem->rows[i]);
        problem->high[d] = fmax(problem->high[d], problem->rows[i]);
    }
}

struct problem read_problem(int argc, char **argv) {
    struct problem problem = {.count = 500000, .dimensions = 8, .clusters = 8, .rounds = 50, .seed = 1};
    struct csv_format format = {0};
    const struct app_option options[] = {
        {"clusters", "clusters to find, the k of k-means", .number = &problem.clusters, 1, 1 << 20},
        {"rounds", "most rounds; it stops once nothing moves", .number = &problem.rounds, 1, INT_MAX},
        {"seed", "seed of the first centres and of generated points", .number = &problem.seed, 0, LONG_MAX},
        threads_option(&problem.threads),
        {"points", "without FILE: points to generate", .number = &problem.count, 1, 1L << 40},
        {"dimensions", "without FILE: their dimensions", .number = &problem.dimensions, 1, 1 << 16},
        {"columns", "with FILE: the columns to use, such as 2-5,7 (default all)", .text = &format.columns},
        {"skip-lines", "with FILE: lines to ignore at its top", .number = &format.skip_lines, 0, INT_MAX},
        {"decimal-comma", "with FILE: 1,5 means one and a half", .flag = &format.decimal_comma},
        {0},
    };
    const char *usage = " [FILE]\nCluster the rows of a CSV file of numbers (- is standard input), or generated points."
                        "\nThe result does not depend on the number of threads.";
    int operand = parse_options(argc, argv, usage, options, 1);
    if (operand < argc) {
        struct table table = read_csv(argv[operand], &format);
        problem.rows = table.values;
        problem.count = table.rows;
        problem.dimensions = table.columns;
    }
    if (problem.clusters > problem.count)
        fail("%ld points cannot form %ld clusters; give a smaller --clusters", problem.count, problem.clusters);
    find_bounds(&problem);
    return problem;
}

void copy_point(const struct problem *problem, long index, double *point) {
    long dimensions = problem->dimensions;
    if (problem->rows) {
        memcpy(point, problem->rows + index * dimensions, dimensions * sizeof *point);
        return;
    }
    uint64_t seed = random_bits(problem->seed, index);
    uint64_t blob = random_bits(~problem->seed, seed % (2 * problem->clusters));
    for (long d = 0; d < dimensions; d++)
        point[d] = FIELD_WIDTH * random_fraction(blob, d) + BLOB_RADIUS * (2 * random_fraction(seed, d) - 1);
}

const double *points_in(const struct problem *problem, struct range range) {
    if (problem->rows) return problem->rows + range.begin * problem->dimensions;
    double *points = allocate(range.end - range.begin, problem->dimensions * sizeof *points);
    for (long i = range.begin; i < range.end; i++)
        copy_point(problem, i, points + (i - range.begin) * problem->dimensions);
    return points;
}
