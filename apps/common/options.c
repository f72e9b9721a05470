#define _GNU_SOURCE
#include "app.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>

static void print_help(const char *usage, const struct app_option *options) {
    printf("Usage: %s [OPTION]...%s\n\n", program_invocation_short_name, usage);
    for (const struct app_option *option = options; option->name; option++) {
        int width = printf("  --%s%s", option->name, option->number ? " N" : option->text ? " TEXT" : "");
        printf("%*s%s", 22 - width, "", option->help);
        if (option->number) printf(" (default %ld)", *option->number);
        putchar('\n');
    }
}

static void store(const struct app_option *option, const char *value) {
    if (option->flag) {
        *option->flag = true;
    } else if (option->text) {
        *option->text = value;
    } else {
        char *end;
        errno = 0;
        long number = strtol(value, &end, 10);
        if (errno || end == value || *end || number < option->least || number > option->most)
            fail("--%s takes a whole number from %ld to %ld, not '%s'", option->name, option->least, option->most,
                 value);
        *option->number = number;
    }
}

int parse_options(int argc, char **argv, const char *usage, const struct app_option *options, int most_operands) {
    int count = 0;
    while (options[count].name) count++;
    struct option *table = allocate(count + 2, sizeof *table);
    for (int i = 0; i < count; i++)
        table[i] = (struct option){options[i].name, options[i].flag ? no_argument : required_argument, NULL, i};
    table[count] = (struct option){"help", no_argument, NULL, 'h'};

    for (int found; (found = getopt_long(argc, argv, "h", table, NULL)) != -1;) {
        if (found == '?') fail("--help lists the options");
        if (found == 'h') {
            print_help(usage, options);
            exit(0);
        }
        store(&options[found], optarg);
    }
    free(table);
    if (argc - optind > most_operands) fail("unexpected argument '%s'; see --help", argv[optind + most_operands]);
    return optind;
}
