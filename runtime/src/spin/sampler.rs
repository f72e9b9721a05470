//! The thread that interrupts a node's computing threads, so that each looks at whether it spins.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dex_migrate::Tid;
use parking_lot::{Condvar, Mutex};

use super::RunQueue;
use crate::trap::HostBlock;

/// While a spinner that no breakpoint can stop keeps other threads from a core. A tick costs about a twentieth of this.
const URGENT_TICK: Duration = Duration::from_micros(200);
/// After a thread has arrived or was seen to spin. The shortest window of the placement policy then has a few samples.
const SHORT_TICK: Duration = Duration::from_millis(1);
/// While threads are parked, since they wait for up to two ticks.
const PARKED_TICK: Duration = Duration::from_millis(2);
const LONGEST_TICK: Duration = Duration::from_millis(16);
/// A quiet tick makes the next longer by one part in this many.
const TICK_GROWTH: u32 = 16;

#[derive(Default)]
pub struct Sampler {
    /// A thread takes itself out before its host thread can end.
    threads: Mutex<HashMap<Tid, Arc<HostBlock>>>,
    arrival: Condvar,
    wants_short_tick: AtomicBool,
    wants_urgent_tick: AtomicBool,
}

impl Sampler {
    pub fn add(&self, tid: Tid, thread: &Arc<HostBlock>) {
        let mut threads = self.threads.lock();
        threads.insert(tid, Arc::clone(thread));
        self.wants_short_tick.store(true, Relaxed);
        if threads.len() == 1 {
            self.arrival.notify_one();
        }
    }

    pub fn remove(&self, tid: Tid) {
        self.threads.lock().remove(&tid);
    }

    /// `is_urgent` if only samples can make the thread give way.
    pub fn note_spin(&self, is_urgent: bool) {
        if is_urgent { &self.wants_urgent_tick } else { &self.wants_short_tick }.store(true, Relaxed);
    }

    pub fn run(&self, queue: &RunQueue) -> ! {
        let mut tick = SHORT_TICK;
        loop {
            std::thread::sleep(tick);
            let mut threads = self.threads.lock();
            threads.values().for_each(|thread| thread.ask_for_sample());
            self.arrival.wait_while(&mut threads, |threads| threads.is_empty());
            drop(threads);
            let longest = if queue.tick() { PARKED_TICK } else { LONGEST_TICK };
            tick = match (self.wants_urgent_tick.swap(false, Relaxed), self.wants_short_tick.swap(false, Relaxed)) {
                (true, _) => URGENT_TICK,
                (_, true) => tick.min(SHORT_TICK),
                _ => (tick + tick / TICK_GROWTH).min(longest),
            };
        }
    }
}
