//! A node's way to the others, which a process may get late and give up early.
//!
//! A process that is **alone** has an endpoint without peers, and works as a job of one node does. It joins the other
//! nodes when it first has a thread or a page to send there, and is then where a centralized job is. It leaves them
//! when their job has ended before it.

use std::fmt::{Arguments, Display};
use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dex_comm::{Endpoint, NodeId, NodeSet, Request};
use parking_lot::{Mutex, MutexGuard, RwLock};

use crate::error::Error;

macro_rules! messages {
    ($($kind:literal $name:literal $type:ident $(-> $reply:ty)?;)*) => {$(
        impl Message for $type {
            const KIND: u8 = $kind;
            const NAME: &'static str = $name;
        }
        $(impl Request for $type {
            type Reply = $reply;
        })?
    )*};
}

pub(crate) use messages;

/// Starts the other nodes, and calls [`crate::Mappings::attach_peers`] unless they are gone for good.
type Connector = Box<dyn Fn() + Send + Sync>;

/// It dereferences to the current endpoint.
pub struct Link {
    node: NodeId,
    fail: fn(Error) -> !,
    first: OnceLock<Endpoint>,
    joined: OnceLock<Endpoint>,
    /// Until it has been used. It stays locked meanwhile.
    connector: Mutex<Option<Connector>>,
    is_leaving: AtomicBool,
    has_left: AtomicBool,
    askers: RwLock<()>,
}

impl Deref for Link {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        let joined = self.joined.get().filter(|_| !self.has_left());
        joined.or(self.first.get()).expect("nodes attach before the program starts")
    }
}

impl Link {
    /// `fail` ends the job, when going on could lose a page.
    pub(crate) fn new(node: NodeId, fail: fn(Error) -> !) -> Self {
        let (first, joined, connector, is_leaving, has_left, askers) = Default::default();
        Self { node, fail, first, joined, connector, is_leaving, has_left, askers }
    }

    /// Every node must have done this before the origin maps anything.
    pub fn attach(&self, endpoint: Endpoint) {
        self.first.get_or_init(|| endpoint);
    }

    /// For a process that is alone.
    pub fn set_connector(&self, connector: impl Fn() + Send + Sync + 'static) {
        *self.connector.lock() = Some(Box::new(connector));
    }

    pub(crate) fn fail(&self, cause: Arguments<'_>) -> ! {
        self.fail_with(Error::Other(cause.to_string()))
    }

    pub(crate) fn must<T>(&self, what: &str, result: Result<T, impl Display>) -> T {
        result.unwrap_or_else(|error| self.fail(format_args!("node {} cannot {what}: {error}", self.node)))
    }

    pub(crate) fn sent(&self, result: Result<(), dex_comm::Error>) {
        self.reached(result.or_else(dex_comm::Error::excuse_peer_failure));
    }

    pub(crate) fn reached<T>(&self, result: Result<T, dex_comm::Error>) -> T {
        result.unwrap_or_else(|error| self.fail_with(Error::Mesh(error)))
    }

    pub(crate) fn fail_with(&self, error: Error) -> ! {
        (self.fail)(error)
    }

    pub(crate) fn ask_all<R: Request>(&self, nodes: NodeSet, request: &R) -> Vec<R::Reply> {
        self.reached(self.request_all(nodes, request, None))
    }

    pub(crate) fn join_peers(&self, endpoint: Endpoint) {
        self.joined.get_or_init(|| endpoint);
    }

    /// Once no question is under way. `forget` runs before the next is.
    pub(crate) fn leave_peers(&self, forget: impl FnOnce()) {
        let _quiet = self.askers.write();
        self.has_left.store(true, SeqCst);
        forget();
    }

    pub fn accepts_threads(&self) -> bool {
        self.nodes() > 1 && !self.is_leaving.load(SeqCst)
    }

    /// Returns once the process has joined, or with false if it never will.
    pub fn join(&self) -> bool {
        if self.nodes() == 1 && !self.is_leaving.load(SeqCst) {
            let mut connector = self.connector.lock();
            connector.take().inspect(|connect| connect());
        }
        self.accepts_threads()
    }

    /// For a fork, whose child would inherit half of a mesh.
    pub fn prevent_joining(&self) -> MutexGuard<'_, impl Sized> {
        self.connector.lock()
    }

    /// From now on no thread may be sent.
    pub fn begin_leaving(&self) {
        let _not_joining = self.prevent_joining();
        self.is_leaving.store(true, SeqCst);
    }

    pub fn has_left(&self) -> bool {
        self.has_left.load(SeqCst)
    }

    /// For a question to nodes that hold nothing of the asker's, and so could otherwise be left meanwhile.
    pub fn ask<T>(&self, question: impl FnOnce(&Endpoint) -> T) -> T {
        let _asking = self.askers.read_recursive();
        question(self)
    }
}
