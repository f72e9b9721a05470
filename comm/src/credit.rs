//! End-to-end flow control.
//!
//! A flow-controlled message costs credit, which returns once its handler has run. A sender without
//! credit waits. Handlers are the exception: if they waited, two nodes could wait for each other, so
//! they overdraw. A node that is overdrawn with any peer tells all peers to pause their ordinary
//! senders, which cuts off the work that makes its handlers send. Credit itself is never withheld and
//! handlers always run, so every overdraft is repaid.

#![forbid(unsafe_code)]

use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bincode::{Decode, Encode};

use crate::event::Signal;
use crate::frame::Header;
use crate::os::lock;
use crate::tuning::{CREDIT_PER_MESSAGE, CREDIT_WINDOW_BYTES};
use crate::{Builder, Endpoint, Message, Mode, NodeId, NodeSet};

/// Ordinary senders stop one frame past the window at the latest, so only handlers get this far.
const OVERDRAWN_BYTES: u64 = 2 * CREDIT_WINDOW_BYTES;

#[derive(Encode, Decode)]
enum Flow {
    Credit(u64),
    Pause,
    Resume,
}

impl Message for Flow {
    const KIND: u8 = 0;
    const NAME: &'static str = "flow_control";
    const BUILT_IN: bool = true;
}

/// The balance with one peer.
#[derive(Default)]
pub struct Account {
    /// The cost of our messages that the peer has not yet credited.
    spent: AtomicU64,
    /// The cost of its messages that we have handled and not yet credited.
    owed: AtomicU64,
    paused: AtomicBool,
    pub changed: Signal,
    /// Senders that must wait queue here by lane, so that one polls and new credit does not wake a herd.
    pub turnstiles: [Mutex<()>; 2],
}

impl Account {
    pub fn try_spend(&self, header: &Header) -> bool {
        let spend = |spent| (spent < CREDIT_WINDOW_BYTES).then(|| spent + cost(header));
        !self.paused.load(SeqCst) && self.spent.fetch_update(SeqCst, SeqCst, spend).is_ok()
    }
}

/// The peers with which this node is overdrawn. The lock also keeps `Pause` and `Resume` in order.
#[derive(Default)]
pub struct Overdrafts(Mutex<NodeSet>);

fn cost(header: &Header) -> u64 {
    header.frame_len() as u64 + CREDIT_PER_MESSAGE
}

pub fn register(builder: &mut Builder) {
    builder.on::<Flow>(Mode::Inline, |endpoint, incoming| {
        let account = endpoint.account(incoming.from);
        match incoming.message {
            Flow::Credit(bytes) => {
                let _ = account.spent.fetch_update(SeqCst, SeqCst, |spent| Some(spent.saturating_sub(bytes)));
                endpoint.review_overdraft(incoming.from);
            }
            Flow::Pause => account.paused.store(true, SeqCst),
            Flow::Resume => account.paused.store(false, SeqCst),
        }
        account.changed.notify_all();
    });
}

impl Endpoint {
    fn account(&self, peer: NodeId) -> &Account {
        &self.shared.peers[peer.index()].account
    }

    /// Pays for a handler's message, whether or not there is credit.
    pub(crate) fn overdraw(&self, to: NodeId, header: &Header) {
        if self.account(to).spent.fetch_add(cost(header), SeqCst) + cost(header) >= OVERDRAWN_BYTES {
            self.review_overdraft(to);
        }
    }

    /// Notes that a flow-controlled message has been handled.
    pub(crate) fn return_credit(&self, to: NodeId, header: &Header) {
        let owed = &self.account(to).owed;
        if owed.fetch_add(cost(header), Relaxed) + cost(header) >= CREDIT_WINDOW_BYTES / 2 {
            // A lost peer needs no credit.
            let _ = self.post(to, &Flow::Credit(owed.swap(0, Relaxed)));
        }
    }

    /// Pauses the peers when the first overdraft begins, and resumes them when the last has ended.
    pub(crate) fn review_overdraft(&self, peer: NodeId) {
        let mut overdrawn = lock(&self.shared.overdrafts.0);
        let before = *overdrawn;
        let spent = self.account(peer).spent.load(SeqCst);
        if spent < CREDIT_WINDOW_BYTES || self.shared.peer(peer).is_err() {
            *overdrawn = before.without(peer);
        } else if spent >= OVERDRAWN_BYTES {
            *overdrawn = before.with(peer);
        }
        if before.is_empty() != overdrawn.is_empty() {
            let order = if before.is_empty() { Flow::Pause } else { Flow::Resume };
            // Peers that are still there get it even if others are lost.
            let _ = self.multicast(self.peers(), &order);
        }
    }
}
