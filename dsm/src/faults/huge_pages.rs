//! Filling new memory 2 MiB at a time, which costs a tenth as much for each page and spares the TLB.
//!
//! Only a node that is the home of every chunk can know by itself that a whole block is untouched. The kernel splits a
//! huge page when one of its pages later moves.

use std::time::{Duration, Instant};

use super::Faults;
use crate::address::{BLOCK_PAGES, CHUNK_PAGES, Chunk, PageNumber, PageRange, Pages, block_of};
use crate::map::Map;
use crate::pager::{BANK_SHARDS, Shard};
use crate::space::{Protection, Region};
use crate::tuning::{MOST_BLOCKS_SKIPPED, SLOW_HUGE_PAGE};

// Locking the chunks of a block in order then locks different shards, in ascending order.
const _: () = assert!(BLOCK_PAGES == BANK_SHARDS * CHUNK_PAGES);

/// Huge pages are dearer than small ones where the kernel must compact memory for them, and in a virtual machine that
/// gives free blocks back to its host. So after a slow one, some blocks go without.
#[derive(Default)]
pub(crate) struct Backoff {
    blocks_to_skip: u32,
    /// What that began at.
    pause: u32,
    last_skipped: PageNumber,
}

impl Backoff {
    fn skips(&mut self, block: &PageRange) -> bool {
        if self.last_skipped != block.start && self.blocks_to_skip > 0 {
            (self.last_skipped, self.blocks_to_skip) = (block.start, self.blocks_to_skip - 1);
        }
        self.last_skipped == block.start
    }

    fn note_fill(&mut self, time: Duration) {
        self.pause = if time > SLOW_HUGE_PAGE { (self.pause * 2 + 1).min(MOST_BLOCKS_SKIPPED) } else { self.pause / 4 };
        self.blocks_to_skip = if time > SLOW_HUGE_PAGE { self.pause } else { 0 };
    }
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
        let (mut backoff, started) = (self.huge_page_backoff.lock(), Instant::now());
        self.pager.note_acquire();
        if backoff.skips(block) || !self.link.must("map a huge page", self.pager.frames.zero_huge(block)) {
            return false;
        }
        backoff.note_fill(started.elapsed());
        shards.iter_mut().for_each(|(pages, shard)| self.pager.adopt_writable(shard, *pages));
        true
    }
}
