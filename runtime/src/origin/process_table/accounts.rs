//! What each process has used beyond what the origin's kernel has seen of it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::ProcessTable;

/// All zeros for a process that has stayed on the origin, as have its children.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// To be added to the user time.
    pub cpu: Duration,
    pub cpu_of_children: Duration,
    /// On the other nodes.
    pub resident_bytes: u64,
    /// Over all nodes, or that of a child which it has waited for.
    pub peak_bytes: u64,
}

#[repr(C)]
pub(super) struct SharedAccount([AtomicU64; 4]);

impl SharedAccount {
    pub fn get(&self) -> Account {
        let [cpu, children, resident_bytes, peak_bytes] = self.0.each_ref().map(|part| part.load(Relaxed));
        Account {
            cpu: Duration::from_nanos(cpu),
            cpu_of_children: Duration::from_nanos(children),
            resident_bytes,
            peak_bytes,
        }
    }

    pub fn set(&self, Account { cpu, cpu_of_children, resident_bytes, peak_bytes }: Account) {
        let values = [cpu.as_nanos() as u64, cpu_of_children.as_nanos() as u64, resident_bytes, peak_bytes];
        self.0.iter().zip(values).for_each(|(part, value)| part.store(value, Relaxed));
    }
}

impl ProcessTable {
    pub fn report_account(&self, account: Account) {
        self.own().inspect(|entry| entry.account.set(account));
    }

    /// `pid` is real.
    pub fn account_of(&self, pid: i32) -> Option<Account> {
        self.index_of(pid).map(|index| self.entries[index].account.get()).filter(|it| *it != Account::default())
    }

    /// For a parent whose wait has told of this child. It also says whether the child has gone with that.
    pub fn settle_account(&self, pid: i32) -> Option<(Account, bool)> {
        let index = self.index_of(pid)?;
        let account = self.entries[index].account.get();
        (self.pids[index].load(SeqCst) == pid).then(|| (account, self.free_if_gone(index)))
    }
}
