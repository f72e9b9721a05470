/* Heat spreading through a square plate, by Jacobi iteration. A grid has size + 2 rows and columns: the outer ones
 * stay at zero. */
#pragma once

#include "../common/app.h"

struct plate {
    long size, steps, threads;
};

struct plate read_plate(int argc, char **argv);

static inline long row_length(const struct plate *plate) {
    return plate->size + 2;
}

/* In these, a pointer is to the start of the first row of `rows`, which counts inner rows from 0. */

void heat_rows(const struct plate *plate, double *grid, struct range rows);

/* Also reads the row above and the row below. */
void relax_rows(const struct plate *plate, const double *from, double *to, struct range rows);

/* In fixed point, so that parts add up the same in any order. */
long heat_in_rows(const struct plate *plate, const double *grid, struct range rows);

void print_heat(const struct plate *plate, long heat);
