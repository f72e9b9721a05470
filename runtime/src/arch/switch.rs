//! The assembly. Each routine that a signal must be able to cut short has a window, which `nested` redirects from.

use std::mem::offset_of;

use super::block::{Attention, HostBlock};
use super::context::SignalContext;
use super::frame_stack::{HEADER_BYTES, Header, SLOT_BYTES};
use super::labels::{NOT_STARTED, RESTARTABLE};
use crate::host::{EINTR, Restart, SigInfo, SysError, SysResult};

std::arch::global_asm!(
    r#"
    .macro label name
    .globl \name
    .hidden \name
\name:
    .endm

    .macro find_header
    mov rcx, rsp
    or rcx, {slot_bytes} - 1
    sub rcx, {header_bytes} - 1
    .endm

    label dex_enter_guest
    .irp register, rbx, rbp, r12, r13, r14, r15
    push \register
    .endr
    mov gs:[{host_sp}], rsp
    mov rax, gs:[{guest_fs}]
    wrfsbase rax
    mov rcx, gs:[{block}]
    mov rax, gs:[{guest_gs}]
    // GS may be the guest's only while this thread is on its frame stack.
    mov rsp, rdi
    wrgsbase rax
    label dex_enter_window
    cmp dword ptr [rcx + {attention}], 0
    jne dex_enter_abandon
    label dex_sigreturn
    mov eax, 15
    syscall
    label dex_enter_abandon
    xor esi, esi
    mov rdx, rsp
    find_header
    jmp 2f

    label dex_signal_entry
    cmp qword ptr [rdx + {stack_size}], 0
    je {nested}
    find_header
    cmp byte ptr [rcx + {in_gate}], 0
    jne {nested}
    rdfsbase rax
    mov [rcx + {guest_fs}], rax
    rdgsbase rax
    mov [rcx + {guest_gs}], rax
2:  wrgsbase rcx
    mov rax, [rcx + {host_fs}]
    wrfsbase rax
    mov rsp, [rcx + {host_sp}]
    // The kernel clears the direction and trap flags for a handler, but not alignment checking.
    pushfq
    btr qword ptr [rsp], 18
    jnc 3f
    popfq
    pushfq
3:  pop rax
    mov rax, rsi
    .irp register, r15, r14, r13, r12, rbp, rbx
    pop \register
    .endr
    ret

    label dex_restorer
    mov eax, 15
    syscall

    label dex_leave_runtime
    wrfsbase rsi
    wrgsbase rdx
    mov rsp, rdi
    jmp dex_restorer

    label dex_syscall
    mov rax, rdi
    mov rdi, [rsi]
    mov rdx, [rsi + 16]
    mov r10, [rsi + 24]
    mov r8, [rsi + 32]
    mov r9, [rsi + 40]
    mov rsi, [rsi + 8]
    mov r11, gs:[{block}]
    xor ecx, ecx
    label dex_syscall_window
    test dword ptr [r11 + {attention}], {signal}
    jnz 4f
    syscall
    label dex_syscall_done
    ret
4:  mov rax, {not_started}
    ret

    label dex_clock_by_syscall
    mov eax, 228
    syscall
    ret

    label dex_copy
    mov rcx, rdx
    xor edx, edx
    label dex_guarded_window
    rep movsb
    label dex_guarded_done
    mov rax, rcx
    ret
    label dex_load
    xor edx, edx
    mov eax, [rdi]
    ret
    label dex_compare_exchange
    mov eax, esi
    mov ecx, edx
    xor edx, edx
    lock cmpxchg [rdi], ecx
    ret
    label dex_guarded_end
    "#,
    host_sp = const offset_of!(Header, host_sp),
    host_fs = const offset_of!(Header, host_fs),
    guest_fs = const offset_of!(Header, guest_fs),
    guest_gs = const offset_of!(Header, guest_gs),
    block = const offset_of!(Header, block),
    in_gate = const offset_of!(Header, in_gate),
    slot_bytes = const SLOT_BYTES,
    header_bytes = const HEADER_BYTES,
    attention = const offset_of!(HostBlock, attention),
    stack_size = const offset_of!(SignalContext, stack_size),
    signal = const Attention::Signal as u32,
    not_started = const NOT_STARTED,
    nested = sym super::nested::handle,
);

/// How guest code was left.
#[repr(C)]
pub(super) struct Exit {
    /// Null if the guest was never entered, because the thread's attention is wanted.
    pub info: *const SigInfo,
    pub frame: *mut SignalContext,
}

/// The outcome of an access to guest memory that may fault.
#[repr(C)]
pub struct Guarded {
    /// The word that was read, or for a copy the bytes that are left.
    pub value: u64,
    /// The address that faulted, or zero.
    pub fault: u64,
}

unsafe extern "C" {
    pub(super) fn dex_enter_guest(frame: *mut SignalContext) -> Exit;
    pub(super) fn dex_leave_runtime(frame: *mut SignalContext, fs_base: u64, gs_base: u64) -> !;
    fn dex_syscall(number: i64, args: *const [u64; 6]) -> i64;
    fn dex_copy(to: u64, from: u64, len: usize) -> Guarded;
    fn dex_load(word: u64) -> Guarded;
    fn dex_compare_exchange(word: u64, expected: u32, new: u32) -> Guarded;

}

impl Guarded {
    /// # Safety
    /// One side is `len` bytes that the caller may read or write, and the other lies in the guest range.
    pub unsafe fn copy(to: u64, from: u64, len: usize) -> Self {
        // SAFETY: as the caller promises; a fault on the guest's side is caught.
        unsafe { dex_copy(to, from, len) }
    }

    /// # Safety
    /// `word` is aligned and lies in the guest range.
    pub unsafe fn load(word: u64) -> Self {
        // SAFETY: as the caller promises; a fault is caught.
        unsafe { dex_load(word) }
    }

    /// # Safety
    /// `word` is aligned and lies in the guest range.
    pub unsafe fn compare_exchange(word: u64, expected: u32, new: u32) -> Self {
        // SAFETY: as the caller promises; a fault is caught.
        unsafe { dex_compare_exchange(word, expected, new) }
    }
}

/// Makes a system call for the guest, unless a signal comes first. No signal can slip in between check and call.
///
/// # Safety
/// `block` is this thread's, and the call with these arguments harms no memory or descriptor of the runtime.
pub unsafe fn interruptible_syscall(block: &HostBlock, number: i64, args: [u64; 6]) -> SysResult {
    // The kick itself may be blocked, and this may be the call that unblocks it.
    if number != libc::SYS_rt_sigprocmask {
        block.await_kicks();
    }
    // SAFETY: as the caller promises.
    match unsafe { dex_syscall(number, &args) } {
        NOT_STARTED => Err(SysError::Interrupted(Restart::Always)),
        RESTARTABLE => Err(SysError::Interrupted(Restart::IfAsked)),
        error @ -4095..0 => match SysError::Errno(-error as i32) {
            EINTR if block.wants(Attention::Signal) => Err(SysError::Interrupted(Restart::Never)),
            failure => Err(failure),
        },
        value => Ok(value as u64),
    }
}
