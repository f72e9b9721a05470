//! What happens on a page fault: the thread that faulted runs the protocol itself, and polls for its answer.

mod huge_pages;
mod pins;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use huge_pages::HugePagePause;
use parking_lot::{Mutex, RwLock};

use crate::address::{GuestAddr, PAGE_BYTES, PageMask, PageNumber, PageRange, Pages};
use crate::coherence::{Access, Fill, Lease, ORIGIN, Outcome, Progress, Time, Want};
use crate::link::Link;
use crate::map::Map;
use crate::pager::{Asking, Pager, Waiter};
use crate::planner::{Circumstances, FaultKind, Guess, Miss, Plan, Planner};
use crate::pool::Pool;
use crate::space::{Sharing, Touch};
use crate::tuning::{CATCH_UP_SLICE, FAR_PAGES, LONGEST_CATCH_UP, NEAR_PAGES};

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
    /// Run one instruction only, then call [`Faults::retire`].
    pub single_step: bool,
    pub kind: FaultKind,
}

/// What a thread keeps from one fault to the next.
#[derive(Debug, Default)]
pub struct Faulter {
    pub(crate) waiter: Waiter,
    progress: Progress,
    planner: Planner,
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

/// Brings pages to the node's threads.
pub struct Faults {
    link: &'static Link,
    pool: &'static Pool,
    pager: &'static Pager,
    huge_page_pause: Mutex<HugePagePause>,
    is_slow_to_wake: AtomicBool,
    may_guess: AtomicBool,
    /// Read-locked while the kernel uses unpaged memory for a call.
    pub(crate) unpaged_transfers: RwLock<()>,
}

impl Faults {
    pub(crate) fn new(pager: &'static Pager) -> Self {
        let (huge_page_pause, is_slow_to_wake) = Default::default();
        Self {
            link: pager.link,
            pool: pager.pool,
            pager,
            huge_page_pause,
            is_slow_to_wake,
            may_guess: AtomicBool::new(true),
            unpaged_transfers: RwLock::default(),
        }
    }

    /// For a node that shares its cores with others. Its threads give way during every fault, so pages must wait for
    /// them.
    pub fn expect_slow_wakes(&self) {
        self.is_slow_to_wake.store(true, Relaxed);
    }

    /// Makes an access possible, or says why it is not.
    pub fn resolve(&self, faulter: &mut Faulter, attempt: Attempt) -> Result<Resolved, Fault> {
        let Attempt { addr, touch, instruction, fingerprint } = attempt;
        let (page, faulted) = (addr.page(), self.pager.now());
        for higher in faulter.progress.begin(fingerprint, page) {
            self.end_hold(&faulter.waiter, higher, Lease::OVER);
        }
        let pages_in = self.pager.counters.pages_in.load(Relaxed);
        let plan = loop {
            self.pool.await_room();
            self.pager.await_relative(page);
            let map = self.pager.map.read();
            let (extent, region) = map.space.find(page).ok_or(Fault::Unmapped)?;
            if !region.protection.permits(touch) {
                return Err(Fault::Forbidden);
            } else if region.sharing() == Sharing::Anchored || !self.pager.frames.is_paged() {
                return region.backing.map_or(Ok(Resolved::default()), |_| self.real_fault(&map, page));
            } else if !region.real_protection().permits(touch) {
                return Err(Fault::Anchored);
            }
            self.pager.counters.faults.fetch_add(1, Relaxed);
            self.lift_own_protection(page, touch);
            let plan = self.plan(faulter, &Miss { addr, touch, instruction, region, extent });
            self.carry_out_plan(&map, faulter, &plan);
            drop(map);
            match self.await_outcome(faulter) {
                Outcome::Ready => break plan,
                Outcome::Remapped => {}
                Outcome::Unbacked => return Err(Fault::Unbacked),
            }
        };
        let Plan { kind, demand: Want { access, .. }, .. } = plan;
        let has_waited_for_others = kind == FaultKind::Return || self.pager.counters.pages_in.load(Relaxed) != pages_in;
        let lease = faulter.progress.obtain(faulted, self.pager.now(), page, access);
        self.end_hold(&faulter.waiter, page, lease);
        if plan.is_behind {
            self.catch_up(&faulter.waiter, &plan.guesses);
        }
        Ok(Resolved {
            single_step: faulter.progress.is_stuck(),
            kind: if has_waited_for_others { kind } else { FaultKind::Local },
        })
    }

