//! What a node remembers of the pages that it has lost, to guess what is worth fetching along with a fault.
#![forbid(unsafe_code)]

use std::collections::BTreeMap;

use crate::address::{Chunk, PageMask, PageNumber, PageRange, Pages};
use crate::coherence::Access;
use crate::tuning::{DENSE_READ_PAGES, DENSE_WRITE_BLOCK_PAGES, DENSE_WRITE_PAGES, SMALLEST_BULK_PAGES};

#[derive(Clone, Copy, Default)]
struct Losses {
    ever: PageMask,
    /// Last lost alone or nearly so, which is how a page goes that another node is working on.
    contested: PageMask,
}

#[derive(Default)]
pub(crate) struct History(BTreeMap<Chunk, Losses>);

impl History {
    pub(crate) fn note_loss(&mut self, pages: Pages) {
        let losses = self.0.entry(pages.chunk).or_default();
        losses.ever = losses.ever | pages.mask;
        losses.contested = match pages.mask.count() < SMALLEST_BULK_PAGES {
            true => losses.contested | pages.mask,
            false => losses.contested - pages.mask,
        };
    }

    pub(crate) fn forget(&mut self, range: &PageRange) {
        for chunk in self.0.range(Chunk::covering(range)).map(|(chunk, _)| *chunk).collect::<Vec<_>>() {
            self.0.remove(&chunk);
        }
    }

    pub(crate) fn was_lost(&self, page: PageNumber) -> bool {
        self.0.get(&page.chunk()).is_some_and(|losses| losses.ever.meets(page.mask()))
    }

    /// The pages to fetch with `page` when no stream leads to it. A node that already uses several pages of a chunk,
    /// which are `in_use`, will probably use the rest. A wrong guess costs more for a write, so that guess is smaller.
    pub(crate) fn neighbours(&self, page: PageNumber, access: Access, in_use: PageMask) -> PageMask {
        let contested = self.0.get(&page.chunk()).map_or(PageMask::NONE, |losses| losses.contested);
        let block = PageNumber(page.0 - page.0 % DENSE_WRITE_BLOCK_PAGES);
        match (access, (in_use - contested).count()) {
            _ if contested.meets(page.mask()) => PageMask::NONE,
            (Access::Read, DENSE_READ_PAGES..) => PageMask(u64::MAX) - contested,
            (Access::Write, DENSE_WRITE_PAGES..) => {
                page.chunk().mask_of(&(block..block + DENSE_WRITE_BLOCK_PAGES)) - contested
            }
            _ => PageMask::NONE,
        }
    }
}
