//! How a host thread spends its time, for the adaptive policy. The thread counts; a sampler takes the counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dex_dsm::host_clock;
use dex_migrate::Activity;

/// A wait that is longer than this was mostly for something other than the distance to another node.
const LONGEST_ROUND_TRIP: Duration = Duration::from_micros(100);
/// What the kernel spends on a trap and the return from it, which no clock of ours sees.
const TRAP_COST: Duration = Duration::from_micros(2);

#[derive(Clone, Copy)]
pub enum Wait {
    Loading,
    Warming,
    Stalled,
    Calling,
}

/// In nanoseconds, since the last sample.
#[derive(Default)]
pub struct Meter {
    runnable: AtomicU64,
    waits: [AtomicU64; 4],
    /// CPU time that went into the waits, since a waiting thread polls.
    polled: AtomicU64,
    /// When the thread last became runnable or was sampled; zero while it waits.
    runnable_since: AtomicU64,
    /// The host thread's CPU clock at the last sample.
    sampled_cpu: AtomicU64,
}

fn now() -> u64 {
    host_clock(libc::CLOCK_MONOTONIC).unwrap_or(0) as u64
}

impl Meter {
    pub fn start_running(&self) {
        self.runnable_since.store(now(), Relaxed);
    }

    pub fn stop_running(&self) {
        let since = self.runnable_since.swap(0, Relaxed);
        if since != 0 {
            self.runnable.fetch_add(now().saturating_sub(since), Relaxed);
        }
    }

    /// Counts a wait that only other nodes made necessary.
    pub fn waited(&self, wait: Wait, time: Duration) {
        let counted = if matches!(wait, Wait::Calling) { time.min(LONGEST_ROUND_TRIP) } else { time };
        self.waits[wait as usize].fetch_add((counted + TRAP_COST).as_nanos() as u64, Relaxed);
        self.polled.fetch_add((time.min(LONGEST_ROUND_TRIP) + TRAP_COST).as_nanos() as u64, Relaxed);
    }

    /// `cpu_clock` reads the host thread's, which a thread that has only slept is spared.
    pub fn sample(&self, cpu_clock: impl FnOnce() -> Duration) -> Activity {
        let (now, take) = (now(), |counter: &AtomicU64| Duration::from_nanos(counter.swap(0, Relaxed)));
        let since =
            self.runnable_since.fetch_update(Relaxed, Relaxed, |since| (since != 0).then_some(now)).unwrap_or(now);
        let runnable = take(&self.runnable) + Duration::from_nanos(now.saturating_sub(since));
        if runnable.is_zero() {
            let [loading, warming, stalled, calling] = self.waits.each_ref().map(take);
            return Activity { loading, warming, stalled, calling, ..Activity::default() };
        }
        let cpu = cpu_clock();
        let used = cpu.saturating_sub(Duration::from_nanos(self.sampled_cpu.swap(cpu.as_nanos() as u64, Relaxed)));
        let [loading, warming, stalled, calling] = self.waits.each_ref().map(take);
        Activity {
            runnable,
            computing: used.saturating_sub(take(&self.polled)).min(runnable),
            loading,
            warming,
            stalled,
            calling,
        }
    }
}
