//! The program's signal actions, and the real ones that stand for them.

use parking_lot::Mutex;

use crate::arch::catching_action;
use crate::host::{Disposition, LAST_SIGNAL, LIBC_CANCEL, SigAction, SigSet, host_action};

/// The flags that the kernel acts on before a signal is caught.
const CHILD_FLAGS: u64 = (libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT) as u64;

pub struct Actions {
    table: Mutex<[SigAction; LAST_SIGNAL as usize]>,
    /// Even if the program ignores them.
    pub always_caught: SigSet,
}

impl Actions {
    /// A program starts with default actions, but for the signals that it inherits as ignored. dexrun has a use
    /// for the `intercepted`.
    pub fn install(ignored: SigSet, intercepted: SigSet) -> Self {
        let table = Mutex::new([SigAction::default(); LAST_SIGNAL as usize]);
        let actions = Self { table, always_caught: SigSet::ALWAYS_CAUGHT.with(intercepted) };
        for signal in changeable_signals() {
            let action = if ignored.contains(signal) { SigAction::IGNORE } else { SigAction::default() };
            actions.table.lock()[signal as usize - 1] = action;
            // Setting an action that ignores would discard a signal that has stayed pending across exec.
            let real = real_action(signal, &action, actions.always_caught);
            if host_action(signal, None).handler != real.handler {
                host_action(signal, Some(&real));
            }
        }
        actions
    }

    /// The signals that are really ignored now.
    pub fn inherited_as_ignored() -> SigSet {
        changeable_signals().filter(|signal| host_action(*signal, None).handler == SigAction::IGNORE.handler).collect()
    }

    pub fn get(&self, signal: i32) -> SigAction {
        self.table.lock()[signal as usize - 1]
    }

    pub fn replace(&self, signal: i32, action: SigAction) -> SigAction {
        let mut actions = self.table.lock();
        if signal == LIBC_CANCEL && action.disposition(signal) == Disposition::Ignore {
            // This discards those that are pending.
            host_action(signal, Some(&SigAction::IGNORE));
        }
        host_action(signal, Some(&real_action(signal, &action, self.always_caught)));
        std::mem::replace(&mut actions[signal as usize - 1], action)
    }

    pub fn copy(&self) -> Self {
        Self { table: Mutex::new(*self.table.lock()), ..*self }
    }

    pub fn signals_with(&self, wanted: impl Fn(usize) -> bool) -> SigSet {
        changeable_signals().filter(|signal| wanted(self.get(*signal).handler as usize)).collect()
    }

    /// Makes the guest's actions the real ones, in a child that goes on natively.
    pub fn make_real(&self) {
        for signal in changeable_signals() {
            host_action(signal, Some(&self.get(signal)));
        }
    }
}

fn changeable_signals() -> impl Iterator<Item = i32> {
    (1..=LAST_SIGNAL).filter(|signal| !SigSet::UNBLOCKABLE.contains(*signal))
}

/// Even a signal with no handler is caught if it would end or stop the process, since the other nodes must follow.
fn real_action(signal: i32, action: &SigAction, always_caught: SigSet) -> SigAction {
    let real = match action.disposition(signal) {
        Disposition::Ignore if !always_caught.contains(signal) => {
            SigAction { handler: action.handler, ..SigAction::default() }
        }
        _ => catching_action(signal),
    };
    SigAction { flags: real.flags | action.flags & CHILD_FLAGS, ..real }
}
