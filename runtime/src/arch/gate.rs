//! The **gate**: a way from a system call or a `pause` into the runtime and back, without the kernel.
//!
//! A [stub](super::detour) jumps to it with the address of that instruction in the header's `gate_rip`. It leaves the registers
//! in a frame like a trap's, halfway up the frame stack, and "returns" from the call that entered the guest. The alternate stack
//! stays armed, so the header's `in_gate` tells the handler that a signal has landed in the runtime. Until that is set, and once it
//! has been cleared, a signal counts as landing in the guest, at `gate_rip`.

use std::mem::offset_of;

use super::block::HostBlock;
use super::context::{Register, SignalContext};
use super::frame_stack::{ARENA, Header, SLOT_BYTES};
use super::switch::Exit;

/// Where in the frame stack the frame and its XSAVE area are. Signals have room both above and below.
pub(super) const FRAME_OFFSET: usize = SLOT_BYTES as usize / 2;
pub(super) const EXTENDED_OFFSET: usize = FRAME_OFFSET + 512;
/// What [`Exit::info`] is for a thread that has come through the gate.
pub(super) const THROUGH_THE_GATE: usize = 1;
/// The values of the header's `in_gate`.
pub(super) const OUTSIDE: u8 = 0;
const FOR_CALL: u8 = 1;
pub(super) const FOR_PAUSE: u8 = 2;
/// In an approach, these stand for the addresses of the program's instruction and of the gate.
const MARKS: [u64; 2] = [0x1111_1111_1111_1111, 0x2222_2222_2222_2222];
pub(super) const PAUSE_APPROACH_BYTES: usize = 96;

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

    // A call keeps the flags, so these checks use only instructions that do too.
    // GS must point to a header,
    gate_label dex_call_approach
    rdgsbase rcx
    bswap rcx
    bswap ecx
    movzx ecx, ch
    lea ecx, [rcx - {arena_byte}]
    jrcxz 2f
3:  movabs rcx, {site_mark}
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
4:  movabs rcx, {site_mark}
    mov gs:[{gate_rip}], rcx
    movabs rcx, {gate_mark}
    jmp rcx

    // The same checks, for each register that may be the free one. A thread that fails them traps at the end.
    gate_label dex_pause_approaches
    .irp free, rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15
2:  rdgsbase \free
    shr \free, 40
    cmp \free, {arena_byte}
    jne 3f
    cmp qword ptr gs:[{gate_frame}], 0
    je 3f
    rdfsbase \free
    cmp \free, gs:[{guest_fs}]
    jne 3f
    movabs \free, {site_mark}
    mov gs:[{gate_rip}], \free
    movabs \free, {gate_mark}
    jmp \free
    .org 2b + {pause_approach_bytes} - 1, 0xcc
3:  int3
    .endr

    gate_label dex_pause_gate
    mov byte ptr gs:[{in_gate}], {for_pause}
    jmp 2f
    gate_label dex_call_gate
    mov byte ptr gs:[{in_gate}], {for_call}
2:  mov gs:[{gate_sp}], rsp
    mov rsp, gs:[{gate_frame}]
    pushfq
    pop qword ptr [rsp + {flags}]
    with_registers save
    mov rax, gs:[{gate_sp}]
    mov [rsp + {stack_pointer}], rax
    mov rax, gs:[{gate_rip}]
    mov [rsp + {instruction_pointer}], rax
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
    mov rax, [rsp + {instruction_pointer}]
    mov gs:[{gate_rip}], rax
    with_registers load
    mov rsp, [rsp + {stack_pointer}]
    mov byte ptr gs:[{in_gate}], {outside}
    gate_label dex_gate_left
    jmp qword ptr gs:[{gate_rip}]
    gate_label dex_gate_abandon
    mov rsp, gs:[{gate_frame}]
    xor eax, eax
    jmp 5b
    "#,
    arena_byte = const ARENA.start >> 40,
    site_mark = const MARKS[0],
    gate_mark = const MARKS[1],
    pause_approach_bytes = const PAUSE_APPROACH_BYTES,
    outside = const OUTSIDE,
    for_call = const FOR_CALL,
    for_pause = const FOR_PAUSE,
    through_the_gate = const THROUGH_THE_GATE,
    // Direction and alignment checking.
    unusual_flags = const 1 << 10 | 1 << 18,
    gate_frame = const offset_of!(Header, gate_frame),
    gate_features = const offset_of!(Header, gate_features),
    gate_rip = const offset_of!(Header, gate_rip),
    gate_sp = const offset_of!(Header, gate_sp),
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
    /// As `dex_enter_guest`, from the gate's frame.
    pub(super) fn dex_leave_by_gate() -> Exit;
    static dex_call_approach: u8;
    static dex_pause_approaches: u8;
    static dex_call_gate: u8;
    static dex_pause_gate: u8;
    static dex_gate_window: u8;
    static dex_gate_left: u8;
    static dex_gate_abandon: u8;
}

/// The code that leads from the place of the `syscall` at `call` into the gate, or else back to that instruction.
pub(super) fn call_approach(call: u64) -> Vec<u8> {
    let (start, end) = (&raw const dex_call_approach, &raw const dex_pause_approaches);
    fill_in(start, end as usize - start as usize, [call, &raw const dex_call_gate as u64])
}

/// The same for a `pause`, or else to an `int3`. It changes the flags and the register with the number `free`.
pub(super) fn pause_approach(pause: u64, free: usize) -> Vec<u8> {
    assert!(free < 16);
    let start = (&raw const dex_pause_approaches).wrapping_add(free * PAUSE_APPROACH_BYTES);
    fill_in(start, PAUSE_APPROACH_BYTES, [pause, &raw const dex_pause_gate as u64])
}

fn fill_in(approach: *const u8, len: usize, addresses: [u64; 2]) -> Vec<u8> {
    // SAFETY: this is some of the runtime's code, which is readable and never changes.
    let template = unsafe { std::slice::from_raw_parts(approach, len) };
    let mut code = template.to_vec();
    for (place, bytes) in template.windows(8).enumerate() {
        if let Some(index) = MARKS.iter().position(|mark| bytes == mark.to_le_bytes()) {
            code[place..][..8].copy_from_slice(&addresses[index].to_le_bytes());
        }
    }
    code
}

/// For a signal that has landed in the runtime. The guest must not be entered before it has been looked at.
pub(super) fn abandon_leaving(interrupted: &mut SignalContext) {
    if (&raw const dex_gate_window as u64..&raw const dex_gate_left as u64).contains(&interrupted[Register::Rip]) {
        interrupted[Register::Rip] = &raw const dex_gate_abandon as u64;
    }
}

/// For a signal that counts as landing in the guest. A thread at either end of the gate is put into the program's code.
pub(super) fn return_to_guest_code(frame: &mut SignalContext, gate_rip: u64) {
    let ends = [&raw const dex_call_gate, &raw const dex_pause_gate, &raw const dex_gate_left];
    if ends.contains(&(frame[Register::Rip] as *const u8)) {
        frame[Register::Rip] = gate_rip;
    }
}
