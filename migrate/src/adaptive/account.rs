//! What threads gain by being apart, against the same threads on one node, where nothing would stall them.

use super::Activity;
use super::tuning::{BREAK_EVEN, MOST_CREDIT, REQUIRED_GAIN, TOLERATED_LOSS};

/// What one node could have done in a sampling window.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub cores: f64,
    /// Core-seconds of useful work.
    pub work: f64,
}

/// Gains in seconds of one node's time; losses are negative. The first two forget all but [`MOST_CREDIT`] of old gains.
#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    /// As if every page had been where it was first needed. A loss here will not pass.
    warm: f64,
    /// With the wait for those pages, too.
    cold: f64,
    /// Everything since the threads parted.
    net: f64,
    /// What was lost in windows that would have gained if the pages had been there.
    invested: f64,
}

impl Account {
    /// The gain of one window. `tolerance` is the share of its time that may be lost without counting.
    pub fn of_window(activity: Activity, tolerance: f64, capacity: Capacity) -> Self {
        let computing = activity.computing.as_secs_f64();
        let wanted = computing + activity.overhead().as_secs_f64();
        // No more can be won back than was lost: a shortfall beyond that is other programs' doing.
        let gain =
            |work: f64, margin: f64| (work - (wanted * (1.0 - tolerance)).min(capacity.work * margin)) / capacity.cores;
        // Time that is saved on first fetches would be divided between work and stalls as the rest is.
        let stalled = activity.stalled.as_secs_f64();
        let efficiency = if stalled > 0.0 { computing / (computing + stalled) } else { 1.0 };
        let warm = gain(computing + efficiency * (activity.loading + activity.warming).as_secs_f64(), REQUIRED_GAIN);
        let net = gain(computing, BREAK_EVEN);
        Self { warm, cold: net, net, invested: if warm >= 0.0 { (-net).max(0.0) } else { 0.0 } }
    }

    /// Adds one of `shares` equal parts of `gain`.
    pub fn post(&mut self, gain: Self, shares: usize) {
        let (shares, most) = (shares as f64, MOST_CREDIT / shares as f64);
        self.warm = (self.warm + gain.warm / shares).min(most);
        self.cold = (self.cold + gain.cold / shares).min(most);
        self.net += gain.net / shares;
        self.invested += gain.invested / shares;
    }

    /// Whether the threads should come together, if they may lose `warming_limit` while they fetch their pages.
    pub fn is_overdrawn(&self, warming_limit: f64) -> bool {
        self.warm < -TOLERATED_LOSS || self.cold < -warming_limit
    }

    pub fn has_ample_credit(&self) -> bool {
        self.warm.min(self.cold) > MOST_CREDIT / 2.0
    }

    /// What being apart has cost in all; zero if it paid.
    pub fn cost(&self) -> f64 {
        (-self.net).max(0.0)
    }

    /// The part of the cost that went into fetching pages, for threads that would have gained with them.
    pub fn invested(&self) -> f64 {
        self.invested.min(self.cost())
    }

    pub fn profit(&self) -> f64 {
        self.net.max(0.0)
    }

    /// Whether being apart paid for some time, so that its end is a change of phase and no failed trial.
    pub fn has_paid(&self) -> bool {
        self.net > TOLERATED_LOSS
    }
}

impl std::iter::Sum for Account {
    fn sum<I: Iterator<Item = Self>>(accounts: I) -> Self {
        accounts.fold(Self::default(), |sum, account| Self {
            warm: sum.warm + account.warm,
            cold: sum.cold + account.cold,
            net: sum.net + account.net,
            invested: sum.invested + account.invested,
        })
    }
}
