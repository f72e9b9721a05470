//! From a signal that the shadow has caught to what the program asked to happen.
//!
//! Invariant: while a signal is caught or accepted, the block's `Signal` attention is set, so no interruptible call
//! starts. That is why changing the real mask goes through such a call: it can never unblock a second signal while
//! the first is waiting, nor block one that has already been taken from the kernel.

use dex_lifecycle::Ending;

use crate::arch::Attention;
use crate::durations::STOP_SIGNAL_TIMEOUT;
use crate::host::{
    Disposition, Restart, SigAction, SigInfo, SigSet, SysError, SysResult, exit_as, take_default_action,
};
use crate::node::{Delivery, Pause};
use crate::origin::Shadow;

/// Whether this process's group is its terminal's foreground group.
fn is_in_foreground() -> bool {
    let status = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let fields: Vec<_> = status.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
    matches!(fields[..], [_state, _parent, group, _session, _terminal, foreground, ..] if group == foreground)
}

impl Shadow {
    pub fn set_mask(&mut self, mask: SigSet) -> SysResult<()> {
        self.set_real_mask(mask)?;
        self.mask = mask.without(SigSet::UNBLOCKABLE);
        if self.pending_reserved().without(mask) != SigSet(0) {
            self.record.block.note(Attention::Signal);
        }
        Ok(())
    }

    fn set_real_mask(&self, mask: SigSet) -> SysResult<()> {
        let real = mask.without(SigSet::RESERVED);
        // SAFETY: the call only reads `real`.
        unsafe {
            self.syscall(libc::SYS_rt_sigprocmask, [libc::SIG_SETMASK as u64, &raw const real as u64, 0, 8, 0, 0])
        }
        .map(drop)
    }

    pub fn pending_reserved(&self) -> SigSet {
        self.process.reserved_signals.pending_for(self.tid())
    }

    /// From the shadow itself, while it blocks the signal.
    pub fn make_pending(&self, info: SigInfo) {
        match SigSet::RESERVED.contains(info.signal) {
            true => self.process.reserved_signals.push(Some(self.tid()), info),
            false => info.queue_for_thread(self.record.host_tid()),
        };
    }

    /// Runs a call that replaces the mask while it waits. `call` gets the real mask to use.
    pub fn with_temporary_mask(
        &mut self,
        mask: SigSet,
        call: impl FnOnce(&mut Self, SigSet) -> SysResult,
    ) -> SysResult {
        let result = match self.pending_reserved().without(mask) {
            SigSet(0) => call(self, mask.without(SigSet::RESERVED)),
            _ => Err(SysError::Interrupted(Restart::Never)),
        };
        if result == Err(SysError::Interrupted(Restart::Never)) {
            self.temporary_mask = Some(mask);
            self.record.block.note(Attention::Signal);
        }
        result
    }

    /// Deals with every signal that needs no handler, and says whether one that does is waiting, or a stop.
    pub(super) fn review_signals(&mut self) -> bool {
        loop {
            self.record.block.take(Attention::Signal);
            self.accepted = self.accepted.or_else(|| self.next_signal());
            let Some(info) = self.accepted else {
                self.temporary_mask = None;
                if self.set_real_mask(self.mask).is_ok() && !self.record.block.wants(Attention::Signal) {
                    let must_stop = self.must_stop();
                    if must_stop {
                        self.record.block.note(Attention::Signal);
                    }
                    return must_stop;
                }
                continue;
            };
            match self.actions().get(info.signal).disposition(info.signal) {
                _ if self.process.intercept_signal(&info, self.vfork_child.is_some()) => {}
                Disposition::Handle => {
                    self.record.block.note(Attention::Signal);
                    return true;
                }
                Disposition::Ignore => {}
                Disposition::Stop => self.stop(info),
                Disposition::Terminate => self.die(info),
            }
            self.accepted = None;
        }
    }

    fn next_signal(&mut self) -> Option<SigInfo> {
        let (block, pending) = (&self.record.block, &self.process.reserved_signals);
        let mask = self.temporary_mask.unwrap_or(self.mask);
        for info in block.take_reserved() {
            let for_anyone = info.code != libc::SI_TKILL && mask.contains(info.signal) && self.vfork_child.is_none();
            pending.push((!for_anyone).then(|| self.tid()), info);
            if for_anyone {
                self.process.threads.all().iter().for_each(|record| record.interrupt());
            }
        }
        block.caught().inspect(|_| block.clear_caught()).or_else(|| pending.take(self.tid(), SigSet::ALL.without(mask)))
    }

    pub fn take_signal(&mut self) -> Option<Delivery> {
        while self.review_signals() {
            let signal = self.accepted?.signal;
            // Another thread may have changed the action since the review.
            let action = self.actions().get(signal);
            if action.disposition(signal) == Disposition::Handle {
                return self.accepted.take().map(|info| self.begin_handler(info, action));
            }
        }
        None
    }

    /// A fault cannot be ignored or left pending: the instruction would only raise it again.
    pub fn force_signal(&mut self, info: SigInfo) -> Delivery {
        let action = self.actions().get(info.signal);
        if self.mask.contains(info.signal) || action.disposition(info.signal) != Disposition::Handle {
            self.die(info);
        }
        self.begin_handler(info, action)
    }

    fn begin_handler(&mut self, info: SigInfo, action: SigAction) -> Delivery {
        let info = self.process.hand_over_signal(info);
        let old_mask = self.mask;
        let itself = if action.has(libc::SA_NODEFER) { SigSet(0) } else { SigSet::of(&[info.signal]) };
        self.mask = self.temporary_mask.take().unwrap_or(old_mask).with(action.mask).with(itself);
        if action.has(libc::SA_RESETHAND) {
            self.actions().replace(info.signal, SigAction { handler: libc::SIG_DFL as u64, ..action });
        }
        // The next review makes the new mask real.
        self.record.block.note(Attention::Signal);
        Delivery { info, action, old_mask }
    }

    /// Natively, continuing discards every stop signal that came before it. Here other shadows may have caught some.
    fn stop(&self, SigInfo { signal, code, .. }: SigInfo) {
        if self.vfork_child.is_some() {
            return take_default_action(signal);
        }
        let Some(_stopping) = self.process.stopping.try_lock() else { return drop(self.process.stopping.lock()) };
        // The terminal sends these again each time that a background thread's call is restarted.
        if [libc::SIGTTIN, libc::SIGTTOU].contains(&signal) && code == libc::SI_KERNEL && is_in_foreground() {
            return;
        }
        self.node.notify_others(&Pause(true), STOP_SIGNAL_TIMEOUT);
        take_default_action(signal);
        self.node.notify_others(&Pause(false), STOP_SIGNAL_TIMEOUT);
    }

    /// Ends the process that this thread belongs to, by a signal that the thread has taken.
    pub fn die(&self, info: SigInfo) -> ! {
        if self.vfork_child.is_some() {
            exit_as(Ending::Signal(info.signal))
        }
        self.process.note_signal(&info);
        self.process.job.die(info, self.tid())
    }

    /// Ends the process that this thread belongs to.
    pub fn end(&self, ending: Ending) -> ! {
        if self.vfork_child.is_some() { exit_as(ending) } else { self.process.job.end(ending) }
    }
}
