//! This node's futex state machine, and the threads that wait for its word.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use dex_comm::NodeId;
use dex_dsm::Link;
use dex_futex::{Action, Machine, Message, Outcome, Ticket};
use parking_lot::Mutex;

use crate::arch::HostBlock;
use crate::host::Wait;
use crate::node::{Futex, sent};

struct Open {
    thread: Arc<HostBlock>,
    /// The latest, if the thread has not seen it.
    outcome: Option<Outcome>,
    woken_at: Option<Instant>,
}

struct State {
    machine: Machine,
    open: HashMap<Ticket, Open>,
}

pub struct FutexQueues {
    endpoint: &'static Link,
    state: Mutex<State>,
}

impl FutexQueues {
    pub(super) fn new(endpoint: &'static Link, homes: usize) -> Self {
        let machine = Machine::new(endpoint.node(), homes);
        Self { endpoint, state: Mutex::new(State { machine, open: HashMap::new() }) }
    }

    pub fn receive(&self, from: NodeId, message: Message) {
        self.drive(|state| state.machine.handle_message(from, message));
    }

    pub fn begin(&self, thread: &Arc<HostBlock>, start: impl FnOnce(&mut Machine) -> Ticket) -> Ticket {
        self.drive(|state| {
            let ticket = start(&mut state.machine);
            state.open.insert(ticket, Open { thread: Arc::clone(thread), outcome: None, woken_at: None });
            ticket
        })
    }

    pub fn withdraw(&self, ticket: Ticket) {
        self.drive(|state| state.machine.withdraw(ticket));
    }

    pub fn poll_outcome(&self, ticket: Ticket) -> Option<Outcome> {
        let mut state = self.state.lock();
        let outcome = state.open.get_mut(&ticket)?.outcome.take()?;
        if outcome != Outcome::Queued
            && let Some(Open { thread, woken_at: Some(woken_at), .. }) = state.open.remove(&ticket)
        {
            // Threads that wake each other on one core would otherwise seem to want no second.
            thread.meter.queued(woken_at.elapsed());
        }
        Some(outcome)
    }

    /// For an outcome that is only a message away, so no signal need interrupt it.
    pub fn await_outcome(&self, thread: &HostBlock, ticket: Ticket) -> Outcome {
        if let Some(outcome) = self.poll_outcome(ticket) {
            return outcome;
        }
        let started = Instant::now();
        loop {
            self.endpoint.wait(&thread.event, None);
            if let Some(outcome) = self.poll_outcome(ticket) {
                thread.meter.waited(Wait::Stalled, started.elapsed());
                return outcome;
            }
        }
    }

    /// Messages may go in any order, so they and the wake-ups wait until the lock is free.
    fn drive<T>(&self, event: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = event(&mut state);
        let (mut sends, mut woken) = (Vec::new(), Vec::new());
        while let Some(action) = state.machine.poll_action() {
            match action {
                Action::Send(to, message) => sends.push((to, Futex(message))),
                Action::Notify(ticket, outcome) => woken.extend(state.open.get_mut(&ticket).map(|open| {
                    (open.outcome, open.woken_at) = (Some(outcome), (outcome == Outcome::Woken).then(Instant::now));
                    Arc::clone(&open.thread)
                })),
            }
        }
        drop(state);
        sends.iter().for_each(|(to, message)| sent(self.endpoint.post(*to, message)));
        woken.iter().for_each(|thread| thread.event.notify_soon());
        result
    }
}
