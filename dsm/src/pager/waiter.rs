//! How the protocol tells those who wait for it.

use std::sync::Arc;

use dex_comm::Event;
use parking_lot::Mutex;

use crate::coherence::Outcome;

#[derive(Debug, Default)]
struct Mailbox {
    event: Event,
    outcome: Mutex<Option<Outcome>>,
}

/// How the protocol names and wakes a thread.
#[derive(Clone, Debug, Default)]
pub(crate) struct Waiter(Arc<Mailbox>);

impl PartialEq for Waiter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Waiter {
    pub(crate) fn event(&self) -> &Event {
        &self.0.event
    }

    pub(crate) fn take_outcome(&self) -> Option<Outcome> {
        self.0.outcome.lock().take()
    }

    pub(crate) fn wake(&self, outcome: Outcome) {
        *self.0.outcome.lock() = Some(outcome);
        self.0.event.notify_soon();
    }
}

/// Runs its closure when the last shard that has a fence up finds it quiet.
pub(crate) struct QuietSignal(pub Option<Box<dyn FnOnce() + Send + Sync>>);

impl Drop for QuietSignal {
    fn drop(&mut self) {
        if let Some(signal) = self.0.take() {
            signal();
        }
    }
}
