//! What the kernel can tell of a guest range that it pages by itself.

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
const ENTRIES_AT_ONCE: u64 = 1 << 15;

/// Both files are opened early, since later that would take a number from the program.
pub(crate) struct KernelsBooks {
    pagemap: File,
    statm: File,
    /// Resident pages that are the runtime's.
    pub baseline: u64,
}

impl KernelsBooks {
    /// A forked child has its parent's `baseline`.
    pub fn open(lowest_descriptor: RawFd, baseline: Option<u64>) -> Option<Self> {
        let open = |path: &str| relocate(File::open(path).ok()?, lowest_descriptor).ok().map(File::from);
        let books = Self { pagemap: open("/proc/self/pagemap")?, statm: open("/proc/self/statm")?, baseline: 0 };
        Some(Self { baseline: baseline.unwrap_or_else(|| books.resident_pages()), ..books })
    }

    pub fn resident_pages(&self) -> u64 {
        let mut text = [0; 128];
        let len = self.statm.read_at(&mut text, 0).unwrap_or(0);
        let pages = std::str::from_utf8(&text[..len]).ok().and_then(|text| text.split(' ').nth(1)?.parse::<u64>().ok());
        pages.unwrap_or(0).saturating_sub(self.baseline)
    }

    /// The pages of `range` that exist, and are no file's.
    pub fn private_pages(&self, range: &PageRange) -> io::Result<RangeSet<PageNumber>> {
        let is_private = |entry: &[u8; 8]| {
            let entry = u64::from_ne_bytes(*entry);
            entry & (IS_PRESENT | IS_SWAPPED) != 0 && entry & IS_OF_A_FILE == 0
        };
        let (mut found, mut entries) = (RangeSet::new(), Vec::new());
        for first in (range.start.0..range.end.0).step_by(ENTRIES_AT_ONCE as usize) {
            entries.resize(ENTRIES_AT_ONCE.min(range.end.0 - first) as usize, [0; 8]);
            self.pagemap.read_exact_at(entries.as_flattened_mut(), first * 8)?;
            let mut page = PageNumber(first);
            for run in entries.chunk_by(|one, next| is_private(one) == is_private(next)) {
                found.extend(is_private(&run[0]).then(|| page..page + run.len() as u64));
                page = page + run.len() as u64;
            }
        }
        Ok(found)
    }
}
