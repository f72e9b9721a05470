//! A thread's own part in [`crate::node::CallSites`]: calls that come through the gate, and traps in the stubs before it.

use std::sync::atomic::Ordering::Relaxed;

use dex_dsm::GuestAddr;

use super::Thread;
use super::system_call::fresh_progress;
use crate::arch::{Register, SYSCALL_INSTRUCTION_BYTES, Trap};

/// Threads add to the node's count so many at a time, since all of its cores write that.
const CALLS_PER_COUNT: u64 = 256;
/// The gate's frame takes fresh pages, which cost more than a short thread's few traps.
const TRAPS_BEFORE_GATE: u8 = 16;

impl Thread<'_> {
    pub(super) fn note_trapped_call(&mut self) {
        let sites = &self.node.call_sites;
        sites.note_trap(GuestAddr(self.cpu.frame()[Register::Rip].wrapping_sub(SYSCALL_INSTRUCTION_BYTES)));
        self.trapped_calls = self.trapped_calls.saturating_add(1);
        if sites.has_patched() && self.trapped_calls > TRAPS_BEFORE_GATE {
            self.cpu.open_gate();
        }
    }

    pub(super) fn on_gate(&mut self) {
        if !(self.calls.may_stay_in_gate)(self.cpu.frame().syscall().number) {
            self.cpu.leave_gate();
        }
        self.calls_without_trap += 1;
        if self.calls_without_trap == CALLS_PER_COUNT {
            self.node.calls_without_trap.fetch_add(std::mem::take(&mut self.calls_without_trap), Relaxed);
        }
        self.node.memory.faults.pause(&mut self.faulter);
        self.make_call(fresh_progress());
    }

    /// Puts a thread that is in a stub back into the program's code. Says whether `trap` still holds there.
    pub(super) fn leave_stub(&mut self, trap: &Trap, was_stepping: bool) -> bool {
        let at = GuestAddr(self.cpu.frame()[Register::Rip]);
        let Some(original) = self.node.call_sites.original_of(at) else { return true };
        self.cpu.frame_mut()[Register::Rip] = original.0;
        let Trap::Signal(info) = trap else { return true };
        if [libc::SIGBUS, libc::SIGSEGV].contains(&info.signal) && info.addr().page() != at.page() {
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
