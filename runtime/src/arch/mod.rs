//! x86-64: entering guest code, getting control back, and reading instructions. All of the runtime's assembly is here.
//!
//! A host thread runs the runtime as an ordinary loop on its own stack. It enters the guest with `rt_sigreturn`, from
//! a frame on its alternate stack. Any signal that lands in guest code (a system call through Syscall User Dispatch,
//! a page fault, a kick) leaves a new frame there, and the handler "returns" from the call that entered the guest.
//!
//! The alternate stack is `SS_AUTODISARM`, so it is armed exactly while guest code runs. That is how the handler
//! tells the other case: a signal that lands in the runtime, which `nested` records or redirects and returns from.
//! A system call that is made often goes through the `gate` instead, and needs no signal. So do most waits of spinners.

mod block;
mod call_site;
mod context;
mod cpu;
mod detour;
mod frame_stack;
mod gate;
mod labels;
mod nested;
mod occupation;
mod pause_site;
mod spin_loops;
mod store;
mod switch;
mod syscall;
mod tiles;
pub mod vdso;

pub use block::{Attention, HostBlock};
pub use call_site::{CODE_BEFORE_CALL, CallSite};
pub use context::{Register, SignalContext};
pub use cpu::{Cpu, Trap, has_protection_keys, probe_traps};
pub use detour::Detour;
pub use frame_stack::forget_frame_stacks;
pub use nested::{catch_reserved_signals, catching_action};
pub use occupation::{LEGACY_AREA_BYTES, Occupation};
pub use pause_site::{INT3, PAUSE_BYTES, PauseSite};
pub use spin_loops::{Code, Load, MOST_WATCHED_LOADS, Polling, RegisterMask, SpinPoint, Verdict};
pub use store::{LONGEST_INSTRUCTION, Store};
pub use switch::{Guarded, interruptible_syscall};
pub use syscall::{Syscall, syscall_name};
pub use tiles::{ARCH_REQ_XCOMP_PERM, permit_tiles};

pub const SYSCALL_INSTRUCTION_BYTES: u64 = 2;
/// With it, the processor traps after each instruction.
pub const TRAP_FLAG: u64 = 1 << 8;
