//! What the processes of a job with `--children spread` know of each other. All are on the origin, and share this memory.
//!
//! Any of them may be killed or stopped at any instant. So each writes only its own entry, a load counts only while it
//! is fresh, and the one lock lapses by itself.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU32, AtomicU64, AtomicUsize};

use dex_comm::MAX_NODES;
use dex_dsm::{Inode, host_clock};
use memmap2::MmapRaw;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::usage::SharedUsage;
use crate::durations::POLL_PAUSE;

/// Further processes run too, but the others do not see them.
const MOST_MEMBERS: usize = 4096;
const FILE_MARKS: usize = 1 << 16;
/// Several of a process's reports, even on a busy core.
const FRESH_NANOS: i64 = 250_000_000;
/// Far longer than a decision takes.
const LOCK_NANOS: i64 = 5_000_000;

#[repr(C)]
struct Entry {
    /// Zero while it is free.
    pid: AtomicI32,
    updated: AtomicI64,
    /// The latest recall that it has acted on.
    heeded_recall: AtomicU32,
    /// For each node, the cores that the process's threads want there, as the bits of an `f32`.
    loads: [AtomicU32; MAX_NODES],
    resident_pages: [AtomicU64; MAX_NODES],
}

/// What is known of the files whose numbers share a hash. A collision only anchors a mapping that need not be.
#[repr(C)]
struct FileMarks {
    /// Some process may have a shared mapping that it only reads, and whose pages are copies.
    has_readers: AtomicBool,
    was_mapped_writable: AtomicBool,
    last_recall: AtomicU32,
}

#[repr(C)]
pub struct ProcessTable {
    /// dexrun itself has ended one of the processes.
    pub has_ended_a_child: AtomicBool,
    /// The program has ended, so those that are left must go to the origin.
    pub is_over: AtomicBool,
    /// The job has lost a node, so all must end.
    pub has_failed: AtomicBool,
    /// In pages, for each node.
    pub caps: [AtomicU64; MAX_NODES],
    pub usage: SharedUsage,
    locked_until: AtomicI64,
    entries_used: AtomicUsize,
    entries: [Entry; MOST_MEMBERS],
    latest_recall: AtomicU32,
    files: [FileMarks; FILE_MARKS],
}

fn now() -> i64 {
    host_clock(libc::CLOCK_MONOTONIC).unwrap_or(0)
}

impl Entry {
    fn is_fresh(&self) -> bool {
        now() - self.updated.load(Relaxed) < FRESH_NANOS
    }

    fn is_alive(&self) -> bool {
        matches!(self.pid.load(SeqCst), pid @ 1.. if self.is_fresh() || kill(Pid::from_raw(pid), None).is_ok())
    }
}

