/* Memory, files and child processes that a case needs on the side. */
#include "case.h"

char *map_file(int fd, size_t bytes, int protection, int flags) {
    char *memory = mmap(NULL, bytes, protection, flags, fd, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

char *map_anonymous(size_t bytes, int protection) {
    return map_file(-1, bytes, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE);
}

int scratch_file(off_t bytes) {
    char name[] = "scratch-XXXXXX";
    int fd = mkstemp(name);
    CHECK(fd >= 0);
    CHECK_OK(unlink(name));
    CHECK_OK(ftruncate(fd, bytes));
    return fd;
}

void write_file(const char *path, const char *text, mode_t mode) {
    int fd = creat(path, mode);
    CHECK_EQ(write(fd, text, strlen(text)), strlen(text));
    CHECK_OK(close(fd));
}

char *read_file(const char *path, size_t *length) {
    enum { CAPACITY = 1 << 17 };
    char *text = calloc(CAPACITY + 1, 1);
    FILE *file = fopen(path, "r");
    CHECK(text && file);
    size_t got = fread(text, 1, CAPACITY, file);
    CHECK(feof(file));
    fclose(file);
    if (length) *length = got;
    return text;
}

pid_t start_child(void (*body)(void)) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child) return child;
    body();
    _exit(0);
}

int status_of(pid_t child) {
    int status;
    CHECK_EQ(TEMP_FAILURE_RETRY(waitpid(child, &status, 0)), child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}
