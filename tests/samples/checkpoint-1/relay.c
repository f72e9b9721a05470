/* The program of this checkpoint, which was taken while both threads were blocked, half a second before the alarm.
 * It has no C library and uses no vector register, so the checkpoint was cleared of its processor's features.
 *
 * gcc -Os -static -nostdlib -mgeneral-regs-only -fno-stack-protector -s -Wl,--build-id=none,-z,noseparate-code */
#include <elf.h>
#include <sys/syscall.h>

static long call(long number, long first, long second, long third, long fourth) {
    register long r10 __asm__("r10") = fourth;
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(third), "r"(r10) : "rcx", "r11", "memory");
    return number;
}

static int ends[2], counter, thread_id = 1;
static long stack[256];
static int (*read_clock)(int, long *);

static long now(void) {
    long time[2];
    read_clock(1, time);
    return time[0] * 1000000000 + time[1];
}

/* Later releases must go on serving the vDSO that the checkpoint holds. */
static void find_clock(long *word) {
    for (word += *word + 2; *word++;) {
    }
    while (*word != AT_SYSINFO_EHDR) word += 2;
    char *base = (char *)word[1];
    Elf64_Shdr *sections = (Elf64_Shdr *)(base + ((Elf64_Ehdr *)base)->e_shoff), *table = sections;
    while (table->sh_type != SHT_DYNSYM) table++;
    for (Elf64_Sym *symbol = (Elf64_Sym *)(base + table->sh_offset); !read_clock; symbol++) {
        char *name = base + sections[table->sh_link].sh_offset + symbol->st_name;
        if (name[0] == '_' && name[7] == 'c' && name[16] == 't') read_clock = (void *)(base + symbol->st_value);
    }
}

__attribute__((used)) static void second_thread(void) {
    call(SYS_read, counter, (long)&(long){0}, 8, 0);
    call(SYS_write, 1, (long)"thread\n", 7, 0);
    call(SYS_exit, 0, 0, 0, 0);
}

__attribute__((used)) static void first_thread(long *arguments) {
    find_clock(arguments);
    long before = now(), alarm = 1L << 13, result = SYS_clone;
    counter = (int)call(SYS_eventfd2, 0, 0, 0, 0);
    call(SYS_pipe, (long)ends, 0, 0, 0);
    call(SYS_write, ends[1], (long)"pipe\n", 5, 0);
    call(SYS_write, 1, (long)"before\n", 7, 0);
    call(SYS_rt_sigprocmask, 0, (long)&alarm, 0, 8);
    register long id __asm__("r10") = (long)&thread_id;
    __asm__ volatile("syscall; test %%eax, %%eax; jz second_thread"
                     : "+a"(result)
                     : "D"(0x210f00), "S"(stack + 255), "r"(id)
                     : "rcx", "r11", "memory");
    call(SYS_alarm, 1, 0, 0, 0);
    call(SYS_rt_sigtimedwait, (long)&alarm, 0, 0, 8);

    call(SYS_write, counter, (long)&(long){1}, 8, 0);
    while (*(volatile int *)&thread_id) call(SYS_futex, (long)&thread_id, 0, 1, 0);
    char text[8];
    call(SYS_write, 1, (long)text, call(SYS_read, ends[0], (long)text, 8, 0), 0);
    call(SYS_write, 1, (long)"after\n", 6, 0);
    call(SYS_exit_group, now() - before < 1000000000 || now() - before > 60000000000, 0, 0, 0);
}

__asm__(".globl _start\n_start: mov %rsp, %rdi; call first_thread");
