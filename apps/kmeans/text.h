/* Text files as editors and spreadsheets save them. */
#pragma once

/* The contents of a file, or of standard input for "-", as a string: UTF-16 is decoded, a byte-order mark is dropped,
 * lines end in \n, and typographic spaces and minus signs are plain ones. */
char *read_text(const char *path);
