//! What to fetch: a thread's faults and the node's history in, requests out. It has no I/O and no clock, so a recorded trace
//! can be replayed through it.
//!
//! Guesses come from the thread's [`stream`]s and [`stride`]s, and from the node's [`History`]. [`intent`] guesses whether to
//! ask for writing.
#![forbid(unsafe_code)]

mod history;
mod intent;
mod stream;
mod stride;

pub use history::History;
use intent::Intent;
use stream::Streams;
use stride::Strides;

use crate::address::{CHUNK_PAGES, Chunk, GuestAddr, PageMask, PageNumber, PageRange, Pages, block_of, overlap};
use crate::coherence::{Access, Copies, Fill, Want};
use crate::space::{Region, Touch};
use crate::tuning::{DENSE_ZERO_PAGES, FILE_CLUSTER_PAGES};

/// An access that the node cannot make, and that its mapping allows.
#[derive(Clone, Debug)]
pub struct Miss {
    pub addr: GuestAddr,
    pub touch: Touch,
    /// `None` for the runtime's own accesses.
    pub instruction: Option<GuestAddr>,
    pub region: Region,
    /// That of the mapping.
    pub extent: PageRange,
}

#[derive(Clone, Copy, Debug)]
pub struct Circumstances {
    /// Not for a thread that makes no progress, nor with `--no-prefetch`.
    pub may_guess: bool,
    /// Without room, every page that is fetched pushes another out, so only streams are trusted.
    pub has_room: bool,
    pub has_peers: bool,
}

/// What a node knows of one chunk.
pub struct Knowledge<'a> {
    pub copies: Copies,
    /// Pages that some other node holds and has no use for, since the directory is centralized.
    pub left_behind: PageMask,
    pub history: &'a mut History,
}

/// The node that the thread runs on.
pub trait Surroundings {
    fn with_chunk<T>(&mut self, chunk: Chunk, look: impl FnOnce(Knowledge<'_>) -> T) -> T;
}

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
    /// The page that it is made for. Without one, that is the first that is lacking.
    pub lead: Option<PageNumber>,
    pub access: Access,
    pub fill: Fill,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub demand: Want,
    pub guesses: Vec<Guess>,
    /// A block that is about to be written whole, and is worth a huge page if it is untouched.
    pub block: Option<PageRange>,
    pub kind: FaultKind,
}

/// What one thread's faults have shown.
#[derive(Debug, Default)]
pub struct Planner {
    streams: Streams,
    strides: Strides,
    intent: Intent,
}

impl Planner {
    pub fn plan(&mut self, miss: &Miss, circumstances: Circumstances, node: &mut impl Surroundings) -> Plan {
        let (page, fill) = (miss.addr.page(), miss.region.fill());
        let (demand, window, kind) = node.with_chunk(page.chunk(), |mut known| {
            let (demand, window) = self.choose(miss, circumstances, &mut known);
            (demand, window, classify(demand, circumstances, known.history))
        });
        let access = demand.access;
        let is_filling = access == Access::Write && window.end - window.start >= CHUNK_PAGES;
        let block =
            is_filling.then(|| block_of(if window.start < page { window.start } else { PageNumber(window.end.0 - 1) }));
        let further = Pages::split(window).filter(|pages| pages.chunk != page.chunk());
        let guesses = further.map(|pages| Guess { pages, lead: None, access, fill }).collect();
        let mut plan = Plan { demand, guesses, block, kind };
        let Circumstances { may_guess, has_room, has_peers } = circumstances;
        let may_step =
            may_guess && has_room && has_peers && !(access == Access::Write && miss.region.copies_on_write());
        if let Some(instruction) = miss.instruction.filter(|_| may_step) {
            let steps = self.strides.predict(instruction, miss.addr).into_iter();
            steps.filter(|step| miss.extent.contains(step)).for_each(|step| add_step(&mut plan, step, miss, node));
        }
        plan
    }

    /// The [`Plan::block`] has been filled, so the thread's next fault comes after it.
    pub fn note_filled(&mut self, block: &PageRange) {
        self.streams.extend_over(block);
    }

