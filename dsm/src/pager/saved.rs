//! Knowing which pages have not changed since the last checkpoint.
//!
//! A checkpoint marks every copy as **saved**, and write-protects those that are writable. The protocol still counts
//! them as writable, so no other node hears of it. Whatever is about to write to one must call [`Pager::unsave`] first.

use std::sync::atomic::Ordering::Relaxed;

use rangemap::RangeSet;

use super::Pager;
use super::shards::Shard;
use crate::address::{GUEST_PAGES, PageNumber, PageRange, Pages, block_of};

impl Pager {
    /// No thread of the program runs.
    pub(crate) fn mark_saved_here(&self) {
        let _map = self.map.write();
        self.has_saved_pages.store(true, Relaxed);
        self.clear_breakpoints_in(&GUEST_PAGES);
        let writable = self.shards.iter().flat_map(|shard| shard.lock().machine.mark_saved());
        self.set_runs_writable(writable.collect(), false);
    }

    pub(crate) fn unsave(&self, shard: &mut Shard, pages: Pages) {
        self.set_writable(shard.machine.unsave(pages), true);
    }

    /// The caller has the map locked, and no shard.
    pub(crate) fn unsave_range(&self, range: &PageRange) {
        if self.has_saved_pages.load(Relaxed) {
            Pages::split(range.clone()).for_each(|pages| self.unsave(&mut self.shard(pages.chunk).lock(), pages));
        }
    }

    /// For a write fault; the caller has no shard locked. One fault serves a whole block, which the next checkpoint then
    /// compares page by page.
    pub(crate) fn unsave_around(&self, page: PageNumber) {
        if self.has_saved_pages.load(Relaxed) && self.shard(page.chunk()).lock().machine.is_saved_and_writable(page) {
            let mut shards: Vec<_> =
                Pages::split(block_of(page)).map(|pages| (pages, self.shard(pages.chunk).lock())).collect();
            let protected = shards.iter_mut().map(|(pages, shard)| shard.machine.unsave(*pages));
            self.set_runs_writable(protected.collect(), true);
        }
    }

    /// Runs are joined across chunks, because changing a part of a huge page would split it.
    fn set_runs_writable(&self, pages: Vec<Pages>, writable: bool) {
        for run in pages.into_iter().flat_map(Pages::runs).collect::<RangeSet<_>>() {
            self.link.must("protect a page", self.frames.set_writable(&run, writable));
        }
    }
}
