//! The coherence protocol: a state machine with no I/O and no clock, one on each node.
//!
//! A page has many readers or one writer. The **home** of its chunk knows which nodes hold it, and runs one
//! transaction on it at a time; others queue. A transaction is
//!
//! 1. `Request` from the **requester** to the home, for the page that it needs and some that it would like;
//! 2. `Grant` from the home if no data has to move, or else `Recall` to one **holder**, which sends `Data`;
//! 3. for a write, `Recall` to every other holder, each of which sends `Ack` to the requester;
//! 4. `Done` from the requester, on which the home records the new holders and serves its queue.
//!
//! `Done` would interrupt the home a second time. So where no third node takes part, the home **closes** the transaction
//! as it answers. A recall that overtakes such an answer waits for it at the requester.
//!
//! Invariants, which `tests/` checks by simulation and by exhaustive search:
//! - A page that is writable on one node is present on no other.
//! - Every present copy has the latest value.
//! - Every request ends, in whatever order messages arrive: a transaction waits only for holds, and holds expire.
//!
//! The caller must carry out actions in order, and before it gives the machine its next event.
#![forbid(unsafe_code)]

mod eviction;
mod fence;
mod holder;
mod home;
mod message;
mod progress;
mod requester;
mod saved;
mod stale;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use dex_comm::{NodeId, NodeSet};

pub use fence::{Adoption, FenceId, Holding};
pub use holder::Lease;
pub use message::{Access, Data, Demand, Fill, Message, Recall, Want};
pub use progress::Progress;
pub use stale::{Staleness, Ticket};

use crate::address::{Chunk, PageMask, PageNumber, PageRange, Pages};

/// The node that started the job. It has the files.
pub const ORIGIN: NodeId = NodeId::new(0);

/// Time since some moment that is fixed for each node.
pub type Time = Duration;

/// What the machine asks of its shell. `W` names a thread that waits for a page.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action<W> {
    Send(NodeId, Message),
    Multicast(NodeSet, Message),
    /// Send a message with the contents of its pages. With `surrender`, drop them before the message leaves.
    Transfer {
        to: NodeId,
        message: Message,
        surrender: bool,
    },
    /// Read the pages from their file and deliver `Message::Data`, leaving out those past its end. `to` may be this
    /// node.
    Load {
        to: NodeId,
        data: Data,
    },
    /// Map the contents that came with the message being handled.
    Install {
        pages: Pages,
        writable: bool,
    },
    /// Map writable zeros; `access` tells whether they are about to be written.
    Zero {
        pages: Pages,
        access: Access,
    },
    Protect(Pages),
    Unprotect(Pages),
    Drop(Pages),
    Wake(W, Outcome),
    /// No request of this node is under way behind the fence.
    Quiet(FenceId),
    /// An eviction has ended, and these pages have gone.
    Released(Pages),
}

impl<W> Action<W> {
    /// The pages that leave this node by it.
    pub fn loses(&self) -> Option<Pages> {
        match self {
            Self::Drop(pages) => Some(*pages),
            Self::Transfer { message, surrender: true, .. } => message.contents(),
            _ => None,
        }
    }

    /// Whether it gives this node a right to a page, which is an acquire for [`Staleness`].
    pub fn gains(&self) -> bool {
        matches!(self, Self::Install { .. } | Self::Zero { .. } | Self::Unprotect(_))
    }

