//! Sharing cores with threads that compute.
//!
//! Polling is free on a core that nothing else wants, and wasteful on any other. The user says, through
//! [`Options::has_spare_core`](crate::Options::has_spare_core), whether its own threads leave one; a thread that has
//! been woken and has not run yet wants one too.

#![forbid(unsafe_code)]

use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::tuning::LONGEST_REPAYMENT;
use crate::{Options, os};

/// Sleepers of any [`Event`](crate::Event) that have been woken and have not run yet.
pub(crate) static WAKING: AtomicIsize = AtomicIsize::new(0);

impl Options {
    /// Whether to go on polling, having found nothing for `idle`, when `at_least` is worth it in any case.
    pub(crate) fn keeps_polling(&self, idle: Duration, at_least: Duration) -> bool {
        idle < at_least
            || idle < self.idle_spin && WAKING.load(Relaxed) <= 0 && self.has_spare_core.is_some_and(|spare| spare())
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.has_spare_core.is_some_and(|spare| !spare())
    }

    /// For the service thread, after it has had a core for `used`.
    ///
    /// Linux lets a thread preempt another only once it has had no more than its share. If the next message woke the
    /// service thread before the computing one had caught up, it would wait for the next tick, milliseconds away.
    /// Staying deaf for as long as it has run costs microseconds instead.
    pub(crate) fn repay(&self, used: Duration) {
        if self.is_crowded() {
            os::without_timer_slack(|| {
                std::thread::sleep((used + Duration::from_micros(knob())).min(LONGEST_REPAYMENT))
            });
        }
    }
}
fn knob() -> u64 {
    static K: std::sync::LazyLock<u64> =
        std::sync::LazyLock::new(|| std::env::var("DEX_R").ok().and_then(|t| t.parse().ok()).unwrap_or(10));
    *K
} //DBG
