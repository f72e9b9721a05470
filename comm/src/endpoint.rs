//! A node's handle on its mesh, and the state behind it.
//!
//! dexrun's docs/architecture.md has the order of the locks.

#![forbid(unsafe_code)]

use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, fence};
use std::sync::{Arc, OnceLock};

use crate::calls::Calls;
use crate::counts::Counts;
use crate::credit::{Account, Overdrafts};
use crate::dispatch::Dispatcher;
use crate::fabric::Fabric;
use crate::helpers::Helpers;
use crate::pacing::{Allowance, Burst};
use crate::region::Regions;
use crate::threads::Threads;
use crate::{Error, Event, Lane, MessageCount, NodeId, NodeSet, Options, Transport};

/// A node's connection to all the others. Clones are cheap and share it.
///
/// Dropping the last clone gives queued messages a second to leave, disconnects and ends the node's
/// threads. Clones of the endpoint that a handler is given do not count.
pub struct Endpoint {
    pub(crate) shared: Arc<Shared>,
    pub(crate) role: Role,
}

/// Who holds an endpoint, which decides what it may wait for.
pub(crate) enum Role {
    /// Ordinary code. It may wait for anything.
    User(Option<Arc<Threads>>),
    /// A handler on a worker. It never waits for credit.
    Worker,
    /// A handler on a polling thread. It never waits at all.
    Inline,
}

pub(crate) struct Shared {
    pub node: NodeId,
    pub transport: Transport,
    pub fallback_cause: Option<(NodeId, String)>,
    pub options: Options,
    pub fabric: Box<dyn Fabric>,
    /// Indexed by node. This node's own entry is unused.
    pub peers: Vec<Peer>,
    pub dispatcher: Dispatcher,
    pub calls: Calls,
    /// One for each service thread.
    pub turns: Vec<Event>,
    pub helpers: Helpers,
    pub allowance: Allowance,
    pub burst: std::sync::Mutex<Burst>,
    pub counts: Counts,
    pub overdrafts: Overdrafts,
    pub regions: Regions,
    pub closing: AtomicBool,
}

#[derive(Default)]
pub(crate) struct Peer {
    pub account: Account,
    /// Set by the thread that gets to report the peer's failure.
    pub failing: AtomicBool,
    /// Set once the failure handler has returned.
    pub failure: OnceLock<Error>,
}

impl Shared {
    /// The state of `node`, if messages can be sent to it.
    #[inline]
    pub fn peer(&self, node: NodeId) -> Result<&Peer, Error> {
        let peer = self.peers.get(node.index()).filter(|_| node != self.node).ok_or(Error::NotAPeer(node))?;
        peer.failure.get().map_or(Ok(peer), |error| Err(error.clone()))
    }
}

impl Endpoint {
    /// This node.
    pub fn node(&self) -> NodeId {
        self.shared.node
    }

    /// The number of nodes in the mesh, this one included.
    pub fn nodes(&self) -> usize {
        self.shared.peers.len()
    }

    /// Every node but this one.
    pub fn peers(&self) -> NodeSet {
        NodeSet::first(self.nodes()).without(self.node())
    }

    /// The transport that joins the nodes.
    pub fn transport(&self) -> Transport {
        self.shared.transport
    }

    /// If the mesh [fell back](crate::Builder::allow_fallback_to_tcp) to tcp: the first node that could not use RDMA,
    /// and why.
    pub fn fallback_cause(&self) -> Option<(NodeId, &str)> {
        self.shared.fallback_cause.as_ref().map(|(node, cause)| (*node, cause.as_str()))
    }

    /// What this node has sent so far, by type.
    pub fn message_counts(&self) -> Vec<MessageCount> {
        self.shared.counts.snapshot()
    }

    pub(crate) fn with_role(&self, role: Role) -> Self {
        Self { shared: Arc::clone(&self.shared), role }
    }

    pub(crate) fn check_may_wait(&self) -> Result<(), Error> {
        if matches!(self.role, Role::Inline) { Err(Error::WouldDeadlock) } else { Ok(()) }
    }

    /// Disconnects `node`, and tells the failure handler and then everyone who waits for that node.
    pub(crate) fn fail(&self, node: NodeId, error: Error) {
        let shared = &*self.shared;
        let peer = &shared.peers[node.index()];
        if peer.failing.swap(true, SeqCst) {
            return;
        }
        if !shared.closing.load(SeqCst) {
            tracing::debug!(%error, "peer failed");
            (shared.dispatcher.on_failure)(node, &error);
        }
        shared.fabric.disconnect(node);
        let error = peer.failure.get_or_init(|| error);
        fence(SeqCst);
        shared.calls.fail(node, error);
        peer.account.changed.notify_all();
        for lane in Lane::ALL {
            shared.fabric.progress(node, lane).changed.notify_all();
        }
        self.review_overdraft(node);
    }
}

impl Clone for Endpoint {
    fn clone(&self) -> Self {
        self.with_role(Role::User(match &self.role {
            Role::User(threads) => threads.clone(),
            Role::Worker | Role::Inline => None,
        }))
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Endpoint(node {} of {} on {})", self.node(), self.nodes(), self.transport())
    }
}
