//! How often gathered threads meet. That is all that one node shows of how they share, so it tells the program's phases apart.

use super::Activity;
use super::tuning::{CHANGE_OF_PACE, MEETING_FROM_AFAR, SHARING_MEMORY};

#[derive(Debug, Default)]
pub struct Pace {
    /// Both fade.
    meetings: f64,
    computing: f64,
    /// Meetings in a second of computing, in the calmest phase whose trial has failed since one last paid.
    calmest_failure: Option<f64>,
}

/// What the pace says of a trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// Apart, the meetings alone would take longer than the work between them.
    Poor,
    Unchanged,
    /// No trial has failed in a phase that was nearly as calm.
    New,
}

impl Pace {
    /// For a window in which the gathered threads have queued for cores.
    pub fn note_window(&mut self, total: Activity) {
        let kept = libm::exp(-total.computing.div_duration_f64(SHARING_MEMORY));
        self.meetings = kept * self.meetings + f64::from(total.meetings);
        self.computing = kept * self.computing + total.computing.as_secs_f64();
    }

    /// Less than one meeting in the time that is remembered cannot be told from none.
    fn rate(&self) -> f64 {
        (self.meetings / self.computing.max(f64::EPSILON)).max(1.0 / SHARING_MEMORY.as_secs_f64())
    }

    /// The threads have come together again. If they had been apart for long, they may have come into another phase.
    pub fn end_trial(&mut self, has_paid: bool) {
        *self = match self.calmest_failure {
            Some(rate) if !has_paid => Self { calmest_failure: Some(rate.min(self.rate())), ..*self },
            _ => Self::default(),
        };
    }

    pub fn outlook(&mut self) -> Outlook {
        if self.computing == 0.0 {
            return Outlook::Unchanged;
        }
        let rate = self.rate();
        match *self.calmest_failure.get_or_insert(rate) {
            _ if rate * MEETING_FROM_AFAR.as_secs_f64() >= 1.0 => Outlook::Poor,
            calmest if rate * CHANGE_OF_PACE < calmest => Outlook::New,
            _ => Outlook::Unchanged,
        }
    }
}
