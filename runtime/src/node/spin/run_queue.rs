//! Sharing a node's cores between threads that work and threads that spin.
//!
//! A spinner is parked only while that leaves no core idle. The thread that gives a core up looks at the words that the
//! parked ones [watch](Watch), and hands it to one whose word has changed. So a hand-over is one context switch, however many wait.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::watch::{Prospect, Watch};
use crate::arch::HostBlock;

/// The sampler's ticks after which a parked thread looks again in any case, since it may have work while no core is given up.
const MOST_TICKS: u32 = 2;
/// The same for one whose words are known. It may still be counting, or reading the clock.
const MOST_TICKS_WHILE_WATCHING: u32 = 16;

struct Parked {
    thread: Arc<HostBlock>,
    watch: Watch,
    ticks_left: u32,
}

pub struct RunQueue {
    cores: isize,
    /// Other nodes run on the same cores, and their threads are not counted here.
    pub shares_cores: bool,
    /// The program's threads on this node that are not parked, asleep or in a call to the origin.
    running: AtomicIsize,
    /// The oldest first.
    parked: Mutex<VecDeque<Parked>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// Another thread has had the core.
    GivenAway,
    /// No other thread of this node is known to want it.
    Unwanted,
}

impl RunQueue {
    pub(super) fn new(cores: usize, shares_cores: bool) -> Self {
        Self { cores: cores as isize, shares_cores, running: AtomicIsize::new(0), parked: Mutex::default() }
    }

    /// Whether a thread that spins here may be keeping another from a core.
    pub fn is_crowded(&self) -> bool {
        self.shares_cores || self.running.load(Relaxed) + self.parked.lock().len() as isize > self.cores
    }

    pub fn start_running(&self) {
        self.running.fetch_add(1, Relaxed);
    }

    /// For a call that will probably return at once, so that the thread's core is not handed on.
    pub fn pause_running(&self) {
        self.running.fetch_sub(1, Relaxed);
    }

    /// The thread sleeps, leaves or ends. Some thread takes its core, if only to watch for the others.
    pub fn stop_running(&self) {
        if self.running.fetch_sub(1, Relaxed) <= self.cores {
            let next = take_best(&mut self.parked.lock(), Prospect::Unchanged);
            next.inspect(|next| self.release(next));
        }
    }

    /// Lets another thread have the core of one that spins. `sleep` waits for the thread's event.
    pub fn give_way(&self, thread: &Arc<HostBlock>, watch: Watch, sleep: impl FnOnce()) -> Turn {
        let mut parked = self.parked.lock();
        let is_needed = self.running.load(Relaxed) <= self.cores;
        let next = is_needed.then(|| take_best(&mut parked, Prospect::Unknown)).flatten();
        if is_needed && next.is_none() {
            drop(parked);
            // A thread that has just been woken, or was preempted in a call, is not counted.
            std::thread::yield_now();
            return Turn::Unwanted;
        }
        let ticks_left = if watch.is_confirmed() { MOST_TICKS_WHILE_WATCHING } else { MOST_TICKS };
        parked.push_back(Parked { thread: Arc::clone(thread), watch, ticks_left });
        self.running.fetch_sub(1, Relaxed);
        drop(parked);
        next.inspect(|next| self.release(next));
        sleep();
        // A signal or an order to move ends the sleep too.
        let mut parked = self.parked.lock();
        if let Some(index) = parked.iter().position(|other| Arc::ptr_eq(&other.thread, thread)) {
            parked.remove(index);
            self.start_running();
        }
        Turn::GivenAway
    }

    /// Lets those look again that are overdue. Says whether any thread was parked.
    pub(super) fn tick(&self) -> bool {
        let mut parked = self.parked.lock();
        parked.iter_mut().for_each(|it| it.ticks_left -= 1);
        let had_any = !parked.is_empty();
        let overdue;
        (overdue, *parked) = parked.drain(..).partition(|it| it.ticks_left == 0);
        drop(parked);
        overdue.iter().for_each(|thread| self.release(thread));
        had_any
    }

    fn release(&self, parked: &Parked) {
        self.start_running();
        parked.thread.event.notify();
    }
}

/// The oldest of those with the best prospect, unless that is worse than `least`.
fn take_best(parked: &mut VecDeque<Parked>, least: Prospect) -> Option<Parked> {
    let mut best: Option<(Prospect, usize)> = None;
    for (index, prospect) in parked.iter().map(|it| it.watch.prospect()).enumerate() {
        best = Some(best.map_or((prospect, index), |best| best.min((prospect, index))));
        if prospect == Prospect::Changed {
            break;
        }
    }
    parked.remove(best.filter(|(prospect, _)| *prospect <= least)?.1)
}
