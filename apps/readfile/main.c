/* Reads a file from start to end in large calls. */
#include "../common/app.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* Looking at one byte of each page shows that the data arrived, and costs little beside the calls. */
enum { SAMPLE_STRIDE = 4096 };

int main(int argc, char **argv) {
    long block = 1 << 20, passes = 1;
    const struct app_option options[] = {
        {"block", "bytes a call", .number = &block, 1, 1L << 30},
        {"passes", "times to read the file", .number = &passes, 1, 1L << 30},
        {0},
    };
    int operand = parse_options(argc, argv, " FILE\nRead FILE and print a checksum of samples of it.", options, 1);
    if (operand == argc) fail("give a file; see --help");
    const char *path = argv[operand];
    unsigned char *buffer = allocate(block, 1);

    uint64_t bytes = 0, checksum = 0;
    for (long pass = 0; pass < passes; pass++) {
        int fd = open(path, O_RDONLY);
        if (fd < 0) fail("cannot open %s: %s", path, strerror(errno));
        for (ssize_t got; (got = read(fd, buffer, block)); bytes += got) {
            if (got < 0) fail("cannot read %s: %s", path, strerror(errno));
            for (long i = 0; i < got; i += SAMPLE_STRIDE) checksum = 31 * checksum + buffer[i];
        }
        close(fd);
    }
    printf("%lu bytes, checksum %016lx\n", bytes, checksum);
}