impl ProcessTable {
    pub fn create() -> io::Result<File> {
        let file = File::from(memfd_create(c"dexrun-processes", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(size_of::<Self>() as u64).map(|()| file)
    }

    pub fn map(file: &File) -> io::Result<&'static Self> {
        let memory = Box::leak(Box::new(MmapRaw::map_raw(file)?));
        // SAFETY: `create` has sized it, and it is made of atomics for which zeros are valid.
        Ok(unsafe { &*memory.as_ptr().cast() })
    }

    fn used(&self) -> &[Entry] {
        &self.entries[..self.entries_used.load(SeqCst)]
    }

    fn others(&self) -> impl Iterator<Item = &Entry> {
        let own = std::process::id() as i32;
        self.used().iter().filter(move |entry| entry.pid.load(SeqCst) != own && entry.is_alive())
    }

    /// This process's, which it takes if it has none.
    fn own(&self) -> Option<&Entry> {
        let own = std::process::id() as i32;
        self.used().iter().find(|entry| entry.pid.load(SeqCst) == own).or_else(|| {
            let claim = |entry: &Entry| {
                let holder = entry.pid.load(SeqCst);
                !entry.is_alive() && entry.pid.compare_exchange(holder, own, SeqCst, SeqCst).is_ok()
            };
            let index = self.entries.iter().position(claim)?;
            let entry = &self.entries[index];
            entry.loads.iter().for_each(|load| load.store(0, Relaxed));
            entry.resident_pages.iter().for_each(|pages| pages.store(0, Relaxed));
            self.entries_used.fetch_max(index + 1, SeqCst);
            Some(entry)
        })
    }

    pub fn report_resident(&self, pages: impl Iterator<Item = u64>) {
        if let Some(entry) = self.own() {
            entry.resident_pages.iter().zip(pages).for_each(|(known, pages)| known.store(pages, Relaxed));
            entry.updated.store(now(), Relaxed);
        }
    }

    fn marks(&self, (device, inode): Inode) -> &FileMarks {
        &self.files[(inode ^ device.rotate_left(9)) as usize % FILE_MARKS]
    }

    /// From now on the others wait for this process when they recall a file.
    fn show_presence(&self) {
        self.own().inspect(|entry| entry.updated.store(now(), SeqCst));
    }

    /// Says whether some process may have the file mapped for writing.
    pub fn note_reader(&self, file: Inode) -> bool {
        self.show_presence();
        self.marks(file).has_readers.store(true, SeqCst);
        self.marks(file).was_mapped_writable.load(SeqCst)
    }

    pub fn note_writable_mapping(&self, file: Inode) {
        self.show_presence();
        self.marks(file).was_mapped_writable.store(true, SeqCst);
        self.recall_readers(file);
    }

    /// Returns once every other process that is running has anchored its mappings of the file.
    pub fn recall_readers(&self, file: Inode) {
        let marks = self.marks(file);
        if marks.has_readers.load(SeqCst) {
            // The mark comes first, so that whoever sees the number sees that too. It stays if this process is killed.
            marks.last_recall.store(u32::MAX, SeqCst);
            marks.has_readers.store(false, SeqCst);
            marks.last_recall.store(self.latest_recall.fetch_add(1, SeqCst) + 1, SeqCst);
        }
        let wanted = marks.last_recall.load(SeqCst).min(self.latest_recall());
        let lags = |entry: &Entry| entry.heeded_recall.load(SeqCst) < wanted && entry.is_fresh();
        while wanted > 0 && self.others().any(lags) {
            std::thread::sleep(POLL_PAUSE);
        }
    }

    pub fn latest_recall(&self) -> u32 {
        self.latest_recall.load(SeqCst)
    }

    pub fn last_recall_of(&self, file: Inode) -> u32 {
        self.marks(file).last_recall.load(SeqCst)
    }

    pub fn acknowledge_recalls(&self, latest: u32) {
        if let Some(entry) = self.own() {
            entry.heeded_recall.store(latest, SeqCst);
            entry.updated.store(now(), SeqCst);
        }
    }

    /// The process is ending, or starting another program.
    pub fn withdraw(&self) {
        let own = std::process::id() as i32;
        self.used().iter().for_each(|entry| _ = entry.pid.compare_exchange(own, 0, SeqCst, SeqCst));
    }

    pub fn other_pids(&self) -> Vec<i32> {
        self.others().map(|entry| entry.pid.load(SeqCst)).collect()
    }

    pub fn has_running_others(&self) -> bool {
        self.others().any(Entry::is_fresh)
    }

    /// The pages that each of the other processes has on a node.
    pub fn others_resident(&self, node: usize) -> impl Iterator<Item = u64> {
        self.others().map(move |entry| entry.resident_pages[node].load(Relaxed))
    }

    /// `decide` is given the others' load on each node, and gives this process's. Processes take turns, or all would
    /// move to the same empty node.
    pub fn place<T>(&self, nodes: usize, decide: impl FnOnce(Vec<f64>) -> (T, Vec<f64>)) -> T {
        let deadline = loop {
            let (held_until, now) = (self.locked_until.load(SeqCst), now());
            if held_until < now
                && self.locked_until.compare_exchange(held_until, now + LOCK_NANOS, SeqCst, SeqCst).is_ok()
            {
                break now + LOCK_NANOS;
            }
            std::thread::yield_now();
        };
        let mut background = vec![0.0; nodes];
        for entry in self.others().filter(|entry| entry.is_fresh()) {
            background
                .iter_mut()
                .zip(&entry.loads)
                .for_each(|(sum, load)| *sum += f64::from(f32::from_bits(load.load(Relaxed))));
        }
        let (decision, loads) = decide(background);
        if let Some(entry) = self.own() {
            entry.loads.iter().zip(loads).for_each(|(known, load)| known.store((load as f32).to_bits(), Relaxed));
            entry.updated.store(now(), Relaxed);
        }
        let _ = self.locked_until.compare_exchange(deadline, 0, SeqCst, SeqCst);
        decision
    }
}
