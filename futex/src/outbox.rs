//! What a machine has decided and its driver has yet to do.

use std::collections::VecDeque;

use dex_comm::NodeId;

use crate::{FutexAddr, Message, Ticket};

/// The outcome of a request made on this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// The waiter is in the queue: now read the word, then sleep or withdraw.
    Queued,
    /// The wait has ended by a wake.
    Woken,
    /// The wait has ended by its withdrawal, and no wake counted it.
    Withdrawn,
    /// The wake or requeue has ended.
    Done { woken: u32, moved: u32 },
}

/// Something for the driver to do.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Deliver the message to another node's [`Machine::handle_message`](crate::Machine::handle_message).
    Send(NodeId, Message),
    /// Tell the thread that holds the ticket.
    Notify(Ticket, Outcome),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Outbox {
    node: NodeId,
    nodes: usize,
    pub actions: VecDeque<Action>,
    /// Messages that this node sent itself; empty between calls.
    pub loopback: VecDeque<Message>,
}

impl Outbox {
    pub fn new(node: NodeId, nodes: usize) -> Self {
        Self { node, nodes, actions: VecDeque::new(), loopback: VecDeque::new() }
    }

    pub fn send(&mut self, to: NodeId, message: Message) {
        if to == self.node {
            self.loopback.push_back(message);
        } else {
            self.actions.push_back(Action::Send(to, message));
        }
    }

    pub fn send_to_home(&mut self, addr: FutexAddr, message: Message) {
        self.send(addr.home(self.nodes), message);
    }

    pub fn notify(&mut self, ticket: Ticket, outcome: Outcome) {
        self.actions.push_back(Action::Notify(ticket, outcome));
    }
}
