//! The thread that interrupts a node's computing threads, so that each looks at whether it spins.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use dex_migrate::Tid;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::RunQueue;
use crate::arch::HostBlock;
use crate::durations::{
    DOZE_DELAY, LONGEST_SAMPLER_TICK, PARKED_SAMPLER_TICK, SAMPLE_FOLLOW_UP_DELAY, SHORT_SAMPLER_TICK,
};
use crate::host::{Dozer, Thrift};

/// A quiet tick makes the next longer by one part in this many.
const TICK_GROWTH: u32 = 16;

#[derive(Default)]
struct State {
    /// A thread takes itself out before its host thread can end.
    threads: HashMap<Tid, Arc<HostBlock>>,
    /// Samples out of turn, the earliest first.
    follow_ups: Vec<(Instant, Tid)>,
}

#[derive(Default)]
pub struct Sampler {
    state: Mutex<State>,
    changed: Condvar,
    wants_short_tick: AtomicBool,
}

impl Sampler {
    pub fn add(&self, tid: Tid, thread: &Arc<HostBlock>) {
        let mut state = self.state.lock();
        state.threads.insert(tid, Arc::clone(thread));
        self.hurry();
        if state.threads.len() == 1 {
            self.changed.notify_one();
        }
    }

    pub fn remove(&self, tid: Tid) {
        self.state.lock().threads.remove(&tid);
    }

    pub fn hurry(&self) {
        self.wants_short_tick.store(true, Relaxed);
    }

    /// Samples one thread again in a moment.
    pub fn follow_up(&self, tid: Tid) {
        self.state.lock().follow_ups.push((Instant::now() + SAMPLE_FOLLOW_UP_DELAY, tid));
        self.changed.notify_one();
    }

    /// `tell` is called with whether the node has threads that are awake, when that changes.
    pub fn run(&self, queue: &RunQueue, tell: impl Fn(bool)) -> ! {
        let (mut tick, mut next_tick, mut state) = (SHORT_SAMPLER_TICK, Instant::now(), self.state.lock());
        let (mut dozer, mut thrift, mut is_told_awake) = (Dozer::default(), Thrift::new(), false);
        loop {
            if dozer.is_idle(|| state.threads.values().any(|thread| thread.meter.is_running())) {
                MutexGuard::unlocked(&mut state, || {
                    std::mem::take(&mut is_told_awake).then(|| tell(false));
                    dozer.doze();
                });
                continue;
            } else if state.threads.is_empty() {
                self.changed.wait_for(&mut state, DOZE_DELAY);
                continue;
            } else if !std::mem::replace(&mut is_told_awake, true) {
                MutexGuard::unlocked(&mut state, || tell(true));
            }
            let now = Instant::now();
            let State { threads, follow_ups } = &mut *state;
            let due = follow_ups.extract_if(.., |(due, _)| *due <= now);
            due.filter_map(|(_, tid)| threads.get(&tid)).for_each(|thread| thread.ask_for_sample());
            if now >= next_tick {
                threads.values().for_each(|thread| thread.ask_for_sample());
                let longest = if queue.tick() { PARKED_SAMPLER_TICK } else { LONGEST_SAMPLER_TICK };
                tick = match self.wants_short_tick.swap(false, Relaxed) {
                    true => SHORT_SAMPLER_TICK,
                    false => (tick + tick / TICK_GROWTH).min(longest),
                };
                next_tick = now + tick.max(thrift.pause());
            }
            let until = follow_ups.first().map_or(next_tick, |(due, _)| next_tick.min(*due));
            self.changed.wait_until(&mut state, until);
        }
    }
}
