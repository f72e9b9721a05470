/* One working directory, one umask, and the calls that take names. */
#include "../support/case.h"

#include <dirent.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

static void create_in_new_directory(long id) {
    const char name[] = {'a' + id, 0};
    if (id == 2) CHECK(!mkdir("inner", 0700) && !chdir("inner"));
    if (id == 3) umask(027);
    meet();
    write_file(name, "", 0666);
    meet();
    struct stat status;
    struct dirent **entries;
    char directory[PATH_MAX];
    CHECK_EQ(scandir("../inner", &entries, NULL, alphasort), 6);
    CHECK_OK(strcmp(strrchr(getcwd(directory, sizeof directory), '/'), "/inner"));
    CHECK_OK(stat(name, &status));
    CHECK_EQ(status.st_mode & 0777, 0640);
}

CASE(threads_share_the_directory_and_umask) {
    team(4, create_in_new_directory);
}

CASE(files_are_linked_renamed_and_described) {
    char target[8] = "-------";
    struct statx status;
    struct statvfs filesystem;
    write_file("first", "12345", 0600);
    CHECK_OK(link("first", "second"));
    CHECK_OK(symlink("third", "pointer"));
    CHECK_FAILS(renameat2(AT_FDCWD, "first", AT_FDCWD, "pointer", RENAME_NOREPLACE), EEXIST);
    CHECK_OK(rename("first", "third"));
    CHECK_EQ(readlink("pointer", target, 7), 5);
    CHECK_OK(strcmp(target, "third--"));
    CHECK_OK(chmod("pointer", 0604));
    CHECK_OK(truncate("second", 3));
    CHECK_OK(utimensat(AT_FDCWD, "second", (struct timespec[]){{1, 0}, {1234, 0}}, 0));
    CHECK_OK(statx(AT_FDCWD, "pointer", 0, STATX_BASIC_STATS, &status));
    CHECK(status.stx_nlink == 2 && status.stx_size == 3 && status.stx_mtime.tv_sec == 1234);
    CHECK_EQ(status.stx_mode, S_IFREG | 0604);
    CHECK_OK(statvfs(".", &filesystem));
    CHECK(filesystem.f_bsize > 0);
}

CASE(a_name_that_is_too_long_is_refused) {
    static char path[PATH_MAX + 1];
    memset(path, '/', PATH_MAX);
    CHECK_FAILS(access(path, F_OK), ENAMETOOLONG);
    CHECK_OK(access(path + 1, F_OK));
    CHECK_FAILS(access("", F_OK), ENOENT);
}

CASE(a_large_directory_is_listed_whole) {
    for (int i = 0; i < 300; i++) {
        char name[NAME_MAX];
        snprintf(name, sizeof name, "%0200d", i);
        CHECK_OK(mkdir(name, 0700));
    }
    struct dirent **entries;
    CHECK_EQ(scandir(".", &entries, NULL, alphasort), 302);
    CHECK_EQ(atoi(entries[301]->d_name), 299);
}

static void open_fifo_end(long id) {
    char byte = 'x';
    int end = open("fifo", id ? O_WRONLY : O_RDONLY);
    CHECK_EQ(id ? write(end, &byte, 1) : read(end, &byte, 1), 1);
}

CASE(opening_a_fifo_waits_for_the_other_end) {
    CHECK_OK(mkfifo("fifo", 0600));
    team(2, open_fifo_end);
}

CASE(inotify_reports_a_new_file) {
    union {
        struct inotify_event event;
        char bytes[256];
    } got;
    int watcher = inotify_init1(0);
    CHECK(inotify_add_watch(watcher, ".", IN_CREATE) >= 0);
    write_file("new", "", 0600);
    CHECK(read(watcher, &got, sizeof got) > 0);
    CHECK_OK(strcmp(got.event.name, "new"));
}
