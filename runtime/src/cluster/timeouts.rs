//! How long the job waits for a node or a host that does not answer.

use std::time::Duration;

use bincode::{Decode, Encode};

use crate::durations::{HOST_TIMEOUT, START_TIMEOUT};

/// The timeout is counted in ticks of the one who waits, so time during which it was stopped does not count.
pub(super) const TICKS_PER_TIMEOUT: u32 = 20;
/// The rest of the timeout is for ending the job.
pub(super) const SILENT_TICKS: u32 = 15;

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub struct Timeouts {
    /// The job ends within this time of a node falling silent.
    pub host: Duration,
    /// How long a host may be silent while it starts.
    pub start: Duration,
}

impl Timeouts {
    /// From what the user has given.
    pub(super) fn new(host: Option<Duration>, start: Option<Duration>) -> Self {
        let start = start.or(host.map(|timeout| timeout * SILENT_TICKS / TICKS_PER_TIMEOUT));
        Self { host: host.unwrap_or(HOST_TIMEOUT), start: start.unwrap_or(START_TIMEOUT) }
    }

    pub(super) fn tick(self) -> Duration {
        self.host / TICKS_PER_TIMEOUT
    }

    /// How long a node may be silent.
    pub fn silence(self) -> Duration {
        self.tick() * SILENT_TICKS
    }
}