    /// The fault may be of a checkpoint's mark or a breakpoint, of which the protocol knows nothing.
    fn lift_own_protection(&self, page: PageNumber, touch: Touch) {
        if touch == Touch::Write {
            self.pager.unsave_around(page);
        }
        if touch != Touch::Execute {
            self.pager.restore_code(&mut self.pager.shard(page.chunk()).lock(), |patched| patched == page);
        }
    }

    fn plan(&self, faulter: &mut Faulter, miss: &Miss) -> Plan {
        let may_guess = self.may_guess.load(Relaxed) && !faulter.progress.is_stuck();
        let may_go_far = !self.pager.is_sole_home() && self.pool.has_room_for(FAR_PAGES * PAGE_BYTES as u64);
        let circumstances =
            Circumstances { may_guess, has_room: self.pool.has_room(), has_peers: self.link.nodes() > 1, may_go_far };
        faulter.planner.plan(miss, circumstances, &mut &*self.pager)
    }

    /// The map must have been locked since the plan was made.
    fn carry_out_plan(&self, map: &Map, faulter: &mut Faulter, plan: &Plan) {
        if let Some(block) = plan.block.as_ref().filter(|block| self.fill_block(map, block)) {
            faulter.planner.note_filled(block);
        }
        self.request(map, faulter, plan.demand);
        self.pager.count_guesses(0, plan.taken_back);
        plan.guesses.iter().for_each(|guess| self.request_ahead(map, *guess));
    }

    /// Takes in what is on its way, which is cheaper here than in a service thread and a fault for each message.
    fn catch_up(&self, waiter: &Waiter, guesses: &[Guess]) {
        let deadline = Instant::now() + LONGEST_CATCH_UP;
        for Guess { pages, .. } in guesses {
            while self.pager.shard(pages.chunk).lock().machine.copies_of(pages.chunk).requested.meets(pages.mask) {
                let now = Instant::now();
                if now >= deadline {
                    return;
                }
                self.link.wait(waiter.event(), Some(now + CATCH_UP_SLICE));
            }
        }
    }

    /// From now on a fault fetches its own page and no other.
    pub fn stop_guessing(&self) {
        self.may_guess.store(false, Relaxed);
    }

    /// The step that [`Resolved::single_step`] asked for is done.
    pub fn retire(&self, faulter: &mut Faulter) {
        for (page, lease) in faulter.progress.retire() {
            self.end_hold(&faulter.waiter, page, lease);
        }
    }

    /// The thread has stopped computing, so others need not wait for its pages.
    pub fn pause(&self, faulter: &mut Faulter) {
        faulter.planner.note_pause();
        for page in faulter.progress.pause() {
            self.end_hold(&faulter.waiter, page, Lease::OVER);
        }
    }

    /// For a thread that spins: handles messages until another node changes a single page that was here, or `longest` has passed.
    pub fn listen(&self, faulter: &mut Faulter, longest: Duration) {
        self.pause(faulter);
        self.pager.listen(&faulter.waiter, longest);
    }

    /// Asks for the mapped pages of `range` without waiting. Keep it to a few chunks.
    pub fn prefetch(&self, range: &PageRange, access: Access) {
        let map = self.pager.map.read();
        let touch = if access == Access::Write { Touch::Write } else { Touch::Read };
        for (part, region) in map.space.regions(range) {
            if !self.pager.frames.is_paged() {
                populate(&part, access);
            } else if region.protection.permits(touch) && region.sharing() != Sharing::Anchored {
                self.read_ahead(&map, part, access, region.fill());
            }
        }
    }

    /// Brings each mapped page of `range` here, whatever its protection. Others may take it away again at once.
    pub fn fetch(&self, faulter: &mut Faulter, range: &PageRange, access: Access) {
        for pages in Pages::split(range.clone()) {
            self.pool.await_room();
            self.fetch_pages(faulter, pages, range.end, access);
        }
    }

