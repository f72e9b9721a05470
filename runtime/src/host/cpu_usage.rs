//! CPU time, as the kernel accounts for it.

use std::time::Duration;

use bincode::{Decode, Encode};
use dex_dsm::host_clock;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

pub(super) const CLOCK_TICKS_PER_SECOND: u128 = 100;

#[derive(Clone, Copy, Debug, Default, Encode, Decode)]
pub struct CpuUsage {
    pub total: Duration,
    /// The part that was spent in the kernel.
    pub system: Duration,
}

impl CpuUsage {
    /// User and system time.
    pub fn split(self) -> [Duration; 2] {
        [self.total.saturating_sub(self.system), self.system]
    }

    pub fn in_ticks(self) -> [u64; 2] {
        self.split().map(|time| (time.as_millis() * CLOCK_TICKS_PER_SECOND / 1000) as u64)
    }
}

/// The CPU time of this process, the runtime's work included.
pub fn own_cpu_usage() -> CpuUsage {
    let system = getrusage(UsageWho::RUSAGE_SELF).map_or(0, |usage| usage.system_time().num_microseconds());
    let total = host_clock(libc::CLOCK_PROCESS_CPUTIME_ID).unwrap_or(0);
    CpuUsage { total: Duration::from_nanos(total as u64), system: Duration::from_micros(system as u64) }
}

/// The user and system time of the children that have ended and been waited for.
pub fn cpu_of_children() -> [Duration; 2] {
    let times = getrusage(UsageWho::RUSAGE_CHILDREN).map(|usage| [usage.user_time(), usage.system_time()]);
    times.map_or_else(
        |_| Default::default(),
        |times| times.map(|time| Duration::from_micros(time.num_microseconds() as u64)),
    )
}
