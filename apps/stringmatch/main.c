/* Approximate string matching: threads scan parts of a mapped file for a word, allowing wrong letters. */
#include "../common/app.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum { MOST_WORDS = 256 };

struct search {
    const char *text;
    long length, mistakes;
    char **words;
    int word_count;
    atomic_long matches[MOST_WORDS];
};

/* Counts the matches that start in `starts`; they may end beyond it. */
static long count_matches(const struct search *search, const char *word, struct range starts) {
    long length = (long)strlen(word), allowed = search->mistakes, matches = 0;
    for (long start = starts.begin; start < starts.end && start + length <= search->length; start++) {
        long mistakes = 0;
        for (long i = 0; i < length; i++) mistakes += search->text[start + i] != word[i];
        matches += mistakes <= allowed;
    }
    return matches;
}

static void scan(const struct member *member, void *shared) {
    struct search *search = shared;
    struct range mine = share_of(search->length, member->index, member->size);
    for (int i = 0; i < search->word_count; i++) search->matches[i] += count_matches(search, search->words[i], mine);
}

static const char *map_text(const char *path, long *length) {
    struct stat status;
    int fd = open(path, O_RDONLY);
    if (fd < 0 || fstat(fd, &status)) fail("cannot open %s: %s", path, strerror(errno));
    if (!S_ISREG(status.st_mode)) fail("%s is not a regular file; save the text in one first", path);
    *length = status.st_size;
    const char *text = *length ? mmap(NULL, *length, PROT_READ, MAP_PRIVATE, fd, 0) : "";
    if (text == MAP_FAILED) fail("cannot map %s: %s", path, strerror(errno));
    return text;
}

int main(int argc, char **argv) {
    long threads;
    struct search search = {.mistakes = 1};
    const struct app_option options[] = {
        {"mistakes", "bytes that may differ in a match", .number = &search.mistakes, 0, 1000},
        threads_option(&threads),
        {0},
    };
    const char *usage = " FILE WORD...\nCount the places in FILE where each WORD nearly occurs.";
    int operand = parse_options(argc, argv, usage, options, 1 + MOST_WORDS);
    if (argc - operand < 2) fail("give a file and at least one word; see --help");
    search.text = map_text(argv[operand], &search.length);
    search.words = argv + operand + 1;
    search.word_count = argc - operand - 1;

    run_team(threads, scan, &search);
    for (int i = 0; i < search.word_count; i++) printf("%s %ld\n", search.words[i], search.matches[i]);
}
