/* long job_clock(int clock): the job's reading of a clock, in nanoseconds.
 *
 * It calls the host's vDSO and adds this node's offset. Neither means anything on another node, so the thread
 * must not move in between. While HEADER_CLOCK_SP is set, the runtime therefore rewinds it to `restart`, with that
 * stack pointer, before a move or a signal handler. layout.lds puts `restart` at a known offset.
 * It gives -1 if GS is not this thread's header, or the origin must be asked. */
#include "header.h"

    .section .restartable, "ax"
    .globl job_clock
    .hidden job_clock
    .cfi_startproc
    .cfi_def_cfa_offset 80
    .cfi_offset rbx, -16
    .cfi_offset rbp, -24
    .cfi_offset r12, -32
    .cfi_offset r13, -40
    .cfi_offset r14, -48
    .cfi_offset r15, -56
restart:
    call has_header
    dec %rax
    jnz done
    mov %rsp, %gs:HEADER_CLOCK_SP
    mov 16(%rsp), %edi
    mov %gs:HEADER_TIME_BASE, %rdx
    mov TIME_BASE_SOURCES(%rdx,%rdi,4), %edi
    mov %rsp, %rsi
    call *%gs:HEADER_HOST_CLOCK
    /* Without a usable TSC the host makes a system call, which fails if the stack's page has just left. */
    test %eax, %eax
    jnz restart
    imul $1000000000, (%rsp), %rax
    add 8(%rsp), %rax
    mov 16(%rsp), %edi
    mov %gs:HEADER_TIME_BASE, %rdx
    cmp $PROCESS_CPU_CLOCK, %edi
    jne 1f
    mov TIME_BASE_IDLE_CPU(%rdx), %rcx
    add %rcx, %rax
    /* All ones if the other nodes' part is unknown, or this is a native child. */
    movslq %gs:HEADER_CPU, %rdx
    or %rdx, %rcx
    sar $63, %rcx
    or %rcx, %rax
    jmp 2f
1:  add (%rdx,%rdi,8), %rax
    add TIME_BASE_CAUGHT_UP(%rdx), %rax
2:
    movq $0, %gs:HEADER_CLOCK_SP
done:
    mov 24(%rsp), %r15
    mov 32(%rsp), %r14
    mov 40(%rsp), %r13
    mov 48(%rsp), %r12
    mov 56(%rsp), %rbp
    mov 64(%rsp), %rbx
    add $72, %rsp
    .cfi_def_cfa_offset 8
    ret
    .cfi_endproc

job_clock:
    .cfi_startproc
    sub $72, %rsp
    .cfi_def_cfa_offset 80
    mov %rbx, 64(%rsp)
    mov %rbp, 56(%rsp)
    mov %r12, 48(%rsp)
    mov %r13, 40(%rsp)
    mov %r14, 32(%rsp)
    mov %r15, 24(%rsp)
    mov %edi, 16(%rsp)
    jmp restart
    .cfi_endproc

/* long has_header(void). The program may have set GS, even to a value that it read on another thread or node. */
    .globl has_header
    .hidden has_header
has_header:
    .cfi_startproc
    rdgsbase %rax
    movabs $ARENA_START, %rdx
    sub %rdx, %rax
    shr $ARENA_BITS, %rax
    jnz 2f
    cmpq $0, %gs:HEADER_HOST_CLOCK
    je 2f
    rdfsbase %rax
    cmp %gs:HEADER_GUEST_FS, %rax
    je 1f
    /* All threads of a native child share one. */
    cmpl $0, %gs:HEADER_CPU
    jns 2f
1:  mov $1, %eax
    ret
2:  xor %eax, %eax
    ret
    .cfi_endproc

    .section .note.GNU-stack, "", @progbits
