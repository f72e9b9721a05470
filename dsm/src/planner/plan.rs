//! The requests that one fault makes, and the ways in which pages are added to them.

use super::history::History;
use super::stride::Columns;
use super::surroundings::{Knowledge, Surroundings};
use crate::address::{Chunk, PageMask, PageRange, Pages, block_of, overlap};
use crate::coherence::{Access, Copies, Fill, Want};
use crate::tuning::{CHUNKS_OF_A_TABLE, DENSE_ZERO_PAGES, MOST_REQUESTS, MOST_ROWS_SEARCHED};

/// What a fault says about whether the thread is in the right place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FaultKind {
    /// Nothing: one node would have had it too, or it is the price of memory that does not fit on one.
    #[default]
    Local,
    /// It brought a run of pages that this node has not lost since its history began.
    Load,
    /// The same for a single page.
    FirstNeed,
    /// The page has been here, and another node took it.
    Return,
}

/// A request that no thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guess {
    pub pages: Pages,
    pub access: Access,
    pub fill: Fill,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub demand: Want,
    /// In the order in which they will be needed.
    pub guesses: Vec<Guess>,
    /// The thread uses pages faster than they come, so it would fault on each of the guesses in turn.
    pub is_behind: bool,
    /// A block that is about to be written whole, and is worth a huge page if it is untouched.
    pub block: Option<PageRange>,
    pub kind: FaultKind,
    /// How many of these pages the thread has guessed at since it last paused, and another node has taken back.
    pub taken_back: u64,
}

impl Plan {
    pub(super) fn all_pages(&self) -> impl Iterator<Item = Pages> {
        let of_demand = Pages { chunk: self.demand.need.chunk(), mask: self.demand.along };
        self.guesses.iter().map(|guess| guess.pages).chain([of_demand])
    }

    pub(super) fn add(&mut self, range: PageRange) {
        let descends = range.start < self.demand.need && range.end == self.demand.need + 1;
        let mut parts: Vec<_> = Pages::split(range).collect();
        if descends {
            parts.reverse();
        }
        parts.into_iter().for_each(|pages| self.add_pages(pages));
    }

    /// One request has all that is wanted of a chunk.
    fn add_pages(&mut self, pages: Pages) {
        let Want { need, access, fill, .. } = self.demand;
        if pages.mask.is_empty() || pages.chunk == need.chunk() {
            self.demand.along = self.demand.along | pages.mask;
        } else if let Some(guess) = self.guesses.iter_mut().rfind(|guess| guess.pages.chunk == pages.chunk) {
            guess.pages.mask = guess.pages.mask | pages.mask;
        } else {
            self.guesses.push(Guess { pages, access, fill });
        }
    }
}

pub(super) fn classify(plan: &Plan, has_room: bool, history: &History) -> FaultKind {
    let Want { need, along, .. } = plan.demand;
    match history.was_lost(need) {
        _ if !has_room && !history.is_contested(need) => FaultKind::Local,
        false if along != need.mask() || !plan.guesses.is_empty() => FaultKind::Load,
        false => FaultKind::FirstNeed,
        true => FaultKind::Return,
    }
}

/// Adds what is lacking of the first rows, up to `most_pages`. A page that was `asked` for and has been taken back is in use
/// elsewhere, and is left there.
pub(super) fn add_columns(
    plan: &mut Plan,
    columns: Columns,
    extent: &PageRange,
    most_pages: u64,
    asked: impl Fn(Chunk) -> PageMask,
    node: &mut impl Surroundings,
) {
    let (access, mut added) = (plan.demand.access, 0);
    let mut look = |chunk| {
        let (here, taken) =
            node.with_chunk(chunk, |known| (known.copies.allowing(access), known.history.taken_since_guess(chunk)));
        (chunk, here, if taken.is_empty() { taken } else { taken & asked(chunk) })
    };
    let mut last = look(plan.demand.need.chunk());
    for row in columns.rows().take(MOST_ROWS_SEARCHED) {
        for Pages { chunk, mask } in Pages::split(overlap(&row, extent)) {
            let (_, here, taken_back) = if last.0 == chunk { last } else { look(chunk) };
            let lacking = mask - here - taken_back;
            plan.add_pages(Pages { chunk, mask: lacking });
            (last, added) = ((chunk, here, taken_back), added + lacking.count() as u64);
            if added >= most_pages || plan.guesses.len() >= MOST_REQUESTS {
                return;
            }
        }
    }
}

