//! The marks on copies that have not changed since a checkpoint. A copy loses its mark when it comes, goes or is upgraded.

use super::Machine;
use crate::address::{PageMask, PageNumber, Pages};

impl<W: Clone + PartialEq> Machine<W> {
    /// Marks every copy. Gives the writable ones among those that had no mark.
    pub fn mark_saved(&mut self) -> Vec<Pages> {
        let marked = self.copies.iter_mut().map(|(chunk, copies)| {
            let before = std::mem::replace(&mut copies.saved, copies.present);
            Pages { chunk: *chunk, mask: copies.writable - before }
        });
        marked.filter(|pages| !pages.mask.is_empty()).collect()
    }

    pub fn is_saved_and_writable(&self, page: PageNumber) -> bool {
        let copies = self.copies_of(page.chunk());
        (copies.saved & copies.writable).meets(page.mask())
    }

    /// Takes the mark from the writable ones of `pages`, and gives those that had it.
    pub fn unsave(&mut self, pages: Pages) -> Pages {
        let mask = self.copies.get_mut(&pages.chunk).map_or(PageMask::NONE, |copies| {
            let unsaved = copies.saved & copies.writable & pages.mask;
            copies.saved = copies.saved - unsaved;
            unsaved
        });
        Pages { mask, ..pages }
    }
}
