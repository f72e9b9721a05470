//! What the processes of a job with `--children spread` know of each other. All are on the origin, and share this memory.
//!
//! Any of them may be killed or stopped at any instant. So each writes only its own entry, what is urgent counts only
//! while it is fresh, and there is no lock. A process that sleeps writes nothing, and is woken by its bell.

mod accounts;
mod loads;
mod memory;
mod recalls;

use std::fs::File;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU32, AtomicU64, AtomicUsize};

use dex_comm::MAX_NODES;
use dex_dsm::host_clock;
use memmap2::MmapRaw;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::kill;
use nix::unistd::Pid;

pub use accounts::Account;

use super::usage::SharedUsage;
use crate::durations::FAMILY_TIMEOUT;
use crate::host::Bell;

/// Further processes run too, but the others do not see them.
const MOST_MEMBERS: usize = 4096;
/// Several of a process's reports, even on a busy core.
const FRESH_NANOS: i64 = 250_000_000;

/// The index of this process's entry. A vfork child goes by its parent's.
static OWN: OnceLock<Option<usize>> = OnceLock::new();
static HAS_WITHDRAWN: AtomicBool = AtomicBool::new(false);

#[repr(C)]
struct Entry {
    bell: Bell,
    fresh_until: AtomicI64,
    is_dozing: AtomicBool,
    /// It stays only for its account.
    has_ended: AtomicBool,
    /// The latest recall that it has acted on.
    heeded_recall: AtomicU32,
    account: accounts::SharedAccount,
    /// What it is charged for depends on which others share its pages.
    shares_pages: AtomicBool,
    mailbox: loads::Mailbox,
    resident_pages: [AtomicU64; MAX_NODES],
    /// What it has mapped of each node's cache.
    cached_pages: [AtomicU64; MAX_NODES],
}

#[repr(C)]
pub struct ProcessTable {
    /// dexrun itself has ended one of the processes.
    pub has_ended_a_child: AtomicBool,
    /// The program has ended, so those that are left must go to the origin.
    is_over: AtomicBool,
    /// The job has lost a node, so all must end.
    has_failed: AtomicBool,
    /// In pages, for each node.
    pub caps: [AtomicU64; MAX_NODES],
    pub usage: SharedUsage,
    /// It grows whenever a process comes or goes.
    generation: AtomicU64,
    loads: loads::Loads,
    /// Of those that have no entry.
    common_bell: Bell,
    next_swept: AtomicUsize,
    entries_used: AtomicUsize,
    /// For each entry. Zero while it is free.
    pids: [AtomicI32; MOST_MEMBERS],
    entries: [Entry; MOST_MEMBERS],
    recalls: recalls::Recalls,
}

fn now() -> i64 {
    host_clock(libc::CLOCK_MONOTONIC).unwrap_or(0)
}

impl Entry {
    fn is_fresh(&self) -> bool {
        now() < self.fresh_until.load(SeqCst)
    }

    fn refresh(&self) {
        self.fresh_until.store(now() + FRESH_NANOS, SeqCst);
    }

    /// One that dozes then counts as running, until it has had ample time to show that.
    fn wake(&self) {
        if self.is_dozing.load(SeqCst) {
            self.fresh_until.store(now() + FAMILY_TIMEOUT.as_nanos() as i64, SeqCst);
            self.is_dozing.store(false, SeqCst);
        }
        self.bell.ring();
    }
}

