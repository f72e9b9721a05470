//! What happens on a page fault: the thread that faulted runs the protocol itself, and polls for its answer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use dex_comm::Event;
use parking_lot::Mutex;

use crate::address::{GuestAddr, PageMask, PageNumber, PageRange, Pages, overlap};
use crate::coherence::{Access, Fill, Lease, ORIGIN, Outcome, Progress, Time, Want};
use crate::huge_pages::block_of;
use crate::memory::{Map, Memory};
use crate::prefetch;
use crate::prefetch::intent::Intent;
use crate::prefetch::stream::Streams;
use crate::prefetch::stride::Strides;
use crate::space::{Sharing, Touch};
use crate::tuning::READ_AHEAD_CHUNKS;

/// An access that has faulted.
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub addr: GuestAddr,
    pub touch: Touch,
    /// `None` for the runtime's own accesses.
    pub instruction: Option<GuestAddr>,
    /// The same for two faults only if the thread has probably made no progress in between.
    pub fingerprint: u64,
}

/// Why an access cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unmapped,
    Forbidden,
    /// Past the end of the mapped file.
    Unbacked,
    /// The memory is shared with the origin's kernel or processes, and only a thread there can reach it.
    Anchored,
}

/// The access can be made now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Resolved {
    /// Run one instruction only, then call [`Memory::retire`].
    pub single_step: bool,
    pub kind: FaultKind,
}

/// What a fault says about whether the thread is in the right place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FaultKind {
    /// Nothing: one node would have had it too, or it is the price of memory that does not fit on one.
    #[default]
    Local,
    /// It brought a run of pages that this node has not lost since [`Memory::forget_losses`].
    Load,
    /// The same for a single page.
    FirstNeed,
    /// The page has been here, and another node took it.
    Return,
}

#[derive(Debug, Default)]
struct Mailbox {
    event: Event,
    outcome: Mutex<Option<Outcome>>,
}

/// How the protocol names and wakes a thread.
#[derive(Clone, Debug, Default)]
pub(crate) struct Waiter(Arc<Mailbox>);

impl PartialEq for Waiter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Waiter {
    pub(crate) fn event(&self) -> &Event {
        &self.0.event
    }

    pub(crate) fn wake(&self, outcome: Outcome) {
        *self.0.outcome.lock() = Some(outcome);
        self.0.event.notify_soon();
    }
}

/// What a thread keeps from one fault to the next.
#[derive(Debug, Default)]
pub struct Faulter {
    pub(crate) waiter: Waiter,
    progress: Progress,
    streams: Streams,
    strides: Strides,
    intent: Intent,
    /// When the last access that it delegated was answered.
    pub(crate) last_delegation: Time,
    /// The fingerprint of the last access that it might have delegated.
    last_candidate: Option<u64>,
}

impl Faulter {
    pub(crate) fn is_repeat(&mut self, fingerprint: u64) -> bool {
        self.last_candidate.replace(fingerprint) == Some(fingerprint)
    }
}

