//! What the kernel can tell of a guest range that it pages by itself.

use std::fs::File;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;

use super::relocate;

/// Its file is opened early, since later that would take a number from the program.
pub(crate) struct KernelsBooks {
    statm: File,
    /// Resident pages that are the runtime's.
    pub baseline: u64,
}

impl KernelsBooks {
    /// A forked child has its parent's `baseline`.
    pub fn open(lowest_descriptor: RawFd, baseline: Option<u64>) -> Option<Self> {
        let statm = relocate(File::open("/proc/self/statm").ok()?, lowest_descriptor).ok()?.into();
        let books = Self { statm, baseline: 0 };
        Some(Self { baseline: baseline.unwrap_or_else(|| books.resident_pages()), ..books })
    }

    pub fn resident_pages(&self) -> u64 {
        let mut text = [0; 128];
        let len = self.statm.read_at(&mut text, 0).unwrap_or(0);
        let pages = std::str::from_utf8(&text[..len]).ok().and_then(|text| text.split(' ').nth(1)?.parse::<u64>().ok());
        pages.unwrap_or(0).saturating_sub(self.baseline)
    }
}
