//! The shell of a [`Cut`]. To a thread, a cut is like a signal that has a handler: it is got out of its call in the same
//! way, on whichever node. It then calls its shadow with its registers, and the answer comes when the cut has ended.

use std::ffi::CString;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dex_checkpoint::format::Setting;
use dex_checkpoint::{Cut, Order, Phase};
use dex_migrate::{Context, ThreadState, Tid};
use parking_lot::{Condvar, Mutex};

use crate::arch::Attention;
use crate::host::{SigInfo, SigSet, THREAD_SETTINGS, read_settings, set_host_mask, take_pending};
use crate::origin::{Binding, Shadow, ThreadTable};

/// All that there is of one thread.
pub struct StoppedThread {
    pub state: ThreadState,
    pub context: Context,
    pub name: CString,
    pub binding: Binding,
    pub mask: SigSet,
    pub pending: Vec<SigInfo>,
    /// Those of its shadow. A thread that is started gets the first value of each.
    pub settings: Vec<Setting>,
}

#[derive(Default)]
pub struct CutShell {
    state: Mutex<(Cut<Tid>, Vec<StoppedThread>)>,
    /// Whether the phase is [`Phase::Stopping`], which every review of signals asks.
    is_stopping: AtomicBool,
    has_new_orders: Condvar,
    has_advanced: Condvar,
}

/// A child's way to go on natively. Its cut never ends.
#[derive(Default)]
pub struct Leaving {
    pub cut: CutShell,
    /// Some thread has stopped, and will do the work.
    pub has_leader: AtomicBool,
    pub is_done: AtomicBool,
}

impl CutShell {
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    fn drive<T>(&self, cut: &mut Cut<Tid>, event: impl FnOnce(&mut Cut<Tid>) -> T) -> T {
        let (before, result) = (cut.phase(), event(cut));
        if cut.phase() != before {
            self.is_stopping.store(cut.phase() == Phase::Stopping, SeqCst);
            self.has_advanced.notify_all();
            self.has_new_orders.notify_all();
        }
        result
    }

    pub fn note_birth(&self, tid: Tid) {
        self.drive(&mut self.state.lock().0, |cut| cut.handle_birth(tid));
    }

    pub fn note_exit(&self, tid: Tid) {
        self.drive(&mut self.state.lock().0, |cut| cut.handle_exit(tid));
    }

    pub fn begin(&self, threads: &ThreadTable) {
        let running = self.drive(&mut self.state.lock().0, Cut::begin);
        running.into_iter().filter_map(|tid| threads.get(tid)).for_each(|record| record.interrupt());
    }

    /// Fails with a thread that has not stopped in time.
    pub fn await_stop(&self, timeout: Duration) -> Result<(), Tid> {
        let mut state = self.state.lock();
        self.has_advanced.wait_while_for(&mut state, |(cut, _)| cut.phase() == Phase::Stopping, timeout);
        state.0.running().next().map_or(Ok(()), Err)
    }

    /// Once all have stopped, on a thread that blocks every signal. It also gives the signals that are pending for the
    /// process, apart from the `unwanted`.
    pub fn collect(&self, unwanted: SigSet) -> (Vec<StoppedThread>, Vec<SigInfo>) {
        // With these out of the way, what a shadow finds is its own.
        let for_anyone = take_pending(SigSet::ORDINARY.without(unwanted));
        let mut state = self.state.lock();
        self.drive(&mut state.0, Cut::ask_for_reports);
        self.has_advanced.wait_while(&mut state, |(cut, _)| cut.phase() == Phase::Reporting);
        for_anyone.iter().for_each(|info| _ = info.queue_for_process());
        (std::mem::take(&mut state.1), for_anyone)
    }

    pub fn end(&self) {
        self.drive(&mut self.state.lock().0, Cut::end);
    }

    /// For a thread that waits in its own way.
    pub fn note_stop(&self, tid: Tid) {
        self.drive(&mut self.state.lock().0, |cut| cut.handle_stop(tid));
    }

    fn stop(&self, tid: Tid, report: impl FnOnce() -> StoppedThread) {
        let (mut state, mut report) = (self.state.lock(), Some(report));
        self.drive(&mut state.0, |cut| cut.handle_stop(tid));
        loop {
            match state.0.poll_order(tid) {
                Order::Go => return,
                Order::Wait => self.has_new_orders.wait(&mut state),
                Order::Report => {
                    state.1.extend(report.take().map(|report| report()));
                    self.drive(&mut state.0, |cut| cut.handle_report(tid));
                }
            }
        }
    }
}

impl Shadow {
    pub fn must_stop(&self) -> bool {
        self.vfork_child.is_none() && self.process.cuts().any(CutShell::is_stopping)
    }

    /// Makes the signals that the runtime has taken for this thread pending in the kernel. All are blocked.
    pub fn give_signals_back(&mut self) {
        let taken = self.accepted.take().into_iter().chain(self.record.block.caught());
        let reserved =
            self.record.block.take_reserved().chain(self.process.reserved_signals.queued_for(Some(self.tid())));
        taken.chain(reserved).for_each(|info| _ = info.queue_for_thread(self.record.host_tid()));
    }

    /// Returns when the cut has ended.
    pub fn stop_for_cut(&mut self, state: ThreadState, context: Context) {
        let Some(membership) = &self.process.membership else { return };
        let real_mask = set_host_mask(SigSet::ALL);
        membership.cut.stop(self.tid(), || {
            let queued = take_pending(SigSet::ORDINARY);
            queued.iter().for_each(|info| _ = info.queue_for_thread(self.record.host_tid()));
            let taken = self.accepted.into_iter().chain(self.record.block.caught());
            let reserved = self.process.reserved_signals.queued_for(Some(self.tid()));
            StoppedThread {
                state: ThreadState { placement: self.record.placement(), ..state },
                context,
                name: nix::sys::prctl::get_name().unwrap_or_default(),
                binding: self.record.binding(),
                mask: self.mask,
                pending: taken.chain(queued).chain(reserved).collect(),
                settings: read_settings(THREAD_SETTINGS, &[]),
            }
        });
        // The next review unblocks the guest's signals.
        self.record.block.note(Attention::Signal);
        set_host_mask(real_mask.with(SigSet::ORDINARY));
    }
}
