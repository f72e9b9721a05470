//! Keeping a periodic thread to a small share of a core, however many of the program's threads each round looks at.

use std::time::Duration;

use dex_dsm::host_clock;

const PAUSE_PER_COST: u32 = 50;

/// The calling thread's CPU time when its last pause began.
pub struct Thrift(Duration);

fn cpu_time() -> Duration {
    Duration::from_nanos(host_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0) as u64)
}

impl Thrift {
    pub fn new() -> Self {
        Self(cpu_time())
    }

    /// For a wait during which the thread polls, and so does the node's other work.
    pub fn without<T>(&mut self, wait: impl FnOnce() -> T) -> T {
        let (before, result) = (cpu_time(), wait());
        self.0 += cpu_time().saturating_sub(before);
        result
    }

    /// The shortest that makes up for the round which has just ended.
    pub fn pause(&mut self) -> Duration {
        let before = std::mem::replace(&mut self.0, cpu_time());
        self.0.saturating_sub(before) * PAUSE_PER_COST
    }
}
