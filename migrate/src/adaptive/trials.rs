//! When threads that were brought together may be tried apart again.

use std::time::Duration;

use super::account::Account;
use super::tuning::{
    EARLY_INVESTMENT_SHARE, EARLY_TIME, FIRST_INVESTMENT, FIRST_TRIAL_BUDGET, LONGEST_PAUSE, REINVESTED_SHARE,
    SHORTEST_PAUSE, SMALLEST_WARMING_LOSS, TRIAL_SHARE, WRITE_OFFS,
};

/// Two token buckets of time that trials may lose, filled as the program runs.
#[derive(Debug)]
pub struct TrialBudget {
    balance: f64,
    /// For threads that lose only while they fetch their pages for the first time.
    investment: f64,
    /// More nodes need more copies of the data, and have more to gain.
    investment_scale: f64,
    /// What the last trial took from the balance, and so what the next is expected to.
    last_cost: f64,
    /// The last trial was of another phase of the program, so the next need not wait until it is paid for.
    is_written_off: bool,
    write_offs_left: u32,
    /// Most of the last trial's cost was investment.
    was_investment: bool,
}

impl TrialBudget {
    pub fn new(nodes: usize) -> Self {
        let investment_scale = (nodes as f64).log2();
        Self {
            balance: FIRST_TRIAL_BUDGET,
            investment: FIRST_INVESTMENT * investment_scale,
            investment_scale,
            last_cost: 0.0,
            is_written_off: false,
            write_offs_left: WRITE_OFFS,
            was_investment: false,
        }
    }

    /// What a trial may lose while its threads fetch their pages.
    pub fn warming_limit(&self) -> f64 {
        (self.balance.max(0.0) + self.investment).max(SMALLEST_WARMING_LOSS)
    }

    pub fn earn(&mut self, now: Duration, window: f64) {
        self.balance += TRIAL_SHARE * window;
        let share = if now < EARLY_TIME { EARLY_INVESTMENT_SHARE * self.investment_scale } else { TRIAL_SHARE };
        self.investment += share * window;
    }

    pub fn can_afford_trial(&self) -> bool {
        self.balance >= self.last_cost / 2.0
    }

    pub fn end_trial(&mut self, account: Account) {
        let invested = account.invested().min(self.investment.max(0.0));
        self.investment -= invested;
        self.balance += REINVESTED_SHARE * account.profit();
        (self.last_cost, self.was_investment, self.is_written_off) = (0.0, false, false);
        self.charge(account.cost() - invested);
        // Threads first part because they start, mostly in a phase that says little about the rest of the run.
        if self.write_offs_left == WRITE_OFFS {
            self.write_off_debt();
        }
        self.was_investment = invested > account.cost() / 2.0;
    }

    /// Adds to the cost of the last trial.
    pub fn charge(&mut self, cost: f64) {
        if self.was_investment {
            self.investment -= cost;
        } else if !self.is_written_off {
            self.balance -= cost;
            self.last_cost += cost;
        }
    }

    /// The program seems to have begun another phase.
    pub fn write_off_debt(&mut self) {
        if self.write_offs_left > 0 && !self.is_written_off {
            (self.balance, self.last_cost) = (self.balance.max(0.0), self.last_cost.min(FIRST_TRIAL_BUDGET / 2.0));
            (self.is_written_off, self.write_offs_left) = (true, self.write_offs_left - 1);
        }
    }
}

/// The pause that follows one of `previous` length, now that the threads come together again with this account.
pub fn next_pause(previous: Duration, account: Account) -> Duration {
    if account.has_paid() { SHORTEST_PAUSE } else { (previous * 2).clamp(SHORTEST_PAUSE, LONGEST_PAUSE) }
}
