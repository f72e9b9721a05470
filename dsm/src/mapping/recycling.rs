//! Keeping the frames of memory that a program frees and maps again and again, as `malloc` does with large blocks.
//!
//! Clearing a frame costs a sixth of freeing it and faulting in another. Kept frames stay where they were,
//! inaccessible, and are no part of the program's memory until a new mapping takes them. Only a sole home does this.

use nix::errno::Errno;
use rangemap::RangeSet;

use crate::address::{GUEST_PAGES, PageNumber, PageRange, Pages};
use crate::frames;
use crate::map::Map;
use crate::mapping::Mappings;
use crate::space::{Protection, Region};
use crate::tuning::{FREES_BEFORE_RECYCLING, MOST_RECYCLED_PAGES, RECYCLED_SHARE, SHORTEST_REUSED_RUN};

impl Mappings {
    /// For a program that handles SIGSEGV. Only such a one can look at an address while it is being mapped, and it
    /// could then see a kept frame before that is cleared.
    pub fn stop_recycling(&self) {
        let mut map = self.pager.map.write();
        map.kept.is_forbidden = true;
        self.link.must("drop a page", self.release_kept_frames(&mut map, &GUEST_PAGES));
    }

    /// Before anything else is done to `range`.
    pub(super) fn release_kept_frames(&self, map: &mut Map, range: &PageRange) -> Result<(), Errno> {
        map.kept.take(range).iter().try_for_each(frames::drop_pages)
    }

    /// For a range that has just been unmapped. Says which of its frames must not be dropped.
    pub(super) fn keep_frames(&self, map: &mut Map, range: &PageRange) -> Result<RangeSet<PageNumber>, Errno> {
        let most = MOST_RECYCLED_PAGES.min(self.pool.cap() / RECYCLED_SHARE);
        let has_fit_size = (SHORTEST_REUSED_RUN..=most).contains(&(range.end - range.start));
        if !has_fit_size || !self.pager.is_sole_home() || self.pager.frames.is_sparse() {
            return Ok(RangeSet::new());
        }
        map.kept.large_frees = map.kept.large_frees.saturating_add(1);
        if map.kept.large_frees < FREES_BEFORE_RECYCLING || map.kept.is_forbidden || !self.pool.has_room() {
            return Ok(RangeSet::new());
        }
        let holdings = self.pager.holdings(range).into_iter();
        let writable = holdings.flat_map(|holding| Pages { chunk: holding.chunk, mask: holding.writable }.runs());
        let writable = writable.collect::<RangeSet<_>>().into_iter();
        let runs: RangeSet<_> = writable.filter(|run| run.end - run.start >= SHORTEST_REUSED_RUN).collect();
        let pages: u64 = runs.iter().map(|run| run.end - run.start).sum();
        if map.kept.pages + pages > most {
            self.release_kept_frames(map, &GUEST_PAGES)?;
        }
        runs.iter().for_each(|run| self.pager.unsave_range(run));
        map.kept.runs.extend(runs.iter().cloned());
        map.kept.pages += pages;
        Ok(runs)
    }

    /// Maps zeros in a free range, with the frames that were kept there.
    pub(super) fn map_over_kept_frames(&self, map: &mut Map, range: &PageRange) -> Result<(), Errno> {
        frames::set_protection(range, Protection::READ_WRITE)?;
        map.space.set(range.clone(), Some(Region::anonymous(Protection::READ_WRITE)));
        for run in map.kept.take(range) {
            frames::clear(&run);
            Pages::split(run)
                .for_each(|pages| self.pager.adopt_writable(&mut self.pager.shard(pages.chunk).lock(), pages));
        }
        Ok(())
    }
}
