//! Changing what is mapped without racing against pages in flight.
//!
//! Every node raises a fence around the range and reports when its own requests there have ended. Once all have,
//! no page of the range is moving, and each node may discard or adopt pages. Then the fences are lifted.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};
use dex_comm::NodeId;

use super::{Action, Machine, Outcome, chunks_in, home_of};
use crate::address::{Chunk, PageMask, PageRange, Pages};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct FenceId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fence {
    id: FenceId,
    range: PageRange,
    reported: bool,
}

/// What one node has of one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Holding {
    pub chunk: Chunk,
    pub present: PageMask,
    pub writable: PageMask,
    /// Was writable on that node at some time, whether or not it is still there.
    pub dirtied: PageMask,
    /// Present, and the same as at the last checkpoint.
    pub saved: PageMask,
}

/// For a home: `holder` has these pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Adoption {
    pub holder: NodeId,
    pub pages: Pages,
    /// Those that may differ from their file.
    pub written: PageMask,
}

impl<W: Clone + PartialEq> Machine<W> {
    /// Starts no request in `range` until the fence is lifted. [`Action::Quiet`] follows.
    pub fn raise_fence(&mut self, id: FenceId, range: PageRange) {
        self.fences.push(Fence { id, range, reported: false });
        self.report_quiet_fences();
    }

    pub fn lift_fence(&mut self, id: FenceId) {
        while let Some(index) = self.fences.iter().position(|fence| fence.id == id) {
            let range = self.fences.remove(index).range;
            self.dismiss_waiters(|page| range.contains(&page), Outcome::Remapped);
        }
    }

    pub fn holdings<'a>(&'a self, range: &'a PageRange) -> impl Iterator<Item = Holding> + 'a {
        chunks_in(&self.copies, range).map(|(chunk, copies)| {
            let inside = chunk.mask_of(range);
            Holding {
                chunk,
                present: copies.present & inside,
                writable: copies.writable & inside,
                dirtied: copies.dirtied & inside,
                saved: copies.saved & inside,
            }
        })
    }

    /// Makes a quiet range untouched. The caller drops the contents.
    pub fn discard(&mut self, range: &PageRange) {
        for holding in self.holdings(range).collect::<Vec<_>>() {
            self.edit_copies(holding.chunk, |copies| {
                copies.present = copies.present - holding.present;
                copies.writable = copies.writable - holding.writable;
                copies.dirtied = copies.dirtied - holding.dirtied;
                copies.saved = copies.saved - holding.saved;
            });
        }
        for chunk in chunks_in(&self.directory, range).map(|(chunk, _)| chunk).collect::<Vec<_>>() {
            let entry = self.directory.entry(chunk).or_default();
            entry.forget(chunk.mask_of(range));
            if entry.is_blank() {
                self.directory.remove(&chunk);
            }
        }
    }

    /// Records pages that the caller has put into a quiet, untouched range. Their home must hear of it by
    /// [`Self::adopt_holder`] before the fence is lifted.
    pub fn adopt_copies(&mut self, pages: Pages, writable: bool) {
        self.take_copies(pages, writable);
    }

    /// Records that these pages were written at the address that they have been moved from.
    pub fn adopt_dirtied(&mut self, pages: Pages) {
        self.edit_copies(pages.chunk, |copies| copies.dirtied = copies.dirtied | pages.mask);
    }

    /// Does nothing unless this is the home of the pages.
    pub fn adopt_holder(&mut self, Adoption { holder, pages, written }: Adoption) {
        if home_of(pages.chunk, self.nodes) == self.node && !pages.mask.is_empty() {
            self.directory.entry(pages.chunk).or_default().add_holder(pages.mask, holder, written);
        }
    }

    /// Makes a quiet machine that has been the only home into one of `nodes`. Gives what the new homes must adopt.
    pub fn share_directory(&mut self, nodes: usize) -> Vec<Adoption> {
        self.nodes = nodes;
        let all = std::mem::take(&mut self.directory).into_iter();
        let (own, leaving): (BTreeMap<_, _>, _) = all.partition(|(chunk, _)| home_of(*chunk, nodes) == self.node);
        self.directory = own;
        leaving.iter().flat_map(|(chunk, entry)| entry.adoptions(*chunk)).collect()
    }

    /// Makes the origin's quiet machine the home of every chunk. It must adopt what the others
    /// [cede](Self::cede_directory), and they must start no request until it shares the directory again.
    pub fn become_sole_home(&mut self) {
        self.nodes = 1;
    }

    /// Gives up directory entries until they make about `enough` adoptions, or none are left. `None` means that a
    /// transaction is still open, whose `Done` is on its way.
    pub fn cede_directory(&mut self, enough: usize) -> Option<Vec<Adoption>> {
        let mut adoptions = Vec::new();
        while let Some(first) = self.directory.first_entry().filter(|_| adoptions.len() < enough) {
            if !first.get().is_idle() {
                return Some(adoptions).filter(|adoptions| !adoptions.is_empty());
            }
            let (chunk, entry) = first.remove_entry();
            adoptions.extend(entry.adoptions(chunk));
        }
        Some(adoptions)
    }

    /// Whether this is the sole home, and no node has or wants a page of `chunk`, and no fence is in it.
    pub fn is_untouched_everywhere(&self, chunk: Chunk) -> bool {
        self.nodes == 1 && !self.directory.contains_key(&chunk) && self.fenced(chunk).is_empty()
    }

    pub(super) fn fenced(&self, chunk: Chunk) -> PageMask {
        self.fences.iter().fold(PageMask::NONE, |all, fence| all | chunk.mask_of(&fence.range))
    }

    pub(super) fn report_quiet_fences(&mut self) {
        for fence in self.fences.iter_mut().filter(|fence| !fence.reported) {
            let mut under_way = self.requests.keys().map(|need| need.chunk());
            let requested = |chunk| self.copies.get(&chunk).map_or(PageMask::NONE, |copies| copies.requested);
            if !under_way.any(|chunk| requested(chunk).meets(chunk.mask_of(&fence.range))) {
                fence.reported = true;
                self.actions.push_back(Action::Quiet(fence.id));
            }
        }
    }
}
