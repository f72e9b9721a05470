//! Telling the processes that have copies of a file's pages that another is about to change it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use dex_dsm::Inode;

use super::{Entry, ProcessTable};
use crate::durations::POLL_PAUSE;

const FILE_MARKS: usize = 1 << 16;

/// What is known of the files whose numbers share a hash. A collision only anchors a mapping that need not be.
#[repr(C)]
struct FileMarks {
    /// Some process may have a shared mapping that it only reads, and whose pages are copies.
    has_readers: AtomicBool,
    was_mapped_writable: AtomicBool,
    last_recall: AtomicU32,
}

#[repr(C)]
pub(super) struct Recalls {
    latest: AtomicU32,
    files: [FileMarks; FILE_MARKS],
}

impl ProcessTable {
    fn marks(&self, (device, inode): Inode) -> &FileMarks {
        &self.recalls.files[(inode ^ device.rotate_left(9)) as usize % FILE_MARKS]
    }

    /// Says whether some process may have the file mapped for writing.
    pub fn note_reader(&self, file: Inode) -> bool {
        self.own().inspect(|entry| entry.refresh());
        self.marks(file).has_readers.store(true, SeqCst);
        self.marks(file).was_mapped_writable.load(SeqCst)
    }

    pub fn note_writable_mapping(&self, file: Inode) {
        self.marks(file).was_mapped_writable.store(true, SeqCst);
        self.recall_readers(file);
    }

    /// Returns once every other process that is not stopped has anchored its mappings of the file.
    pub fn recall_readers(&self, file: Inode) {
        let marks = self.marks(file);
        if marks.has_readers.load(SeqCst) {
            // The mark comes first, so that whoever sees the number sees that too. It stays if this process is killed.
            marks.last_recall.store(u32::MAX, SeqCst);
            marks.has_readers.store(false, SeqCst);
            marks.last_recall.store(self.recalls.latest.fetch_add(1, SeqCst) + 1, SeqCst);
            self.common_bell.ring();
        }
        let wanted = marks.last_recall.load(SeqCst).min(self.latest_recall());
        let lagging = || self.others().filter(|(_, entry)| entry.heeded_recall.load(SeqCst) < wanted);
        let is_coming = |(index, entry): (usize, &Entry)| entry.is_fresh() && !self.free_if_gone(index);
        if wanted > 0 {
            lagging().for_each(|(_, entry)| entry.wake());
            while lagging().any(is_coming) {
                std::thread::sleep(POLL_PAUSE);
            }
        }
    }

    pub fn latest_recall(&self) -> u32 {
        self.recalls.latest.load(SeqCst)
    }

    pub fn last_recall_of(&self, file: Inode) -> u32 {
        self.marks(file).last_recall.load(SeqCst)
    }

    pub fn acknowledge_recalls(&self, latest: u32) {
        if let Some(entry) = self.own() {
            entry.heeded_recall.store(latest, SeqCst);
            entry.refresh();
        }
    }
}
