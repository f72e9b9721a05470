//! What a node remembers of the pages that it has lost, to guess what is worth fetching along with a fault.

use std::collections::BTreeMap;

use crate::address::{CHUNK_PAGES, Chunk, PageMask, PageNumber, PageRange, Pages};
use crate::coherence::Access;
use crate::tuning::{DENSE_PAGES, SHORTEST_ROUND_PAGES, SMALLEST_BULK_PAGES};

#[derive(Clone, Copy, Default)]
struct Losses {
    ever: PageMask,
    /// Was writable here until another node read it.
    downgraded: PageMask,
    /// Last lost alone or nearly so, which is how a page goes that another node is working on.
    contested: PageMask,
    /// Lost and not yet asked for again.
    missed: PageMask,
    /// Lost, or made read-only, since it was last guessed at.
    taken: PageMask,
    /// Left out when a run was last fetched again, to see whether it is used to its end.
    tails: PageMask,
}

/// A stretch that a thread has gone through from its first page, and will probably go through again: a reused buffer, or its
/// part of an array.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    /// Up to the last fault in it. The same fault shows next time that these were used.
    pub pages: u64,
    /// What to fetch on that fault.
    pub beyond: u64,
}

#[derive(Default)]
pub struct History {
    losses: BTreeMap<Chunk, Losses>,
    rounds: BTreeMap<(Access, PageNumber), Round>,
}

impl History {
    pub fn note_loss(&mut self, pages: Pages) {
        let losses = self.losses.entry(pages.chunk).or_default();
        (losses.ever, losses.taken) = (losses.ever | pages.mask, losses.taken | pages.mask);
        losses.missed = losses.missed | pages.mask;
        losses.contested = match pages.mask.count() < SMALLEST_BULK_PAGES {
            true => losses.contested | pages.mask,
            // A scan takes its first two pages singly.
            false => losses.contested - pages.mask - PageMask(pages.mask.0 >> 2),
        };
    }

    pub fn note_downgrade(&mut self, pages: Pages) {
        let losses = self.losses.entry(pages.chunk).or_default();
        (losses.downgraded, losses.taken) = (losses.downgraded | pages.mask, losses.taken | pages.mask);
    }

    pub(super) fn note_guess(&mut self, pages: Pages) {
        self.losses.entry(pages.chunk).and_modify(|losses| losses.taken = losses.taken - pages.mask);
    }

    /// A page that a guess has not brought may also just have been refused.
    pub(super) fn taken_since_guess(&self, chunk: Chunk) -> PageMask {
        self.losses.get(&chunk).map_or(PageMask::NONE, |losses| losses.taken)
    }

    pub(super) fn note_round(&mut self, start: PageNumber, access: Access, round: Round) {
        self.rounds.insert((access, start), round);
    }

    pub(super) fn forget_round(&mut self, start: PageNumber, access: Access) {
        self.rounds.remove(&(access, start));
    }

    pub(super) fn round_from(&self, start: PageNumber, access: Access) -> Option<Round> {
        self.rounds.get(&(access, start)).copied()
    }

    pub(super) fn first_round_in(&self, pages: Pages, access: Access, shortest: u64) -> Option<PageNumber> {
        let run = pages.runs().next()?;
        let mut rounds = self.rounds.range((access, run.start)..(access, run.end));
        rounds.find(|(_, round)| round.pages >= shortest).map(|((_, start), _)| *start)
    }

    pub(super) fn has_lost_any(&self, pages: Pages) -> bool {
        self.losses.get(&pages.chunk).is_some_and(|losses| (losses.ever | losses.downgraded).meets(pages.mask))
    }

    /// The run from `page` on that this node had last time, and so will probably use again: a reused buffer, or the
    /// edge of a grid. Nothing shows whether fetched pages are used, so the run's end is left to a fault of its own,
    /// and is forgotten if that never comes.
    pub(crate) fn take_run(&mut self, page: PageNumber) -> Option<PageRange> {
        let losses = self.losses.get_mut(&page.chunk())?;
        let run_in = |mask: PageMask| {
            let onwards = Pages { chunk: page.chunk(), mask: mask & page.chunk().mask_of(&(page..page + CHUNK_PAGES)) };
            onwards.runs().next().filter(|run| run.start == page)
        };
        let (run, tail_pages) = match run_in(losses.missed - losses.contested) {
            Some(run) if run.end - run.start > SHORTEST_ROUND_PAGES => (run.clone(), (run.end - run.start) / 4),
            whole => (whole.or_else(|| run_in(losses.tails))?, 0),
        };
        let (mask, end) = (page.chunk().mask_of(&run), PageNumber(run.end.0 - tail_pages));
        losses.missed = losses.missed - mask;
        losses.tails = (losses.tails - mask) | page.chunk().mask_of(&(end..run.end));
        Some(page..end)
    }

    pub fn forget(&mut self, range: &PageRange) {
        for chunk in self.losses.range(Chunk::covering(range)).map(|(chunk, _)| *chunk).collect::<Vec<_>>() {
            self.losses.remove(&chunk);
        }
        for access in [Access::Read, Access::Write] {
            let starts = self.rounds.range((access, range.start)..(access, range.end.max(range.start)));
            for start in starts.map(|(start, _)| *start).collect::<Vec<_>>() {
                self.rounds.remove(&start);
            }
        }
    }

    pub(crate) fn is_contested(&self, page: PageNumber) -> bool {
        self.losses.get(&page.chunk()).is_some_and(|losses| losses.contested.meets(page.mask()))
    }

    /// Whether another node has taken the page, or the right to write it.
    pub(crate) fn was_lost(&self, page: PageNumber) -> bool {
        self.has_lost_any(Pages::one(page))
    }

    /// Whether to fetch all of `page`'s chunk when no stream leads to it. A node that already uses several of its pages in the
    /// same way, which are `in_use`, will probably use the rest. Once any has been lost, that guess could be wrong again and
    /// again.
    pub(super) fn suggests_chunk(&self, page: PageNumber, in_use: PageMask) -> bool {
        in_use.count() >= DENSE_PAGES && self.losses.get(&page.chunk()).is_none_or(|losses| losses.ever.is_empty())
    }
}
