//! What the transports have in common: they move opaque frames, in order on each lane.

mod gate;
mod mirror;
#[cfg_attr(not(feature = "rdma"), path = "without_rdma.rs")]
pub mod rdma;
pub mod remote_access;
pub mod ring;
pub mod shm;
pub mod tcp;

use std::ops::Index;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use nix::unistd::Pid;

use crate::event::Signal;
use crate::{Error, Lane, NodeId};

/// A transport's connections to all peers.
///
/// Hand-over: between `start_polling` and `stop_polling` a thread promises to call `poll`, and
/// arrivals need not end the service thread's `watch`. Once the last poller has stopped, anything
/// that is pending or arrives later must end it.
pub trait Fabric: Send + Sync {
    /// Queues a frame of `len` bytes that `compose` writes, under no lock. It never waits. A frame for
    /// a broken connection is dropped; the receiving side reports the failure.
    fn send(&self, to: NodeId, lane: Lane, len: usize, compose: Compose<'_>) -> Ticket;

    /// Like `send`, for a frame whose `head_len` bytes from `compose` are followed by `payload`. Where it
    /// can, the transport reads the payload in place, until the frame is complete.
    fn send_from(&self, to: NodeId, lane: Lane, head_len: usize, compose: Compose<'_>, payload: Payload<'_>) -> Ticket {
        self.send(to, lane, head_len + payload.bytes.len(), &mut payload.appended_to(compose))
    }

    fn progress(&self, to: NodeId, lane: Lane) -> &Progress;

    /// Makes sure that the completion of `ticket` will show in [`Progress`]. Asking before the
    /// frame is sent is cheaper than asking afterwards.
    fn request_completion(&self, _to: NodeId, _lane: Lane, _ticket: Ticket) {}

    /// Delivers some received frames and moves queued ones on. Returns whether there was work.
    fn poll(&self, sink: &dyn Sink) -> bool;

    fn start_polling(&self, poller: Poller);

    fn stop_polling(&self, poller: Poller, sink: &dyn Sink);

    /// Whether a [`Poller::Waiter`] is polling now.
    fn waiters(&self) -> usize;

    /// Reports dead peers. With `block` it first sleeps until there may be work. For the service thread only.
    fn watch(&self, sink: &dyn Sink, block: bool);

    fn wake_service(&self);

    /// Stops all traffic with `peer`, in a way that it notices. It may be called from `Sink` methods.
    fn disconnect(&self, peer: NodeId);

    /// The id that a peer on this machine knows itself by. In another namespace it means some other process.
    fn process_of(&self, _peer: NodeId) -> Option<Pid> {
        None
    }

    fn as_rdma(&self) -> Option<&dyn remote_access::RemoteAccess> {
        None
    }
}

/// Writes a frame, or its head, into the given buffer.
pub type Compose<'a> = &'a mut dyn FnMut(&mut [u8]);

/// A payload in the sender's own memory.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    pub bytes: &'a [u8],
    /// The adapter's key for that memory, if it is registered.
    pub local_key: Option<u32>,
}

impl Payload<'_> {
    /// Composes a whole frame by copying the payload behind the head.
    fn appended_to(self, compose_head: Compose<'_>) -> impl FnMut(&mut [u8]) {
        move |frame| {
            let (head, tail) = frame.split_at_mut(frame.len() - self.bytes.len());
            compose_head(head);
            tail.copy_from_slice(self.bytes);
        }
    }
}

/// Where a transport hands what it receives.
pub trait Sink {
    fn deliver(&self, from: NodeId, frame: &[u8]);
    fn peer_failed(&self, peer: NodeId, error: Error);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Poller {
    Waiter,
    Service,
}

/// A frame's place on its lane, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// How far an outgoing lane has got. It is written under the lane's lock and read without.
///
/// Frames complete in order, so one counter serves as every sender's completion flag, and whichever
/// thread polls sets it for all.
#[derive(Default)]
pub struct Progress {
    issued: AtomicU64,
    completed: AtomicU64,
    stalled: AtomicBool,
    pub changed: Signal,
}

impl Progress {
    pub fn last_issued(&self) -> Ticket {
        Ticket(self.issued.load(Acquire))
    }

    pub fn next_ticket(&self) -> Ticket {
        Ticket(self.last_issued().0 + 1)
    }

    pub fn is_complete(&self, ticket: Ticket) -> bool {
        self.completed.load(SeqCst) >= ticket.0
    }

    /// Whether frames are queued because the transport takes no more.
    pub fn is_stalled(&self) -> bool {
        self.stalled.load(SeqCst)
    }

    fn issue(&self) -> Ticket {
        let ticket = self.issued.load(Relaxed) + 1;
        self.issued.store(ticket, Release);
        Ticket(ticket)
    }

    fn complete(&self, through: Ticket) {
        self.complete_quietly(through);
        self.changed.notify_all();
    }

    /// The caller must notify [`changed`](Self::changed) later.
    fn complete_quietly(&self, through: Ticket) {
        self.completed.store(through.0, SeqCst);
    }

    fn set_stalled(&self, stalled: bool) {
        self.stalled.store(stalled, SeqCst);
        if !stalled {
            self.changed.notify_all();
        }
    }
}

/// One value for each peer, in node order.
pub struct PerPeer<T> {
    node: NodeId,
    values: Vec<T>,
}

impl<T> PerPeer<T> {
    pub fn try_new(node: NodeId, nodes: usize, make: impl FnMut(NodeId) -> Result<T, Error>) -> Result<Self, Error> {
        let peers = (0..nodes).map(NodeId::new).filter(|peer| *peer != node);
        Ok(Self { node, values: peers.map(make).collect::<Result<_, _>>()? })
    }

    pub fn try_map<U>(self, mut change: impl FnMut(NodeId, T) -> Result<U, Error>) -> Result<PerPeer<U>, Error> {
        let (nodes, mut values) = (self.values.len() + 1, self.values.into_iter());
        PerPeer::try_new(self.node, nodes, |peer| change(peer, values.next().expect("one value for each peer")))
    }

    pub fn peers(&self) -> impl Iterator<Item = NodeId> {
        (0..=self.values.len()).map(NodeId::new).filter(|peer| *peer != self.node)
    }

    pub fn iter(&self) -> std::slice::Iter<'_, T> {
        self.values.iter()
    }
}

impl<T> Index<NodeId> for PerPeer<T> {
    type Output = T;

    fn index(&self, peer: NodeId) -> &T {
        &self.values[peer.index() - usize::from(peer > self.node)]
    }
}

/// One value for each lane, indexed by [`Lane::index`].
fn per_lane<T>(mut make: impl FnMut(Lane) -> Result<T, Error>) -> Result<[T; 2], Error> {
    Ok([make(Lane::Control)?, make(Lane::Bulk)?])
}

fn peer_closed(node: NodeId) -> Error {
    Error::PeerLost { node, cause: "it ended or closed the connection".into() }
}
