//! The program's signal actions, and the real ones that stand for them.

use parking_lot::Mutex;

use crate::arch::catching_action;
use crate::host::{Disposition, LAST_SIGNAL, LIBC_CANCEL, SigAction, SigSet, host_action};

/// The flags that the kernel acts on before a signal is caught.
const CHILD_FLAGS: u64 = (libc::SA_NOCLDSTOP | libc::SA_NOCLDWAIT) as u64;

pub type ActionTable = [SigAction; LAST_SIGNAL as usize];

pub struct Actions {
    table: Mutex<ActionTable>,
    /// Even if the program ignores them.
    pub always_caught: SigSet,
}

impl Actions {
    /// dexrun has a use for the `intercepted` signals.
    pub fn install(table: &ActionTable, intercepted: SigSet) -> Self {
        let always_caught = SigSet::ALWAYS_CAUGHT.with(intercepted);
        for signal in changeable_signals() {
            // Setting an action that ignores would discard a signal that has stayed pending across exec.
            let (real, now) =
                (real_action(signal, &table[signal as usize - 1], always_caught), host_action(signal, None));
            if now.handler != real.handler || (now.flags ^ real.flags) & CHILD_FLAGS != 0 {
                host_action(signal, Some(&real));
            }
        }
        Self { table: Mutex::new(*table), always_caught }
    }

    pub fn table(&self) -> ActionTable {
        *self.table.lock()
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
