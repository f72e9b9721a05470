//! What is mapped, and the lock on it, which every fault and every message takes for reading.

use std::collections::{HashMap, HashSet};
use std::sync::PoisonError;

use crossbeam::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};

use crate::address::PageRange;
use crate::frames::file_view::{FileView, Inode};
use crate::frames::kept::KeptFrames;
use crate::space::{AddressSpace, FileBacking, FileId};

/// What is mapped. While it is read-locked, the kernel's protections agree with it.
#[derive(Default)]
pub(crate) struct Map {
    pub space: AddressSpace,
    /// On the origin only.
    pub files: HashMap<FileId, FileView>,
    /// Their inodes, since every write to a file asks about its own.
    pub inodes: HashSet<Inode>,
    /// Whether a shared one may have stores that its file lacks. Mostly not, and then reads need not ask.
    pub has_writable_files: bool,
    /// What a trace is to call the mapping being made.
    pub label: &'static str,
    pub kept: KeptFrames,
    /// While the memory is unpaged: what has been accessible since it was mapped, and so may have pages.
    pub opened: rangemap::RangeSet<crate::address::PageNumber>,
}

impl Map {
    pub(crate) fn add_file(&mut self, id: FileId, view: FileView) {
        self.inodes.extend(view.inode());
        self.has_writable_files |= view.shared && view.may_write && view.inode().is_some();
        self.files.insert(id, view);
    }

    pub(crate) fn keep_files(&mut self, used: &HashSet<FileId>) {
        self.inodes.clear();
        self.has_writable_files = false;
        let kept = std::mem::take(&mut self.files).into_iter().filter(|(id, _)| used.contains(id));
        kept.for_each(|(id, view)| self.add_file(id, view));
    }

    /// The file behind pages that one mapping holds.
    pub(crate) fn file_at(&self, pages: &PageRange) -> (&FileView, FileBacking) {
        let backing = self.space.find(pages.start).and_then(|(_, region)| region.backing);
        let backing = backing.expect("a fence keeps a mapping in place while its pages are requested");
        (&self.files[&backing.file], backing)
    }
}

/// Readers on different cores mostly count themselves in different cache lines. A panic ends the job, so poison means
/// nothing.
#[derive(Default)]
pub(crate) struct MapLock(ShardedLock<Map>);

impl MapLock {
    pub fn read(&self) -> ShardedLockReadGuard<'_, Map> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> ShardedLockWriteGuard<'_, Map> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}
