//! When threads that were brought together may be tried apart again.

use std::time::Duration;

use super::account::Account;
use super::tuning::{FIRST_TRIAL_BUDGET, LOADING_ALLOWANCE, LOADING_SHARE, LONGEST_PAUSE, SHORTEST_PAUSE, TRIAL_SHARE};

/// A token bucket of time that trials may lose, filled as the program runs.
#[derive(Debug)]
pub struct TrialBudget {
    balance: f64,
    /// What the last trial cost, and so what the next is expected to.
    last_cost: f64,
    /// It ran out of budget while its threads were still fetching their pages.
    was_cut_short: bool,
    /// Core-seconds of bulk loading that the current trial may still count as work.
    loading_allowance: f64,
}

impl TrialBudget {
    pub fn new(nodes: usize) -> Self {
        Self {
            balance: FIRST_TRIAL_BUDGET,
            last_cost: 0.0,
            was_cut_short: false,
            loading_allowance: LOADING_ALLOWANCE * nodes as f64,
        }
    }

    pub fn balance(&self) -> f64 {
        self.balance
    }

    pub fn earn(&mut self, window: f64) {
        self.balance += TRIAL_SHARE * window;
    }

    /// After a trial that was cut short, only a longer one can show more.
    pub fn can_afford_trial(&self) -> bool {
        self.balance >= self.last_cost * if self.was_cut_short { 1.5 } else { 0.5 }
    }

    /// Threads are about to move away from data that the program has had until `now` to make.
    pub fn expect_loading(&mut self, now: Duration, nodes: usize) {
        self.loading_allowance = LOADING_ALLOWANCE * nodes as f64 + LOADING_SHARE * now.as_secs_f64();
    }

    /// The part of `loading` that counts as work.
    pub fn invest(&mut self, loading: Duration) -> f64 {
        let invested = loading.as_secs_f64().min(self.loading_allowance);
        self.loading_allowance -= invested;
        invested
    }

    pub fn end_trial(&mut self, account: Account) {
        (self.last_cost, self.was_cut_short) = (0.0, !account.loses_when_warm());
        self.charge(account.cost());
    }

    /// Adds to the cost of the last trial.
    pub fn charge(&mut self, cost: f64) {
        self.balance -= cost;
        self.last_cost += cost;
    }
}

/// The pause that follows one of `previous` length, now that the threads come together again with this account.
pub fn next_pause(previous: Duration, account: Account) -> Duration {
    if account.has_paid() { SHORTEST_PAUSE } else { (previous * 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE) }
}
