#define _GNU_SOURCE
#include "csv.h"

#include "../common/app.h"
#include "text.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_COLUMNS = 1 << 16 };
/* Squared distances between larger numbers could overflow. */
#define LARGEST_VALUE 1e100

struct reader {
    const char *path;
    const struct csv_format *format;
    char *rest;
    char separator;
    long line, next_line;
    /* The current row, without the empty fields at its end. */
    char **fields;
    long width;
    /* Which columns to use, and one past the last that --columns names. */
    bool *wanted;
    long least_width;
};

static bool is_comment(const char *line) {
    return line[0] == '#' && line[1] == ' ';
}

static bool looks_like_data(const char *line, const char *end) {
    bool has_digit = false, quoted = false;
    for (const char *at = line; at < end; at++) {
        has_digit |= *at >= '0' && *at <= '9';
        quoted ^= *at == '"';
    }
    return has_digit && !quoted && !is_comment(line);
}

/* Judges by the last line of data, since titles and headers are free text. */
static char find_separator(const char *text, bool decimal_comma) {
    const char *sample = "";
    for (const char *line = text; *line; line += *line == '\n') {
        const char *end = strchrnul(line, '\n');
        if (looks_like_data(line, end)) sample = line;
        line = end;
    }
    const char *end = strchrnul(sample, '\n');
    while (end > sample && strchr(" \t", end[-1])) end--;
    sample += strspn(sample, " \t");
    bool comma_is_decimal = decimal_comma && !memchr(sample, '"', end > sample ? end - sample : 0);
    for (const char *candidate = comma_is_decimal ? ";|\t" : ";|\t,"; *candidate; candidate++) {
        bool quoted = false;
        for (const char *at = sample; at < end; at++) {
            quoted ^= *at == '"';
            if (!quoted && *at == *candidate) return *candidate;
        }
    }
    return ' ';
}

/* Cuts the next field out of the text, without quotes and surrounding blanks. Returns what ended it. */
static char cut_field(struct reader *reader, char **field) {
    char *in = reader->rest + strspn(reader->rest, reader->separator == '\t' ? " " : " \t");
    char *out = *field = in;
    bool may_quote = *in == '"', quoted = false;
    for (; *in && (quoted || (*in != '\n' && *in != reader->separator)); in++) {
        reader->next_line += *in == '\n';
        if (may_quote && *in == '"') quoted = !quoted;
        if (!may_quote || *in != '"') *out++ = *in;
    }
    if (quoted) fail("%s, line %ld: a quote is never closed; add or remove one", reader->path, reader->line);
    char ending = *in;
    reader->rest = in + (ending != 0);
    while (out > *field && strchr(" \t", out[-1])) out--;
    *out = 0;
    *field += strspn(*field, " \t");
    return ending;
}

static void skip_line(struct reader *reader) {
    reader->rest = strchrnul(reader->rest, '\n');
    reader->rest += *reader->rest == '\n';
    reader->next_line++;
}

static void read_row(struct reader *reader) {
    while (is_comment(reader->rest)) skip_line(reader);
    reader->line = reader->next_line++;
    reader->width = 0;
    do {
        if (reader->width == MOST_COLUMNS)
            fail("%s, line %ld: more than %d columns; put each point on a line of its own", reader->path, reader->line,
                 MOST_COLUMNS);
    } while (cut_field(reader, &reader->fields[reader->width++]) == reader->separator);
    while (reader->width && !*reader->fields[reader->width - 1]) reader->width--;
}

static bool parse_number(const char *field, bool decimal_comma, double *value) {
    char plain[400], *end;
    size_t length = strspn(field, decimal_comma ? "0123456789+-eE," : "0123456789+-eE.");
    if (!length || field[length] || length >= sizeof plain) return false;
    for (size_t i = 0; i <= length; i++) plain[i] = field[i] == ',' ? '.' : field[i];
    *value = strtod(plain, &end);
    return !*end;
}

/* How programs write a number that they lack. */
static bool is_missing_number(const char *field) {
    static const char *const spellings[] = {"nan", "inf", "infinity", "na", "n/a", "#n/a", "<na>", "null", "none"};
    for (size_t i = 0; i < sizeof spellings / sizeof *spellings; i++)
        if (!strcasecmp(field + strspn(field, "+-"), spellings[i])) return true;
    return false;
}

