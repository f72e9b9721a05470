#include "text.h"

#include "../common/app.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The result has a zero byte after its `length` bytes. */
static unsigned char *read_bytes(const char *path, size_t *length) {
    FILE *file = strcmp(path, "-") ? fopen(path, "rb") : stdin;
    if (!file) fail("cannot open %s: %s", path, strerror(errno));
    unsigned char *bytes = NULL;
    *length = 0;
    for (size_t capacity = 1 << 16;; capacity *= 2) {
        unsigned char *larger = realloc(bytes, capacity + 1);
        if (!larger) fail("%s does not fit in memory", path);
        bytes = larger;
        *length += fread(bytes + *length, 1, capacity - *length, file);
        if (ferror(file)) fail("cannot read %s: %s", path, strerror(errno));
        if (feof(file)) break;
    }
    fclose(file);
    bytes[*length] = 0;
    return bytes;
}

/* Numbers are ASCII, so characters that need surrogates may as well become question marks. */
static unsigned char *utf8_from_utf16(const unsigned char *bytes, size_t *length, bool big_endian) {
    unsigned char *text = allocate(*length / 2 + 1, 3), *end = text;
    for (size_t i = 0; i + 1 < *length; i += 2) {
        unsigned unit = bytes[i + !big_endian] << 8 | bytes[i + big_endian];
        if (unit >= 0xd800 && unit < 0xe000) unit = '?';
        if (unit >= 0x800) {
            *end++ = 0xe0 | unit >> 12;
            *end++ = 0x80 | (unit >> 6 & 0x3f);
        } else if (unit >= 0x80) {
            *end++ = 0xc0 | unit >> 6;
        }
        *end++ = unit < 0x80 ? unit : 0x80 | (unit & 0x3f);
    }
    *length = end - text;
    return text;
}

static void simplify(char *text) {
    static const struct {
        const char *fancy, *plain;
    } spellings[] = {{"\r\n", "\n"}, {"\r", "\n"},    {"\x1a", ""},    {"\ufeff", ""},
                     {"\u200b", ""}, {"\u00a0", " "}, {"\u202f", " "}, {"\u2212", "-"}};
    const size_t count = sizeof spellings / sizeof *spellings;
    char *out = text;
    for (const char *in = text; *in;) {
        size_t i = *in >= ' ' && *in <= '~' ? count : 0;
        while (i < count && strncmp(in, spellings[i].fancy, strlen(spellings[i].fancy))) i++;
        if (i == count) {
            *out++ = *in++;
            continue;
        }
        in += strlen(spellings[i].fancy);
        if (*spellings[i].plain) *out++ = *spellings[i].plain;
    }
    *out = 0;
}

char *read_text(const char *path) {
    size_t length;
    unsigned char *bytes = read_bytes(path, &length);
    bool little_endian = length >= 2 && (!memcmp(bytes, "\xff\xfe", 2) || (bytes[0] && !bytes[1]));
    bool big_endian = length >= 2 && (!memcmp(bytes, "\xfe\xff", 2) || (!bytes[0] && bytes[1]));
    if (little_endian || big_endian) {
        unsigned char *decoded = utf8_from_utf16(bytes, &length, big_endian);
        free(bytes);
        bytes = decoded;
    }
    if (memchr(bytes, 0, length)) fail("%s is not UTF-8 or UTF-16 text; unpack it, or export it as CSV", path);
    simplify((char *)bytes);
    return (char *)bytes;
}
