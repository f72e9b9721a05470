//! Keeping a periodic thread to a small share of a core, however many of the program's threads each round looks at.

use std::time::Duration;

use dex_dsm::host_clock;

const PAUSE_PER_COST: u32 = 50;

pub struct Thrift {
    /// The calling thread's CPU time when its last pause began.
    paused_at: Duration,
    last_cost: Duration,
}

fn cpu_time() -> Duration {
    Duration::from_nanos(host_clock(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0) as u64)
}

impl Thrift {
    pub fn new() -> Self {
        Self { paused_at: cpu_time(), last_cost: Duration::ZERO }
    }

    /// For a wait during which the thread polls, and so does the node's other work.
    pub fn without<T>(&mut self, wait: impl FnOnce() -> T) -> T {
        let (before, result) = (cpu_time(), wait());
        self.paused_at += cpu_time().saturating_sub(before);
        result
    }

    /// The shortest that makes up for a round. One dear round alone is put down to an interrupt or the hypervisor.
    pub fn pause(&mut self) -> Duration {
        let before = std::mem::replace(&mut self.paused_at, cpu_time());
        let cost = self.paused_at.saturating_sub(before);
        cost.min(std::mem::replace(&mut self.last_cost, cost)) * PAUSE_PER_COST
    }
}