impl Memory {
    /// Makes an access possible, or says why it is not.
    pub fn fault(&self, faulter: &mut Faulter, attempt: Attempt) -> Result<Resolved, Fault> {
        let Attempt { addr, touch, instruction, fingerprint } = attempt;
        let (page, faulted) = (addr.page(), self.now());
        let mut access = if touch == Touch::Write { Access::Write } else { Access::Read };
        for higher in faulter.progress.begin(fingerprint, page) {
            self.end_hold(&faulter.waiter, higher, Lease::OVER);
        }
        let pages_in = self.counters.pages_in.load(Relaxed);
        let kind = loop {
            self.await_room();
            let map = self.map.read();
            let (extent, region) = map.space.find(page).ok_or(Fault::Unmapped)?;
            if !region.protection.permits(touch) {
                return Err(Fault::Forbidden);
            }
            if region.sharing() == Sharing::Anchored {
                return self.anchored_fault(&map, page);
            }
            self.counters.faults.fetch_add(1, Relaxed);
            if touch == Touch::Write {
                self.unsave_around(page);
            }
            let mut shard = self.shard(page.chunk()).lock();
            if touch != Touch::Execute {
                self.restore_code(&mut shard, |patched| patched == page);
            }
            // Only where pages are fought over: a routine that copies both locks and buffers must not take the buffers.
            let may_upgrade = region.protection.permits(Touch::Write)
                && shard.history.is_contested(page)
                && !region.copies_on_write();
            if let Some(instruction) = instruction.filter(|_| may_upgrade && touch != Touch::Execute) {
                access = faulter.intent.foresee(instruction, page, access);
            }
            let is_copy_on_write = access == Access::Write && region.copies_on_write();
            let circumstances =
                prefetch::Circumstances { has_room: self.has_room(), is_centralized: self.is_centralized() };
            let (want, window) = match faulter.progress.is_stuck() {
                true => (Want { need: page, along: page.mask(), access, fill: region.fill() }, page..page + 1),
                false if is_copy_on_write => (prefetch::among_written(&shard, page, &extent), page..page + 1),
                false => {
                    prefetch::choose(&mut faulter.streams, &mut shard, page, access, &extent, &region, circumstances)
                }
            };
            let kind = match shard.history.was_lost(page) {
                _ if !self.has_room() && !shard.history.is_contested(page) => FaultKind::Local,
                false if want.along != page.mask() => FaultKind::Load,
                false => FaultKind::FirstNeed,
                true => FaultKind::Return,
            };
            drop(shard);
            if access == Access::Write && window.end - window.start >= crate::CHUNK_PAGES {
                let block = block_of(if window.start < page { window.start } else { PageNumber(window.end.0 - 1) });
                if self.fill_block(&map, &block) {
                    faulter.streams.correct(window.start.min(block.start)..window.end.max(block.end));
                }
            }
            let may_foresee = circumstances.has_room && !faulter.progress.is_stuck() && self.endpoint().nodes() > 1;
            let steps = instruction
                .filter(|_| may_foresee && !is_copy_on_write)
                .map(|instruction| faulter.strides.predict(instruction, addr));
            self.request(&map, faulter, want, window);
            for step in steps.into_iter().flatten().filter(|step| extent.contains(step)) {
                self.request_step(&map, Want { need: step, along: step.mask(), access, fill: region.fill() }, &extent);
            }
            drop(map);
            match self.await_outcome(faulter) {
                Outcome::Ready if kind == FaultKind::Return => break kind,
                Outcome::Ready if self.counters.pages_in.load(Relaxed) == pages_in => break FaultKind::Local,
                Outcome::Ready => break kind,
                Outcome::Remapped => {}
                Outcome::Unbacked => return Err(Fault::Unbacked),
            }
        };
        let lease = faulter.progress.obtain(faulted, self.now(), page, access);
        self.end_hold(&faulter.waiter, page, lease);
        Ok(Resolved { single_step: faulter.progress.is_stuck(), kind })
    }

    /// The step that [`Resolved::single_step`] asked for is done.
    pub fn retire(&self, faulter: &mut Faulter) {
        for (page, lease) in faulter.progress.retire() {
            self.end_hold(&faulter.waiter, page, lease);
        }
    }

    /// The thread has stopped computing, so others need not wait for its pages.
    pub fn pause(&self, faulter: &mut Faulter) {
        for page in faulter.progress.pause() {
            self.end_hold(&faulter.waiter, page, Lease::OVER);
        }
    }

    /// What this node has lost so far says nothing about what is to come, because its threads have changed.
    pub fn forget_losses(&self) {
        self.shards.iter().for_each(|shard| shard.lock().history = crate::prefetch::history::History::default());
    }

    /// Asks for the mapped pages of `range` without waiting. Keep it to a few chunks.
    pub fn prefetch(&self, range: &PageRange, access: Access) {
        let map = self.map.read();
        let touch = if access == Access::Write { Touch::Write } else { Touch::Read };
        for (part, region) in map.space.regions(range) {
            if region.protection.permits(touch) && region.sharing() != Sharing::Anchored {
                Pages::split(part).for_each(|pages| self.request_ahead(&map, pages, access, region.fill()));
            }
        }
    }

