//! A thread's own part in [`crate::node::Stubs`]: coming through the gate, and traps in the stubs before it.

use std::sync::atomic::Ordering::Relaxed;

use dex_dsm::GuestAddr;

use super::Thread;
use super::system_call::fresh_progress;
use crate::arch::{Register, SYSCALL_INSTRUCTION_BYTES, Trap};

/// Threads add to the node's count so many at a time, since all of its cores write that.
const AVOIDED_TRAPS_PER_COUNT: u64 = 256;
/// The gate's frame takes fresh pages, which cost more than a short thread's few traps.
const TRAPS_BEFORE_GATE: u8 = 16;

impl Thread<'_> {
    pub(super) fn note_trapped_call(&mut self) {
        self.node
            .call_sites
            .note_trap(GuestAddr(self.cpu.frame()[Register::Rip].wrapping_sub(SYSCALL_INSTRUCTION_BYTES)));
        self.note_avoidable_trap();
    }

    /// Just after a call or a spin point, whichever way the thread has come from there.
    pub(super) fn note_avoidable_trap(&mut self) {
        if self.cpu.is_in_gate() {
            self.traps_avoided += 1;
            if self.traps_avoided == AVOIDED_TRAPS_PER_COUNT {
                self.node.traps_avoided.fetch_add(std::mem::take(&mut self.traps_avoided), Relaxed);
            }
            return;
        }
        self.avoidable_traps = self.avoidable_traps.saturating_add(1);
        if self.avoidable_traps > TRAPS_BEFORE_GATE && self.node.stubs.are_in_use() {
            self.cpu.open_gate();
        }
    }

    pub(super) fn on_gate(&mut self) {
        self.note_avoidable_trap();
        if !(self.calls.may_stay_in_gate)(self.cpu.frame().syscall().number) {
            self.cpu.leave_gate();
        }
        self.node.memory.faults.pause(&mut self.faulter);
        self.make_call(fresh_progress());
    }

    /// Puts a thread that is in a stub back into the program's code. Says whether `trap` still holds there.
    pub(super) fn leave_stub(&mut self, trap: &Trap, was_stepping: bool) -> bool {
        // The `int3` of a stub stands for one in place of its `pause`.
        let past_int3 = u64::from(matches!(trap, Trap::Signal(info) if info.is_from_int3()));
        let at = GuestAddr(self.cpu.frame()[Register::Rip].wrapping_sub(past_int3));
        let Some(original) = self.node.stubs.original_of(at) else { return true };
        self.cpu.frame_mut()[Register::Rip] = original.0 + past_int3;
        let Trap::Signal(info) = trap else { return true };
        if info.is_from_int3()
            || [libc::SIGBUS, libc::SIGSEGV].contains(&info.signal) && info.addr().page() != at.page()
        {
            return true;
        }
        // The stub has gone, or the thread is being stepped. The program's own instructions then do what they will.
        self.node.memory.breakpoints.clear_breakpoints(original.page());
        if was_stepping {
            self.start_stepping();
        }
        false
    }
}
