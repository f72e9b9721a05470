/* Passes blocks to and from the program that has loaded it. */
#include <stdlib.h>

void *trade(void *block) {
    free(block);
    return malloc(24);
}
