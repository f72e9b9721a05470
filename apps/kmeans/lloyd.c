#include "lloyd.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { LEAST_SAMPLE = 1024, SAMPLE_PER_CLUSTER = 16 };

static double squared_distance(const double *a, const double *b, long dimensions) {
    double sum = 0;
    for (long d = 0; d < dimensions; d++) sum += (a[d] - b[d]) * (a[d] - b[d]);
    return sum;
}

/* Fixed-point units in 1.0, such that a dimension's whole range fits in 62 bits. */
static double scale_of(const struct problem *problem, long dimension) {
    return 0x1p62 / fmax(problem->high[dimension] - problem->low[dimension], 0x1p-900);
}

/* Picks an index with a chance in proportion to its weight. */
static long pick_weighted(const double *weights, long count, double fraction) {
    double total = 0;
    for (long i = 0; i < count; i++) total += weights[i];
    double remaining = total * fraction;
    long index = 0;
    while (index < count - 1 && remaining >= weights[index]) remaining -= weights[index++];
    return index;
}

double *choose_centres(const struct problem *problem) {
    long dimensions = problem->dimensions;
    long count = LEAST_SAMPLE + SAMPLE_PER_CLUSTER * problem->clusters;
    if (count > problem->count) count = problem->count;
    double *sample = allocate(count, dimensions * sizeof *sample);
    double *weights = allocate(count, sizeof *weights);
    for (long i = 0; i < count; i++) {
        struct range stratum = share_of(problem->count, i, count);
        long offset = (long)(random_fraction(problem->seed + 1UL, i) * (double)(stratum.end - stratum.begin));
        copy_point(problem, stratum.begin + offset, sample + i * dimensions);
        weights[i] = 1;
    }

    double *centres = allocate(problem->clusters, dimensions * sizeof *centres);
    for (long c = 0; c < problem->clusters; c++) {
        const double *chosen = sample + pick_weighted(weights, count, random_fraction(problem->seed, c)) * dimensions;
        memcpy(centres + c * dimensions, chosen, dimensions * sizeof *centres);
        for (long i = 0; i < count; i++) {
            double distance = squared_distance(sample + i * dimensions, chosen, dimensions);
            weights[i] = c ? fmin(weights[i], distance) : distance;
        }
    }
    free(weights);
    free(sample);
    return centres;
}

static long nearest_centre(const double *point, const double *centres, long clusters, long dimensions) {
    long nearest = 0;
    double least = INFINITY;
    for (long c = 0; c < clusters; c++) {
        double distance = squared_distance(point, centres + c * dimensions, dimensions);
        if (distance < least) {
            least = distance;
            nearest = c;
        }
    }
    return nearest;
}

void tally_points(const struct problem *problem, const double *points, long count, const double *centres,
                  tally_cell *tally) {
    long dimensions = problem->dimensions;
    double low[dimensions], scale[dimensions];
    for (long d = 0; d < dimensions; d++) {
        low[d] = problem->low[d];
        scale[d] = scale_of(problem, d);
    }
    memset(tally, 0, tally_length(problem) * sizeof *tally);
    for (const double *point = points; point < points + count * dimensions; point += dimensions) {
        tally_cell *sums = tally + nearest_centre(point, centres, problem->clusters, dimensions) * (dimensions + 1);
        for (long d = 0; d < dimensions; d++) sums[d] += (int64_t)((point[d] - low[d]) * scale[d]);
        sums[dimensions]++;
    }
}

bool move_centres(const struct problem *problem, const tally_cell *tally, double *centres) {
    long dimensions = problem->dimensions;
    bool moved = false;
    for (long c = 0; c < problem->clusters; c++) {
        const tally_cell *sums = tally + c * (dimensions + 1);
        for (long d = 0; sums[dimensions] && d < dimensions; d++) {
            double mean = problem->low[d] + (double)(sums[d] / sums[dimensions]) / scale_of(problem, d);
            moved |= mean != centres[c * dimensions + d];
            centres[c * dimensions + d] = mean;
        }
    }
    return moved;
}

void print_clusters(const struct problem *problem, const tally_cell *tally, const double *centres, long rounds,
                    bool converged) {
    long dimensions = problem->dimensions;
    printf("%ld points in %ld dimensions, %s after %ld rounds\n", problem->count, dimensions,
           converged ? "converged" : "stopped", rounds);
    printf("cluster   points  centre\n");
    for (long c = 0; c < problem->clusters; c++) {
        printf("%7ld %8ld ", c + 1, (long)tally[c * (dimensions + 1) + dimensions]);
        for (long d = 0; d < dimensions; d++) printf(" %.7g", centres[c * dimensions + d]);
        putchar('\n');
    }
}
