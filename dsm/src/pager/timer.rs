//! Wakes the protocol when a hold that keeps another node waiting runs out, or a stale copy does.

use std::collections::BTreeSet;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
struct Alarm {
    due: Option<Instant>,
    /// The shards that have asked for it.
    shards: BTreeSet<usize>,
}

#[derive(Default)]
pub(crate) struct Timer {
    alarm: Mutex<Alarm>,
    changed: Condvar,
}

impl Timer {
    pub(crate) fn ring_by(&self, deadline: Instant, shard: Option<usize>) {
        let mut alarm = self.alarm.lock();
        alarm.shards.extend(shard);
        if alarm.due.is_none_or(|due| deadline < due) {
            alarm.due = Some(deadline);
            self.changed.notify_one();
        }
    }

    /// Sleeps until the earliest deadline, forgets all of them, and gives the shards that had one.
    pub(crate) fn wait(&self) -> BTreeSet<usize> {
        let mut alarm = self.alarm.lock();
        loop {
            match alarm.due {
                None => self.changed.wait(&mut alarm),
                Some(deadline) if Instant::now() < deadline => drop(self.changed.wait_until(&mut alarm, deadline)),
                Some(_) => return std::mem::take(&mut *alarm).shards,
            }
        }
    }
}
