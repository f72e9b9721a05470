//! Signals that land in runtime code. FS may still be the guest's, so nothing here uses thread-local storage.

use super::block::Attention;
use super::context::{Register, SignalContext, read_gs_base};
use super::frame_stack::{Header, header_around};
use super::labels::{self, NOT_STARTED, RESTARTABLE};
use crate::host::{KICK, RESERVED_SIGNALS, SA_RESTORER, SigAction, SigInfo, SigSet, host_action, set_host_mask};

/// The real action that brings `signal` to the runtime.
///
/// `SA_RESTART` makes the kernel show, by rewinding it, that an interrupted call is of the kind that can be restarted.
/// An ordinary signal blocks all others until the runtime has dealt with it. A trap blocks nothing, because its
/// handler does not return until the next entry to the guest.
pub fn catching_action(signal: i32) -> SigAction {
    let is_trap = SigSet::RESERVED.contains(signal) && signal != KICK;
    let flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART | if is_trap { libc::SA_NODEFER } else { 0 };
    SigAction {
        handler: &raw const labels::dex_signal_entry as u64,
        flags: flags as u64 | SA_RESTORER,
        restorer: &raw const labels::dex_restorer as u64,
        mask: if SigSet::RESERVED.contains(signal) { SigSet(0) } else { SigSet::ORDINARY },
    }
}

pub fn catch_reserved_signals() {
    for signal in RESERVED_SIGNALS {
        host_action(signal, Some(&catching_action(signal)));
    }
}

pub(super) extern "C" fn handle(_signal: i32, info: &SigInfo, interrupted: &mut SignalContext) {
    if info.is_synchronous() && !recover(info, interrupted) {
        return;
    }
    // A signal that came between here and the return would change this handler's mask, and not the one returned to.
    set_host_mask(SigSet::ALL);
    let header = header_around(interrupted[Register::Rsp]).unwrap_or_else(|| read_gs_base() as *const Header);
    // SAFETY: a thread unblocks signals only while it is on its frame stack, or GS points to its header.
    let block = unsafe { &*(*header).block };
    if !info.is_synchronous() {
        block.receive(info);
    }
    // This includes what a handler on top of this one has caught.
    interrupted.mask = interrupted.mask.with(block.signals_without_room());
    super::gate::abandon_leaving(interrupted);
    let at = interrupted[Register::Rip];
    let (abandon, done) = (&raw const labels::dex_enter_abandon as u64, &raw const labels::dex_syscall_done as u64);
    if (&raw const labels::dex_enter_window as u64..abandon).contains(&at) {
        interrupted[Register::Rip] = abandon;
    } else if (&raw const labels::dex_syscall_window as u64..done).contains(&at) && block.wants(Attention::Signal) {
        // `syscall` leaves its return address in RCX, so the call had begun and the kernel has rewound it.
        let had_begun = interrupted[Register::Rcx] == done;
        interrupted[Register::Rax] = if had_begun { RESTARTABLE } else { NOT_STARTED } as u64;
        interrupted[Register::Rip] = done;
    }
}

/// Reports a fault in a guarded access to its caller, and says so. Any other is a bug of ours, and takes its default course.
fn recover(info: &SigInfo, interrupted: &mut SignalContext) -> bool {
    let guarded = &raw const labels::dex_guarded_window as u64..&raw const labels::dex_guarded_end as u64;
    let is_guarded = guarded.contains(&interrupted[Register::Rip]);
    if is_guarded {
        interrupted[Register::Rdx] = info.addr().0.max(1);
        interrupted[Register::Rip] = &raw const labels::dex_guarded_done as u64;
    } else {
        host_action(info.signal, Some(&SigAction::default()));
    }
    is_guarded
}
