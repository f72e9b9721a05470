//! Running one guest instruction with the processor's trap flag, of which the program must see nothing.

use dex_dsm::GuestAddr;

use super::Thread;
use crate::arch::{Register, TRAP_FLAG};
use crate::host::SigInfo;

const PUSHF: u8 = 0x9c;

/// The state before a step that the runtime has asked for.
#[derive(Clone, Copy)]
pub(super) struct Step {
    stack_pointer: u64,
}

/// Whether `info` comes from the debug exception, and not from `int3`.
///
/// Its code should be `TRAP_TRACE`, but in some virtual machines one step in several thousand gives `TRAP_BRKPT`.
pub(super) fn ends_a_step(info: &SigInfo) -> bool {
    info.signal == libc::SIGTRAP && info.code != libc::SI_KERNEL
}

impl Thread<'_> {
    pub(super) fn start_stepping(&mut self) {
        let frame = self.cpu.frame_mut();
        // A program that steps itself keeps its traps.
        self.step = (frame[Register::Flags] & TRAP_FLAG == 0).then_some(Step { stack_pointer: frame[Register::Rsp] });
        frame[Register::Flags] |= TRAP_FLAG;
    }

    /// Gives the step that was under way, whether or not its instruction has run.
    pub(super) fn stop_stepping(&mut self) -> Option<Step> {
        let step = self.step.take()?;
        self.cpu.frame_mut()[Register::Flags] &= !TRAP_FLAG;
        Some(step)
    }

    pub(super) fn finish_step(&mut self, step: Step) {
        let frame = self.cpu.frame();
        let (next, top, flags) = (frame[Register::Rip], frame[Register::Rsp], frame[Register::Flags]);
        self.node.memory.faults.retire(&mut self.faulter);
        // `pushf` has stored the trap flag, and a later `popf` would set it for good.
        if matches!(step.stack_pointer.wrapping_sub(top), 2 | 8)
            && self.memory.get(GuestAddr(next.wrapping_sub(1))) == Ok(PUSHF)
            && self.memory.get(GuestAddr(top)) == Ok((flags | TRAP_FLAG) as u16)
        {
            // It fails only if another thread has just unmapped the stack.
            let _ = self.memory.put(GuestAddr(top), &(flags as u16));
        }
    }
}
