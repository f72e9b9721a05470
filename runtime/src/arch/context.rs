//! A thread's registers, as a signal frame has them.

use std::ops::{Index, IndexMut};

use bytemuck::{Pod, Zeroable};
use dex_migrate::REGISTER_COUNT;

use crate::host::SigSet;

#[derive(Clone, Copy)]
pub enum Register {
    R8 = 0,
    R9 = 1,
    R10 = 2,
    R11 = 3,
    Rdi = 8,
    Rsi = 9,
    Rdx = 12,
    Rax = 13,
    Rcx = 14,
    Rsp = 15,
    Rip = 16,
    Flags = 17,
    Segments = 18,
    ErrorCode = 19,
    OldMask = 21,
}

/// The kernel's `struct ucontext`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SignalContext {
    pub flags: u64,
    pub(super) link: u64,
    pub stack_base: u64,
    pub stack_flags: u64,
    pub stack_size: u64,
    pub registers: [u64; REGISTER_COUNT],
    /// The address of the XSAVE area; zero stands for the initial state.
    pub extended: u64,
    pub(super) reserved: [u64; 8],
    pub mask: SigSet,
}

impl SignalContext {
    /// `UC_FP_XSTATE | UC_SIGCONTEXT_SS | UC_STRICT_RESTORE_SS`
    pub const FLAGS: u64 = 7;
    pub const SS_AUTODISARM: u32 = 1 << 31;
    /// The code and stack selectors of a 64-bit program.
    pub const SEGMENTS: u64 = 0x33 | 0x2b << 48;
    const GENERAL: [usize; 16] = [13, 14, 12, 11, 15, 10, 9, 8, 0, 1, 2, 3, 4, 5, 6, 7];

    /// In the order of their numbers in the instruction encoding.
    pub fn general_registers(&self) -> [u64; 16] {
        Self::GENERAL.map(|index| self.registers[index])
    }

    pub fn general_register_mut(&mut self, number: usize) -> &mut u64 {
        &mut self.registers[Self::GENERAL[number]]
    }
}

impl Index<Register> for SignalContext {
    type Output = u64;
    fn index(&self, register: Register) -> &u64 {
        &self.registers[register as usize]
    }
}

impl IndexMut<Register> for SignalContext {
    fn index_mut(&mut self, register: Register) -> &mut u64 {
        &mut self.registers[register as usize]
    }
}

pub(super) fn read_gs_base() -> u64 {
    let base;
    // SAFETY: reading GS is harmless, and `probe_traps` has checked that the instruction is allowed.
    unsafe { std::arch::asm!("rdgsbase {}", out(reg) base, options(nostack, nomem)) };
    base
}