    /// The present pages that it reads, drops or protects anew.
    pub fn touches(&self) -> Option<Pages> {
        match self {
            Self::Drop(pages) | Self::Protect(pages) | Self::Unprotect(pages) => Some(*pages),
            Self::Transfer { message, .. } => message.contents(),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Outcome {
    /// The page has come.
    Ready,
    /// The mapping may have changed: look again.
    Remapped,
    /// The page lies past the end of its file.
    Unbacked,
}

/// This node's rights to the pages of one chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Copies {
    pub present: PageMask,
    pub writable: PageMask,
    /// Was writable here at some time, so may differ from its file.
    pub dirtied: PageMask,
    /// Present, and the same as at the last checkpoint.
    pub saved: PageMask,
    /// Part of a request that is under way.
    pub requested: PageMask,
}

impl Copies {
    pub fn allowing(self, access: Access) -> PageMask {
        match access {
            Access::Read => self.present,
            Access::Write => self.writable,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Machine<W> {
    node: NodeId,
    nodes: usize,
    /// When the last message came.
    now: Time,
    copies: BTreeMap<Chunk, Copies>,
    directory: BTreeMap<Chunk, home::Entry>,
    /// By the page that each needs.
    requests: BTreeMap<PageNumber, requester::Pending>,
    /// Each with the time for which its page is held for it.
    waiters: Vec<(W, Want, Time)>,
    holds: Vec<holder::Hold<W>>,
    pins: Vec<(W, PageRange, Access)>,
    /// Recalls that wait for a hold or a pin to end, or for an answer that they have overtaken.
    deferred: Vec<Recall>,
    fences: Vec<fence::Fence>,
    /// Messages from this node to itself.
    loopback: VecDeque<Message>,
    actions: VecDeque<Action<W>>,
}

impl<W: Clone + PartialEq> Machine<W> {
    pub fn new(node: NodeId, nodes: usize) -> Self {
        Self {
            node,
            nodes,
            now: Time::ZERO,
            copies: BTreeMap::new(),
            directory: BTreeMap::new(),
            requests: BTreeMap::new(),
            waiters: Vec::new(),
            holds: Vec::new(),
            pins: Vec::new(),
            deferred: Vec::new(),
            fences: Vec::new(),
            loopback: VecDeque::new(),
            actions: VecDeque::new(),
        }
    }

    pub fn handle_message(&mut self, now: Time, from: NodeId, message: Message) {
        self.dispatch(now, from, message);
        self.run_loopback(now);
    }

    pub fn poll_action(&mut self) -> Option<Action<W>> {
        self.actions.pop_front()
    }

    /// What [`Self::poll_action`] will give.
    pub fn next_action(&self) -> Option<&Action<W>> {
        self.actions.front()
    }

    /// Whether this node could make the access now.
    pub fn allows(&self, page: PageNumber, access: Access) -> bool {
        self.lacking(Pages::one(page), access).is_empty()
    }

    /// Those of `pages` to which this node could not make the access now.
    pub fn lacking(&self, pages: Pages, access: Access) -> PageMask {
        pages.mask - self.copies_of(pages.chunk).allowing(access)
    }

    /// Whether nothing is under way or queued here.
    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
            && self.waiters.is_empty()
            && self.deferred.is_empty()
            && self.directory.values().all(home::Entry::is_idle)
    }

    /// What is under way or queued here, a line each.
    pub fn describe_waits(&self) -> Vec<String> {
        let requests =
            self.requests.iter().map(|(need, pending)| format!("request for {:?}: {pending:?}", need.addr()));
        let waiters = self
            .waiters
            .iter()
            .map(|(_, want, _)| format!("a thread waits for {:?} ({:?})", want.need.addr(), want.access));
        let deferred = self
            .deferred
            .iter()
            .map(|recall| format!("node {} waits for a hold on {:?}", recall.requester, recall.need.addr()));
        let homes = self.directory.iter().filter(|(_, entry)| !entry.is_idle());
        let homes = homes.map(|(chunk, entry)| format!("home of {:?}: {entry:?}", chunk.first_page().addr()));
        let fences = self.fences.iter().map(|fence| format!("{fence:?}"));
        requests.chain(waiters).chain(deferred).chain(homes).chain(fences).collect()
    }

    fn dispatch(&mut self, now: Time, from: NodeId, message: Message) {
        self.now = now;
        match message {
            Message::Request(want) | Message::Evict { want, .. } => self.on_request(from, want, message),
            Message::Handoff(data) => self.on_handoff(from, data),
            Message::Done { need, obtained } => self.on_done(need, obtained),
            Message::Recall(recall) => self.on_recall(now, recall),
            Message::Grant { need, granted, acks, untouched, is_closed } => {
                self.on_grant(need, granted, acks, untouched, is_closed);
            }
            Message::Data(data) => self.on_data(data),
            Message::Ack { need } => self.on_ack(need),
        }
    }

    fn run_loopback(&mut self, now: Time) {
        while let Some(message) = self.loopback.pop_front() {
            self.dispatch(now, self.node, message);
        }
    }

    fn send(&mut self, to: NodeId, message: Message) {
        if to == self.node {
            self.loopback.push_back(message);
        } else {
            self.actions.push_back(Action::Send(to, message));
        }
    }

    pub fn copies_of(&self, chunk: Chunk) -> Copies {
        self.copies.get(&chunk).copied().unwrap_or_default()
    }

    fn edit_copies(&mut self, chunk: Chunk, edit: impl FnOnce(&mut Copies)) {
        let copies = self.copies.entry(chunk).or_default();
        edit(copies);
        if *copies == Copies::default() {
            self.copies.remove(&chunk);
        }
    }
}

/// The node that keeps the directory of `chunk`. Hashed, so that arrays and stacks at any stride spread evenly.
pub fn home_of(chunk: Chunk, nodes: usize) -> NodeId {
    let mixed = chunk.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    NodeId::new(((mixed * nodes as u64) >> 32) as usize)
}

fn chunks_in<'a, V>(
    map: &'a BTreeMap<Chunk, V>,
    range: &PageRange,
) -> impl Iterator<Item = (Chunk, &'a V)> + use<'a, V> {
    map.range(Chunk::covering(range)).map(|(chunk, value)| (*chunk, value))
}
