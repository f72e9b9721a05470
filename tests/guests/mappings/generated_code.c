/* Code that is written through one mapping of a memory file and run through another, as compilers at run time do. */
#include "../support/case.h"

enum { THREADS = 4, ROUNDS = 6, OPERAND = 4 };

static int file;
static unsigned char *writable;
static int (*generated)(void);

/* nop; nop; nop; mov eax, 0; ret. The operand is aligned, so one store changes it. */
static void map_twice(void) {
    static const unsigned char code[] = {0x90, 0x90, 0x90, 0xb8, 0, 0, 0, 0, 0xc3};
    file = memfd_create("code", MFD_CLOEXEC);
    CHECK_OK(ftruncate(file, 2 * PAGE));
    writable = mmap(NULL, 2 * PAGE, READ_WRITE, MAP_SHARED, file, 0);
    generated = mmap(NULL, 2 * PAGE, PROT_READ | PROT_EXEC, MAP_SHARED, file, 0);
    memcpy(writable, code, sizeof code);
}

static void store(int value) {
    atomic_store((atomic_int *)(writable + OPERAND), value);
}

static void change_by_read(int value) {
    int ends[2];
    CHECK_OK(pipe(ends));
    CHECK_EQ(write(ends[1], &value, sizeof value), sizeof value);
    CHECK_EQ(read(ends[0], writable + OPERAND, sizeof value), sizeof value);
}

static void change_in_file(int value) {
    CHECK_EQ(pwrite(file, &value, sizeof value, OPERAND), sizeof value);
}

static void change_by_new_mapping(int value) {
    *(int *)((char *)mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, file, 0) + OPERAND) = value;
}

static void change_in_child(int value) {
    if (fork() == 0) store(value), _exit(0);
    CHECK(wait(NULL) > 0);
}

/* The pauses let other nodes take copies. */
static void take_turns(long id) {
    static void (*const ways[ROUNDS])(int) = {store, change_by_read, change_in_file, change_by_new_mapping,
                                              store, change_in_child};
    for (int round = 0; round < ROUNDS; round++) {
        if (round % THREADS == id) ways[round](round + 1);
        meet();
        for (int look = 0; look < 3; look++) CHECK_EQ(generated(), round + 1), sleep_ms(8);
        meet();
    }
}

CASE(generated_code_is_changed_in_every_way) {
    map_twice();
    team(THREADS, take_turns);
}

static atomic_int published OWN_PAGE;

static void publish_or_run(long id) {
    for (int version = 1; id == 0 && version <= 12; version++) {
        sleep_ms(version % 3 * 12);
        store(version);
        published = version;
    }
    for (int known = 0; known < 12; sched_yield()) {
        known = published;
        CHECK(((volatile int *)generated)[1] >= known && ((volatile int *)writable)[1] >= known);
    }
}

CASE(generated_code_is_never_older_than_its_announcement) {
    map_twice();
    team(THREADS, publish_or_run);
}

static void run_often(long id UNUSED) {
    for (int look = 0; look < 200; look++) CHECK_EQ(generated(), 7), sleep_ms(1);
}

STAGE(run_generated_code) {
    map_twice();
    store(7);
    team(THREADS, run_often);
}
