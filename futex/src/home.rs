//! The queues of the addresses whose home is this node.

use std::collections::{BTreeMap, VecDeque};

use crate::outbox::Outbox;
use crate::{FutexAddr, MATCH_ANY, Message, Ticket, Waiter};

/// Enough turns on one node to pay for moving a lock's pages there.
const MOST_OVERTAKINGS: u8 = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Home {
    /// Oldest waiter first. No queue is empty.
    queues: BTreeMap<FutexAddr, VecDeque<Waiter>>,
    /// Addresses with a transfer on its way out, and the wakes and requeues that wait for it to arrive. Without
    /// this, waking first the source and then the target could miss a waiter that is in neither queue.
    transferring: BTreeMap<FutexAddr, Vec<Message>>,
}

impl Home {
    pub fn is_idle(&self) -> bool {
        self.queues.is_empty() && self.transferring.is_empty()
    }

    /// The requests that wait for the transfer out of `addr`, if there is one.
    pub fn postponed(&mut self, addr: FutexAddr) -> Option<&mut Vec<Message>> {
        self.transferring.get_mut(&addr)
    }

    pub fn enqueue(&mut self, addr: FutexAddr, waiter: Waiter, outbox: &mut Outbox) {
        self.queues.entry(addr).or_default().push_back(waiter);
        let Waiter { ticket, moves, .. } = waiter;
        outbox.send(ticket.node, Message::Queued { ticket, addr, moves });
    }

    /// A waiter that is no longer here needs no answer: it is about to hear that it was woken or where it went.
    pub fn withdraw(&mut self, addr: FutexAddr, ticket: Ticket, outbox: &mut Outbox) {
        if !self.take(addr, 1, |waiter| waiter.ticket == ticket).is_empty() {
            outbox.send(ticket.node, Message::Withdrawn { ticket });
        }
    }

    pub fn wake(&mut self, addr: FutexAddr, ticket: Ticket, bitset: u32, count: u32, outbox: &mut Outbox) {
        let woken = self.take_matching(addr, bitset, count);
        finish(ticket, &woken, 0, outbox);
    }

    pub fn wake_nearby(&mut self, addr: FutexAddr, ticket: Ticket, bitset: u32, outbox: &mut Outbox) {
        let mut matching =
            self.queues.get_mut(&addr).into_iter().flatten().filter(|waiter| waiter.bitset & bitset != 0);
        let chosen = matching.next().map(|oldest| {
            let may_wait = oldest.ticket.node != ticket.node && oldest.overtaken < MOST_OVERTAKINGS;
            oldest.overtaken += u8::from(may_wait);
            matching.find(|later| may_wait && later.ticket.node == ticket.node).unwrap_or(oldest).ticket
        });
        let woken = self.take(addr, 1, |waiter| Some(waiter.ticket) == chosen);
        finish(ticket, &woken, 0, outbox);
    }

    pub fn requeue(
        &mut self,
        from: FutexAddr,
        to: FutexAddr,
        ticket: Ticket,
        wake: u32,
        requeue: u32,
        outbox: &mut Outbox,
    ) {
        let woken = self.take_matching(from, MATCH_ANY, wake);
        let movable = self.queues.get(&from).map_or(0, VecDeque::len).min(requeue as usize);
        // As on Linux, waiters moved to their own address are counted and keep their places.
        if movable == 0 || from == to {
            return finish(ticket, &woken, movable, outbox);
        }
        let moved = self.take_matching(from, MATCH_ANY, requeue);
        self.transferring.insert(from, Vec::new());
        outbox.send_to_home(to, Message::Transfer { from, to, ticket, woken, moved });
    }

    /// Never postponed, so requeues in opposite directions cannot wait for each other.
    pub fn accept_transfer(
        &mut self,
        from: FutexAddr,
        to: FutexAddr,
        ticket: Ticket,
        woken: &[Waiter],
        moved: &[Waiter],
        outbox: &mut Outbox,
    ) {
        for waiter in moved {
            self.enqueue(to, Waiter { moves: waiter.moves + 1, ..*waiter }, outbox);
        }
        outbox.send_to_home(from, Message::Transferred { from });
        finish(ticket, woken, moved.len(), outbox);
    }

    pub fn end_transfer(&mut self, from: FutexAddr, outbox: &mut Outbox) {
        outbox.loopback.extend(self.transferring.remove(&from).unwrap_or_default());
    }

    fn take_matching(&mut self, addr: FutexAddr, bitset: u32, limit: u32) -> Vec<Waiter> {
        self.take(addr, limit, |waiter| waiter.bitset & bitset != 0)
    }

    /// Removes the oldest `limit` waiters that are `wanted`.
    fn take(&mut self, addr: FutexAddr, limit: u32, wanted: impl Fn(&Waiter) -> bool) -> Vec<Waiter> {
        let mut taken = Vec::new();
        let Some(queue) = self.queues.get_mut(&addr) else { return taken };
        let mut index = 0;
        while index < queue.len() && taken.len() < limit as usize {
            if wanted(&queue[index]) {
                taken.extend(queue.remove(index));
            } else {
                index += 1;
            }
        }
        if queue.is_empty() {
            self.queues.remove(&addr);
        }
        taken
    }
}

fn finish(request: Ticket, woken: &[Waiter], moved: usize, outbox: &mut Outbox) {
    for &Waiter { ticket, .. } in woken {
        outbox.send(ticket.node, Message::Woken { ticket });
    }
    outbox.send(request.node, Message::Done { ticket: request, woken: woken.len() as u32, moved: moved as u32 });
}
