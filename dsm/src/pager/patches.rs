//! Copies of code that have breakpoints in them, and get their own bytes back before anything else is done with them.

use super::Pager;
use super::shards::Shard;
use crate::address::{PageNumber, PageRange};
use crate::frames;

impl Pager {
    /// For a caller that has the map locked for writing.
    pub(crate) fn clear_breakpoints_in(&self, range: &PageRange) {
        self.shards
            .covering(range)
            .for_each(|shard| self.restore_code(&mut shard.lock(), |page| range.contains(&page)));
    }

    pub(crate) fn restore_code(&self, shard: &mut Shard, is_meant: impl Fn(PageNumber) -> bool) {
        if shard.breakpoints.0.is_empty() {
            return;
        }
        shard.breakpoints.0.retain(|&page, patched| {
            if is_meant(page) {
                self.replace_page(&(page..page + 1), &patched.original, patched.is_writable);
                self.link.must("protect a page", frames::set_protection(&(page..page + 1), patched.protection));
            }
            !is_meant(page)
        });
    }

    /// A thread that runs there in between faults, and waits for the shard.
    pub(crate) fn replace_page(&self, page: &PageRange, bytes: &[u8], is_writable: bool) {
        self.link.must("drop a page", frames::drop_pages(page));
        self.link.must("map a page", self.frames.install(page, bytes.as_ptr(), is_writable));
    }
}
