//! A node's way to the others, which a process may get late and give up early.
//!
//! A process that is **alone** has an endpoint without peers, and works as a job of one node does. It joins the other
//! nodes when it first has a thread or a page to send there, and is then where a centralized job is. It leaves them
//! when their job has ended before it.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dex_comm::Endpoint;
use parking_lot::{Mutex, MutexGuard, RwLock};

use crate::address::{Chunk, GUEST_PAGES, PageMask, Pages};
use crate::coherence::Access;
use crate::mapping::centralized::Centralization;
use crate::memory::Memory;

/// Starts the other nodes, and calls [`Memory::attach_peers`] unless they are gone for good.
type Connector = Box<dyn Fn() + Send + Sync>;

/// It dereferences to the current endpoint.
#[derive(Default)]
pub struct Link {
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

impl Memory {
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Every node must have done this before the origin maps anything.
    pub fn attach(&self, endpoint: Endpoint) {
        self.link.first.get_or_init(|| endpoint);
    }

    /// For a process that is alone.
    pub fn set_connector(&self, connector: impl Fn() + Send + Sync + 'static) {
        *self.link.connector.lock() = Some(Box::new(connector));
    }

    /// The other nodes are ready, and have been given this memory's [handlers](Self::register).
    pub fn attach_peers(&self, endpoint: Endpoint) {
        let _unchanging = self.change();
        *self.centralization.lock() = Centralization::new(endpoint.nodes());
        self.is_centralized.store(true, SeqCst);
        self.link.joined.get_or_init(|| endpoint);
    }

    /// After [`Link::begin_leaving`], when all threads are at the origin: brings every page there, whatever its cap, and
    /// forgets the other nodes. False means that one is still busy.
    pub fn leave_peers(&self) -> bool {
        self.set_cap(GUEST_PAGES.end.0);
        if self.link.nodes() == 1 {
            return true;
        }
        self.centralize();
        let mut change = self.change();
        if !self.is_centralized() {
            return false;
        }
        let mut wanted = BTreeMap::<Chunk, PageMask>::new();
        for (_, holding) in self.survey_others(&GUEST_PAGES) {
            let mask = wanted.entry(holding.chunk).or_default();
            *mask = *mask | holding.present;
        }
        for (chunk, mask) in wanted {
            self.fetch_pages(&mut change.faulter, Pages { chunk, mask }, GUEST_PAGES.start, Access::Write);
        }
        let _quiet = (change.fence(&GUEST_PAGES), self.link.askers.write());
        self.link.has_left.store(true, SeqCst);
        self.is_centralized.store(false, SeqCst);
        *self.centralization.lock() = Centralization::new(1);
        true
    }
}
