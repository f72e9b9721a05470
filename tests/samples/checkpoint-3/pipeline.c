/* The program of this checkpoint, which was taken while its two children slept with a line in the pipe between them. It
 * has no C library and uses no vector register, so the checkpoint was cleared of its processor's features.
 *
 * gcc -Os -static -nostdlib -mgeneral-regs-only -fno-stack-protector -s -Wl,--build-id=none,-z,noseparate-code */
#include <fcntl.h>
#include <signal.h>
#include <sys/syscall.h>

static long call(long number, long first, long second, long third) {
    register long fourth __asm__("r10") = 0;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(first), "S"(second), "d"(third), "r"(fourth)
                     : "rcx", "r11", "memory");
    return number;
}

static void await_go(void) {
    while (call(SYS_access, (long)"go", 0, 0)) call(SYS_nanosleep, (long)(long[]){0, 10000000}, 0, 0);
}

/* It exits with the number of children that have not ended as they should. */
__attribute__((used)) static void run(void) {
    int ends[2], status;
    long log = call(SYS_open, (long)"log", O_WRONLY | O_CREAT, 0644), children[3], failures = 0;
    call(SYS_pipe, (long)ends, 0, 0);
    if (!(children[0] = call(SYS_fork, 0, 0, 0))) call(SYS_exit_group, 0, 0, 0);
    if (!(children[1] = call(SYS_fork, 0, 0, 0))) {
        call(SYS_write, ends[1], (long)"before\n", 7);
        await_go();
        call(SYS_write, ends[1], (long)"after\n", 6);
        call(SYS_exit_group, 1, 0, 0);
    }
    call(SYS_close, ends[1], 0, 0);
    if (!(children[2] = call(SYS_fork, 0, 0, 0))) {
        char byte;
        await_go();
        while (call(SYS_read, ends[0], (long)&byte, 1) == 1) call(SYS_write, log, (long)&byte, 1);
        call(SYS_exit_group, 2, 0, 0);
    }
    for (long child = 2; child >= 0; child--)
        failures += call(SYS_wait4, children[child], (long)&status, 0) != children[child] || status != child << 8;
    call(SYS_write, log, (long)"done\n", 5);
    call(SYS_exit_group, failures, 0, 0);
}

__asm__(".globl _start\n_start: call run");
