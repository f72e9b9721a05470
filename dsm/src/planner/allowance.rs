//! How much a thread may guess at. Guesses that take pages from a node which still needs them are taken back before they are
//! used, and two threads can go on so for ever, each with large batches. Either of them sees that as a fault on a page that it
//! has only just asked for.

use std::collections::VecDeque;

use super::plan::Plan;
use super::step::Step;
use super::surroundings::Surroundings;
use crate::address::{Chunk, PageMask, Pages};
use crate::coherence::Access;
use crate::tuning::{FAR_PAGES, REMEMBERED_REQUESTS};

#[derive(Debug)]
pub(super) struct Allowance {
    pages: u64,
    /// Since the thread last paused, the most recent last.
    asked: VecDeque<(Pages, Access)>,
}

impl Default for Allowance {
    fn default() -> Self {
        Self { pages: FAR_PAGES, asked: VecDeque::new() }
    }
}

impl Allowance {
    pub(super) fn asked_of(&self, chunk: Chunk, access: Access) -> PageMask {
        let alike = self.asked.iter().filter(|(pages, asked)| pages.chunk == chunk && *asked >= access);
        alike.fold(PageMask::NONE, |all, (pages, _)| all | pages.mask)
    }

    /// The pages that this fault may ask for. It falls fast and rises slowly.
    pub(super) fn at(&mut self, step: Step) -> u64 {
        self.pages = match step.was_taken_back {
            true => self.pages.div_ceil(2),
            false => (self.pages + self.pages.div_ceil(4)).min(FAR_PAGES),
        };
        self.pages
    }

    pub(super) fn count_taken_back(&self, plan: &Plan, node: &mut impl Surroundings) -> u64 {
        let count = |Pages { chunk, mask }| {
            let taken = node.with_chunk(chunk, |known| known.history.taken_since_guess(chunk));
            (mask & taken & self.asked_of(chunk, plan.demand.access)).count() as u64
        };
        plan.all_pages().map(count).sum()
    }

    pub(super) fn note_plan(&mut self, Plan { demand, guesses, .. }: &Plan) {
        let along = Pages { chunk: demand.need.chunk(), mask: demand.along - demand.need.mask() };
        let guessed = guesses.iter().map(|guess| guess.pages).chain([along]).filter(|pages| !pages.mask.is_empty());
        self.asked.extend(guessed.map(|pages| (pages, demand.access)));
        self.asked.drain(..self.asked.len().saturating_sub(REMEMBERED_REQUESTS));
    }

    /// After a pause, pages are expected to have gone.
    pub(super) fn note_pause(&mut self) {
        self.asked.clear();
    }
}
