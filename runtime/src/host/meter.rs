//! How a host thread spends its time, for the adaptive policy. The thread counts; the policy takes the counts.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dex_dsm::{PageNumber, host_clock};
use dex_migrate::{Activity, PageWait};
use parking_lot::Mutex;

use crate::durations::{LONGEST_ROUND_TRIP, TRAP_COST};

/// The pages that a thread has waited longest for are counted, and the first few of them reported.
const COUNTED_PAGES: usize = 16;
const REPORTED_PAGES: usize = 4;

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
    /// In the program's code, or waiting for a core to run it.
    runnable: AtomicU64,
    /// In calls and faults that a single node would have had too. The thread may have slept in them.
    in_kernel: AtomicU64,
    /// Waiting for a core outside the program's code: as a parked spinner that had work to do, or around a futex's wake.
    queued: AtomicU64,
    /// In looks that are known to have failed.
    spun: AtomicU64,
    waits: [AtomicU64; 4],
    /// These two are counts.
    calls_at_origin: AtomicU32,
    meetings: AtomicU32,
    /// CPU time that went into the waits, since a waiting thread polls.
    polled: AtomicU64,
    /// When the thread last became runnable or was sampled; zero while it waits.
    runnable_since: AtomicU64,
    /// The host thread's CPU clock at the last sample.
    sampled_cpu: AtomicU64,
    rest: Mutex<Tallies>,
}

#[derive(Default)]
struct Tallies {
    /// Interruptions that found the thread spinning, and all of them.
    spin_samples: (u32, u32),
    /// As of the last window that had any.
    spin_share: f64,
    page_waits: Vec<PageWait>,
}

fn now() -> u64 {
    host_clock(libc::CLOCK_MONOTONIC).unwrap_or(0) as u64
}

fn add(counter: &AtomicU64, time: Duration) {
    counter.fetch_add(time.as_nanos() as u64, Relaxed);
}

fn take(counter: &AtomicU64) -> Duration {
    Duration::from_nanos(counter.swap(0, Relaxed))
}

impl Meter {
    pub fn start_running(&self) {
        self.runnable_since.store(now(), Relaxed);
        super::dozing::stir();
    }

    pub fn is_running(&self) -> bool {
        self.runnable_since.load(Relaxed) != 0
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
        add(&self.waits[wait as usize], counted + TRAP_COST);
        add(&self.polled, time.min(LONGEST_ROUND_TRIP) + TRAP_COST);
    }

    /// Notes which page a stall was for. A new page takes over the smallest count, so a busy one is never missed.
    pub fn stalled_on(&self, page: PageNumber, time: Duration) {
        let waits = &mut self.rest.lock().page_waits;
        let known = waits.iter().position(|(other, _)| *other == page);
        let smallest = || (0..waits.len()).min_by_key(|index| waits[*index].1).filter(|_| waits.len() == COUNTED_PAGES);
        match known.or_else(smallest) {
            Some(index) => waits[index] = (page, waits[index].1 + time),
            None => waits.push((page, time)),
        }
    }

    pub fn was_in_kernel(&self, time: Duration) {
        add(&self.in_kernel, time);
    }

    pub fn called_at_origin(&self, time: Duration) {
        self.was_in_kernel(time);
        self.calls_at_origin.fetch_add(1, Relaxed);
    }

    pub fn note_meeting(&self) {
        self.meetings.fetch_add(1, Relaxed);
    }

    pub fn queued(&self, time: Duration) {
        add(&self.queued, time);
    }

    pub fn spun(&self, time: Duration) {
        add(&self.spun, time);
    }

    pub fn note_sample(&self, is_spinning: bool) {
        let (spinning, all) = &mut self.rest.lock().spin_samples;
        (*spinning, *all) = (spinning.saturating_add(is_spinning.into()), all.saturating_add(1));
    }

    /// `cpu_clock` reads the host thread's, which a thread that has only slept is spared.
    pub fn sample(&self, cpu_clock: impl FnOnce() -> Duration) -> (Activity, Vec<PageWait>) {
        let now = now();
        let since =
            self.runnable_since.fetch_update(Relaxed, Relaxed, |since| (since != 0).then_some(now)).unwrap_or(now);
        let in_guest = take(&self.runnable) + Duration::from_nanos(now.saturating_sub(since));
        let [loading, warming, stalled, calling] = self.waits.each_ref().map(take);
        let [calls_at_origin, meetings] = [&self.calls_at_origin, &self.meetings].map(|count| count.swap(0, Relaxed));
        let waits = Activity { loading, warming, stalled, calling, calls_at_origin, meetings, ..Activity::default() };
        let (spin_share, page_waits) = self.rest.lock().take();
        if in_guest.is_zero() {
            return (waits, page_waits);
        }
        let cpu = cpu_clock();
        let used = cpu.saturating_sub(Duration::from_nanos(self.sampled_cpu.swap(cpu.as_nanos() as u64, Relaxed)));
        let busy = used.saturating_sub(take(&self.polled)).min(in_guest + take(&self.in_kernel));
        let spun = take(&self.spun);
        let useful = |time: Duration| time.saturating_sub(spun).mul_f64(1.0 - spin_share);
        let computing = useful(busy);
        let runnable = useful(in_guest).max(computing) + take(&self.queued);
        (Activity { runnable, computing, spinning: busy - computing.min(busy), ..waits }, page_waits)
    }
}

impl Tallies {
    fn take(&mut self) -> (f64, Vec<PageWait>) {
        if let (spinning, all @ 1..) = std::mem::take(&mut self.spin_samples) {
            self.spin_share = f64::from(spinning) / f64::from(all);
        }
        let mut page_waits = std::mem::take(&mut self.page_waits);
        page_waits.sort_by_key(|(_, time)| std::cmp::Reverse(*time));
        page_waits.truncate(REPORTED_PAGES);
        (self.spin_share, page_waits)
    }
}
