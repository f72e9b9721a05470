//! Copies of code that have been patched, and get their own bytes back before anything else is done with them.

use super::Pager;
use super::shards::Shard;
use crate::address::{GUEST_PAGES, PAGE_BYTES, PageNumber, PageRange};
use crate::frames;
use crate::space::Protection;

impl Pager {
    /// For a caller that has the map locked for writing.
    pub(crate) fn clear_breakpoints_in(&self, range: &PageRange) {
        let mut stubs = self.stubs.lock();
        let has_stub = stubs.iter().any(|stub| range.contains(stub));
        let (stubs, range) = if has_stub { (std::mem::take(&mut *stubs), &GUEST_PAGES) } else { (Vec::new(), range) };
        self.shards
            .covering(range)
            .for_each(|shard| self.restore_code(&mut shard.lock(), |page| range.contains(&page)));
        for stub in stubs.into_iter().map(|stub| stub..stub + 1) {
            self.link.must("protect a page", frames::set_protection(&stub, Protection::NONE));
            self.link.must("drop a page", frames::drop_pages(&stub));
        }
    }

    /// For a caller that has the map locked, and has found nothing at `stub`. Says whether the page now has `code`.
    pub(crate) fn map_stub(&self, stub: PageNumber, code: &[u8]) -> bool {
        let (mut stubs, range, mut bytes) = (self.stubs.lock(), stub..stub + 1, code.to_vec());
        bytes.resize(PAGE_BYTES, 0);
        // This fails where a frame has been kept.
        let install = || self.frames.cover(&range).and_then(|()| self.frames.install(&range, bytes.as_ptr(), false));
        if !stubs.contains(&stub) && install().is_ok() {
            stubs.push(stub);
        }
        stubs.contains(&stub) && frames::make_execute_only(&range).is_ok()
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
