//! The **gate**: a way from a system call into the runtime and back, without the kernel.
//!
//! A [stub](super::call_site) jumps to it with the call's return address in R11. It leaves the registers in a frame like a
//! trap's, halfway up the frame stack, and "returns" from the call that entered the guest. The alternate stack stays armed, so
//! the header's `in_gate` tells the handler that a signal has landed in the runtime. Until that is set, and once it has been
//! cleared, a signal counts as landing in the guest, and [`return_to_guest_code`] finds it a place there.

use std::mem::offset_of;

use super::SYSCALL_INSTRUCTION_BYTES;
use super::block::HostBlock;
use super::context::{Register, SignalContext};
use super::frame_stack::{ARENA, Header, SLOT_BYTES};
use super::switch::Exit;

/// Where in the frame stack the frame and its XSAVE area are. Signals have room both above and below.
pub(super) const FRAME_OFFSET: usize = SLOT_BYTES as usize / 2;
pub(super) const EXTENDED_OFFSET: usize = FRAME_OFFSET + 512;
/// What [`Exit::info`] is for a thread that has come through the gate.
pub(super) const THROUGH_THE_GATE: usize = 1;
/// In the approach, these stand for the addresses of the call, of what follows it, and of the gate.
const MARKS: [u64; 3] = [0x1111_1111_1111_1111, 0x2222_2222_2222_2222, 0x3333_3333_3333_3333];

std::arch::global_asm!(
    r#"
    .macro gate_label name
    .globl \name
    .hidden \name
\name:
    .endm

    .macro with_registers operation
    .set gate_register, {registers}
    .irp register, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx
    .ifc \operation, save
    mov [rsp + gate_register], \register
    .else
    mov \register, [rsp + gate_register]
    .endif
    .set gate_register, gate_register + 8
    .endr
    .endm

    // The end of every stub. A call keeps the flags, so these checks use only instructions that do too.
    // GS must point to a header,
    gate_label dex_approach
    rdgsbase rcx
    bswap rcx
    bswap ecx
    movzx ecx, ch
    lea ecx, [rcx - {arena_byte}]
    jrcxz 2f
3:  movabs rcx, {call_mark}
    jmp rcx
    // which has a frame,
2:  mov rcx, gs:[{gate_frame}]
    jrcxz 3b
    // and is this thread's, since the program may have read GS on another.
    rdfsbase r11
    not r11
    mov rcx, gs:[{guest_fs}]
    lea rcx, [rcx + r11 + 1]
    jrcxz 4f
    jmp 3b
4:  movabs r11, {return_mark}
    movabs rcx, {gate_mark}
    jmp rcx

    gate_label dex_gate
    mov byte ptr gs:[{in_gate}], 1
    mov rcx, rsp
    mov rsp, gs:[{gate_frame}]
    mov [rsp + {stack_pointer}], rcx
    mov [rsp + {instruction_pointer}], r11
    mov rcx, r11
    pushfq
    pop r11
    mov [rsp + {flags}], r11
    with_registers save
    mov eax, gs:[{gate_features}]
    mov edx, gs:[{gate_features} + 4]
    xsave64 [rsp + {extended}]
    rdgsbase rax
    mov gs:[{guest_gs}], rax
    mov eax, {through_the_gate}
    // What the kernel does for a handler, and `dex_signal_entry` after it.
5:  mov rdx, rsp
    mov rcx, gs:[{host_fs}]
    wrfsbase rcx
    mov rsp, gs:[{host_sp}]
    push 0x1f80
    ldmxcsr [rsp]
    pop rcx
    pushfq
    test dword ptr [rsp], {unusual_flags}
    jz 6f
    and dword ptr [rsp], ~{unusual_flags}
    popfq
    pushfq
6:  pop rcx
    .irp register, r15, r14, r13, r12, rbp, rbx
    pop \register
    .endr
    ret

    gate_label dex_leave_by_gate
    .irp register, rbx, rbp, r12, r13, r14, r15
    push \register
    .endr
    mov gs:[{host_sp}], rsp
    gate_label dex_gate_window
    mov rsp, gs:[{gate_frame}]
    mov rcx, gs:[{block}]
    cmp dword ptr [rcx + {attention}], 0
    jne dex_gate_abandon
    mov rax, gs:[{guest_fs}]
    wrfsbase rax
    mov eax, gs:[{gate_features}]
    mov edx, gs:[{gate_features} + 4]
    xrstor64 [rsp + {extended}]
    push qword ptr [rsp + {flags}]
    popfq
    with_registers load
    mov rsp, [rsp + {stack_pointer}]
    mov byte ptr gs:[{in_gate}], 0
    gate_label dex_gate_left
    jmp rcx
    gate_label dex_gate_abandon
    mov rsp, gs:[{gate_frame}]
    xor eax, eax
    jmp 5b
    "#,
    arena_byte = const ARENA.start >> 40,
    call_mark = const MARKS[0],
    return_mark = const MARKS[1],
    gate_mark = const MARKS[2],
    through_the_gate = const THROUGH_THE_GATE,
    // Direction and alignment checking.
    unusual_flags = const 1 << 10 | 1 << 18,
    gate_frame = const offset_of!(Header, gate_frame),
    gate_features = const offset_of!(Header, gate_features),
    in_gate = const offset_of!(Header, in_gate),
    host_sp = const offset_of!(Header, host_sp),
    host_fs = const offset_of!(Header, host_fs),
    guest_fs = const offset_of!(Header, guest_fs),
    guest_gs = const offset_of!(Header, guest_gs),
    block = const offset_of!(Header, block),
    attention = const offset_of!(HostBlock, attention),
    registers = const offset_of!(SignalContext, registers),
    stack_pointer = const offset_of!(SignalContext, registers) + 8 * Register::Rsp as usize,
    instruction_pointer = const offset_of!(SignalContext, registers) + 8 * Register::Rip as usize,
    flags = const offset_of!(SignalContext, registers) + 8 * Register::Flags as usize,
    extended = const EXTENDED_OFFSET - FRAME_OFFSET,
);

