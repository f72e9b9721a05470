//! How long to poll on a node whose cores also compute.
//!
//! A message that is found by polling saves waking a core, which costs more than most messages do. But polling is free
//! only on a core that nothing else wants. So beyond its fixed spin a thread polls only while the user's [`Cores`] leave
//! one spare, and only from an **allowance**: each arrival adds to it, and looking in vain spends it. A node with little
//! traffic therefore sleeps.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicIsize};
use std::time::{Duration, Instant};

use crate::Options;
use crate::tuning::{
    ALLOWANCE_PER_ARRIVAL, LARGEST_ALLOWANCE, LONG_ABSENCE, LONG_ABSENCE_PENALTY, LONGEST_SILENCE, RESTS_OF_A_BURST,
    WAKE_TIME,
};

/// Sleepers of any [`Event`](crate::Event) that have been woken and have not run yet. Each wants a core.
pub(crate) static WAKING: AtomicIsize = AtomicIsize::new(0);

/// For a node whose cores also compute. Both functions are called while polling, so they must be quick.
#[derive(Clone, Copy, Debug)]
pub struct Cores {
    /// How many of the node's cores the user's threads leave free just now.
    pub spare: fn() -> usize,
    /// Called by a thread when it starts (true) and stops (false) waiting for an event or a reply.
    pub note_waiting: fn(bool),
    /// After this long without a message, a poller yields between looks. It may be waiting for a thread that `spare`
    /// does not count, such as a service thread that it has preempted, or another node's on the same core.
    pub yield_after: Duration,
}

impl Cores {
    fn unwanted(self) -> usize {
        (self.spare)().saturating_sub(WAKING.load(Relaxed).max(0) as usize)
    }

    pub(crate) fn are_crowded(self) -> bool {
        self.unwanted() == 0
    }
}

/// In nanoseconds of polling; negative while in debt.
#[derive(Default)]
pub(crate) struct Allowance(AtomicI64);

fn nanos(time: Duration) -> i64 {
    time.as_nanos() as i64
}

impl Allowance {
    pub fn note_arrival(&self) {
        self.change(|left| left + nanos(ALLOWANCE_PER_ARRIVAL));
    }

    /// It is only an estimate, so an update that another thread overwrites does no harm.
    fn change(&self, change: impl FnOnce(i64) -> i64) {
        let most = nanos(LARGEST_ALLOWANCE);
        self.0.store(change(self.0.load(Relaxed)).clamp(-most, most), Relaxed);
    }
}

/// Whether messages come so close together that the service thread should spin for the next. On a core that also
/// computes, a spin that finds nothing costs more than the message did.
#[derive(Default)]
pub(crate) struct Burst {
    rests_since: Option<Instant>,
    /// Rests in a row that a spin would have saved.
    short_rests: u32,
}

impl Burst {
    /// Gives the spin for the period of service that begins.
    pub fn begin_service(&mut self, now: Instant, options: &Options) -> Duration {
        let was_short = self.rests_since.is_some_and(|since| now - since < options.service_spin + WAKE_TIME);
        self.short_rests = if was_short { self.short_rests.saturating_add(1) } else { 0 };
        if options.cores.is_none() || self.short_rests >= RESTS_OF_A_BURST {
            options.service_spin
        } else {
            Duration::ZERO
        }
    }

    pub fn end_service(&mut self, now: Instant) {
        self.rests_since = Some(now);
    }
}

/// One thread's period of polling.
pub(crate) struct Pace<'a> {
    options: &'a Options,
    allowance: &'a Allowance,
    last_look: Instant,
    pub last_work: Instant,
    is_extended: bool,
}

impl<'a> Pace<'a> {
    /// `other_pollers` are waiting threads that poll already.
    pub fn new(options: &'a Options, allowance: &'a Allowance, other_pollers: usize) -> Self {
        let now = Instant::now();
        let mut pace = Self { options, allowance, last_look: now, last_work: now, is_extended: false };
        pace.is_extended = pace.may_extend(other_pollers);
        pace
    }

    /// Whether to go on polling once the fixed spin is over.
    pub fn is_extended(&self) -> bool {
        self.is_extended
    }

    pub fn yields(&self) -> bool {
        self.options.yield_while_spinning
            || self.is_extended
                && self.options.cores.is_some_and(|cores| self.last_look - self.last_work >= cores.yield_after)
    }

    /// Accounts for the looks since the last call, and gives the time.
    pub fn note_looks(&mut self, worked: bool, other_pollers: usize) -> Instant {
        let now = Instant::now();
        let spent = now - std::mem::replace(&mut self.last_look, now);
        if worked {
            self.last_work = now;
        } else if self.is_extended {
            // A thread that computes has taken the core at a yield, and the node was deaf meanwhile.
            let penalty = if self.yields() && spent > LONG_ABSENCE { LONG_ABSENCE_PENALTY } else { 1 };
            self.allowance.change(|left| left - nanos(spent * penalty));
        }
        let has_fallen_silent = now - self.last_work > LONGEST_SILENCE;
        if self.is_extended && has_fallen_silent {
            self.allowance.change(|left| left.min(left / 4));
        }
        self.is_extended = !has_fallen_silent && self.may_extend(other_pollers);
        now
    }

    fn may_extend(&self, other_pollers: usize) -> bool {
        self.options.cores.is_some_and(|cores| self.allowance.0.load(Relaxed) > 0 && cores.unwanted() > other_pollers)
    }
}

impl Options {
    pub(crate) fn while_waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.cores.inspect(|cores| (cores.note_waiting)(true));
        let result = wait();
        self.cores.inspect(|cores| (cores.note_waiting)(false));
        result
    }
}
