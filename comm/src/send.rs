//! One-way messages: posted, sent asynchronously, or sent synchronously.

#![forbid(unsafe_code)]

use std::time::{Duration, Instant};

use bincode::Encode;

use crate::endpoint::{Role, Shared};
use crate::fabric::{Payload, Ticket};
use crate::frame::{Class, Header};
use crate::message::wire_kind;
use crate::os::lock;
use crate::{Endpoint, Error, Lane, Message, NodeId, NodeSet};

pub(crate) fn header_for<M: Message>(class: Class, message: &M, payload_len: usize) -> Result<Header, Error> {
    Header::new(class, wire_kind::<M>(), 0, message, payload_len)
}

impl Shared {
    /// Composes one frame of type `M` in the transport's buffer and queues it. `body` is the message or its reply.
    #[inline]
    pub(crate) fn transmit<M: Message>(
        &self,
        to: NodeId,
        header: Header,
        body: &impl Encode,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<Ticket, Error> {
        self.peer(to)?;
        self.counts.observe_outgoing(to, M::NAME, &header);
        let mut fill = Some(fill);
        let ticket = self.fabric.send(to, M::LANE, header.frame_len(), &mut |frame| {
            header.write(body, frame);
            if let Some(fill) = fill.take() {
                fill(&mut frame[header.payload_offset()..]);
            }
        });
        self.counts.record(M::NAME, &header);
        Ok(ticket)
    }
}

impl Endpoint {
    /// Queues a message without ever waiting or running a handler, so it is safe under any lock.
    ///
    /// There is no flow control: what does not fit the ring waits in temporary buffers. Use it for
    /// protocols that bound their own traffic, and [`send_async`](Self::send_async) otherwise.
    pub fn post<M: Message>(&self, to: NodeId, message: &M) -> Result<(), Error> {
        self.post_with(to, message, 0, |_| {})
    }

    /// Like [`post`](Self::post), with a payload that `fill` writes straight into the send buffer.
    ///
    /// `fill` must write every byte. It runs under no lock, and the message takes its place in the
    /// lane's order when it returns.
    pub fn post_with<M: Message>(
        &self,
        to: NodeId,
        message: &M,
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), Error> {
        let header = header_for(Class::Posted, message, payload_len)?;
        self.shared.transmit::<M>(to, header, message, fill).map(drop)
    }

    /// Posts one message to a set of nodes. If some are lost, the rest still get it.
    pub fn multicast<M: Message>(&self, to: NodeSet, message: &M) -> Result<(), Error> {
        self.multicast_with(to, message, &[])
    }

    /// Like [`multicast`](Self::multicast), with a payload.
    pub fn multicast_with<M: Message>(&self, to: NodeSet, message: &M, payload: &[u8]) -> Result<(), Error> {
        let header = header_for(Class::Posted, message, payload.len())?;
        let mut outcome = Ok(());
        for node in to.iter() {
            let sent = self.shared.transmit::<M>(node, header, message, |buffer| buffer.copy_from_slice(payload));
            outcome = outcome.and(sent.map(drop));
        }
        outcome
    }

    /// Queues a message once the receiver has room for it, and does not wait for the transfer.
    ///
    /// While it waits it may run inline handlers. A handler does not wait here; the nodes that feed
    /// it are slowed instead.
    pub fn send_async<M: Message>(&self, to: NodeId, message: &M) -> Result<(), Error> {
        self.send_async_with(to, message, 0, |_| {})
    }

    /// Like [`send_async`](Self::send_async), with a payload as for [`post_with`](Self::post_with).
    pub fn send_async_with<M: Message>(
        &self,
        to: NodeId,
        message: &M,
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), Error> {
        let header = self.admit(to, message, payload_len)?;
        self.shared.transmit::<M>(to, header, message, fill).map(drop)
    }

    /// Like [`send_async`](Self::send_async), but returns only when the transfer is complete: the
    /// message is in the peer's memory (shm, rdma) or with the kernel (tcp).
    pub fn send<M: Message>(&self, to: NodeId, message: &M) -> Result<(), Error> {
        self.send_with(to, message, 0, |_| {})
    }

