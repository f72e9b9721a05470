//! The part of a node other than the origin: which threads are here, and which of them must look up.

use std::collections::BTreeMap;

use crate::Tid;

/// What a thread must attend to before it computes on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Notices {
    pub signal: bool,
    /// It is to move or to pause.
    pub orders: bool,
}

/// `H` is how the shell reaches the host thread that runs a resident.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Residents<H> {
    hosts: BTreeMap<Tid, H>,
    is_paused: bool,
}

impl<H> Default for Residents<H> {
    fn default() -> Self {
        Self { hosts: BTreeMap::new(), is_paused: false }
    }
}

impl<H> Residents<H> {
    /// Gives the notices that the thread starts with.
    pub fn handle_arrival(&mut self, tid: Tid, host: H, has_signal: bool) -> Notices {
        self.hosts.insert(tid, host);
        Notices { signal: has_signal, orders: self.is_paused }
    }

    /// The thread leaves or has ended. Gives its host, whose notices lapse.
    pub fn handle_departure(&mut self, tid: Tid) -> Option<H> {
        self.hosts.remove(&tid)
    }

    /// The host that a notice for `tid` is for; `None` if the thread has left.
    pub fn host_of(&self, tid: Tid) -> Option<&H> {
        self.hosts.get(&tid)
    }

    /// Job control has stopped the origin, or let it go on. Gives the hosts that must get orders.
    pub fn handle_pause(&mut self, is_paused: bool) -> impl Iterator<Item = &H> {
        self.is_paused = is_paused;
        self.hosts.values().filter(move |_| is_paused)
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn iter(&self) -> impl Iterator<Item = (Tid, &H)> {
        self.hosts.iter().map(|(tid, host)| (*tid, host))
    }
}
