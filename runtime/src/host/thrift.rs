//! Keeping a periodic thread to a small share of a core, however many of the program's threads each round looks at.

use std::time::Duration;

use super::thread_cpu_time;

const PAUSE_PER_COST: u32 = 50;

pub struct Thrift {
    /// The calling thread's CPU time when its last pause began.
    paused_at: Duration,
    last_cost: Duration,
}

impl Thrift {
    pub fn new() -> Self {
        Self { paused_at: thread_cpu_time(), last_cost: Duration::ZERO }
    }

    /// For a wait during which the thread polls, and so does the node's other work.
    pub fn without<T>(&mut self, wait: impl FnOnce() -> T) -> T {
        let (before, result) = (thread_cpu_time(), wait());
        self.paused_at += thread_cpu_time().saturating_sub(before);
        result
    }

    /// The shortest that makes up for a round. One dear round alone is put down to an interrupt or the hypervisor.
    pub fn pause(&mut self) -> Duration {
        let before = std::mem::replace(&mut self.paused_at, thread_cpu_time());
        let cost = self.paused_at.saturating_sub(before);
        cost.min(std::mem::replace(&mut self.last_cost, cost)) * PAUSE_PER_COST
    }
}