    /// [`Self::fetch`] for one chunk, reading ahead no further than `limit`.
    pub(crate) fn fetch_pages(&self, faulter: &mut Faulter, mut pages: Pages, limit: PageNumber, access: Access) {
        loop {
            let map = self.pager.map.read();
            if !self.pager.frames.is_paged() {
                return pages.runs().for_each(|run| populate(&run, access));
            }
            pages.mask = self.pager.shard(pages.chunk).lock().machine.lacking(pages, access);
            let Some(run) = pages.runs().next() else { return };
            let movable = map.space.find(run.start).filter(|(_, region)| region.sharing() != Sharing::Anchored);
            if let Some((extent, region)) = movable {
                let ahead = pages.chunk.first_page() + NEAR_PAGES;
                let (next, end) = (pages.chunk.pages().end, limit.clamp(run.end, ahead).min(extent.end));
                let want = Want {
                    need: run.start,
                    along: pages.mask & pages.chunk.mask_of(&extent),
                    access,
                    fill: region.fill(),
                };
                self.request(&map, faulter, want);
                self.read_ahead(&map, next.min(end)..end, access, want.fill);
                drop(map);
                if self.await_outcome(faulter) == Outcome::Remapped {
                    continue;
                }
                self.end_hold(&faulter.waiter, run.start, Lease::OVER);
            }
            pages.mask = pages.mask - run.start.mask();
        }
    }

    fn request(&self, map: &Map, Faulter { waiter, progress, .. }: &Faulter, want: Want) {
        let wake_timeout = if self.is_slow_to_wake.load(Relaxed) { Time::MAX } else { progress.wake_timeout() };
        let (chunk, mut shard) = (want.need.chunk(), self.pager.shard(want.need.chunk()).lock());
        let want = match self.pager.prepare_request(map, &mut shard, chunk, want.access) {
            Asking::AsPlanned => want,
            Asking::ForWholeChunk | Asking::NotYet => Want { along: PageMask::ALL, ..want },
        };
        self.pager.drive(map, &mut shard, |machine, now| {
            machine.handle_fault(now, waiter.clone(), want, wake_timeout);
        });
    }

    fn await_outcome(&self, Faulter { waiter, .. }: &Faulter) -> Outcome {
        loop {
            self.link.wait(waiter.event(), None);
            if let Some(outcome) = waiter.take_outcome() {
                return outcome;
            }
        }
    }

    fn read_ahead(&self, map: &Map, range: PageRange, access: Access, fill: Fill) {
        Pages::split(range).for_each(|pages| self.request_ahead(map, Guess { pages, access, fill }));
    }

    fn request_ahead(&self, map: &Map, Guess { pages, access, fill }: Guess) {
        let mut shard = self.pager.shard(pages.chunk).lock();
        let pages = match self.pager.prepare_request(map, &mut shard, pages.chunk, access) {
            Asking::AsPlanned => pages,
            Asking::ForWholeChunk => Pages { mask: PageMask::ALL, ..pages },
            Asking::NotYet => return,
        };
        self.pager.drive(map, &mut shard, |machine, now| {
            machine.handle_prefetch(now, pages, access, fill);
        });
    }

    fn end_hold(&self, waiter: &Waiter, page: PageNumber, lease: Lease) {
        let map = self.pager.map.read();
        self.pager.drive(&map, &mut self.pager.shard(page.chunk()).lock(), |machine, now| {
            machine.lease(now, waiter, page, lease)
        });
    }

    /// On the origin the mapping is real, so the fault either raced with its making or is past the file's end.
    fn real_fault(&self, map: &Map, page: PageNumber) -> Result<Resolved, Fault> {
        if self.pager.node != ORIGIN {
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

/// For unpaged memory. The kernel leaves out what the program may not touch in this way.
fn populate(range: &PageRange, access: Access) {
    let _ = crate::frames::advise(
        range,
        if access == Access::Write { libc::MADV_POPULATE_WRITE } else { libc::MADV_POPULATE_READ },
    );
}
