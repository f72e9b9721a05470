//! What threads gain by being apart, against the same threads on one node, where nothing would stall them.

use super::Activity;
use super::tuning::{BREAK_EVEN, SMALLEST_CREDIT, SMALLEST_STAKE};

/// What one node could have done in a sampling window.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub cores: f64,
    /// Core-seconds of useful work.
    pub work: f64,
}

/// What threads may lose by being apart, in seconds of one node's time.
#[derive(Clone, Copy, Debug)]
pub struct Stake {
    pub loss: f64,
    /// What they may lose besides, if they would gain once they had their pages.
    pub investment: f64,
}

/// Gains in seconds of one node's time; losses are negative. Of old gains, the first two remember as much as it would cost to
/// come together and part again. Threads therefore sit out a bad moment, but not a bad phase.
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
    /// The waits for first fetches, which show what moving these threads' data costs on the link at hand.
    fetching: f64,
}

impl Account {
    /// The gain of one window. `tolerance` is the share of its time that may be lost without counting.
    pub fn of_window(activity: Activity, tolerance: f64, capacity: Capacity) -> Self {
        let computing = activity.computing.as_secs_f64();
        let wanted = computing + activity.overhead().as_secs_f64();
        // No more can be won back than was lost: a shortfall beyond that is other programs' doing.
        let gain = |work: f64| (work - (wanted * (1.0 - tolerance)).min(capacity.work * BREAK_EVEN)) / capacity.cores;
        // Time that is saved on first fetches would be divided between work and stalls as the rest is.
        let stalled = activity.stalled.as_secs_f64();
        let efficiency = if stalled > 0.0 { computing / (computing + stalled) } else { 1.0 };
        let fetching = (activity.loading + activity.warming).as_secs_f64();
        let (warm, net) = (gain(computing + efficiency * fetching), gain(computing));
        let invested = if warm >= 0.0 { (-net).max(0.0) } else { 0.0 };
        Self { warm, cold: net, net, invested, fetching: fetching / capacity.cores }
    }

    /// Adds one of `shares` equal parts of `gain`.
    pub fn post(&mut self, gain: Self, shares: usize) {
        let shares = shares as f64;
        self.fetching += gain.fetching / shares;
        let most = (2.0 * self.fetching).max(SMALLEST_CREDIT / shares);
        self.warm = (self.warm + gain.warm / shares).min(most);
        self.cold = (self.cold + gain.cold / shares).min(most);
        self.net += gain.net / shares;
        self.invested += gain.invested / shares;
    }

    /// Whether the threads should come together.
    pub fn is_overdrawn(&self, stake: Stake) -> bool {
        self.warm < -stake.loss || self.cold < -(stake.loss + stake.investment)
    }

    pub fn has_ample_credit(&self) -> bool {
        self.warm.min(self.cold) > SMALLEST_CREDIT / 2.0
    }

    /// What being apart has cost in all; zero if it paid.
    pub fn cost(&self) -> f64 {
        (-self.net).max(0.0)
    }

    /// The part of the cost that went into fetching pages, for threads that would have gained with them.
    pub fn invested(&self) -> f64 {
        self.invested.min(self.cost())
    }

    /// Whether being apart paid for some time, so that its end is a change of phase and no failed trial.
    pub fn has_paid(&self) -> bool {
        self.net > SMALLEST_STAKE
    }
}

impl std::iter::Sum for Account {
    fn sum<I: Iterator<Item = Self>>(accounts: I) -> Self {
        accounts.fold(Self::default(), |sum, account| Self {
            warm: sum.warm + account.warm,
            cold: sum.cold + account.cold,
            net: sum.net + account.net,
            invested: sum.invested + account.invested,
            fetching: sum.fetching + account.fetching,
        })
    }
}
