//! Filling new memory 2 MiB at a time, which costs a tenth as much for each page and spares the TLB.
//!
//! Only a node that is the home of every chunk can know by itself that a whole block is untouched. The kernel splits a
//! huge page when one of its pages later moves.

use super::Faults;
use crate::address::{BLOCK_PAGES, CHUNK_PAGES, Chunk, PageRange, Pages, block_of};
use crate::backoff::Backoff;
use crate::coherence::Time;
use crate::map::Map;
use crate::pager::{BANK_SHARDS, Shard};
use crate::space::{Protection, Region};
use crate::tuning::{LONGEST_HUGE_PAGE_BACKOFF, SLOW_HUGE_PAGE};

// Locking the chunks of a block in order then locks different shards, in ascending order.
const _: () = assert!(BLOCK_PAGES == BANK_SHARDS * CHUNK_PAGES);

/// Huge pages are dearer than small ones where the kernel must compact memory for them, and in a virtual machine that
/// gives free blocks back to its host. So after a slow one, some blocks go without.
#[derive(Default)]
pub(crate) struct HugePagePause {
    backoff: Backoff,
    until: Time,
}

impl Faults {
    /// Says that all of `range` is about to be written, from its start on. Its first whole block is made ready.
    pub fn expect_writes(&self, range: &PageRange) {
        let block = block_of(range.start + (BLOCK_PAGES - 1));
        if block.end <= range.end {
            self.fill_block(&self.pager.map.read(), &block);
        }
    }

    /// Maps zeros all over `block`, if it is untouched and lies in one ordinary mapping. The caller has no shard
    /// locked.
    pub(crate) fn fill_block(&self, map: &Map, block: &PageRange) -> bool {
        let is_ordinary = |(extent, region): (PageRange, Region)| {
            block.end <= extent.end && region.backing.is_none() && region.protection == Protection::READ_WRITE
        };
        let is_untouched = |shard: &Shard, chunk: Chunk| shard.machine.is_untouched_everywhere(chunk);
        if !self.pager.frames.has_huge_pages()
            || !self.pager.frames.is_paged()
            || !self.pool.has_room()
            || !map.space.find(block.start).is_some_and(is_ordinary)
            || !is_untouched(&self.pager.shard(block.start.chunk()).lock(), block.start.chunk())
        {
            return false;
        }
        let mut shards: Vec<_> =
            Pages::split(block.clone()).map(|pages| (pages, self.pager.shard(pages.chunk).lock())).collect();
        if !shards.iter().all(|(pages, shard)| is_untouched(shard, pages.chunk)) {
            return false;
        }
        let (mut pause, started) = (self.huge_page_pause.lock(), self.pager.now());
        self.pager.note_acquire();
        if started < pause.until || !self.link.must("map a huge page", self.pager.frames.zero_huge(block)) {
            return false;
        }
        let ended = self.pager.now();
        let is_slow = ended - started > SLOW_HUGE_PAGE;
        let shortest = if is_slow { SLOW_HUGE_PAGE } else { Time::ZERO };
        pause.until = ended + pause.backoff.next(is_slow, shortest, LONGEST_HUGE_PAGE_BACKOFF);
        shards.iter_mut().for_each(|(pages, shard)| self.pager.adopt_writable(shard, *pages));
        true
    }
}
