//! One node's part in the protocol: the requests of its threads, and the messages of other nodes.

use std::collections::BTreeMap;

use dex_comm::NodeId;

use crate::home::Home;
use crate::outbox::Outbox;
use crate::{Action, FutexAddr, Message, Outcome, Ticket, Waiter};

/// The futex protocol on one node. After any call, drain [`poll_action`](Self::poll_action).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Machine {
    node: NodeId,
    next_serial: u64,
    /// This node's waits that have not ended.
    waits: BTreeMap<Ticket, Wait>,
    home: Home,
    outbox: Outbox,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct Wait {
    /// The latest queue that has reported this waiter.
    place: Option<Place>,
    withdrawing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Place {
    addr: FutexAddr,
    moves: u64,
}

impl Machine {
    /// The machine of `node` in a mesh of `nodes`.
    pub fn new(node: NodeId, nodes: usize) -> Self {
        Self { node, next_serial: 0, waits: BTreeMap::new(), home: Home::default(), outbox: Outbox::new(node, nodes) }
    }

    /// Joins the queue of `addr`; `bitset` must not be zero.
    ///
    /// The ticket gets [`Outcome::Queued`], unless the wake overtakes it, and then exactly one of
    /// [`Outcome::Woken`] and [`Outcome::Withdrawn`].
    pub fn wait(&mut self, addr: FutexAddr, bitset: u32) -> Ticket {
        let ticket = self.new_ticket();
        self.waits.insert(ticket, Wait::default());
        self.ask_home(addr, Message::Enqueue { addr, waiter: Waiter { ticket, bitset, moves: 0, overtaken: 0 } });
        ticket
    }

    /// Gives up a wait, wherever requeues have taken it. A wake may still get there first.
    /// Does nothing if the wait has ended.
    pub fn withdraw(&mut self, ticket: Ticket) {
        let Some(wait) = self.waits.get_mut(&ticket) else { return };
        wait.withdrawing = true;
        if let Some(Place { addr, .. }) = wait.place {
            self.ask_home(addr, Message::Withdraw { addr, ticket });
        }
    }

    /// Wakes the oldest `count` waiters whose bitset meets `bitset`. The ticket gets [`Outcome::Done`].
    pub fn wake(&mut self, addr: FutexAddr, bitset: u32, count: u32) -> Ticket {
        let ticket = self.new_ticket();
        self.ask_home(addr, Message::Wake { addr, ticket, bitset, count });
        ticket
    }

    /// Wakes one waiter, and prefers those of this node, which has the pages that a lock guards. No waiter is passed
    /// over for ever. The ticket gets [`Outcome::Done`].
    pub fn wake_nearby(&mut self, addr: FutexAddr, bitset: u32) -> Ticket {
        let ticket = self.new_ticket();
        self.ask_home(addr, Message::WakeNearby { addr, ticket, bitset });
        ticket
    }

    /// Wakes the oldest `wake` waiters of `from` and moves the next `requeue` to the end of the queue of `to`.
    /// The ticket gets [`Outcome::Done`] once they are there.
    pub fn requeue(&mut self, from: FutexAddr, to: FutexAddr, wake: u32, requeue: u32) -> Ticket {
        let ticket = self.new_ticket();
        self.ask_home(from, Message::Requeue { from, to, ticket, wake, requeue });
        ticket
    }

    /// Takes a message from another node. Tickets name their nodes, so the sender does not matter.
    pub fn handle_message(&mut self, _from: NodeId, message: Message) {
        self.dispatch(message);
        self.drain_loopback();
    }

    /// The next thing to do; never a message to this node itself.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.outbox.actions.pop_front()
    }

    /// Whether this node remembers no wait, queue or transfer.
    pub fn is_idle(&self) -> bool {
        self.waits.is_empty() && self.home.is_idle()
    }

    fn new_ticket(&mut self) -> Ticket {
        self.next_serial += 1;
        Ticket { node: self.node, serial: self.next_serial }
    }

    fn ask_home(&mut self, addr: FutexAddr, message: Message) {
        self.outbox.send_to_home(addr, message);
        self.drain_loopback();
    }

    fn drain_loopback(&mut self) {
        while let Some(message) = self.outbox.loopback.pop_front() {
            self.dispatch(message);
        }
    }

    fn dispatch(&mut self, message: Message) {
        let Self { home, outbox, .. } = self;
        if let Message::Wake { addr, .. } | Message::WakeNearby { addr, .. } | Message::Requeue { from: addr, .. } =
            message
            && let Some(postponed) = home.postponed(addr)
        {
            return postponed.push(message);
        }
        match message {
            Message::Enqueue { addr, waiter } => home.enqueue(addr, waiter, outbox),
            Message::Withdraw { addr, ticket } => home.withdraw(addr, ticket, outbox),
            Message::Wake { addr, ticket, bitset, count } => home.wake(addr, ticket, bitset, count, outbox),
            Message::WakeNearby { addr, ticket, bitset } => home.wake_nearby(addr, ticket, bitset, outbox),
            Message::Requeue { from, to, ticket, wake, requeue } => {
                home.requeue(from, to, ticket, wake, requeue, outbox);
            }
            Message::Transfer { from, to, ticket, woken, moved } => {
                home.accept_transfer(from, to, ticket, &woken, &moved, outbox);
            }
            Message::Transferred { from } => home.end_transfer(from, outbox),
            Message::Queued { ticket, addr, moves } => self.note_place(ticket, Place { addr, moves }),
            Message::Woken { ticket } => self.end_wait(ticket, Outcome::Woken),
            Message::Withdrawn { ticket } => self.end_wait(ticket, Outcome::Withdrawn),
            Message::Done { ticket, woken, moved } => outbox.notify(ticket, Outcome::Done { woken, moved }),
        }
    }

    /// A withdrawal follows its waiter by being sent again to each newer place, so homes keep no forwarding state.
    fn note_place(&mut self, ticket: Ticket, place: Place) {
        let Some(wait) = self.waits.get_mut(&ticket) else { return };
        match wait.place {
            Some(known) if known.moves >= place.moves => return,
            Some(_) => {}
            None => self.outbox.notify(ticket, Outcome::Queued),
        }
        wait.place = Some(place);
        if wait.withdrawing {
            self.outbox.send_to_home(place.addr, Message::Withdraw { addr: place.addr, ticket });
        }
    }

    fn end_wait(&mut self, ticket: Ticket, outcome: Outcome) {
        if self.waits.remove(&ticket).is_some() {
            self.outbox.notify(ticket, outcome);
        }
    }
}