    /// Brings each mapped page of `range` here, whatever its protection. Others may take it away again at once.
    pub fn fetch(&self, faulter: &mut Faulter, range: &PageRange, access: Access) {
        for pages in Pages::split(range.clone()) {
            self.await_room();
            self.fetch_pages(faulter, pages, range.end, access);
        }
    }

    /// [`Self::fetch`] for one chunk, reading ahead no further than `limit`.
    pub(crate) fn fetch_pages(&self, faulter: &mut Faulter, mut pages: Pages, limit: PageNumber, access: Access) {
        loop {
            let map = self.map.read();
            pages.mask = self.shard(pages.chunk).lock().machine.lacking(pages, access);
            let Some(run) = pages.runs().next() else { return };
            let movable = map.space.find(run.start).filter(|(_, region)| region.sharing() != Sharing::Anchored);
            if let Some((extent, region)) = movable {
                let ahead = pages.chunk.first_page() + (READ_AHEAD_CHUNKS + 1) * crate::CHUNK_PAGES;
                let window = overlap(&(run.start..limit.clamp(run.end, ahead)), &extent);
                let want = Want {
                    need: run.start,
                    along: pages.mask & pages.chunk.mask_of(&extent),
                    access,
                    fill: region.fill(),
                };
                self.request(&map, faulter, want, window);
                drop(map);
                if self.await_outcome(faulter) == Outcome::Remapped {
                    continue;
                }
                self.end_hold(&faulter.waiter, run.start, Lease::OVER);
            }
            pages.mask = pages.mask - run.start.mask();
        }
    }

    /// Asks for `want` and the other chunks of `window`. The map must have been locked since they were chosen.
    fn request(&self, map: &Map, faulter: &Faulter, want: Want, window: PageRange) {
        let wake_timeout = if self.is_slow_to_wake.load(Relaxed) { Time::MAX } else { faulter.progress.wake_timeout() };
        let (Want { need, access, fill, .. }, waiter) = (want, &faulter.waiter);
        self.drive(map, &mut self.shard(need.chunk()).lock(), |machine, now| {
            machine.handle_fault(now, waiter.clone(), want, wake_timeout);
        });
        for pages in Pages::split(window).filter(|pages| pages.chunk != need.chunk()) {
            self.request_ahead(map, pages, access, fill);
        }
    }

    /// Asks now for what a fault on that page would ask for later.
    fn request_step(&self, map: &Map, want: Want, extent: &PageRange) {
        let mut shard = self.shard(want.need.chunk()).lock();
        if !shard.machine.requestable(Pages::one(want.need), want.access).is_empty() {
            let want = prefetch::with_neighbours(&mut shard, want, extent);
            self.drive(map, &mut shard, |machine, now| machine.handle_forecast(now, want));
        }
    }

    fn await_outcome(&self, Faulter { waiter, .. }: &Faulter) -> Outcome {
        loop {
            self.endpoint().wait(&waiter.0.event, None);
            if let Some(outcome) = waiter.0.outcome.lock().take() {
                return outcome;
            }
        }
    }

    fn request_ahead(&self, map: &Map, pages: Pages, access: Access, fill: Fill) {
        if pages.mask != PageMask::NONE {
            let mut shard = self.shard(pages.chunk).lock();
            self.drive(map, &mut shard, |machine, now| machine.handle_prefetch(now, pages, access, fill));
        }
    }

    fn end_hold(&self, waiter: &Waiter, page: PageNumber, lease: Lease) {
        let map = self.map.read();
        self.drive(&map, &mut self.shard(page.chunk()).lock(), |machine, now| machine.lease(now, waiter, page, lease));
    }

    /// On the origin the mapping is real, so the fault either raced with its making or is past the file's end.
    fn anchored_fault(&self, map: &Map, page: PageNumber) -> Result<Resolved, Fault> {
        if self.node != ORIGIN {
            return Err(Fault::Anchored);
        }
        let (view, backing) = map.file_at(&(page..page + 1));
        if view.readable_pages(backing.file_page(page), 1) == 1 {
            Ok(Resolved::default())
        } else {
            Err(Fault::Unbacked)
        }
    }
}
