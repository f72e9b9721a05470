//! What to fetch: a thread's faults and the node's history in, requests out. It has no I/O and no clock, so a recorded trace
//! can be replayed through it.
//!
//! Guesses come from the thread's [`stream`]s and [`stride`]s, and from the node's [`History`]. [`intent`] guesses whether to
//! ask for writing, and [`allowance`] cuts guesses down when they are taken back.
#![forbid(unsafe_code)]

mod allowance;
mod history;
mod intent;
mod plan;
mod step;
mod stream;
mod stride;
mod surroundings;
#[cfg(test)]
mod tests;

use allowance::Allowance;
pub use history::History;
use intent::{Foresight, Intent, Site};
pub use plan::{FaultKind, Guess, Plan};
use plan::{add_columns, add_table, among_written, classify, settle, with_neighbours};
use step::{Epoch, Step};
use stream::{Forecast, Streams};
use stride::Strides;
pub use surroundings::{Knowledge, Surroundings};

use crate::address::{CHUNK_PAGES, GuestAddr, PageMask, PageNumber, PageRange, Pages, block_of, overlap};
use crate::coherence::{Access, Want};
use crate::space::{Region, Touch};
use crate::tuning::{FAR_PAGES, FILE_CLUSTER_PAGES, NEAR_PAGES};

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
    /// Pages may come from other nodes, and there is room for many.
    pub may_go_far: bool,
}

/// What one thread's faults have shown.
#[derive(Debug, Default)]
pub struct Planner {
    streams: Streams,
    strides: Strides,
    intent: Intent,
    allowance: Allowance,
    epoch: Epoch,
}

impl Planner {
    pub fn plan(&mut self, miss: &Miss, circumstances: Circumstances, node: &mut impl Surroundings) -> Plan {
        let (page, fill) = (miss.addr.page(), miss.region.fill());
        let (copies, is_contested, foresight) = node.with_chunk(page.chunk(), |known| {
            (known.copies, known.history.is_contested(page), self.foresee(miss, &known))
        });
        let (access, site) = match foresight {
            Foresight::As(access, site) => (access, Some(site)),
            Foresight::Check => (Access::Read, None),
        };
        let demand = Want { need: page, along: page.mask(), access, fill };
        let is_behind = (copies.requested | copies.allowing(access)).meets(page.mask());
        let mut plan =
            Plan { demand, guesses: Vec::new(), block: None, kind: FaultKind::Local, is_behind, taken_back: 0 };
        let is_walking = miss.instruction.is_some_and(|instruction| self.strides.is_in_step(instruction, miss.addr));
        if circumstances.may_guess && access == Access::Write && miss.region.copies_on_write() {
            plan.demand = node.with_chunk(page.chunk(), |known| among_written(&known, demand, &miss.extent));
        } else if let Some(site) = site.filter(|_| circumstances.may_guess) {
            self.guess(&mut plan, site, miss, circumstances, node);
            self.allowance.note_plan(&plan);
        }
        plan.kind = node.with_chunk(page.chunk(), |known| classify(&plan, circumstances.has_room, known.history));
        let is_alone = plan.guesses.is_empty() && plan.demand.along == page.mask() && !is_walking;
        // Threads that spin meet on such pages.
        if is_contested && is_alone {
            self.note_pause();
        }
        plan
    }

    /// The [`Plan::block`] has been filled, so the thread's next fault comes after it.
    pub fn note_filled(&mut self, block: &PageRange) {
        self.streams.extend_over(block);
    }

    /// The thread has stopped computing, perhaps to wait for another.
    pub fn note_pause(&mut self) {
        self.epoch = self.epoch.wrapping_add(1);
        self.allowance.note_pause();
    }

    fn foresee(&mut self, miss: &Miss, known: &Knowledge<'_>) -> Foresight {
        let (Miss { addr, touch, region, .. }, page) = (miss, miss.addr.page());
        let access = if *touch == Touch::Write { Access::Write } else { Access::Read };
        let may_upgrade = region.real_protection().permits(Touch::Write) && !region.copies_on_write();
        let Some(instruction) = miss.instruction.filter(|_| may_upgrade && *touch != Touch::Execute) else {
            return Foresight::As(access, (miss.instruction.unwrap_or_default(), *addr));
        };
        let as_write = self.step(page, Access::Write, known);
        self.intent.foresee((instruction, *addr), access, || {
            known.history.is_contested(page)
                || as_write.round.is_some()
                || self.streams.any_leads_to(as_write)
                || self.strides.is_in_step(instruction, *addr)
        })
    }

