//! The frames of unmapped ranges that are kept for the next mapping there.

use rangemap::RangeSet;

use crate::address::{PageNumber, PageRange, overlap};

#[derive(Default)]
pub(crate) struct KeptFrames {
    /// All in unmapped ranges.
    pub runs: RangeSet<PageNumber>,
    pub pages: u64,
    pub large_frees: u32,
    pub is_forbidden: bool,
}

impl KeptFrames {
    pub fn take(&mut self, range: &PageRange) -> Vec<PageRange> {
        let runs: Vec<_> = self.runs.overlapping(range).map(|run| overlap(run, range)).collect();
        for run in runs.iter().filter(|run| !run.is_empty()) {
            self.runs.remove(run.clone());
            self.pages -= run.end - run.start;
        }
        runs
    }

    pub fn any_in(&self, range: &PageRange) -> bool {
        self.runs.overlaps(range)
    }
}
