//! Which file a descriptor leads to, without asking the kernel at every write. That changes only when some thread closes it.

use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dex_dsm::Inode;

use crate::origin::Shadow;

/// For each thread.
const KNOWN_FILES: usize = 4;

/// Counts the process's calls that may close a descriptor.
#[derive(Default)]
pub struct Closings {
    begun: AtomicU64,
    ended: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct KnownFile {
    pub inode: Inode,
    pub is_regular: bool,
    descriptor: RawFd,
    /// Those that had ended before the kernel was asked. While no more have begun, its answer holds.
    closings: u64,
}

pub type KnownFiles = [Option<KnownFile>; KNOWN_FILES];

impl Closings {
    pub fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        self.begun.fetch_add(1, SeqCst);
        let result = call();
        self.ended.fetch_add(1, SeqCst);
        result
    }
}

impl Shadow {
    pub fn file_of(&mut self, descriptor: RawFd) -> Option<KnownFile> {
        let (Closings { begun, ended }, slot) = (&self.process.closings, descriptor as usize % KNOWN_FILES);
        let holds = |known: &KnownFile| known.descriptor == descriptor && known.closings == begun.load(SeqCst);
        self.known_files[slot] = self.known_files[slot].filter(holds).or_else(|| {
            let closings = ended.load(SeqCst);
            self.last_status.take();
            let status = self.status_before_call(descriptor)?;
            let is_regular = status.st_mode & libc::S_IFMT == libc::S_IFREG;
            Some(KnownFile { inode: (status.st_dev, status.st_ino), is_regular, descriptor, closings })
        });
        self.known_files[slot]
    }
}