/* One such word among others may be a name, as sodium's is. */
static bool lacks_only_numbers(const struct reader *reader) {
    bool lacks_one = false;
    for (long column = 0; column < reader->width; column++) {
        const char *field = reader->fields[column];
        if (!reader->wanted[column] || !*field) continue;
        if (!is_missing_number(field) && !strchr("0123456789+-.", *field)) return false;
        lacks_one |= is_missing_number(field);
    }
    return lacks_one;
}

/* A field that merely starts like a number, such as 1,5 or $3, is a mistake to report and not a heading. */
static bool is_heading(const struct reader *reader) {
    if (lacks_only_numbers(reader)) return false;
    bool first_has_words = *reader->fields[0] && !strpbrk(reader->fields[0], "0123456789");
    if (reader->separator == ' ' && first_has_words && !reader->format->columns) return true;
    for (long column = 0; column < reader->width; column++) {
        const char *start = reader->fields[column] + strspn(reader->fields[column], "+-.,($");
        if (reader->wanted[column] && *start >= '0' && *start <= '9') return false;
    }
    return true;
}

static double value_at(const struct reader *reader, long column, bool first_row) {
    const char *field = column < reader->width ? reader->fields[column] : "";
    bool decimal_comma = reader->format->decimal_comma;
    double value;
    const char *problem = "is not a number; correct it, or choose other --columns";
    if (parse_number(field, decimal_comma, &value)) {
        if (fabs(value) <= LARGEST_VALUE) return value;
        problem = "is beyond 1e100; use larger units";
    } else if (!*field) {
        problem = "is a missing value; fill it in, remove the row, or choose other --columns";
    } else if (parse_number(field, !decimal_comma, &value)) {
        problem = decimal_comma ? "has a point; drop --decimal-comma, or remove thousands separators"
                                : "has a comma; give --decimal-comma, or remove thousands separators";
    }
    fail("%s, line %ld, column %ld: '%.60s' %s%s", reader->path, reader->line, column + 1, field, problem,
         first_row ? " (--skip-lines passes over a heading)" : "");
}

static void choose_columns(struct reader *reader) {
    const char *list = reader->format->columns;
    memset(reader->wanted, !list, MOST_COLUMNS);
    for (char *end; list; list = *end ? end + 1 : NULL) {
        long first = strtol(list, &end, 10);
        long last = *end == '-' ? strtol(end + 1, &end, 10) : first;
        if (first < 1 || last < first || last > MOST_COLUMNS || (*end && *end != ','))
            fail("--columns takes numbers from 1 and ranges, such as 2-5,7, not '%s'", reader->format->columns);
        memset(reader->wanted + first - 1, true, last - first + 1);
        if (last > reader->least_width) reader->least_width = last;
    }
}

static long count_lines(const char *text) {
    long lines = 1;
    for (; (text = strchr(text, '\n')); text++) lines++;
    return lines;
}

struct table read_csv(const char *path, const struct csv_format *format) {
    char *text = read_text(path);
    struct reader reader = {.path = path, .format = format, .rest = text, .next_line = 1};
    reader.fields = allocate(MOST_COLUMNS, sizeof *reader.fields);
    reader.wanted = allocate(MOST_COLUMNS, sizeof *reader.wanted);
    choose_columns(&reader);
    while (*reader.rest && reader.next_line <= format->skip_lines) skip_line(&reader);
    reader.separator = find_separator(reader.rest, format->decimal_comma);

    struct table table = {0};
    long width = 0;
    for (double *next = NULL; *reader.rest;) {
        read_row(&reader);
        if (!reader.width || (!table.rows && is_heading(&reader))) continue;
        if (!table.rows) {
            width = format->columns ? reader.least_width : reader.width;
            for (long column = 0; column < width; column++) table.columns += reader.wanted[column];
            next = table.values = allocate(count_lines(reader.rest) + 1, table.columns * sizeof *next);
        }
        if (!format->columns && reader.width > width)
            fail("%s, line %ld: %ld values, but the rows above have %ld; even them out, or choose --columns", path,
                 reader.line, reader.width, width);
        for (long column = 0; column < width; column++)
            if (reader.wanted[column]) *next++ = value_at(&reader, column, !table.rows);
        table.rows++;
    }
    if (!table.rows) fail("%s has no rows of numbers; give one point a line, such as 1.5,2,0.25", path);
    free(reader.wanted);
    free(reader.fields);
    free(text);
    return table;
}
