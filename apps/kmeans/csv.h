/* Tables of numbers in CSV files. */
#pragma once

#include <stdbool.h>

/* What a file cannot say about itself. */
struct csv_format {
    /* Such as "2-5,7", counted from 1; NULL for all. */
    const char *columns;
    long skip_lines;
    bool decimal_comma;
};

struct table {
    long rows, columns;
    double *values;
};

/* Reads a file, or fails with the line, the value and the cure. Tabs, semicolons, bars, commas or spaces may separate
 * the fields. Empty rows, "# " comments, and rows without any number above the data are passed over. */
struct table read_csv(const char *path, const struct csv_format *format);
