//! Sharing a node's cores between threads that work and threads that spin.
//!
//! A spinner is parked only while that leaves no core idle, and never beyond the sampler's next tick but one.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::arch::HostBlock;

pub struct RunQueue {
    cores: isize,
    /// Other nodes run on the same cores, and their threads are not counted here.
    pub shares_cores: bool,
    /// The program's threads on this node that are not parked, asleep or in a call to the origin.
    running: AtomicIsize,
    /// The oldest first, each with whether a tick has passed since it came.
    parked: Mutex<VecDeque<(Arc<HostBlock>, bool)>>,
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

    /// The thread sleeps, leaves or ends.
    pub fn stop_running(&self) {
        if self.running.fetch_sub(1, Relaxed) <= self.cores {
            let next = self.parked.lock().pop_front();
            next.inspect(|(next, _)| self.release(next));
        }
    }

    /// Lets another thread have the core of one that spins. `sleep` waits for the thread's event.
    pub fn give_way(&self, thread: &Arc<HostBlock>, sleep: impl FnOnce()) -> Turn {
        let mut parked = self.parked.lock();
        let next = match self.running.load(Relaxed) > self.cores {
            true => None,
            false if parked.is_empty() => {
                drop(parked);
                // A thread that has just been woken, or was preempted in a call, is not counted.
                std::thread::yield_now();
                return Turn::Unwanted;
            }
            false => parked.pop_front(),
        };
        parked.push_back((Arc::clone(thread), false));
        self.running.fetch_sub(1, Relaxed);
        drop(parked);
        next.inspect(|(next, _)| self.release(next));
        sleep();
        // A signal or an order to move ends the sleep too.
        let mut parked = self.parked.lock();
        if let Some(index) = parked.iter().position(|(other, _)| Arc::ptr_eq(other, thread)) {
            parked.remove(index);
            self.start_running();
        }
        Turn::GivenAway
    }

    /// Lets those look again that have been parked for a whole tick. Says whether any thread was parked.
    pub(super) fn tick(&self) -> bool {
        let mut parked = self.parked.lock();
        let (had_any, overdue) = (!parked.is_empty(), parked.iter().take_while(|(_, is_old)| *is_old).count());
        let overdue: Vec<_> = parked.drain(..overdue).collect();
        parked.iter_mut().for_each(|(_, is_old)| *is_old = true);
        drop(parked);
        overdue.iter().for_each(|(thread, _)| self.release(thread));
        had_any
    }

    fn release(&self, thread: &HostBlock) {
        self.start_running();
        thread.event.notify();
    }
}
