//! How the job has left each file, in memory that all of its processes share and that is a file of the folder.
//!
//! A write costs no message and no record: its process compares the file's stamp with the cell's before, and stores the
//! new one after. Any process may be killed or stopped at any instant, so nothing here is a lock.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::SystemTime;

use memmap2::{MmapOptions, MmapRaw};

use super::record::{Id, Inode, Stamp};

/// In one log.
pub const MOST_OBJECTS: Id = 1 << 21;
pub(super) const CELL_BYTES: u64 = size_of::<Cell>() as u64;
/// A cell's `activity` counts the writes under way, and above them every write that has begun or ended.
const ONE_EVENT: u64 = 1 << 24;

/// It takes the place of the first cell, whose object needs none.
#[repr(C)]
pub struct Header {
    /// It grows with each log.
    pub epoch: AtomicU64,
    /// Processes that began in this epoch or before are no longer part of the job.
    pub released_epoch: AtomicU64,
    /// The log of this epoch lacks some change.
    pub incomplete_epoch: AtomicU64,
    /// When the job was last known to run, in nanoseconds since 1970.
    heartbeat: AtomicI64,
    /// Another dexrun wants the folder, so what is left of this job must end.
    pub is_dismissed: AtomicBool,
    /// The log is near its limit, or incomplete.
    pub wants_checkpoint: AtomicBool,
    /// The copy for `--replay-output` lacks something.
    pub has_lost_output: AtomicBool,
    /// dexrun itself has ended one of the job's processes.
    pub has_ended_a_child: AtomicBool,
    /// It changes for as long as the recorder is not stopped.
    pub pulse: AtomicU32,
}

impl Header {
    pub fn forget_the_last_run(&self) {
        self.released_epoch.store(self.epoch.load(SeqCst), SeqCst);
        self.has_lost_output.store(false, SeqCst);
        self.has_ended_a_child.store(false, SeqCst);
    }

    pub(super) fn beat(&self) {
        self.heartbeat.store(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as i64), SeqCst);
    }

    pub(super) fn last_beat(&self) -> i64 {
        self.heartbeat.load(SeqCst)
    }
}

#[repr(C, align(64))]
pub struct Cell {
    activity: AtomicU64,
    /// Zeros once the file has gone.
    device: AtomicU64,
    inode: AtomicU64,
    size: AtomicU64,
    modified: AtomicI64,
    /// The largest size that the writes under way can give.
    reach: AtomicU64,
    is_foreign: AtomicBool,
}

/// A copy of a cell.
#[derive(Clone, Copy, Debug, Default)]
pub struct Left {
    pub inode: Inode,
    pub stamp: Stamp,
    /// If a write was under way: the size that it may have given.
    pub reach: Option<u64>,
    /// Somebody else has written between two of the job's writes.
    pub is_foreign: bool,
}

/// A write that is under way. One that is never finished leaves the file's stamp unknown.
#[must_use]
pub struct Writing {
    /// If it began alone.
    sole_activity: Option<u64>,
    reach: u64,
}

impl Cell {
    /// For a file that nobody of the job is writing.
    pub fn adopt(&self, inode: Inode, stamp: Stamp) {
        self.activity.store(0, SeqCst);
        self.is_foreign.store(false, SeqCst);
        self.set_stamp(stamp);
        self.device.store(inode.0, SeqCst);
        self.inode.store(inode.1, SeqCst);
    }

    /// Its inode number may be used again.
    pub(super) fn retire(&self) {
        self.inode.store(0, SeqCst);
    }

    pub fn inode(&self) -> Inode {
        (self.device.load(SeqCst), self.inode.load(SeqCst))
    }

    fn stamp(&self) -> Stamp {
        Stamp { size: self.size.load(SeqCst), modified: self.modified.load(SeqCst) }
    }

    fn set_stamp(&self, stamp: Stamp) {
        self.size.store(stamp.size, SeqCst);
        self.modified.store(stamp.modified, SeqCst);
    }

    /// `seen` is a recent stamp of the file, and `look` gives a new one. `reach` gives the size after the write for the one
    /// before.
    pub fn begin(&self, seen: Stamp, look: impl FnOnce() -> Option<Stamp>, reach: impl FnOnce(u64) -> u64) -> Writing {
        let activity = self.activity.fetch_add(ONE_EVENT + 1, SeqCst).wrapping_add(ONE_EVENT + 1);
        if activity % ONE_EVENT > 1 {
            let reach = reach(self.reach.load(SeqCst).max(seen.size));
            self.reach.fetch_max(reach, SeqCst);
            return Writing { sole_activity: None, reach };
        }
        let (left, reach) = (self.stamp(), reach(seen.size).max(seen.size));
        self.reach.store(reach, SeqCst);
        // Another write of the job's may have come between the look that gave `seen` and this one's beginning.
        if seen != left && look().is_some_and(|now| now != left) && self.activity.load(SeqCst) == activity {
            self.is_foreign.store(true, SeqCst);
        }
        Writing { sole_activity: Some(activity), reach }
    }

    pub fn finish(&self, writing: Writing, look: impl Fn() -> Option<Stamp>) {
        // Of writes that end together, the last to get through has stored the latest stamp.
        loop {
            let (activity, Some(stamp)) = (self.activity.load(SeqCst), look()) else { return };
            self.set_stamp(stamp);
            let ended = activity.wrapping_add(ONE_EVENT - 1);
            if activity % ONE_EVENT == 0 || self.activity.compare_exchange(activity, ended, SeqCst, SeqCst).is_ok() {
                if writing.sole_activity == Some(activity) && stamp.size > writing.reach {
                    self.is_foreign.store(true, SeqCst);
                }
                return;
            }
        }
    }

    /// Once no process of the job is left.
    pub(super) fn settle(&self, stamp: Stamp) {
        self.set_stamp(stamp);
        self.activity.store(0, SeqCst);
    }

    pub(super) fn left(&self) -> Left {
        let reach = (!self.activity.load(SeqCst).is_multiple_of(ONE_EVENT)).then(|| self.reach.load(SeqCst));
        Left { inode: self.inode(), stamp: self.stamp(), reach, is_foreign: self.is_foreign.load(SeqCst) }
    }
}

pub struct Stamps(MmapRaw);

impl Stamps {
    /// The file has at least a header. Only the cells that it has room for may be used.
    pub fn map(file: &File) -> io::Result<Self> {
        MmapOptions::new().len((u64::from(MOST_OBJECTS) * CELL_BYTES) as usize).map_raw(file).map(Self)
    }

    pub fn header(&self) -> &Header {
        const { assert!(size_of::<Header>() <= size_of::<Cell>()) };
        // SAFETY: the mapping is aligned, and is made of atomics that only this module writes.
        unsafe { &*self.0.as_ptr().cast() }
    }

    pub fn cell(&self, id: Id) -> &Cell {
        assert!((1..MOST_OBJECTS).contains(&id), "object {id} has no cell");
        // SAFETY: as above, and the cell lies within the mapping.
        unsafe { &*self.0.as_ptr().cast::<Cell>().add(id as usize) }
    }
}