/// Copies a block whole if the node reads here and there in it, and has never lost a page of it.
pub(super) fn add_table(plan: &mut Plan, extent: &PageRange, node: &mut impl Surroundings) {
    let (block, mut chunks_in_use) = (overlap(&block_of(plan.demand.need), extent), 0);
    let is_only_read = Pages::split(block.clone()).all(|pages| {
        node.with_chunk(pages.chunk, |Knowledge { copies, history, .. }| {
            chunks_in_use += usize::from(copies.present.meets(pages.mask));
            !copies.writable.meets(pages.mask) && !history.has_lost_any(pages)
        })
    });
    if is_only_read && chunks_in_use >= CHUNKS_OF_A_TABLE {
        plan.add(block);
        // Untouched pages are not worth their memory.
        let sparse = if plan.demand.fill == Fill::File { Fill::File } else { Fill::SparseZeros };
        plan.guesses.iter_mut().map(|guess| &mut guess.fill).chain([&mut plan.demand.fill]).for_each(|it| *it = sparse);
        plan.is_behind = true;
    }
}

/// For a write to a private mapping of a file. A page that has been writable no longer follows the file, so no other is
/// made so on a guess.
pub(super) fn among_written(known: &Knowledge<'_>, want: Want, extent: &PageRange) -> Want {
    let written = known.copies.dirtied & want.need.chunk().mask_of(extent);
    if known.history.suggests_chunk(want.need, written) { Want { along: want.along | written, ..want } } else { want }
}

/// Adds to the request for one page what the node's use of its chunk suggests. Its mapping has this `extent`.
pub(super) fn with_neighbours(known: &Knowledge<'_>, want: Want, extent: &PageRange) -> Want {
    let (Want { need: page, access, .. }, Copies { present, writable, .. }) = (want, known.copies);
    let mapped = page.chunk().mask_of(extent);
    let in_use = mapped & if access == Access::Read { present - writable } else { writable };
    let is_sparse = want.fill == Fill::Zeros && in_use.count() < DENSE_ZERO_PAGES;
    Want {
        along: if known.history.suggests_chunk(page, in_use) { mapped } else { want.along },
        fill: if is_sparse { Fill::SparseZeros } else { want.fill },
        ..want
    }
}

/// Records the guesses. An answer brings only pages with the same holders, so a walk that `is_sure` asks apart for the pages
/// that it has to upgrade and for those that it lacks.
pub(super) fn settle(plan: &mut Plan, is_sure: bool, node: &mut impl Surroundings) {
    let Want { need, along, access, fill } = plan.demand;
    let of_demand = Guess { pages: Pages { chunk: need.chunk(), mask: along }, access, fill };
    for guess in [of_demand].into_iter().chain(std::mem::take(&mut plan.guesses)) {
        let Pages { chunk, mask } = guess.pages;
        let copies = node.with_chunk(chunk, |known| {
            known.history.note_guess(guess.pages);
            known.copies
        });
        let read_only =
            if is_sure && access == Access::Write { copies.present - copies.writable } else { PageMask::NONE };
        for mask in [mask & read_only, mask - read_only].into_iter().filter(|mask| !mask.is_empty()) {
            let pages = Pages { chunk, mask };
            match pages.contains(need) {
                true => plan.demand.along = mask,
                false => plan.guesses.push(Guess { pages, ..guess }),
            }
        }
    }
}
