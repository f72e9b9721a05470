/* System V shared memory, and the books of mlock. */
#include "../support/case.h"
#include <sys/resource.h>
#include <sys/shm.h>

static int segment;
static atomic_long *counter;

/* It is marked for removal at once, so that it goes however the case ends. */
static char *attach_new(void) {
    segment = shmget(IPC_PRIVATE, 4 * PAGE, 0600);
    char *memory = shmat(segment, NULL, 0);
    CHECK_OK(shmctl(segment, IPC_RMID, NULL));
    CHECK(memory != (char *)-1);
    return memory;
}

static long attachments(void) {
    struct shmid_ds status;
    CHECK_OK(shmctl(segment, IPC_STAT, &status));
    return (long)status.shm_nattch;
}

static void count(long id UNUSED) {
    for (int i = 0; i < 1000; i++) ++*counter;
}

static void count_through_another_attachment(void) {
    CHECK_EQ(attachments(), 2);
    counter = shmat(segment, NULL, 0);
    count(0);
}

CASE(threads_and_children_share_a_segment) {
    counter = (atomic_long *)attach_new();
    pid_t child = start_child(count_through_another_attachment);
    team(3, count);
    CHECK_EQ(status_of(child), 0);
    CHECK_EQ(*counter, 4000);
}

CASE(a_segment_is_attached_and_detached_by_linuxs_rules) {
    char *first = attach_new(), *place = map_anonymous(4 * PAGE, PROT_NONE);
    CHECK_FAILS(shmat(segment, place, 0), EINVAL);
    CHECK_FAILS(shmat(segment, place + 1, SHM_REMAP), EINVAL);
    CHECK_EQ(shmat(segment, place + 1, SHM_REMAP | SHM_RND | SHM_RDONLY), place);
    first[PAGE] = 7;
    CHECK(place[PAGE] == 7 && attachments() == 2);
    CHECK_EQ(write_raises(place), SIGSEGV);
    CHECK_FAILS(shmdt(place + PAGE), EINVAL);
    CHECK_OK(shmdt(place));
    CHECK(read_raises(place) == SIGSEGV && attachments() == 1);
    CHECK_OK(shmdt(first));
    CHECK_FAILS(shmat(segment, NULL, 0), EINVAL);
}

CASE(locked_memory_is_counted_and_limited) {
    char *memory = map_anonymous(8 * PAGE, READ_WRITE);
    CHECK_OK(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){4 * PAGE, 4 * PAGE}));
    CHECK_OK(mlock(memory, 3 * PAGE));
    CHECK(strstr(read_file("/proc/self/status", NULL), "VmLck:\t      12 kB"));
    CHECK_FAILS(mlock(memory, 8 * PAGE), ENOMEM);
    CHECK_FAILS(madvise(memory, PAGE, MADV_DONTNEED), EINVAL);
    CHECK_FAILS(msync(memory, PAGE, MS_INVALIDATE), EBUSY);
    CHECK_FAILS(mlockall(0), EINVAL);
    CHECK_FAILS(mlockall(MCL_CURRENT), ENOMEM);
    CHECK_OK(munlockall());
    CHECK_OK(madvise(memory, PAGE, MADV_DONTNEED));
}