    /// The request for the chunk of the miss, and the range whose other chunks to read ahead.
    fn choose(&mut self, miss: &Miss, circumstances: Circumstances, known: &mut Knowledge<'_>) -> (Want, PageRange) {
        let (Miss { touch, region, extent, .. }, page) = (miss, miss.addr.page());
        let mut access = if *touch == Touch::Write { Access::Write } else { Access::Read };
        // Only where pages are fought over: a routine that copies both locks and buffers must not take the buffers.
        let may_upgrade =
            region.protection.permits(Touch::Write) && known.history.is_contested(page) && !region.copies_on_write();
        if let Some(instruction) = miss.instruction.filter(|_| may_upgrade && *touch != Touch::Execute) {
            access = self.intent.foresee(instruction, page, access);
        }
        let mut want = Want { need: page, along: page.mask(), access, fill: region.fill() };
        if !circumstances.may_guess {
            return (want, page..page + 1);
        } else if access == Access::Write && region.copies_on_write() {
            return (among_written(known, want, extent), page..page + 1);
        }
        let window = overlap(&self.window(page, access, region, circumstances.has_room, known.history), extent);
        want.along = page.chunk().mask_of(&window);
        if circumstances.has_room && known.left_behind.meets(page.mask()) {
            // Nothing is lost by taking too much.
            want.along = page.chunk().mask_of(extent);
        } else if circumstances.has_room && want.along == page.mask() {
            want = with_neighbours(known, want, extent);
        }
        (want, window)
    }

    fn window(
        &mut self,
        page: PageNumber,
        access: Access,
        region: &Region,
        has_room: bool,
        history: &mut History,
    ) -> PageRange {
        let predicted = self.streams.predict(page, access);
        let is_long_or_descends = predicted.end - predicted.start >= CHUNK_PAGES || predicted.start < page;
        match history.take_run(page).filter(|_| has_room) {
            Some(run) if !is_long_or_descends => self.streams.correct(run),
            _ if region.backing.is_some() && !region.protection.permits(Touch::Write) => {
                let cluster = PageNumber(page.0 - page.0 % FILE_CLUSTER_PAGES);
                self.streams.correct(predicted.start.min(cluster)..predicted.end.max(cluster + FILE_CLUSTER_PAGES))
            }
            _ => predicted,
        }
    }
}

fn classify(Want { need, along, .. }: Want, circumstances: Circumstances, history: &History) -> FaultKind {
    match history.was_lost(need) {
        _ if !circumstances.has_room && !history.is_contested(need) => FaultKind::Local,
        false if along != need.mask() => FaultKind::Load,
        false => FaultKind::FirstNeed,
        true => FaultKind::Return,
    }
}

/// Asks now for what a fault on `step` would ask for later.
fn add_step(plan: &mut Plan, step: PageNumber, miss: &Miss, node: &mut impl Surroundings) {
    let Want { need, along, access, .. } = plan.demand;
    let mut planned = plan.guesses.iter().map(|guess| guess.pages).chain([Pages { chunk: need.chunk(), mask: along }]);
    if planned.any(|pages| pages.contains(step)) {
        return;
    }
    plan.guesses.extend(node.with_chunk(step.chunk(), |mut known| {
        let is_needless = (known.copies.allowing(access) | known.copies.requested).meets(step.mask());
        let alone = Want { need: step, along: step.mask(), access, fill: miss.region.fill() };
        let Want { along, fill, .. } = (!is_needless).then(|| with_neighbours(&mut known, alone, &miss.extent))?;
        Some(Guess { pages: Pages { chunk: step.chunk(), mask: along }, lead: Some(step), access, fill })
    }));
}

/// For a write to a private mapping of a file. A page that has been writable no longer follows the file, so no other is
/// made so on a guess.
fn among_written(known: &Knowledge<'_>, want: Want, extent: &PageRange) -> Want {
    let written = known.copies.dirtied & want.need.chunk().mask_of(extent);
    Want { along: want.along | (written & known.history.neighbours(want.need, Access::Write, written)), ..want }
}

/// Adds to the request for one page what the node's use of its chunk suggests. Its mapping has this `extent`.
fn with_neighbours(known: &mut Knowledge<'_>, want: Want, extent: &PageRange) -> Want {
    let (Want { need: page, access, .. }, Copies { present, writable, .. }) = (want, known.copies);
    let mapped = page.chunk().mask_of(extent);
    let in_use = mapped & if access == Access::Read { present - writable } else { writable };
    let neighbours = known.history.take_back(page).unwrap_or_else(|| known.history.neighbours(page, access, in_use));
    let is_sparse = want.fill == Fill::Zeros && in_use.count() < DENSE_ZERO_PAGES;
    Want {
        along: want.along | (neighbours & mapped),
        fill: if is_sparse { Fill::SparseZeros } else { want.fill },
        ..want
    }
}