    /// Like [`send`](Self::send), with a payload as for [`post_with`](Self::post_with).
    pub fn send_with<M: Message>(
        &self,
        to: NodeId,
        message: &M,
        payload_len: usize,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<(), Error> {
        let header = self.admit_synchronous(to, message, payload_len)?;
        let ticket = self.shared.transmit::<M>(to, header, message, fill)?;
        self.await_transfer(to, M::LANE, ticket, None)
    }

    /// Like [`send`](Self::send), with a payload that is sent from where it is.
    ///
    /// On tcp the kernel reads it in place, and on rdma the adapter does if it lies in a
    /// [`Region`](crate::Region). It is copied once if the lane is congested, and on shm, where the
    /// receiver sees only the ring.
    pub fn send_from<M: Message>(&self, to: NodeId, message: &M, payload: &[u8]) -> Result<(), Error> {
        let shared = &*self.shared;
        let header = self.admit_synchronous(to, message, payload.len())?;
        let payload = Payload { bytes: payload, local_key: shared.regions.local_key(payload) };
        let compose = &mut |head: &mut [u8]| header.write(message, head);
        shared.counts.observe_outgoing(to, M::NAME, &header);
        let ticket = shared.fabric.send_from(to, M::LANE, header.payload_offset(), compose, payload);
        shared.counts.record(M::NAME, &header);
        self.await_transfer(to, M::LANE, ticket, None)
    }

    /// Waits until everything queued so far has been transferred. Call it before the process exits.
    pub fn flush(&self, timeout: Option<Duration>) -> Result<(), Error> {
        self.check_may_wait()?;
        let deadline = deadline_after(timeout);
        let mut outcome = Ok(());
        for to in self.peers().iter() {
            for lane in Lane::ALL {
                let last = self.shared.fabric.progress(to, lane).last_issued();
                outcome = outcome.and(self.await_transfer(to, lane, last, deadline));
            }
        }
        outcome
    }

    /// Pays for a flow-controlled message, first waiting for room and credit if this caller may.
    fn admit<M: Message>(&self, to: NodeId, message: &M, payload_len: usize) -> Result<Header, Error> {
        let header = header_for(Class::Credited, message, payload_len)?;
        let account = &self.shared.peer(to)?.account;
        if matches!(self.role, Role::User(_)) {
            let progress = self.shared.fabric.progress(to, M::LANE);
            if progress.is_stalled() || !account.try_spend(&header) {
                let _turn = lock(&account.turnstiles[M::LANE.index()]);
                self.await_peer(to, &progress.changed, None, || !progress.is_stalled())?;
                self.await_peer(to, &account.changed, None, || account.try_spend(&header))?;
            }
        } else {
            self.overdraw(to, &header);
        }
        Ok(header)
    }

    fn admit_synchronous<M: Message>(&self, to: NodeId, message: &M, payload_len: usize) -> Result<Header, Error> {
        self.check_may_wait()?;
        let header = self.admit(to, message, payload_len)?;
        let fabric = &self.shared.fabric;
        fabric.request_completion(to, M::LANE, fabric.progress(to, M::LANE).next_ticket());
        Ok(header)
    }

    fn await_transfer(&self, to: NodeId, lane: Lane, ticket: Ticket, deadline: Option<Instant>) -> Result<(), Error> {
        let progress = self.shared.fabric.progress(to, lane);
        if progress.is_complete(ticket) {
            return Ok(());
        }
        if self.shared.fabric.as_rdma().is_none() && !progress.is_stalled() {
            // Another sender is writing the frame. Polling would not help, and might keep it off the core.
            return self.sleep_for_peer(to, &progress.changed, deadline, || progress.is_complete(ticket));
        }
        self.shared.fabric.request_completion(to, lane, ticket);
        self.await_peer(to, &progress.changed, deadline, || progress.is_complete(ticket))
    }
}

/// A timeout too long for the clock is no timeout.
pub(crate) fn deadline_after(timeout: Option<Duration>) -> Option<Instant> {
    timeout.and_then(|timeout| Instant::now().checked_add(timeout))
}