impl ProcessTable {
    pub fn create() -> io::Result<File> {
        let file = File::from(memfd_create(c"dexrun-processes", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(size_of::<Self>() as u64).map(|()| file)
    }

    /// A process has one table, and maps it once.
    pub fn map(file: &File) -> io::Result<&'static Self> {
        static MAPPED: OnceLock<MmapRaw> = OnceLock::new();
        let memory = match MAPPED.get() {
            Some(memory) => memory,
            None => MmapRaw::map_raw(file).map(|memory| MAPPED.get_or_init(|| memory))?,
        };
        // SAFETY: `create` has sized it, and it is made of atomics for which zeros are valid.
        Ok(unsafe { &*memory.as_ptr().cast() })
    }

    /// Gives this process an entry, before it has any other thread.
    pub fn enter(&'static self) {
        let pid = std::process::id() as i32;
        self.index_of(pid).inspect(|earlier| self.free(*earlier, pid));
        self.sweep();
        let claim = |slot: &AtomicI32| slot.load(Relaxed) == 0 && slot.compare_exchange(0, pid, SeqCst, SeqCst).is_ok();
        let index = *OWN.get_or_init(|| self.pids.iter().position(claim));
        index.map_or(&self.common_bell, |index| &self.entries[index].bell).make_own();
        if let Some(index) = index {
            self.entries[index].heeded_recall.store(0, SeqCst);
            self.entries[index].has_ended.store(false, SeqCst);
            self.entries[index].refresh();
            self.entries_used.fetch_max(index + 1, SeqCst);
        }
        self.generation.fetch_add(1, SeqCst);
    }

    fn used(&self) -> &[AtomicI32] {
        &self.pids[..self.entries_used.load(SeqCst)]
    }

    fn index_of(&self, pid: i32) -> Option<usize> {
        self.used().iter().position(|slot| slot.load(Relaxed) == pid)
    }

    fn own_index(&self) -> Option<usize> {
        OWN.get().copied().flatten().filter(|_| !HAS_WITHDRAWN.load(SeqCst))
    }

    fn own(&self) -> Option<&Entry> {
        self.own_index().map(|index| &self.entries[index])
    }

    /// With their indices. Some may have been killed.
    fn others(&self) -> impl Iterator<Item = (usize, &Entry)> {
        let own = self.own_index();
        let taken =
            (0..self.used().len()).filter(move |index| Some(*index) != own && self.pids[*index].load(SeqCst) != 0);
        taken.map(|index| (index, &self.entries[index])).filter(|(_, entry)| !entry.has_ended.load(SeqCst))
    }

    /// Whatever the process still counts for, it no longer does.
    fn close(&self, index: usize) {
        let entry = &self.entries[index];
        entry.has_ended.store(true, SeqCst);
        entry.is_dozing.store(false, SeqCst);
        entry.shares_pages.store(false, SeqCst);
        entry.resident_pages.iter().chain(&entry.cached_pages).for_each(|pages| pages.store(0, Relaxed));
        self.drop_load_of(index);
        self.generation.fetch_add(1, SeqCst);
    }

    fn free(&self, index: usize, pid: i32) {
        // Meanwhile the entry is neither free nor anybody's.
        if self.pids[index].compare_exchange(pid, -1, SeqCst, SeqCst).is_ok() {
            self.close(index);
            self.entries[index].account.set(Account::default());
            self.pids[index].store(0, SeqCst);
        }
    }

    /// Frees the entry of one that has gone. Says whether it has.
    fn free_if_gone(&self, index: usize) -> bool {
        let pid = self.pids[index].load(SeqCst);
        let is_gone = pid <= 0 || kill(Pid::from_raw(pid), None) == Err(nix::errno::Errno::ESRCH);
        if is_gone && pid > 0 {
            self.free(index, pid);
        }
        is_gone
    }

    /// Looks at the next two entries. Most are freed by their processes, or by the parents that wait for those.
    pub fn sweep(&self) {
        let (first, used) = (self.next_swept.fetch_add(2, Relaxed), self.used().len());
        let indices = (first..first + 2).filter_map(|next| next.checked_rem(used));
        indices.filter(|index| !self.entries[*index].is_fresh()).for_each(|index| _ = self.free_if_gone(index));
    }

    /// The process is ending, or starting another program.
    pub fn withdraw(&self) {
        let Some(index) = self.own_index() else { return };
        HAS_WITHDRAWN.store(true, SeqCst);
        match self.entries[index].account.get() == Account::default() {
            true => self.free(index, std::process::id() as i32),
            false => self.close(index),
        }
    }

    /// Runs `doze`, during which the process reports nothing.
    pub fn while_dozing(&self, doze: impl FnOnce()) {
        self.own().inspect(|entry| entry.is_dozing.store(true, SeqCst));
        doze();
        self.own().inspect(|entry| entry.refresh()).inspect(|entry| entry.is_dozing.store(false, SeqCst));
    }

    fn wake_others(&self) {
        self.others().for_each(|(_, entry)| entry.wake());
        self.common_bell.ring();
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    pub fn announce_end(&self) {
        self.is_over.store(true, SeqCst);
        self.wake_others();
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }

    pub fn announce_failure(&self) {
        self.has_failed.store(true, SeqCst);
        self.wake_others();
    }

    pub fn other_pids(&self) -> Vec<i32> {
        let there = self.others().filter(|(index, _)| !self.free_if_gone(*index));
        there.map(|(index, _)| self.pids[index].load(SeqCst)).filter(|pid| *pid > 0).collect()
    }

    pub fn has_others(&self) -> bool {
        self.others().any(|(index, _)| !self.free_if_gone(index))
    }

    /// Of those that are awake or have been woken, and are not stopped.
    pub fn has_running_others(&self) -> bool {
        self.others().any(|(index, entry)| entry.is_fresh() && !self.free_if_gone(index))
    }
}
