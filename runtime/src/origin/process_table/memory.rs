//! What each process is charged of each node's memory, in pages.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::ProcessTable;

impl ProcessTable {
    /// For the first nodes. It `shares_pages` if it is charged for only a part of some.
    pub fn report_resident(&self, pages: &[u64], shares_pages: bool) {
        if let Some(entry) = self.own() {
            entry.resident_pages.iter().zip(pages).for_each(|(known, pages)| known.store(*pages, Relaxed));
            entry.shares_pages.store(shares_pages, Relaxed);
            entry.refresh();
        }
    }

    /// For each of the other processes.
    pub fn others_resident(&self, node: usize) -> impl Iterator<Item = u64> {
        self.others().map(move |(_, entry)| entry.resident_pages[node].load(Relaxed))
    }

    /// This process has `mapped` pages of a cache of this `size` on `node`. Gives those that the others are to be charged for.
    pub fn split_cache(&self, node: usize, mapped: u64, size: u64) -> u64 {
        self.own().inspect(|entry| entry.cached_pages[node].store(mapped, Relaxed));
        if mapped == 0 {
            return 0;
        }
        let by_all = mapped + self.others().map(|(_, entry)| entry.cached_pages[node].load(Relaxed)).sum::<u64>();
        mapped - mapped * size.min(by_all) / by_all
    }

    /// It changes whenever a process comes or goes, and with it perhaps who shares which page.
    pub fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    /// For a node that is short of room: wakes those that have more there than `pages`, so that they give some up.
    pub fn wake_those_above(&self, node: usize, pages: u64) {
        let large = self.others().filter(|(_, entry)| entry.resident_pages[node].load(Relaxed) > pages);
        large.filter(|(index, _)| !self.free_if_gone(*index)).for_each(|(_, entry)| entry.wake());
    }

    /// Wakes the sleepers that may have come to have their shared pages alone.
    pub fn wake_sharers(&self) {
        let stale = self.others().filter(|(_, entry)| entry.shares_pages.load(Relaxed) && !entry.is_fresh());
        stale.filter(|(index, _)| !self.free_if_gone(*index)).for_each(|(_, entry)| entry.wake());
    }
}
