//! How long a thread keeps the pages that it faulted on, so that every instruction completes.
//!
//! Normally a page stays for a moment. If the same instruction faults again with the same registers, it may be
//! stuck: it needs several pages, or lost one before it ran. The thread then keeps its pages, for a time that doubles,
//! until a single step shows that the instruction is done. While it waits for a page it keeps only lower ones, so
//! two such threads never wait for each other. Only a thread that is making progress can still take a page from it.

use super::{Access, Lease, Time};
use crate::address::PageNumber;
use crate::backoff::Backoff;
use crate::tuning::{FIRST_WAKE_TIMEOUT, LONGEST_CONTESTED_HOLD, LONGEST_STUCK_HOLD, SHORTEST_HOLD};

/// One instruction touches at most two pages each of code, source and destination; a gather restarts where it was.
const REMEMBERED_PAGES: usize = 8;

#[derive(Clone, Copy, Debug)]
struct Recent {
    page: PageNumber,
    arrived: Time,
    /// What the page is kept for once the instruction is done.
    earned: Backoff,
    held: bool,
}

/// The recent faults of one thread.
#[derive(Debug, Default)]
pub struct Progress {
    fingerprint: Option<u64>,
    repeats: u32,
    recent: Vec<Recent>,
}

impl Progress {
    /// Notes a fault on `page`, and gives the pages to let go of before waiting. `fingerprint` sums up the registers.
    pub fn begin(&mut self, fingerprint: u64, page: PageNumber) -> impl Iterator<Item = PageNumber> {
        let repeated = self.fingerprint.replace(fingerprint) == Some(fingerprint);
        self.repeats = if repeated { self.repeats + 1 } else { 0 };
        let higher = self.recent.iter_mut().filter(move |recent| repeated && recent.page >= page);
        higher.filter_map(|recent| std::mem::take(&mut recent.held).then_some(recent.page))
    }

    /// How long a page waits for the thread to be scheduled. A thread that has missed it before is waited for.
    pub fn wake_timeout(&self) -> Time {
        if self.repeats == 0 { FIRST_WAKE_TIMEOUT } else { Time::MAX }
    }

    /// The page has arrived, after a fault at `faulted`.
    pub fn obtain(&mut self, faulted: Time, now: Time, page: PageNumber, access: Access) -> Lease {
        let before = self.recent.iter().position(|recent| recent.page == page).map(|index| self.recent.remove(index));
        // A writer that keeps losing a page gets more done with each visit if visits are longer.
        let is_lost_at_once = access == Access::Write
            && before.is_some_and(|before| faulted < before.arrived + 2 * LONGEST_CONTESTED_HOLD);
        let mut hold = before.map_or_else(Backoff::default, |before| before.earned);
        let earned = hold.next(is_lost_at_once, SHORTEST_HOLD, LONGEST_CONTESTED_HOLD);
        if self.recent.len() == REMEMBERED_PAGES {
            self.recent.remove(0);
        }
        self.recent.push(Recent { page, arrived: now, earned: hold, held: true });

        let stuck = (SHORTEST_HOLD * (1 << self.repeats.min(20))).min(LONGEST_STUCK_HOLD);
        Lease { until: now + earned, until_alone: now + if self.is_stuck() { stuck.max(earned) } else { earned } }
    }

    /// If so, the thread must ask for one page at a time, and run one instruction only and then call [`Self::retire`].
    pub fn is_stuck(&self) -> bool {
        self.repeats >= 2
    }

    /// The instruction is done. Gives each held page with the lease that it has earned.
    pub fn retire(&mut self) -> impl Iterator<Item = (PageNumber, Lease)> {
        self.fingerprint = None;
        self.recent
            .iter()
            .filter(|recent| recent.held)
            .map(|recent| (recent.page, Lease::until(recent.arrived + recent.earned.length())))
    }

    /// The thread has stopped computing. Gives the pages to let go of.
    pub fn pause(&mut self) -> impl Iterator<Item = PageNumber> {
        self.fingerprint = None;
        self.recent.drain(..).filter(|recent| recent.held).map(|recent| recent.page)
    }
}
