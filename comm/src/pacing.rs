//! Sharing cores with threads that compute.
//!
//! Polling is free on a core that nothing else wants, and wasteful on any other. The user's [`Cores`] say whether its
//! own threads leave one; a thread that has been woken and has not run yet wants one too.

#![forbid(unsafe_code)]

use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::Options;

/// Sleepers of any [`Event`](crate::Event) that have been woken and have not run yet.
pub(crate) static WAKING: AtomicIsize = AtomicIsize::new(0);

/// For a node whose cores also compute. Both functions are called while polling, so they must be quick.
#[derive(Clone, Copy, Debug)]
pub struct Cores {
    /// Whether the user's threads that are not waiting leave a core free just now.
    pub is_one_spare: fn() -> bool,
    /// Called by a thread when it starts (true) and stops (false) waiting for an event or a reply.
    pub note_waiting: fn(bool),
    /// How long any thread polls while a core is spare.
    pub idle_spin: Duration,
}

impl Cores {
    fn is_crowded(&self) -> bool {
        WAKING.load(Relaxed) > 0 || !(self.is_one_spare)()
    }
}

impl Options {
    /// Whether to go on polling, having found nothing for `idle`, when `at_least` is worth it in any case.
    pub(crate) fn keeps_polling(&self, idle: Duration, at_least: Duration) -> bool {
        idle < at_least || self.cores.is_some_and(|cores| idle < cores.idle_spin && !cores.is_crowded())
    }

    pub(crate) fn while_waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.cores.inspect(|cores| (cores.note_waiting)(true));
        let result = wait();
        self.cores.inspect(|cores| (cores.note_waiting)(false));
        result
    }
}
