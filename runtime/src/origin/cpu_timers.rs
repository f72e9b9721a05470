//! `ITIMER_VIRTUAL` and `ITIMER_PROF`, which count CPU time that the origin's kernel does not see.
//!
//! A thread watches the job's CPU clock. Each expiry goes to the thread that has computed most without one, so that
//! a profiler gets samples in proportion to where the time goes, as it does natively.

use std::collections::HashMap;
use std::sync::Once;
use std::time::Duration;

use dex_migrate::Tid;
use parking_lot::{Condvar, Mutex};

use crate::durations::{LONGEST_CPU_TIMER_NAP, SHORTEST_CPU_TIMER_NAP};
use crate::host::{SigInfo, halt_if_closing, spawn};
use crate::origin::Process;

const SIGNALS: [i32; 2] = [libc::SIGVTALRM, libc::SIGPROF];

#[derive(Clone, Copy)]
struct Timer {
    /// On the timer's clock.
    due: Duration,
    interval: Duration,
}

impl Timer {
    fn setting(self, now: Duration) -> [Duration; 2] {
        [self.interval, self.due.saturating_sub(now).max(Duration::from_micros(1))]
    }
}

pub struct CpuTimers {
    /// The one on user time, and the one on all CPU time.
    timers: Mutex<[Option<Timer>; 2]>,
    changed: Condvar,
    watcher: Once,
}

impl Default for CpuTimers {
    fn default() -> Self {
        Self { timers: Mutex::default(), changed: Condvar::new(), watcher: Once::new() }
    }
}

impl Process {
    /// Gives a timer's interval and the time that it has left, and then sets them to `new`, if that is given.
    pub fn exchange_cpu_timer(&'static self, index: usize, new: Option<[Duration; 2]>) -> [Duration; 2] {
        let now = self.timer_clocks()[index];
        let mut timers = self.cpu_timers.timers.lock();
        let old = timers[index].map_or([Duration::ZERO; 2], |timer| timer.setting(now));
        if let Some([interval, value]) = new {
            timers[index] = (!value.is_zero()).then(|| Timer { due: now.saturating_add(value), interval });
            self.cpu_timers.watcher.call_once(|| spawn("dexrun-itimer", || self.watch_cpu_timers()));
            self.cpu_timers.changed.notify_one();
        }
        old
    }

    /// Each timer's interval and the time that it has left.
    pub(super) fn cpu_timer_settings(&self) -> [[Duration; 2]; 2] {
        let timers = *self.cpu_timers.timers.lock();
        [0, 1].map(|index| timers[index].map_or([Duration::ZERO; 2], |timer| timer.setting(self.timer_clocks()[index])))
    }

    /// Once the threads have their shadows.
    pub fn start_cpu_timers(&'static self, settings: [[Duration; 2]; 2]) {
        for (index, setting) in settings.into_iter().enumerate().filter(|(_, [_, left])| !left.is_zero()) {
            self.exchange_cpu_timer(index, Some(setting));
        }
    }

    fn timer_clocks(&self) -> [Duration; 2] {
        let usage = self.cpu_usage();
        [usage.split()[0], usage.total]
    }

    fn watch_cpu_timers(&self) {
        let (CpuTimers { timers, changed, .. }, mut charged) = (&self.cpu_timers, HashMap::new());
        loop {
            changed.wait_while(&mut timers.lock(), |timers| timers.iter().all(Option::is_none));
            halt_if_closing();
            let (now, mut expired, mut nearest) = (self.timer_clocks(), Vec::new(), LONGEST_CPU_TIMER_NAP);
            let mut timers = timers.lock();
            for ((slot, now), signal) in timers.iter_mut().zip(now).zip(SIGNALS) {
                if let Some(timer) = slot.take_if(|timer| timer.due <= now) {
                    expired.push((signal, timer.interval));
                    *slot = (!timer.interval.is_zero())
                        .then(|| Timer { due: timer.due.saturating_add(timer.interval).max(now), ..timer });
                }
                nearest = slot.map_or(nearest, |timer| nearest.min(timer.due - now));
            }
            if expired.is_empty() {
                changed.wait_for(&mut timers, (nearest / self.node.topology.cpus() as u32).max(SHORTEST_CPU_TIMER_NAP));
            }
            drop(timers);
            for (signal, interval) in expired {
                self.signal_busiest_thread(signal, interval, &mut charged);
            }
            std::thread::sleep(SHORTEST_CPU_TIMER_NAP / 2);
        }
    }

    /// `charged` has each thread's CPU time up to its last signal.
    fn signal_busiest_thread(&self, signal: i32, interval: Duration, charged: &mut HashMap<Tid, Duration>) {
        let threads = self.threads.all();
        charged.retain(|tid, _| threads.iter().any(|thread| thread.tid() == *tid));
        let listeners = threads.iter().filter(|thread| !interval.is_zero() && !thread.blocks(signal));
        let times = listeners.map(|thread| (thread.tid(), thread.cpu_time()));
        let uncharged =
            |(tid, time): &(Tid, Duration)| time.saturating_sub(charged.get(tid).copied().unwrap_or_default());
        let busiest = times.max_by_key(uncharged);
        let info = SigInfo::from_self(signal, libc::SI_TIMER, 0);
        // If the thread has just ended, one sample is lost.
        match busiest {
            Some((tid, _)) => info.queue_for_thread(self.real_id(tid.0)),
            None => info.queue_for_process(),
        };
        charged.extend(busiest);
    }
}
