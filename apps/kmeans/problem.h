/* What to cluster, as the command line describes it. */
#pragma once

#include "../common/app.h"

struct problem {
    long count, dimensions, clusters, rounds, threads, seed;
    /* The points of a file, row by row; NULL when they are generated. */
    double *rows;
    /* For each dimension, bounds on every point. */
    double *low, *high;
};

struct problem read_problem(int argc, char **argv);

/* The given points, row by row. Generated ones are made here, in memory of their own. */
const double *points_in(const struct problem *problem, struct range range);

void copy_point(const struct problem *problem, long index, double *point);
