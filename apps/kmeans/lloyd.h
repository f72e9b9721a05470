/* The steps of Lloyd's algorithm, apart from how the points are divided among workers. */
#pragma once

#include "problem.h"

/* A tally has, for each cluster, the sum of its points' coordinates and then their number. The sums are in fixed
 * point, so that the order of adding, and thus the number of workers, cannot change the result. */
typedef __int128 tally_cell;

static inline long tally_length(const struct problem *problem) {
    return problem->clusters * (problem->dimensions + 1);
}

/* First centres, by k-means++ on a sample. */
double *choose_centres(const struct problem *problem);

/* Replaces `tally` with that of the given points, each counted for its nearest centre. */
void tally_points(const struct problem *problem, const double *points, long count, const double *centres,
                  tally_cell *tally);

/* Moves each centre to the mean of its points, and tells whether any moved. */
bool move_centres(const struct problem *problem, const tally_cell *tally, double *centres);

void print_clusters(const struct problem *problem, const tally_cell *tally, const double *centres, long rounds,
                    bool converged);
