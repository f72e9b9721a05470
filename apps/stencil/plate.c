#include "plate.h"

#include <limits.h>
#include <stdio.h>

#define UNITS_PER_DEGREE 0x1p24

struct plate read_plate(int argc, char **argv) {
    struct plate plate = {.size = 2048, .steps = 300};
    const struct app_option options[] = {
        {"size", "cells along each side", .number = &plate.size, 1, 1 << 18},
        {"steps", "iterations", .number = &plate.steps, 0, INT_MAX},
        threads_option(&plate.threads),
        {0},
    };
    parse_options(argc, argv, "\nLet a square plate cool, by Jacobi iteration on a five-point stencil.", options, 0);
    return plate;
}

void heat_rows(const struct plate *plate, double *grid, struct range rows) {
    for (long row = rows.begin; row < rows.end; row++, grid += row_length(plate))
        for (long column = 1; column <= plate->size; column++) grid[column] = random_fraction(row, column);
}

void relax_rows(const struct plate *plate, const double *from, double *to, struct range rows) {
    long length = row_length(plate);
    for (long row = rows.begin; row < rows.end; row++, from += length, to += length)
        for (long i = 1; i < length - 1; i++)
            to[i] = (from[i - length] + from[i + length] + from[i - 1] + from[i + 1]) / 4;
}

long heat_in_rows(const struct plate *plate, const double *grid, struct range rows) {
    long heat = 0;
    for (long i = 0; i < (rows.end - rows.begin) * row_length(plate); i++) heat += (long)(grid[i] * UNITS_PER_DEGREE);
    return heat;
}

void print_heat(const struct plate *plate, long heat) {
    printf("heat after %ld steps: %.7f\n", plate->steps, (double)heat / UNITS_PER_DEGREE);
}
