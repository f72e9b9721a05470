//! What nodes tell each other about futexes.

use bincode::{Decode, Encode};
use dex_comm::NodeId;

/// The bitset of a plain wait or wake.
pub const MATCH_ANY: u32 = u32::MAX;

/// The address of a futex word in the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct FutexAddr(pub u64);

impl FutexAddr {
    /// The node that keeps this address's queue, in a mesh of `nodes`.
    pub fn home(self, nodes: usize) -> NodeId {
        // Fibonacci hashing: futex words are aligned and often a power of two apart, so low bits say little.
        let hash = self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        NodeId::new(((hash * nodes as u64) >> 32) as usize)
    }
}

/// Names one wait, wake or requeue throughout the mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Ticket {
    pub(crate) node: NodeId,
    pub(crate) serial: u64,
}

impl Ticket {
    /// The node that made the request, and that is told its outcome.
    pub fn node(self) -> NodeId {
        self.node
    }
}

/// An entry in a wait queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Waiter {
    pub ticket: Ticket,
    pub bitset: u32,
    /// How often it has been requeued; orders the reports of where it is.
    pub moves: u64,
    /// How many later waiters have been woken while it was the oldest.
    pub overtaken: u8,
}

/// A message between two [`Machine`](crate::Machine)s.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Message {
    /// To the home of `addr`: add a waiter.
    Enqueue { addr: FutexAddr, waiter: Waiter },
    /// To the home of `addr`: remove a waiter if it is still there.
    Withdraw { addr: FutexAddr, ticket: Ticket },
    /// To the home of `addr`: wake up to `count` waiters that match `bitset`.
    Wake { addr: FutexAddr, ticket: Ticket, bitset: u32, count: u32 },
    /// To the home of `addr`: wake one waiter that matches `bitset`, if possible on the waker's node.
    WakeNearby { addr: FutexAddr, ticket: Ticket, bitset: u32 },
    /// To the home of `from`: wake up to `wake` waiters and move up to `requeue` more.
    Requeue { from: FutexAddr, to: FutexAddr, ticket: Ticket, wake: u32, requeue: u32 },
    /// To the home of `to`: queue `moved`, and only then wake `woken` and end the requeue.
    Transfer { from: FutexAddr, to: FutexAddr, ticket: Ticket, woken: Vec<Waiter>, moved: Vec<Waiter> },
    /// To the home of `from`: its transfer has arrived.
    Transferred { from: FutexAddr },
    /// To a waiter: it is in the queue of `addr`.
    Queued { ticket: Ticket, addr: FutexAddr, moves: u64 },
    /// To a waiter: a wake took it out of its queue.
    Woken { ticket: Ticket },
    /// To a waiter: its withdrawal took it out of its queue.
    Withdrawn { ticket: Ticket },
    /// To a waker: its wake or requeue has taken effect.
    Done { ticket: Ticket, woken: u32, moved: u32 },
}

impl Message {
    /// The kind of message, for statistics and traces.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Enqueue { .. } => "futex_enqueue",
            Self::Withdraw { .. } => "futex_withdraw",
            Self::Wake { .. } | Self::WakeNearby { .. } => "futex_wake",
            Self::Requeue { .. } => "futex_requeue",
            Self::Transfer { .. } => "futex_transfer",
            Self::Transferred { .. } => "futex_transferred",
            Self::Queued { .. } => "futex_queued",
            Self::Woken { .. } => "futex_woken",
            Self::Withdrawn { .. } => "futex_withdrawn",
            Self::Done { .. } => "futex_done",
        }
    }
}