    fn step(&self, page: PageNumber, access: Access, known: &Knowledge<'_>) -> Step {
        // Of the chunk below nothing is known here.
        let above_present = PageMask(known.copies.allowing(access).0 << 1 | 1);
        // It may even have come since the fault.
        let is_on_its_way = (known.copies.requested | known.copies.allowing(access)).meets(page.mask());
        let was_taken = !is_on_its_way && known.history.taken_since_guess(page.chunk()).meets(page.mask());
        Step {
            page,
            access,
            epoch: self.epoch,
            follows_present: above_present.meets(page.mask()),
            was_taken,
            was_taken_back: was_taken && self.allowance.asked_of(page.chunk(), access).meets(page.mask()),
            round: known.history.round_from(page, access),
        }
    }

    fn guess(
        &mut self,
        plan: &mut Plan,
        (instruction, addr): Site,
        miss: &Miss,
        circumstances: Circumstances,
        node: &mut impl Surroundings,
    ) {
        let (Want { need: page, access, .. }, extent) = (plan.demand, &miss.extent);
        let Circumstances { has_room, has_peers, may_go_far, .. } = circumstances;
        let step = node.with_chunk(page.chunk(), |known| {
            let step = self.step(page, access, &known);
            // It is remembered anew if the thread does go on from here.
            known.history.forget_round(page, access);
            Step { round: step.round.filter(|_| may_go_far), ..step }
        });
        let most_pages = self.allowance.at(step).min(if may_go_far { FAR_PAGES } else { NEAR_PAGES });
        let forecast = self.streams.predict(step, most_pages);
        if let Some((start, round)) = forecast.round.filter(|_| may_go_far) {
            node.with_chunk(start.chunk(), |known| known.history.note_round(start, access, round));
        }
        let is_streaming = forecast.window != (page..page + 1);
        let may_step = has_room && has_peers && !is_streaming && !instruction.is_null();
        let columns = may_step.then(|| self.strides.predict((instruction, addr), step)).flatten();
        if let Some(columns) = columns {
            // A thread that needs one such page probably needs the others, and its grid has just been narrowed to them.
            let asked =
                |chunk| if step.was_taken_back { PageMask::NONE } else { self.allowance.asked_of(chunk, access) };
            add_columns(plan, columns, extent, most_pages, asked, node);
        } else {
            let window = overlap(&self.window(forecast, plan.demand, &miss.region, has_room, node), extent);
            let is_filling = access == Access::Write && window.end - window.start >= CHUNK_PAGES;
            plan.block = is_filling
                .then(|| block_of(if window.start < page { window.start } else { PageNumber(window.end.0 - 1) }));
            plan.add(window);
        }
        let is_lone = !is_streaming && (access == Access::Read || columns.is_none());
        node.with_chunk(page.chunk(), |known| {
            if has_room && known.left_behind.meets(page.mask()) {
                // Nothing is lost by taking too much.
                plan.demand.along = page.chunk().mask_of(extent);
            } else if has_room && is_lone && (plan.demand.along == page.mask() || columns.is_some()) {
                plan.demand = with_neighbours(&known, plan.demand, extent);
            }
        });
        if may_go_far && is_lone && access == Access::Read {
            add_table(plan, extent, node);
        }
        if step.was_taken_back {
            plan.taken_back = self.allowance.count_taken_back(plan, node);
        }
        settle(plan, !is_lone, node);
    }

    fn window(
        &mut self,
        Forecast { window, is_established, .. }: Forecast,
        Want { need: page, access, .. }: Want,
        region: &Region,
        has_room: bool,
        node: &mut impl Surroundings,
    ) -> PageRange {
        let window = match node.with_chunk(page.chunk(), |known| known.history.take_run(page)) {
            Some(run) if has_room && !is_established => run,
            _ if region.backing.is_some() && !region.protection.permits(Touch::Write) => {
                let cluster = PageNumber(page.0 - page.0 % FILE_CLUSTER_PAGES);
                window.start.min(cluster)..window.end.max(cluster + FILE_CLUSTER_PAGES)
            }
            _ => window,
        };
        // Another round has its own time, which may not have come. One that is much shorter is probably out of date.
        let shortest = (window.end - window.start) / 8;
        let next_round = Pages::split(page + 1..window.end).find_map(|pages| {
            node.with_chunk(pages.chunk, |known| known.history.first_round_in(pages, access, shortest))
        });
        self.streams.correct(window.start..next_round.unwrap_or(window.end))
    }
}
