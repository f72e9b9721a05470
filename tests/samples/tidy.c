/* The program of checkpoint-1-journal and checkpoint-2. Each was taken during its sleep, and the job was killed at its
 * end. It has no C library and uses no vector register, so the checkpoints were cleared of their processor's features.
 *
 * gcc -Os -static -nostdlib -mgeneral-regs-only -fno-stack-protector -s -Wl,--build-id=none,-z,noseparate-code */
#include <fcntl.h>
#include <signal.h>
#include <sys/syscall.h>

static long call(long number, long first, long second, long third) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(third) : "rcx", "r11", "memory");
    return number;
}

/* With an argument, it also does what format 1 could not undo. It exits with the number of calls that have failed. */
__attribute__((used)) static void run(const long *arguments) {
    long log = call(SYS_open, (long)"log", O_WRONLY | O_CREAT | O_APPEND, 0644), failures = 0;
    call(SYS_write, log, (long)"before\n", 7);
    call(SYS_kill, call(SYS_getpid, 0, 0, 0), SIGUSR1, 0);
    call(SYS_nanosleep, (long)(long[]){0, 200000000}, 0, 0);

    call(SYS_write, log, (long)"after\n", 6);
    long made = call(SYS_open, (long)"made", O_WRONLY | O_CREAT | O_EXCL, 0644);
    failures += call(SYS_write, made, (long)"new\n", 4) != 4;
    if (arguments[0] > 1) {
        char digit = 0;
        long counter = call(SYS_open, (long)"counter", O_RDWR, 0);
        call(SYS_read, counter, (long)&digit, 1);
        call(SYS_lseek, counter, 0, 0);
        digit++;
        failures += call(SYS_write, counter, (long)&digit, 1) != 1;
        failures += call(SYS_unlink, (long)"doomed", 0, 0) != 0;
        failures += call(SYS_rename, (long)"draft", (long)"final", 0) != 0;
    }
    if (call(SYS_access, (long)"go", 0, 0)) call(SYS_kill, call(SYS_getpid, 0, 0, 0), SIGKILL, 0);
    call(SYS_exit_group, failures, 0, 0);
}

__asm__(".globl _start\n_start: mov %rsp, %rdi; call run");
