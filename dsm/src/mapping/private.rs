//! Private mappings of a file that has changed. As in Linux, a page shows the file until the program writes to it.

use std::collections::BTreeMap;
use std::ops::Range;

use nix::errno::Errno;
use rangemap::RangeSet;

use crate::address::{Chunk, GUEST_PAGES, PageMask, PageNumber, PageRange, Pages};
use crate::frames::file_view::Inode;
use crate::mapping::Change;
use crate::mapping::edit::Edit;
use crate::space::{Region, Sharing};

impl Change<'_> {
    /// Drops the copies of these pages of the file, except those that the program has written.
    pub fn refresh_private(&mut self, file: Inode, file_pages: &Range<u64>) -> Result<(), Errno> {
        for (part, region) in self.private_parts(file, file_pages) {
            let _fence = self.fence(&part);
            let edits: Vec<_> = self.unwritten(&part).into_iter().map(|run| Edit::Replace(run, Some(region))).collect();
            self.mappings.apply_everywhere(&edits)?;
        }
        Ok(())
    }

    /// The file now ends before this page. That takes even the pages that the program has written.
    pub fn cut_private(&mut self, file: Inode, file_page: u64) -> Result<(), Errno> {
        self.private_parts(file, &(file_page..u64::MAX)).iter().try_for_each(|(part, _)| self.discard(part))
    }

    fn private_parts(&self, file: Inode, file_pages: &Range<u64>) -> Vec<(PageRange, Region)> {
        let map = self.mappings.pager.map.read();
        let part = |(extent, region): (PageRange, Region)| {
            let backing =
                region.backing.filter(|at| at.sharing == Sharing::Private && map.files[&at.file].shows(file))?;
            let first = backing.file_page(extent.start);
            let place = |file_page: u64| extent.start + file_page.saturating_sub(first).min(extent.end - extent.start);
            Some((place(file_pages.start)..place(file_pages.end), region)).filter(|(part, _)| !part.is_empty())
        };
        map.space.regions(&GUEST_PAGES).into_iter().filter_map(part).collect()
    }

    /// The pages of a fenced `range` that some node has and none has written.
    fn unwritten(&self, range: &PageRange) -> RangeSet<PageNumber> {
        let mut chunks = BTreeMap::<Chunk, (PageMask, PageMask)>::new();
        for (_, holding) in self.mappings.survey_all(range) {
            let (present, dirtied) = chunks.entry(holding.chunk).or_default();
            (*present, *dirtied) = (*present | holding.present, *dirtied | holding.dirtied);
        }
        chunks
            .into_iter()
            .flat_map(|(chunk, (present, dirtied))| Pages { chunk, mask: present - dirtied }.runs())
            .collect()
    }
}
