//! Threads that spin for a word which another node will change.
//!
//! In the program's own loop such a thread keeps its node deaf: every request must wake a service thread, its holds run
//! their full time, and a stale copy can hide the very word. So it waits here instead, and answers requests meanwhile.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Pager;
use super::waiter::Waiter;
use crate::tuning::DISPUTED_FOR;

#[derive(Default)]
pub(crate) struct Spinners {
    /// On the node's clock, in nanoseconds.
    contended_until: AtomicU64,
    listening: Mutex<Vec<Waiter>>,
}

impl Pager {
    /// Whether another node has lately changed a single page that was here.
    pub fn is_contended(&self) -> bool {
        self.now() < Duration::from_nanos(self.spinners.contended_until.load(Relaxed))
    }

    /// Handles messages until another node changes a single page that was here, or `longest` has passed.
    pub(crate) fn listen(&self, waiter: &Waiter, longest: Duration) {
        if self.give_up_stale_copy() {
            return;
        }
        self.spinners.listening.lock().push(waiter.clone());
        self.link.wait(waiter.event(), Some(Instant::now() + longest));
        self.spinners.listening.lock().retain(|other| other != waiter);
    }

    pub(crate) fn note_contention(&self) {
        self.spinners.contended_until.store((self.now() + DISPUTED_FOR).as_nanos() as u64, Relaxed);
        self.spinners.listening.lock().drain(..).for_each(|waiter| waiter.event().notify_soon());
    }
}
