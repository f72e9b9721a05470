//! Memory that begins **unpaged**, in a process that may never need another node.
//!
//! Files are really mapped, and the kernel fills pages as it does natively, so no fault reaches the protocol, which knows
//! of no page. Whatever needs the protocol [starts paging](Change::start_paging) first, and that is for good.

use nix::errno::Errno;
use rangemap::RangeSet;

use super::{Change, Mappings};
use crate::address::{GUEST_PAGES, PageNumber, PageRange, Pages, byte_len, overlap};
use crate::frames;
use crate::frames::pagemap::Pagemap;
use crate::map::Map;
use crate::space::{Protection, Region, Sharing};
use crate::tuning::{FAR_PAGES, MOST_UNPAGED_PAGES, SMALLEST_COUNTED_FREE};

impl Mappings {
    pub fn is_paged(&self) -> bool {
        self.pager.frames.is_paged()
    }

    /// For a caller that is not changing mappings.
    pub fn start_paging(&self) {
        if !self.is_paged() {
            self.change().start_paging();
        }
    }

    /// Maps a file for real, or takes back what one had replaced. `before` is what the map has in `range`.
    pub(super) fn describe_unpaged(
        &self,
        map: &Map,
        range: &PageRange,
        region: Option<Region>,
        before: &[(PageRange, Region)],
    ) -> Result<(), Errno> {
        match region.and_then(|region| region.backing) {
            backing if matches!(before, [(part, old)] if part == range && old.backing == backing) => Ok(()),
            Some(backing) => map.files[&backing.file].place_copy(backing.file_page(range.start), range),
            None => {
                let mut files = before.iter().filter(|(_, old)| old.backing.is_some());
                files.try_for_each(|(part, _)| self.pager.frames.reserve(part))
            }
        }
    }

    /// Once the map has the `region` that replaces the contents of `range`. Those were `opened` or not before that.
    pub(super) fn forget_unpaged(&self, map: &mut Map, range: &PageRange, was_opened: bool) -> Result<(), Errno> {
        if map.space.find(range.start).is_none_or(|(_, region)| region.protection == Protection::NONE) {
            map.opened.remove(range.clone());
        }
        if was_opened { frames::drop_pages(range) } else { Ok(()) }
    }

    /// Before pages go, so that the peak has them.
    pub(super) fn count_before_freeing(&self, range: &PageRange) {
        if range.end - range.start >= SMALLEST_COUNTED_FREE {
            self.pager.resident_pages();
        }
    }

    fn convert(&self, map: &Map, pagemap: &Pagemap) -> std::io::Result<()> {
        let (frames, regions) = (&self.pager.frames, map.space.regions(&GUEST_PAGES));
        let (files, zeros): (Vec<_>, Vec<_>) = regions.into_iter().partition(|(_, region)| region.backing.is_some());
        frames.note_paged();
        // From here on no page appears there, so the kernel's list is final.
        let real = RangeSet::from_iter(files.iter().map(|(range, _)| range.clone()));
        real.gaps(&GUEST_PAGES).try_for_each(|gap| frames.register(&gap))?;
        for (range, _) in zeros {
            for part in map.opened.overlapping(&range).map(|opened| overlap(opened, &range)) {
                pagemap.private_pages(&part)?.into_iter().for_each(|run| self.adopt_run(run));
            }
        }
        for (range, region) in files.into_iter().filter(|(_, region)| region.sharing() != Sharing::Anchored) {
            // Writers now fault, and wait for the map.
            frames::set_protection(&range, Protection::READ)?;
            let written = pagemap.private_pages(&range)?;
            let mut rest = range.clone();
            while !rest.is_empty() {
                let next_written = written.overlapping(&rest).next().map_or(rest.end, |run| run.start.max(rest.start));
                let piece = rest.start..rest.end.min(next_written + FAR_PAGES);
                self.convert_piece(&piece, &written)?;
                rest.start = piece.end;
            }
            frames::set_protection(&range, region.real_protection())?;
        }
        Ok(())
    }

    /// Puts the reservation in place of a part of a file's mapping, with the pages that the program has `written`.
    fn convert_piece(&self, piece: &PageRange, written: &RangeSet<PageNumber>) -> Result<(), Errno> {
        let frames = &self.pager.frames;
        let copy_out = |run: PageRange| {
            let mut bytes = vec![0; byte_len(&run)];
            frames.read(&run, true, &mut bytes).map(|()| (run, bytes))
        };
        let copies =
            written.overlapping(piece).map(|run| copy_out(overlap(run, piece))).collect::<Result<Vec<_>, _>>()?;
        frames.reserve(piece)?;
        for (run, bytes) in copies {
            frames.install(&run, bytes.as_ptr(), true)?;
            self.adopt_run(run);
        }
        Ok(())
    }

    pub(super) fn adopt_run(&self, run: PageRange) {
        Pages::split(run).for_each(|pages| self.pager.adopt_writable(&mut self.pager.shard(pages.chunk).lock(), pages));
    }
}

impl Change<'_> {
    /// The program's threads may be running.
    pub fn start_paging(&mut self) {
        let (mappings, pager) = (self.mappings, self.mappings.pager);
        let Some(pagemap) = pager.frames.pagemap.as_ref().filter(|_| !pager.frames.is_paged()) else { return };
        let _no_transfers = mappings.faults.unpaged_transfers.write();
        let mut map = pager.map.write();
        pager.resident_pages();
        mappings.link.must("take over its memory from the kernel", mappings.convert(&map, pagemap));
        map.opened.clear();
    }

    /// Before `range` is made accessible. Starting to page looks at all that has been, and the kernel keeps to no cap.
    pub(super) fn make_room_for(&mut self, range: &PageRange, protection: Protection) {
        if protection != Protection::NONE && !self.mappings.is_paged() {
            let map = self.mappings.pager.map.read();
            let pages =
                map.opened.iter().cloned().chain(map.opened.gaps(range)).map(|run| run.end - run.start).sum::<u64>();
            drop(map);
            if pages > MOST_UNPAGED_PAGES.min(self.mappings.pool.cap() / 2) {
                self.start_paging();
            }
        }
    }
}
