//! What the nodes measure for the policy.

use std::time::Duration;

use bincode::{Decode, Encode};
use dex_dsm::PageNumber;

use crate::{Placement, Tid};

/// How a thread, or several together, spent the time since the last sample.
#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct Activity {
    /// Doing the program's work, or waiting for a core to do so.
    pub runnable: Duration,
    /// The part of that in which it had a core. It includes the faults that one node would have had too.
    pub computing: Duration,
    /// Using a core only to wait for another thread.
    pub spinning: Duration,
    /// Waiting for runs of pages that are on this node for the first time.
    pub loading: Duration,
    /// Waiting for single pages that are on this node for the first time.
    pub warming: Duration,
    /// Waiting for pages that another node took away, and for futex messages.
    pub stalled: Duration,
    /// Waiting for calls to go to the origin and back.
    pub calling: Duration,
    /// Answering other nodes' requests for pages. Nodes report this, not threads.
    pub serving: Duration,
    /// Those that it has made at the origin, where they cost nothing.
    pub calls_at_origin: u32,
    /// How often it has begun to wait for another thread, on a futex or by spinning.
    pub meetings: u32,
}

/// A page that another node took, and how long a thread waited to get it back.
pub type PageWait = (PageNumber, Duration);

#[derive(Clone, Debug)]
pub struct Sample {
    pub tid: Tid,
    pub placement: Placement,
    pub activity: Activity,
    /// The few pages that account for most of `activity.stalled`.
    pub page_waits: Vec<PageWait>,
}

impl Activity {
    /// The time that only other nodes made necessary.
    pub fn overhead(&self) -> Duration {
        self.loading + self.warming + self.stalled + self.calling + self.serving
    }
}

impl std::ops::Add for Activity {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            runnable: self.runnable + other.runnable,
            computing: self.computing + other.computing,
            spinning: self.spinning + other.spinning,
            loading: self.loading + other.loading,
            warming: self.warming + other.warming,
            stalled: self.stalled + other.stalled,
            calling: self.calling + other.calling,
            serving: self.serving + other.serving,
            calls_at_origin: self.calls_at_origin.saturating_add(other.calls_at_origin),
            meetings: self.meetings.saturating_add(other.meetings),
        }
    }
}

impl std::iter::Sum for Activity {
    fn sum<I: Iterator<Item = Self>>(activities: I) -> Self {
        activities.fold(Self::default(), |sum, activity| sum + activity)
    }
}
