//! The verbs transport: a reliable connection for each peer and lane.
//!
//! A short frame is a SEND, inline where the device allows, into one of the lane's receive buffers. A
//! longer one is an RDMA WRITE with immediate, from its place in the send ring to the same place in the
//! receiver's mirror of that ring, where the handler reads it.
//!
//! Verbs do not tell an idle node that a peer has died, so the TCP connection over which the two met
//! stays open for that alone.
//!
//! Wake-ups: at any time a completion queue is armed, or has an event waiting on the channel, or some
//! thread is in [`RdmaFabric::rearm`], after which the queue is known to be empty or the service
//! thread stays awake.

mod adapter;
mod completions;
mod connection;
mod fitness;
mod library;
mod port;
mod poster;
mod queue_pair;
mod sender;
mod setup;

use std::collections::BTreeMap;
use std::os::fd::{AsRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ibverbs_sys::ibv_access_flags as Flags;
use nix::sys::socket::{Shutdown, shutdown};

use self::adapter::Adapter;
use self::completions::Completions;
use self::connection::Connection;
pub use self::setup::Ends;
use super::gate::Gate;
use super::mirror::SHORT_FRAME_BYTES;
use super::remote_access::{Registration, RemoteAccess, Transfer};
use super::{Compose, Fabric, Payload, PerPeer, Poller, Progress, Sink, Ticket, peer_closed};
use crate::os::{lock, try_lock};
use crate::{Access, Error, Lane, NodeId, RdmaOptions};

/// Describes the port that would be used.
pub fn probe(options: &RdmaOptions) -> Result<String, Error> {
    port::Port::open(options).map(|port| port.to_string())
}

struct Link {
    peer: NodeId,
    connections: [Connection; 2],
    socket: Arc<OwnedFd>,
    disconnected: AtomicBool,
}

pub struct RdmaFabric {
    links: PerPeer<Link>,
    peers_by_pair: BTreeMap<u32, NodeId>,
    /// Peers are dealt out to these groups, so that several threads can poll at once.
    completions: Vec<[Completions; 2]>,
    gate: Gate,
    adapter: Adapter,
}

impl RdmaFabric {
    fn connection(&self, peer: NodeId, lane: Lane) -> &Connection {
        &self.links[peer].connections[lane.index()]
    }

    fn queues(&self) -> impl Iterator<Item = (Lane, &Completions)> {
        self.completions.iter().flat_map(|group| Lane::ALL.into_iter().zip(group))
    }

    /// Handles a batch of completions and returns whether there were any. Hold their reader lock.
    fn reap(&self, lane: Lane, completions: &Completions, sink: &dyn Sink) -> bool {
        let reaped = completions.poll(|pair, completion| {
            let link = self.peers_by_pair.get(&pair).map(|peer| &self.links[*peer]);
            if let Some(link) = link.filter(|link| !link.disconnected.load(Relaxed)) {
                link.connections[lane.index()].handle(completion, sink);
            }
        });
        if reaped.is_none() {
            for link in self.links.iter() {
                sink.peer_failed(
                    link.peer,
                    Error::PeerLost { node: link.peer, cause: "the local adapter failed".into() },
                );
            }
        }
        reaped.is_some_and(|count| count > 0)
    }

    /// Arms the queues afresh. Returns true unless it then saw them empty.
    fn rearm(&self, poller: Poller, sink: &dyn Sink) -> bool {
        self.adapter.clear_events();
        self.queues().for_each(|(_, completions)| completions.arm());
        // The holder of a lock may have had its last look before the event that was just cleared, so
        // a busy lane cannot be skipped. Only the service thread can afford to wait for it.
        self.queues().any(|(lane, completions)| {
            let reader = &completions.reader;
            let reader = if poller == Poller::Service { Some(lock(reader)) } else { try_lock(reader) };
            reader.is_none_or(|_reader| self.reap(lane, completions, sink))
        })
    }

    /// Reports that `peer` has gone, after delivering what it sent before.
    fn bury(&self, peer: NodeId, sink: &dyn Sink) {
        for (lane, completions) in self.queues() {
            let _reader = lock(&completions.reader);
            // Bounded, because other peers may keep the queue from ever being empty.
            (0..completions.batches_when_full).take_while(|_| self.reap(lane, completions, sink)).for_each(drop);
        }
        sink.peer_failed(peer, peer_closed(peer));
    }
}

impl RemoteAccess for RdmaFabric {
    unsafe fn register(&self, memory: NonNull<[u8]>, access: Access) -> Result<Registration, Error> {
        let flag = |wanted, flag| if access.grants(wanted) { flag } else { Flags(0) };
        let remote =
            flag(Access::Read, Flags::IBV_ACCESS_REMOTE_READ) | flag(Access::Write, Flags::IBV_ACCESS_REMOTE_WRITE);
        // SAFETY: the caller's promise.
        unsafe { self.adapter.register(memory, Flags::IBV_ACCESS_LOCAL_WRITE | remote, None) }
            .map_err(library::failed("register a region"))
    }

    fn start_transfer(&self, peer: NodeId, transfer: &Transfer) -> Option<u64> {
        self.connection(peer, Lane::Bulk).sender.start_transfer(transfer)
    }

    fn has_finished(&self, peer: NodeId, transfer: u64) -> bool {
        self.connection(peer, Lane::Bulk).sender.has_finished(transfer)
    }
}

impl Fabric for RdmaFabric {
    fn send(&self, to: NodeId, lane: Lane, len: usize, compose: Compose<'_>) -> Ticket {
        self.connection(to, lane).outbox.send(len, compose)
    }

    fn send_from(&self, to: NodeId, lane: Lane, head_len: usize, compose: Compose<'_>, payload: Payload<'_>) -> Ticket {
        let len = head_len + payload.bytes.len();
        if payload.local_key.is_some() && !payload.bytes.is_empty() && len > SHORT_FRAME_BYTES {
            self.connection(to, lane).outbox.send_long(len, compose, Some(payload))
        } else {
            self.send(to, lane, len, &mut payload.appended_to(compose))
        }
    }

    fn progress(&self, to: NodeId, lane: Lane) -> &Progress {
        &self.connection(to, lane).outbox.progress
    }

    fn request_completion(&self, to: NodeId, lane: Lane, ticket: Ticket) {
        self.connection(to, lane).sender.request_completion(ticket);
    }

    fn poll(&self, sink: &dyn Sink) -> bool {
        self.queues().fold(false, |worked, (lane, completions)| {
            try_lock(&completions.reader).is_some_and(|_reader| self.reap(lane, completions, sink)) | worked
        })
    }

    fn start_polling(&self, poller: Poller) {
        self.gate.enter(poller, self.adapter.events());
    }

    fn stop_polling(&self, poller: Poller, sink: &dyn Sink) {
        let is_last_waiter = poller == Poller::Waiter && self.gate.waiters() == 1;
        // Left on the channel, the event for what this waiter has already handled would wake the service thread.
        if is_last_waiter && !std::thread::panicking() && self.rearm(poller, sink) {
            self.wake_service();
        }
        self.gate.leave(poller, self.adapter.events());
    }

    fn waiters(&self) -> usize {
        self.gate.waiters()
    }

    fn watch(&self, sink: &dyn Sink, block: bool) {
        self.gate.wait(block && !self.rearm(Poller::Service, sink), |peer| self.bury(peer, sink));
        for connection in self.links.iter().flat_map(|link| &link.connections) {
            connection.sender.start_stranded_work();
        }
    }

    fn wake_service(&self) {
        self.gate.doorbell.ring();
    }

    fn disconnect(&self, peer: NodeId) {
        let link = &self.links[peer];
        link.disconnected.store(true, SeqCst);
        for connection in &link.connections {
            connection.outbox.close();
            connection.sender.pair.halt();
        }
        // It fails only if the peer has already reset the connection.
        let _ = shutdown(link.socket.as_raw_fd(), Shutdown::Both);
    }

    fn as_rdma(&self) -> Option<&dyn RemoteAccess> {
        Some(self)
    }
}
