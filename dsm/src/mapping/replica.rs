//! Applying the origin's mapping changes to one node: its map, its protections and its pages.

use dex_trace::Right;
use nix::errno::Errno;
use rangemap::RangeSet;

use crate::address::{PageNumber, PageRange, Pages};
use crate::coherence::{Holding, ORIGIN};
use crate::map::Map;
use crate::mapping::Mappings;
use crate::mapping::edit::{Edit, record_edit};
use crate::pager::Shard;
use crate::space::{Protection, Region, Sharing};
use crate::{frames, tracing};

impl Mappings {
    pub(crate) fn apply(&self, map: &mut Map, edit: &Edit) -> Result<(), Errno> {
        self.pager.note_acquire();
        if self.pager.node == ORIGIN {
            record_edit(map, edit);
        }
        if let Edit::Describe(range, _) | Edit::Replace(range, _) | Edit::Move { from: range, .. } = edit {
            self.pager.clear_breakpoints_in(range);
            self.pager.make_private_in(map, range, !matches!(edit, Edit::Replace(..)));
            self.release_kept_frames(map, range)?;
        }
        match edit {
            Edit::Describe(range, region) => self.describe(map, range, Some(*region)),
            Edit::Replace(range, region) if !self.is_paged() => {
                let was_opened = map.opened.overlaps(range);
                self.count_before_freeing(range);
                self.describe(map, range, *region)?;
                self.forget_unpaged(map, range, was_opened)
            }
            Edit::Replace(range, region) => {
                self.describe(map, range, *region)?;
                let kept = if region.is_none() { self.keep_frames(map, range)? } else { RangeSet::new() };
                self.forget(range, &kept)?;
                if region.is_none() { self.pager.frames.uncover(range) } else { Ok(()) }
            }
            Edit::Recycle(range) => self.map_over_kept_frames(map, range),
            Edit::Move { from, to } => {
                // Writers now fault and wait for the map, and even inaccessible pages can be copied.
                frames::set_protection(from, Protection::READ)?;
                for holding in self.pager.holdings(from) {
                    self.copy_holding(holding, from.start, *to);
                }
                self.forget(from, &RangeSet::new())?;
                frames::set_protection(from, Protection::NONE)?;
                map.space.set(from.clone(), None);
                self.pager.frames.uncover(from)
            }
        }
    }

    fn describe(&self, map: &mut Map, range: &PageRange, region: Option<Region>) -> Result<(), Errno> {
        let before = map.space.regions(range);
        if matches!(&before[..], [(part, old)] if part == range && Some(*old) == region) {
            return Ok(());
        }
        if region.is_some() {
            self.pager.frames.cover(range)?;
        }
        let anchor = region.and_then(|region| region.backing).filter(|backing| backing.sharing == Sharing::Anchored);
        let mut protection = region.map_or(Protection::NONE, |region| region.real_protection());
        match anchor {
            _ if !self.is_paged() => {
                self.describe_unpaged(map, range, region, &before)?;
                map.opened.extend((protection != Protection::NONE).then(|| range.clone()));
            }
            Some(_) if self.pager.node != ORIGIN => protection = Protection::NONE,
            Some(backing) if !matches!(&before[..], [(part, old)] if part == range && old.backing == anchor) => {
                map.files[&backing.file].place(backing.file_page(range.start), range)?;
            }
            None if self.pager.node == ORIGIN => {
                for (part, _) in before.iter().filter(|(_, old)| old.sharing() == Sharing::Anchored) {
                    self.pager.frames.reserve(part)?;
                }
            }
            _ => {}
        }
        for part in self.pager.frames.reservation.parts_of(range) {
            frames::set_protection(&part, protection)?;
        }
        map.space.set(range.clone(), region);
        Ok(())
    }

    fn forget(&self, range: &PageRange, kept: &RangeSet<PageNumber>) -> Result<(), Errno> {
        let mut present = 0;
        for shard in self.pager.shards.covering(range) {
            let Shard { machine, history, .. } = &mut *shard.lock();
            history.forget(range);
            for Holding { chunk, present: mask, .. } in machine.holdings(range) {
                tracing::ownership(Pages { chunk, mask }, Right::None);
                present += mask.count() as u64;
            }
            machine.discard(range);
        }
        self.pool.count_dropped(present);
        if present == 0 {
            return Ok(());
        }
        let mut unwanted = kept.gaps(range).flat_map(|gap| self.pager.frames.reservation.parts_of(&gap));
        unwanted.try_for_each(|part| frames::drop_pages(&part))
    }

    fn copy_holding(&self, holding: Holding, from: PageNumber, to: PageNumber) {
        for run in (Pages { chunk: holding.chunk, mask: holding.dirtied }).runs() {
            for pages in Pages::split(to + (run.start - from)..to + (run.end - from)) {
                self.pager.shard(pages.chunk).lock().machine.adopt_dirtied(pages);
            }
        }
        for (mask, writable) in [(holding.writable, true), (holding.present - holding.writable, false)] {
            for run in (Pages { chunk: holding.chunk, mask }).runs() {
                let target = to + (run.start - from)..to + (run.end - from);
                self.pager.install_run(&target, frames::pointer(&run).cast(), writable);
                // Dropped at once, so that moving a large block does not need twice its memory.
                self.pager.drop_run(&run);
                self.pager.shard(holding.chunk).lock().machine.discard(&run);
                tracing::ownership(Pages { chunk: holding.chunk, mask: holding.chunk.mask_of(&run) }, Right::None);
                for pages in Pages::split(target) {
                    self.pager.shard(pages.chunk).lock().machine.adopt_copies(pages, writable);
                    tracing::ownership(pages, tracing::right(writable));
                    self.pool.recency.lock().note_arrival(pages.chunk, false);
                }
            }
        }
    }
}