unsafe extern "C" {
    /// As `dex_enter_guest`, from the gate's frame, whose RCX is where to go on.
    pub(super) fn dex_leave_by_gate() -> Exit;
    static dex_approach: u8;
    static dex_gate: u8;
    static dex_gate_window: u8;
    static dex_gate_left: u8;
    static dex_gate_abandon: u8;
}

/// The code that leads from the place of the `syscall` at `call` into the gate, or else back to that instruction.
pub(super) fn approach(call: u64) -> Vec<u8> {
    let (start, gate) = (&raw const dex_approach, &raw const dex_gate as u64);
    // SAFETY: the two labels enclose some of the runtime's code, which is readable and never changes.
    let mut code = unsafe { std::slice::from_raw_parts(start, gate as usize - start as usize) }.to_vec();
    let places = MARKS.map(|mark| code.windows(8).position(|bytes| bytes == mark.to_le_bytes()).expect("it has each"));
    for (place, addr) in places.into_iter().zip([call, call + SYSCALL_INSTRUCTION_BYTES, gate]) {
        code[place..][..8].copy_from_slice(&addr.to_le_bytes());
    }
    code
}

/// For a signal that has landed in the runtime. The guest must not be entered before it has been looked at.
pub(super) fn abandon_leaving(interrupted: &mut SignalContext) {
    if (&raw const dex_gate_window as u64..&raw const dex_gate_left as u64).contains(&interrupted[Register::Rip]) {
        interrupted[Register::Rip] = &raw const dex_gate_abandon as u64;
    }
}

/// For a signal that counts as landing in the guest. A thread that is in the gate is put just before or after its call.
pub(super) fn return_to_guest_code(frame: &mut SignalContext) {
    if frame[Register::Rip] == &raw const dex_gate_left as u64 {
        frame[Register::Rip] = frame[Register::Rcx];
    } else if frame[Register::Rip] == &raw const dex_gate as u64 {
        frame[Register::Rip] = frame[Register::R11] - SYSCALL_INSTRUCTION_BYTES;
    }
}
