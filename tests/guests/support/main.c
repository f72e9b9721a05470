/* The list of cases, and running one. */
#include "case.h"

enum { MOST_CASES = 128, CHECK_FAILED = 70, NO_SUCH_CASE = 64 };

static struct test_case {
    const char *name;
    void (*run)(void);
    enum case_kind kind;
    int status;
} cases[MOST_CASES];
static int case_count;
static sigset_t first_mask;
const char *program_path;

void register_case(const char *name, void (*run)(void), enum case_kind kind, int status) {
    CHECK(case_count < MOST_CASES);
    cases[case_count++] = (struct test_case){name, run, kind, status};
}

void check_failed(const char *file, int line, const char *text) {
    dprintf(STDERR_FILENO, "%s:%d: failed: %s (errno: %m)\n", file, line, text);
    _exit(CHECK_FAILED);
}

void check_equal(const char *file, int line, const char *text, long actual, long expected) {
    if (actual == expected) return;
    dprintf(STDERR_FILENO, "%s:%d: %s is %ld, not %ld (errno: %m)\n", file, line, text, actual, expected);
    _exit(CHECK_FAILED);
}

void exec_stage(const char *name) {
    execl(program_path, program_path, name, NULL);
    check_failed(__FILE__, __LINE__, "exec");
}

static void run_with_first_mask(long index) {
    CHECK_OK(pthread_sigmask(SIG_SETMASK, &first_mask, NULL));
    cases[index].run();
}

static void run(int index) {
    if (cases[index].kind != ON_NEW_THREAD) {
        cases[index].run();
        return;
    }
    sigset_t all;
    sigfillset(&all);
    CHECK_OK(pthread_sigmask(SIG_SETMASK, &all, &first_mask));
    join(start_thread(run_with_first_mask, index));
}

int main(int argc, char **argv) {
    program_path = argv[0];
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (int index = 0; index < case_count; index++) {
        if (argc < 2 && cases[index].kind != UNLISTED) printf("%s %d\n", cases[index].name, cases[index].status);
        if (argc >= 2 && !strcmp(argv[1], cases[index].name)) {
            run(index);
            puts("done");
            return 0;
        }
    }
    return argc < 2 ? 0 : NO_SUCH_CASE;
}
