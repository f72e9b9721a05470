//! Helper threads, which handle messages beside the service thread when it cannot keep up.
//!
//! The many cores of a large node ask for more than one thread can answer. A lane is read by one thread at a time, but
//! different lanes can be read at once. So a poller that has found work at every look for a while calls in a helper,
//! which polls as a waiter does until it finds nothing.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use crossbeam::queue::ArrayQueue;

use crate::fabric::Poller;
use crate::polling::PollingGuard;
use crate::tuning::{BACKLOG_TIME, CORES_PER_POLLER};
use crate::{Endpoint, Event, Lane, Options, os};

/// How many threads may handle messages at once on a node of `cores`, besides those that wait.
pub fn pollers_for(cores: usize, nodes: usize) -> usize {
    cores.div_ceil(CORES_PER_POLLER).min((nodes - 1) * Lane::ALL.len()).max(1)
}

impl Options {
    /// No thread of the user's computes yet, so all cores are spare.
    pub(crate) fn pollers(&self, nodes: usize) -> usize {
        self.cores.map_or(1, |cores| pollers_for((cores.spare)(), nodes))
    }
}

pub(crate) struct Helpers {
    /// For each helper, what calls it in.
    pub calls: Vec<Event>,
    resting: ArrayQueue<usize>,
}

impl Helpers {
    pub fn beside_one_of(pollers: usize) -> Self {
        Self { calls: (1..pollers).map(|_| Event::new()).collect(), resting: ArrayQueue::new(pollers) }
    }
}

/// Since when one poller has found work at every look.
pub(crate) struct Backlog(Instant);

impl Backlog {
    pub fn none(now: Instant) -> Self {
        Self(now)
    }

    pub fn note_look(&mut self, worked: bool, now: Instant, helpers: &Helpers) {
        let is_long = now - self.0 >= BACKLOG_TIME;
        if let Some(index) = (worked && is_long).then(|| helpers.resting.pop()).flatten() {
            helpers.calls[index].notify();
        }
        if is_long || !worked {
            self.0 = now;
        }
    }
}

impl Endpoint {
    pub(crate) fn run_helper(&self, index: usize) {
        let shared = &*self.shared;
        os::shorten_time_slice();
        loop {
            shared.helpers.resting.push(index).expect("there is room for every helper");
            shared.helpers.calls[index].sleep(None);
            let (mut polling, mut backlog) = (PollingGuard::start(self, Poller::Waiter), Backlog::none(Instant::now()));
            while !shared.closing.load(SeqCst) && shared.fabric.poll(self) {
                polling = polling.pause_for_wakes();
                backlog.note_look(true, Instant::now(), &shared.helpers);
            }
            if shared.closing.load(SeqCst) {
                return;
            }
        }
    }
}
