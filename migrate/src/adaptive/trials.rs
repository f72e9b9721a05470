//! Rent or buy. Time in which the job gets no more done than one node could is **rent**, and threads may stake a share of the
//! rent that has been paid on a **trial** apart. So what a trial may lose grows with the job, and what all lose stays a small
//! part of it.

use std::time::Duration;

use dex_dsm::Backoff;

use super::account::{Account, Stake};
use super::pace::Outlook;
use super::tuning::{FIRST_TRIAL_SHARE, INVESTMENT_SHARE, RENT_IN_ADVANCE, SMALLEST_STAKE, TRIAL_SHARE};

/// In seconds of one node's time.
#[derive(Debug)]
pub struct Budget {
    /// Since the last trial ended.
    rent: f64,
    /// For first fetches. It gets a larger share of the rent, so what is lost of it counts as many times more.
    savings: f64,
    /// More nodes need more copies of the data, and have more to gain.
    saved_share: f64,
    /// Twice the last investment that was lost. Less would only be lost again.
    smallest_investment: f64,
}

/// For how long threads stay together after a trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pauses {
    shortest: Duration,
    pub usual: Duration,
    longest: Duration,
}

impl Pauses {
    pub fn before(self, trial: Outlook) -> Duration {
        match trial {
            Outlook::Poor => self.longest,
            Outlook::Unchanged => self.usual,
            Outlook::New => self.shortest,
        }
    }
}

impl Budget {
    pub fn new(nodes: usize) -> Self {
        let saved_share = INVESTMENT_SHARE * libm::log2(nodes as f64);
        Self { rent: 0.0, savings: saved_share * RENT_IN_ADVANCE, saved_share, smallest_investment: 0.0 }
    }

    pub fn pay_rent(&mut self, time: f64) {
        self.rent += time;
        self.savings += self.saved_share * time;
    }

    pub fn stake(&self) -> Stake {
        let investment = if self.savings >= self.smallest_investment { self.savings } else { 0.0 };
        Stake { loss: (TRIAL_SHARE * self.rent).max(SMALLEST_STAKE), investment }
    }

    /// The threads come together again with this account.
    pub fn end_trial(&mut self, account: Account, pause: &mut Backoff) -> Pauses {
        let stake = self.stake();
        let lost_investment = (account.invested() - stake.loss).clamp(0.0, stake.investment);
        if lost_investment > 0.0 {
            self.savings -= lost_investment * self.saved_share / TRIAL_SHARE;
            self.smallest_investment = 2.0 * lost_investment;
        }
        self.rent = 0.0;
        let cost = Duration::from_secs_f64((account.cost() - lost_investment).max(SMALLEST_STAKE));
        let (shortest, longest) = (cost.div_f64(FIRST_TRIAL_SHARE), cost.div_f64(TRIAL_SHARE));
        Pauses { shortest, usual: pause.next(!account.has_paid(), shortest, longest), longest }
    }
}
