//! `ITIMER_VIRTUAL` and `ITIMER_PROF`, which count CPU time that the origin's kernel does not see.
//!
//! A thread watches the job's CPU clock. Each expiry goes to the thread that has computed most without one, so that
//! a profiler gets samples in proportion to where the time goes, as it does natively.

use std::collections::HashMap;
use std::sync::Once;
use std::time::Duration;

use dex_migrate::Tid;
use parking_lot::{Condvar, Mutex};

use super::Syscall;
use super::time::{duration, process_usage, timeval, wall_clock};
use crate::failure::SysResult;
use crate::job::{self, warn_once};
use crate::node::node;
use crate::process::process;
use crate::shadow::Shadow;
use crate::signal::SigInfo;

/// The kernel too looks at these timers only once a tick.
const SHORTEST_NAP: Duration = Duration::from_millis(2);
const SIGNALS: [i32; 2] = [libc::SIGVTALRM, libc::SIGPROF];

#[derive(Clone, Copy)]
struct Timer {
    /// On the timer's clock.
    due: Duration,
    interval: Duration,
}

static TIMERS: Mutex<[Option<Timer>; 2]> = Mutex::new([None; 2]);
static CHANGED: Condvar = Condvar::new();

/// User time, and all CPU time.
fn clocks() -> [Duration; 2] {
    let usage = process_usage();
    [usage.split()[0], usage.total]
}

/// `setitimer` and `getitimer`.
pub fn interval_timer(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let index = [libc::ITIMER_VIRTUAL, libc::ITIMER_PROF].iter().position(|which| *which == call.int(0));
    let Some(index) = index.filter(|_| node().settings.topology.nodes > 1 && shadow.vfork_child.is_none()) else {
        return shadow.forward_as_listed(call);
    };
    let sets = call.number == libc::SYS_setitimer;
    let asked: [[i64; 2]; 2] =
        if sets { shadow.memory.get_optional(call.addr(1))?.unwrap_or_default() } else { Default::default() };
    let [interval, value] = asked.map(|[seconds, micros]| duration([seconds, micros.saturating_mul(1000)]));
    let (interval, value, now) = (interval?, value?, clocks()[index]);
    let mut timers = TIMERS.lock();
    let old = timers[index].map_or([Duration::ZERO; 2], |timer| {
        [timer.interval, timer.due.saturating_sub(now).max(Duration::from_micros(1))]
    });
    if sets {
        static WATCHER: Once = Once::new();
        timers[index] = (!value.is_zero()).then(|| Timer { due: now.saturating_add(value), interval });
        WATCHER.call_once(|| job::spawn("dexrun-itimer", watch));
        CHANGED.notify_one();
    }
    drop(timers);
    shadow.memory.put_optional(call.addr(if sets { 2 } else { 1 }), &old.map(timeval)).map(|()| 0)
}

fn watch() {
    let mut charged = HashMap::new();
    loop {
        CHANGED.wait_while(&mut TIMERS.lock(), |timers| timers.iter().all(Option::is_none));
        job::halt_if_closing();
        let (now, mut expired, mut nearest) = (clocks(), Vec::new(), Duration::from_secs(60));
        let mut timers = TIMERS.lock();
        for ((slot, now), signal) in timers.iter_mut().zip(now).zip(SIGNALS) {
            if let Some(timer) = slot.take_if(|timer| timer.due <= now) {
                expired.push((signal, timer.interval));
                *slot = (!timer.interval.is_zero())
                    .then(|| Timer { due: timer.due.saturating_add(timer.interval).max(now), ..timer });
            }
            nearest = slot.map_or(nearest, |timer| nearest.min(timer.due - now));
        }
        if expired.is_empty() {
            CHANGED.wait_for(&mut timers, (nearest / node().settings.topology.cpus() as u32).max(SHORTEST_NAP));
        }
        drop(timers);
        for (signal, interval) in expired {
            signal_busiest_thread(signal, interval, &mut charged);
        }
        std::thread::sleep(SHORTEST_NAP / 2);
    }
}

/// `charged` has each thread's CPU time up to its last signal.
fn signal_busiest_thread(signal: i32, interval: Duration, charged: &mut HashMap<Tid, Duration>) {
    let threads = process().threads.all();
    charged.retain(|tid, _| threads.iter().any(|thread| thread.tid() == *tid));
    let listeners = threads.iter().filter(|thread| !interval.is_zero() && !thread.blocks(signal));
    let times = listeners.map(|thread| (thread.tid(), thread.cpu_time()));
    let busiest = times.max_by_key(|(tid, time)| time.saturating_sub(charged.get(tid).copied().unwrap_or_default()));
    let info = SigInfo::from_self(signal, libc::SI_TIMER, 0);
    // If the thread has just ended, one sample is lost.
    match busiest {
        Some((tid, _)) => info.queue_for_thread(tid.0),
        None => info.queue_for_process(),
    };
    charged.extend(busiest);
}

pub fn timer_create(shadow: &mut Shadow, call: Syscall) -> SysResult {
    let result = shadow.forward_as_listed(call);
    if result.is_ok() && wall_clock(call.int(0)).is_none() && node().settings.topology.nodes > 1 {
        warn_once("a timer_create timer on CPU time counts only what is spent on node 0".into());
    }
    result
}
