//! The calling thread's CPU clock.

use std::time::{Duration, Instant};

use dex_dsm::host_clock;

use crate::durations::LONGEST_UNBROKEN_RUN;

pub fn thread_cpu_time() -> Duration {
    Duration::from_nanos(host_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0) as u64)
}

/// Times laps in CPU time. The clock costs a system call, so a lap too short to have lost the core goes by the wall.
#[derive(Default)]
pub struct CpuStopwatch {
    last_lap_ended: Option<Instant>,
    /// The clock as last read, with the short laps since.
    reading: Duration,
}

impl CpuStopwatch {
    pub fn lap(&mut self) -> Duration {
        let (now, before) = (Instant::now(), self.reading);
        self.reading = match self.last_lap_ended.replace(now).map(|then| now - then) {
            Some(lap) if lap < LONGEST_UNBROKEN_RUN => before + lap,
            _ => thread_cpu_time(),
        };
        self.reading.saturating_sub(before)
    }
}
