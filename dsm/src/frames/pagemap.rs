//! What the kernel's page tables say of this process's pages.

use std::fs::File;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;

use rangemap::RangeSet;

use super::relocate;
use crate::address::{PageNumber, PageRange};

/// Bits of an entry of /proc/self/pagemap.
const IS_PRESENT: u64 = 1 << 63;
const IS_SWAPPED: u64 = 1 << 62;
const IS_OF_A_FILE: u64 = 1 << 61;
const IS_EXCLUSIVE: u64 = 1 << 56;
const ENTRIES_AT_ONCE: u64 = 1 << 15;

pub(crate) struct Pagemap(File);

impl Pagemap {
    /// It is opened early, since later that would take a number from the program.
    pub fn open(lowest_descriptor: RawFd) -> Option<Self> {
        relocate(File::open("/proc/self/pagemap").ok()?, lowest_descriptor).ok().map(|file| Self(file.into()))
    }

    /// The pages of `range` that exist, and are no file's.
    pub fn private_pages(&self, range: &PageRange) -> io::Result<RangeSet<PageNumber>> {
        self.pages_where(range, |entry| entry & (IS_PRESENT | IS_SWAPPED) != 0 && entry & IS_OF_A_FILE == 0)
    }

    /// Those that neither this process nor some other has written since a fork.
    pub fn pages_shared_since_fork(&self, range: &PageRange) -> io::Result<RangeSet<PageNumber>> {
        self.pages_where(range, |entry| entry & (IS_PRESENT | IS_OF_A_FILE | IS_EXCLUSIVE) == IS_PRESENT)
    }

    fn pages_where(&self, range: &PageRange, is_meant: impl Fn(u64) -> bool) -> io::Result<RangeSet<PageNumber>> {
        let is_meant = |entry: &[u8; 8]| is_meant(u64::from_ne_bytes(*entry));
        let (mut found, mut entries) = (RangeSet::new(), Vec::new());
        for first in (range.start.0..range.end.0).step_by(ENTRIES_AT_ONCE as usize) {
            entries.resize(ENTRIES_AT_ONCE.min(range.end.0 - first) as usize, [0; 8]);
            self.0.read_exact_at(entries.as_flattened_mut(), first * 8)?;
            let mut page = PageNumber(first);
            for run in entries.chunk_by(|one, next| is_meant(one) == is_meant(next)) {
                found.extend(is_meant(&run[0]).then(|| page..page + run.len() as u64));
                page = page + run.len() as u64;
            }
        }
        Ok(found)
    }
}
