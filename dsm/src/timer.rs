//! Wakes the protocol when a hold that keeps another node waiting runs out.

use std::time::Instant;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub(crate) struct Timer {
    due: Mutex<Option<Instant>>,
    changed: Condvar,
}

impl Timer {
    pub(crate) fn ring_by(&self, deadline: Instant) {
        let mut due = self.due.lock();
        if due.is_none_or(|due| deadline < due) {
            *due = Some(deadline);
            self.changed.notify_one();
        }
    }

    /// Sleeps until the earliest deadline, and forgets all of them.
    pub(crate) fn wait(&self) {
        let mut due = self.due.lock();
        loop {
            match *due {
                None => self.changed.wait(&mut due),
                Some(deadline) if Instant::now() < deadline => drop(self.changed.wait_until(&mut due, deadline)),
                Some(_) => return *due = None,
            }
        }
    }
}
