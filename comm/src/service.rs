//! The service thread, which handles what arrives while no other thread polls.
//!
//! Beside a thread that computes, Linux lets a waking thread preempt only if it has had no more than its share lately,
//! and one that has been preempted waits for the next tick. Either would leave the node deaf for milliseconds. So on a
//! node with [`Cores`](crate::Cores) a few threads take the job in **turns**: one that finds the cores crowded hands
//! over to the one that has rested longest.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use crate::fabric::Poller;
use crate::helpers::Backlog;
use crate::pacing::{Cores, Pace};
use crate::polling::PollingGuard;
use crate::tuning::{LIVENESS_INTERVAL, SERVICE_THREADS};
use crate::{Endpoint, Event, Options, event, os};

/// For each service thread, what tells it that its turn has come.
pub(crate) fn turns(options: &Options) -> Vec<Event> {
    let threads = if options.cores.is_some() { SERVICE_THREADS } else { 1 };
    (0..threads).map(|_| Event::new()).collect()
}

impl Endpoint {
    pub(crate) fn run_service(&self, index: usize) {
        let shared = &*self.shared;
        let (own_turn, next_turn) = (&shared.turns[index], &shared.turns[(index + 1) % shared.turns.len()]);
        os::shorten_time_slice();
        let mut has_turn = index == 0 && !self.serve_until_idle(next_turn);
        loop {
            if !has_turn {
                own_turn.sleep(None);
            }
            if shared.closing.load(SeqCst) {
                return;
            }
            shared.fabric.watch(self, true);
            has_turn = !self.serve_until_idle(next_turn);
        }
    }

    /// Returns whether it has handed over.
    fn serve_until_idle(&self, next_turn: &Event) -> bool {
        let spin = os::lock(&self.shared.burst).begin_service(Instant::now(), &self.shared.options);
        let has_handed_over = self.serve_with_spin(spin, next_turn);
        os::lock(&self.shared.burst).end_service(Instant::now());
        has_handed_over
    }

    fn serve_with_spin(&self, spin: Duration, next_turn: &Event) -> bool {
        let shared = &*self.shared;
        let should_hand_over = || shared.options.cores.is_some_and(Cores::are_crowded);
        let mut polling = PollingGuard::start(self, Poller::Service);
        let mut pace = Pace::new(&shared.options, &shared.allowance, shared.fabric.waiters());
        let (mut last_watch, mut backlog) = (pace.last_work, Backlog::none(pace.last_work));
        // Without spinning, one empty poll is enough to go back to sleep.
        while let Some(worked) = match spin {
            Duration::ZERO if !pace.is_extended() => Some(shared.fabric.poll(self)),
            _ => self.poll_briefly(pace.yields(), || false),
        } {
            if event::has_postponed_wakes() && should_hand_over() {
                polling.successor = Some(next_turn);
                return true;
            }
            polling = polling.pause_for_wakes();
            let waiters = shared.fabric.waiters();
            let now = pace.note_looks(worked, waiters);
            backlog.note_look(worked, now, &shared.helpers);
            if !worked && (waiters > 0 || now - pace.last_work >= spin && !pace.is_extended()) {
                break;
            }
            if now - last_watch >= LIVENESS_INTERVAL {
                last_watch = now;
                shared.fabric.watch(self, false);
                if shared.closing.load(Relaxed) {
                    return false;
                }
            }
        }
        polling.successor = should_hand_over().then_some(next_turn);
        polling.successor.is_some()
    }
}
